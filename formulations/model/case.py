"""A finished Pyomo model, with the names of what is random, what follows from it, and what must hold."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, ValidationError

from formulations.common.case import SystemCase
from formulations.common.errors import InputError


def list_names(given: object) -> tuple[str, ...]:
    """From names or components, one or several."""
    is_one = isinstance(given, str) or hasattr(given, "parent_block") or not isinstance(given, Iterable)
    return tuple(dict.fromkeys(getattr(one, "name", str(one)) for one in ([given] if is_one else given)))  # type: ignore[attr-defined]


class Model(SystemCase):
    """Your own Pyomo model as a case, for `solve`, `check`, `compare` and `formulate`.

    The model is read as it stands at each call, and is never changed.

    Attributes:
        pyomo_model: A deterministic ConcreteModel with one active objective.
        random: By the name of a mutable parameter, its law: a `Forecast`, a frozen SciPy distribution, or an array
            with a row a scenario. A tuple of names shares one law, end to end.
        states: The variables that the equalities fix, once the other variables and the random values are given.
        chance: The inequalities that must hold with probability alpha, or variables whose bounds must.
        adaptive: Decisions that respond affinely to earlier random values, in a linear model. The last index is
            the time.
        name: For tables and plots. By default, the Pyomo model's.
        description: For the report.
        currency: That of the objective.
        risk: Alpha, and what it applies to.
        kind: Always "model".
        format_version: That of its results.

    Raises:
        InputError: If a name or a law does not fit the model, or the equalities do not fix the states.

    Examples:
        >>> import pyomo.environ as pyo, scipy.stats, stochopt
        >>> m = pyo.ConcreteModel()
        >>> m.demand = pyo.Param(mutable=True)
        >>> m.order, m.left = pyo.Var(), pyo.Var()
        >>> m.balance = pyo.Constraint(expr=m.left == m.order - m.demand)
        >>> m.enough = pyo.Constraint(expr=m.left >= 0)
        >>> m.cost = pyo.Objective(expr=m.order)
        >>> model = stochopt.Model(m, random={"demand": scipy.stats.norm(100, 10)}, states=["left"], chance=["enough"])
        >>> round(stochopt.solve(model, margins="sd=2").cost, 3)
        120.0
    """

    takes: ClassVar[frozenset[str]] = frozenset({"scenarios", "replications"})

    kind: Literal["model"] = "model"
    pyomo_model: Any = Field(exclude=True, repr=False)
    random: dict[tuple[str, ...], Any] = Field(exclude=True, repr=False)
    states: tuple[str, ...] = ()
    chance: tuple[str, ...] = ()
    adaptive: tuple[str, ...] = ()

    def __init__(
        self,
        pyomo_model: Any,
        random: Mapping[Any, Any] | None = None,
        states: Iterable[Any] = (),
        chance: Iterable[Any] = (),
        adaptive: Iterable[Any] = (),
        **keys: Any,
    ) -> None:
        from pyomo.core.base.block import BlockData

        from formulations.model.equations import Equations

        if not isinstance(pyomo_model, BlockData) or not pyomo_model.is_constructed():
            raise InputError("give a Pyomo ConcreteModel, or an AbstractModel's instance")
        if not isinstance(random or {}, Mapping):
            raise InputError('random should map the names of parameters to laws, as in {"demand": forecast}')
        laws = {list_names(names): law for names, law in (random or {}).items()}
        named = {"states": states, "chance": chance, "adaptive": adaptive}
        keys = {"name": "model" if pyomo_model.name == "unknown" else pyomo_model.name.strip("'")} | keys
        try:
            super().__init__(
                pyomo_model=pyomo_model,
                random=laws,
                **{key: list_names(named[key]) for key in named},
                **keys,  # type: ignore[call-arg]
            )
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
        Equations(self)

    def changed(self, **keys: Any) -> Self:
        """Make a checked copy with some keys replaced.

        Args:
            **keys: The arguments that it was made with.
        """
        if keys.keys() == {"risk"}:  # the equations need no second look
            return self.model_copy(update={"risk": SystemCase.from_keys({"kind": self.kind} | keys).risk})
        return type(self)(**dict(self) | keys)
