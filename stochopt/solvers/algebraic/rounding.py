"""Rounding a relaxed plan: whole pumps, chosen so that the tanks follow the relaxed volumes.

This is combinatorial integral approximation (Sager, Jung and Kirches, 2011) on the exact hydraulics. A beam
search keeps the partial schedules that have strayed least and have broken no limit or rule. Cost plays no
part until the cheapest of the finished schedules is picked.
"""

import numpy as np

from formulations.common.arrays import Bools, Floats
from stochopt.solvers.tree.passes import count_cells_a_tank, merge_states
from stochopt.solvers.tree.tree import Nodes, Tree


def follow(tree: Tree, target_m3: Floats, width: int, allowed: Bools | None = None) -> Floats | None:
    """The cheapest of the schedules that follow the target. `allowed` is by (step, choice of modes)."""
    problem = tree.problem
    range_m3 = problem.max_m3 - problem.min_m3
    cell_m3 = range_m3 / count_cells_a_tank(width, problem.network.tanks)
    nodes = tree.root()
    origins = []
    for step in range(problem.steps):

        def ranked(children: Nodes, step: int = step, parents: Nodes = nodes) -> Nodes:
            if allowed is not None:
                children = children.take(np.flatnonzero(allowed[step, children.origin[:, 1]]))
            strayed = (((children.volume_m3 - target_m3[step]) / range_m3) ** 2).sum(axis=1)
            children = children._replace(rank=parents.rank[children.origin[:, 0]] + strayed)
            return merge_states(children, cell_m3, children.rule_states, width)[0]

        children = tree.expand(step, nodes, ranked)
        nodes, _ = merge_states(children, cell_m3, children.rule_states, width)
        if not nodes.size:
            return None
        origins.append(nodes.origin)
    return tree.schedule(origins, int(nodes.cost.argmin()))
