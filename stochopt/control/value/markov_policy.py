"""The policy with recourse: stochastic dynamic programming on a Markov chain of the errors.

The state is the tanks' fills x, the class k of the last step's errors, and where starts matter the last choice:

    W[t, k](y) = E{ crossing(y + e) + V[t + 1, k'](y + e, within its limits) | k }
    V[t, k](x) = min over choices c of  cost[t, k](c, x) + W[t, k](x + gain[t](c, x))

Classes come from k-means on sample paths, so the policy learns how long an error persists. The expectation is over
all of a class's paths, as a convolution of their histogram. Parameters' errors are noise, which it does not learn.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve

from formulations.common.arrays import Floats, Ints
from formulations.common.clusters import find_centres, find_nearest
from stochopt.control.loop.contract import Controller, Decision, Observation
from stochopt.control.loop.trajectories import Disturbances, State
from stochopt.control.value.objective import PenalisedCost
from stochopt.runtime.budget import Budget

NODES = {1: 801, 2: 61, 3: 17}  # of each tank's grid, by the number of tanks
CLASSES = {1: 15, 2: 8, 3: 5}
MAX_REMEMBERED_VALUES = 30_000_000  # of all the tables, if each last choice is to have its own
MAX_ERROR_FILL = 1.0  # of one step; what lies beyond is charged for as if it crossed a limit


class _Stage(NamedTuple):
    """The chain at one step."""

    scale: Floats
    centres: Floats
    """Of the classes, in the last step's errors over `scale`."""
    price_error_per_kwh: Floats
    """By class: its mean in this step."""
    weights: Floats
    """By (class, next class, a node for each tank): the probability of that error, on the grid's spacing."""


def _bin_linearly(position: Floats, pair: Ints, pairs: int, reach: int) -> Floats:
    """By (pair, a node for each tank): each point counts for its cell's corners, so that means are kept."""
    tanks = position.shape[1]
    below = np.floor(position).astype(np.int64).clip(-reach, reach - 1)
    above_share = position - below
    weights = np.zeros((pairs, *[2 * reach + 1] * tanks))
    for corner in itertools.product((0, 1), repeat=tanks):
        share = np.where(corner, above_share, 1 - above_share).prod(axis=1)
        np.add.at(weights, (pair, *(below + corner + reach).T), share)
    return weights


def _interpolate(table: Floats, block: Ints, position: Floats) -> Floats:
    """In a table by (memory, class, a node for each tank). `block` numbers its first two axes as one."""
    first, *others = np.moveaxis(position, -1, 0)
    coordinates = np.broadcast_arrays(first + block * table.shape[2], *others)
    return np.asarray(
        map_coordinates(table.reshape(-1, *table.shape[3:]), coordinates, order=1, mode="nearest")
    )


class MarkovChain:
    """The classes of each step, from pilot paths that are independent of those on which the policy is judged."""

    def __init__(self, objective: PenalisedCost, mean: Disturbances, pilot: Disturbances) -> None:
        self.objective = objective
        self.mean = mean
        self.plant = plant = objective.plant
        tanks = plant.network.tanks
        self.nodes = NODES[tanks]
        no_more_m3h = np.zeros((1, len(plant.case.flows)))
        bias = plant.gain_changes_m3s(no_more_m3h, pilot.loss_terms) * plant.step_s / plant.range_m3
        seen = np.array([self._observe(pilot, step) for step in range(mean.steps + 1)])
        errors = (seen[1:, :, :tanks] + bias).clip(-MAX_ERROR_FILL, MAX_ERROR_FILL) * (self.nodes - 1)
        self.reach = max(int(np.ceil(np.abs(errors).max())), 1)
        scales = np.maximum(seen.std(axis=1), 1e-12)
        scales[:, :tanks] = scales[:, :tanks].max(
            axis=1, keepdims=True
        )  # a tank with small errors matters less
        centres = [
            find_centres(now / scale, CLASSES[tanks]) for now, scale in zip(seen[:-1], scales, strict=False)
        ]
        classes = [find_nearest(*pair) for pair in zip(seen / scales[:, None], centres, strict=False)]
        classes.append(np.zeros(pilot.runs, np.int64))
        self.stages = []
        for step, (now, following) in enumerate(itertools.pairwise(classes)):
            sizes = np.bincount(now)
            shape = len(sizes), following.max() + 1
            weights = _bin_linearly(errors[step], now * shape[1] + following, shape[0] * shape[1], self.reach)
            weights = (weights.reshape(*shape, *weights.shape[1:]).T / sizes).T
            price_error = np.bincount(now, seen[step + 1, :, -1]) / sizes
            self.stages.append(_Stage(scales[step], centres[step], price_error, weights))

    def _observe(self, runs: Disturbances, step: int) -> Floats:
        """By run: the errors of the step before this one, of each tank's fill and then of the price."""
        seen = np.zeros((runs.runs, self.plant.network.tanks + 1))
        if step:
            seen[:, :-1] = (runs.flow_m3h[step - 1] - self.mean.flow_m3h[step - 1]) @ self.plant.fill_per_m3h
            if runs.price_error_per_kwh is not None:
                seen[:, -1] = runs.price_error_per_kwh[step - 1]
        return seen

    def classify(self, runs: Disturbances, step: int) -> Ints:
        """Each run's class, from its earlier steps alone."""
        stage = self.stages[step]
        return find_nearest(self._observe(runs, step) / stage.scale, stage.centres)

    def lay_out_grid(self, beyond: int) -> Floats:
        """By (a node for each tank, tank): the fills of the grid, with that many more nodes beyond each limit."""
        axis = np.arange(-beyond, self.nodes + beyond) / (self.nodes - 1)
        return np.stack(np.meshgrid(*[axis] * self.plant.network.tanks, indexing="ij"), axis=-1)


class MarkovValues:
    """The tables W for one price on starts beyond their own cost, and peaks that are counted on being paid for.

    They know no rule's memory, so their limits by (lower or upper, step, tank) say when to make each level visit.
    """

    def __init__(
        self,
        chain: MarkovChain,
        extra_per_start: float,
        peaks_kw: Floats | float,
        limits_m3: Floats,
        budget: Budget,
    ) -> None:
        self.chain = chain
        self._peaks_kw = peaks_kw
        self._plant = plant = chain.plant
        self._extra_per_start = extra_per_start
        switch_cost = plant.start_costs(plant.choices.pool_counts, extra_per_start)
        size = chain.mean.steps * len(chain.stages[-1].centres) * chain.lay_out_grid(chain.reach)[..., 0].size
        self._remembers = bool(switch_cost.any()) and len(switch_cost) * size <= MAX_REMEMBERED_VALUES
        self._tables: dict[int, Floats] = {}
        """By step, and then by (memory, class, a node for each tank) on the wider grid."""
        self._values: dict[int, Floats] = {}
        """Likewise V, within the limits."""
        grid = chain.lay_out_grid(0)
        fill = grid.reshape(-1, plant.network.tanks)
        memories = len(switch_cost) if self._remembers else 1
        values = np.broadcast_to(chain.objective.charge_ending(grid), (memories, 1, *grid.shape[:-1]))
        for step in reversed(range(chain.mean.steps)):
            budget.check()
            self._tables[step] = self._take_expectation(
                step, values + chain.objective.charge_timed_limits(limits_m3[:, step], grid)
            )
            totals = self.rank_choices(step, fill, np.arange(len(chain.stages[step].centres))[:, None])
            out_of_service = ~plant.problem.available(plant.choices.settings)[step]
            totals[out_of_service & ~out_of_service.all()] = np.inf
            by_memory = switch_cost[:, :, None, None] if self._remembers else [0.0]
            values = np.array([(totals + cost).min(axis=0) for cost in by_memory]).reshape(
                memories, -1, *grid.shape[:-1]
            )
            self._values[step] = values

    def _take_expectation(self, step: int, values: Floats) -> Floats:
        chain = self.chain
        axes = tuple(range(-self._plant.network.tanks, 0))
        padded = np.pad(values, [(0, 0)] * 2 + [(2 * chain.reach,) * 2] * len(axes), "edge")
        padded += chain.objective.charge_crossing(chain.lay_out_grid(2 * chain.reach))
        weights = np.flip(chain.stages[step].weights, axes)
        return np.array([fftconvolve(one[None], weights, "valid", axes).sum(axis=1) for one in padded])

    def look_up(self, step: int, choice: Ints, error_class: Ints, fill: Floats) -> Floats:
        """W, for fills by (..., tank) before the step's errors. Beyond the table, more crossing is all that changes."""
        chain = self.chain
        margin = chain.reach / (chain.nodes - 1)
        within = fill.clip(-margin, 1 + margin)
        table = self._tables[step]
        block = (choice if self._remembers else 0) * table.shape[1] + error_class
        found = _interpolate(table, block, within * (chain.nodes - 1) + chain.reach)
        return np.asarray(
            found + chain.objective.violation_price * np.abs(fill - within) @ self._plant.range_m3
        )

    def rank_choices(self, step: int, fill: Floats, error_class: Ints, state: State | None = None) -> Floats:
        """By (choice, row of classes, row of `fill`): the step's expected cost and all that follows, but for starts."""
        plant = self._plant
        mean = self.chain.mean
        now = mean.at(slice(step, step + 1))
        rules = plant.problem.calendar.at(step)
        gain_m3s, power_kw, faulty, _, flow_m3h = plant.try_choices(plant.volume_m3(fill), now)
        total_kw = plant.network.add_up_kw(power_kw)
        per_hour = replace(mean, price_error_per_kwh=None).cost_per_hour(
            step, power_kw, plant.problem.market
        )[:, None]
        if (market := plant.problem.market) is not None:
            price_error = self.chain.stages[step].price_error_per_kwh[error_class]
            bought_kw = power_kw[..., market] - plant.problem.find_own_kw(step, power_kw)
            per_hour = per_hour + bought_kw[:, None] * price_error
        paid_kw = np.maximum(0.0 if state is None else state.peaks_kw, self._peaks_kw)
        other = np.maximum(now.weigh_power_kw(0, total_kw) - paid_kw, 0) @ mean.billing.prices_per_kw
        after = (fill + gain_m3s * plant.step_s / plant.range_m3)[:, None]
        if plant.problem.path_rules:
            choice, row = np.indices(faulty.shape).reshape(2, -1)
            memory = (
                plant.problem.path_rules.blank_memory[None][0 * row] if state is None else state.memory[row]
            )
            _, missed = self.chain.objective.follow_rules(
                rules, memory, choice, flow_m3h[choice, row], after[choice, 0, row]
            )
            other += missed.reshape(faulty.shape)
        faulty = faulty | (total_kw > rules.cap_kw)
        # No level is worth a broken flow, pressure or power limit, as long as some choice keeps those.
        other = np.where(faulty & ~faulty.all(axis=0), np.inf, other)
        to_go = self.look_up(step, np.arange(len(after))[:, None, None], error_class, after)
        return np.asarray(per_hour * plant.step_s / 3600 + np.minimum(other, 1e15)[:, None] + to_go)

    def estimate_worth(self, step: int, runs: Disturbances, run: Ints, choice: Ints, fill: Floats) -> Floats:
        """V as that step begins, for nodes of some runs that were reached by those choices."""
        chain = self.chain
        table = self._values[step]
        block = (choice if self._remembers else 0) * table.shape[1] + chain.classify(runs, step)[run]
        return _interpolate(table, block, fill * (chain.nodes - 1))

    def cost_starts(self, running: Ints) -> Floats:
        return self._plant.start_costs(running, self._extra_per_start)


class MarkovPolicy(Controller):
    """Follows the tables. Of the runs' disturbances it reads only the step before the present one."""

    def __init__(self, values: MarkovValues, runs: Disturbances) -> None:
        self._values = values
        self._runs = runs

    def decide(self, seen: Observation) -> Decision:
        plant = seen._plant
        state = seen._state
        error_class = self._values.chain.classify(self._runs, seen.step)
        fill = plant.problem.fill(state.volume_m3)
        totals = self._values.rank_choices(seen.step, fill, error_class[None], state)[:, 0].T
        totals += self._values.cost_starts(plant.running(state))
        choice = np.where(plant.mark_barred(state, seen._in_service), np.inf, totals).argmin(axis=1)
        return Decision(plant.choose_settings(state, choice))
