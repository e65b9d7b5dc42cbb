"""A case's Pyomo model, for people to read, extend, solve and write to a file."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any, Generic, TypeVar, cast

from formulations.common.compiled import read_clock_s
from stochopt.io.model_files import show_equations, write_model
from stochopt.planning.answer import Answer
from stochopt.planning.contract import System
from stochopt.planning.finding import Found
from stochopt.planning.options import Progress, SolveOptions
from stochopt.planning.plan import BasePlan
from stochopt.planning.system_plan import SystemPlan
from stochopt.runtime.budget import Budget, watch

Result = TypeVar("Result", bound=BasePlan)


class BaseFormulation(ABC, Generic[Found, Result]):
    """A Pyomo model of a case of any kind."""

    def __init__(self, system: System[Any, Found], model: Any) -> None:
        self.model = model
        self.notes = tuple(system.list_notes())
        self._system = system
        show_equations(model)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the model to a file.

        Args:
            path: An .lp, .mps or .nl file. Only the last holds more than linear and quadratic terms, and gets its
                names in a .row and a .col file beside it.
        """
        write_model(self.model, path)

    def solve(
        self, *, engine: str | None = None, time_limit_s: float = 30.0, progress: Progress | None = None
    ) -> Result:
        """Solve the model as it now stands, then cost and validate its plan like any other.

        The model may have been changed, so nothing is proved about the case. A pumping plan reports the model's
        bound as `approximate_bound`, and has the status "violates_limits" if its schedule breaks an added
        constraint on the nonlinear hydraulics.

        Args:
            engine: Such as "highs", "scip" or "ipopt". By default, the usual one for the model.
            time_limit_s: Seconds to search for.
            progress: Called with a line of text as the work goes on.

        Returns:
            The plan, as from `stochopt.solve`.
        """
        began_s = read_clock_s()
        options = SolveOptions(time_limit_s=time_limit_s, progress=progress)
        budget = options.start_budget()
        with watch(budget):
            solver, found = self._search(engine, options, budget)
        recorded = self._system.record_options(solver=solver, time_limit_s=time_limit_s)
        return cast(Result, self._system.make_plan(found, recorded, read_clock_s() - began_s, self.notes))

    @abstractmethod
    def _search(self, engine: str | None, options: SolveOptions, budget: Budget) -> tuple[str, Found]:
        """The solver's name, and what it has found, validated."""


class SystemFormulation(BaseFormulation[Answer, SystemPlan]):
    """The Pyomo model of a cascade, a routing case or frost protection, as `formulate` returns it.

    Attributes:
        model: A ConcreteModel with the margins of the first round of tightening. Change it freely.
        notes: How the inputs were taken.
    """

    def __init__(
        self, system: System[Any, Answer], model: Any, solve: Callable[[str, Budget], Answer]
    ) -> None:
        super().__init__(system, model)
        self._solve = solve

    def _search(self, engine: str | None, options: SolveOptions, budget: Budget) -> tuple[str, Answer]:
        (method,) = self._system.choose_methods([engine], options)
        self._system.require_support(method)
        answer = self._solve(method.name, budget)
        if answer.infeasible:
            answer = answer.with_notes("The model as it stands is infeasible.")
        return method.name, self._system.validate_on_common_samples(replace(answer, bound=-math.inf))
