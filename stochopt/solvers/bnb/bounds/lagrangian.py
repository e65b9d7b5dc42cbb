"""The Lagrangian bound, for any number of tanks, by decomposition into zones and tanks.

Each zone, at each step, picks a mode and levels freely. Each tank picks its own path, with its own copy of
its zones' modes. Multipliers, or prices, on the water balance and on disagreement about modes and levels make the
sum of these separate optima a bound on the whole. Any prices give a valid bound; subgradient ascent improves them.
"""

import math

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.lagrangian_sweep import add_tank_values
from stochopt.solvers.bnb.bounds.priced_zones import PricedZones, Prices, Scale
from stochopt.solvers.bnb.bounds.tank_paths import TankPaths
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.tree import Nodes

# Cells times choices in a tank's table: while the prices are sought, and for the bound itself.
COARSE_WORK = 2_048
FINE_WORK = 8_192
MAX_MEMORIES = 48
MAX_TABLE_VALUES = 10_000_000
STEP_LENGTHS = (0.03, 0.001)  # the ascent's first and last; they shrink geometrically
MOMENTUM = 0.8  # subgradients zigzag, so the direction is a running mean of them
NEW_SLOPE_WEIGHT = 0.2


class TankTables:
    """A cost-to-go that is a sum of one table for each tank."""

    def __init__(
        self,
        scale: Scale,
        tanks: list[TankPaths],
        tables: list[Floats],
        gain_price: Floats,
        step_cost: Floats,
    ) -> None:
        self._scale = scale
        self._tables = tables
        self._memories = [tank.memory for tank in tanks]
        self._tilt = np.vstack([gain_price[0], gain_price])
        self._rest = np.r_[np.cumsum(step_cost[::-1])[::-1], 0.0]

    def __call__(self, boundary: int, nodes: Nodes) -> Floats:
        total = np.full(nodes.size, self._rest[boundary])
        scale = self._scale
        for k, (table, memory) in enumerate(zip(self._tables, self._memories, strict=True)):
            volume_m3 = nodes.volume_m3[:, k].copy()
            remembered = memory.of(nodes.rule_states)
            add_tank_values(
                table[boundary],
                self._tilt[boundary, k],
                scale.floor_m3[k],
                scale.range_m3[k],
                volume_m3,
                remembered,
                total,
            )
        return total


class Decomposition:
    """The Lagrangian dual function, and the ascent on it."""

    def __init__(
        self, problem: Problem, automata: SwitchingAutomata, priced: PricedZones, budget: Budget
    ) -> None:
        self._priced = priced
        self._budget = budget
        self._coarse, self._fine = (
            [TankPaths(tank, priced.zones, priced.scale, work) for tank in range(problem.network.tanks)]
            for work in (COARSE_WORK, FINE_WORK)
        )
        for tank in self._fine:
            tank.follow_rule(
                problem, automata, min(MAX_MEMORIES, MAX_TABLE_VALUES // tank.cells // problem.steps)
            )

    def bound(self, prices: Prices) -> TankTables:
        tables = map_in_parallel(lambda tank: tank.table(prices), self._fine)
        return TankTables(
            self._priced.scale, self._fine, tables, prices.gain, self._priced.cheapest(prices)[0]
        )

    def _evaluate_dual(self, prices: Prices) -> tuple[float, Prices]:
        """The coarse bound, and its supergradient: where zones and tanks disagree."""
        step_cost, slope = self._priced.cheapest(prices)
        value = step_cost.sum() - prices.gain[0] @ self._priced.scale.initial
        steps = np.arange(len(step_cost))
        for tank in self._coarse:
            table, chosen, fill = tank.cheapest(prices)
            value += table[0].min()
            slope.gain[:, tank.tank] += np.diff(fill)
            for (z, k), mode in zip(tank.places, np.unravel_index(chosen, tank.sizes or 1), strict=False):
                slope.mode[z][steps, mode, k] += 1
                slope.fill[z][steps, mode, k] -= fill[:-1]
        return float(value), slope

    def ascend(self, prices: Prices, iterations: int) -> Prices:
        """Supergradient steps with momentum, shrinking thirtyfold. Returns the best prices met."""
        # Steps are scaled by how much one step of pumping moves each tank, and by what that is worth.
        swing = np.full(len(self._coarse), 1e-3)
        for zone in self._priced.zones:
            swing[zone.tanks] += zone.swing
        worth = np.abs(prices.gain).mean(axis=0) * swing
        scales = [3 * worth / swing**2, *2 * [worth[zone.tanks] for zone in self._priced.zones]]
        best_value = -math.inf
        best = prices
        direction = [np.zeros_like(part) for part in prices.parts]
        for length in np.geomspace(STEP_LENGTHS[0], STEP_LENGTHS[1], iterations):
            self._budget.check()
            value, slope = self._evaluate_dual(prices)
            if value > best_value:
                best_value = value
                best = prices
            if value == math.inf:
                break
            direction = [
                MOMENTUM * old + NEW_SLOPE_WEIGHT * new
                for old, new in zip(direction, slope.parts, strict=True)
            ]
            moved = zip(prices.parts, scales, direction, strict=True)
            prices = prices.from_parts([part + length * scale * way for part, scale, way in moved])
        return best
