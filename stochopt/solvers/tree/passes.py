"""Beam search and breadth-first branch-and-bound through the tree, each forward in time.

A pass keeps at most `width` nodes a step, ranked by their cost plus a bound or a heuristic for the cost-to-go.
The beam search merges nodes of nearly the same state, and proves nothing. The proof pass merges only equal ones, so
the least bound that it drops is a bound on the whole problem. A third pass serves a lexicographic second objective.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from formulations.common.arrays import Floats, Ints
from stochopt.solvers.tree.merging import mark_elites, select_best_by_key
from stochopt.solvers.tree.nodes import Nodes, PathSum, join_nodes
from stochopt.solvers.tree.penalties import RankPenalty, penalise_early_starts
from stochopt.solvers.tree.sweep import PassResult, Sweep, sweep
from stochopt.solvers.tree.tree import Tree

CostToGo = Callable[[int, Nodes], Floats]
"""The cost from a boundary to the end, for each node."""

NODES_A_BAND = 8  # in a pass for level extremes, so that nodes with other timers survive too
SAME_VOLUME_M3 = 1e-7  # sums of the same flows in another order differ by rounding alone
CELLS_A_NODE = 20  # at the first step; later cells adapt to how crowded they prove
MIN_CELLS_A_TANK = 12  # so that many tanks do not leave each with a cell or two
SIZE_EXPONENT = (
    0.3  # a larger tank holds more of the cost, so its cells grow in number with this power of its size
)
NODES_A_STRATUM_CELL = 10  # of the width, for the grid in which each count of starts keeps a node
MIN_RANKED_PART = 4  # elite nodes leave at least one in so many places to the best-ranked
MAX_NODES_A_PLACE = 12  # far more than the cells will merge, so the rest need not be sorted
CROWDING_RANGE = (0.3, 3)  # limits the change of the cells from one step to the next


def count_cells_a_tank(width: int, tanks: int) -> float:
    """The size of the first grid on which a beam of that width merges its nodes."""
    return float(max((CELLS_A_NODE * width) ** (1 / tanks), MIN_CELLS_A_TANK))


def merge_states(
    nodes: Nodes, cell_m3: Floats | float, others: np.ndarray, width: int
) -> tuple[Nodes, float]:
    """Merge states: keep the best node for each cell of volumes and row of `others`, then the best `width`.

    Also returns the least rank that the width cut off.
    """
    keys = np.hstack([np.floor(nodes.volume_m3 / cell_m3).astype(np.int64), others.astype(np.int64)])
    rows = select_best_by_key(keys, nodes.rank)
    cut_off = math.inf
    if len(rows) > width:
        order = np.argpartition(nodes.rank[rows], width)
        cut_off = float(nodes.rank[rows[order[width]]])
        rows = np.sort(rows[order[:width]])
    return nodes.take(rows), cut_off


def _prune_by_bound(bound: CostToGo, cutoff: float, step: int, nodes: Nodes) -> Nodes:
    least_total = nodes.cost + bound(step + 1, nodes)
    return nodes._replace(rank=least_total).take(np.flatnonzero(least_total < cutoff))


class Diversity:
    """The diversified choice of a beam's nodes. The best-ranked alone would be near copies, and would fail together."""

    def __init__(self, tree: Tree, width: int, by_rule_states: bool, by_start_count: bool) -> None:
        problem = tree.problem
        self._nodes_a_cell = tree.nodes_a_cell
        self._by_start_count = by_start_count
        self._problem = problem
        self._width = width
        self._by_rule_states = by_rule_states
        self._range_m3 = problem.max_m3 - problem.min_m3
        tanks = problem.network.tanks
        relative = self._range_m3 / np.exp(np.log(self._range_m3).mean())
        self._cell_m3 = self._range_m3 * relative**-SIZE_EXPONENT / count_cells_a_tank(width, tanks)
        pairs = {pair for zone in problem.stations for pair in itertools.combinations(zone.tanks, 2)}
        self._pairs = np.array(sorted(pairs | {(k, k) for k in range(tanks)}) if tanks > 2 else [], np.int64)

    def select(self, nodes: Nodes) -> Nodes:
        # A bound made of one table a tank cannot see two tanks that trap each other, so every mix of the
        # levels of two neighbours keeps a node.
        elite = np.zeros(nodes.size, bool)
        if len(self._pairs):
            fill = np.maximum(nodes.volume_m3 - self._problem.min_m3, 0) / self._range_m3
            cells = max(int(math.sqrt(2 * self._width / len(self._pairs))), 1)
            mark_elites(fill, nodes.rank, self._pairs, cells, elite)
        if self._by_start_count:
            cells = max(self._width / NODES_A_STRATUM_CELL, 1) ** (1 / len(self._range_m3))
            starts = nodes.rule_states[:, nodes.rule_states.shape[1] // 2 :].sum(axis=1)
            keys = np.column_stack([nodes.volume_m3 * cells // self._range_m3, starts]).astype(np.int64)
            elite[select_best_by_key(keys, nodes.rank)] = True
        room = max(self._width - int(elite.sum()), self._width // MIN_RANKED_PART, 1)
        rest = np.flatnonzero(~elite)
        most = MAX_NODES_A_PLACE * room
        if len(rest) > most:
            rest = np.sort(rest[np.argpartition(nodes.rank[rest], most)[:most]])
        others = nodes.take(rest)
        kept, cut_off = merge_states(
            others, self._cell_m3, others.rule_states[:, : None if self._by_rule_states else 0], room
        )
        # Size the next step's cells so that they merge `nodes_a_cell` nodes, on average, among those that count.
        if cut_off < math.inf:
            crowding = (others.rank <= cut_off).sum() / room / self._nodes_a_cell
        elif kept.size < others.size:  # nodes were merged although there was room for them
            crowding = CROWDING_RANGE[1]
        else:
            crowding = 1
        self._cell_m3 = np.maximum(
            self._cell_m3 / np.clip(crowding, *CROWDING_RANGE) ** (1 / len(self._cell_m3)), SAME_VOLUME_M3
        )
        return join_nodes([kept, nodes.take(np.flatnonzero(elite))])


def _select_by_stratum(tree: Tree, diversities: list[Diversity], nodes: Nodes) -> Nodes:
    if len(diversities) == 1:
        return diversities[0].select(nodes)
    strata = tree.stratify(nodes)
    present = np.flatnonzero(np.bincount(strata))
    return join_nodes([diversities[k].select(nodes.take(np.flatnonzero(strata == k))) for k in present])


def run_beam(
    tree: Tree,
    bound: CostToGo,
    cutoff: float,
    width: int,
    by_rule_states: bool,
    by_start_count: bool = False,
    penalty: RankPenalty | None = None,
) -> Sweep:
    """Search by beam for a schedule cheaper than `cutoff`. This proves nothing.

    With `by_rule_states`, nodes whose timers or starts differ are never merged. With `by_start_count` the beam is
    stratified: each total of starts keeps its own nodes, however they rank.
    """
    width = max(width // math.isqrt(tree.strata), 1)  # few strata are ever full
    diversities = [Diversity(tree, width, by_rule_states, by_start_count) for _ in range(tree.strata)]

    def select(step: int, nodes: Nodes) -> Nodes:
        nodes = penalise_early_starts(tree, step, nodes)
        return _select_by_stratum(tree, diversities, penalty.apply(tree, step, nodes) if penalty else nodes)

    return sweep(tree, partial(_prune_by_bound, bound, cutoff), select)


def run_proof_pass(tree: Tree, bound: CostToGo, cutoff: float, width: int) -> PassResult:
    """Drop a node only for its bound, for an equal node that is cheaper, or for want of width.

    No schedule is then cheaper than the least of: the cutoff, the best found, and any bound dropped.
    """
    nodes = tree.root()
    origins = []
    least = cutoff
    for step in range(tree.problem.steps):
        nodes = tree.expand(step, nodes, partial(_prune_by_bound, bound, least, step))
        if not nodes.size:
            return PassResult(bound=least)
        nodes, dropped = merge_states(nodes, SAME_VOLUME_M3, tree.identify(nodes), width)
        least = min(least, dropped)
        origins.append(nodes.origin)
    found = Sweep(tree, origins, nodes).find_cheapest()
    return PassResult(found.settings, found.cost, min(least, found.cost))


def _spread_over(prospect: Floats, rank: Floats, width: int) -> Ints:
    """The rows of `width` nodes: the best-ranked of each band of prospects, then the second best, and so on."""
    bands = max(width // NODES_A_BAND, 1)
    band = np.floor(bands * (prospect - prospect.min()) / max(np.ptp(prospect), 1e-12))
    rows = np.lexsort([rank, band])
    place = np.arange(len(rows)) - np.searchsorted(band[rows], band[rows])
    return np.sort(rows[np.lexsort([rank[rows], place])[:width]])


def run_extremes_pass(
    tree: Tree, bound: CostToGo, cutoff: float, width: int, cells: int
) -> tuple[PassResult, float]:
    """Among schedules cheaper than `cutoff`, look for the best level extremes. Also returns its score."""
    problem = tree.problem
    weights = tree.problem.extreme_weights
    cell_m3 = (problem.max_m3 - problem.min_m3) / cells

    def select(step: int, nodes: Nodes) -> Nodes:
        if step == problem.steps - 1:  # a bound may be below zero even here
            nodes = nodes.take(np.flatnonzero(nodes.cost < cutoff))
        # The cheapest node of each score survives, as it is the likeliest to finish under the cutoff.
        grades: Ints = np.floor(nodes.state["score"] * cells).astype(np.int64)
        nodes, _ = merge_states(nodes, cell_m3, np.column_stack([nodes.rule_states, grades]), nodes.size)
        if nodes.size <= width:
            return nodes
        # The cheapest nodes alone would never spend the allowance.
        prospect = nodes.state["score"] + nodes.volume_m3 @ weights[step + 1 :].sum(axis=0)
        return nodes.take(_spread_over(prospect, nodes.rank, width))

    scored = tree.with_tracker(PathSum("score", lambda step, nodes: nodes.volume_m3 @ weights[step]))
    swept = sweep(scored, partial(_prune_by_bound, bound, cutoff), select)
    if not swept.is_complete:
        return PassResult(), math.inf
    cost, score = swept.nodes.cost, swept.nodes.state["score"]
    best = int(np.lexsort([cost, score.round(9)])[0])
    return PassResult(problem.build_schedule(swept.trace_modes(best)), float(cost[best])), float(score[best])
