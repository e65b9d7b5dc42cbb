"""A solver's Pyomo model, for people to read, extend, solve and write to a file."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.pumping.models.base import ScheduleModel, TankModel
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.models.nlp import NlpModel
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem import Problem
from stochopt.budget import Budget, watched
from stochopt.io.files import write_atomically
from stochopt.io.schedules import read_schedule
from stochopt.outcome import outcome_of
from stochopt.plan import Plan
from stochopt.solvers.contract import Solution, refusal
from stochopt.solvers.cutting import solve_with_cuts
from stochopt.solvers.engines.base import engine_named
from stochopt.solvers.incumbent import Incumbent
from stochopt.solvers.milp import APPROXIMATE_GAP
from stochopt.solvers.minlp import nonlinear_engine, solve_nonlinear
from stochopt.solvers.registry import solver_named
from stochopt.solvers.scenarios import SampledIncumbent
from stochopt.task import Inputs, Limits, Progress, Task, prepare, require_whole

NAMES = ("minlp", "milp", "nlp", "scenarios", "cvar")
REFERENCE_S = 60.0
FILE_FORMATS = (".lp", ".mps", ".nl")


class Formulation:
    """Made by `formulate`. `model` is a Pyomo ConcreteModel; change it freely."""

    def __init__(self, name: str, stated: TankModel, task: Task) -> None:
        self.name, self.notes, self._stated, self._task = name, task.notes, stated, task
        self.model: Any = stated.model
        for part in self.model.component_objects():  # so that `doc` and `pprint` show each equation
            part.doc = part.doc or getattr(
                getattr(getattr(part, "_rule", None), "_fcn", None), "__doc__", None
            )

    def write(self, path: str | PathLike[str]) -> None:
        """Write an .lp, .mps or .nl file. An .nl file gets its names in a .row and a .col file beside it."""
        path = Path(path)
        if path.suffix.lower() not in FILE_FORMATS:
            raise InputError(f"{path}: name a file that ends in {', '.join(FILE_FORMATS)}")
        if path.suffix.lower() != ".nl" and self.name in ("minlp", "nlp"):
            raise InputError(f"{path}: the model {self.name} is not linear, so write an .nl file")
        options = {"symbolic_solver_labels": True} if path.suffix.lower() == ".nl" else {"labeler": _Labels()}
        with tempfile.TemporaryDirectory() as folder:
            self.model.write(str(Path(folder, f"model{path.suffix.lower()}")), io_options=options)
            files = {path.with_suffix(file.suffix): file.read_bytes() for file in Path(folder).iterdir()}
        write_atomically(
            {path if name.suffix == path.suffix.lower() else name: text for name, text in files.items()}
        )

    def assign(self, schedule: pd.DataFrame | str | PathLike[str]) -> None:
        """Give the variables the values that they have when the nonlinear hydraulics run this schedule."""
        problem = self._stated.problem
        if not isinstance(self._stated, MinlpModel):
            raise InputError(f"only minlp has a variable for everything in a schedule; {self.name} does not")
        settings, _, _ = read_schedule(schedule, problem.case)
        if len(settings) != problem.steps:
            raise InputError("the schedule switches between the model's steps; give one row a step")
        self._stated.assign(settings)

    def _solution(self, engine: str | None, budget: Budget) -> Solution:
        stated, problem = self._stated, self._stated.problem
        if isinstance(stated, NlpModel):
            from stochopt.solvers.nlp import Nlp

            return (
                Nlp(engine)
                .round_off(stated, budget)
                .noting("Rounding follows the relaxed levels, and knows no added constraint.")
            )
        assert isinstance(stated, ScheduleModel)
        stated.changed_by_user = True
        if isinstance(stated, MinlpModel):
            incumbent = Incumbent(problem, budget)
            bound = solve_nonlinear(stated, nonlinear_engine(engine or "scip"), incumbent, budget)
        else:
            incumbent = (
                SampledIncumbent(problem, stated.sample, budget)
                if isinstance(stated, ScenarioModel)
                else Incumbent(problem, budget)
            )
            bound = solve_with_cuts(
                stated, engine_named(engine or "highs"), incumbent, budget, APPROXIMATE_GAP
            )
        return Solution(incumbent.settings, approximate_bound=bound)

    def solve(
        self, *, engine: str | None = None, time_limit_s: float = 30.0, progress: Progress | None = None
    ) -> Plan:
        """Solve the model as it now stands, then replay and validate its schedule like any other.

        The model may have been changed, so its bound is reported as `approximate_bound`.
        """
        began_s, task, budget = clock_s(), self._task, Limits(time_limit_s, progress=progress).budget()
        with watched(budget):
            outcome, planner = (
                outcome_of(self._stated.problem, self._solution(engine, budget)),
                task.planner(budget),
            )
            if outcome.run and planner:
                outcome = replace(outcome, validation=planner.validate(outcome.run.settings))
        options = {
            "solver": self.name,
            "time_limit_s": time_limit_s,
            "samples": task.samples,
            "seed": task.seed,
        }
        return Plan(outcome, options, clock_s() - began_s, task.notes)


class _Labels:
    """Names that the LP and MPS formats allow. Ids in other scripts would collide there, so repeats get a number."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def __call__(self, component: Any) -> str:
        label = re.sub(r"[^A-Za-z0-9_()]", "_", component.name.replace("[", "(").replace("]", ")"))[:200]
        self._uses[label] += 1
        return label if self._uses[label] == 1 else f"{label}.{self._uses[label]}"


def formulate(
    case: Case, name: str = "minlp", *, scenarios: int | None = None, **inputs: Unpack[Inputs]
) -> Formulation:
    """State a case as "minlp", "milp", "nlp", "scenarios" or "cvar". The other arguments are those of `solve`."""
    if name not in NAMES:
        raise InputError(f"there is no formulation {name!r}; choose from {', '.join(NAMES)}")
    require_whole("scenarios", scenarios, 1)
    task, solver, sampled = prepare(case, **inputs), solver_named(name), name in ("scenarios", "cvar")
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
        sample = planner.first_sample(scenarios, cvar=name == "cvar")
        return Formulation(name, ScenarioModel(problem, sample, reference), task)
    else:
        problem = planner.within_margins(reference)
    kinds: dict[str, Callable[[Problem], TankModel]] = {
        "minlp": MinlpModel,
        "milp": MilpModel,
        "nlp": NlpModel,
    }
    return Formulation(name, kinds[name](problem), task)
