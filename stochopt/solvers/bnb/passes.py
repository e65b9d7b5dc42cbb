"""Passes through the tree. Each goes forward in time and keeps at most `width` nodes a step."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from formulations.arrays import Floats, Ints
from stochopt.solvers.bnb.caution import Caution, paced
from stochopt.solvers.bnb.merging import best_of_each_kind, mark_champions
from stochopt.solvers.bnb.tree import Nodes, Tree, joined

CostToGo = Callable[[int, Nodes], Floats]
"""The cost from a boundary to the end, for each node."""

NODES_A_BAND = 8  # in a pass for level extremes, so that nodes with other timers survive too
SAME_VOLUME_M3 = 1e-7  # sums of the same flows in another order differ by rounding alone


@dataclass(frozen=True)
class Found:
    settings: Floats | None = None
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


def _promising(bound: CostToGo, step: int, cutoff: float, nodes: Nodes) -> Nodes:
    least_total = nodes.cost + bound(step + 1, nodes)
    return nodes._replace(rank=least_total).take(np.flatnonzero(least_total < cutoff))


class Diversity:
    """Chooses the nodes of a beam. The best-ranked alone would be near copies, and would fail together."""

    def __init__(self, tree: Tree, width: int, by_switches: bool, frugal: bool) -> None:
        problem, self._nodes_a_cell, self._frugal = tree.problem, tree.nodes_a_cell, frugal
        self._problem, self._width, self._by_switches = problem, width, by_switches
        self._range_m3, tanks = problem.max_m3 - problem.min_m3, problem.network.tanks
        # A larger tank holds more of the cost, so it gets more cells.
        relative = self._range_m3 / np.exp(np.log(self._range_m3).mean())
        self._cell_m3 = self._range_m3 * relative**-0.3 / max((20 * width) ** (1 / tanks), 12)
        pairs = {pair for zone in problem.stations for pair in itertools.combinations(zone.tanks, 2)}
        self._pairs = np.array(sorted(pairs | {(k, k) for k in range(tanks)}) if tanks > 2 else [], np.int64)

    def select(self, nodes: Nodes) -> Nodes:
        # A bound made of one table a tank cannot see two tanks that trap each other, so every mix of the
        # levels of two neighbours keeps a node.
        champion = np.zeros(nodes.size, bool)
        if len(self._pairs):
            fill = np.maximum(nodes.volume_m3 - self._problem.min_m3, 0) / self._range_m3
            cells = max(int(math.sqrt(2 * self._width / len(self._pairs))), 1)
            mark_champions(fill, nodes.rank, self._pairs, cells, champion)
        if self._frugal:
            cells = max(self._width / 10, 1) ** (1 / len(self._range_m3))
            starts = nodes.switches[:, nodes.switches.shape[1] // 2 :].sum(axis=1)
            kinds = np.column_stack([nodes.volume_m3 * cells // self._range_m3, starts]).astype(np.int64)
            champion[best_of_each_kind(kinds, nodes.rank)] = True
        room = max(self._width - int(champion.sum()), self._width // 4, 1)
        rest = np.flatnonzero(~champion)
        if len(rest) > 12 * room:  # far more than the cells will merge
            rest = np.sort(rest[np.argpartition(nodes.rank[rest], 12 * room)[: 12 * room]])
        others = nodes.take(rest)
        kept, cut_off = thinned(
            others, self._cell_m3, others.switches[:, : None if self._by_switches else 0], room
        )
        # Size the next step's cells so that they merge `nodes_a_cell` nodes, on average, among those that count.
        crowding = (
            (others.rank <= cut_off).sum() / room / self._nodes_a_cell
            if cut_off < math.inf
            else 1 + 2 * (kept.size < others.size)
        )
        self._cell_m3 = np.maximum(
            self._cell_m3 / np.clip(crowding, 0.3, 3) ** (1 / len(self._cell_m3)), SAME_VOLUME_M3
        )
        return joined([kept, nodes.take(np.flatnonzero(champion))])


def beam_pass(
    tree: Tree,
    bound: CostToGo,
    cutoff: float,
    width: int,
    by_switches: bool,
    frugal: bool = False,
    caution: Caution | None = None,
) -> Found:
    """Look for a schedule cheaper than `cutoff`. This proves nothing.

    With `by_switches`, nodes whose timers or starts differ are never merged. With `frugal`, each
    total of starts used keeps its own nodes, however they rank.
    """
    nodes, origins, diversity = tree.root(), [], Diversity(tree, width, by_switches, frugal)
    for step in range(tree.problem.steps):
        nodes = tree.children(step, nodes, partial(_promising, bound, step, cutoff))
        nodes = paced(tree, step, nodes)
        nodes = diversity.select(caution.applied(tree, step, nodes) if caution else nodes)
        if not nodes.size:
            return Found()
        origins.append(nodes.origin)
    return Found(*tree.cheapest(origins, nodes))


def proof_pass(tree: Tree, bound: CostToGo, cutoff: float, width: int) -> Found:
    """Drop a node only for its bound, for an equal node that is cheaper, or for want of width.

    No schedule is then cheaper than the least of: the cutoff, the best found, and any bound dropped.
    """
    nodes, origins, least = tree.root(), [], cutoff
    for step in range(tree.problem.steps):
        nodes = tree.children(step, nodes, partial(_promising, bound, step, least))
        nodes, dropped = thinned(nodes, SAME_VOLUME_M3, nodes.switches, width)
        least = min(least, dropped)
        if not nodes.size:
            return Found(bound=least)
        origins.append(nodes.origin)
    best = int(nodes.cost.argmin())
    return Found(tree.schedule(origins, best), float(nodes.cost[best]), min(least, float(nodes.cost[best])))


def _spread_over(prospect: Floats, rank: Floats, width: int) -> Ints:
    """The rows of `width` nodes: the best-ranked of each band of prospects, then the second best, and so on."""
    bands = max(width // NODES_A_BAND, 1)
    band = np.floor(bands * (prospect - prospect.min()) / max(np.ptp(prospect), 1e-12))
    rows = np.lexsort([rank, band])
    place = np.arange(len(rows)) - np.searchsorted(band[rows], band[rows])
    return np.sort(rows[np.lexsort([rank[rows], place])[:width]])


def extremes_pass(tree: Tree, bound: CostToGo, cutoff: float, width: int, cells: int) -> tuple[Found, float]:
    """Among schedules cheaper than `cutoff`, look for the best level extremes. Also returns its score."""
    problem, weights = tree.problem, tree.problem.extreme_weights
    cell_m3 = (problem.max_m3 - problem.min_m3) / cells
    nodes, origins, score = tree.root(), [], np.zeros(1)
    for step in range(problem.steps):

        def scores(layer: Nodes, step: int = step, before: Floats = score) -> Floats:
            return np.asarray(before[layer.origin[:, 0]] + layer.volume_m3 @ weights[step])

        nodes = tree.children(step, nodes, partial(_promising, bound, step, cutoff))
        if step == problem.steps - 1:  # a bound may be below zero even here
            nodes = nodes.take(np.flatnonzero(nodes.cost < cutoff))
        if not nodes.size:
            return Found(), math.inf
        # The cheapest node of each score survives, as it is the likeliest to finish under the cutoff.
        grades: Ints = np.floor(scores(nodes) * cells).astype(np.int64)
        nodes, _ = thinned(nodes, cell_m3, np.column_stack([nodes.switches, grades]), nodes.size)
        if nodes.size > width:
            # The cheapest nodes alone would never spend the allowance.
            prospect = scores(nodes) + nodes.volume_m3 @ weights[step + 1 :].sum(axis=0)
            nodes = nodes.take(_spread_over(prospect, nodes.rank, width))
        origins.append(nodes.origin)
        score = scores(nodes)
    best = int(np.lexsort([nodes.cost, score.round(9)])[0])
    return Found(tree.schedule(origins, best), float(nodes.cost[best])), float(score[best])
