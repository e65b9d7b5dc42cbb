"""The one driver of a tree's layers: expand, select, and at the end trace a schedule back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from stochopt.solvers.tree.nodes import Nodes
from stochopt.solvers.tree.tree import Tree

Stage = Callable[[int, Nodes], Nodes]
"""From a step's children to those that go on."""


@dataclass(frozen=True)
class PassResult:
    """The best schedule of a pass, its cost, and the bound that the pass has proved."""

    settings: Floats | None = None
    cost: float = math.inf
    bound: float = -math.inf


class Sweep(NamedTuple):
    """How far a pass came: each layer's origins, and the last layer that has any nodes."""

    tree: Tree
    origins: list[Ints]
    nodes: Nodes

    @property
    def is_complete(self) -> bool:
        return len(self.origins) == self.tree.problem.steps

    def trace_modes(self, row: int) -> Ints:
        """By (step, zone): the modes that lead to a row of the last layer."""
        choices = []
        for origin in reversed(self.origins):
            row, choice = origin[row]
            choices.append(choice)
        return self.tree.problem.decode_modes(np.array(choices[::-1]))

    def find_cheapest(self) -> PassResult:
        if not self.is_complete:
            return PassResult()
        cost = self.nodes.cost
        for tracker in self.tree.trackers:
            cost = tracker.settle(self.nodes, cost)
        return PassResult(
            self.tree.problem.build_schedule(self.trace_modes(int(cost.argmin()))), float(cost.min())
        )


def sweep(tree: Tree, sift: Stage, select: Stage) -> Sweep:
    """`sift` ranks and thins each batch of children as it is made, and `select` chooses among the whole layer."""
    nodes = tree.root()
    origins = []
    for step in range(tree.problem.steps):
        children = tree.expand(step, nodes, partial(sift, step))
        if not (children.size and (children := select(step, children)).size):
            break
        nodes = children
        origins.append(nodes.origin)
    return Sweep(tree, origins, nodes)
