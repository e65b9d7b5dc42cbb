"""A solver's Pyomo model, for people to read, extend, solve and write to a file."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike

import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.margin_rules import MarginRule
from formulations.common.spelling import name_option
from formulations.pumping.models.added import AddedConstraints
from formulations.pumping.models.base import ScheduleModel, TankModel
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.models.nlp import NlpModel
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem.problem import Problem
from stochopt.engines.registry import make_engine
from stochopt.evaluation.fine_replay import needs_fine_replay
from stochopt.evaluation.replay import Replay
from stochopt.io.schedules import read_schedule
from stochopt.planning.formulation import BaseFormulation
from stochopt.planning.options import SolveOptions
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.incumbent import Incumbent
from stochopt.solvers.algebraic.milp import APPROXIMATE_GAP
from stochopt.solvers.algebraic.minlp import make_nonlinear_engine, solve_nonlinear
from stochopt.solvers.algebraic.no_good_cuts import solve_with_cuts
from stochopt.solvers.algebraic.scenarios import SampledIncumbent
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
MAX_NAMED_CONSTRAINTS = 4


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

    def __init__(self, name: str, stated: TankModel, system: PumpingSystem) -> None:
        if isinstance(stated, MilpModel):
            stated.add_station_flows()
        super().__init__(system, stated.model)
        self.name = name
        self._stated = stated
        self._validate = system.validate_once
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

    def _list_broken_constraints(self, run: Replay) -> list[str]:
        """The nonlinear model is exact, so what its engine accepts keeps them all."""
        if isinstance(self._stated, MinlpModel):
            return []
        broken = self._added.list_broken(
            run.settings, run.pump_power_kw.sum(axis=1), run.energy_cost, run.link_flow_m3h
        )
        if len(broken) > MAX_NAMED_CONSTRAINTS:
            broken[MAX_NAMED_CONSTRAINTS:] = [
                f"{len(broken) - MAX_NAMED_CONSTRAINTS} more added constraints are broken"
            ]
        return broken

    def _run_engine(self, engine: str | None, incumbent: Incumbent, budget: Budget) -> Solution:
        stated = self._stated
        if isinstance(stated, NlpModel):
            from stochopt.solvers.algebraic.nlp import Nlp

            return Nlp(engine).round_off(stated, incumbent, budget, self._added)
        assert isinstance(stated, ScheduleModel)
        stated.changed_by_user = True
        if isinstance(stated, MinlpModel):
            bound = solve_nonlinear(stated, make_nonlinear_engine(engine or "scip"), incumbent, budget)
        else:
            bound = solve_with_cuts(
                stated, make_engine(engine or "highs"), incumbent, budget, APPROXIMATE_GAP
            )
        return Solution(incumbent.settings, approximate_bound=bound)

    def _find_outcome(self, engine: str | None, budget: Budget) -> Outcome:
        """If no schedule that was found keeps the added constraints, the cheapest is returned with what it breaks."""
        problem = self._stated.problem
        incumbent = Incumbent(problem, budget)
        if isinstance(self._stated, ScenarioModel):
            incumbent = SampledIncumbent(problem, self._stated.sample, budget)
        refused: list[Replay] = []

        def further_faults(run: Replay) -> list[str]:
            if broken := self._list_broken_constraints(run):
                refused.append(replace(run, violations=tuple(broken)))
            return broken

        incumbent.further_faults = further_faults
        solution = self._run_engine(engine, incumbent, budget)
        if solution.settings is not None or not refused:
            return evaluate_solution(problem, solution)
        run = min(refused, key=lambda one: one.cost)
        return Outcome(problem, Solution(run.settings, notes=solution.notes), run)

    def _search(self, engine: str | None, options: SolveOptions, budget: Budget) -> tuple[str, Outcome]:
        return self.name, self._validate(self._find_outcome(engine, budget), budget)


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
) -> TankModel:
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
        return ScenarioModel(*sampling.state_first_problem(reference), reference)
    if scenarios:
        raise InputError(
            f"{name_option('--scenarios')} belongs to the formulations scenarios and cvar; {name} uses level margins"
        )
    if not system.samples:
        return _MARGIN_MODELS[name](_allow_for_step_error(system.problem, budget))
    widening = system.start_tightening(solver, rule, budget)
    return _MARGIN_MODELS[name](widening.state_first_problem(_require_reference(widening, solver)))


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
    return Formulation(name, _build_model(system, name, solver, scenarios, rule), system)
