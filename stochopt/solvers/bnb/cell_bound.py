"""A lower bound on the cost to go, by a backward programme over cells of volume.

    bound_t(cell) = min over modes of  [least cost in the cell + least bound_{t+1} of the cells it can reach]

Flows and power are enclosed over each block of cells, so the bound holds for every volume in a cell. It
leaves out the switching rules. It follows one or two tanks; any others may be at any level.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Bools, Floats, Ints
from formulations.compiled import CORES, in_parallel
from formulations.pumping.enclosure import enclose
from formulations.pumping.problem import VOLUME_TOLERANCE_M3, Modes, Problem
from stochopt.budget import Budget
from stochopt.solvers.bnb.cell_sweep import reach_forward, sweep_back

Ranges = tuple[Floats, Floats, Floats, Floats]
"""By (mode, block, block): the least and most inflow of the two tanks, and the least and most power."""


class CellBound:
    def __init__(self, problem: Problem, tanks: list[int], blocks: int, stride: int, budget: Budget) -> None:
        self._problem, self._tanks = problem, tanks
        # With one tank, the first axis is a dummy of one cell.
        self._blocks = np.array([1, blocks, blocks][len(tanks) - 1 :][:2])
        self._stride = np.array([1, stride, stride][len(tanks) - 1 :][:2])
        self._axis = dict(zip(tanks, range(2 - len(tanks), 2), strict=True))
        floor_m3, ceiling_m3 = (
            problem.min_m3 - 2 * VOLUME_TOLERANCE_M3,
            problem.max_m3 + 2 * VOLUME_TOLERANCE_M3,
        )
        self._edges_m3 = [
            np.linspace(floor_m3[tank], ceiling_m3[tank], blocks + 1 if tank in tanks else 2)
            for tank in range(problem.network.tanks)
        ]
        self._floor_m3 = floor_m3[tanks]
        self._cell_m3 = (ceiling_m3 - floor_m3)[tanks] / (blocks * stride)
        self._steady: dict[int, Ranges] = {}

        moves, reached = [], np.zeros(self._blocks, bool)
        reached[tuple(self._cells(problem.initial_m3[None])[0] // self._stride)] = True
        for step in range(problem.steps):
            budget.check()
            if not reached.any():
                break
            moves.append(self._moves(step, reached))
            following = np.zeros_like(reached)
            reach_forward(*moves[-1], self._stride, following)
            reached = np.zeros_like(reached)
            inside = self._inside(step, self._stride)
            reached[inside] = following[inside]

        self._table = np.full((problem.steps + 1, *self._blocks * self._stride), np.inf, np.float32)
        self._table[-1][self._inside(problem.steps - 1)] = 0
        cuts = np.linspace(0, self._blocks[0], min(4 * CORES, self._blocks[0]) + 1).astype(int).tolist()
        for step in reversed(range(len(moves))):
            budget.check()
            now = np.full_like(self._table[step], np.inf)
            sweep = partial(sweep_back, *moves.pop(), self._stride, self._table[step + 1], now)
            in_parallel(lambda k, sweep=sweep: sweep(cuts[k], cuts[k + 1]), range(len(cuts) - 1))  # type: ignore[misc]
            inside = self._inside(step - 1) if step else (slice(None),)
            self._table[step][inside] = now[inside]

    def __call__(self, boundary: int, volume_m3: Floats) -> Floats:
        cells = self._cells(volume_m3)
        return np.asarray(self._table[boundary][cells[:, 0], cells[:, 1]], float)

    def _cells(self, volume_m3: Floats) -> Ints:
        cells = np.zeros((len(volume_m3), 2), np.int64)
        cells[:, 2 - len(self._tanks) :] = (volume_m3[:, self._tanks] - self._floor_m3) / self._cell_m3
        return cells

    def _inside(self, step: int, stride: Ints | int = 1) -> tuple[slice, ...]:
        """The cells, or with a stride the blocks, that meet the limits at a step's end."""
        problem = self._problem
        limits_m3 = [problem.low_m3[step] - VOLUME_TOLERANCE_M3, problem.high_m3[step] + VOLUME_TOLERANCE_M3]
        first, last = self._cells(np.array(limits_m3)) // stride
        return tuple(slice(a, max(b + 1, 0)) for a, b in zip(first, last, strict=True))

    def _moves(self, step: int, reached: Bools) -> tuple[NDArray[np.int32], Floats]:
        """For each choice of modes and each block, the range of shifts in cells and the least cost."""
        problem = self._problem
        total: list[Floats] = []
        for index, modes in enumerate(problem.modes):
            if index not in self._steady:
                steady = problem.is_steady(modes.zone)
                ranges = self._zone_ranges(modes, step, np.ones_like(reached) if steady else reached)
                if steady:
                    self._steady[index] = ranges
            ranges = self._steady.get(index) or ranges
            sums = (a[:, None] + b for a, b in zip(total, ranges, strict=False))
            total = [x.reshape(-1, *x.shape[2:]) for x in sums] or list(ranges)
        least_m3s, most_m3s, least_kw, most_kw = total
        direct_m3s = problem.injection_m3s[step, self._tanks]
        shifts = np.zeros((*least_kw.shape, 2, 2), np.int32)
        far = math.prod(self._blocks * self._stride) + 1
        for side, (inflow_m3s, rounded) in enumerate(((least_m3s, np.floor), (most_m3s, np.ceil))):
            cells = problem.step_s[step] * (inflow_m3s + direct_m3s) / self._cell_m3 + (side - 0.5) * 1e-3
            shifts[..., 2 - len(self._tanks) :, side] = np.clip(rounded(cells), -far, far)
        possible = np.isfinite(least_kw) & reached
        power_kw = np.where(possible, least_kw if problem.cost_per_kw[step] >= 0 else most_kw, 0)
        return shifts, np.where(possible, problem.cost_per_kw[step] * power_kw, np.inf)

    def _zone_ranges(self, modes: Modes, step: int, reached: Bools) -> Ranges:
        tanks = modes.zone.tanks
        unrelated = tuple(axis for tank, axis in self._axis.items() if tank not in tanks)
        wanted = np.asarray(reached.any(axis=unrelated, keepdims=True))
        boxes = [len(self._edges_m3[tank]) - 1 for tank in tanks]
        enclosure = enclose(self._problem, modes, step, self._edges_m3, wanted.reshape(boxes))

        def spread(values: Floats) -> Floats:
            return np.broadcast_to(values.reshape(-1, *wanted.shape), (len(modes), *self._blocks))

        def of_tanks(inflow_m3s: Floats) -> Floats:
            none = np.zeros(inflow_m3s.shape[:-1])
            columns = [inflow_m3s[..., tanks.index(tank)] if tank in tanks else none for tank in self._tanks]
            return np.stack([spread(column) for column in columns], axis=-1)

        return (
            of_tanks(enclosure.least_inflow_m3s),
            of_tanks(enclosure.most_inflow_m3s),
            spread(np.where(enclosure.possible, enclosure.least_power_kw, np.inf)),
            spread(enclosure.most_power_kw),
        )
