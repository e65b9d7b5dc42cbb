"""The errors of the tanks' volumes.

About a reference schedule, the error of the volumes is linear in the flow errors and the parameters:

    e = G (flows - mean) + H z,        Var e = G Σ Gᵀ + H Hᵀ

G and H come from the tank dynamics, so they include the way pumps deliver more as a level rises.
A margin rule makes margins of that error.
"""

from functools import partial

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.common.limit_errors import LinearErrors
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
    return np.asarray(error_m3.reshape(SAMPLED_ERRORS, problem.low_m3.size) / np.sqrt(SAMPLED_ERRORS))


class VolumeErrors(LinearErrors):
    """The errors of the volumes at the ends of the steps, about one schedule."""

    def __init__(
        self, problem: Problem, uncertainty: Uncertainty, settings: Floats, rng: np.random.Generator
    ) -> None:
        flows = uncertainty.flows
        if problem.case.extended_period:
            by_parameter = _compute_sampled_errors(problem, uncertainty, settings, rng)
            by_flow = np.zeros((flows.mean.size, by_parameter.shape[1]))
        else:
            by_flow, by_parameter = np.vsplit(
                _compute_sensitivities(problem, uncertainty, settings), [flows.mean.size]
            )
        super().__init__(
            flows, by_flow, by_parameter, rng, [tank.id for tank in problem.case.tanks], problem.steps
        )
