"""Chance constraints as level margins.

About a reference schedule, the error of the volumes is linear in the flow errors and the parameters:

    e = G (flows - mean) + H z,        Var e = G Σ Gᵀ + H Hᵀ

G and H come from the tank dynamics, so they include the way pumps deliver more as a level rises.
P(V + e ≥ min) ≥ α then reads V ≥ min + margin, with the margin a quantile of -e; likewise at the top.

    individual   each limit, at each step, holds with probability α
    joint        all limits hold together with probability α; each gets the same share of the risk
"""

from functools import partial

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.common.quantiles import LinearErrors
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem

NUDGE_SD = 0.05
SAMPLED_ERRORS = 200


def _compute_sensitivities(problem: Problem, uncertainty: Uncertainty, settings: Floats) -> Floats:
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


def _compute_sampled_errors(
    problem: Problem, uncertainty: Uncertainty, settings: Floats, rng: np.random.Generator
) -> Floats:
    """An Hᵀ that gives the second moments of some scenarios' errors. Inlets that shut leave no smooth G."""
    runs = map_in_parallel(
        partial(simulate, problem, settings), [uncertainty.draw(SAMPLED_ERRORS // 2, rng) for _ in range(2)]
    )
    error_m3 = np.vstack([run.volume_m3 for run in runs]) - simulate(problem, settings).volume_m3
    return np.asarray(error_m3.reshape(SAMPLED_ERRORS, -1) / np.sqrt(SAMPLED_ERRORS))


class VolumeErrors(LinearErrors):
    def __init__(
        self, problem: Problem, uncertainty: Uncertainty, settings: Floats, rng: np.random.Generator
    ) -> None:
        flows = uncertainty.flows
        quantiles = problem.case.risk.quantiles
        if problem.case.extended_period:
            by_parameter = _compute_sampled_errors(problem, uncertainty, settings, rng)
            by_flow = np.zeros((flows.mean.size, by_parameter.shape[1]))
            quantiles = "normal"
        else:
            by_flow, by_parameter = np.vsplit(
                _compute_sensitivities(problem, uncertainty, settings), [flows.mean.size]
            )
        super().__init__(flows, by_flow, by_parameter, rng, problem.network.tanks, quantiles)
