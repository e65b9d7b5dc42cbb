"""The compiled steps of a dynamic programme over a grid of cells in one or two dimensions.

Cells are grouped in blocks of `stride` by `stride`. From any cell of a block, a mode moves the volumes
by between shifts[..., 0] and shifts[..., 1] cells along each axis.
"""

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Bools, Floats, Ints
from formulations.compiled import kernel


@kernel
def reach_forward(shifts: NDArray[np.int32], cost: Floats, stride: Ints, reached: Bools) -> None:
    """Mark the blocks that some mode can lead to. Modes of infinite cost lead nowhere."""
    for mode, i, j in np.ndindex(cost.shape):
        if cost[mode, i, j] < np.inf:
            move = shifts[mode, i, j]
            for a in range(
                max(i + move[0, 0] // stride[0], 0), min(i - (-move[0, 1] // stride[0]) + 1, len(reached))
            ):
                first, last = j + move[1, 0] // stride[1], j - (-move[1, 1] // stride[1])
                for b in range(max(first, 0), min(last + 1, reached.shape[1])):
                    reached[a, b] = True


@kernel
def sweep_back(
    shifts: NDArray[np.int32],
    cost: Floats,
    stride: Ints,
    later: NDArray[np.float32],
    now: NDArray[np.float32],
    first_block: int,
    end_block: int,
) -> None:
    """now[cell] = min over modes of (cost + the least of `later` over the cells that the mode can reach)."""
    rows, columns = later.shape
    least = np.empty(stride[1], np.float32)
    for i in range(first_block, end_block):
        for j in range(cost.shape[2]):
            base = j * stride[1]
            for mode in range(len(cost)):
                if cost[mode, i, j] == np.inf:
                    continue
                move = shifts[mode, i, j]
                for row in range(i * stride[0], (i + 1) * stride[0]):
                    for k in range(stride[1]):
                        least[k] = np.inf
                    for a in range(max(row + move[0, 0], 0), min(row + move[0, 1] + 1, rows)):
                        for b in range(
                            max(base + move[1, 0], 1 - stride[1]), min(base + move[1, 1] + 1, columns)
                        ):
                            for k in range(max(-b, 0), min(stride[1], columns - b)):
                                least[k] = min(least[k], later[a, b + k])
                    for k in range(stride[1]):
                        value = cost[mode, i, j] + least[k]
                        if value < now[row, base + k]:
                            now[row, base + k] = value - 1.2e-7 * abs(value)  # single precision, rounded down
