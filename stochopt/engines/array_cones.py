"""A programme that is given as matrices, with or without second-order cones, in HiGHS or in Clarabel.

HiGHS knows no cones. Each gives way to its tangent planes, and one is added wherever a solution lies outside it.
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
CONE_TOLERANCE = 1e-8
_ENDING = highspy.HighsModelStatus
_STATUS = clarabel.SolverStatus


def _add_rows(highs: Any, matrix: sparse.csr_array, bounds: Floats) -> None:
    highs.addRows(matrix.shape[0], *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)


def _add_planes(highs: Any, programme: ConeProgramme, normals: sparse.csr_array) -> None:
    least = -normals @ programme.cone_offset
    _add_rows(
        highs,
        sparse.csr_array(normals @ programme.cone_matrix),
        np.array([least, np.full(len(least), np.inf)]),
    )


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


def solve_by_highs(programme: ConeProgramme, budget: Budget) -> Optimum:
    highs = _state_in_highs(programme)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt() if budget.interrupted.is_set() else None)
    is_mixed = programme.is_integer.any()
    sizes = programme.cone_sizes
    cone = np.repeat(np.arange(len(sizes)), sizes)
    heads = np.cumsum(sizes) - sizes
    is_tail = np.arange(len(cone)) != heads[cone]
    unit = sparse.eye_array(len(cone), format="csr")
    for sign in (-1, 1) if len(cone) else ():  # a box around each cone
        _add_planes(highs, programme, unit[heads[cone[is_tail]]] + sign * unit[np.flatnonzero(is_tail)])
    found = Optimum(-math.inf)
    while True:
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
            return found
        bound = info.objective_function_value if ending == _ENDING.kOptimal else -math.inf
        point = np.array(highs.getSolution().col_value)
        found = Optimum(info.mip_dual_bound if is_mixed else bound, point)
        if not len(cone) or budget.spent:
            return found
        values = programme.cone_matrix @ point + programme.cone_offset
        norms = np.sqrt(np.bincount(cone, is_tail * values**2))
        if not (outside := norms > values[heads] + CONE_TOLERANCE * (1 + norms)).any():
            return found
        weights = np.where(is_tail, -values / np.maximum(norms[cone], 1e-300), 1.0)
        _add_planes(
            highs,
            programme,
            sparse.csr_array((weights, (cone, np.arange(len(cone)))))[np.flatnonzero(outside)],
        )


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
