"""The direct search: branch-and-bound over the flow, for all periods at once.

At a given flow the least preheating follows from the formula, so each period has one variable. Over a range
of flows, no cost is below that of its lowest flow with the least preheating that any of them needs.
"""

from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.frost.problem import FrostOperation, OperatingProblem
from stochopt.runtime.budget import Budget

TOLERANCE = 1e-5  # of each period's cost, with its share of the capital charge
HALVINGS = 45
MAX_RANGES = 1_000_000


@dataclass(frozen=True)
class FlowSearch:
    operation: FrostOperation
    bound_per_hour: Floats
    """Infinite in the periods that are proved to have no safe choice."""

    @property
    def hopeless(self) -> Bools:
        return np.isinf(self.bound_per_hour)


def find_least_flow_m3h(
    subproblem: OperatingProblem, preheat_c: Floats, low_m3h: Floats, high_m3h: Floats
) -> Floats:
    """By bisection, the least flow for which that preheating is enough; `high_m3h` where none is found."""
    flow_m3h = np.where(subproblem.needed_preheat_c(low_m3h) <= preheat_c, low_m3h, high_m3h)
    inside = np.flatnonzero((flow_m3h > low_m3h) & (subproblem.needed_preheat_c(high_m3h) <= preheat_c))
    part = subproblem[inside]
    allowed_c = preheat_c[inside]
    unsafe_m3h = low_m3h[inside]
    safe_m3h = high_m3h[inside]
    for _ in range(HALVINGS if inside.size else 0):
        middle_m3h = (unsafe_m3h + safe_m3h) / 2
        safe = part.needed_preheat_c(middle_m3h) <= allowed_c
        unsafe_m3h = np.where(safe, unsafe_m3h, middle_m3h)
        safe_m3h = np.where(safe, middle_m3h, safe_m3h)
    flow_m3h[inside] = safe_m3h
    return flow_m3h


class _Incumbents:
    def __init__(self, periods: int) -> None:
        self.cost = np.full(periods, np.inf)
        self.operation = FrostOperation(np.full(periods, np.nan), np.full(periods, np.nan))

    def offer(self, part: OperatingProblem, period: Ints, flow_m3h: Floats) -> None:
        preheat_c = np.maximum(part.needed_preheat_c(flow_m3h), 0.0)
        cost = part.cost_per_hour(flow_m3h, preheat_c)
        better = cost < self.cost[period]
        np.minimum.at(self.cost, period, cost)
        best = better & (cost == self.cost[period])
        self.operation.flow_m3h[period[best]] = flow_m3h[best]
        self.operation.preheat_c[period[best]] = preheat_c[best]


def search(subproblem: OperatingProblem, capital_per_year: float, budget: Budget) -> FlowSearch:
    """If the budget runs out, the choices so far are returned with a bound that is weaker and still true."""
    period = np.arange(len(subproblem.periods))
    low_m3h = subproblem.low_m3h
    high_m3h = subproblem.high_m3h
    best = _Incumbents(len(period))
    bound = np.full(len(period), np.inf)
    # Optima mostly lie at the ends, or where the heater just stops or is just enough.
    preheats_c = [np.zeros(len(period))]
    if subproblem.most_preheat_c.any():
        preheats_c.append(subproblem.most_preheat_c)
    for flow_m3h in (
        low_m3h,
        high_m3h,
        *(find_least_flow_m3h(subproblem, c, low_m3h, high_m3h) for c in preheats_c),
    ):
        best.offer(subproblem, period, flow_m3h)
    capital_per_hour = capital_per_year / subproblem.periods.hours.sum()
    for halvings in range(HALVINGS + 1):
        part = subproblem[period]
        best.offer(part, period, middle_m3h := (low_m3h + high_m3h) / 2)
        least = part.cost_per_hour(low_m3h, part.needed_preheat_c(high_m3h, down_to_m3h=low_m3h))
        worth_finding = best.cost[period] * (1 - TOLERANCE) - TOLERANCE * capital_per_hour
        split = (least < worth_finding) & (low_m3h < high_m3h)
        if halvings == HALVINGS or budget.spent or split.sum() > MAX_RANGES / 2:
            split[:] = False
        np.minimum.at(bound, period[~split], least[~split])
        if not split.any():
            break
        period = np.tile(period[split], 2)
        low_m3h = np.r_[low_m3h[split], middle_m3h[split]]
        high_m3h = np.r_[middle_m3h[split], high_m3h[split]]
    return FlowSearch(best.operation, np.minimum(bound, best.cost))
