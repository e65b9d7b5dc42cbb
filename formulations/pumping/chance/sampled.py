"""Chance constraints on a sample of scenarios, judged for one schedule on the nonlinear hydraulics.

Let x[s, limit] be how far scenario s goes beyond a limit (one side of one tank at one step), in fills.

    chance, individual   for each limit, x > 0 in at most ⌊tail · S⌋ scenarios
    chance, joint        max over limits of x > 0 in at most ⌊tail · S⌋ scenarios
    CVaR                 the mean of the worst share `tail` of those same values is at most 0

CVaR implies the chance constraint, and also limits how bad the failures are.
"""

import math
from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.problem.dynamics import Scenarios, simulate
from formulations.pumping.problem.problem import Problem


@dataclass(frozen=True)
class Sample:
    scenarios: Scenarios
    tail: float
    joint: bool
    cvar: bool = False
    step_error_m3: Floats | float = 0.0
    """By (step, tank): what finer hydraulics would add to every scenario's volumes."""
    counted: Bools | bool = True
    """By (lower or upper, tank): whether that limit is among the sample's constraints."""

    @property
    def count(self) -> int:
        return len(self.scenarios.flow_m3h)

    @property
    def may_fail(self) -> int:
        return math.floor(self.tail * self.count + 1e-9)

    def mark_counted(self, problem: Problem) -> Bools:
        return np.broadcast_to(self.counted, (2, problem.network.tanks))

    def quantile(self, values: Floats) -> Floats:
        """Over the first axis: the largest value once the scenarios that may fail are left out."""
        return np.asarray(np.sort(values, axis=0)[-1 - self.may_fail])

    def _average_tail(self, values: Floats) -> Floats:
        quantile = self.quantile(values)
        return np.asarray(quantile + np.maximum(values - quantile, 0).mean(axis=0) / self.tail)

    def margins_and_cost(self, problem: Problem, settings: Floats) -> tuple[Floats, float]:
        """Margins in m3 that this schedule keeps exactly if it meets the constraint, and its mean cost."""
        mean = simulate(problem, settings)
        mean_m3 = mean.volume_m3[0]
        runs = simulate(problem, settings, self.scenarios)
        above_m3 = runs.volume_m3 + self.step_error_m3 - mean_m3
        error_m3 = np.stack([-above_m3, above_m3], axis=1)
        margins_m3 = self._average_tail(error_m3) if self.cvar else self.quantile(error_m3)
        counted = self.mark_counted(problem)[:, None]
        if self.joint:
            range_m3 = problem.max_m3 - problem.min_m3
            room_m3 = np.array([mean_m3 - problem.calendar.floor_m3, problem.calendar.ceiling_m3 - mean_m3])
            worst = ((error_m3 - room_m3) / range_m3).max(axis=(1, 2, 3), where=counted, initial=-1e9)
            if self.cvar:
                margins_m3 += range_m3 * (
                    self._average_tail(worst)
                    - ((margins_m3 - room_m3) / range_m3).max(where=counted, initial=-1e9)
                )
            else:
                margins_m3 = error_m3[worst <= self.quantile(worst)].max(axis=0)
        return np.maximum(margins_m3 * counted, problem.margins_m3), float(
            runs.cost.mean() + mean.risk_premium[0]
        )
