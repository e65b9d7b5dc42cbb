"""Uncertain inflows: what they do to a plan, and how far below its capacity each structure must be planned.

Each structure keeps its planned shares, so its load is linear in the inflows, and P(load ≤ W) ≥ p reads

    mean load · factor ≤ W,      factor = the p-quantile of the load / its mean

The factor depends on the mix of inflows there, and so on the plan. `least_factors` are true of every plan.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from forecasting import PredictiveDistribution
from formulations.common.aim import Aim
from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.limit_errors import LimitErrors
from formulations.common.random_flows import RandomFlows
from formulations.common.risk import Limit
from formulations.common.streams import Stream
from formulations.routing.problem import Dispatch, RoutingProblem

MAX_PATHS = 100_000
MAX_PATH_VALUES = 20_000_000


CAPACITY = "capacity"
BATCH_STRUCTURES = 50  # whose paths are held at once


class LoadErrors(LimitErrors):
    """The errors of some structures' loads at one step, which are weighted sums of the inflows' errors."""

    def __init__(
        self,
        ids: Sequence[str],
        step: int,
        weights: Floats,
        covariance: Floats,
        draw_inflow_errors: Callable[[], Floats],
        law: PredictiveDistribution,
    ) -> None:
        """`weights` are by (structure, inflow), and `covariance` is the inflows'."""
        self._weights = weights
        self._weighted = weights @ covariance
        self._draw_inflow_errors = draw_inflow_errors
        sd_m3h = np.sqrt(np.maximum((self._weighted * weights).sum(axis=1), 0))
        super().__init__(ids, range(step, step + 1), sd_m3h, law.gaussian, law.given_paths)

    def _compute_covariance(self) -> Floats:
        return self._weighted @ self._weights.T

    def _draw_paths(self) -> Floats:
        return self._draw_inflow_errors() @ self._weights.T


class RoutingUncertainty:
    def __init__(self, network: RoutingProblem, flows: RandomFlows, seed: int) -> None:
        self._network = network
        self._flows = flows
        self._seed = seed
        self._forecast = flows.among(flows.ids, "in all")
        self._rows = [network.case.flow_ids.index(name) for name in flows.ids]
        exposed = network.reaches[:, self._rows].any(axis=1) & np.isfinite(network.capacity_m3h)
        self.structures = np.flatnonzero(exposed & (network.most_m3h > 0))
        """Those that have a capacity and may get a random load."""

    @cached_property
    def _errors_m3h(self) -> Floats:
        count = min(MAX_PATH_VALUES // self._forecast.mean.size, MAX_PATHS)
        return self._flows.errors_m3h(count, Stream.MARGINS.start(self._seed))

    def _compute_covariance(self, step: int) -> Floats:
        return self._forecast.covariance[step :: self._network.steps, step :: self._network.steps]

    def _find_rises_m3h(self, step: int, structures: Ints, weights: Floats, aim: Aim) -> Floats:
        """The margins of those structures, whose loads are weighted sums of the random inflows, one a row."""
        rises_m3h = np.zeros(len(structures))
        for first in range(0, len(structures), BATCH_STRUCTURES):
            rows = slice(first, first + BATCH_STRUCTURES)
            errors = LoadErrors(
                [self._network.graph.ids[structure] for structure in structures[rows]],
                step,
                weights[rows],
                self._compute_covariance(step),
                lambda: self._errors_m3h[:, :, step],
                self._forecast,
            )
            rises_m3h[rows] = aim.find_margins(errors, [None, CAPACITY])[1, 0]
        return rises_m3h

    def shares(self, dispatch: Dispatch) -> Floats:
        """How much of each random inflow passes each structure, by (structure, inflow)."""
        return self._network.graph.spread(
            dispatch.splits, np.eye(len(self._network.inflow_m3h))[:, self._rows]
        )

    def find_load_sd_m3h(self, step: int, dispatch: Dispatch) -> Floats:
        shares = self.shares(dispatch)
        return np.asarray(np.sqrt(((shares @ self._compute_covariance(step)) * shares).sum(axis=1).clip(0)))

    def _find_margins_m3h(self, step: int, dispatch: Dispatch, aim: Aim) -> Floats:
        """How far each structure's load may rise above its mean, if it has a capacity."""
        shares = self.shares(dispatch)[self.structures]
        margins_m3h = np.zeros_like(dispatch.load_m3h)
        used = shares.any(axis=1)
        margins_m3h[self.structures[used]] = self._find_rises_m3h(
            step, self.structures[used], shares[used], aim
        )
        return margins_m3h

    def find_safest_mix(self, step: int, dispatch: Dispatch, aim: Aim) -> tuple[Dispatch, Floats]:
        """The dispatch, or one with the same loads whose inflows even each other out better; and its margins."""
        network = self._network

        def excess_m3h(margins_m3h: Floats) -> float:
            return float(np.maximum(dispatch.load_m3h + margins_m3h - network.capacity_m3h, 0).sum())

        margins_m3h = self._find_margins_m3h(step, dispatch, aim)
        if excess_m3h(margins_m3h) <= network.tolerance_m3h(step):
            return dispatch, margins_m3h
        mixed = network.dispatch(step, network.graph.mixed(network.arc_m3h(dispatch)), dispatch.running)
        choices = (dispatch, margins_m3h), (mixed, self._find_margins_m3h(step, mixed, aim))
        return min(choices, key=lambda choice: excess_m3h(choice[1]))

    def find_least_factors(self, step: int, aim: Aim) -> Floats:
        """Exact for a structure that one inflow can reach. For several, and normal errors, a bound by Cauchy-Schwarz:

        sd(load) ≥ cov(load, S) / sd(S) for any sum S of inflows. Here each is weighted by mean / variance.
        """
        network = self._network
        factors = np.ones(len(self._network.most_m3h))
        mean_m3h = network.inflow_m3h[self._rows, step]
        reaching = network.reaches[self.structures] & (network.inflow_m3h[:, step] > 0)
        random = reaching[:, self._rows]
        undiluted = random.sum(axis=1) == reaching.sum(axis=1)  # by any certain inflow
        known = undiluted & random.any(axis=1)
        if not aim.takes_as_normal(self._forecast.gaussian):
            known &= random.sum(axis=1) == 1
            rise_m3h = self._find_rises_m3h(step, self.structures[known], 1.0 * random[known], aim)[:, None]
        else:
            covariance = self._compute_covariance(step)
            weights = random[known] * mean_m3h / np.maximum(np.diag(covariance), 1e-12)
            with_sum = weights @ covariance
            sd = np.sqrt(np.maximum((with_sum * weights).sum(axis=1, keepdims=True), 1e-24))
            ids = (network.graph.ids[structure] for structure in self.structures[known])
            quantiles = ndtri([aim.probability(Limit(name, CAPACITY)) or 0.5 for name in ids])
            rise_m3h = quantiles[:, None] * with_sum / sd
        relative = np.where(random[known], rise_m3h / np.maximum(mean_m3h, 1e-12), np.inf)
        factors[self.structures[known]] += np.maximum(relative.min(axis=1), 0)
        return factors

    def simulate(
        self,
        plan: Sequence[tuple[Dispatch, Floats]],
        law: PredictiveDistribution,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[Bools, Floats]:
        """The capacities exceeded, by (scenario, one of `structures`, step), and each scenario's cost.

        `plan` has each step's dispatch and its `shares`. A load is not cut off at a capacity.
        """
        network = self._network
        errors_m3h = self._flows.errors_m3h(count, rng, law)
        exceeded = np.empty((count, len(self.structures), network.steps), bool)
        cost = np.zeros(count)
        for step, (dispatch, shares) in enumerate(plan):
            load_m3h = dispatch.load_m3h + errors_m3h[:, :, step] @ shares.T
            limit_m3h = np.where(dispatch.running, network.capacity_m3h, 0) + network.tolerance_m3h(step)
            exceeded[:, :, step] = (load_m3h > limit_m3h)[:, self.structures]
            cost += network.cost(step, load_m3h, dispatch.running)
        return exceeded, cost
