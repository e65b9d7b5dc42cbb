"""Diagnosis by beam search: where an infeasible problem gets stuck, and by how much.

The beam ignores cost, and keeps a wide spread of volumes for as long as any node keeps the limits.
"""

from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.tree.passes import merge_states
from stochopt.solvers.tree.tree import Nodes, Tree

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
    nodes = tree.root()
    for step in range(problem.steps):
        middle_m3 = (problem.low_m3[step] + problem.high_m3[step]) / 2

        def by_position(batch: Nodes, middle_m3: Floats = middle_m3) -> Nodes:
            off_centre = (np.abs(batch.volume_m3 - middle_m3) / range_m3).sum(axis=1)
            return batch._replace(rank=-off_centre if towards_limits else off_centre)

        def closest(batch: Nodes, step: int = step) -> Nodes:
            miss_m3 = np.maximum(
                problem.low_m3[step] - batch.volume_m3, batch.volume_m3 - problem.high_m3[step]
            )
            miss = np.maximum(miss_m3 / range_m3, 0).sum(axis=1)
            return batch._replace(rank=miss).take(np.argsort(miss)[:1])

        children = tree.expand(step, nodes, by_position)
        if not children.size:
            children = tree.expand(step, nodes, closest, limits=False)
            closest_m3 = children.volume_m3[children.rank.argmin()] if children.size else None
            return DeadEnd(step, nodes.volume_m3[0], closest_m3)
        nodes, _ = merge_states(children, cell_m3, children.rule_states, width)
    return None


def find_dead_end(problem: Problem, budget: Budget) -> DeadEnd | None:
    """Follow a wide spread of schedules, whatever they cost, for as long as any keeps the limits."""
    if problem.choices > MAX_CHILDREN:
        return None
    tree = Tree(problem, budget)
    ends = [end for towards_limits in (True, False) if (end := _follow(tree, towards_limits))]
    return max(ends, key=lambda end: end.step, default=None)
