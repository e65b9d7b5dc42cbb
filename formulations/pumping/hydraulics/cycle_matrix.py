"""The spanning forest and cycle matrix of the links that are open.

All tanks and sources form one root. Flows in the forest satisfy Kirchhoff's first law by construction.
Each other link closes one loop, or one path between two fixed heads, and gives one equation of the
second law. The cycle matrix C has a row for each loop: +1 or -1 where a link runs with it or against it.
"""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.hydraulics.network import Network

Forest = dict[int, tuple[int, int, int]]


class Circuit(NamedTuple):
    looped: Ints
    """The links that lie on a loop."""
    column_start: Ints
    """Column i of C, that of link looped[i], is entries[column_start[i] : column_start[i + 1]]."""
    entries: Ints
    """Rows of (loop, sign)."""
    loops: int
    forest: Ints
    """Rows of (junction, parent node, link, +1 if the link points at the junction), parents first."""
    forced: Ints
    """Running pumps of fixed flow."""
    open_links: Ints
    cut_off: Ints
    """Junctions that no open link joins to a fixed head."""
    one_way: Bools
    flow_range_m3s: Floats
    power_curves: Floats
    law_factors: Floats | None


def build_spanning_forest(network: Network, links: list[int], one_way: Bools) -> Forest:
    """For each junction that can be reached, its parent, its link and the link's sign.

    Breadth first, which keeps loops short. Check valves come last: their law is stiff, and as a chord
    a valve touches one diagonal entry of the Newton matrix alone.
    """
    neighbours = defaultdict(list)
    for link in links:
        start, end = network.ends[link].tolist()
        neighbours[start].append((end, start, link, 1))
        neighbours[end].append((start, end, link, -1))
    forest: Forest = {}
    plain: deque[tuple[int, int, int, int]] = deque()
    valves: deque[tuple[int, int, int, int]] = deque()

    def reach(node: int) -> None:
        for arc in neighbours[node]:
            (valves if one_way[arc[2]] else plain).append(arc)

    for root in range(network.fixed_nodes):
        reach(root)
    while plain or valves:
        node, parent, link, sign = (plain or valves).popleft()
        if node >= network.fixed_nodes and node not in forest:
            forest[node] = (parent, link, sign)
            reach(node)
    return forest


def build_cycle_matrix(network: Network, forest: Forest, chords: list[int]) -> Ints:
    """By (chord, link)."""
    matrix = np.zeros((len(chords), network.links), np.int64)
    for loop, chord in zip(matrix, chords, strict=True):
        loop[chord] = 1
        for node, direction in zip(network.ends[chord].tolist(), (1, -1), strict=True):
            while node in forest:  # down from the root to the chord's start, and back up from its end
                node, link, sign = forest[node]
                loop[link] += direction * sign
    return matrix


def build_circuit(network: Network, links: list[int], junctions: list[int], settings: Floats) -> Circuit:
    open_links = [link for link in links if link >= network.switches or settings[link]]
    tuning = network.apply_settings(settings)
    one_way, flow_range_m3s = network.logic.valve_limits(settings > 0, network.one_way, tuning.flow_range_m3s)
    governed = [link for link in open_links if not network.fixed_flow[link]]
    forest = build_spanning_forest(network, governed, one_way)
    cut_off = [node for node in junctions if node not in forest]
    in_forest = {link for _, link, _ in forest.values()}
    chords = [link for link in governed if link not in in_forest and network.ends[link, 0] not in cut_off]
    matrix = build_cycle_matrix(network, forest, chords)
    looped = np.flatnonzero(matrix.any(axis=0))
    columns, rows = np.nonzero(matrix[:, looped].T)
    return Circuit(
        looped=looped,
        column_start=np.searchsorted(columns, np.arange(looped.size + 1)),
        entries=np.column_stack([rows, matrix[rows, looped[columns]]]),
        loops=len(chords),
        forest=np.array([(node, *arc) for node, arc in forest.items()], np.int64).reshape(-1, 4),
        forced=np.array([link for link in open_links if network.fixed_flow[link]], np.int64),
        open_links=np.array(open_links, np.int64),
        cut_off=np.array(cut_off, np.int64),
        one_way=one_way,
        flow_range_m3s=flow_range_m3s,
        power_curves=tuning.power_curves,
        law_factors=tuning.law_factors,
    )
