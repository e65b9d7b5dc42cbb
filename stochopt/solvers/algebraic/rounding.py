"""Rounding a relaxed plan: whole pumps, chosen so that the tanks follow the relaxed volumes.

This is combinatorial integral approximation (Sager, Jung and Kirches, 2011) on the exact hydraulics. A beam
search keeps the partial schedules that have strayed least and have broken no limit or rule. Cost plays no
part until the cheapest of the finished schedules is picked.
"""

from collections.abc import Iterator

import numpy as np

from formulations.common.arrays import Bools, Floats
from stochopt.solvers.tree.nodes import Nodes, PathSum
from stochopt.solvers.tree.passes import count_cells_a_tank, merge_states
from stochopt.solvers.tree.sweep import sweep
from stochopt.solvers.tree.tree import Tree

MAX_SCHEDULES = 20


def follow(tree: Tree, target_m3: Floats, width: int, allowed: Bools | None = None) -> Iterator[Floats]:
    """The cheapest schedules that follow the target, in order. `allowed` is by (step, choice of modes)."""
    problem = tree.problem
    range_m3 = problem.max_m3 - problem.min_m3
    cell_m3 = range_m3 / count_cells_a_tank(width, problem.network.tanks)

    def measure_straying(step: int, nodes: Nodes) -> Floats:
        return np.asarray((((nodes.volume_m3 - target_m3[step]) / range_m3) ** 2).sum(axis=1))

    def select(step: int, nodes: Nodes) -> Nodes:
        if allowed is not None:
            nodes = nodes.take(np.flatnonzero(allowed[step, nodes.choice]))
        return merge_states(nodes._replace(rank=nodes.state["strayed"]), cell_m3, nodes.rule_states, width)[0]

    swept = sweep(tree.with_tracker(PathSum("strayed", measure_straying)), select, select)
    for row in np.argsort(swept.nodes.cost, kind="stable")[: MAX_SCHEDULES * swept.is_complete]:
        yield problem.build_schedule(swept.trace_modes(row))
