"""The compiled parts of a group's dynamic programme. Tables are by (memory of the starts, fill on the grid)."""

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import inlined, kernel

LOWEST_FILL = -0.5
CELL = 0.005
POINTS = 401
GRID = LOWEST_FILL + CELL * np.arange(POINTS)


@inlined
def _place(fill: float) -> tuple[int, float]:
    place = min(max((fill - LOWEST_FILL) / CELL, 0.0), POINTS - 1.000001)
    return int(place), place - int(place)


@kernel
def look_up(table: Floats, memory: Ints, fill: Floats) -> Floats:
    values = np.empty(len(fill))
    for node in range(len(fill)):
        cell, part = _place(fill[node])
        values[node] = (1 - part) * table[memory[node], cell] + part * table[memory[node], cell + 1]
    return values


@kernel
def minimise_over_modes(ahead: Floats, after: Ints, reached: Floats, cost: Floats) -> Floats:
    """min over modes of cost[mode, fill] + ahead(after[memory, mode], reached[mode, fill]); -1 forbids a mode."""
    least = np.full((len(after), POINTS), np.inf)
    cells = np.empty(POINTS, np.int64)
    parts = np.empty(POINTS)
    for mode in range(len(reached)):
        if cost[mode, 0] == np.inf:
            continue
        for point in range(POINTS):
            cells[point], parts[point] = _place(reached[mode, point])
        for memory in range(len(after)):
            row = after[memory, mode]
            for point in range(POINTS if row >= 0 else 0):
                low = ahead[row, cells[point]]
                total = cost[mode, point] + low + parts[point] * (ahead[row, cells[point] + 1] - low)
                least[memory, point] = min(least[memory, point], total)
    return least
