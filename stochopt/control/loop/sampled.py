"""Random flows and parameters as the runs of a Monte Carlo validation, and what each run can know of its own.

A second, independent sample stands for the controller's knowledge of the distribution. A run's forecast is the
regression, within that sample, on the flows of the step before; the errors grow where they do so in the sample.
"""

import math
from dataclasses import replace

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.chance.uncertainty import Uncertainty
from stochopt.control.loop.contract import InformationSet, Prediction
from stochopt.control.loop.known_inputs import KnownInputs
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Disturbances

ERROR_PATHS = 1_000
TUNING_PATHS = 34
MIN_ERROR_SCALE = 0.5


def draw_disturbances(
    mean: Disturbances, uncertainty: Uncertainty, runs: int, rng: np.random.Generator
) -> Disturbances:
    """Random runs about the case's own inputs."""
    drawn = uncertainty.draw(runs, rng)
    return replace(
        mean,
        flow_m3h=drawn.flow_m3h.transpose(2, 0, 1),
        loss_terms=drawn.loss_terms,
        price_error_per_kwh=None if drawn.price_error_per_kwh is None else drawn.price_error_per_kwh.T,
    )


class Sampled(InformationSet):
    """The information set of a Monte Carlo validation, with each run's flows."""

    def __init__(
        self,
        plant: Plant,
        known_inputs: KnownInputs,
        uncertainty: Uncertainty,
        truth: Uncertainty,
        runs: int,
        seed: int,
    ) -> None:
        super().__init__(plant, known_inputs)
        world, known = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
        self.truth = draw_disturbances(known_inputs.stated.at(slice(known_inputs.steps)), truth, runs, world)
        # The horizon repeats, with fresh errors, for as far as the last step looks.
        repeats = 1 + math.ceil(plant.steps_a_day / known_inputs.steps)
        pilots = [uncertainty.draw(ERROR_PATHS, known) for _ in range(repeats)]
        self._mean_m3h = plant.problem.flow_m3h.T
        self._excess_m3h = np.concatenate(
            [p.flow_m3h.swapaxes(1, 2) - self._mean_m3h for p in pilots], axis=1
        )
        """By (path, step, flow)."""
        bias_m3s = plant.gain_changes_m3s(np.zeros((1, len(plant.case.flows))), pilots[0].loss_terms)
        self._fill_bias = (bias_m3s * plant.step_s / plant.range_m3)[:, None]
        self._fill_bias = self._fill_bias + plant.draw_step_errors(ERROR_PATHS, known)
        self._latest: tuple[tuple[int, int], Floats, Floats, Floats] | None = None

    def _fit_regression(self, step: int, span: int) -> tuple[Floats, Floats, Floats]:
        """The slopes on the last step's excess, the errors that are left, and the slope of their relative size."""
        if self._latest is None or self._latest[0] != (step, span):
            last = self._excess_m3h[:, step - 1]
            ahead = self._excess_m3h[:, step : step + span]
            slopes = np.linalg.lstsq(last, ahead.reshape(ERROR_PATHS, -1), rcond=1e-6)[0]
            errors = ahead - (last @ slopes).reshape(ahead.shape)
            size = np.abs(errors[:, 0])
            relative = size / np.maximum(size.mean(axis=0), 1e-12) - 1
            growth = (last * relative).sum(axis=0) / np.maximum((last**2).sum(axis=0), 1e-12)
            self._latest = (step, span), slopes, errors, growth
        return self._latest[1:]

    def predict(self, step: int, steps: int, run: int | None) -> Prediction:
        plant = self._plant
        disturbances = self._known_inputs.expected(step, steps)
        span = min(disturbances.steps, plant.steps_a_day)
        flow_m3h = disturbances.flow_m3h.copy()
        errors = self._excess_m3h[:, step : step + span]
        if run is not None and step > 0:
            slopes, errors, growth = self._fit_regression(step, span)
            excess = self.truth.flow_m3h[step - 1, run] - self._mean_m3h[step - 1]
            flow_m3h[:span, 0] += (excess @ slopes).reshape(errors.shape[1:])
            errors = errors * np.maximum(1 + growth * excess, MIN_ERROR_SCALE)
        fill_errors = np.dot(errors.reshape(ERROR_PATHS * span, -1), plant.fill_per_m3h)
        return Prediction(
            replace(disturbances, flow_m3h=flow_m3h),
            fill_errors.reshape(ERROR_PATHS, span, -1) + self._fill_bias[:, :span],
            plant.water_value(disturbances.price_per_kwh),
        )

    def earlier_flows_m3h(self) -> Floats:
        return np.asarray(
            (self._mean_m3h + self._excess_m3h[:TUNING_PATHS, : self._known_inputs.steps]).swapaxes(0, 1)
        )
