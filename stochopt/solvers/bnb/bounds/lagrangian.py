"""The Lagrangian bound, for any number of tanks, by decomposition into zones and tanks.

Each zone, at each step, picks a mode and levels freely. Each tank picks its own path, with its own copy of
its zones' modes. Multipliers, or prices, on the water balance and on disagreement about modes and levels make the
sum of these separate optima a bound on the whole. Any prices give a valid bound; subgradient ascent improves them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.pair_paths import Pair, PairPaths
from stochopt.solvers.bnb.bounds.priced_zones import PricedZones, Prices
from stochopt.solvers.bnb.bounds.tank_paths import TankPaths
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.nodes import Nodes
from stochopt.solvers.tree.passes import CostToGo

MAX_MEMORIES = 48
MAX_TABLE_VALUES = 10_000_000
FIRST_LENGTH = 0.05
LAST_LENGTH = 0.0005
MOMENTUM = 0.88  # subgradients zigzag, so the direction is a running mean of them
AVERAGING = 0.05  # the prices zigzag too, and their running mean is often better than any of them
OWN_SWING_SHARE = 0.95  # not all, since a zone that hardly moves a tank may still be moved by it


class Grids(NamedTuple):
    """How finely the tanks' programmes work."""

    tank_work: int
    """Cells times choices in one tank's table."""
    follow_rules: bool = False
    pair_cells: int = 0
    """Along each tank of a pair."""


class Decomposition:
    """The Lagrangian dual function, and the ascent on it. No two of the `pairs` share a tank."""

    def __init__(
        self,
        problem: Problem,
        automata: SwitchingAutomata,
        priced: PricedZones,
        grids: Grids,
        budget: Budget,
        pairs: Sequence[Pair] = (),
    ) -> None:
        self._priced = priced
        self._budget = budget
        paired = [tank for pair in pairs for tank in pair.tanks]
        self._pairs = [PairPaths(pair, priced, grids.pair_cells, budget) for pair in pairs]
        self._held_zones = [
            pair.zone for pair, paths in zip(pairs, self._pairs, strict=True) if paths.holds_zone
        ]
        self._tanks = [
            TankPaths(k, priced, grids.tank_work) for k in range(problem.network.tanks) if k not in paired
        ]
        for tank in self._tanks if grids.follow_rules else []:
            tank.follow_rule(
                problem, automata, min(MAX_MEMORIES, MAX_TABLE_VALUES // tank.cells // problem.steps)
            )

    def _tabulate(self, prices: Prices) -> list[tuple[TankPaths | PairPaths, Any]]:
        tanks: list[tuple[TankPaths | PairPaths, Any]] = map_in_parallel(
            lambda tank: (tank, tank.tabulate(prices)), self._tanks
        )
        return tanks + [(pair, pair.tabulate(prices)) for pair in self._pairs]

    def bound(self, prices: Prices) -> CostToGo:
        """A sum of one table for each tank or pair, and of the zones' least costs in the steps to come."""
        tables = self._tabulate(prices)
        tilt = np.vstack([prices.gain[0], prices.gain])
        step_cost, _ = self._priced.cheapest(prices, self._held_zones)
        rest = np.r_[np.cumsum(step_cost[::-1])[::-1], 0.0]

        def cost_to_go(boundary: int, nodes: Nodes) -> Floats:
            total = np.full(nodes.size, rest[boundary])
            for paths, table in tables:
                paths.look_up(table[boundary], tilt[boundary], nodes, total)
            return total

        return cost_to_go

    def _evaluate_dual(self, prices: Prices) -> tuple[float, Prices]:
        """The bound at the root, and its supergradient: where zones and tanks disagree."""
        step_cost, slope = self._priced.cheapest(prices, self._held_zones)
        value = step_cost.sum() - prices.gain[0] @ self._priced.scale.initial
        for paths, table in self._tabulate(prices):
            value += paths.follow(prices, table, slope)
        return float(value), slope

    def _scale_steps(self, prices: Prices) -> list[Floats]:
        """For each part of the prices: by how much one step of pumping moves each tank, and what that is worth."""
        zones = self._priced.zones
        swing = np.full(prices.gain.shape[1], 1e-3)
        for zone in zones:
            swing[zone.tanks] += zone.swing
        value = np.abs(prices.gain).mean(axis=0)
        worth = [
            value[zone.tanks] * (OWN_SWING_SHARE * zone.swing + (1 - OWN_SWING_SHARE) * swing[zone.tanks])
            for zone in zones
        ]
        return [3 * value / swing, *worth, *worth]

    def ascend(self, prices: Prices, iterations: int, first_length: float = FIRST_LENGTH) -> Prices:
        """Supergradient steps with momentum, which shrink geometrically. Returns the best prices met."""
        scales = self._scale_steps(prices)
        best_value = -math.inf
        best = mean = prices
        direction = prices.from_parts([np.zeros_like(part) for part in prices.parts])
        for length in np.geomspace(first_length, LAST_LENGTH, iterations):
            self._budget.check()
            value, slope = self._evaluate_dual(prices)
            if value == math.inf:
                return prices
            if value > best_value:
                best_value = value
                best = prices
            direction = direction.blend(slope, 1 - MOMENTUM)
            moved = zip(prices.parts, scales, direction.parts, strict=True)
            prices = prices.from_parts([part + length * scale * way for part, scale, way in moved])
            mean = mean.blend(prices, AVERAGING)
        return mean if self._evaluate_dual(mean)[0] > best_value else best
