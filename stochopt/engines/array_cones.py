"""A programme that is given as matrices, with or without second-order cones, in HiGHS or in Clarabel.

HiGHS knows no cones. Each gives way to its tangent planes, and one is added wherever a solution lies outside it.
With integers, Clarabel completes each choice of them, which gives a plan and the planes that matter.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import clarabel
import highspy
import numpy as np
from scipy import sparse

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.model.cones import ConeProgramme
from stochopt.engines.base import UNBOUNDED
from stochopt.engines.matrix import Optimum
from stochopt.runtime.budget import Budget

GAP = 1e-7
CONE_GAP = 5e-5
CONE_TOLERANCE = 1e-8
NEARLY_TOUCHING = 1e-3
MIN_SETTLING_S = 1.0
_ENDING = highspy.HighsModelStatus
_STATUS = clarabel.SolverStatus


def _add_rows(highs: Any, matrix: sparse.csr_array, bounds: Floats) -> None:
    highs.addRows(matrix.shape[0], *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)


class _Planes:
    """The cones' tangent planes in HiGHS, which begin as a box around each."""

    def __init__(self, highs: Any, programme: ConeProgramme) -> None:
        self._highs = highs
        self._programme = programme
        sizes = programme.cone_sizes
        self._cone = np.repeat(np.arange(len(sizes)), sizes)
        self._heads = np.cumsum(sizes) - sizes
        self._is_tail = np.arange(len(self._cone)) != self._heads[self._cone]
        unit = sparse.eye_array(len(self._cone), format="csr")
        for sign in (-1, 1):
            self._add(
                unit[self._heads[self._cone[self._is_tail]]] + sign * unit[np.flatnonzero(self._is_tail)]
            )

    def _add(self, normals: sparse.csr_array) -> None:
        least = -normals @ self._programme.cone_offset
        matrix = sparse.csr_array(normals @ self._programme.cone_matrix)
        _add_rows(self._highs, matrix, np.array([least, np.full(len(least), np.inf)]))

    def touch(self, point: Floats, tolerance: float) -> bool:
        """Add a plane for each cone that the point lies so far outside. Returns whether there is any."""
        cone = self._cone
        values = self._programme.cone_matrix @ point + self._programme.cone_offset
        norms = np.sqrt(np.bincount(cone, self._is_tail * values**2))
        outside = np.flatnonzero(norms > values[self._heads] + tolerance * (1 + norms))
        weights = np.where(self._is_tail, -values / np.maximum(norms[cone], 1e-300), 1.0)
        self._add(sparse.csr_array((weights, (cone, np.arange(len(cone)))))[outside])
        return bool(len(outside))


def _state_in_highs(programme: ConeProgramme) -> Any:
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    options = {
        "output_flag": False,
        "mip_rel_gap": GAP,
        "mip_abs_gap": 0.0,
        "mip_feasibility_tolerance": 1e-9,
    }
    for name, value in (options | {"primal_feasibility_tolerance": 1e-9}).items():
        highs.setOptionValue(name, value)
    columns = np.arange(len(programme.cost), dtype=np.int32)
    highs.addVars(len(columns), *programme.bounds)
    highs.changeColsCost(len(columns), columns, programme.cost)
    highs.changeObjectiveOffset(programme.offset)
    if programme.is_integer.any():
        highs.changeColsIntegrality(len(columns), columns, programme.is_integer.astype(np.uint8))
    _add_rows(highs, programme.matrix, programme.row_bounds)
    return highs


def _tell_unbounded_from_infeasible(
    programme: ConeProgramme, solve: Callable[[ConeProgramme, Budget], Optimum], budget: Budget
) -> Optimum:
    found = (
        solve(replace(programme, cost=0 * programme.cost), budget)
        if programme.cost.any()
        else Optimum(math.inf)
    )
    if found.values is not None:
        raise InputError(UNBOUNDED)
    return found


def _run(highs: Any, programme: ConeProgramme, budget: Budget) -> Optimum:
    is_mixed = programme.is_integer.any()
    # Its clock runs on from solve to solve, but not in branch-and-bound.
    highs.setOptionValue(
        "time_limit", highs.getRunTime() * (not is_mixed) + min(max(budget.left_s, 0.01), 1e9)
    )
    highs.run()
    if (ending := highs.getModelStatus()) == _ENDING.kInfeasible:
        return Optimum(math.inf)
    if ending in (_ENDING.kUnbounded, _ENDING.kUnboundedOrInfeasible):
        return _tell_unbounded_from_infeasible(programme, solve_by_highs, budget)
    info = highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return Optimum(-math.inf)
    bound = info.objective_function_value if ending == _ENDING.kOptimal else -math.inf
    return Optimum(info.mip_dual_bound if is_mixed else bound, np.array(highs.getSolution().col_value))


def _settle_cones(programme: ConeProgramme, point: Floats, budget: Budget) -> Floats | None:
    """The best point with those integers."""
    bounds = np.where(programme.is_integer, point.round(), programme.bounds)
    return solve_by_clarabel(replace(programme, bounds=bounds), budget.at_least(MIN_SETTLING_S)).values


def solve_by_highs(programme: ConeProgramme, budget: Budget) -> Optimum:
    highs = _state_in_highs(programme)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt() if budget.interrupted.is_set() else None)
    if not len(programme.cone_sizes):
        return _run(highs, programme, budget)
    planes = _Planes(highs, programme)
    best, least, bound = None, math.inf, -math.inf
    while (found := _run(highs, programme, budget)).values is not None:
        bound = max(bound, found.bound)
        if not planes.touch(found.values, CONE_TOLERANCE):
            return Optimum(bound, found.values)
        if (
            programme.is_integer.any()
            and (point := _settle_cones(programme, found.values, budget)) is not None
        ):
            planes.touch(point, -NEARLY_TOUCHING)
            if (cost := float(programme.cost @ point) + programme.offset) < least:
                best, least = point, cost
        if budget.spent or (best is not None and least - bound <= CONE_GAP * abs(least)):
            return Optimum(bound, best)
    return found if best is None else Optimum(bound, best)


def solve_by_clarabel(programme: ConeProgramme, budget: Budget) -> Optimum:
    size = len(programme.cost)
    rows = sparse.vstack([programme.matrix, sparse.eye_array(size)], format="csr")
    low, high = np.hstack([programme.row_bounds, programme.bounds])
    equal, above, below = map(
        np.flatnonzero, (low == high, (low < high) & (low > -np.inf), (low < high) & (high < np.inf))
    )
    if (low > high).any():
        return Optimum(math.inf)
    in_cones = [-programme.cone_matrix] * bool(len(programme.cone_sizes))
    matrix = sparse.vstack([rows[equal], -rows[above], rows[below], *in_cones], format="csc")
    ends = np.r_[low[equal], -low[above], high[below], programme.cone_offset]
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
    cones += map(clarabel.SecondOrderConeT, programme.cone_sizes.tolist())
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = max(budget.left_s, 0.01)
    found = clarabel.DefaultSolver(
        sparse.csc_array((size, size)), programme.cost, matrix, ends, cones, settings
    ).solve()
    if found.status == _STATUS.PrimalInfeasible:
        return Optimum(math.inf)
    if found.status == _STATUS.DualInfeasible:
        return _tell_unbounded_from_infeasible(programme, solve_by_clarabel, budget)
    if found.status not in (_STATUS.Solved, _STATUS.AlmostSolved):
        return Optimum(-math.inf)
    bound = found.obj_val_dual + programme.offset if found.status == _STATUS.Solved else -math.inf
    return Optimum(bound, np.array(found.x))
