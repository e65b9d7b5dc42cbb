"""A case's Pyomo model, for people to read, extend, solve and write to a file."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import pyomo.environ as pyo

from formulations.common.aim import Aim
from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError
from formulations.common.margin_rules import MarginRule
from formulations.common.stated_risk import REPLACED_NOTE, AddedCost
from stochopt.io.model_files import show_equations, write_model
from stochopt.planning.answer import Answer, Statement
from stochopt.planning.contract import System
from stochopt.planning.finding import Found
from stochopt.planning.options import Progress, SolveOptions
from stochopt.planning.plan import BasePlan
from stochopt.planning.probability_tightening import ProbabilityTightening
from stochopt.planning.system_plan import SystemPlan
from stochopt.runtime.budget import Budget, watch

if TYPE_CHECKING:
    from stochopt.planning.chance_system import ChanceSystem

Result = TypeVar("Result", bound=BasePlan)


class BaseFormulation(ABC, Generic[Found, Result]):
    """A Pyomo model of a case of any kind."""

    def __init__(self, system: System[Any, Found], model: Any) -> None:
        self.model = model
        self.notes = tuple(system.list_notes())
        self._system = system
        self._added_cost = AddedCost(model)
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
        """Solve the model as it now stands, and tighten its margins until the plan holds, as `stochopt.solve` does.

        The margins follow the model's `alpha` and standard deviations. If any margin has been set by hand, they are
        not adjusted. A term that has been added to the objective is in the cost.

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

    def _follow_alpha(self, parameter: Any) -> None:
        if (alpha := pyo.value(parameter)) != self._system.case.risk.alpha:
            self._system = self._system.with_alpha(alpha)

    @abstractmethod
    def _search(self, engine: str | None, options: SolveOptions, budget: Budget) -> tuple[str, Found]:
        """The solver's name, and what it has found, validated."""


class SystemFormulation(BaseFormulation[Answer, SystemPlan]):
    """The Pyomo model of a `Model`, a cascade, a routing case or frost protection, as `formulate` returns it.

    Attributes:
        model: A ConcreteModel with the margins of the first round of tightening. Change it freely.
        notes: How the inputs were taken.
    """

    _system: "ChanceSystem[Any]"

    def __init__(self, system: "ChanceSystem[Any]", statement: Statement, rule: MarginRule) -> None:
        super().__init__(system, statement.model)
        self._statement = statement
        self._rule = rule

    def _solve_once(self, solver: str, budget: Budget, aim: Aim | None) -> Answer:
        answer = self._statement.solve(solver, budget, aim)
        if answer.cost is None or self._statement.is_own_cost:
            return answer
        if (terms := self._added_cost.find()) is None:
            return answer.with_notes(REPLACED_NOTE)
        amount = float(pyo.value(terms))
        return (
            replace(answer, cost=answer.cost + amount, details={**answer.details, "added_cost": amount})
            if amount
            else answer
        )

    def _search(self, engine: str | None, options: SolveOptions, budget: Budget) -> tuple[str, Answer]:
        statement = self._statement
        self._follow_alpha(statement.alpha)
        (method,) = self._system.choose_methods([engine or statement.solver], options)
        if not self._system.takes_margins(method):
            raise InputError(f"{method.name} is a formulation and no engine; give that name to formulate")
        if not statement.is_own_cost:
            self._system.require_support(method)
        if self._system.samples:
            tightening = ProbabilityTightening(
                self._system, method.name, self._rule, budget, self._solve_once
            )
            tightening.may_widen = not any(margins.is_pinned for margins in statement.margins)
            tightening.may_narrow &= not any(margins.is_rescaled for margins in statement.margins)
            answer = tightening.find_plan()
        else:
            answer = self._solve_once(method.name, budget, None)
        if answer.infeasible:
            answer = answer.with_notes("The model as it stands is infeasible.")
        if answer.validation:
            answer = replace(
                answer, validation=answer.validation._with_added_cost(answer.details.get("added_cost", 0))
            )
        return method.name, replace(answer, bound=-math.inf)
