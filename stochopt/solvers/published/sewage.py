"""The sewage paper's own algorithm (Tevyashev, Nikitenko and Matviyenko, 2015).

Tariff bands are filled with all pumps, cheapest first, until the tank can be kept. The pump counts of the
last band, the marginal one, are then enumerated, up to the m pump-hours that move the day's inflow (its steps 1
and 5); more expensive bands stay off. The level extremes (24) and (25) decide among the cheapest. It proves nothing.

The paper takes a pump's flow as constant, so combinations with the same pump-hours so far are equivalent.
Here they differ slightly. So the cheapest, the emptiest and the fullest are kept: first of each such set, which is
quick, and then of each small range of volumes within it, which comes close to keeping them all.
"""

import math
from contextlib import suppress

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.contract import Solution
from stochopt.solvers.published.extremes import choose_by_extremes, pick_schedule
from stochopt.solvers.tree.merging import select_best_by_key
from stochopt.solvers.tree.nodes import Nodes, PathSum
from stochopt.solvers.tree.sweep import sweep
from stochopt.solvers.tree.tree import Tree

VOLUME_CELLS = 2_000


def _find_marginal_band(problem: Problem, band: Ints) -> int:
    """The first band at which running all pumps in it and in all cheaper ones is enough."""
    volumes_m3 = [
        simulate(problem, np.outer(band <= last, problem.network.setting_range[:, 1])).volume_m3[0]
        for last in range(-1, band.max() + 1)
    ]
    drains = volumes_m3[-1][-1, 0] < volumes_m3[0][-1, 0]
    enough = [(v <= problem.high_m3).all() if drains else (v >= problem.low_m3).all() for v in volumes_m3[1:]]
    return enough.index(True) if any(enough) else int(band.max())


def _count_needed_pump_steps(problem: Problem) -> float:
    """The paper's m, or more where the limits ask for more. A pump's flow q0 is the least: that beside all others."""
    settings = np.tile(problem.network.setting_range[:, 1], (problem.steps, 1))
    idle_m3, busy_m3 = simulate(problem, np.array([0 * settings, settings])).volume_m3[..., 0]
    moved_m3 = np.abs(np.diff(busy_m3 - idle_m3, prepend=0)).min() / problem.network.pumps
    beyond_m3 = np.maximum(idle_m3 - problem.high_m3[:, 0], problem.low_m3[:, 0] - idle_m3).max()
    needed_m3 = max(abs(idle_m3[-1] - problem.initial_m3[0]), beyond_m3)
    return math.ceil(needed_m3 / moved_m3) if moved_m3 > 0 else math.inf


def _enumerate(tree: Tree, full: Bools, off: Bools, most_pump_steps: float, by_volume: bool) -> list[Floats]:
    """The best schedules with all pumps on in the `full` steps and none in the `off` steps."""
    problem = tree.problem
    weights = problem.extreme_weights
    still_due = problem.network.pumps * (full.sum() - full.cumsum())

    def count_pumps(_: int, nodes: Nodes) -> Ints:
        return np.asarray(problem.decode_modes(nodes.choice).sum(axis=1))  # one pool: its mode is its count

    def keep_to_bands(step: int, nodes: Nodes) -> Nodes:
        count = count_pumps(step, nodes)
        allowed = (count == problem.network.pumps) if full[step] else (count == 0) | ~off[step]
        allowed &= nodes.state["pump_steps"] + still_due[step] <= most_pump_steps
        return nodes.take(np.flatnonzero(allowed))

    def select(_: int, nodes: Nodes) -> Nodes:
        cell = np.floor(problem.fill(nodes.volume_m3) * VOLUME_CELLS * by_volume).astype(np.int64)
        keys = np.column_stack([nodes.state["pump_steps"], cell[:, 0]])
        ranks = [nodes.cost, nodes.volume_m3[:, 0].copy(), -nodes.volume_m3[:, 0]]
        ranks += [nodes.state["extremes"]] * bool(weights.any())
        return nodes.take(np.unique([select_best_by_key(keys, rank) for rank in ranks]))

    tree = tree.with_tracker(PathSum("pump_steps", count_pumps))
    tree = tree.with_tracker(PathSum("extremes", lambda step, nodes: nodes.volume_m3 @ weights[step]))
    found = sweep(tree, keep_to_bands, select)
    if not found.is_complete:
        return []
    rows = {
        int(found.nodes.cost.argmin()),
        choose_by_extremes(problem, found.nodes.cost, found.nodes.state["extremes"]),
    }
    return [problem.build_schedule(found.trace_modes(row)) for row in sorted(rows)]


def enumerate_marginal_band(problem: Problem, budget: Budget) -> Solution:
    band = np.unique(problem.price_per_kwh, return_inverse=True)[1]
    tree = Tree(problem, budget)
    marginal = _find_marginal_band(problem, band)
    bands = int(band.max()) + 1
    # Where the paper's rule leaves no schedule, lift its bound, open the cheaper bands one by one, then the others.
    trials = [(marginal, marginal, _count_needed_pump_steps(problem))]
    trials += [(first, marginal, math.inf) for first in range(marginal, -1, -1)]
    trials += [(0, last, math.inf) for last in range(marginal + 1, bands)]
    found: list[Floats] = []
    notes: tuple[str, ...] = ()
    with suppress(OutOfBudget):
        for first, last, most_pump_steps in trials:
            budget.progress(f"Enumerating tariff bands {first + 1} to {last + 1} of {bands}")
            if (first, last, most_pump_steps) != trials[0]:
                notes = (
                    f"The paper's rule, which enumerates tariff band {marginal + 1} of {bands} within a bound on the "
                    f"pump-hours, gave no schedule; bands {first + 1} to {last + 1} were enumerated without it.",
                )
            for by_volume in (False, True):
                found += _enumerate(tree, band < first, band > last, most_pump_steps, by_volume)
            if found:
                break
    return Solution(pick_schedule(problem, found), notes=notes) if found else Solution(None)
