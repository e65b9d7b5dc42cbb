"""State merging, compiled: of the nodes that share a key or a cell, the best one stands for all."""

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import kernel


@kernel
def select_best_by_key(keys: Ints, rank: Floats) -> Ints:
    """For each distinct row of `keys`, the index of the row with the least rank. Ties go to the first."""
    nodes, columns = keys.shape
    size = 2
    while size < 2 * nodes:
        size *= 2
    slots = np.full(size, -1, np.int32)
    best = np.empty(nodes, np.int64)
    found = 0
    for node in range(nodes):
        code = 0
        for column in range(columns):
            code = (code + keys[node, column]) * 0x2545F4914F6CDD1D
            code ^= code >> 29
        slot = code & (size - 1)
        while slots[slot] >= 0:
            holder = best[slots[slot]]
            same = True
            for column in range(columns):
                same &= keys[holder, column] == keys[node, column]
            if same:
                if rank[node] < rank[holder]:
                    best[slots[slot]] = node
                break
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot] = found
            best[found] = node
            found += 1
    return best[:found]


@kernel
def mark_elites(fill: Floats, rank: Floats, pairs: Ints, cells: int, elite: Bools) -> None:
    """For each pair of tanks, mark the best node in each cell of a square grid over their two fills."""
    best = np.empty((cells, cells), np.int64)
    for first, second in pairs:
        best[:] = -1
        for node in range(len(rank)):
            i = min(int(fill[node, first] * cells), cells - 1)
            j = min(int(fill[node, second] * cells), cells - 1)
            if best[i, j] < 0 or rank[node] < rank[best[i, j]]:
                best[i, j] = node
        for holder in best.ravel():
            if holder >= 0:
                elite[holder] = True
