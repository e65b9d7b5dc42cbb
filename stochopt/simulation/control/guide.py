"""The cost to go over a look-ahead, with soft limits: when they cannot be kept, the least crossing is cheapest.

One or two tanks share one table. With more, each has its own, in which the others' water has the prices of the
search's linear programme. The tables know start costs and the peak charge, but no timers or start limits.
"""

import copy
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from stochopt.budget import Budget
from stochopt.simulation.control.contract import Outlook
from stochopt.simulation.control.course import Course, State
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.control.sweep import penalties, sweep, values_at
from stochopt.solvers.bnb.water_values import water_values

MOST_REMEMBERED_CHOICES = 32
MOST_PEAK_LIMITS = 8


class Moves(NamedTuple):
    """What each choice does to a group of tanks, by (step, choice, node, node) on a coarse grid of their fills."""

    tanks: list[int]
    gain: Floats
    """Of every tank's fill, on a last axis."""
    cost: Floats
    total_kw: Floats
    faulty: Bools


def _moves(plant: Plant, course: Course, tanks: list[int]) -> Moves:
    count = plant.network.tanks
    shape = (13, 1) if count == 1 else (5, 5) if count == 2 else (5, 1)
    nodes = np.full((shape[0] * shape[1], count), 0.5)
    nodes[:, tanks] = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in shape))))[
        :, : len(tanks)
    ]
    if count > 2:  # a neighbour that was held half full would be a source without end
        nodes[:, plant.floating[tanks[0]]] = nodes[:, tanks]
    # Flows straight into a tank do not touch the hydraulics, so most steps repeat each other.
    flow_m3h, at_tank = (
        course.flow_m3h[:, 0],
        [plant.network.node_index[f.node] < count for f in plant.case.flows],
    )
    felt_m3h = flow_m3h * np.logical_not(at_tank)
    inputs = np.hstack([felt_m3h, course.source_head_m])
    changes = np.r_[True, np.diff(inputs, axis=0).any(axis=1)]
    rows, same_as = np.flatnonzero(changes).repeat(len(nodes)), changes.cumsum() - 1
    volume_m3 = np.tile(plant.volume_m3(nodes), (changes.sum(), 1))
    gain_m3s, power_kw, faulty = (
        part.reshape(len(part), -1, *shape, *part.shape[2:]).swapaxes(0, 1)[same_as]
        for part in plant.responses(volume_m3, felt_m3h[rows], course.source_head_m[rows], course.laws)
    )
    gain_m3s += plant.problem.injections_m3s(flow_m3h - felt_m3h)[:, None, None, None, :count]
    cost = np.einsum("tcijk,tk->tcij", power_kw, course.price_per_kwh) * plant.step_s / 3600
    return Moves(tanks, gain_m3s * plant.step_s / plant.range_m3, cost, power_kw.sum(axis=-1), faulty)


def _as_two(values: Floats, tanks: list[int]) -> Floats:
    """Those tanks of the last axis, with zeros for a missing second."""
    two = np.zeros((*values.shape[:-1], 2))
    two[..., : len(tanks)] = values[..., tanks]
    return two


@dataclass(frozen=True)
class Guide:
    groups: list[list[int]]
    values: list[Floats]
    best: np.ndarray
    """The first group's choices, by (step, memory, node, node)."""
    room: Floats
    """By (low or high, step, tank): the fills that the margins leave."""
    weights: Floats
    fault_cost: float
    planned_peak_kw: float
    """The tables count on paying for this."""

    def penalties(self, step: int, fill: Floats) -> Floats:
        return penalties(fill, np.ascontiguousarray(self.room[:, step]), self.weights)

    def cost_to_go(self, boundary: int, fill: Floats, choice: Ints) -> Floats:
        """With several tables, true but for a constant."""
        parts = (
            values_at(values[boundary], choice, fill[:, tanks[0]].copy(), fill[:, tanks[-1]].copy())
            for tanks, values in zip(self.groups, self.values, strict=True)
        )
        return np.asarray(sum(parts))


class Prospects:
    """One run's look-ahead, ready to be solved within any margins."""

    def __init__(self, plant: Plant, outlook: Outlook, state: State) -> None:
        self._plant, self._outlook, self._state = plant, outlook, state
        tanks, course = list(range(plant.network.tanks)), outlook.course
        groups = [tanks] if len(tanks) <= 2 else [[tank] for tank in tanks]
        self._moves = [_moves(plant, course, group) for group in groups]
        out_of_service = ~course.in_service[:, [pool.switches[0] for pool in plant.problem.pools]]
        breaches = out_of_service @ plant.choices.pool_counts.T
        self._in_service = breaches == breaches.min(axis=1, keepdims=True)
        self._most_kw = np.max([m.total_kw.max(axis=(2, 3)) for m in self._moves], axis=0)
        self.dearest = (
            float(
                np.abs(self._moves[0].cost).max(axis=(1, 2, 3)).sum()
                + plant.case.tariff.peak_price_per_kw * self._most_kw.max()
                + course.steps * plant.cost_per_start.sum()
            )
            or 1.0
        )

    @property
    def gain_range(self) -> Floats:
        """By (least or most, step, tank): the least gain of fill when full, and the most when empty."""
        found = np.empty((2, self._outlook.course.steps, self._plant.network.tanks))
        for moves in self._moves:
            for axis, tank in enumerate(moves.tanks):
                for side, node, sign in ((0, -1, 1), (1, 0, -1)):
                    works = self._in_service & ~np.asarray(moves.faulty.take(node, 2 + axis)).all(axis=2)
                    works |= ~works.any(axis=1, keepdims=True)
                    gain = moves.gain[..., tank].take(node, 2 + axis).mean(axis=2)
                    found[side, :, tank] = sign * np.where(works, sign * gain, np.inf).min(axis=1)
        return found

    def _values_per_fill(self, room: Floats) -> Floats:
        """By (step, tank), for a look-ahead that ends with every tank in the middle of its room."""
        plant, course = self._plant, self._outlook.course
        problem = copy.copy(plant.problem)
        problem.steps, problem.step_s = course.steps, np.full(course.steps, plant.step_s)
        problem.cost_per_kw = course.price_per_kwh * plant.step_s / 3600
        problem.source_head_m, problem.in_service = course.source_head_m, course.in_service
        problem.injection_m3s, problem.initial_m3 = (
            problem.injections_m3s(course.flow_m3h[:, 0]),
            self._state.volume_m3[0],
        )
        problem.low_m3, problem.high_m3 = plant.volume_m3(room)
        problem.low_m3[-1] = problem.high_m3[-1] = plant.volume_m3(room[:, -1].mean(axis=0))
        return np.asarray(water_values(problem, Budget()).per_m3 * plant.range_m3)

    def _peak_limits_kw(self) -> list[float]:
        paid_kw = float(self._state.peak_kw[0])
        if not self._plant.case.tariff.peak_price_per_kw:
            return [np.inf]
        limits_kw = np.unique(np.maximum(self._most_kw.max(axis=0), paid_kw))
        picks = np.linspace(0, len(limits_kw) - 1, min(len(limits_kw), MOST_PEAK_LIMITS)).round().astype(int)
        return list(limits_kw[picks].tolist())

    def guide(
        self, margins: Floats, nodes: int, noise: Floats | None = None, extra_per_start: float = 0.0
    ) -> Guide:
        """`nodes` is the size of one tank's grid. `noise` has equally likely fills by (step, outcome, tank)."""
        plant, state, steps = self._plant, self._state, self._outlook.course.steps
        room, tariff = np.stack([margins[0], 1 - margins[1]]), plant.case.tariff
        noise = np.zeros((steps, 1, plant.network.tanks)) if noise is None else noise
        weights = self.dearest * plant.range_m3 / plant.range_m3.mean()
        switch_cost = np.zeros((1, plant.problem.choices))
        if (
            plant.cost_per_start.any() or extra_per_start
        ) and plant.problem.choices <= MOST_REMEMBERED_CHOICES:
            switch_cost = plant.start_costs(plant.choices.pool_counts, extra_per_start)
        per_fill = self._values_per_fill(room) if len(self._moves) > 1 else None
        now = (
            plant.fill(state.volume_m3),
            np.abs(plant.choices.pool_counts - plant.running(state)).sum(axis=1),
        )

        def under(limit_kw: float) -> tuple[float, Guide]:
            over_kw = np.where(self._in_service, np.maximum(self._most_kw - limit_kw, 0), np.inf)
            usable, tables, choices = over_kw == over_kw.min(axis=1, keepdims=True), [], []
            for tanks, gain, cost, _, faulty in self._moves:
                cost = cost + self.dearest * faulty
                if per_fill is not None:
                    cost = cost - np.einsum(
                        "tcijk,tk->tcij", np.delete(gain, tanks, -1), np.delete(per_fill, tanks, -1)
                    )
                grid = np.linspace(0, 1, nodes), np.linspace(0, 1, nodes if len(tanks) == 2 else 1)
                values = np.empty((steps + 1, len(switch_cost), *map(len, grid)))
                worth = _as_two(self._outlook.water_value * plant.range_m3, tanks)
                values[-1] = -np.add.outer(worth[0] * grid[0], worth[1] * grid[1])
                best = np.zeros(values[1:].shape, np.int16)
                own_gain = np.ascontiguousarray(np.moveaxis(_as_two(gain, tanks), -1, 2))
                own_room, own_noise, own_weights = (_as_two(x, tanks) for x in (room, noise, weights))
                sweep(
                    own_gain,
                    np.ascontiguousarray(cost),
                    usable,
                    switch_cost,
                    own_room,
                    own_noise,
                    own_weights,
                    values,
                    best,
                )
                tables.append(values)
                choices.append(best)
            peak_kw = max(limit_kw if tariff.peak_price_per_kw else 0.0, state.peak_kw[0])
            guide = Guide(
                [m.tanks for m in self._moves], tables, choices[0], room, weights, self.dearest, peak_kw
            )
            to_go = guide.cost_to_go(0, now[0], now[1].argmin(keepdims=True))[0] / len(tables)
            return to_go + tariff.peak_price_per_kw * peak_kw, guide

        return min(map(under, self._peak_limits_kw()), key=lambda found: found[0])[1]
