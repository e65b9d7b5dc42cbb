"""The result of solving a case of another kind than pumping."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from formulations.errors import InputError
from stochopt.solvers.contract import OPTIMALITY_GAP, contradicts, relative_gap, warn_of_false_bound
from stochopt.systems.contract import Answer, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ONLY_FOR_PUMPING = ("band_m", "hydraulic_fault_share", "substep_s", "_level_is_weakest")


class SystemPlan:
    """Made by `solve`. Costs and `tables` are those of the mean values; each table is an attribute too.

    `status` is "optimal", "feasible", "infeasible" or "no_solution". `bound` and `gap` refer to the problem
    within the margins.
    """

    approximate_bound = None

    def __init__(
        self,
        system: System[Any],
        answer: Answer,
        options: Mapping[str, Any],
        seconds: float,
        notes: Sequence[str],
    ) -> None:
        self.case, self.table_names, self._draw = system.case, system.table_names, answer.draw
        self.options, self.solver, self.seconds = dict(options), answer.solver, seconds
        self.cost = cost = answer.cost
        if cost is not None and contradicts(answer.bound, cost):
            answer = replace(answer, bound=-math.inf).noting(
                warn_of_false_bound(answer.bound, cost, "The solver")
            )
        self.bound = min(answer.bound, cost) if cost is not None and math.isfinite(answer.bound) else None
        self.gap = None if cost is None or self.bound is None else relative_gap(cost, self.bound)
        self.tables, self.details = dict(answer.tables), dict(answer.details)
        self.shown, self.figures, self.warnings = answer.shown, answer.figures, answer.warnings
        self.validation, self.diagnosis = answer.validation, answer.diagnosis
        self.notes = (*notes, *answer.notes)
        if cost is None:
            self.status = "infeasible" if answer.infeasible else "no_solution"
        else:
            self.status = "optimal" if self.gap is not None and self.gap <= OPTIMALITY_GAP else "feasible"

    def __repr__(self) -> str:
        holds = f", holds={self.validation.holds}" if self.validation else ""
        return f"SystemPlan({self.case.name!r}, status={self.status!r}, cost={self.cost}{holds})"

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("table_names", ()):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name not in self.tables:
            has = f"it has {', '.join(self.tables)}" if self.tables else f"its status is {self.status}"
            raise InputError(f"the plan has no {name}: {has}")
        return self.tables[name]

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        keys = ("status", "cost", "bound", "gap", "approximate_bound", "solver", "seconds")
        summary = {"case": self.case.name, "kind": self.case.kind} | {key: getattr(self, key) for key in keys}
        summary |= {"currency": self.case.currency, **self.details}
        if self.validation:
            found = asdict(self.validation)
            summary["validation"] = {key: found[key] for key in found if key not in _ONLY_FOR_PUMPING}
        if self.diagnosis:
            summary["diagnosis"] = asdict(self.diagnosis)
        return summary | {"warnings": list(self.warnings), "notes": list(self.notes)}

    def plot(self) -> "Figure":
        from stochopt.reports.plot import title_of

        if self._draw is None:
            raise InputError(f"the plan has nothing to plot: its status is {self.status}")
        figure = self._draw()
        figure.suptitle(title_of(self))
        return figure

    def save(self, folder: str | PathLike[str]) -> None:
        """Write result.json, a CSV file a table, plan.png and report.html."""
        from stochopt.reports.folder import write_folder

        write_folder(self, Path(folder))
