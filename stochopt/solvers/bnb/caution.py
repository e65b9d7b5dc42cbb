"""Reranking a beam's nodes for dangers that the bound cannot see. It changes which are kept, never what is proved."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from formulations.arrays import Floats
from stochopt.solvers.bnb.tree import Nodes, Tree


def paced(tree: Tree, step: int, nodes: Nodes) -> Nodes:
    """Rank down nodes that use their starts far ahead of the clock: a bound may not know that they run out."""
    steps, max_starts = tree.problem.steps, tree.timers.max_starts
    if step == steps - 1 or not max_starts.any() or not nodes.size:
        return nodes
    ahead = np.maximum(
        nodes.switches[:, len(max_starts) :] - (2 + max_starts * (step + 1) // steps).astype(np.int16), 0
    )
    step_cost = abs(nodes.rank.min()) / steps
    return nodes._replace(
        rank=nodes.rank + 0.02 * step_cost * np.einsum("nr,nr->n", ahead, ahead, dtype=float)
    )


@dataclass(frozen=True)
class Caution:
    """One table a tank lets every tank run down to its limit at once, which real pumps cannot recover from.

    Beams that follow it die together at the next peak of demand. A small price on nearing a limit, and on starts,
    saves them. Which prices work varies from case to case, so several narrow beams beat one wide one.
    """

    safe_fill: Floats
    """By tank: 1 where running empty is the danger, and 0 where overflowing is."""
    tank_weights: Floats
    start_weight: float
    """Both are in costs of one hour."""

    @classmethod
    def drawn(cls, water_value: Floats, attempt: int) -> Self:
        """The first attempt is middling; the rest are random, and the same in every run."""
        rng, tanks = np.random.default_rng(attempt), water_value.shape[1]
        weights = (
            (rng.uniform(0, 0.3, tanks), rng.uniform(0, 0.08)) if attempt else (np.full(tanks, 0.12), 0.04)
        )
        return cls((water_value.mean(axis=0) >= 0).astype(float), *weights)

    def applied(self, tree: Tree, step: int, nodes: Nodes) -> Nodes:
        problem, left = tree.problem, 1 - (step + 1) / tree.problem.steps
        if not nodes.size or not left:
            return nodes
        danger = (
            (nodes.volume_m3 - problem.min_m3) / (problem.max_m3 - problem.min_m3) - self.safe_fill
        ) ** 2
        starts = nodes.switches[:, nodes.switches.shape[1] // 2 :].sum(axis=1)
        hour_cost = abs(nodes.rank.min()) / max(problem.step_s.sum() / 3600, 24)
        return nodes._replace(
            rank=nodes.rank + hour_cost * (danger @ self.tank_weights + self.start_weight * left * starts)
        )
