"""The deterministic equivalent of a linear model, as matrices.

Write the errors as p - p̄ = L w, with w uncorrelated and of unit variance, and L lower triangular in time. States and
adaptive decisions are then z + X w. A decision's row of X is zero from its own time on. With R the rows' matrices,

    R_z X + R_p(z) L = 0                              for each equality, so that it holds for every outcome
    slack_i(z) ≥ k_i ‖R_z,i X + R_p,i(z) L‖           for each chance constraint: a second-order cone

k is the margin in standard deviations. R_p depends on z where a decision has a random coefficient.
"""

from dataclasses import dataclass, field
from typing import Any

import casadi
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.errors import InputError
from formulations.model.equations import Equations, list_entries

MAX_RESPONSES = 500_000  # states and adaptive decisions, times random values
JITTER = 1e-12  # on the correlations, so that a singular matrix has a triangular factor too


@dataclass(frozen=True)
class ConeProgramme:
    """Minimise cost · x + offset, within bounds on x and on matrix · x. Bounds are by (lower or upper, place)."""

    cost: Floats
    offset: float
    bounds: Floats
    is_integer: Bools
    matrix: sparse.csr_array
    row_bounds: Floats
    cone_matrix: sparse.csr_array = field(default_factory=lambda: sparse.csr_array((0, 0)))
    cone_offset: Floats = field(default_factory=lambda: np.empty(0))
    cone_sizes: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """So many rows of cone_matrix · x + cone_offset at a time: the first is at least the norm of the others."""


def bound_rows(equations: Equations, margins: Floats) -> Floats:
    bounds = np.array([np.zeros(len(equations.rows)), np.where(equations.is_equality, 0, np.inf)])
    bounds[0, equations.chance] = margins
    return bounds


def state_linear_programme(equations: Equations, margins: Floats) -> ConeProgramme:
    found = equations.linearise(np.zeros(len(equations.variables)))
    row_bounds = bound_rows(equations, margins) - found.values
    return ConeProgramme(
        found.gradient, found.cost, equations.bounds, equations.is_integer, found.by_z, row_bounds
    )


def _find_time(member: Any) -> Any:
    index = member.index()
    return index[-1] if isinstance(index, tuple) else index


def _rank_times(decisions: list[Any], parameters: list[Any]) -> tuple[Floats, Floats]:
    """Each one's place in time, by its last index. Words go by the decisions' order, and what has no time is unseen."""
    own, random = list(map(_find_time, decisions)), list(map(_find_time, parameters))
    if None in own:
        raise InputError(f"adaptive: {decisions[own.index(None)].name} has no index, and so no time")
    if any(isinstance(time, str) for time in own):
        order = list(dict.fromkeys([*map(_find_time, decisions[0].parent_component().values()), *own]))
    else:
        order = sorted({*own, *(time for time in random if time is not None and not isinstance(time, str))})
    rank = {time: place for place, time in enumerate(order)}
    return np.array([rank[time] for time in own], float), np.array(
        [rank.get(time, np.inf) for time in random]
    )


class Cones:
    """The columns are z, and then the entries of X that need not be zero."""

    def __init__(self, equations: Equations, covariance: Floats, adapts: bool) -> None:
        self._equations = equations
        adaptive = np.flatnonzero(equations.is_adaptive)
        decided, known = np.zeros(len(adaptive)), np.zeros(len(covariance))
        if adapts:
            decided, known = _rank_times([equations.variables[k] for k in adaptive], equations.parameters)
        sd = np.sqrt(np.diag(covariance).clip(0))
        self._order = order = np.array([k for k in np.argsort(known, kind="stable") if sd[k] > 0], np.int64)
        if (size := equations.is_responsive.sum() * len(order)) > MAX_RESPONSES:
            raise InputError(
                f"the model's states and adaptive decisions times its random values come to {size:,}, "
                f"and the limit for cones is {MAX_RESPONSES:,}"
            )
        correlation = covariance[np.ix_(order, order)] / np.outer(sd[order], sd[order])
        self._factor = sd[order, None] * np.linalg.cholesky(
            correlation + JITTER * len(order) * np.eye(len(order))
        )
        factor = np.zeros((len(sd), len(order)))
        factor[order] = self._factor
        self._plain = state_linear_programme(equations, np.zeros(len(equations.chance)))
        direct = self._express_direct_errors(factor)
        self._free = np.zeros((len(equations.variables), len(order)), bool)
        self._free[adaptive] = known[order] < decided[:, None]
        self._free[equations.is_state] = self._mark_moving_states(direct)
        through = sparse.kron(self._plain.matrix, sparse.eye_array(len(order)), format="csc")
        self._errors = sparse.hstack([direct, through[:, np.flatnonzero(self._free)]], format="csr")
        """By (row and w; 1, z and X): the rows' errors."""

    def _express_direct_errors(self, factor: Floats) -> sparse.csr_array:
        """R_p(z) L, by (row and w; 1 and z)."""
        equations = self._equations
        by_p = equations.jacobians[1]
        entries = list_entries(by_p)
        at_zero = casadi.Function(
            "entries", [equations.z], [casadi.horzcat(entries, casadi.jacobian(entries, equations.z))]
        )
        rows, columns = (np.array(places, np.int64) for places in by_p.sparsity().get_triplet())
        entry, w = np.nonzero(factor[columns])
        shape = len(equations.rows) * factor.shape[1], len(rows)
        spread = sparse.csr_array(
            (factor[columns[entry], w], (rows[entry] * factor.shape[1] + w, entry)), shape=shape
        )
        return sparse.csr_array(spread @ at_zero(0).sparse())

    def _mark_moving_states(self, direct: sparse.csr_array) -> Bools:
        """By (state, w): which respond, as they do to arbitrary decisions and responses."""
        equations = self._equations
        rows, states = equations.state_rows, np.flatnonzero(equations.is_state)
        if not (len(states) and len(self._order)):
            return np.zeros((len(states), len(self._order)), bool)
        rng = np.random.default_rng(0)
        pushed = (direct @ rng.random(direct.shape[1])).reshape(len(equations.rows), -1)
        pushed += self._plain.matrix @ (self._free * rng.random(self._free.shape))
        try:
            return np.asarray(splu(self._plain.matrix[rows][:, states].tocsc()).solve(pushed[rows]) != 0)
        except RuntimeError:
            raise InputError("the equalities do not fix the states: some of them repeat each other") from None

    def _select(self, rows: Ints) -> tuple[Ints, sparse.csr_array]:
        """Those errors of the rows that can differ from zero, and each one's place in `rows`."""
        count = len(self._order)
        errors = self._errors[(rows[:, None] * count + np.arange(count)).ravel()]
        errors.eliminate_zeros()
        kept = np.flatnonzero(np.diff(errors.indptr))
        return kept // max(count, 1), errors[kept]

    def state(self, deviations: Floats) -> ConeProgramme:
        """With so many standard deviations for each chance constraint."""
        equations, plain = self._equations, self._plain
        more = int(self._free.sum())
        _, equal = self._select(np.flatnonzero(equations.is_equality))
        widened = sparse.hstack([plain.matrix, sparse.csr_array((len(equations.rows), more))], format="csr")
        rows = equations.chance[deviations > 0]
        cone, errors = self._select(rows)
        errors = sparse.diags_array(deviations[deviations > 0][cone]) @ errors
        heads = rows[np.unique(cone)]
        order = np.argsort(np.r_[np.unique(cone), cone], kind="stable")
        return ConeProgramme(
            np.r_[plain.cost, np.zeros(more)],
            plain.offset,
            np.hstack([plain.bounds, np.tile([[-np.inf], [np.inf]], more)]),
            np.r_[plain.is_integer, np.zeros(more, bool)],
            sparse.vstack([widened, equal[:, 1:]], format="csr"),
            np.hstack([plain.row_bounds, np.tile(-equal[:, [0]].toarray().T, (2, 1))]),
            sparse.vstack([widened[heads], errors[:, 1:]], format="csr")[order],
            np.r_[-plain.row_bounds[0, heads], errors[:, [0]].toarray().ravel()][order],
            1 + np.unique(cone, return_counts=True)[1],
        )

    def read_responses(self, solution: Floats) -> Floats:
        """By (adaptive decision, random value): X L⁻¹."""
        equations = self._equations
        to_w = np.zeros(self._free.shape)
        to_w[self._free] = solution[len(equations.variables) :]
        responses = np.zeros((equations.is_adaptive.sum(), len(equations.parameters)))
        if responses.size and len(self._order):
            responses[:, self._order] = linalg.solve_triangular(
                self._factor.T, to_w[equations.is_adaptive].T
            ).T
        return responses
