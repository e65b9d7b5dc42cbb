"""Restricted sets of modes, for networks with thousands of configurations.

Modes are ranked by their reduced costs at the water values. A search over the best few finds schedules early, but
proves nothing.
"""

import math

import numpy as np

from formulations.common.arrays import Ints
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.convex import ConvexBound
from stochopt.solvers.bnb.bounds.priced_zones import PricedZones
from stochopt.solvers.bnb.bounds.refinement import count_boxes
from stochopt.solvers.tree.water_values import compute_water_values

RANKING_BOXES = 16  # coarse enclosures are enough to rank the modes


class RestrictedModes:
    """Each zone's modes in order of promise, from which smaller problems are cut."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem = problem
        priced = PricedZones(problem, count_boxes(problem, RANKING_BOXES), budget)
        self.values = values = compute_water_values(problem, budget)
        self.bound = ConvexBound(problem, priced, values, budget)
        """Valid for all the modes, unlike any bound from a search over some."""
        self._orders: list[Ints] = []
        for zone, reduced in zip(
            priced.zones, priced.compute_reduced_costs(priced.derive_prices(values)), strict=True
        ):
            # Each step's best mode comes first, then each one's second best, and so on.
            place = reduced.argsort(axis=1, kind="stable").argsort(axis=1)
            best_place = place.min(axis=0)
            usable = np.flatnonzero(np.isfinite(reduced).any(axis=0))
            if usable.size:  # the strongest and weakest modes keep the limits within reach
                gain_m3 = zone.gain_m3[:, usable, 0, :-1].mean(axis=(0, 3))
                best_place[usable[[*gain_m3.argmin(axis=0), *gain_m3.argmax(axis=0)]]] = 0
            self._orders.append(np.lexsort([(place > best_place).sum(axis=0), best_place]))

    def restrict_to(self, choices: int) -> Problem:
        return self._problem.with_modes(self.list_kept(choices))

    def list_kept(self, choices: int) -> list[Ints]:
        """The modes that leave about that many choices a step. Each zone gives up the same power of its modes."""
        power = min(math.log(choices) / math.log(self._problem.choices), 1)
        return [np.sort(order[: math.ceil(len(order) ** power)]) for order in self._orders]
