"""The result of solving a model, a cascade, a routing case or frost protection."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from formulations.common.case import SystemCase
from formulations.common.errors import InputError
from stochopt.evaluation.gap import contradicts, warn_of_false_bound
from stochopt.planning.answer import Answer
from stochopt.planning.figures import PlanView
from stochopt.planning.plan import BasePlan, declare_files
from stochopt.reports.text import format_table_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_TERMINAL_COLUMNS = 12


class SystemPlan(BasePlan):
    """The plan of a `Model`, a cascade, a routing case or frost protection, as `solve` and `check` return it.

    Costs and tables are those of the mean values.

    Attributes:
        case: The case as it was solved, with the prices, forecast means and risk that were given.
        status: "optimal", "feasible", "does_not_hold", "violates_limits", "infeasible" or "no_solution".
        cost: In the case's currency. None if no plan was found.
        bound: A proved lower bound on the cost of any plan that meets the chance constraints, or None.
        bound_rests_on: Under uncertainty, the error model for which `bound`, "optimal" or "infeasible" is proved.
        gap: The share of the cost by which it exceeds the bound, or None.
        sampling_gap: With `replications`, the mean gap to their bounds, and its 95% interval.
        approximate_bound: A bound that holds only within the plan's margins, or None.
        solver: The solver's name.
        seconds: How long it took, compiling apart.
        improvements: The seconds and the cost of each better plan that the solver reported on the way.
        options: What it takes to repeat the run.
        validation: The Monte Carlo check, or None if nothing is uncertain.
        diagnosis: Why there is no plan, where that is known.
        tables: The kind's pandas tables by name. Each is an attribute too.
        details: The kind's own figures, by their JSON keys.
        values: For a `Model`, each variable's values as a pandas series, by its name.
        violations: The limits that a checked plan breaks at the mean values.
        warnings: What is amiss with the plan.
        notes: How the inputs were taken, and what the solver has to add.
    """

    case: SystemCase

    def __init__(
        self,
        case: SystemCase,
        table_names: Sequence[str],
        answer: Answer,
        options: Mapping[str, Any],
        seconds: float,
        notes: Sequence[str],
    ) -> None:
        if answer.cost is not None and contradicts(answer.bound, answer.cost):
            note = warn_of_false_bound(answer.bound, answer.cost, "The solver")
            answer = replace(answer, bound=-math.inf).with_notes(note)
        super().__init__(
            cost=answer.cost,
            bound=answer.bound if answer.has_plan or answer.infeasible else -math.inf,
            approximate_bound=answer.approximate_bound if answer.has_plan else -math.inf,
            found=answer,
            currency=case.currency,
            options=options,
            seconds=seconds,
            notes=(*notes, *answer.notes),
        )
        self.case = case
        self.solver = answer.solver or None
        self.values = dict(answer.values)
        self.violations = answer.violations
        self.status = "violates_limits" if self.violations else self.status
        self.diagnosis = answer.diagnosis
        self.tables = dict(answer.tables)
        self.details = dict(answer.details)
        self.warnings = answer.warnings
        self._table_names = table_names
        self._answer = replace(answer, trial=None)  # the scenarios' model can be large

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("_table_names", ()):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name not in self.tables:
            has = f"it has {', '.join(self.tables)}" if self.tables else f"its status is {self.status}"
            raise InputError(f"the plan has no {name}: {has}")
        return self.tables[name]

    def summary(self) -> dict[str, Any]:
        """Summarise the plan as the JSON object that the command line prints."""
        summary = {"case": self.case.name, "kind": self.case.kind} | self._summarise_figures()
        summary |= {"currency": self.case.currency, **self.details}
        if self.validation:
            summary["validation"] = self.validation.summary()
        if self.diagnosis:
            summary["diagnosis"] = asdict(self.diagnosis)
        if self.violations:
            summary["violations"] = list(self.violations)
        return summary | {"warnings": list(self.warnings), "notes": list(self.notes)}

    def _draw(self) -> "Figure":
        if self._answer.draw is None:
            raise InputError(f"the plan has nothing to plot: its status is {self.status}")
        return self._answer.draw()

    def _make_view(self) -> PlanView:
        cost = [] if self.cost is None else [("Cost", self._format_money(self.cost))]
        tables = {title: format_table_rows(table) for title, table in self._answer.shown.items()}
        return PlanView(
            [*cost, *self._answer.figures], [*self.violations, *self.warnings], tables, MAX_TERMINAL_COLUMNS
        )

    def _find_table(self, name: str) -> pd.DataFrame | None:
        return self.tables.get(name)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write result.json, a CSV file for each table, plan.png and report.html.

        Args:
            folder: Where to write. It is made if need be.
        """
        self._write(folder, declare_files(self._table_names, {}))
