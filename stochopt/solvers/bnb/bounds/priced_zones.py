"""The zones' side of the Lagrangian bound: what each mode costs at best, once water and levels have prices."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.enclosure import enclose, split_prices
from formulations.pumping.problem.modes import Modes
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.lagrangian_sweep import price_modes
from stochopt.solvers.tree.water_values import WaterValues

BATCH_STATES = 8_000
MAX_HALVINGS = 6  # of a tank's range into blocks


class Scale:
    """Volumes as fills: 0 at a tank's lower limit and 1 at its upper one. Limits are by boundary."""

    def __init__(self, problem: Problem) -> None:
        self.floor_m3 = problem.min_m3 - 2 * VOLUME_TOLERANCE_M3
        self.range_m3 = problem.max_m3 + 2 * VOLUME_TOLERANCE_M3 - self.floor_m3
        self.initial = self.fill(problem.initial_m3)
        self.low = np.vstack([self.initial, self.fill(problem.low_m3 - VOLUME_TOLERANCE_M3)])
        self.high = np.vstack([self.initial, self.fill(problem.high_m3 + VOLUME_TOLERANCE_M3)])
        self.direct = (
            problem.step_s[:, None] * problem.injection_m3s[:, : problem.network.tanks] / self.range_m3
        )

    def fill(self, volume_m3: Floats) -> Floats:
        return np.asarray((volume_m3 - self.floor_m3) / self.range_m3)


@dataclass(frozen=True)
class Prices:
    gain: Floats
    """By (step, tank): the price of water."""
    mode: list[Floats]
    """For each zone, by (step, mode, its tanks): what the tank pays the zone for choosing that mode."""
    fill: list[Floats]
    """Likewise: what the zone pays the tank for its fill."""

    @property
    def parts(self) -> list[Floats]:
        return [self.gain, *self.mode, *self.fill]

    def from_parts(self, parts: list[Floats]) -> "Prices":
        return Prices(parts[0], parts[1 : 1 + len(self.mode)], parts[1 + len(self.mode) :])

    def blend(self, other: "Prices", share: float) -> "Prices":
        """That share of the way to the other prices."""
        return self.from_parts([a + share * (b - a) for a, b in zip(self.parts, other.parts, strict=True)])


class ZoneBoxes:
    """A zone's enclosures at every step, or at some, laid out for `price_modes`."""

    def __init__(
        self,
        problem: Problem,
        scale: Scale,
        modes: Modes,
        most_boxes: int,
        budget: Budget,
        steps: Ints | None = None,
    ) -> None:
        self.tanks = tanks = modes.zone.tanks
        self.blocks = blocks = 2 ** min(int(math.log2(most_boxes) / max(len(tanks), 1)), MAX_HALVINGS)
        steps = np.arange(problem.steps) if steps is None else steps
        boxes = blocks ** len(tanks)
        self.cost = np.empty((len(steps), len(modes), boxes))
        self.gain_m3 = np.empty((len(steps), len(modes), 2, len(tanks) + 1, boxes))
        self._range_m3 = scale.range_m3[tanks]
        self.fill = np.empty((len(steps), 2, len(tanks), boxes))
        index = np.indices([blocks] * len(tanks)).reshape(len(tanks), boxes)
        distinct, same_as = problem.find_distinct_steps(modes.zone)
        like = distinct[same_as[steps]]
        distinct = np.unique(like)
        edges = np.tile(np.linspace(0, 1, blocks + 1)[:, None], (problem.steps, 1, problem.network.tanks))
        edges[0] = scale.initial
        for side in (0, 1):
            self.fill[:, side] = edges[steps][:, index + side, np.array(tanks, int)[:, None]]
        batches = min(len(distinct) * (blocks + 1) ** len(tanks) // BATCH_STATES + 1, len(distinct))
        for some in np.array_split(distinct, batches):
            budget.check()
            found = enclose(problem, modes, some, scale.floor_m3 + edges[some] * scale.range_m3)
            for row, first in enumerate(some):
                at_step = found.select(np.s_[:, row])
                inflow_m3s = np.stack([at_step.least_inflow_m3s, at_step.most_inflow_m3s], axis=1)
                inflow_m3s = inflow_m3s.reshape(len(modes), 2, boxes, -1).swapaxes(2, 3)
                for at in np.flatnonzero(like == first):
                    cost = at_step.least_cost(problem, steps[at])
                    self.cost[at] = cost.reshape(len(modes), boxes)
                    self.gain_m3[at] = problem.step_s[steps[at]] * inflow_m3s

    @property
    def swing(self) -> Floats:
        """For each tank, how much the choice of mode changes its gain in a step."""
        return np.asarray(np.ptp(self.gain_m3[:, :, 0, :-1].mean(axis=(0, 3)), axis=0) / self._range_m3)

    def enclose_gains(self, tanks: Sequence[int]) -> Floats:
        """As fills, by (step, mode, least or most, one of those tanks, each one's block), whatever the others hold."""
        axes = [self.tanks.index(tank) for tank in tanks]
        shape = (*self.cost.shape[:2], len(axes), *[self.blocks] * len(self.tanks))
        others = tuple(3 + k for k in range(len(self.tanks)) if k not in axes)
        possible = np.isfinite(self.cost)[:, :, None]
        gain = self.gain_m3[:, :, :, axes] / self._range_m3[axes, None]
        least = np.where(possible, gain[:, :, 0], np.inf).reshape(shape).min(axis=others)
        most = np.where(possible, gain[:, :, 1], -np.inf).reshape(shape).max(axis=others)
        return np.stack([least, most], axis=2)

    def gain_range(self, tank: int, blocks: int) -> Floats:
        """By (step, mode, one of so many blocks of that tank, least or most)."""
        least, most = np.moveaxis(self.enclose_gains([tank])[:, :, :, 0], 2, 0)
        # Both counts of blocks are powers of two, so each wanted block is a part of one, or a run of several.
        firsts = np.arange(blocks) * self.blocks // blocks
        return np.stack(
            [np.minimum.reduceat(least, firsts, 2), np.maximum.reduceat(most, firsts, 2)], axis=-1
        )

    def price_boxes(self, gain_price: Floats) -> Floats:
        """By (step, mode, box): the least cost, less the water gained at its price."""
        per_m3, _ = split_prices(gain_price[:, self.tanks] / self._range_m3)
        steps = np.arange(len(per_m3))
        worth = (
            price[:, None, None] * self.gain_m3[steps, :, (price > 0).astype(int), k]
            for k, price in enumerate(per_m3.T)
        )
        return np.asarray(self.cost - sum(worth))

    def apply_prices(self, gain_price: Floats, fill_price: Floats) -> tuple[Floats, Floats, Floats]:
        """Each mode's least priced cost, and the gains and fills that reach it."""
        per_m3, cheapest = split_prices(gain_price[:, self.tanks] / self._range_m3)
        value = np.empty(self.cost.shape[:2])
        fill = np.empty(fill_price.shape)
        gain_m3 = np.empty((*value.shape, len(self.tanks) + 1))
        price_modes(self.cost, self.gain_m3, self.fill, per_m3, fill_price, value, gain_m3, fill)
        gain_m3[np.arange(len(value)), :, cheapest] += gain_m3[..., -1] - gain_m3[..., :-1].sum(axis=2)
        return value, gain_m3[..., :-1] / self._range_m3, fill


class PricedZones:
    def __init__(self, problem: Problem, boxes: int, budget: Budget) -> None:
        self.scale = Scale(problem)
        self.zones = [ZoneBoxes(problem, self.scale, modes, boxes, budget) for modes in problem.modes]

    def mix(self, other: "PricedZones", zones: Sequence[int]) -> "PricedZones":
        """With the other's boxes in those zones."""
        mixed = copy.copy(self)
        mixed.zones = [(other if z in zones else self).zones[z] for z in range(len(self.zones))]
        return mixed

    def derive_prices(self, values: WaterValues) -> Prices:
        """The linear programme's prices, with each mode's reduced cost shared out among its zone's tanks."""
        shapes = [(*zone.cost.shape[:2], len(zone.tanks)) for zone in self.zones]
        fill = [
            np.broadcast_to(v[:, None], shape).copy()
            for v, shape in zip(values.per_fill, shapes, strict=True)
        ]
        prices = Prices(values.per_m3 * self.scale.range_m3, [np.zeros(shape) for shape in shapes], fill)
        for mode_price, reduced in zip(prices.mode, self.compute_reduced_costs(prices), strict=True):
            # No path can choose an impossible mode, so any finite price will do for it.
            mode_price[:] = np.where(np.isfinite(reduced), reduced, 0)[..., None] / max(
                mode_price.shape[2], 1
            )
        return prices

    def compute_reduced_costs(self, prices: Prices) -> list[Floats]:
        """For each zone, by (step, mode): how much more expensive than the step's best. Infinite if impossible."""
        values = [
            zone.apply_prices(prices.gain, fill)[0]
            for zone, fill in zip(self.zones, prices.fill, strict=True)
        ]
        return [value - np.nan_to_num(value.min(axis=1, keepdims=True), posinf=0) for value in values]

    def cheapest(self, prices: Prices, but: Sequence[int] = ()) -> tuple[Floats, Prices]:
        """The part of the bound at each step, and of its supergradient, from all zones but those."""
        steps = np.arange(len(prices.gain))
        slope = prices.from_parts([np.zeros_like(part) for part in prices.parts])
        step_cost = -(prices.gain * self.scale.direct).sum(axis=1)
        slope.gain[:] = -self.scale.direct
        for z, zone in enumerate(self.zones):
            if z in but:
                continue
            value, gain, fill = zone.apply_prices(prices.gain, prices.fill[z])
            value -= prices.mode[z].sum(axis=2)
            mode = value.argmin(axis=1)
            step_cost += value[steps, mode]
            slope.gain[:, zone.tanks] -= gain[steps, mode]
            slope.mode[z][steps, mode] -= 1
            slope.fill[z][steps, mode] += fill[steps, mode]
        return step_cost, slope

    def compute_convex_bound(self, values: WaterValues) -> float:
        """The bound in which each tank may jump to any level within its limits. It needs no tables."""
        prices = self.derive_prices(values)
        prices = Prices(prices.gain, [np.zeros_like(part) for part in prices.mode], prices.fill)
        per_fill = -np.diff(prices.gain, axis=0, prepend=0, append=0)
        for zone, fill_price in zip(self.zones, values.per_fill, strict=True):
            per_fill[:-1, zone.tanks] -= fill_price
        tanks = np.minimum(per_fill * self.scale.low, per_fill * self.scale.high).sum()
        return float(self.cheapest(prices)[0].sum() + tanks)
