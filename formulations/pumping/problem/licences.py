"""Shadow prices on the sources' licences, by which a search that cannot count water still spares it.

With a price μ on each m3 of a day, and L the most that may be drawn if μ > 0 or else the least,

    cost ≥ cost + Σ_days μ · (drawn - L)

for every schedule that keeps the licences. So a bound at those prices, less Σ μ L, is a bound too.
"""

from typing import TYPE_CHECKING

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.path_rules import DRAWN_TOLERANCE_M3

if TYPE_CHECKING:
    from formulations.pumping.problem.problem import Problem


def number_licence_days(problem: "Problem") -> tuple[Ints, Floats]:
    """Each step's day, and by (day, least or most, licence) what is left to draw on it."""
    calendar = problem.calendar
    day = np.r_[0, calendar.ends_day[:-1].cumsum()]
    range_m3 = calendar.drawn_range_m3[np.flatnonzero(np.diff(day, append=-1))].copy()
    range_m3[0] -= problem.initial_memory[problem.path_rules.drawn]
    return day, range_m3


class LicencePrices:
    """Any prices are valid. Each day takes the mean of its steps'."""

    def __init__(self, problem: "Problem", per_m3: Floats) -> None:
        """`per_m3` is by (step, licence)."""
        day, range_m3 = number_licence_days(problem)
        self._drawn = problem.path_rules.drawn
        range_m3[0] += problem.initial_memory[self._drawn]  # a node's memory counts from the day's start
        daily = np.array([per_m3[day == number].mean(axis=0) for number in range(len(range_m3))])
        limit_m3 = np.where(daily > 0, range_m3[:, 1], range_m3[:, 0]) + np.sign(daily) * DRAWN_TOLERANCE_M3
        daily[~np.isfinite(limit_m3)] = 0
        credit = (daily * np.nan_to_num(limit_m3, posinf=0, neginf=0)).sum(axis=1)
        self._per_m3 = np.vstack([daily[day], 0 * daily[0]])
        self._credit = np.r_[credit[::-1].cumsum()[::-1][day], 0.0]
        cost_per_kw = problem.cost_per_kw.copy()
        cost_per_kw[:, problem.network.licence_meters] += daily[day] * problem.step_s[:, None] / 3600
        self.problem = problem.replace(cost_per_kw=cost_per_kw)
        """With the water at those prices."""

    def correct(self, boundary: int, memory: Floats) -> Floats:
        """By node: what to add to a cost-to-go of `problem`."""
        return np.asarray(memory[:, self._drawn] @ self._per_m3[boundary] - self._credit[boundary])
