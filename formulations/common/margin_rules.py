"""Margin rules, which turn a chance constraint into a deterministic one.

With x a planned value and e its error,

    P(x + e ≥ lower limit) ≥ α      becomes      x ≥ lower limit + lower margin
    P(x + e ≤ upper limit) ≥ α      becomes      x ≤ upper limit - upper margin

The two are the same if the margins are the α-quantiles of -e and of e. Other rules trade that for fewer assumptions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.limit_errors import MIN_PATHS, LimitErrors
from formulations.common.risk import compute_standard_error

MIN_TAIL_PATHS = 20  # fewer say little of a quantile
TAIL_PARTS = 2_000
PROOF_STANDARD_ERRORS = 3.1  # a sample errs by more than this, in the one direction, once in a thousand


class MarginRule(ABC):
    """A rule for how far a plan stays from its limits. Subclass it, and write `margins`.

    stochopt uses the margins just as they are, and Monte Carlo then shows whether the plan holds. Only those of
    `NormalMargins` and `SampledMargins` are widened or narrowed until it does.

    Attributes:
        name: For tables. By default, the name of the class.
    """

    name = ""

    @abstractmethod
    def margins(self, errors: LimitErrors, alpha: float) -> ArrayLike:
        """Work out the margins with which each limit alone is kept with probability `alpha`.

        Args:
            errors: Those of the limited quantities, about a reference plan.
            alpha: Under joint risk, the accepted risk has been shared equally among the limits and steps.

        Returns:
            Numbers from 0 up, in the errors' unit, by (lower or upper, step, id). Leading axes may be left out.
        """


class QuantileRule(MarginRule):
    """The errors' own quantiles: by the normal law if they are normal, and from sample paths if not.

    This is the default. It aims at the chance constraint itself, so its margins are tuned until the plan holds.
    """

    name = "auto"

    def takes_as_normal(self, normal: bool) -> bool:
        """Whether the normal law is used, for errors that are or are not normal."""
        return normal

    def margins(self, errors: LimitErrors, alpha: float) -> Floats:
        """The alpha-quantiles of the errors towards each limit."""
        if self.takes_as_normal(errors.normal):
            return np.asarray(ndtri(alpha) * errors.sd)
        shown, stretch = limit_to_sample(alpha, errors.distinct_paths)
        return stretch * _find_sample_quantiles(errors, shown)


def limit_to_sample(probability: float, paths: int) -> tuple[float, float]:
    """The nearest probability whose quantile that many paths can show, and a normal tail's factor from there on."""
    shown = min(probability, max(1 - MIN_TAIL_PATHS / paths, 0.75))
    return shown, 1.0 if shown == probability else float(ndtri(probability) / ndtri(shown))


def find_least_share(alpha: float, paths: int) -> float:
    """The share of so many paths on which a plan of reliability alpha succeeds, but for a chance of one in 1,000."""
    doubt = PROOF_STANDARD_ERRORS * compute_standard_error(alpha, paths)
    return limit_to_sample(max(alpha - doubt, 1 / paths), paths)[0]


def _find_sample_quantiles(errors: LimitErrors, probability: float) -> Floats:
    left_out = int((1 - probability) * len(errors.paths))
    ranks = [left_out, len(errors.paths) - 1 - left_out]
    low, high = np.partition(errors.paths, ranks, axis=0)[ranks]
    return np.asarray(np.maximum([-low, high], 0.0))


class NormalMargins(QuantileRule):
    """Quantiles of the normal law that has the errors' standard deviations. They are tuned until the plan holds."""

    name = "normal"

    def takes_as_normal(self, normal: bool) -> bool:
        """Always."""
        return True


class SampledMargins(QuantileRule):
    """Quantiles of the errors' sample paths, which keep their skew. They are tuned until the plan holds."""

    name = "paths"

    def takes_as_normal(self, normal: bool) -> bool:
        """Never."""
        return False


class NecessaryMargins(QuantileRule):
    """Margins that every plan of that reliability keeps, for proofs. A sample's quantiles are taken on the low side."""

    def margins(self, errors: LimitErrors, alpha: float) -> Floats:
        """The alpha-quantiles, or their lower confidence limits."""
        if errors.normal:
            return super().margins(errors, alpha)
        return _find_sample_quantiles(errors, find_least_share(alpha, errors.distinct_paths))


class SampleAverageMargins(QuantileRule):
    """What a sample average approximation of one limit comes to, where the plan does not change its errors.

    With "scenarios", all but a share 1 - alpha of them keep the limit. With "cvar", that share keeps it on average.
    """

    def __init__(self, name: str, count: int | None) -> None:
        self.name = name
        self.cvar = name == "cvar"
        self.count = count
        self.size = count or MIN_PATHS

    def takes_as_normal(self, normal: bool) -> bool:
        """Never."""
        return False

    def margins(self, errors: LimitErrors, alpha: float) -> Floats:
        """The sample's value at risk towards each limit, or its conditional value at risk."""
        if len(paths := errors.paths[: self.size]) < self.size:
            raise InputError(
                f"{self.size:,} scenarios are too many for this case; ask for {len(paths):,} or fewer"
            )
        losses = np.array([-paths, paths])
        tail = (1 - alpha) * self.size
        at_risk = np.sort(losses, axis=1)[:, -1 - int(tail)]
        beyond = np.maximum(losses - at_risk[:, None], 0).sum(axis=1) / tail
        return np.asarray(np.maximum(at_risk + self.cvar * beyond, 0))


class CantelliMargins(MarginRule):
    """Margins that are enough for any law of the same mean and standard deviation, by Cantelli's inequality."""

    name = "cantelli"

    def margins(self, errors: LimitErrors, alpha: float) -> Floats:
        """The square root of alpha / (1 - alpha), in standard deviations."""
        return math.sqrt(alpha / (1 - alpha)) * errors.sd


class WassersteinMargins(MarginRule):
    """Margins that are enough for any law within a Wasserstein distance of the errors' own.

    The cheapest way to cross a margin m too often is to move the worst share 1 - alpha of the errors onto it. So m is
    the least for which ∫ max(m - quantile(u), 0) du, from alpha to 1, reaches the radius.

    Args:
        radius: In standard deviations of the limit's error.
    """

    def __init__(self, radius: float) -> None:
        if not (isinstance(radius, int | float) and 0 <= radius < math.inf):
            raise InputError(f"the Wasserstein radius should be 0 or more (found {radius!r})")
        self._radius = radius
        self.name = f"wasserstein={radius:g}"

    def margins(self, errors: LimitErrors, alpha: float) -> Floats:
        """The least, over the parts of the tail that begin at alpha, of (radius + the part's integral) / its share."""
        share = (1 - alpha) * np.linspace(0, 1, TAIL_PARTS + 1)[1:] ** 2
        if errors.normal:
            density = np.exp(-(ndtri(np.minimum(alpha + np.r_[0, share], 1)) ** 2) / 2) / math.sqrt(
                2 * math.pi
            )
            return np.asarray(((self._radius + density[0] - density[1:]) / share).min() * errors.sd)
        count = len(errors.paths)
        first = min(math.floor(alpha * count), count - 1)
        weights = np.diff(np.arange(first, count + 1).clip(alpha * count))[:, None, None] / count
        tail = np.sort([-errors.paths, errors.paths], axis=1)[:, first:]
        with np.errstate(divide="ignore", invalid="ignore"):
            margins = (self._radius * errors.sd + (weights * tail).cumsum(axis=1)) / weights.cumsum(axis=0)
        return np.asarray(np.nanmin(margins, axis=1).clip(0))


class SdMargins(MarginRule):
    """A fixed number of standard deviations, whatever alpha is.

    It is the robust counterpart for an ellipsoidal uncertainty set of that radius.

    Args:
        count: How many.
    """

    def __init__(self, count: float) -> None:
        if not (isinstance(count, int | float) and 0 <= count < math.inf):
            raise InputError(f"the number of standard deviations should be 0 or more (found {count!r})")
        self._count = count
        self.name = f"sd={count:g}"

    def margins(self, errors: LimitErrors, alpha: float) -> Floats:
        """That many standard deviations."""
        return self._count * errors.sd


class FunctionMargins(MarginRule):
    """A user's function with the arguments of `margins`."""

    def __init__(self, function: Callable[[LimitErrors, float], ArrayLike]) -> None:
        self._function = function
        self.name = getattr(function, "__name__", type(function).__name__)

    def margins(self, errors: LimitErrors, alpha: float) -> ArrayLike:
        """Whatever the function returns."""
        return self._function(errors, alpha)


class GivenMargins(MarginRule):
    """A user's array, by (lower or upper, step, id) for the whole case."""

    name = "array"

    def __init__(self, values: ArrayLike, steps: int, ids: Sequence[str]) -> None:
        given = check_margins(values, (2, steps, len(ids)), "an array of margins")
        self._by_id = dict(zip(ids, np.moveaxis(given, -1, 0), strict=True))
        self._none = np.zeros((2, steps))

    def margins(self, errors: LimitErrors, alpha: float) -> Floats:
        """The part of the array that is asked for."""
        return np.stack([self._by_id.get(name, self._none) for name in errors.ids], axis=-1)[:, errors.steps]


def check_margins(values: ArrayLike, shape: tuple[int, ...], what: str) -> Floats:
    """The margins in that shape. Raises InputError if they do not fit it, or are not numbers from 0 up."""
    try:
        margins = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} should be numbers (found {values!r:.60})") from None
    if not (np.isfinite(margins) & (margins >= 0)).all():
        raise InputError(f"{what} should be finite numbers from 0 up")
    try:
        return np.broadcast_to(margins, shape)
    except ValueError:
        raise InputError(
            f"{what} should fit the shape {shape}, by (lower or upper, step, id), not {margins.shape}"
        ) from None


def name_rule(rule: MarginRule) -> str:
    """A subclass does not go by the name of a built-in rule that it extends."""
    return str(vars(rule).get("name") or vars(type(rule)).get("name") or type(rule).__name__)


def is_tuned(rule: MarginRule) -> bool:
    """Whether its margins are stochopt's own estimate of the quantiles, which validation may correct."""
    return type(rule) in (QuantileRule, NormalMargins, SampledMargins, SampleAverageMargins)


def counts_deviations(rule: MarginRule) -> bool:
    """Whether its margins may be taken as a number of standard deviations, whatever the errors."""
    return type(rule) in (QuantileRule, NormalMargins, NecessaryMargins, CantelliMargins, SdMargins)
