"""Two tanks of one zone as one part of the Lagrangian bound, by a programme in two dimensions.

They then agree on that zone's modes exactly, not just on average. A zone that has no other tank joins the part.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats
from formulations.common.compiled import CORES, map_in_parallel
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.pair_sweep import (
    PairStep,
    StepChoices,
    add_pair_values,
    follow_pair,
    sweep_pair,
)
from stochopt.solvers.bnb.bounds.priced_zones import PricedZones, Prices
from stochopt.solvers.bnb.bounds.tank_paths import TankChoices
from stochopt.solvers.tree.nodes import Nodes

MAX_PAIR_CHOICES = 200
MAX_TABLE_CELLS = 12_000_000  # four bytes each


class Pair(NamedTuple):
    zone: int
    tanks: tuple[int, int]


def list_pairs(priced: PricedZones, prices: Prices) -> list[Pair]:
    """Those with few enough choices, beginning where the modes move the most valuable water."""
    value = np.abs(prices.gain).mean(axis=0)
    worth = {}
    for z, zone in enumerate(priced.zones):
        moved = dict(zip(zone.tanks, zone.swing * value[zone.tanks], strict=True))
        for tanks in itertools.combinations(zone.tanks, 2):
            others = math.prod(size for tank in tanks for size in TankChoices(tank, priced, z).sizes)
            if others * zone.cost.shape[1] <= MAX_PAIR_CHOICES:
                worth[Pair(z, tanks)] = sum(moved[tank] for tank in tanks)
    return sorted(worth, key=lambda pair: -worth[pair])


class PairPaths:
    """The joint paths of two tanks, through about that many cells along each."""

    def __init__(self, pair: Pair, priced: PricedZones, cells: int, budget: Budget) -> None:
        self._z = pair.zone
        self._zone = zone = priced.zones[pair.zone]
        self._tanks = list(pair.tanks)
        self._axes = [zone.tanks.index(tank) for tank in pair.tanks]
        self.holds_zone = len(zone.tanks) == 2
        self._scale = priced.scale
        self._budget = budget
        self._choices = [TankChoices(tank, priced, pair.zone) for tank in pair.tanks]
        cells = min(cells, math.isqrt(MAX_TABLE_CELLS // len(priced.scale.low)))
        self._cells = zone.blocks * max(cells // zone.blocks, 1)
        self._own_gain = np.ascontiguousarray(zone.enclose_gains(pair.tanks))
        self._other_gains = [choices.enclose_gains(zone.blocks) for choices in self._choices]
        self._inside = np.stack([choices.find_inside(self._cells) for choices in self._choices], axis=1)

    def _price_own_modes(self, prices: Prices) -> tuple[Floats, Floats]:
        """Their cost by (step, mode, row block, column block), and the price of the fills by (step, mode, tank)."""
        possible = np.isfinite(self._own_gain[:, :, 0, 0])
        fill_price = -prices.fill[self._z].take(self._axes, axis=2)
        if self.holds_zone:
            return self._zone.price_boxes(prices.gain).reshape(possible.shape), np.zeros_like(fill_price)
        cost = prices.mode[self._z][:, :, self._axes].sum(axis=2)
        return np.where(possible, cost[..., None, None], np.inf), fill_price

    def _price_steps(self, prices: Prices) -> Iterator[PairStep]:
        own_cost, own_fill_price = self._price_own_modes(prices)
        costs = [choices.compute_costs(prices) for choices in self._choices]
        for step, own_gain in enumerate(self._own_gain):
            first, second = (
                StepChoices(gain[step], cost[step], fill_price[step])
                for gain, (cost, fill_price) in zip(self._other_gains, costs, strict=True)
            )
            yield PairStep(own_cost[step].copy(), own_gain, own_fill_price[step], first, second)

    def tabulate(self, prices: Prices) -> NDArray[np.float32]:
        """The cost of the cheapest path from each (boundary, row, column), rounded down."""
        cells = self._cells
        steps = list(self._price_steps(prices))
        table = np.full((len(steps) + 1, cells, cells), np.inf, np.float32)
        now = np.add.outer(*(choices.value_last_cells(prices, cells) for choices in self._choices))
        for boundary in range(len(steps), -1, -1):
            self._budget.check()
            (top, bottom), (left, right) = self._inside[boundary]
            inside = np.s_[top : bottom + 1, left : right + 1]
            table[boundary][inside] = now[inside] * np.where(now[inside] > 0, 1 - 1.2e-7, 1 + 1.2e-7)
            if boundary:
                now = np.full((cells, cells), np.inf)
                sweep = partial(sweep_pair, steps[boundary - 1], table[boundary].astype(float), now=now)
                map_in_parallel(sweep, np.array_split(np.arange(self._zone.blocks), CORES))
        return table

    def follow(self, prices: Prices, table: NDArray[np.float32], slope: Prices) -> float:
        """The cost of the cheapest path, whose part of the supergradient is added to `slope`."""
        path = [self._inside[0, :, 0]]
        moves = []
        for step, priced in enumerate(self._price_steps(prices)):
            found = follow_pair(priced, table[step + 1], *path[-1].tolist())
            moves.append(found[:3])
            path.append(found[3:])
        mode, *chosen = np.transpose(moves)
        fill = (np.array(path) + 0.5) / self._cells
        steps = np.arange(len(mode))
        for k, choices in enumerate(self._choices):
            choices.add_slope(chosen[k], fill[:, k], slope)
        if self.holds_zone:
            row, column = (fill[:-1] * self._zone.blocks).astype(int).T
            slope.gain[:, self._tanks] -= (
                self._own_gain[steps, mode, :, :, row, column].clip(-1, 1).mean(axis=1)
            )
        else:
            slope.mode[self._z][steps[:, None], mode[:, None], self._axes] += 1
            slope.fill[self._z][steps[:, None], mode[:, None], self._axes] -= fill[:-1]
        return float(table[0][tuple(path[0])])

    def look_up(self, table: NDArray[np.float32], tilt: Floats, nodes: Nodes, total: Floats) -> None:
        """Add one boundary's table, less the water at the prices `tilt`, to each node's total."""
        tanks = self._tanks
        fill = (nodes.volume_m3.take(tanks, axis=1) - self._scale.floor_m3[tanks]) / self._scale.range_m3[
            tanks
        ]
        add_pair_values(table, tilt[tanks], fill, total)
