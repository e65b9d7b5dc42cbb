"""One row of the comparison: the cheapest design of a combination, or the reason why there is none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from formulations.common.arrays import Bools
from formulations.frost.climate import MONTHS
from formulations.frost.combinations import Combination, Design, list_designs
from formulations.frost.problem import FrostOperation, OperatingProblem
from formulations.frost.uncertainty import Margins
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.runtime.budget import Budget
from stochopt.systems.frost.local import CrossCheck, find_local_optimum
from stochopt.systems.frost.search import search

BOILING_C = 100.0
MAX_PROOFS_TRIED = 12


@dataclass(frozen=True)
class Choice:
    design: Design
    subproblem: OperatingProblem
    operation: FrostOperation

    @property
    def running_cost(self) -> float:
        return self.subproblem.running_cost(self.operation)

    @property
    def cost(self) -> float:
        return self.design.capital_per_year + self.running_cost


@dataclass(frozen=True)
class Failure:
    """Where the design that comes closest is proved to fail."""

    cover_name: str
    month: str
    months: tuple[str, ...]
    period: str
    shortfall_c: float
    freezes: bool
    needed_inlet_c: float | None
    """At the greatest flow allowed. None if even boiling water would not do."""

    def __str__(self) -> str:
        fate = "freezes" if self.freezes else f"{self.shortfall_c:.3g} °C too cold"
        cure = "" if self.needed_inlet_c is None else f"; needs {self.needed_inlet_c:.1f} °C at the inlet"
        return f"{fate} in {self.period}{cure}"


@dataclass(frozen=True)
class Row:
    combination: Combination
    choice: Choice | None = None
    bound: float = -math.inf
    failure: Failure | None = None
    check: CrossCheck | None = None

    @property
    def status(self) -> str:
        if self.choice is None:
            return "infeasible" if self.failure else "no_solution"
        proved = (
            math.isfinite(self.bound) and compute_relative_gap(self.choice.cost, self.bound) <= OPTIMALITY_GAP
        )
        return "optimal" if proved else "feasible"


def _prove_failure(
    margins: Margins, design: Design, subproblem: OperatingProblem, hopeless: Bools
) -> Failure | None:
    """None if it is only the margins that the design is shown to fail."""
    periods = subproblem.periods
    shortfall_c = np.where(hopeless, subproblem.shortfall_c(), -np.inf)
    worst_first = np.argsort(-shortfall_c, kind="stable")[: min(hopeless.sum(), MAX_PROOFS_TRIED)]
    worst = next(
        (period for period in worst_first.tolist() if margins.rules_out(design, subproblem, period)), None
    )
    if worst is None:
        return None
    needed_c = float((subproblem.needed_preheat_c(subproblem.high_m3h) + periods.source_c)[worst])
    return Failure(
        cover_name=design.cover_name,
        month=MONTHS[periods.month[worst]],
        months=tuple(MONTHS[month] for month in np.unique(periods.month[hopeless])),
        period=subproblem.year.name_of(worst),
        shortfall_c=float(shortfall_c[worst]),
        freezes=bool(shortfall_c[worst] >= periods.target_c[worst]),
        needed_inlet_c=needed_c if needed_c < BOILING_C else None,
    )


def _with_cheaper(row: Row, choice: Choice) -> Row:
    return replace(row, choice=choice) if choice.cost < (row.choice.cost if row.choice else math.inf) else row


def search_row(margins: Margins, combination: Combination, budget: Budget) -> Row:
    row = Row(combination, bound=math.inf)
    failures = []
    for design in list_designs(margins.year.case, combination):
        if row.choice and design.capital_per_year >= row.choice.cost:
            break  # the rest cost more than that before they are even run
        found = search(subproblem := margins.state_subproblem(design), design.capital_per_year, budget)
        if found.hopeless.any():
            failures.append(_prove_failure(margins, design, subproblem, found.hopeless))
        else:
            bound = design.capital_per_year + float(subproblem.periods.hours @ found.bound_per_hour)
            row = replace(row, bound=min(row.bound, bound))
            row = _with_cheaper(row, Choice(design, subproblem, found.operation))
    if row.bound < math.inf or not all(failures):
        return row
    return replace(row, failure=min(filter(None, failures), key=lambda failure: failure.shortfall_c))


def solve_row_locally(margins: Margins, combination: Combination, budget: Budget, engine: str) -> Row:
    row = Row(combination)
    for design in list_designs(margins.year.case, combination):
        if row.choice and design.capital_per_year >= row.choice.cost:
            break
        if operation := find_local_optimum(subproblem := margins.state_subproblem(design), budget, engine):
            row = _with_cheaper(row, Choice(design, subproblem, operation))
    return row
