"""A solver's Pyomo model, for people to read, extend, solve and write to a file."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any, Unpack, overload

import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError, require_whole
from formulations.pumping.case import Case
from formulations.pumping.models.added import AddedConstraints
from formulations.pumping.models.base import ScheduleModel, TankModel
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.models.nlp import NlpModel
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem import Problem
from formulations.system import SystemCase
from stochopt.budget import Budget, watched
from stochopt.io.model_files import show_equations, write_model
from stochopt.io.schedules import read_schedule
from stochopt.outcome import Outcome, outcome_of
from stochopt.plan import Plan
from stochopt.simulation.replay import Replay
from stochopt.solvers.contract import Solution, refusal
from stochopt.solvers.cutting import solve_with_cuts
from stochopt.solvers.engines.base import engine_named
from stochopt.solvers.incumbent import Incumbent
from stochopt.solvers.milp import APPROXIMATE_GAP
from stochopt.solvers.minlp import nonlinear_engine, solve_nonlinear
from stochopt.solvers.registry import solver_named
from stochopt.solvers.scenarios import SampledIncumbent
from stochopt.systems.formulation import SystemFormulation
from stochopt.systems.task import SystemTask, refuse_others
from stochopt.task import Inputs, Limits, Progress, Task, prepare

NAMES = ("minlp", "milp", "nlp", "scenarios", "cvar")
REFERENCE_S = 60.0
MOST_NAMED_CONSTRAINTS = 4


class Formulation:
    """Made by `formulate`. `model` is a Pyomo ConcreteModel; change it freely."""

    def __init__(self, name: str, stated: TankModel, task: Task) -> None:
        self.name, self.notes, self._stated, self._task = name, task.notes, stated, task
        self.model: Any = stated.model
        show_equations(self.model)
        self._added = AddedConstraints(stated)

    def write(self, path: str | PathLike[str]) -> None:
        """Write an .lp, .mps or .nl file. An .nl file gets its names in a .row and a .col file beside it."""
        write_model(self.model, path)

    def assign(self, schedule: pd.DataFrame | str | PathLike[str]) -> None:
        """Give the variables the values that they have when the nonlinear hydraulics run this schedule."""
        problem = self._stated.problem
        if not isinstance(self._stated, MinlpModel):
            raise InputError(f"only minlp has a variable for everything in a schedule; {self.name} does not")
        settings = read_schedule(schedule, problem.case).settings
        if len(settings) != problem.steps:
            raise InputError("the schedule switches between the model's steps; give one row a step")
        self._stated.assign(settings)

    def _broken_constraints(self, run: Replay) -> list[str]:
        """The nonlinear model is exact, so what its engine accepts keeps them all."""
        if isinstance(self._stated, MinlpModel):
            return []
        broken = self._added.broken_by(run.settings, run.pump_power_kw.sum(axis=1), run.energy_cost)
        if len(broken) > MOST_NAMED_CONSTRAINTS:
            broken[MOST_NAMED_CONSTRAINTS:] = [
                f"{len(broken) - MOST_NAMED_CONSTRAINTS} more added constraints are broken"
            ]
        return broken

    def _solution(self, engine: str | None, incumbent: Incumbent, budget: Budget) -> Solution:
        stated = self._stated
        if isinstance(stated, NlpModel):
            from stochopt.solvers.nlp import Nlp

            return Nlp(engine).round_off(stated, incumbent, budget, self._added)
        assert isinstance(stated, ScheduleModel)
        stated.changed_by_user = True
        if isinstance(stated, MinlpModel):
            bound = solve_nonlinear(stated, nonlinear_engine(engine or "scip"), incumbent, budget)
        else:
            bound = solve_with_cuts(
                stated, engine_named(engine or "highs"), incumbent, budget, APPROXIMATE_GAP
            )
        return Solution(incumbent.settings, approximate_bound=bound)

    def _outcome(self, engine: str | None, budget: Budget) -> Outcome:
        """If no schedule that was found keeps the added constraints, the cheapest is returned with what it breaks."""
        problem = self._stated.problem
        incumbent = Incumbent(problem, budget)
        if isinstance(self._stated, ScenarioModel):
            incumbent = SampledIncumbent(problem, self._stated.sample, budget)
        refused: list[Replay] = []

        def further_faults(run: Replay) -> list[str]:
            if broken := self._broken_constraints(run):
                refused.append(replace(run, violations=tuple(broken)))
            return broken

        incumbent.further_faults = further_faults
        solution = self._solution(engine, incumbent, budget)
        if solution.settings is not None or not refused:
            return outcome_of(problem, solution)
        run = min(refused, key=lambda one: one.cost)
        return Outcome(problem, Solution(run.settings, notes=solution.notes), run)

    def solve(
        self, *, engine: str | None = None, time_limit_s: float = 30.0, progress: Progress | None = None
    ) -> Plan:
        """Solve the model as it now stands, then replay and validate its schedule like any other.

        The model may have been changed, so its bound is reported as `approximate_bound`. If the schedule breaks an
        added constraint on the nonlinear hydraulics, the status is "violates_limits".
        """
        began_s, task, budget = clock_s(), self._task, Limits(time_limit_s, progress=progress).budget()
        with watched(budget):
            outcome = self._outcome(engine, budget)
            planner = task.planner(budget)
            if outcome.run and planner:
                outcome = replace(outcome, validation=planner.validate(outcome.run.settings))
        options = {
            "solver": self.name,
            "time_limit_s": time_limit_s,
            "samples": task.samples,
            "seed": task.seed,
        }
        return Plan(outcome, options, clock_s() - began_s, task.notes)


@overload
def formulate(
    case: Case, name: str | None = None, *, scenarios: int | None = None, **inputs: Unpack[Inputs]
) -> Formulation: ...
@overload
def formulate(case: SystemCase, **inputs: Unpack[Inputs]) -> SystemFormulation: ...
def formulate(
    case: Case | SystemCase,
    name: str | None = None,
    *,
    scenarios: int | None = None,
    **inputs: Unpack[Inputs],
) -> Formulation | SystemFormulation:
    """State a pumping case as "minlp" (the default), "milp", "nlp", "scenarios" or "cvar".

    Any other kind has one model, and takes no name. The other arguments are those of `solve`.
    """
    if isinstance(case, SystemCase):
        refuse_others(case, {"a formulation's name (--solver)": name, "scenarios": scenarios})
        return SystemFormulation(SystemTask(case, inputs))
    name = "minlp" if name is None else name
    if name not in NAMES:
        raise InputError(f"there is no formulation {name!r}; choose from {', '.join(NAMES)}")
    require_whole("scenarios", scenarios, 1)
    task, solver, sampled = (
        prepare(case, **inputs).on_own_steps(),
        solver_named(name),
        name in ("scenarios", "cvar"),
    )
    if reason := refusal(solver, task.problem):
        raise InputError(f"the formulation {name} cannot take this case: {reason}")
    if scenarios and not sampled:
        raise InputError(
            f"scenarios belongs to the formulations scenarios and cvar; {name} uses level margins"
        )
    problem, planner = task.problem, task.planner(Limits(REFERENCE_S).budget())
    if planner is None:
        if sampled:
            raise InputError(
                f"nothing is uncertain, or the risk is none, so {name} has no sample; ask for milp"
            )
    elif (reference := planner.reference(solver).settings) is None:
        raise InputError(
            "no schedule was found for the mean flows, so the risk cannot be stated; use risk='none'"
        )
    elif sampled:
        problem, sample = planner.sampled_problem(reference, scenarios, cvar=name == "cvar")
        return Formulation(name, ScenarioModel(problem, sample, reference), task)
    else:
        problem = planner.within_margins(reference)
    kinds: dict[str, Callable[[Problem], TankModel]] = {
        "minlp": MinlpModel,
        "milp": MilpModel,
        "nlp": NlpModel,
    }
    return Formulation(name, kinds[name](problem), task)
