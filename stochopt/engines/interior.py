"""A large linear programme by Clarabel's interior-point method, with a bound that needs no trust in the iteration.

Each row's value is one more variable, so that it is  min cᵀx  with  A x = 0  and  low ≤ x ≤ high. For any y,

    cᵀx ≥ Σ min(r · low, r · high),      r = c - Aᵀy

Where a bound is infinite, r may lean towards it by no more than RESIDUAL; otherwise there is no bound.
"""

import math

import clarabel
import numpy as np
from scipy import sparse

from stochopt.engines.matrix import MatrixForm, Optimum
from stochopt.runtime.budget import Budget

RESIDUAL = 1e-8  # with the bounds and the costs scaled to about 1
TOLERANCE = 1e-12
PROVED_GAP = 1e-6


def _solve(programme: MatrixForm, objective: int, budget: Budget, refines: bool) -> Optimum:
    rows = programme.matrix.shape[0]
    low, high = programme.bounds.T
    matrix = sparse.hstack([programme.matrix, -sparse.eye_array(rows)], format="csc")
    # Each variable is measured in the units of its rows.
    largest = abs(matrix).max(axis=0).toarray().ravel()
    size = np.abs(matrix @ np.where(low > -np.inf, low, np.minimum(high, 0))).max() or 1.0
    unit = size / np.where(largest > 0, largest, 1)
    matrix = matrix @ sparse.diags_array(unit / size)
    costs = np.r_[programme.costs[objective], np.zeros(rows)] * unit
    price = np.abs(costs).max() or 1.0
    free = np.flatnonzero(low < high)  # the others go to the right side
    values = np.where(low < high, 0.0, low)
    lower, upper = (np.flatnonzero(np.isfinite(end[free])) for end in (low, high))
    pick = sparse.eye_array(len(free), format="csr")
    stated = (
        sparse.csc_matrix((len(free), len(free))),
        costs[free] / price,
        sparse.csc_matrix(sparse.vstack([matrix[:, free], -pick[lower], pick[upper]])),
        np.r_[-matrix @ (values / unit), -(low / unit)[free[lower]], (high / unit)[free[upper]]],
        [clarabel.ZeroConeT(rows), clarabel.NonnegativeConeT(len(lower) + len(upper))],
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    settings.iterative_refinement_enable = refines
    settings.time_limit = max(budget.left_s, 1e-9)
    found = clarabel.DefaultSolver(*stated, settings).solve()
    if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return Optimum(-math.inf)
    dual, slack = np.array(found.z), np.array(found.s)
    values[free] = (unit[free] * found.x).clip(low[free], high[free])
    binding = np.zeros(len(unit), bool)
    binding[free[np.r_[lower, upper][(dual > slack)[rows:]]]] = True
    values[binding] = np.where(values - low < high - values, low, high)[binding]
    bounds = []
    for y in (-dual[:rows], np.zeros(rows)):  # the second is exact when nothing need be paid
        reduced = costs / price - matrix.T @ y
        end = np.where(reduced > 0, low, high) / unit
        counts = np.abs(reduced) > np.where(np.isfinite(end), 0, RESIDUAL)
        bounds.append(float(reduced[counts] @ end[counts]))
    return Optimum(float(programme.offsets[objective] + price * max(bounds)), values, binding)


def solve_by_interior_point(programme: MatrixForm, objective: int, budget: Budget) -> Optimum:
    """Refining each step's linear solve takes three quarters of the time, so it is left out if the bound allows."""
    tried = []
    for refines in (False, True):
        found = _solve(programme, objective, budget, refines)
        if found.values is None:
            continue
        cost = (
            programme.offsets[objective]
            + programme.costs[objective] @ found.values[: len(programme.variables)]
        )
        if (gap := abs(cost - found.bound)) <= PROVED_GAP * abs(cost) or budget.spent:
            return found
        tried.append((gap, found))
    return min(tried, key=lambda pair: pair[0])[1] if tried else Optimum(-math.inf)
