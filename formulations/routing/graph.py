"""The graph of a sewer network: its arcs and routes, and how flow spreads along it. Structures are numbered."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from formulations.common.arrays import Bools, Floats
from formulations.routing.case import RoutingCase

MAX_SCALINGS = 2_000


class Graph:
    def __init__(self, case: RoutingCase) -> None:
        self.ids = [structure.id for structure in case.structures]
        place = {name: number for number, name in enumerate(self.ids)}
        self.arcs = [(place[s.id], place[name]) for s in case.structures for name in s.to]
        self.tails, self.heads = np.array(self.arcs, int).reshape(-1, 2).T
        self.order = [place[name] for name in case.sort_downstream()]
        self.entry_of = np.array([place[flow.node] for flow in case.inflows])
        self.entries: list[int] = np.unique(self.entry_of).tolist()
        self.leaving: list[list[int]] = [[] for _ in self.ids]
        for arc, (tail, _) in enumerate(self.arcs):
            self.leaving[tail].append(arc)

    def count_routes(self) -> int:
        """From the entries to the exits, without listing them."""
        onward = [1] * len(self.ids)
        for structure in reversed(self.order):
            onward[structure] = sum(onward[self.arcs[arc][1]] for arc in self.leaving[structure]) or 1
        return sum(onward[entry] for entry in self.entries)

    def routes(self) -> list[tuple[int, tuple[int, ...]]]:
        """Each as its entry, and its arcs from there to an exit."""
        found = []
        begun: list[tuple[int, int, tuple[int, ...]]] = [
            (entry, entry, ()) for entry in reversed(self.entries)
        ]
        while begun:
            entry, end, arcs = begun.pop()
            if not self.leaving[end]:
                found.append((entry, arcs))
            begun += [(entry, self.arcs[arc][1], (*arcs, arc)) for arc in reversed(self.leaving[end])]
        return found

    def reaches(self) -> Bools:
        """Whether an inflow can get to a structure, by (structure, inflow)."""
        reached = np.arange(len(self.ids))[:, None] == self.entry_of
        for structure in self.order:
            reached[self.heads[self.leaving[structure]]] |= reached[structure]
        return np.asarray(reached)

    def spread(self, splits: Floats, inflows: Floats) -> Floats:
        """The loads, by (structure, ...), of inflows by (inflow, ...). `splits` are each arc's share of its tail."""
        loads = np.zeros((len(self.ids), *inflows.shape[1:]))
        np.add.at(loads, self.entry_of, inflows)
        for structure in self.order:
            for arc in self.leaving[structure]:
                loads[self.arcs[arc][1]] += splits[arc] * loads[structure]
        return loads

    def splits(self, arc_m3h: Floats, running: Bools) -> Floats:
        """Each arc's share of its tail's flow. An idle structure would divide evenly among those that run."""
        weights = np.maximum(arc_m3h, 0) * running[self.heads]
        for fallback in (running[self.heads], 1.0):
            idle = np.bincount(self.tails, weights, len(self.ids)) == 0
            weights = np.where(idle[self.tails], fallback, weights)
        return np.asarray(weights / np.bincount(self.tails, weights, len(self.ids))[self.tails])

    def mixed(self, arc_m3h: Floats) -> Floats:
        """Flows with the same loads, spread over as many arcs as those allow, by proportional fitting."""
        count = len(self.ids)
        used = arc_m3h > 0
        # An arc can get flow if it lies on a cycle that goes forward along any arcs, and back along used ones.
        starts = np.r_[self.tails, count + self.heads[used]]
        ends = np.r_[count + self.heads, self.tails[used]]
        residual = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(2 * count, 2 * count))
        component = connected_components(residual, connection="strong")[1]
        flow_m3h = (component[self.tails] == component[count + self.heads]).astype(float)
        wanted = [(side, np.bincount(side, arc_m3h, count)[side]) for side in (self.tails, self.heads)]
        for _ in range(MAX_SCALINGS):
            before_m3h = flow_m3h
            for side, total_m3h in wanted:
                flow_m3h = flow_m3h * total_m3h / np.maximum(np.bincount(side, flow_m3h, count)[side], 1e-300)
            if (np.abs(flow_m3h - before_m3h) <= 1e-12 * flow_m3h).all():
                break
        # Where the fitting is slow to settle, a group of arcs keeps the flows that it had.
        leaving_m3h = np.bincount(self.tails, flow_m3h, count)[self.tails]
        astray = np.abs(leaving_m3h - wanted[0][1]) > 1e-9 * wanted[0][1]
        return np.where(np.isin(component[self.tails], component[self.tails[astray]]), arc_m3h, flow_m3h)
