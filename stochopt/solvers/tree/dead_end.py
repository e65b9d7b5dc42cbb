"""Diagnosis by beam search: where an infeasible problem gets stuck, and by how much.

The beam ignores cost, and keeps a wide spread of volumes for as long as any node keeps the limits.
"""

from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.tree.nodes import Nodes
from stochopt.solvers.tree.passes import merge_states
from stochopt.solvers.tree.sweep import sweep
from stochopt.solvers.tree.tree import Tree

WIDTH = 2_000
MAX_CHILDREN = 1_000_000


@dataclass(frozen=True)
class DeadEnd:
    step: int
    before_m3: Floats
    """Volumes that some schedule reaches at the step's start."""
    closest_m3: Floats | None
    """The volumes at its end that miss the limits least; None if no pumps may run in any way."""


def _follow(tree: Tree, towards_limits: bool) -> DeadEnd | None:
    problem = tree.problem
    width = min(WIDTH, MAX_CHILDREN // problem.choices)
    range_m3 = problem.max_m3 - problem.min_m3
    cell_m3 = range_m3 / max((width / 2) ** (1 / problem.network.tanks), 4)

    def rank_by_position(step: int, nodes: Nodes) -> Nodes:
        middle_m3 = (problem.low_m3[step] + problem.high_m3[step]) / 2
        off_centre = (np.abs(nodes.volume_m3 - middle_m3) / range_m3).sum(axis=1)
        return nodes._replace(rank=-off_centre if towards_limits else off_centre)

    def keep_closest(nodes: Nodes) -> Nodes:
        miss = np.maximum(problem.measure_miss_m3(nodes.volume_m3, step) / range_m3, 0).sum(axis=1)
        return nodes._replace(rank=miss).take(np.argsort(miss)[:1])

    swept = sweep(tree, rank_by_position, lambda _, n: merge_states(n, cell_m3, n.rule_states, width)[0])
    if swept.is_complete:
        return None
    step = len(swept.origins)
    children = tree.expand(step, swept.nodes, keep_closest, limits=False)
    closest_m3 = children.volume_m3[children.rank.argmin()] if children.size else None
    return DeadEnd(step, swept.nodes.volume_m3[0], closest_m3)


def find_dead_end(problem: Problem, budget: Budget) -> DeadEnd | None:
    """Follow a wide spread of schedules, whatever they cost, for as long as any keeps the limits."""
    if problem.choices > MAX_CHILDREN:
        return None
    tree = Tree(problem, budget)
    ends = [end for towards_limits in (True, False) if (end := _follow(tree, towards_limits))]
    return max(ends, key=lambda end: end.step, default=None)
