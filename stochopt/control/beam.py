"""Beam search for a controller's next steps, on exact volumes, timers and starts, steered by a value function."""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from stochopt.control.backward_recursion import FILL_TOLERANCE
from stochopt.control.plant import Plant
from stochopt.control.trajectories import Disturbances, State
from stochopt.control.value_function import ValueFunction
from stochopt.solvers.tree.merging import select_best_by_key

WIDTH = 120
CELLS_A_NODE = 4  # of the grid on which nodes are merged
MIN_CELLS_A_TANK = 6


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


def plan_steps(
    plant: Plant,
    value_function: ValueFunction,
    disturbances: Disturbances,
    nodes: State,
    depth: int,
    into_step_s: float = 0.0,
    surprise_m3s: Floats | float = 0.0,
) -> Steps:
    """From a state of one run. What is left of the first step brings each tank `surprise_m3s` more than expected."""
    spent = np.zeros(1)
    layers = []
    peak_price = plant.case.tariff.peak_price_per_kw
    for step in range(depth):
        nodes = nodes.with_fresh_starts() if step and disturbances.fresh_starts[step] else nodes
        span_s, extra_m3s = (plant.step_s, 0.0) if step else (plant.step_s - into_step_s, surprise_m3s)
        responses = plant.responses(
            nodes.volume_m3,
            disturbances.flow_m3h[step],
            disturbances.source_head_m[step],
            disturbances.loss_terms,
        )
        allowed = ~plant.mark_barred(nodes, disturbances.in_service[step]).T
        # No level is worth a broken flow or pressure limit, as long as some choice keeps those.
        sound = allowed & ~responses.faulty
        choice, parent = np.nonzero(np.where(sound.any(axis=0), sound, allowed))
        gain_m3s, power_kw, faulty = (part[choice, parent] for part in responses)
        fill = plant.problem.fill(nodes.volume_m3[parent] + span_s * (gain_m3s + extra_m3s))
        running = plant.running(nodes)
        peak_kw = np.maximum(nodes.peak_kw[parent], power_kw.sum(axis=1))
        spent = spent[parent] + power_kw @ disturbances.price_per_kwh[step] * span_s / 3600
        spent += plant.start_costs(running)[parent, choice] + peak_price * (peak_kw - nodes.peak_kw[parent])
        spent += value_function.fault_cost * faulty + value_function.penalties(step, fill)
        rank = spent + value_function.cost_to_go(step + 1, fill, choice)
        within = fill.clip(0, 1)
        if step + 1 < disturbances.steps:
            rank += peak_price * np.maximum(value_function.planned_peak_kw - peak_kw, 0)
        if step == depth - 1:
            rows = rank.argmin(keepdims=True)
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
                peak_kw=peak_kw[rows],
            )
        spent = spent[rows]
        layers.append(
            (parent[rows], choice[rows], (np.abs(fill - within)[rows] > FILL_TOLERANCE).any(axis=1))
        )
    found = Steps(np.zeros(depth, np.int64), np.zeros(depth, bool))
    row = 0
    for step in reversed(range(depth)):
        row, found.choice[step], found.cornered[step] = (column[row] for column in layers[step])
    return found
