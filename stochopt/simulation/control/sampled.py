"""Random flows and parameters as the runs of a Monte Carlo validation, and what each run can know of its own.

A second, independent sample stands for the controller's knowledge of the distribution. A run's forecast is the
regression, within that sample, on the flows of the step before; the errors grow where they do so in the sample.
"""

import math
from dataclasses import replace

import numpy as np

from formulations.arrays import Floats
from formulations.pumping.uncertainty import Uncertainty
from stochopt.simulation.control.contract import Knowledge, Outlook
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.control.timetable import Timetable

ERROR_PATHS, TUNING_PATHS = 1_000, 34
LEAST_ERROR_SCALE = 0.5


class Sampled(Knowledge):
    def __init__(
        self, plant: Plant, timetable: Timetable, uncertainty: Uncertainty, runs: int, seed: int
    ) -> None:
        super().__init__(plant, timetable)
        world, known = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
        drawn = uncertainty.draw(runs, world)
        self.truth = replace(
            timetable.stated.at(slice(timetable.steps)),
            flow_m3h=drawn.flow_m3h.transpose(2, 0, 1),
            laws=drawn.laws,
        )
        # The horizon repeats, with fresh errors, for as far as the last step looks.
        repeats = 1 + math.ceil(plant.steps_a_day / timetable.steps)
        pilots = [uncertainty.draw(ERROR_PATHS, known) for _ in range(repeats)]
        self._mean_m3h = plant.problem.flow_m3h.T
        self._excess_m3h = np.concatenate(
            [p.flow_m3h.swapaxes(1, 2) - self._mean_m3h for p in pilots], axis=1
        )
        """By (path, step, flow)."""
        bias_m3s = plant.gain_changes_m3s(np.zeros((1, len(plant.case.flows))), pilots[0].laws)
        self._fill_bias = (bias_m3s * plant.step_s / plant.range_m3)[:, None]
        # The controllers predict with the case's own steps, so to them the plant's finer ones are a further error.
        step_errors = known.choice(plant.step_errors, (ERROR_PATHS, plant.steps_a_day))
        self._fill_bias = self._fill_bias + step_errors * known.choice(
            [-1, 1], (ERROR_PATHS, plant.steps_a_day, 1)
        )
        self._latest: tuple[tuple[int, int], Floats, Floats, Floats] | None = None

    def _regression(self, step: int, span: int) -> tuple[Floats, Floats, Floats]:
        """The slopes on the last step's excess, the errors that are left, and the slope of their relative size."""
        if self._latest is None or self._latest[0] != (step, span):
            last, ahead = self._excess_m3h[:, step - 1], self._excess_m3h[:, step : step + span]
            slopes = np.linalg.lstsq(last, ahead.reshape(ERROR_PATHS, -1), rcond=1e-6)[0]
            errors = ahead - (last @ slopes).reshape(ahead.shape)
            size = np.abs(errors[:, 0])
            relative = size / np.maximum(size.mean(axis=0), 1e-12) - 1
            growth = (last * relative).sum(axis=0) / np.maximum((last**2).sum(axis=0), 1e-12)
            self._latest = (step, span), slopes, errors, growth
        return self._latest[1:]

    def outlook(self, step: int, steps: int, run: int | None) -> Outlook:
        plant, course = self._plant, self._timetable.expected(step, steps)
        span, flow_m3h = min(course.steps, plant.steps_a_day), course.flow_m3h.copy()
        errors = self._excess_m3h[:, step : step + span]
        if run is not None and step > 0:
            slopes, errors, growth = self._regression(step, span)
            excess = self.truth.flow_m3h[step - 1, run] - self._mean_m3h[step - 1]
            flow_m3h[:span, 0] += (excess @ slopes).reshape(errors.shape[1:])
            errors = errors * np.maximum(1 + growth * excess, LEAST_ERROR_SCALE)
        fill_errors = np.dot(errors.reshape(ERROR_PATHS * span, -1), plant.fill_per_m3h)
        return Outlook(
            replace(course, flow_m3h=flow_m3h),
            fill_errors.reshape(ERROR_PATHS, span, -1) + self._fill_bias[:, :span],
            plant.water_value(course.price_per_kwh),
        )

    def earlier_flows_m3h(self) -> Floats:
        return np.asarray(
            (self._mean_m3h + self._excess_m3h[:TUNING_PATHS, : self._timetable.steps]).swapaxes(0, 1)
        )
