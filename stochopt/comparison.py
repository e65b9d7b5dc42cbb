"""Several solvers side by side: one problem, one time limit each, and one set of Monte Carlo samples."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError
from formulations.pumping.case import Case
from stochopt.api import named, run_solver
from stochopt.budget import COMPILING
from stochopt.plan import Plan
from stochopt.simulation.monte_carlo import validate
from stochopt.solvers.contract import Solver, refusal
from stochopt.solvers.registry import COMPARED
from stochopt.task import Inputs, Limits, Progress, Task, prepare, require_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("status", "cost", "bound", "gap", "approximate_bound", "seconds")


class Comparison:
    """Made by `compare`. `plans` holds the plan of each solver that ran; `failures` says why any other did not."""

    def __init__(
        self, task: Task, names: Sequence[str], plans: dict[str, Plan], failures: dict[str, tuple[str, str]]
    ) -> None:
        self.case, self.notes, self.plans = task.problem.case, task.notes, plans
        self.failures = {name: reason for name, (_, reason) in failures.items()}
        self._results = [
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


def compare(
    case: Case,
    solvers: Sequence[str | Solver] = COMPARED,
    *,
    time_limit_s: float = 30.0,
    scenarios: int | None = None,
    progress: Progress | None = None,
    **inputs: Unpack[Inputs],
) -> Comparison:
    """Run the solvers in turn, each for `time_limit_s`. The other arguments are those of `solve`."""
    limits = Limits(time_limit_s)
    require_whole("scenarios", scenarios, 1)
    listed = [named(solver) for solver in ([solvers] if isinstance(solvers, str | Solver) else solvers)]
    if not 0 < len(dict(listed)) == len(listed):
        raise InputError("name at least one solver, and each only once")
    task, plans, failures, interrupted = prepare(case, **inputs), {}, {}, False
    for name, solver in listed:
        if interrupted:
            failures[name] = "skipped", "The comparison was interrupted."
            continue
        if reason := refusal(solver, task.problem):
            failures[name] = "unsupported", f"It cannot take this case: {reason}."
            continue
        began_s, budget = clock_s(), limits.budget()
        if progress:
            budget = replace(budget, progress=partial(_tell, progress, name))
        try:
            outcome = run_solver(task, solver, budget, scenarios)
        except Exception as error:  # one solver's fault must not lose the others' results
            failures[name] = "error", f"{type(error).__name__}: {error}"
            continue
        seconds, interrupted = clock_s() - began_s, budget.interrupted.is_set()
        if outcome.run and task.uncertainty and task.samples:
            # Each solver's own validation may have taken another number of rounds, and so other samples.
            common = np.random.SeedSequence([task.seed, 1])
            found = validate(outcome.problem, task.uncertainty, outcome.run.settings, task.samples, common)
            outcome = replace(outcome, validation=found)
        options = {"solver": name, "time_limit_s": time_limit_s, "samples": task.samples, "seed": task.seed}
        plans[name] = Plan(outcome, options, seconds, ())
    return Comparison(task, [name for name, _ in listed], plans, failures)


def _tell(progress: Progress, solver: str, message: str) -> None:
    progress(message if message == COMPILING else f"{solver}: {message}")
