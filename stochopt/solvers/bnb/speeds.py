"""Tuning a schedule's speeds and openings freely, by discrete differential dynamic programming.

Each pass is a beam search in which a step keeps its settings, or moves one of them up or down by a stride. Steps are
exact, so every node keeps the limits. The stride is halved whenever a pass gains little. No pump is switched.
"""

from contextlib import suppress

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.streams import Stream
from formulations.pumping.hydraulics.newton import WARNED
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.problem.steps import Batch
from stochopt.evaluation.replay import replay
from stochopt.evaluation.stored_water import value_stored_water
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.tree.merging import select_best_by_key
from stochopt.solvers.tree.water_values import compute_water_values

WIDTH = 120
LINK_NODES = 20_000  # a network of many links has a narrower beam
MIN_WIDTH = 4
MAX_MOVED_POOLS = 4  # of one step in one pass; others take their turn in the next
# As shares of each setting's range.
FIRST_STRIDE = 0.06
LAST_STRIDE = 4e-4
MIN_GAIN = 2e-4  # of the cost, for a pass at the first stride; it shrinks with the stride
DECIMALS = 6  # as many as a saved schedule has


def _list_variants(problem: Problem, row: Floats, stride: float, rng: np.random.Generator) -> Floats:
    """The row of settings itself, and then with one pool's moved."""
    least, most = problem.network.setting_range.T
    pools = [[k for k in pool.switches if row[k] and least[k] < most[k]] for pool in problem.pools]
    pools = [pool for pool in pools if pool]
    variants = [row]
    for index in rng.permutation(len(pools))[:MAX_MOVED_POOLS]:
        pool = pools[index]
        # Unequal strides reach many more volumes between them.
        for move in stride * (most - least)[pool[0]] * rng.uniform(0.5, 1.5, 2) * (-1, 1):
            moved = row.copy()
            moved[pool] = np.round(row[pool] + move, DECIMALS).clip(least[pool], most[pool])
            variants += [moved] * bool((moved != row).any())
    return np.array(variants)


def _select(volume_m3: Floats, rank: Floats, width: int) -> Ints:
    """The best node of each cell of the corridor that the nodes span. Node 0, the unchanged schedule, stays first."""
    if not volume_m3.size:  # without tanks, the steps have nothing to do with each other
        return np.unique([0, rank.argmin()])
    span_m3 = np.maximum(np.ptp(volume_m3, axis=0), 1e-9)
    cells = max(width ** (1 / volume_m3.shape[1]), 3)
    rows = select_best_by_key(((volume_m3 - volume_m3.min(axis=0)) / span_m3 * cells).astype(np.int64), rank)
    rows = rows[np.argsort(rank[rows])[: 2 * width]]
    return np.asarray(np.r_[0, rows[rows > 0]])


def _run_pass(
    problem: Problem, settings: Floats, stride: float, worth: Floats, rng: np.random.Generator, budget: Budget
) -> Floats:
    volume_m3 = problem.initial_m3[None]
    cost = np.zeros(1)
    rules = problem.path_rules
    memory = problem.initial_memory[None]
    valves = problem.simulator.initial_valves[None]
    width = int(np.clip(LINK_NODES // problem.network.links, MIN_WIDTH, WIDTH))
    layers = []
    for step, row in enumerate(settings):
        budget.spend_nodes(len(cost))
        budget.check()
        variants = _list_variants(problem, row, stride, rng)
        variant, parent = np.divmod(np.arange(len(variants) * len(cost)), len(cost))
        after = problem.simulator.advance(
            problem,
            step,
            Batch(variants[variant], volume_m3[parent], valves[parent % len(valves)]),
            bool(rules),
        )
        beyond_m3 = np.maximum(
            problem.low_m3[step] - after.volume_m3, after.volume_m3 - problem.high_m3[step]
        )
        kept = (beyond_m3 <= VOLUME_TOLERANCE_M3 / 2).all(axis=1) & np.isin(
            after.states.faults, (0, after.states.faults[0] & WARNED)
        )
        kept &= after.peak_kw <= problem.power_limit_kw[step]
        memory = memory[parent]
        if rules:
            memory, excess = problem.follow_rules(
                step,
                memory,
                variants[variant],
                after.states.link_flow_m3s,
                after.states.power_kw,
                after.volume_m3,
            )
            kept &= ~excess.any(axis=1)
        rows = np.r_[0, 1 + np.flatnonzero(kept[1:])]
        cost = cost[parent[rows]] + problem.cost_step(step, after.states.power_kw[rows])
        chosen = _select(after.volume_m3[rows], cost - after.volume_m3[rows] @ worth[step], width)
        rows = rows[chosen]
        cost = cost[chosen]
        volume_m3 = after.volume_m3[rows]
        memory = memory[rows]
        valves = after.valves[rows % len(after.valves)]
        layers.append((parent[rows], variants[variant[rows]]))
    node = int(cost.argmin())
    tuned = settings.copy()
    for step in reversed(range(problem.steps)):
        node, tuned[step] = (column[node] for column in layers[step])
    return tuned


def _hold_gains(problem: Problem, settings: Floats) -> Problem:
    """The problem in which that schedule's peak, level extremes and joint risk may not get worse."""
    run = simulate(problem, settings)
    volume_m3 = run.volume_m3[0]
    room_m3 = np.array([volume_m3 - problem.calendar.floor_m3, problem.calendar.ceiling_m3 - volume_m3])
    weights = problem.extreme_weights
    margins_m3 = np.where([weights < 0, weights > 0], room_m3, problem.margins_m3)
    return (
        problem.with_margins(margins_m3).with_risk_allocated(volume_m3).with_peaks_held(run.step_peak_kw[0])
    )


def _value_water(problem: Problem, budget: Budget) -> Floats:
    """By (step, tank)."""
    if problem.own:
        return np.tile(value_stored_water(problem, problem.own.run), (problem.steps, 1))
    return compute_water_values(problem, budget).per_m3


def tune_settings(problem: Problem, settings: Floats, budget: Budget) -> Floats:
    """A schedule that keeps the limits, with better speeds and openings."""
    problem = _hold_gains(problem, settings)
    rng = Stream.SPEEDS.start(budget.seed)
    cost = float(simulate(problem, settings).cost[0])
    stride = FIRST_STRIDE
    with suppress(OutOfBudget):
        worth = _value_water(problem, budget)
        while stride >= LAST_STRIDE:
            tuned = _run_pass(problem, settings, stride, worth, rng, budget)
            # EPANET's unbroken run may differ a little from its steps.
            settings = tuned if not problem.case.epanet or replay(problem, tuned).acceptable else settings
            before, cost = cost, float(simulate(problem, settings).cost[0])
            budget.found(cost)
            budget.progress(f"Tuning speeds and openings: cost {cost:,.2f}")
            if before - cost <= MIN_GAIN * abs(cost) * (stride / FIRST_STRIDE) ** 0.5:
                stride /= 2
    return settings
