"""Several solvers side by side: one problem, one time limit each, and one set of Monte Carlo samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError, require_whole
from formulations.pumping.case import Case
from formulations.system import SystemCase
from stochopt.api import named, run_solver
from stochopt.budget import COMPILING, Budget
from stochopt.plan import Plan
from stochopt.simulation.monte_carlo import validate
from stochopt.solvers.contract import SamplingSolver, Solver, refusal
from stochopt.solvers.registry import COMPARED
from stochopt.switching_step import with_workable_step
from stochopt.systems.plan import SystemPlan
from stochopt.systems.task import SystemTask, refuse_others
from stochopt.task import Inputs, Limits, Progress, Task, prepare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("status", "cost", "bound", "gap", "approximate_bound", "seconds")

Entrant = tuple[str, str | None, Callable[[Budget], Plan | SystemPlan]]
"""A solver's name, why it cannot take the case if it cannot, and what runs it."""


class Comparison:
    """Made by `compare`. `plans` holds the plan of each solver that ran; `failures` says why any other did not."""

    def __init__(
        self,
        case: Case | SystemCase,
        notes: Sequence[str],
        names: Sequence[str],
        plans: dict[str, Plan | SystemPlan],
        failures: dict[str, tuple[str, str]],
    ) -> None:
        self.case, self.notes, self.plans = case, tuple(notes), plans
        self.failures = {name: reason for name, (_, reason) in failures.items()}
        self._results: list[dict[str, Any]] = [
            plans[name].summary()
            if name in plans
            else dict.fromkeys(_FIGURES)
            | {"solver": name, "status": failures[name][0], "notes": [failures[name][1]]}
            for name in names
        ]

    def __repr__(self) -> str:
        return repr(self.table)

    @property
    def table(self) -> pd.DataFrame:
        """A row a solver. Under uncertainty it has the reliabilities and the expected cost too."""
        rows = []
        for result in self._results:
            found: Mapping[str, Any] = result.get("validation") or {}
            estimates = {
                key: found[key]["estimate"] for key in ("individual", "joint", "expected_cost") if found
            }
            rows.append(
                {key: result[key] for key in ("solver", *_FIGURES)}
                | estimates
                | ({"holds": found["holds"]} if found else {})
            )
        return pd.DataFrame(rows).set_index("solver").astype(dict.fromkeys(_FIGURES[1:], float))

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {"case": self.case.name, "results": self._results, "notes": list(self.notes)}

    def plot(self) -> "Figure":
        """Cost with its bound, time, and reliability."""
        from stochopt.reports.comparison import plot_comparison

        return plot_comparison(self)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write comparison.json, comparison.csv and comparison.png."""
        from stochopt.reports.comparison import write_comparison

        write_comparison(self, Path(folder))


def _pumping_entrant(task: Task, name: str, solver: Solver, limits: Limits, scenarios: int | None) -> Entrant:
    shared_notes = set(task.notes)
    task = task.suited_to(solver)

    def run(budget: Budget) -> Plan:
        began_s = clock_s()
        outcome = run_solver(task, solver, budget, scenarios)
        seconds = clock_s() - began_s
        if outcome.run and task.uncertainty and task.samples:
            # Each solver's own validation may have taken another number of rounds, and so other samples.
            common = np.random.SeedSequence([task.seed, 1])
            found = validate(outcome.problem, task.uncertainty, outcome.run.settings, task.samples, common)
            outcome = replace(outcome, validation=found)
        options = {"solver": name, "time_limit_s": limits.time_limit_s}
        return Plan(
            outcome,
            options | {"samples": task.samples, "seed": task.seed},
            seconds,
            [note for note in task.notes if note not in shared_notes],
        )

    return name, refusal(solver, task.problem), run


def _system_entrant(task: SystemTask, given: str | Solver, limits: Limits) -> Entrant:
    name = task.solver_named(given)

    def run(budget: Budget) -> SystemPlan:
        began_s = clock_s()
        answer = task.answer(name, budget)
        seconds = clock_s() - began_s
        return SystemPlan(task.system, task.validated(answer), task.options(name, limits), seconds, ())

    return name, task.system.unsupported(name), run


def _in_turn(
    case: Case | SystemCase, notes: Sequence[str], entrants: list[Entrant], limits: Limits
) -> Comparison:
    names = [name for name, _, _ in entrants]
    if not 0 < len(set(names)) == len(names):
        raise InputError("name at least one solver, and each only once")
    plans, failures, interrupted = {}, {}, False
    for name, reason, run in entrants:
        if interrupted:
            failures[name] = "skipped", "The comparison was interrupted."
        elif reason:
            failures[name] = "unsupported", f"It cannot take this case: {reason}."
        else:
            budget = limits.budget()
            try:
                plans[name] = run(replace(budget, progress=partial(_tell, budget.progress, name)))
            except Exception as error:  # one solver's fault must not lose the others' results
                failures[name] = "error", f"{type(error).__name__}: {error}"
            interrupted = budget.interrupted.is_set()
    return Comparison(case, notes, names, plans, failures)


def compare(
    case: Case | SystemCase,
    solvers: Sequence[str | Solver] | None = None,
    *,
    time_limit_s: float = 30.0,
    scenarios: int | None = None,
    progress: Progress | None = None,
    **inputs: Unpack[Inputs],
) -> Comparison:
    """Run the solvers in turn, each for `time_limit_s`: by default six, or all of another kind than pumping.

    The other arguments are those of `solve`.
    """
    limits = Limits(time_limit_s, progress=progress)
    require_whole("scenarios", scenarios, 1)
    listed = [solvers] if isinstance(solvers, str | Solver) else solvers
    if isinstance(case, SystemCase):
        refuse_others(case, {"scenarios": scenarios})
        ready = SystemTask(case, inputs)
        entrants = [
            _system_entrant(ready, s, limits) for s in (ready.system.solvers if listed is None else listed)
        ]
        return _in_turn(ready.system.case, ready.notes, entrants, limits)
    entered = [named(given) for given in (COMPARED if listed is None else listed)]
    if scenarios and not any(isinstance(solver, SamplingSolver) for _, solver in entered):
        raise InputError("--scenarios belongs to the solvers scenarios and cvar; name one, or leave it out")
    task = with_workable_step(case, prepare(case, **inputs), inputs, limits.budget())
    entrants = [_pumping_entrant(task, name, solver, limits, scenarios) for name, solver in entered]
    return _in_turn(task.problem.case, task.notes, entrants, limits)


def _tell(progress: Progress, solver: str, message: str) -> None:
    progress(message if message == COMPILING else f"{solver}: {message}")
