"""Perfect information: the cheapest schedule for each run, found by a beam search in all the runs at once.

A node holds exact volumes, timers and cost. Nodes are merged by cells of volume, and ranked with the tables of the
policy. Those do not know the run's future, so the beam keeps a node in every cell that it can afford.
"""

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import map_in_parallel
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.scoring import RuleScorer
from stochopt.control.loop.trajectories import Disturbances, State
from stochopt.control.value.markov_policy import MarkovValues
from stochopt.runtime.budget import Budget
from stochopt.solvers.tree.merging import select_best_by_key

CHUNK_CHILDREN = 600_000


def _select(width: int, run: Ints, fill: Floats, others: Ints, rank: Floats) -> Ints:
    """The best node of each cell, and then each run's best `width`. Cells span what the run's nodes have reached."""
    firsts = np.flatnonzero(np.diff(run, prepend=-1))
    low = np.minimum.reduceat(fill, firsts)[run]
    span = np.maximum(np.maximum.reduceat(fill, firsts)[run] - low, 1e-9)
    cells = max(width / (4 if others.any() else 1), 2) ** (1 / fill.shape[1]) * (
        1 if fill.shape[1] == 1 else 1.5
    )
    keys = np.column_stack([run, (fill - low) / span * (cells - 1e-6), others]).astype(np.int64)
    rows = select_best_by_key(keys, rank)
    rows = rows[np.lexsort([rank[rows], run[rows]])]
    return np.asarray(rows[np.arange(len(rows)) - np.searchsorted(run[rows], run[rows]) < width])


def _search(values: MarkovValues, truth: Disturbances, width: int, budget: Budget) -> Floats:
    objective = values.chain.objective
    plant = objective.plant
    nodes: State = plant.interlocks.initial_state(truth)
    run = np.arange(truth.runs)
    spent = np.zeros(truth.runs)
    calendar, due = truth.calendar, RuleScorer(plant.problem, truth).due
    layers = []
    for step in range(truth.steps):
        budget.check()
        now = truth.at(slice(step, step + 1)).of(run)
        tried = plant.try_choices(nodes.volume_m3, now)
        rules = calendar.at(step)
        allowed = ~plant.mark_barred(nodes, now.in_service[0])
        sound = allowed & ~(tried.faulty | (plant.network.add_up_kw(tried.power_kw) > rules.cap_kw)).T
        parent, choice = np.nonzero(np.where(sound.any(axis=1, keepdims=True), sound, allowed))
        fill = plant.problem.fill(nodes.volume_m3[parent] + plant.step_s * tried.gain_m3s[choice, parent])
        power_kw = plant.network.add_up_kw(tried.power_kw[choice, parent])
        peaks_kw = np.maximum(nodes.peaks_kw[parent], now.weigh_power_kw(0, power_kw))
        rules = rules._replace(due=due[step, run[parent] % due.shape[1]])
        memory, cost = objective.follow_rules(
            rules, nodes.memory[parent], choice, tried.flow_m3h[choice, parent], fill
        )
        cost += (
            now.cost_per_hour(0, tried.power_kw, plant.problem.market)[choice, parent] * plant.step_s / 3600
        )
        cost += plant.start_costs(plant.running(nodes))[parent, choice] + objective.charge_crossing(fill)
        fill = fill.clip(0, 1)
        cost += truth.billing.charge(peaks_kw) - truth.billing.charge(nodes.peaks_kw)[parent]
        spent = spent[parent] + cost + objective.charge_timed_limits(rules.limits_m3, fill)
        run = run[parent]
        if step == truth.steps - 1:
            rows = select_best_by_key(run[:, None], spent + objective.charge_ending(fill))
        else:
            rank = spent + values.estimate_worth(step + 1, truth, run, choice, fill)
            others = _list_other_state(plant, nodes, parent, choice, peaks_kw, memory)
            rows = _select(width, run, fill, others, rank)
        nodes = nodes.take(parent[rows])
        nodes = plant.interlocks.switch(nodes, plant.choose_settings(nodes, choice[rows]), now.in_service[0])
        nodes = nodes._replace(
            volume_m3=plant.volume_m3(fill[rows]),
            in_state_s=nodes.in_state_s + plant.step_s,
            peaks_kw=peaks_kw[rows],
            memory=memory[rows],
        )
        run = run[rows]
        spent = spent[rows]
        layers.append((parent[rows], nodes.settings))
    rows = np.argsort(run)
    settings = []
    for parent, chosen in reversed(layers):
        settings.append(chosen[rows])
        rows = parent[rows]
    return np.array(settings[::-1])


def _list_other_state(
    plant: Plant, nodes: State, parent: Ints, choice: Ints, peaks_kw: Floats, memory: Floats
) -> Ints:
    """By child: what keeps it apart from others of its volume, where rules or charges make that matter."""
    others = np.zeros((len(choice), 3), np.int64)
    if plant.interlocks.has_rules or plant.cost_per_start.any() or plant.case.rules.station_flows:
        others[:, 0] = choice
    if plant.interlocks.has_rules:
        more = np.maximum(plant.choices.pool_counts[choice] - plant.running(nodes)[parent], 0).sum(axis=1)
        others[:, 1] = nodes.starts[parent, : plant.network.pumps].sum(axis=1) + more
    peak_kw = peaks_kw.sum(axis=1)
    others[:, 2] = 10 * peak_kw / max(peak_kw.max(), 1e-9)
    return np.hstack([others, memory[:, plant.problem.path_rules.flows.stop :].astype(np.int64)])


def plan_with_foresight(values: MarkovValues, truth: Disturbances, width: int, budget: Budget) -> Floats:
    """By (step, run, switch): the best settings found for each run, in the knowledge of all its flows and prices."""
    chunk = max(CHUNK_CHILDREN // width // len(values.chain.plant.choices.settings), 1)
    parts = [truth.of(slice(first, first + chunk)) for first in range(0, truth.runs, chunk)]
    return np.concatenate(map_in_parallel(lambda part: _search(values, part, width, budget), parts), axis=1)
