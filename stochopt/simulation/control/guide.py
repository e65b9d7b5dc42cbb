"""The cost to go over a look-ahead, with soft limits: when they cannot be kept, the least crossing is cheapest.

One or two tanks share one table. With more, each has its own, in which the others' water has the prices of the
search's linear programme. The tables know start costs and the peak charge, but no timers or start limits.
"""

import copy
from dataclasses import dataclass

import numpy as np

from formulations.arrays import Floats, Ints
from stochopt.budget import Budget
from stochopt.simulation.control.contract import Outlook
from stochopt.simulation.control.course import State
from stochopt.simulation.control.moves import Moves, moves_of
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.control.sweep import penalties, sweep, values_at
from stochopt.solvers.bnb.water_values import water_values

MOST_REMEMBERED_CHOICES = 32
MOST_PEAK_LIMITS = 8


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
        self._moves = [moves_of(plant, course, group) for group in groups]
        out_of_service = ~course.in_service[:, [pool.switches[0] for pool in plant.problem.pools]]
        breaches = out_of_service @ plant.choices.pool_counts.T
        self._in_service = breaches == breaches.min(axis=1, keepdims=True)
        self._most_kw = np.max([m.total_kw.max(axis=(2, 3)) for m in self._moves], axis=0)
        dearest = (
            np.abs(self._moves[0].cost).max(axis=(1, 2, 3)).sum() + course.steps * plant.cost_per_start.sum()
        )
        self.dearest = float(dearest + plant.case.tariff.peak_price_per_kw * self._most_kw.max()) or 1.0
        """No way through the look-ahead costs more."""
        self._weights = self.dearest * plant.range_m3 / plant.range_m3.mean()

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
        problem.injection_m3s = problem.injections_m3s(course.flow_m3h[:, 0])
        problem.initial_m3 = self._state.volume_m3[0]
        problem.low_m3, problem.high_m3 = plant.volume_m3(room)
        problem.low_m3[-1] = problem.high_m3[-1] = plant.volume_m3(room[:, -1].mean(axis=0))
        return np.asarray(water_values(problem, Budget()).per_m3 * plant.range_m3)

    def _peak_limits_kw(self) -> list[float]:
        paid_kw = float(self._state.peak_kw[0])
        if not self._plant.case.tariff.peak_price_per_kw:
            return [paid_kw]
        limits_kw = np.unique(np.maximum(self._most_kw.max(axis=0), paid_kw))
        picks = np.linspace(0, len(limits_kw) - 1, min(len(limits_kw), MOST_PEAK_LIMITS)).round().astype(int)
        return list(limits_kw[picks].tolist())

    def _table(
        self, moves: Moves, cost: Floats, switch_cost: Floats, room: Floats, noise: Floats, nodes: int
    ) -> tuple[Floats, np.ndarray]:
        """The values and the best choices for one group of tanks."""
        worth = self._outlook.water_value * self._plant.range_m3
        gain, room, noise, weights, worth = (
            _as_two(values, moves.tanks) for values in (moves.gain, room, noise, self._weights, worth)
        )
        first, second = np.linspace(0, 1, nodes), np.linspace(0, 1, nodes if len(moves.tanks) == 2 else 1)
        values = np.empty((len(cost) + 1, len(switch_cost), len(first), len(second)))
        values[-1] = -np.add.outer(worth[0] * first, worth[1] * second)
        best, gain = np.zeros(values[1:].shape, np.int16), np.moveaxis(gain, -1, 2).copy()
        sweep(gain, cost.copy(), self._in_service, switch_cost, room, noise, weights, values, best)
        return values, best

    def guide(
        self, margins: Floats, nodes: int, noise: Floats | None = None, extra_per_start: float = 0.0
    ) -> Guide:
        """`nodes` is the size of one tank's grid. `noise` has equally likely fills by (step, outcome, tank)."""
        plant, state, peak_price = self._plant, self._state, self._plant.case.tariff.peak_price_per_kw
        room, groups = np.stack([margins[0], 1 - margins[1]]), [moves.tanks for moves in self._moves]
        noise = np.zeros((margins.shape[1], 1, plant.network.tanks)) if noise is None else noise
        switch_cost = plant.start_costs(plant.choices.pool_counts[:MOST_REMEMBERED_CHOICES], extra_per_start)
        if not switch_cost.any() or plant.problem.choices > MOST_REMEMBERED_CHOICES:
            switch_cost = np.zeros((1, plant.problem.choices))
        costs = [moves.cost + self.dearest * moves.faulty for moves in self._moves]
        if len(groups) > 1:
            per_fill = self._values_per_fill(room)
            for cost, (tanks, gain, *_) in zip(costs, self._moves, strict=True):
                cost -= np.einsum(
                    "tcijk,tk->tcij", np.delete(gain, tanks, -1), np.delete(per_fill, tanks, -1)
                )
        last_choice = (
            np.abs(plant.choices.pool_counts - plant.running(state)).sum(axis=1).argmin(keepdims=True)
        )

        def paying_for(peak_kw: float) -> tuple[float, Guide]:
            """More power than that stays possible, at the peak's price for every step that takes it."""
            excess_cost = peak_price * np.maximum(self._most_kw - peak_kw, 0)[..., None, None]
            tables = [
                self._table(moves, cost + excess_cost, switch_cost, room, noise, nodes)
                for moves, cost in zip(self._moves, costs, strict=True)
            ]
            values, best = zip(*tables, strict=True)
            guide = Guide(groups, list(values), best[0], room, self._weights, self.dearest, peak_kw)
            to_go = guide.cost_to_go(0, plant.problem.fill(state.volume_m3), last_choice)[0] / len(groups)
            return to_go + peak_price * peak_kw, guide

        return min(map(paying_for, self._peak_limits_kw()), key=lambda found: found[0])[1]
