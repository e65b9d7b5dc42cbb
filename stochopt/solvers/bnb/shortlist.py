"""For networks that can run in thousands of ways: the modes that are worth trying first."""

import math

import numpy as np

from formulations.arrays import Ints
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.bnb.bounds import boxes_for
from stochopt.solvers.bnb.priced_zones import PricedZones
from stochopt.solvers.bnb.water_values import water_values


class Shortlist:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem = problem
        priced, values = PricedZones(problem, boxes_for(problem, 16), budget), water_values(problem, budget)
        self.bound = priced.convex_bound(values)
        """Valid for all the modes, unlike any bound from a search over some."""
        self._orders: list[Ints] = []
        for zone, reduced in zip(priced.zones, priced.reduced_costs(priced.prices_from(values)), strict=True):
            # Each step's best mode comes first, then each one's second best, and so on.
            place = reduced.argsort(axis=1, kind="stable").argsort(axis=1)
            best_place = place.min(axis=0)
            usable = np.flatnonzero(np.isfinite(reduced).any(axis=0))
            if usable.size:  # the strongest and weakest modes keep the limits within reach
                gain_m3 = zone.gain_m3[:, usable, 0, :-1].mean(axis=(0, 3))
                best_place[usable[[*gain_m3.argmin(axis=0), *gain_m3.argmax(axis=0)]]] = 0
            self._orders.append(np.lexsort([(place > best_place).sum(axis=0), best_place]))

    def problem_with(self, choices: int) -> Problem:
        """The problem cut down to about that many choices a step. Each zone gives up the same power of its modes."""
        power = min(math.log(choices) / math.log(self._problem.choices), 1)
        return self._problem.with_modes(
            [np.sort(order[: math.ceil(len(order) ** power)]) for order in self._orders]
        )
