"""A plan for the next steps: a beam on exact volumes, timers and starts, steered by a guide."""

from typing import NamedTuple

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from stochopt.simulation.control.course import Course, State
from stochopt.simulation.control.guide import Guide
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.control.sweep import FILL_TOLERANCE
from stochopt.solvers.bnb.merging import best_of_each_kind

WIDTH = 120


class Steps(NamedTuple):
    choice: Ints
    cornered: Bools
    """Where the plan itself crosses a limit."""


def _kept(plant: Plant, rank: Floats, fill: Floats, choice: Ints, starts: Ints) -> Ints:
    """The best of each kind. Each total of starts keeps a share of the beam, as the guide thinks them unlimited."""
    if len(rank) <= WIDTH:
        return np.arange(len(rank))
    cells = max((4 * WIDTH) ** (1 / fill.shape[1]), 6)
    kinds = np.column_stack([fill * cells, choice if plant.switchgear.has_rules else 0 * choice, starts])
    rows = best_of_each_kind(kinds.astype(np.int64), rank)
    rows = rows[np.lexsort([rank[rows], starts[rows]])]
    place = np.arange(len(rows)) - np.searchsorted(starts[rows], starts[rows])
    return np.asarray(rows[np.lexsort([rank[rows], place])[:WIDTH]])


def plan_steps(
    plant: Plant,
    guide: Guide,
    course: Course,
    nodes: State,
    depth: int,
    into_step_s: float = 0.0,
    surprise_m3s: Floats | float = 0.0,
) -> Steps:
    """From a state of one run. What is left of the first step brings each tank `surprise_m3s` more than expected."""
    spent, layers, peak_price = np.zeros(1), [], plant.case.tariff.peak_price_per_kw
    for step in range(depth):
        nodes = nodes.with_fresh_starts() if step and course.fresh_starts[step] else nodes
        span_s, extra_m3s = (plant.step_s, 0.0) if step else (plant.step_s - into_step_s, surprise_m3s)
        responses = plant.responses(
            nodes.volume_m3, course.flow_m3h[step], course.source_head_m[step], course.laws
        )
        allowed = ~plant.barred(nodes, course.in_service[step]).T
        # No level is worth a broken flow or pressure limit, as long as some choice keeps those.
        sound = allowed & ~responses.faulty
        choice, parent = np.nonzero(np.where(sound.any(axis=0), sound, allowed))
        gain_m3s, power_kw, faulty = (part[choice, parent] for part in responses)
        fill = plant.problem.fill(nodes.volume_m3[parent] + span_s * (gain_m3s + extra_m3s))
        running = plant.running(nodes)
        peak_kw = np.maximum(nodes.peak_kw[parent], power_kw.sum(axis=1))
        spent = spent[parent] + power_kw @ course.price_per_kwh[step] * span_s / 3600
        spent += plant.start_costs(running)[parent, choice] + peak_price * (peak_kw - nodes.peak_kw[parent])
        spent += guide.fault_cost * faulty + guide.penalties(step, fill)
        rank, within = spent + guide.cost_to_go(step + 1, fill, choice), fill.clip(0, 1)
        if step + 1 < course.steps:
            rank += peak_price * np.maximum(guide.planned_peak_kw - peak_kw, 0)
        if step == depth - 1:
            rows = rank.argmin(keepdims=True)
        else:
            more = np.maximum(plant.choices.pool_counts[choice] - running[parent], 0).sum(axis=1)
            starts = nodes.starts[parent, : plant.network.pumps].sum(axis=1) + more
            rows = _kept(plant, rank, within, choice, starts * plant.switchgear.has_rules)
            nodes = nodes.take(parent[rows])
            nodes = plant.switchgear.switched(
                nodes, plant.settings_for(nodes, choice[rows]), course.in_service[step]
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
    found, row = Steps(np.zeros(depth, np.int64), np.zeros(depth, bool)), 0
    for step in reversed(range(depth)):
        row, found.choice[step], found.cornered[step] = (column[row] for column in layers[step])
    return found
