"""The sewage paper's own algorithm (Tevyashev, Nikitenko and Matviyenko, 2015).

Tariff bands are filled with all pumps, cheapest first, until the tank can be kept. The pump counts of the
last band, the marginal one, are then enumerated; more expensive bands stay off. It proves nothing.

The paper takes a pump's flow as constant, so combinations with the same pump-hours so far are equivalent.
Here they differ slightly. So the cheapest, the emptiest and the fullest are kept: first of each such set, which is
quick, and then of each small range of volumes within it, which comes close to keeping them all.
"""

from contextlib import suppress

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.contract import Solution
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


def _enumerate(tree: Tree, full: Bools, off: Bools, by_volume: bool) -> Floats | None:
    """The cheapest schedule with all pumps on in the `full` steps and none in the `off` steps."""
    problem = tree.problem

    def count_pumps(_: int, nodes: Nodes) -> Ints:
        return np.asarray(problem.decode_modes(nodes.choice).sum(axis=1))  # one pool: its mode is its count

    def keep_to_bands(step: int, nodes: Nodes) -> Nodes:
        count = count_pumps(step, nodes)
        allowed = (count == problem.network.pumps) if full[step] else (count == 0) | ~off[step]
        return nodes.take(np.flatnonzero(allowed))

    def select(_: int, nodes: Nodes) -> Nodes:
        cell = np.floor(problem.fill(nodes.volume_m3) * VOLUME_CELLS * by_volume).astype(np.int64)
        keys = np.column_stack([nodes.state["pump_steps"], cell[:, 0]])
        ranks = nodes.cost, nodes.volume_m3[:, 0].copy(), -nodes.volume_m3[:, 0]
        return nodes.take(np.unique([select_best_by_key(keys, rank) for rank in ranks]))

    return (
        sweep(tree.with_tracker(PathSum("pump_steps", count_pumps)), keep_to_bands, select)
        .find_cheapest()
        .settings
    )


def enumerate_marginal_band(problem: Problem, budget: Budget) -> Solution:
    band = np.unique(problem.price_per_kwh, return_inverse=True)[1]
    tree = Tree(problem, budget)
    marginal = _find_marginal_band(problem, band)
    bands = int(band.max()) + 1
    # Where the paper's rule leaves no schedule, open the cheaper bands one by one, then the more expensive.
    spans = [(first, marginal) for first in range(marginal, -1, -1)]
    spans += [(0, last) for last in range(marginal + 1, bands)]
    for first, last in spans:
        budget.progress(f"Enumerating tariff bands {first + 1} to {last + 1} of {bands}")
        found = []
        with suppress(OutOfBudget):
            for by_volume in (False, True):
                found.append(_enumerate(tree, band < first, band > last, by_volume))
        schedules = (one for one in found if one is not None)
        settings = min(schedules, key=lambda one: simulate(problem, one).cost[0], default=None)
        if settings is None and len(found) < 2:
            break
        if settings is not None:
            note = (
                f"The paper's rule, which enumerates tariff band {marginal + 1} of {bands} alone, gave no "
                f"schedule; bands {first + 1} to {last + 1} were enumerated."
            )
            return Solution(settings, notes=(note,) if first < last else ())
    return Solution(None)
