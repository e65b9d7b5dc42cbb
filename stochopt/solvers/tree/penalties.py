"""Penalties on a node's rank, which diversify a beam search against dangers that the bound cannot see.

They change which nodes are kept, never what is proved.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from formulations.common.arrays import Floats
from stochopt.solvers.tree.nodes import Nodes
from stochopt.solvers.tree.tree import Tree

FREE_STARTS_AHEAD = 2  # of an even pace through the horizon, since starts gather in the cheap hours
EARLY_START_STEPS = 0.02  # the penalty on the square of any further ones, in costs of one step
# In costs of one hour: small, so that they decide only among nodes that rank nearly alike.
USUAL_TANK_WEIGHT = 0.12
MAX_TANK_WEIGHT = 0.3
USUAL_START_WEIGHT = 0.04
MAX_START_WEIGHT = 0.08


def penalise_early_starts(tree: Tree, step: int, nodes: Nodes) -> Nodes:
    """Rank down nodes that use their starts far ahead of the clock: a bound may not know that they run out."""
    steps = tree.problem.steps
    max_starts = tree.automata.max_starts
    if step == steps - 1 or not max_starts.any():
        return nodes
    ahead = np.maximum(
        nodes.rule_states[:, len(max_starts) :]
        - (FREE_STARTS_AHEAD + max_starts * (step + 1) // steps).astype(np.int16),
        0,
    )
    step_cost = abs(nodes.rank.min()) / steps
    return nodes._replace(
        rank=nodes.rank + EARLY_START_STEPS * step_cost * np.einsum("nr,nr->n", ahead, ahead, dtype=float)
    )


@dataclass(frozen=True)
class RankPenalty:
    """A small penalty on nearing a level limit, and on starts.

    The Lagrangian bound lets every tank run down to its limit at once, which real pumps cannot recover from. Beams that
    follow it die together at the next peak of demand. Which weights save them varies from case to case, so several
    narrow beams beat one wide one.
    """

    safe_fill: Floats
    """By tank: 1 where running empty is the danger, and 0 where overflowing is."""
    tank_weights: Floats
    start_weight: float
    """Both are in costs of one hour."""

    @classmethod
    def draw(cls, water_value: Floats, attempt: int) -> Self:
        """The first attempt is middling; the rest are random, and the same in every run."""
        rng = np.random.default_rng(attempt)
        tanks = water_value.shape[1]
        safe_fill = (water_value.mean(axis=0) >= 0).astype(float)
        if attempt == 0:
            return cls(safe_fill, np.full(tanks, USUAL_TANK_WEIGHT), USUAL_START_WEIGHT)
        return cls(safe_fill, rng.uniform(0, MAX_TANK_WEIGHT, int(tanks)), rng.uniform(0, MAX_START_WEIGHT))

    def apply(self, tree: Tree, step: int, nodes: Nodes) -> Nodes:
        problem = tree.problem
        left = 1 - (step + 1) / tree.problem.steps
        if not left:
            return nodes
        danger = (
            (nodes.volume_m3 - problem.min_m3) / (problem.max_m3 - problem.min_m3) - self.safe_fill
        ) ** 2
        starts = nodes.rule_states[:, nodes.rule_states.shape[1] // 2 :].sum(axis=1)
        hour_cost = abs(nodes.rank.min()) / max(problem.step_s.sum() / 3600, 24)
        return nodes._replace(
            rank=nodes.rank + hour_cost * (danger @ self.tank_weights + self.start_weight * left * starts)
        )
