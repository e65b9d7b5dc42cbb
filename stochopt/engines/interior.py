"""Mehrotra's interior-point method, for a linear programme whose rows form a band, such as sections by steps.

It solves  min cᵀx  with  A x = b  and  0 ≤ x ≤ u. The normal equations A D Aᵀ are banded, and LAPACK factors them
far sooner than a general method gets across such a grid. The bound needs no trust in the iteration: for any y,

    cᵀx ≥ bᵀy + Σ u · min(c - Aᵀy, 0)

Where u is infinite, c - Aᵀy may fall below zero by no more than RESIDUAL; otherwise there is no bound.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from formulations.common.arrays import Bools, Floats
from formulations.common.errors import InputError
from stochopt.engines.matrix import MatrixForm, Optimum
from stochopt.runtime.budget import Budget

MAX_ITERATIONS = 100
MAX_BAND_VALUES = 100_000_000
RESIDUAL = 1e-8  # with b and c scaled to a greatest entry of 1
COMPLEMENTARITY = 1e-15
FARTHEST_START = 100.0
DIVERGED = 1e12
NEARLY_ALL = 0.9995


class _Iteration:
    """`slack` and `dual` are by bound: every lower one, and then the finite upper ones."""

    def __init__(self, matrix: sparse.csr_array, b: Floats, c: Floats, u: Floats) -> None:
        order = reverse_cuthill_mckee(sparse.csr_array(abs(matrix) @ abs(matrix).T), symmetric_mode=True)
        self._matrix = matrix[order]
        self._b = b[order]
        self._c = c
        self._u = u
        self._boxed = np.flatnonzero(np.isfinite(u))
        start = np.minimum(u / 2, FARTHEST_START)
        self.slack = np.r_[start, (u - start)[self._boxed]]
        self._dual = np.minimum(FARTHEST_START / self.slack, 1)
        self._y = np.zeros(len(b))

    def _by_column(self, by_bound: Floats, upper_sign: int) -> Floats:
        lower, upper = np.split(by_bound, [len(self._c)])
        return np.asarray(lower + upper_sign * np.bincount(self._boxed, upper, len(lower)))

    def _factorise(self, weights: Floats) -> Callable[[Floats], Floats]:
        normal = sparse.tril(self._matrix @ sparse.diags_array(weights) @ self._matrix.T)
        shape = (int((normal.row - normal.col).max(initial=0)) + 1, len(self._b))
        if math.prod(shape) > MAX_BAND_VALUES:
            raise InputError("the model's constraints form too wide a band for interior; use highs")
        nudge = 1e-14  # rows may repeat each other, which makes the equations singular
        while True:
            band = np.zeros(shape, order="F")
            band[normal.row - normal.col, normal.col] = normal.data
            band[0] += nudge * (band[0] + 1)
            try:
                factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
                return lambda right: linalg.cho_solve_banded((factor, True), right, check_finite=False)
            except linalg.LinAlgError:
                nudge *= 100

    def _step(self, primal_miss: Floats, dual_miss: Floats) -> None:
        matrix = self._matrix
        slack = self.slack
        dual = self._dual
        weights = 1 / (self._by_column(dual / slack, 1) + 1e-10)
        solve = self._factorise(weights)

        def towards(products: Floats | float, share: float) -> tuple[Floats, Floats, Floats]:
            """Newton's step to slack · dual = products, cut to that share of the way to the nearest bound."""
            miss = dual_miss - self._by_column(products / slack - dual, -1)
            dy = solve(primal_miss + matrix @ (weights * miss))
            dx = weights * (matrix.T @ dy - miss)
            mending = solve(primal_miss - matrix @ dx)  # of what rounding and the nudge have left
            dy = dy + mending
            dx = dx + weights * (matrix.T @ mending)
            d_slack = np.r_[dx, -dx[self._boxed]]
            d_dual = (products - dual * d_slack) / slack - dual
            primal = share / max((-d_slack / slack).max(), share)
            other = share / max((-d_dual / dual).max(), share)
            return primal * d_slack, other * d_dual, other * dy

        d_slack, d_dual, _ = towards(0.0, 1.0)
        shrinking = (slack + d_slack) @ (dual + d_dual) / (slack @ dual)
        centre = shrinking**3 * (slack @ dual) / len(slack)
        d_slack, d_dual, dy = towards(centre - d_slack * d_dual, NEARLY_ALL)
        self.slack = slack + d_slack
        self._dual = dual + d_dual
        self._y = self._y + dy

    def converge(self, budget: Budget) -> bool:
        for _ in range(MAX_ITERATIONS):
            primal_miss = self._b - self._matrix @ self.slack[: len(self._c)]
            dual_miss = self._c - self._matrix.T @ self._y - self._by_column(self._dual, -1)
            if self.slack @ self._dual < COMPLEMENTARITY * len(self.slack):
                return bool(max(np.abs(primal_miss).max(), np.abs(dual_miss).max()) < RESIDUAL)
            if budget.spent or not self._dual.max() < DIVERGED:
                break
            self._step(primal_miss, dual_miss)
        return False

    def binding(self) -> Bools:
        return self._by_column((self._dual > self.slack).astype(float), 1) > 0

    def bound(self) -> float:
        """The better of those for y and for zero, which is exact when nothing need be paid."""
        bounds = []
        for y in (self._y, 0 * self._y):
            reduced = self._c - self._matrix.T @ y
            gaining = reduced < np.where(np.isfinite(self._u), 0, -RESIDUAL)
            bounds.append(float(self._b @ y + self._u[gaining] @ reduced[gaining]))
        return max(bounds)


def solve_by_interior_point(programme: MatrixForm, objective: int, budget: Budget) -> Optimum:
    rows = programme.matrix.shape[0]
    (low, high) = programme.bounds.T
    if not (np.isfinite(low) | np.isfinite(high)).all():
        raise InputError("interior takes no variable without a bound; use highs")
    # Each row's value is one more variable. Each variable is measured from a bound, in the units of its rows.
    matrix = sparse.hstack([programme.matrix, -sparse.eye_array(rows)], format="csc")
    costs = np.r_[programme.costs[objective], np.zeros(rows)]
    origin = np.asarray(np.where(low > -np.inf, low, high), float)
    free = low < high
    b = -(matrix @ origin)
    size = np.abs(b).max() or 1.0
    largest = abs(matrix).max(axis=0).toarray().ravel()
    unit = (np.where(low > -np.inf, size, -size) / np.where(largest > 0, largest, 1))[free]
    values = origin.copy()
    bound = programme.offsets[objective] + costs @ origin
    binding = np.zeros_like(free)
    if not free.any():
        return Optimum(bound, values, binding) if np.abs(b).max() < RESIDUAL else Optimum(-math.inf)
    price = np.abs(costs[free] * unit).max() or 1.0
    scaled = sparse.csr_array(matrix[:, free] @ sparse.diags_array(unit / size))
    iteration = _Iteration(scaled, b / size, costs[free] * unit / price, (high - low)[free] / np.abs(unit))
    if not iteration.converge(budget):
        return Optimum(-math.inf)
    values[free] += unit * iteration.slack[: len(unit)]
    binding[free] = iteration.binding()
    values[binding] = np.where(values - low < high - values, low, high)[binding]
    return Optimum(float(bound + price * iteration.bound()), values, binding)
