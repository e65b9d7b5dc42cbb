"""From what a user gives as `margins` to a margin rule."""

import inspect
from collections.abc import Callable, Mapping, Sequence

from numpy.typing import ArrayLike

from formulations.common.errors import InputError
from formulations.common.limit_errors import LimitErrors
from formulations.common.margin_rules import (
    CantelliMargins,
    FunctionMargins,
    GivenMargins,
    MarginRule,
    NormalMargins,
    QuantileRule,
    SampledMargins,
    SdMargins,
    WassersteinMargins,
)
from stochopt.runtime.plugins import find_module_name, load_plugin

MarginChoice = str | MarginRule | Callable[[LimitErrors, float], ArrayLike] | ArrayLike
_BUILT_IN = {rule.name: rule for rule in (QuantileRule, NormalMargins, SampledMargins, CantelliMargins)}
_WITH_A_NUMBER = {"sd": SdMargins, "wasserstein": WassersteinMargins}


def _look_up(text: str) -> object:
    if text in _BUILT_IN:
        return _BUILT_IN[text]
    name, _, number = text.partition("=")
    if name in _WITH_A_NUMBER:
        try:
            value = float(number)
        except ValueError:
            raise InputError(
                f"the margin rule {text!r} needs a number, such as sd=2 or wasserstein=0.01"
            ) from None
        return _WITH_A_NUMBER[name](value)
    if find_module_name(text):
        return load_plugin(text, "margin rule")
    raise InputError(
        f"there is no margin rule {text!r}; choose from {', '.join(_BUILT_IN)}, "
        "sd=K, wasserstein=RADIUS or module:Class"
    )


def resolve_margin_rule(given: object, steps: int, ids: Sequence[str]) -> MarginRule:
    """The rule for a case whose margins are by those steps and ids."""
    found = _look_up(given.strip()) if isinstance(given, str) else given
    if inspect.isclass(found):
        if not issubclass(found, MarginRule) or inspect.isabstract(found):
            raise InputError(
                f"{found.__name__} should be a subclass of stochopt.MarginRule with a margins method"
            )
        try:
            return found()
        except TypeError as error:
            raise InputError(
                f"the margin rule {found.__name__} needs arguments; give an instance: {error}"
            ) from None
    if isinstance(found, MarginRule):
        return found
    return FunctionMargins(found) if callable(found) else GivenMargins(found, steps, ids)  # type: ignore[arg-type]


def list_margin_choices(given: object) -> list[tuple[str | None, object]]:
    """Each of several rules, with any name that it was given. Lists of numbers are one array."""
    if isinstance(given, Mapping):
        return [(str(name), rule) for name, rule in given.items()]
    if isinstance(given, list | tuple) and (
        not given or any(isinstance(one, str | MarginRule) or callable(one) or one is None for one in given)
    ):
        return [(None, rule) for rule in given]
    return [(None, given)]
