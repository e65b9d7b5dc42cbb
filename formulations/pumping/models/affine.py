"""Affine decision rules, as a second-order cone programme.

Each step's errors of the fills are ξ = L w, with L lower triangular and w uncorrelated and of unit variance. So
w[j] is known once its step is over, and the shares may respond to it:

    share[t] = nominal share[t] + Σ_j response[t, j] · w[j]        over the j of earlier steps
    fill[t]  = nominal fill[t]  + Σ_j loading[t, j] · w[j]

The standard deviation of each is the norm of its coefficients, and each keeps k of those from its limits. That is the
chance constraint for normal errors, and the robust counterpart for an ellipsoid of radius k.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.csgraph import shortest_path

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.models.recourse import Moment, RecourseModel
from formulations.pumping.problem.problem import Problem

MIN_NEW_VARIANCE = 1e-5  # of an error's variance; what earlier errors leave unexplained below this is no news


def factorise_causally(volume_covariance: Floats, range_m3: Floats) -> tuple[Floats, Ints]:
    """L by (step and tank, j), and the row at which each w[j] is revealed. Cholesky's method, less any empty column."""
    tanks = len(range_m3)
    size = len(volume_covariance)
    differences = (np.eye(size) - np.eye(size, k=-tanks)) / np.tile(range_m3, size // tanks)[:, None]
    left = differences @ volume_covariance @ differences.T
    least = np.maximum(MIN_NEW_VARIANCE * np.diag(left), 1e-14)
    columns = {}
    for row in range(size):
        if left[row, row] > least[row]:
            columns[row] = np.where(np.arange(size) >= row, left[row], 0) / np.sqrt(left[row, row])
            left = left - np.outer(columns[row], columns[row])
    return np.reshape(list(columns.values()), (-1, size)).T, np.array(list(columns), np.int64)


def mark_supply_paths(problem: Problem) -> Bools:
    """By (zone, tank): whether the zone lies on a shortest way from the tank to a source or an outfall."""
    zones, tanks = len(problem.zones), problem.network.tanks
    joins = np.zeros((zones + tanks + 1,) * 2)
    for z, zone in enumerate(problem.zones):
        joins[z, zones + np.array(zone.tanks, np.int64)] = 1
        joins[z, -1] = bool(zone.sources)
    hops = shortest_path(joins, directed=False)
    return np.asarray(hops[:zones, zones:-1] + hops[:zones, -1:] == hops[-1, zones:-1])


class AffineModel(RecourseModel):
    def __init__(
        self,
        problem: Problem,
        volume_covariance: Floats,
        level_sds: Floats,
        share_sds: float,
        memory_steps: int,
        violation_price: float,
        answers: Bools,
    ) -> None:
        """`level_sds` is k, by (limit or final-level rule, lower or upper, tank). `share_sds` is that of the shares.

        `answers` is by (zone, tank): whether that zone responds to that tank's errors.
        """
        no_shift = np.zeros(problem.network.tanks)
        moments = [Moment("", t, t - 1 if t else None, 1.0, no_shift) for t in range(problem.steps)]
        super().__init__(problem, "affine decision rules", moments, violation_price)
        self._level_sds = level_sds
        self._share_sds = share_sds
        self.factor, self.revealing_rows = factorise_causally(volume_covariance, self.range_m3)
        revealed, at_tank = np.divmod(self.revealing_rows, problem.network.tanks)
        self._felt = [np.flatnonzero(revealed <= t).tolist() for t in range(problem.steps)]
        self._known = [
            [
                np.flatnonzero((revealed < t) & (revealed >= t - memory_steps) & own[at_tank]).tolist()
                for own in answers
            ]
            for t in range(problem.steps)
        ]
        self._add_responses()
        self._add_loadings()
        self._add_limits_and_cost({"all": range(problem.steps)})

    def _add_responses(self) -> None:
        model = self.model
        sizes = [len(modes) for modes in self.problem.modes]
        adapting = [
            (t, z, m) for t in model.moments for z, m in model.modes if sizes[z] > 1 and self._known[t][z]
        ]
        model.response = pyo.Var([(t, z, m, j) for t, z, m in adapting for j in self._known[t][z]])
        model.share_sd = pyo.Var(adapting, domain=pyo.NonNegativeReals)

        @model.Constraint([(t, z, j) for t, z, m in adapting if m == 0 for j in self._known[t][z]])
        def responses_cancel(model: Any, t: int, z: int, j: int) -> Any:
            """Σ_m response[t, z, m, j] = 0, so that the shares always add up to 1"""
            return sum(model.response[t, z, m, j] for m in range(sizes[z])) == 0

        @model.Constraint(adapting)
        def share_spread(model: Any, t: int, z: int, m: int) -> Any:
            """Σ_j response[t, z, m, j]² ≤ sd²"""
            return (
                sum(model.response[t, z, m, j] ** 2 for j in self._known[t][z])
                <= model.share_sd[t, z, m] ** 2
            )

        @model.Constraint(adapting)
        def share_stays_positive(model: Any, t: int, z: int, m: int) -> Any:
            """share ≥ k · sd"""
            return model.share[t, z, m] >= self._share_sds * model.share_sd[t, z, m]

    def _add_loadings(self) -> None:
        model = self.model
        tanks = len(self.tank_ids)
        model.loading = pyo.Var(
            [(t, tank, j) for t in model.moments for tank in model.tanks for j in self._felt[t]]
        )
        model.fill_sd = pyo.Var(model.moments, model.tanks, domain=pyo.NonNegativeReals)

        @model.Constraint(model.loading.index_set())
        def loading_balance(model: Any, t: int, tank: str, j: int) -> Any:
            """loading[t] = loading[t - 1] + L[t] + Σ_z Σ_m gain · response[t]"""
            before = model.loading[t - 1, tank, j] if t and j in self._felt[t - 1] else 0
            error = float(self.factor[t * tanks + self.tank_ids.index(tank), j])
            answering = [(z, m) for z, m in self.list_modes_at(tank) if (t, z, m, j) in model.response]
            corrected = sum(model.gain[t, z, m, tank] * model.response[t, z, m, j] for z, m in answering)
            return model.loading[t, tank, j] == before + error + corrected

        @model.Constraint([t for t in model.moments if self._felt[t]], model.tanks)
        def fill_spread(model: Any, t: int, tank: str) -> Any:
            """Σ_j loading[t, j]² ≤ sd²"""
            return sum(model.loading[t, tank, j] ** 2 for j in self._felt[t]) <= model.fill_sd[t, tank] ** 2

    def _express_share_spread(self, i: int, z: int, m: int) -> Any:
        return self._share_sds * self.model.share_sd[i, z, m] if (i, z, m) in self.model.share_sd else 0

    def _express_margin(self, i: int, k: int, side: int, final: bool) -> Any:
        return float(self._level_sds[int(final), side, k]) * self.model.fill_sd[i, self.tank_ids[k]]

    def read_responses(self) -> list[Floats]:
        """For each zone, by (step, mode, j)."""
        shapes = [(self.problem.steps, len(modes), self.factor.shape[1]) for modes in self.problem.modes]
        responses = [np.zeros(shape) for shape in shapes]
        for (t, z, m, j), response in self.model.response.items():
            responses[z][t, m, j] = response.value
        return responses
