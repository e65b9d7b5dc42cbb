"""One row of the comparison: the cheapest design of a combination, or the reason why there is none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from formulations.arrays import Bools
from formulations.frost.climate import MONTHS
from formulations.frost.combinations import Combination, Design, designs_of
from formulations.frost.problem import Duty, Operation
from formulations.frost.uncertainty import Margins
from stochopt.budget import Budget
from stochopt.solvers.contract import OPTIMALITY_GAP, relative_gap
from stochopt.systems.frost.local import CrossCheck, local_optimum
from stochopt.systems.frost.search import search

BOILING_C = 100.0
MOST_PROOFS_TRIED = 12


@dataclass(frozen=True)
class Choice:
    design: Design
    duty: Duty
    operation: Operation

    @property
    def running_cost(self) -> float:
        return self.duty.running_cost(self.operation)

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
        proved = math.isfinite(self.bound) and relative_gap(self.choice.cost, self.bound) <= OPTIMALITY_GAP
        return "optimal" if proved else "feasible"


def _failure(margins: Margins, design: Design, duty: Duty, hopeless: Bools) -> Failure | None:
    """None if it is only the margins that the design is shown to fail."""
    periods, shortfall_c = duty.periods, np.where(hopeless, duty.shortfall_c(), -np.inf)
    worst_first = np.argsort(-shortfall_c, kind="stable")[: min(hopeless.sum(), MOST_PROOFS_TRIED)]
    worst = next((period for period in worst_first.tolist() if margins.rules_out(design, duty, period)), None)
    if worst is None:
        return None
    needed_c = float((duty.needed_preheat_c(duty.high_m3h) + periods.source_c)[worst])
    return Failure(
        cover_name=design.cover_name,
        month=MONTHS[periods.month[worst]],
        months=tuple(MONTHS[month] for month in np.unique(periods.month[hopeless])),
        period=duty.year.name_of(worst),
        shortfall_c=float(shortfall_c[worst]),
        freezes=bool(shortfall_c[worst] >= periods.target_c[worst]),
        needed_inlet_c=needed_c if needed_c < BOILING_C else None,
    )


def _with_cheaper(row: Row, choice: Choice) -> Row:
    return replace(row, choice=choice) if choice.cost < (row.choice.cost if row.choice else math.inf) else row


def searched_row(margins: Margins, combination: Combination, budget: Budget) -> Row:
    row, failures = Row(combination, bound=math.inf), []
    for design in designs_of(margins.year.case, combination):
        if row.choice and design.capital_per_year >= row.choice.cost:
            break  # the rest cost more than that before they are even run
        found = search(duty := margins.duty(design), design.capital_per_year, budget)
        if found.hopeless.any():
            failures.append(_failure(margins, design, duty, found.hopeless))
        else:
            bound = design.capital_per_year + float(duty.periods.hours @ found.bound_per_hour)
            row = replace(row, bound=min(row.bound, bound))
            row = _with_cheaper(row, Choice(design, duty, found.operation))
    if row.bound < math.inf or not all(failures):
        return row
    return replace(row, failure=min(filter(None, failures), key=lambda failure: failure.shortfall_c))


def local_row(margins: Margins, combination: Combination, budget: Budget) -> Row:
    row = Row(combination)
    for design in designs_of(margins.year.case, combination):
        if row.choice and design.capital_per_year >= row.choice.cost:
            break
        if operation := local_optimum(duty := margins.duty(design), budget):
            row = _with_cheaper(row, Choice(design, duty, operation))
    return row
