"""The compiled steps of a dynamic programme over a grid of cells in two dimensions.

Cells are grouped in blocks of `stride`. From any cell of block blocks[k], choice m moves the volumes by
between shifts[m, k, axis, 0] and shifts[m, k, axis, 1] cells. Choices of infinite cost lead nowhere.
"""

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import kernel


@kernel
def reach_forward(
    blocks: Ints, shifts: NDArray[np.int32], cost: NDArray[np.float32], stride: Ints, reached: Bools
) -> None:
    """Mark the blocks that some choice can lead to."""
    for m, k in np.ndindex(cost.shape):
        if cost[m, k] < np.inf:
            top = blocks[k, 0] + shifts[m, k, 0, 0] // stride[0]
            bottom = blocks[k, 0] - (-shifts[m, k, 0, 1] // stride[0])
            left = blocks[k, 1] + shifts[m, k, 1, 0] // stride[1]
            right = blocks[k, 1] - (-shifts[m, k, 1, 1] // stride[1])
            for i in range(max(top, 0), min(bottom + 1, reached.shape[0])):
                for j in range(max(left, 0), min(right + 1, reached.shape[1])):
                    reached[i, j] = True


@kernel
def sweep_back(
    blocks: Ints,
    shifts: NDArray[np.int32],
    cost: NDArray[np.float32],
    stride: Ints,
    row_cost: Floats,
    column_cost: Floats,
    memory_after: Ints,
    start_cost: Floats,
    later: NDArray[np.float32],
    now: NDArray[np.float32],
    first_block: int,
    end_block: int,
) -> None:
    """now[cell] = the cell's own cost + min over choices of (its cost + the least of `later` in its reach).

    `now` is the table of one memory. Choice m leads from that to later[memory_after[m]], or is forbidden if -1.
    """
    _, rows, columns = later.shape
    width = stride[1]
    best = np.empty(width)
    for k in range(first_block, end_block):
        base = blocks[k, 1] * width
        for row in range(blocks[k, 0] * stride[0], (blocks[k, 0] + 1) * stride[0]):
            for c in range(width):
                best[c] = np.inf
            for m in range(len(cost)):
                price = np.float64(cost[m, k]) + start_cost[m]
                after = memory_after[m]
                if price == np.inf or after < 0:
                    continue
                for a in range(max(row + shifts[m, k, 0, 0], 0), min(row + shifts[m, k, 0, 1] + 1, rows)):
                    for b in range(
                        max(base + shifts[m, k, 1, 0], 1 - width), min(base + shifts[m, k, 1, 1] + 1, columns)
                    ):
                        for c in range(max(-b, 0), min(width, columns - b)):
                            # Unsigned indices spare the test for negative ones, and let the loop be vectorised.
                            value = price + later[after, a, np.uint64(b + c)]
                            best[np.uint64(c)] = value if value < best[np.uint64(c)] else best[np.uint64(c)]
            for c in range(width):
                value = best[c] + row_cost[row] + column_cost[base + c]
                now[row, base + c] = value * (1 - 1.2e-7 if value > 0 else 1 + 1.2e-7)  # rounded down
