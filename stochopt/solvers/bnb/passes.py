"""Passes through the tree. Each goes forward in time and keeps at most `width` nodes a step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from stochopt.solvers.bnb.merging import best_of_each_kind
from stochopt.solvers.bnb.tree import Nodes, Tree

CostToGo = Callable[[int, Floats], Floats]
"""The cost from a boundary to the end, for rows of volumes."""

SAME_VOLUME_M3 = 1e-7  # sums of the same flows in another order differ by rounding alone


@dataclass(frozen=True)
class Found:
    on: Bools | None = None
    cost: float = math.inf
    bound: float = -math.inf


def thinned(nodes: Nodes, cell_m3: Floats | float, others: np.ndarray, width: int) -> tuple[Nodes, float]:
    """Keep the best node for each cell and row of `others`, then the best `width`.

    Also returns the least rank that the width cut off.
    """
    kinds = np.hstack([np.floor(nodes.volume_m3 / cell_m3).astype(np.int64), others.astype(np.int64)])
    rows, cut_off = best_of_each_kind(kinds, nodes.rank), math.inf
    if len(rows) > width:
        order = np.argpartition(nodes.rank[rows], width)
        rows, cut_off = np.sort(rows[order[:width]]), float(nodes.rank[rows[order[width]]])
    return nodes.take(rows), cut_off


def _promising(nodes: Nodes, least_total: Floats, cutoff: float) -> Nodes:
    return nodes._replace(rank=least_total).take(np.flatnonzero(least_total < cutoff))


def beam_pass(
    tree: Tree, bound: CostToGo, cutoff: float, width: int, cells: int, start_price: float
) -> Found:
    """Look for a schedule cheaper than `cutoff` among nodes that differ. This proves nothing."""
    problem, rules = tree.problem, len(tree.timers.states)
    cell_m3 = (problem.max_m3 - problem.min_m3) / cells
    nodes, origins = tree.root(), []
    for step in range(problem.steps):

        def sift(batch: Nodes, step: int = step) -> Nodes:
            batch = _promising(batch, batch.cost + bound(step + 1, batch.volume_m3), cutoff)
            if step < problem.steps - 1:
                batch.rank[:] += start_price * batch.switches[:, rules:].sum(axis=1)
            return batch

        nodes = tree.children(step, nodes, sift)
        nodes, _ = thinned(nodes, cell_m3, nodes.switches[:, :rules], width)
        if not nodes.size:
            return Found()
        origins.append(nodes.origin)
    best = int(nodes.cost.argmin())
    return Found(tree.schedule(origins, best), float(nodes.cost[best]))


def proof_pass(tree: Tree, bound: CostToGo, cutoff: float, width: int) -> Found:
    """Drop a node only for its bound, for an equal node that is cheaper, or for want of width.

    No schedule is then cheaper than the least of: the cutoff, the best found, and any bound dropped.
    """
    nodes, origins, least = tree.root(), [], cutoff
    for step in range(tree.problem.steps):

        def sift(batch: Nodes, step: int = step) -> Nodes:
            return _promising(batch, batch.cost + bound(step + 1, batch.volume_m3), least)  # noqa: B023

        nodes = tree.children(step, nodes, sift)
        nodes, dropped = thinned(nodes, SAME_VOLUME_M3, nodes.switches, width)
        least = min(least, dropped)
        if not nodes.size:
            return Found(bound=least)
        origins.append(nodes.origin)
    best = int(nodes.cost.argmin())
    return Found(tree.schedule(origins, best), float(nodes.cost[best]), min(least, float(nodes.cost[best])))


def extremes_pass(tree: Tree, bound: CostToGo, cutoff: float, width: int, cells: int) -> tuple[Found, float]:
    """Among schedules cheaper than `cutoff`, look for the best level extremes. Also returns its score."""
    problem = tree.problem
    cell_m3 = (problem.max_m3 - problem.min_m3) / cells
    nodes, origins, score = tree.root(), [], np.zeros(1)
    for step in range(problem.steps):

        def sift(batch: Nodes, step: int = step) -> Nodes:
            return _promising(batch, batch.cost + bound(step + 1, batch.volume_m3), cutoff)

        def scores(layer: Nodes, step: int = step, before: Floats = score) -> Floats:
            return np.asarray(before[layer.origin[:, 0]] + layer.volume_m3 @ problem.extreme_weights[step])

        # The cheapest node of each score survives, as it is the likeliest to finish under the cutoff.
        nodes = tree.children(step, nodes, sift)
        grades: Ints = np.floor(scores(nodes) * cells).astype(np.int64)
        nodes, _ = thinned(nodes, cell_m3, np.column_stack([nodes.switches, grades]), width)
        if not nodes.size:
            return Found(), math.inf
        origins.append(nodes.origin)
        score = scores(nodes)
    best = int(np.lexsort([nodes.cost, score.round(9)])[0])
    return Found(tree.schedule(origins, best), float(nodes.cost[best])), float(score[best])
