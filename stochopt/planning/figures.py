"""The figures that the plans of all kinds have in common."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from formulations.kinds import AnyCase
from stochopt.evaluation.by_sample import BySample
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap, contradicts
from stochopt.evaluation.statistics import Validation
from stochopt.planning.finding import Diagnosis, Finding
from stochopt.reports.text import TextTable


@dataclass(frozen=True)
class PlanView:
    """A kind's own part of what the terminal and the page show."""

    figures: Sequence[tuple[str, str]]
    """The titles and texts of the lines that follow the status."""
    warnings: Sequence[str]
    tables: Mapping[str, TextTable]
    """By title."""
    max_columns: int | None = None
    """How many columns the terminal shows, where a table can have one for each of very many things."""
    first_table: str | None = None
    """The title of the one that a page shows above its pictures."""
    headline: str | None = None
    """What the user must know before all else."""

    @property
    def headline_and_warnings(self) -> list[str]:
        """For a display that has no place of its own for the headline."""
        return [*filter(None, [self.headline]), *self.warnings]


class PlanFigures(BySample):
    """The status, cost, bound and validation of a plan of any kind."""

    case: AnyCase
    diagnosis: Diagnosis | None

    def __init__(
        self,
        *,
        cost: float | None,
        bound: float,
        approximate_bound: float,
        found: Finding,
        currency: str | None,
        options: Mapping[str, Any],
        seconds: float,
        notes: Sequence[str],
    ) -> None:
        self.cost = cost
        self.validation = found.validation
        self.sampling_gap = found.sampling_gap
        self.improvements = found.improvements
        self.options = dict(options)
        self.solver: str | None = options.get("solver")
        self.seconds = seconds
        self.notes = tuple(notes)
        self._currency = currency
        self.bound = bound if math.isfinite(bound) else None
        if cost is not None and bound > cost and not contradicts(bound, cost):
            self.bound = cost  # they differ by rounding alone
        self.approximate_bound = approximate_bound if math.isfinite(approximate_bound) else None
        self.bound_rests_on = found.bound_rests_on if bound > -math.inf else None
        self.gap = None if cost is None or self.bound is None else compute_relative_gap(cost, self.bound)
        if cost is None:
            self.status = "infeasible" if bound == math.inf else "no_solution"
        elif self.validation and not self.validation.holds:
            self.status = "does_not_hold"
        elif self.gap is not None and self.gap <= OPTIMALITY_GAP:
            self.status = "optimal"
        else:
            self.status = "feasible"

    def __repr__(self) -> str:
        holds = f", holds={self.validation.holds}" if self.validation else ""
        return f"{type(self).__name__}({self.case.name!r}, status={self.status!r}, cost={self.cost}{holds})"

    def _list_validations(self) -> dict[str, Validation | None]:
        return {self.solver or "schedule": self.validation}

    def _summarise_figures(self) -> dict[str, Any]:
        keys = ("status", "cost", "bound", "gap", "approximate_bound", "solver", "seconds")
        under_risk = {"bound_rests_on": self.bound_rests_on, "margins": self.options.get("margins")}
        improvements = (
            {"improvements": [list(point) for point in self.improvements]} if self.improvements else {}
        )
        return (
            {key: getattr(self, key) for key in keys}
            | improvements
            | ({"sampling_gap": asdict(self.sampling_gap)} if self.sampling_gap else {})
            | {key: text for key, text in under_risk.items() if text}
        )

    def _format_money(self, amount: float) -> str:
        return f"{amount:,.2f} {self._currency or ''}".strip()
