"""Beam search for a controller's next steps, on exact volumes, timers and starts, steered by a value function."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from stochopt.control.controllers.backward_recursion import FILL_TOLERANCE
from stochopt.control.controllers.value_function import ValueFunction
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Disturbances, State
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3
from stochopt.solvers.tree.merging import select_best_by_key

WIDTH = 120
CELLS_A_NODE = 4  # of the grid on which nodes are merged
MIN_CELLS_A_TANK = 6
PER_BREACH = (
    0.25  # of the most expensive way through the look-ahead: a rule comes before a margin, and after a limit
)


class Steps(NamedTuple):
    choice: Ints
    cornered: Bools
    """Where the plan itself crosses a limit."""


def _select_nodes(plant: Plant, rank: Floats, fill: Floats, choice: Ints, starts: Ints) -> Ints:
    """The best node of each state key. Each total of starts keeps a share: the value function ignores their limit."""
    if len(rank) <= WIDTH:
        return np.arange(len(rank))
    cells = max((CELLS_A_NODE * WIDTH) ** (1 / fill.shape[1]), MIN_CELLS_A_TANK)
    keys = np.column_stack([fill * cells, choice if plant.interlocks.has_rules else 0 * choice, starts])
    rows = select_best_by_key(keys.astype(np.int64), rank)
    rows = rows[np.lexsort([rank[rows], starts[rows]])]
    place = np.arange(len(rows)) - np.searchsorted(starts[rows], starts[rows])
    return np.asarray(rows[np.lexsort([rank[rows], place])[:WIDTH]])


class Children(NamedTuple):
    """Of a layer of the beam, a row each."""

    choice: Ints
    parent: Ints
    fill: Floats
    power_kw: Floats
    faulty: Bools
    penalty: Floats | float
    """In units of the cost of a fault."""
    memory: Floats


class Lookout:
    """What the beam sees ahead: the steps that its nodes may take, and the cost from there on."""

    def __init__(
        self, plant: Plant, value_function: ValueFunction, disturbances: Disturbances, kept: int
    ) -> None:
        """The first `kept` steps will be carried out, so they are taken as the plant takes them."""
        self._plant = plant
        self._fine_steps = kept if plant.follows_levels else 0
        self.value_function = value_function
        self.disturbances = disturbances

    def expand(
        self, step: int, nodes: State, allowed: Bools, span_s: float, extra_m3s: Floats | float
    ) -> Children:
        """`allowed` is by (choice, node)."""
        ahead = self.disturbances
        plant = self._plant
        gain_m3s, power_kw, faulty = plant.responses(
            nodes.volume_m3, ahead.flow_m3h[step], ahead.source_head_m[step], ahead.loss_terms
        )
        cap_kw = ahead.whole_calendar.cap_kw[ahead.index[step]]
        faulty = faulty | (plant.network.add_up_kw(power_kw) > cap_kw)
        if step < self._fine_steps:
            tried = choice, parent = np.nonzero(allowed)
            span = plant.run_for(
                np.full(len(choice), span_s),
                plant.choices.settings[choice],
                nodes.volume_m3[parent],
                ahead.at(slice(step, step + 1)).of(0 * parent),
                0,
            )
            gain_m3s[tried], power_kw[tried] = span.gain_m3s, span.power_kw
            faulty[tried] |= span.faulty | (plant.network.add_up_kw(span.power_kw) > cap_kw)
        # No level is worth a broken flow, pressure or power limit, as long as some choice keeps those.
        sound = allowed & ~faulty
        taken = choice, parent = np.nonzero(np.where(sound.any(axis=0), sound, allowed))
        fill = plant.problem.fill(nodes.volume_m3[parent] + span_s * (gain_m3s[taken] + extra_m3s))
        return Children(choice, parent, fill, power_kw[taken], faulty[taken], 0.0, nodes.memory[parent])

    def cost_to_go(self, boundary: int, children: Children) -> Floats:
        return self.value_function.cost_to_go(boundary, children.fill, children.choice)


def plan_steps(
    plant: Plant,
    lookout: Lookout,
    nodes: State,
    depth: int,
    into_step_s: float = 0.0,
    surprise_m3s: Floats | float = 0.0,
) -> Steps:
    """From a state of one run. What is left of the first step brings each tank `surprise_m3s` more than expected."""
    value_function = lookout.value_function
    disturbances = lookout.disturbances
    expected = replace(disturbances, price_error_per_kwh=None)
    weights = disturbances.peak_weights
    peaks = [(k, disturbances.billing.peaks[k]) for k in np.flatnonzero(weights.any(axis=0))]
    limits_m3 = disturbances.calendar.limits_m3
    spent = np.zeros(1)
    layers = []
    for step in range(depth):
        nodes = nodes.with_fresh_starts() if step and disturbances.fresh_starts[step] else nodes
        span_s, extra_m3s = (plant.step_s, 0.0) if step else (plant.step_s - into_step_s, surprise_m3s)
        allowed = ~plant.mark_barred(nodes, disturbances.in_service[step]).T
        children = lookout.expand(step, nodes, allowed, span_s, extra_m3s)
        choice, parent, fill, power_kw, faulty, penalty, memory = children
        running = plant.running(nodes)
        total_kw = plant.network.add_up_kw(power_kw)
        weighed_kw = disturbances.weigh_power_kw(step, total_kw)
        spent = spent[parent] + expected.cost_per_hour(step, power_kw, plant.problem.market) * span_s / 3600
        spent += plant.start_costs(running)[parent, choice]
        if plant.case.rules.narrows_levels:  # the values take such a limit for no more than a margin
            volume_m3 = plant.volume_m3(fill.clip(0, 1))
            beyond_m3 = np.abs(volume_m3 - volume_m3.clip(*limits_m3[:, step]))
            penalty = penalty + PER_BREACH * (beyond_m3 > REPLAY_TOLERANCE_M3).any(axis=1)
        spent += value_function.fault_cost * (faulty + penalty) + value_function.penalties(step, fill)
        rank = spent + lookout.cost_to_go(step + 1, children)
        within = fill.clip(0, 1)
        for k, peak in peaks:
            planned_kw = value_function.planned_peaks_kw[k] * weights[step + 1 :, k].any()
            rank += peak.charge(
                np.maximum(nodes.peaks_kw[parent, k], np.maximum(weighed_kw[:, k], planned_kw))
            )
        if step == depth - 1:
            rows = np.array([rank.argmin()])
        else:
            more = np.maximum(plant.choices.pool_counts[choice] - running[parent], 0).sum(axis=1)
            starts = nodes.starts[parent, : plant.network.pumps].sum(axis=1) + more
            rows = _select_nodes(
                plant, rank, within, choice, starts if plant.interlocks.has_rules else 0 * starts
            )
            nodes = nodes.take(parent[rows])
            nodes = plant.interlocks.switch(
                nodes, plant.choose_settings(nodes, choice[rows]), disturbances.in_service[step]
            )
            nodes = nodes._replace(
                volume_m3=plant.volume_m3(within[rows]),
                in_state_s=nodes.in_state_s + span_s,
                memory=memory[rows],
            ).with_power(total_kw[rows], disturbances, step)
        spent = spent[rows]
        layers.append(
            (parent[rows], choice[rows], (np.abs(fill - within)[rows] > FILL_TOLERANCE).any(axis=1))
        )
    found = Steps(np.zeros(depth, np.int64), np.zeros(depth, bool))
    row = 0
    for step in reversed(range(depth)):
        row, found.choice[step], found.cornered[step] = (column[row] for column in layers[step])
    return found
