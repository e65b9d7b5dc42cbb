"""A solver's Pyomo model, for people to read, extend, solve and write to a file."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.margin_rules import MarginRule
from formulations.common.spelling import name_option
from formulations.common.stated_risk import (
    REPLACED_NOTE,
    StatedMargins,
    add_alpha,
    make_parameter,
    write_values,
)
from formulations.pumping.models.added import AddedConstraints
from formulations.pumping.models.base import TankModel
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.models.nlp import NlpModel
from formulations.pumping.models.pipework import add_cycle_matrix
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.fine_replay import needs_fine_replay
from stochopt.io.schedules import read_schedule
from stochopt.planning.formulation import BaseFormulation
from stochopt.planning.options import SolveOptions
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.as_stated import ModelSolver
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.bnb.strategy import explain_search_limit
from stochopt.solvers.capabilities import MODELS
from stochopt.solvers.contract import SamplingSolver, Solution, Solver, explain_refusal
from stochopt.solvers.registry import make_solver
from stochopt.systems.pumping.outcome import Outcome, evaluate_solution
from stochopt.systems.pumping.plan import Plan
from stochopt.systems.pumping.scenarios import ScenarioTightening
from stochopt.systems.pumping.solving import solve_for_fine_hydraulics
from stochopt.systems.pumping.system import PumpingSystem
from stochopt.systems.pumping.tightening import PumpingTightening

NAMES = ("minlp", "milp", "nlp", "scenarios", "cvar")
REFERENCE_S = 60.0  # for the schedule that the margins are worked out about


_MARGIN_MODELS: dict[str, Callable[[Problem], TankModel]] = {
    "minlp": MinlpModel,
    "milp": MilpModel,
    "nlp": NlpModel,
}


class Formulation(BaseFormulation[Outcome, Plan]):
    """The Pyomo model of a pumping case, as `formulate` returns it.

    Attributes:
        name: "minlp", "milp", "nlp", "scenarios" or "cvar".
        model: A ConcreteModel with the margins or the sample of the first round of tightening. Change it freely.
        notes: How the inputs were taken.
    """

    _system: PumpingSystem

    def __init__(
        self, name: str, stated: TankModel, system: PumpingSystem, margins: "_FirstMargins | None"
    ) -> None:
        """`margins` is None for a model that has a sample in their place."""
        model = stated.model
        if isinstance(stated, MilpModel):
            stated.add_station_flows()
        if not isinstance(stated, MinlpModel):
            add_cycle_matrix(model, stated.problem)
        add_alpha(model, system.case.risk.alpha, mutable=margins is not None)
        self._first = margins or _FirstMargins(stated.problem)
        stated.set_limits(problem := self._first.problem)
        model.level_sd_m = make_parameter(model.steps, model.tanks, doc="about the reference schedule")
        sd_m = np.broadcast_to(self._first.sd_m3 / stated.area_m2, problem.low_m3.shape)
        self._margins = StatedMargins(
            model.margin_m, stated.convert_margins_m(problem.margins_m3), model.level_sd_m, sd_m
        )
        super().__init__(system, model)
        self.name = name
        self._stated = stated
        self._added = AddedConstraints(stated)

    def assign(self, schedule: pd.DataFrame | str | PathLike[str]) -> None:
        """Give the variables the values that they have when the nonlinear hydraulics run a schedule.

        Only "minlp" has a variable for everything in a schedule.

        Args:
            schedule: A table or a file, as for `stochopt.check`, with a row for each of the model's steps.
        """
        problem = self._stated.problem
        if not isinstance(self._stated, MinlpModel):
            raise InputError(f"only minlp has a variable for everything in a schedule; {self.name} does not")
        settings = read_schedule(schedule, problem.case).settings
        if len(settings) != problem.steps:
            raise InputError("the schedule switches between the model's steps; give one row a step")
        self._stated.assign(settings)

    def _state_own_margins(self, problem: Problem) -> Problem:
        """The problem within its margins, but for those that the reader has set. The model then has the same."""
        stated = self._stated
        margins_m = self._margins.write(stated.convert_margins_m(problem.margins_m3))
        if self._margins.is_pinned:
            problem = problem.with_margins(np.moveaxis(margins_m, -1, 0) * stated.area_m2)
        stated.set_limits(problem)
        write_values(
            self.model.margin_m, margins_m
        )  # to the last digit, so that only the reader's changes show
        return problem

    def _tighten(self, solver: ModelSolver, budget: Budget) -> Outcome:
        first = self._first
        problem = first.problem
        if first.reference is not None:
            tightening = self._system.start_tightening(solver, first.rule, budget)
            if self._margins.is_rescaled:
                tightening.sd_ratios = self._margins.sd_ratios.reshape(problem.low_m3.shape)
                tightening.may_narrow = False
            if not (self._margins.is_pinned or solver.has_given_states):
                return tightening.plan_about(first.reference)
            problem = tightening.state_first_problem(first.reference)
        elif self._margins.is_rescaled:
            raise InputError("this model's margins rest on no standard deviations; change margin_m instead")
        problem = self._state_own_margins(problem)
        return self._system.validate_once(evaluate_solution(problem, solver.solve(problem, budget)), budget)

    def _search(self, engine: str | None, options: SolveOptions, budget: Budget) -> tuple[str, Outcome]:
        self._follow_alpha(self.model.alpha)
        terms = self._added_cost.find()
        solver = ModelSolver(
            self._stated, engine, self._added, 0.0 if terms is None else terms, self._state_own_margins
        )
        outcome = self._tighten(solver, budget)
        if outcome.run is None and (run := solver.find_nearest()):
            refused = Outcome(self._stated.problem, Solution(run.settings, notes=outcome.solution.notes), run)
            outcome = self._system.validate_once(refused, budget)
        elif outcome.run:
            outcome = replace(outcome, run=solver.add_cost(outcome.run))
        if outcome.run and outcome.validation:
            outcome = replace(outcome, validation=outcome.validation._with_added_cost(outcome.run.added_cost))
        return self.name, outcome.with_notes(*[REPLACED_NOTE] * (terms is None))


class _FirstMargins(NamedTuple):
    problem: Problem
    sd_m3: Floats | float = 0.0
    reference: Floats | None = None
    """The schedule that they were made about. None if there is no risk."""
    rule: MarginRule | None = None


def _require_reference(tightening: PumpingTightening, solver: Solver) -> Floats:
    reference = tightening.find_reference(solver).settings
    if reference is None:
        fix = name_option("--risk none", "risk='none'")
        raise InputError(f"no schedule was found for the mean flows, so the risk cannot be stated; use {fix}")
    return reference


def _allow_for_step_error(problem: Problem, budget: Budget) -> Problem:
    """The problem within any margins that a quick plan needs, to keep its limits on the fine hydraulics."""
    if not needs_fine_replay(problem) or explain_search_limit(problem):
        return problem
    return solve_for_fine_hydraulics(problem, find_first_solution, budget).problem


def _build_model(
    system: PumpingSystem, name: str, solver: Solver, scenarios: int | None, rule: MarginRule | None
) -> tuple[TankModel, _FirstMargins | None]:
    budget = SolveOptions(time_limit_s=REFERENCE_S, scenarios=scenarios).start_budget()
    if isinstance(solver, SamplingSolver):
        if rule:
            raise InputError(
                f"{name_option('--margins')} has no meaning for {name}, whose constraints are sampled"
            )
        if not system.samples:
            raise InputError(
                f"nothing is uncertain, or the risk is none, so {name} has no sample; ask for milp"
            )
        sampling = ScenarioTightening(system, solver, scenarios, budget)
        reference = _require_reference(sampling, solver)
        return ScenarioModel(*sampling.state_first_problem(reference), reference), None
    if scenarios:
        raise InputError(
            f"{name_option('--scenarios')} belongs to the formulations scenarios and cvar; {name} uses level margins"
        )
    if not system.samples:
        first = _FirstMargins(_allow_for_step_error(system.problem, budget))
    else:
        widening = system.start_tightening(solver, rule, budget)
        problem = widening.state_first_problem(reference := _require_reference(widening, solver))
        first = _FirstMargins(problem, widening.volume_sd_m3, reference, rule)
    # Its ranges and planes are for the bare levels, since the margins may be narrowed.
    return _MARGIN_MODELS[name](first.problem.with_margins(0 * first.problem.margins_m3)), first


def formulate_pumping(
    system: PumpingSystem, name: str | None, scenarios: int | None, rule: MarginRule | None
) -> Formulation:
    """State the system as the model of that name."""
    name = "minlp" if name is None else name
    if name in ("tree", "affine"):
        raise InputError(f"that model has recourse, and gives a controller; call stochopt.formulate_{name}")
    if name not in NAMES:
        raise InputError(f"there is no formulation {name!r}; choose from {', '.join(NAMES)}")
    solver = make_solver(name)
    MODELS["formulate minlp" if name == "minlp" else "formulate"].require(
        system.problem, f"the formulation {name}"
    )
    if reason := explain_refusal(solver, system.problem):
        raise InputError(f"the formulation {name} cannot take this case: {reason}")
    stated, margins = _build_model(system, name, solver, scenarios, rule)
    return Formulation(name, stated, system, margins)
