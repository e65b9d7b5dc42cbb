"""A dynamic-programming bound on the cost-to-go by state aggregation, for one or two tanks.

    bound_t(cell) = min over choices of  [least cost in the cell + least bound_{t+1} of the cells in reach]

Flows and power have interval enclosures over each block of cells, so the bound holds for every volume in a cell.
There is a table for each state of the switching rules that it is given to remember. Rounding outwards lets a path
gain up to a cell of water each step. To take the profit out of that, the table holds the cost-to-go plus the value
of the stored water.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import CORES, map_in_parallel
from formulations.pumping.problem.enclosure import Enclosure, enclose, split_prices
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.aggregation_sweep import reach_forward, sweep_back
from stochopt.solvers.bnb.bounds.priced_zones import Scale
from stochopt.solvers.tree.automata import JointDiscreteState
from stochopt.solvers.tree.nodes import Nodes

MIN_PARALLEL_WORK = 100_000  # less is not worth sharing out among cores
MIN_REPEATS_TO_KEEP = 4  # steps with the same inputs, for their enclosure to be worth its memory


class _Moves(NamedTuple):
    blocks: Ints
    shifts: NDArray[np.int32]
    cost: NDArray[np.float32]


class AggregationBound:
    """The bound's tables, one for each boundary.

    `water_value` is by (step, tank), per m3. One tank lies on the second axis; the first is then a dummy.
    """

    def __init__(
        self,
        problem: Problem,
        water_value: Floats,
        blocks: int,
        stride: int,
        budget: Budget,
        memory: JointDiscreteState | None = None,
    ) -> None:
        self._problem = problem
        self._budget = budget
        tanks = problem.network.tanks
        self._axes = slice(2 - tanks, 2)
        self._memory = memory or JointDiscreteState(problem)
        self._blocks, self._stride = np.array([[1, 1], [blocks, stride], [blocks, stride]])[tanks - 1 :][
            :2
        ].T.copy()
        scale = Scale(problem)
        self._floor_m3 = scale.floor_m3
        range_m3 = scale.range_m3
        self._edges_m3 = np.linspace(self._floor_m3, self._floor_m3 + range_m3, blocks + 1)[None]
        self._cell_m3 = range_m3 / (blocks * stride)
        self._value = np.vstack([water_value[0], water_value])  # by boundary
        self._same_as = [problem.find_distinct_steps(zone)[1] for zone in problem.zones]
        self._known: dict[tuple[int, int], Enclosure] = {}
        moves = list(self._find_reachable_moves())
        self._known.clear()
        self._table = np.full(
            (problem.steps + 1, len(self._memory.after), *self._blocks * self._stride), np.inf, np.float32
        )
        self._table[-1] = _round_down(np.add.outer(*self._compute_cell_costs(problem.steps, self._value[-1])))
        for step in reversed(range(len(moves))):
            budget.check()
            self._sweep(step, moves.pop())

    def _sweep(self, step: int, moves: _Moves) -> None:
        by_row, by_column = self._compute_cell_costs(step, self._value[step] - self._value[step + 1])
        later = self._table[step + 1]
        memory = self._memory
        pieces = 2 * CORES if moves.cost.size * self._stride.prod() * len(later) > MIN_PARALLEL_WORK else 1
        cuts = np.linspace(0, len(moves.blocks), pieces + 1).astype(int).tolist()

        def sweep(cut: tuple[int, int]) -> None:
            for after, start_cost, now in zip(
                memory.after, memory.start_cost, self._table[step], strict=True
            ):
                sweep_back(*moves, self._stride, by_row, by_column, after, start_cost, later, now, *cut)

        map_in_parallel(sweep, pairwise(cuts))

    def __call__(self, boundary: int, nodes: Nodes) -> Floats:
        cells = self._find_cells(nodes.volume_m3)
        stored = (nodes.volume_m3 - self._floor_m3) @ self._value[boundary]
        return np.asarray(
            self._table[boundary][self._memory.of(nodes.rule_states), cells[:, 0], cells[:, 1]] - stored
        )

    def _find_cells(self, volume_m3: Floats) -> Ints:
        cells = np.zeros((len(volume_m3), 2), np.int64)
        cells[:, self._axes] = (volume_m3 - self._floor_m3) / self._cell_m3
        return cells

    def _inside(self, boundary: int) -> Ints:
        """The first and last cells that meet the limits, by (first or last, axis)."""
        problem = self._problem
        tolerance = np.array([[-VOLUME_TOLERANCE_M3], [VOLUME_TOLERANCE_M3]])
        limits = (
            [problem.low_m3[boundary - 1], problem.high_m3[boundary - 1]]
            if boundary
            else [problem.initial_m3] * 2
        )
        return self._find_cells(np.array(limits) + tolerance)

    def _compute_cell_costs(self, boundary: int, per_m3: Floats) -> list[Floats]:
        """Along each axis, the least of a price on the volume in each cell; infinite outside the limits."""
        per_cell = np.zeros(2)
        costs = []
        per_cell[self._axes] = per_m3 * self._cell_m3
        for price, count, (first, last) in zip(
            per_cell, self._blocks * self._stride, self._inside(boundary).T, strict=True
        ):
            cell = np.arange(count)
            costs.append(np.where((cell >= first) & (cell <= last), price * cell + min(price, 0), np.inf))
        return costs

    def _find_reachable_moves(self) -> Iterator[_Moves]:
        reached = np.ones(self._blocks, bool)
        for step in range(self._problem.steps):
            self._budget.check()
            inside = tuple(
                slice(first, max(last + 1, 0)) for first, last in (self._inside(step) // self._stride).T
            )
            wanted = np.zeros_like(reached)
            wanted[inside] = reached[inside]
            if not wanted.any():
                return
            moves = self._tabulate_moves(step, wanted)
            reached = np.zeros_like(reached)
            reach_forward(*moves, self._stride, reached)
            yield moves

    def _enclose(self, z: int, step: int, wanted: Bools) -> Enclosure:
        """A zone's enclosure over each wanted block."""
        problem = self._problem
        modes = self._problem.modes[z]
        axes = [self._axes.start + tank for tank in modes.zone.tanks]
        own = np.asarray(wanted.any(axis=tuple({0, 1} - set(axes))))
        same_as = self._same_as[z]
        often = (same_as == same_as[step]).sum() >= MIN_REPEATS_TO_KEEP
        key = (z, int(same_as[step]))
        if often:  # all its blocks once are then less work than the wanted ones each time
            own = np.ones_like(own)
        found = self._known.get(key) or enclose(problem, modes, np.array([step]), self._edges_m3, own)
        if often:
            self._known[key] = found
        rows = (np.cumsum(own) - 1).reshape(own.shape)[tuple(np.argwhere(wanted).T[axes])]
        return found.select(np.s_[:, 0, np.broadcast_to(rows, wanted.sum())])

    def _tabulate_moves(self, step: int, wanted: Bools) -> _Moves:
        """For each choice of modes and each wanted block, the range of shifts and the least priced cost."""
        problem = self._problem
        tanks = self._problem.network.tanks
        value = self._value[step + 1]
        step_s = problem.step_s[step]
        blocks = np.argwhere(wanted)
        direct_m3s = problem.injection_m3s[step, :tanks]
        cost = np.full((1, len(blocks)), -step_s * value @ direct_m3s)
        inflow_m3s = np.broadcast_to(direct_m3s[:, None], (1, len(blocks), tanks, 2))
        least_kw = np.zeros_like(cost)
        for z, zone in enumerate(problem.zones):
            found = self._enclose(z, step, wanted)
            prices = step_s * split_prices(value[None, zone.tanks])[0][0]
            earned = found.most_inflow_m3s @ np.maximum(prices, 0) + found.least_inflow_m3s @ np.minimum(
                prices, 0
            )
            cost = (cost[:, None] + (found.least_cost(problem, step) - earned)).reshape(-1, len(blocks))
            own_m3s = np.zeros((*earned.shape, tanks, 2))
            own_m3s[:, :, zone.tanks, 0] = found.least_inflow_m3s[..., :-1]
            own_m3s[:, :, zone.tanks, 1] = found.most_inflow_m3s[..., :-1]
            inflow_m3s = (inflow_m3s[:, None] + own_m3s).reshape(*cost.shape, tanks, 2)
            if problem.power_limit_kw[step] < np.inf:
                least_kw = (least_kw[:, None] + problem.network.add_up_kw(found.least_power_kw)).reshape(
                    cost.shape
                )
        if problem.power_limit_kw[step] < np.inf:
            cost[least_kw > problem.power_limit_kw[step]] = np.inf
        far = (self._blocks * self._stride).max() + 1
        cells = (inflow_m3s * (step_s / self._cell_m3)[:, None]).clip(-far, far)
        shifts = np.zeros((*cost.shape, 2, 2), np.int32)
        shifts[:, :, self._axes, 0] = np.floor(cells[..., 0] - 1e-3)
        shifts[:, :, self._axes, 1] = np.ceil(cells[..., 1] + 1e-3)
        return _Moves(np.ascontiguousarray(blocks), shifts, _round_down(cost))


def _round_down(values: Floats) -> NDArray[np.float32]:
    return (values * np.where(values > 0, 1 - 1.2e-7, 1 + 1.2e-7)).astype(np.float32)
