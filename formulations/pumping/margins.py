"""Chance constraints as level margins.

About a reference schedule, the error of the volumes is linear in the flow errors and the parameters:

    e = G (flows - mean) + H z,        Var e = G Σ Gᵀ + H Hᵀ

G and H come from the tank dynamics, so they include the way pumps deliver more as a level rises.
P(V + e ≥ min) ≥ α then reads V ≥ min + margin, with the margin a quantile of -e; likewise at the top.

    individual   each limit, at each step, holds with probability α
    joint        all limits hold together with probability α; each gets the same share of the risk
"""

from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from forecasting.forecast import Forecast, covariance_factor
from formulations.arrays import Floats
from formulations.compiled import in_parallel
from formulations.pumping.dynamics import simulate
from formulations.pumping.problem import Problem
from formulations.pumping.uncertainty import Uncertainty

NUDGE_SD = 0.05
SAMPLED_ERRORS = 200
MOST_PATHS = 20_000
MOST_PATH_VALUES = 10_000_000


def _sensitivities(problem: Problem, uncertainty: Uncertainty, settings: Floats) -> Floats:
    """[G H]ᵀ by finite differences: a row an input, a column a (step, tank)."""
    flows = uncertainty.flows
    centre = np.r_[flows.mean, np.zeros(uncertainty.parameters)]
    nudge = NUDGE_SD * np.r_[np.sqrt(np.diag(flows.covariance)) + 1e-6, np.ones(uncertainty.parameters)]
    inputs = np.vstack([centre, centre + np.diag(nudge)])
    batches = np.array_split(inputs, len(inputs) // uncertainty.batch_size + 1)
    scenarios = (uncertainty.scenarios(*np.hsplit(batch, [flows.mean.size])) for batch in batches)
    volume_m3 = np.vstack([simulate(problem, settings, batch).volume_m3 for batch in scenarios]).reshape(
        len(inputs), -1
    )
    return np.asarray((volume_m3[1:] - volume_m3[0]) / nudge[:, None])


def _sampled_errors(
    problem: Problem, uncertainty: Uncertainty, settings: Floats, rng: np.random.Generator
) -> Floats:
    """An Hᵀ that gives the second moments of some scenarios' errors. Inlets that shut leave no smooth G."""
    runs = in_parallel(
        partial(simulate, problem, settings), [uncertainty.draw(SAMPLED_ERRORS // 2, rng) for _ in range(2)]
    )
    error_m3 = np.vstack([run.volume_m3 for run in runs]) - simulate(problem, settings).volume_m3
    return np.asarray(error_m3.reshape(SAMPLED_ERRORS, -1) / np.sqrt(SAMPLED_ERRORS))


class LinearErrors:
    """e = by_flowᵀ (flows - mean) + by_parameterᵀ z, with a column a (step, tank), and its margins."""

    def __init__(
        self,
        flows: Forecast,
        by_flow: Floats,
        by_parameter: Floats,
        rng: np.random.Generator,
        tanks: int = 1,
        quantiles: str = "auto",
    ) -> None:
        self._flows, self._by_flow, self._by_parameter, self._rng = flows, by_flow, by_parameter, rng
        self._shape = (2, -1, tanks)
        variance = ((flows.covariance @ by_flow) * by_flow).sum(axis=0)
        self.sd_m3: Floats = np.sqrt(np.maximum(variance, 0) + (by_parameter**2).sum(axis=0))
        self.normal = quantiles == "normal" or (quantiles == "auto" and flows.gaussian)

    @cached_property
    def _samples_m3(self) -> Floats:
        count = int(np.clip(MOST_PATH_VALUES // max(self._by_flow.shape), 2_000, MOST_PATHS))
        if self.normal:
            normals = self._rng.standard_normal((count, self._flows.mean.size))
            flow_errors = normals @ covariance_factor(self._flows.covariance).T
        else:
            flow_errors = self._flows.paths(count, self._rng) - self._flows.mean
        parameters = self._rng.standard_normal((count, len(self._by_parameter)))
        return flow_errors @ self._by_flow + parameters @ self._by_parameter

    @cached_property
    def _ordered_m3(self) -> Floats:
        return np.sort(self._samples_m3, axis=0)

    def _inside(self, left_out: int) -> float:
        """The share of paths that stay in the band which leaves that many out on each side of each step."""
        low, high = self._ordered_m3[[left_out, -1 - left_out]]
        return float(((self._samples_m3 >= low) & (self._samples_m3 <= high)).all(axis=1).mean())

    def margins_m3(self, probability: float, joint: bool) -> Floats:
        """Indexed by (lower or upper, step, tank)."""
        if self.normal:
            multiplier = ndtri(probability)
            if joint:
                worst = (np.abs(self._samples_m3) / np.maximum(self.sd_m3, 1e-9)).max(axis=1)
                multiplier = max(multiplier, np.quantile(worst, probability))
            return np.tile(multiplier * self.sd_m3, 2).reshape(self._shape)
        left_out = int((1 - probability) * len(self._samples_m3))
        if joint:
            enough, too_many = 0, left_out + 1
            while too_many - enough > 1:
                middle = (enough + too_many) // 2
                enough, too_many = (
                    (middle, too_many) if self._inside(middle) >= probability else (enough, middle)
                )
            left_out = enough
        low, high = self._ordered_m3[[left_out, -1 - left_out]]
        return np.asarray(np.maximum([-low, high], 0.0)).reshape(self._shape)


class VolumeErrors(LinearErrors):
    def __init__(
        self, problem: Problem, uncertainty: Uncertainty, settings: Floats, rng: np.random.Generator
    ) -> None:
        flows, quantiles = uncertainty.flows, problem.case.risk.quantiles
        if problem.case.stepped:
            by_parameter = _sampled_errors(problem, uncertainty, settings, rng)
            by_flow, quantiles = np.zeros((flows.mean.size, by_parameter.shape[1])), "normal"
        else:
            by_flow, by_parameter = np.vsplit(
                _sensitivities(problem, uncertainty, settings), [flows.mean.size]
            )
        super().__init__(flows, by_flow, by_parameter, rng, problem.network.tanks, quantiles)
