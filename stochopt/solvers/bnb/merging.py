"""The compiled choice of one node among those that are alike."""

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from formulations.compiled import kernel


@kernel
def best_of_each_kind(kinds: Ints, rank: Floats) -> Ints:
    """For each distinct row of `kinds`, the index of the row with the least rank. Ties go to the first."""
    nodes, columns = kinds.shape
    size = 2
    while size < 2 * nodes:
        size *= 2
    slots, best, found = np.full(size, -1, np.int32), np.empty(nodes, np.int64), 0
    for node in range(nodes):
        code = 0
        for column in range(columns):
            code = (code + kinds[node, column]) * 0x2545F4914F6CDD1D
            code ^= code >> 29
        slot = code & (size - 1)
        while slots[slot] >= 0:
            holder, same = best[slots[slot]], True
            for column in range(columns):
                same &= kinds[holder, column] == kinds[node, column]
            if same:
                if rank[node] < rank[holder]:
                    best[slots[slot]] = node
                break
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], best[found] = found, node
            found += 1
    return best[:found]


@kernel
def mark_champions(fill: Floats, rank: Floats, pairs: Ints, cells: int, champion: Bools) -> None:
    """For each pair of tanks, mark the best node in each cell of a square grid over their two fills."""
    best = np.empty((cells, cells), np.int64)
    for first, second in pairs:
        best[:] = -1
        for node in range(len(rank)):
            i, j = (
                min(int(fill[node, first] * cells), cells - 1),
                min(int(fill[node, second] * cells), cells - 1),
            )
            if best[i, j] < 0 or rank[node] < rank[best[i, j]]:
                best[i, j] = node
        for holder in best.ravel():
            if holder >= 0:
                champion[holder] = True
