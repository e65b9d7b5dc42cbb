"""The convex bound of zones with very many modes, on boxes that grow finer only for the modes that decide it.

At each step a zone adds the least priced cost of any mode in any box. Finer boxes can only raise a mode's cost, so a
mode that already costs more than the best one does on the finer boxes keeps its coarse figure.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.common.compiled import map_in_parallel
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.priced_zones import MAX_HALVINGS, PricedZones, ZoneBoxes
from stochopt.solvers.tree.water_values import WaterValues

MAX_BOXES = 4_096
MODES_AT_ONCE = 4  # fixed, so that results do not depend on the number of cores


class ConvexBound:
    def __init__(self, problem: Problem, coarse: PricedZones, values: WaterValues, budget: Budget) -> None:
        self._problem = problem
        self._coarse = coarse
        self._budget = budget
        self._prices = prices = coarse.derive_prices(values)
        self._costs = [
            zone.apply_prices(prices.gain, fill)[0]
            for zone, fill in zip(coarse.zones, prices.fill, strict=True)
        ]
        """For each zone, by (step, mode)."""
        self.first = coarse.compute_convex_bound(values)

    def _add_up(self) -> float:
        return float(sum(cost.min(axis=1).sum() for cost in self._costs))

    def _price_mode(self, z: int, boxes: int, best: Floats, mode: int) -> tuple[Bools, Floats]:
        """The steps at which it may beat the `best` so far, and its cost there."""
        wanted = self._costs[z][:, mode] < best
        if not wanted.any():
            return wanted, np.empty(0)
        modes = self._problem.modes[z].take(np.array([mode]))
        steps = np.flatnonzero(wanted)
        fine = ZoneBoxes(self._problem, self._coarse.scale, modes, boxes, self._budget, steps)
        prices = self._prices
        return wanted, fine.apply_prices(prices.gain[steps], prices.fill[z][steps, :1])[0][:, 0]

    def _refine_zone(self, z: int, boxes: int) -> None:
        cost = self._costs[z]
        best = np.full(len(cost), np.inf)
        excess = cost - cost.min(axis=1, keepdims=True)
        by_promise = np.lexsort([-(excess == 0).sum(axis=0), excess.min(axis=0)])
        cheapest = cost.argmin(axis=1)
        # Each step's own best mode comes first, so that the others have something to beat.
        for mode in np.unique(cheapest).tolist():
            wanted, found = self._price_mode(z, boxes, np.where(cheapest == mode, np.inf, -np.inf), mode)
            best[wanted] = cost[wanted, mode] = np.maximum(cost[wanted, mode], found)
        for modes in np.array_split(by_promise, -(-len(by_promise) // MODES_AT_ONCE)):
            priced = map_in_parallel(partial(self._price_mode, z, boxes, best), modes.tolist())
            for mode, (wanted, found) in zip(modes, priced, strict=True):
                cost[wanted, mode] = np.maximum(cost[wanted, mode], found)
                best[wanted] = np.minimum(best[wanted], cost[wanted, mode])

    def refine(self) -> Iterator[float]:
        """The bound after each halving of the boxes."""
        if not np.isfinite(self.first):
            return
        rest = self.first - self._add_up()
        for halvings in range(1, MAX_HALVINGS):
            boxes = {
                z: (zone.blocks * 2**halvings) ** len(zone.tanks)
                for z, zone in enumerate(self._coarse.zones)
                if zone.tanks and zone.blocks * 2**halvings <= 2**MAX_HALVINGS
            }
            if not boxes or max(boxes.values()) > MAX_BOXES or not np.isfinite(self._add_up()):
                return
            for z, count in boxes.items():
                if np.isfinite(self._add_up()):
                    self._refine_zone(z, count)
            yield rest + self._add_up()
