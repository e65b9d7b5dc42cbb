"""The value function of a look-ahead problem, by backward dynamic programming with soft constraints.

When the limits cannot be kept, the least violation is cheapest. One or two tanks share one table. With more, each has
its own, in which the others' water is priced at its water value. The tables know start costs, power caps
and the charges on peaks, but no timers or start limits.
"""

from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Floats, Ints
from stochopt.control.controllers.backward_recursion import (
    compute_penalties,
    interpolate_values,
    recurse_backwards,
)
from stochopt.control.controllers.transitions import Transitions, tabulate_transitions
from stochopt.control.loop.contract import Prediction
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import State
from stochopt.runtime.budget import Budget
from stochopt.solvers.tree.water_values import compute_water_values

MAX_REMEMBERED_CHOICES = 32
MAX_PEAK_LIMITS = 8


def _as_two(values: Floats, tanks: list[int]) -> Floats:
    """Those tanks of the last axis, with zeros for a missing second."""
    two = np.zeros((*values.shape[:-1], 2))
    two[..., : len(tanks)] = values[..., tanks]
    return two


@dataclass(frozen=True)
class ValueFunction:
    """The cost-to-go at each boundary of the prediction horizon, with the penalties that it was made with."""

    groups: list[list[int]]
    values: list[Floats]
    best: np.ndarray
    """The first group's choices, by (step, memory, node, node)."""
    room: Floats
    """By (low or high, step, tank): the fills that the margins leave."""
    weights: Floats
    fault_cost: float
    planned_peaks_kw: Floats
    """The tables count on paying for these."""

    def penalties(self, step: int, fill: Floats) -> Floats:
        return compute_penalties(fill, np.ascontiguousarray(self.room[:, step]), self.weights)

    def cost_to_go(self, boundary: int, fill: Floats, choice: Ints) -> Floats:
        """With several tables, true but for a constant."""
        parts = (
            interpolate_values(values[boundary], choice, fill[:, tanks[0]].copy(), fill[:, tanks[-1]].copy())
            for tanks, values in zip(self.groups, self.values, strict=True)
        )
        return np.asarray(sum(parts))


class LookAheadProblem:
    """One run's look-ahead problem, ready to be solved within any margins."""

    def __init__(self, plant: Plant, prediction: Prediction, state: State) -> None:
        self._plant = plant
        self._prediction = prediction
        self._state = state
        tanks = list(range(plant.network.tanks))
        disturbances = prediction.disturbances
        groups = [tanks] if len(tanks) <= 2 else [[tank] for tank in tanks]
        self._transitions = [tabulate_transitions(plant, disturbances, group) for group in groups]
        out_of_service = ~disturbances.in_service[:, [pool.switches[0] for pool in plant.problem.pools]]
        violations = out_of_service @ plant.choices.pool_counts.T
        self._in_service = violations == violations.min(axis=1, keepdims=True)
        self._most_kw = np.max([m.total_kw.max(axis=(2, 3)) for m in self._transitions], axis=0)
        self._most_kw = np.maximum(self._most_kw - disturbances.site.surplus_kw[:, None], 0)
        """By (step, choice): the net import."""
        highest_cost = (
            np.abs(self._transitions[0].cost).max(axis=(1, 2, 3)).sum()
            + disturbances.steps * plant.cost_per_start.sum()
        )
        self._peak_prices = disturbances.billing.prices_per_kw * (disturbances.peak_weights > 0)
        """By (step, peak)."""
        self.highest_cost = (
            float(highest_cost + self._peak_prices.max(axis=0).sum() * self._most_kw.max()) or 1.0
        )
        """No way through the look-ahead costs more."""
        self._weights = self.highest_cost * plant.range_m3 / plant.range_m3.mean()

    @property
    def gain_range(self) -> Floats:
        """By (least or most, step, tank): the least gain of fill when full, and the most when empty."""
        found = np.empty((2, self._prediction.disturbances.steps, self._plant.network.tanks))
        for transitions in self._transitions:
            for axis, tank in enumerate(transitions.tanks):
                for side, node, sign in ((0, -1, 1), (1, 0, -1)):
                    works = self._in_service & ~np.asarray(transitions.faulty.take(node, 2 + axis)).all(
                        axis=2
                    )
                    works |= ~works.any(axis=1, keepdims=True)
                    gain = transitions.gain[..., tank].take(node, 2 + axis).mean(axis=2)
                    found[side, :, tank] = sign * np.where(works, sign * gain, np.inf).min(axis=1)
        return found

    def _compute_water_values(self, room: Floats) -> Floats:
        """By (step, tank), for a look-ahead that ends with every tank in the middle of its room."""
        plant = self._plant
        room = room.copy()
        room[:, -1] = room[:, -1].mean(axis=0)
        problem = plant.look_ahead(self._prediction.disturbances, self._state, room)
        return np.asarray(compute_water_values(problem, Budget()).per_m3 * plant.range_m3)

    def _list_peak_limits_kw(self, peak: int) -> list[float]:
        paid_kw = float(self._state.peaks_kw[0, peak])
        limits_kw = np.unique(
            np.maximum(self._most_kw if self._plant.problem.has_site else self._most_kw.max(axis=0), paid_kw)
        )
        picks = np.linspace(0, len(limits_kw) - 1, min(len(limits_kw), MAX_PEAK_LIMITS)).round().astype(int)
        return list(limits_kw[picks].tolist())

    def _tabulate(
        self,
        transitions: Transitions,
        cost: Floats,
        switch_cost: Floats,
        room: Floats,
        noise: Floats,
        nodes: int,
    ) -> tuple[Floats, np.ndarray]:
        """The values and the best choices for one group of tanks."""
        worth = self._prediction.water_value * self._plant.range_m3
        gain, room, noise, weights, worth = (
            _as_two(values, transitions.tanks)
            for values in (transitions.gain, room, noise, self._weights, worth)
        )
        first = np.linspace(0, 1, nodes)
        second = np.linspace(0, 1, nodes if len(transitions.tanks) == 2 else 1)
        values = np.empty((len(cost) + 1, len(switch_cost), len(first), len(second)))
        values[-1] = -np.add.outer(worth[0] * first, worth[1] * second)
        best = np.zeros(values[1:].shape, np.int16)
        gain = np.moveaxis(gain, -1, 2).copy()
        recurse_backwards(
            gain, cost.copy(), self._in_service, switch_cost, room, noise, weights, values, best
        )
        return values, best

    def solve(
        self, margins: Floats, nodes: int, noise: Floats | None = None, extra_per_start: float = 0.0
    ) -> ValueFunction:
        """`nodes` is the size of one tank's grid. `noise` has equally likely fills by (step, outcome, tank)."""
        plant = self._plant
        state = self._state
        disturbances = self._prediction.disturbances
        calendar = disturbances.calendar
        floor, ceiling = plant.problem.fill(np.array([calendar.floor_m3, calendar.ceiling_m3]))
        is_safe = plant.problem.has_cut_out & (floor == 0)
        room = np.stack([floor + np.where(is_safe, 0.0, margins[0]), ceiling - margins[1]])
        groups = [transitions.tanks for transitions in self._transitions]
        noise = np.zeros((margins.shape[1], 1, plant.network.tanks)) if noise is None else noise
        switch_cost = plant.start_costs(plant.choices.pool_counts[:MAX_REMEMBERED_CHOICES], extra_per_start)
        if not switch_cost.any() or switch_cost.shape[1] > MAX_REMEMBERED_CHOICES:
            switch_cost = np.zeros((1, switch_cost.shape[1]))
        costs = [
            transitions.cost
            + self.highest_cost
            * (transitions.faulty | (transitions.total_kw > calendar.cap_kw[:, None, None, None]))
            for transitions in self._transitions
        ]
        if len(groups) > 1:
            per_fill = self._compute_water_values(room)
            for cost, (tanks, gain, *_) in zip(costs, self._transitions, strict=True):
                cost -= np.einsum(
                    "tcijk,tk->tcij", np.delete(gain, tanks, -1), np.delete(per_fill, tanks, -1)
                )
        last_choice = (
            np.abs(plant.choices.pool_counts - plant.running(state)).sum(axis=1).argmin(keepdims=True)
        )

        charged = np.flatnonzero(self._peak_prices.any(axis=0))

        def paying_for(peaks_kw: Floats) -> tuple[float, ValueFunction]:
            """More power than those stays possible, at each peak's price for every step that takes it."""
            excess_kw = np.maximum(
                self._most_kw[..., None] * disturbances.peak_weights[:, None, charged] - peaks_kw[charged], 0
            )
            excess_cost = np.einsum("tck,tk->tc", excess_kw, self._peak_prices[:, charged])[..., None, None]
            tables = [
                self._tabulate(transitions, cost + excess_cost, switch_cost, room, noise, nodes)
                for transitions, cost in zip(self._transitions, costs, strict=True)
            ]
            values, best = zip(*tables, strict=True)
            value_function = ValueFunction(
                groups, list(values), best[0], room, self._weights, self.highest_cost, peaks_kw
            )
            to_go = value_function.cost_to_go(0, plant.problem.fill(state.volume_m3), last_choice)[0] / len(
                groups
            )
            return to_go + float(disturbances.billing.charge(peaks_kw)), value_function

        # One peak after another, the most expensive first, while those still to come are unlimited.
        peaks_kw = state.peaks_kw[0].copy()
        peaks_kw[charged] = np.maximum(peaks_kw[charged], self._most_kw.max())
        best = None
        for peak in charged[np.argsort(-self._peak_prices.max(axis=0)[charged])].tolist():
            tried_kw = (
                np.where(np.arange(len(peaks_kw)) == peak, kw, peaks_kw)
                for kw in self._list_peak_limits_kw(peak)
            )
            _, best = min(map(paying_for, tried_kw), key=lambda found: found[0])
            peaks_kw = best.planned_peaks_kw
        return best or paying_for(peaks_kw)[1]
