"""The backward recursion of dynamic programming over the fills of one or two tanks, compiled.

    V[t](m, x) = min over choices c of  switch[m, c] + cost[t, c](x) + E{ penalty(y) + V[t + 1](c, y within limits) }

with y = x + gain[t, c](x) + noise. The memory m is the last choice, or nothing if starts are free.
One tank is taken as two, the second with one node.
"""

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import inlined, kernel

# In units of the most expensive way through the whole look-ahead, so that no saving is worth a crossing.
PER_CROSSING = 0.05
PER_FILL_CROSSED = 100.0
PER_FILL_IN_MARGIN = 2.0
FILL_TOLERANCE = 1e-10


@inlined
def _locate(fill: float, nodes: int) -> tuple[int, int, float]:
    position = min(max(fill, 0.0), 1.0) * (nodes - 1)
    below = int(position)
    return below, min(below + 1, nodes - 1), position - below


@inlined
def _interpolate(table: Floats, first: float, second: float) -> float:
    i, next_i, u = _locate(first, table.shape[0])
    if table.shape[1] == 1:
        return float((1 - u) * table[i, 0] + u * table[next_i, 0])
    j, next_j, v = _locate(second, table.shape[1])
    near = (1 - v) * table[i, j] + v * table[i, next_j]
    far = (1 - v) * table[next_i, j] + v * table[next_i, next_j]
    return float((1 - u) * near + u * far)


@inlined
def _measure_limit_violation(fill: float) -> float:
    crossed = max(-fill, fill - 1)
    return PER_CROSSING + PER_FILL_CROSSED * crossed if crossed > FILL_TOLERANCE else 0.0


@inlined
def _measure_margin_violation(fill: float, low: float, high: float) -> float:
    return PER_FILL_IN_MARGIN * max(low - fill, fill - high, 0.0)


@kernel
def recurse_backwards(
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
            following = values[t + 1, min(choice, memories - 1)]
            own_cost = cost[t, choice]
            first_gain = gain[t, choice, 0]
            second_gain = gain[t, choice, 1]
            for i in range(firsts):
                for j in range(seconds):
                    x = i / (firsts - 1)
                    y = j / max(seconds - 1, 1)
                    total = _interpolate(own_cost, x, y)
                    x, y = (
                        x + _interpolate(first_gain, x, y),
                        y + (_interpolate(second_gain, x, y) if seconds > 1 else 0.0),
                    )
                    total += weights[0] * _measure_margin_violation(x, room[0, t, 0], room[1, t, 0])
                    total += weights[1] * _measure_margin_violation(y, room[0, t, 1], room[1, t, 1])
                    for k in range(outcomes):
                        u = x + noise[t, k, 0]
                        v = y + noise[t, k, 1]
                        total += (
                            weights[0] * _measure_limit_violation(u)
                            + weights[1] * _measure_limit_violation(v)
                            + _interpolate(following, u, v)
                        ) / outcomes
                    for memory in range(memories):
                        if total + switch_cost[memory, choice] < values[t, memory, i, j]:
                            values[t, memory, i, j] = total + switch_cost[memory, choice]
                            best[t, memory, i, j] = choice


@kernel
def compute_penalties(fill: Floats, room: Floats, weights: Floats) -> Floats:
    """For each row of fills, with any number of tanks."""
    total = np.zeros(len(fill))
    for row in range(len(fill)):
        for tank in range(len(weights)):
            x = fill[row, tank]
            total[row] += weights[tank] * (
                _measure_limit_violation(x) + _measure_margin_violation(x, room[0, tank], room[1, tank])
            )
    return total


@kernel
def interpolate_values(values: Floats, choice: Ints, first: Floats, second: Floats) -> Floats:
    """Interpolate one boundary's values."""
    found = np.empty(len(choice))
    for row in range(len(choice)):
        found[row] = _interpolate(values[min(choice[row], len(values) - 1)], first[row], second[row])
    return found
