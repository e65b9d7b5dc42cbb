"""The compiled dynamic programme over the fills of one or two tanks. One tank is two, the second with one node.

    V[t](m, x) = min over choices c of  switch[m, c] + cost[t, c](x) + E{ penalty(y) + V[t + 1](c, y within limits) }

with y = x + gain[t, c](x) + noise. The memory m is the last choice, or nothing if starts are free.
"""

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Floats, Ints
from formulations.compiled import inlined, kernel

# In units of the dearest way through the whole look-ahead, so that no saving is worth a crossing.
PER_CROSSING, PER_FILL_CROSSED, PER_FILL_IN_MARGIN = 0.05, 100.0, 2.0
FILL_TOLERANCE = 1e-10


@inlined
def _between(fill: float, nodes: int) -> tuple[int, int, float]:
    position = min(max(fill, 0.0), 1.0) * (nodes - 1)
    below = int(position)
    return below, min(below + 1, nodes - 1), position - below


@inlined
def _at(table: Floats, first: float, second: float) -> float:
    i, next_i, u = _between(first, table.shape[0])
    if table.shape[1] == 1:
        return float((1 - u) * table[i, 0] + u * table[next_i, 0])
    j, next_j, v = _between(second, table.shape[1])
    near = (1 - v) * table[i, j] + v * table[i, next_j]
    far = (1 - v) * table[next_i, j] + v * table[next_i, next_j]
    return float((1 - u) * near + u * far)


@inlined
def _crossing(fill: float) -> float:
    crossed = max(-fill, fill - 1)
    return PER_CROSSING + PER_FILL_CROSSED * crossed if crossed > FILL_TOLERANCE else 0.0


@inlined
def _intrusion(fill: float, low: float, high: float) -> float:
    return PER_FILL_IN_MARGIN * max(low - fill, fill - high, 0.0)


@kernel
def sweep(
    gain: Floats,
    cost: Floats,
    usable: NDArray[np.bool_],
    switch_cost: Floats,
    room: Floats,
    noise: Floats,
    weights: Floats,
    values: Floats,
    best: NDArray[np.int16],
) -> None:
    """Fill `values` and `best`, by (boundary, memory, node, node), backwards from the last boundary's values.

    `gain` by (step, choice, tank, node, node) and `cost` are on a coarser grid. `room` is by (low or high, step,
    tank), `noise` by (step, outcome, tank), and `weights` scale each tank's penalties.
    """
    _, memories, firsts, seconds = values.shape
    outcomes = noise.shape[1]
    for t in range(len(cost) - 1, -1, -1):
        values[t] = np.inf
        for choice in np.flatnonzero(usable[t]):
            following, own_cost = values[t + 1, min(choice, memories - 1)], cost[t, choice]
            first_gain, second_gain = gain[t, choice, 0], gain[t, choice, 1]
            for i in range(firsts):
                for j in range(seconds):
                    x, y = i / (firsts - 1), j / max(seconds - 1, 1)
                    total = _at(own_cost, x, y)
                    x, y = x + _at(first_gain, x, y), y + (_at(second_gain, x, y) if seconds > 1 else 0.0)
                    total += weights[0] * _intrusion(x, room[0, t, 0], room[1, t, 0])
                    total += weights[1] * _intrusion(y, room[0, t, 1], room[1, t, 1])
                    for k in range(outcomes):
                        u, v = x + noise[t, k, 0], y + noise[t, k, 1]
                        total += (
                            weights[0] * _crossing(u) + weights[1] * _crossing(v) + _at(following, u, v)
                        ) / outcomes
                    for memory in range(memories):
                        if total + switch_cost[memory, choice] < values[t, memory, i, j]:
                            values[t, memory, i, j] = total + switch_cost[memory, choice]
                            best[t, memory, i, j] = choice


@kernel
def penalties(fill: Floats, room: Floats, weights: Floats) -> Floats:
    """For each row of fills, with any number of tanks."""
    total = np.zeros(len(fill))
    for row in range(len(fill)):
        for tank in range(len(weights)):
            x = fill[row, tank]
            total[row] += weights[tank] * (_crossing(x) + _intrusion(x, room[0, tank], room[1, tank]))
    return total


@kernel
def values_at(values: Floats, choice: Ints, first: Floats, second: Floats) -> Floats:
    """Interpolate one boundary's values."""
    found = np.empty(len(choice))
    for row in range(len(choice)):
        found[row] = _at(values[min(choice[row], len(values) - 1)], first[row], second[row])
    return found
