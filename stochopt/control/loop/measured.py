"""A measured history as the flows of a backtest, and forecasts of it from what came before each step."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting import RollingForecast
from forecasting.rolling import MIN_TRIALS, TRIAL_DAYS
from forecasting.trials import MIN_FITTED_DAYS
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.streams import Stream
from formulations.common.timeline import DAY_S
from stochopt.control.loop.contract import InformationSet, Prediction
from stochopt.control.loop.known_inputs import KnownInputs
from stochopt.control.loop.plant import Plant
from stochopt.forecasts.grid import History, HistoryGrid, name_series
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.resampling import TimeSeries
from stochopt.planning.inputs import COARSEST_WANTED_STEP_S, match_history_flow_ids

ERROR_PATHS = 1_000
USUAL_DAYS = 14  # their mean stands for the flow beyond the forecast's day
TUNING_DAYS = 60
MAX_STEPS_A_PIECE = 720
MIN_MEASURED_SHARE = 0.5
FEW_DAYS = MIN_FITTED_DAYS + MIN_TRIALS


def _estimate_usual_day(values: Floats, steps_a_day: int) -> Floats:
    """The mean at each time of day, for the day that follows the values. NaN where it was never measured."""
    days = np.r_[np.full(-len(values) % steps_a_day, np.nan), values].reshape(-1, steps_a_day)
    measured = np.isfinite(days).sum(axis=0)
    return np.asarray(np.nansum(days, axis=0) / np.where(measured, measured, np.nan))


def _without_gaps(values: Floats, steps_a_day: int) -> Floats:
    """A gap gets the usual day, shifted to meet the measurements at its ends."""
    usual = np.nan_to_num(_estimate_usual_day(values, steps_a_day), nan=float(np.nanmean(values)))
    steps = np.arange(len(values))
    known = np.isfinite(values)
    usual = usual[(steps - len(values)) % steps_a_day]
    bridged = usual + np.interp(steps, steps[known], (values - usual)[known])
    return np.where(known, values, np.maximum(bridged, np.nanmin(values)))


def _average(values: Floats, edges: Floats) -> Floats:
    """Along the last axis, the means between fractional positions."""
    if (np.diff(edges) == 1).all() and edges[0] % 1 == 0:
        return values[..., int(edges[0]) : int(edges[-1])]
    whole = np.minimum(edges.astype(int), values.shape[-1] - 1)
    integral = values.cumsum(axis=-1)[..., whole] - (whole + 1 - edges) * values[..., whole]
    return np.asarray(np.diff(integral) / np.diff(edges))


class Measured(InformationSet):
    """The information set of a backtest, with the flows that really came."""

    def __init__(
        self, plant: Plant, known_inputs: KnownInputs, history: History, settings: ForecastSettings, seed: int
    ) -> None:
        super().__init__(plant, known_inputs)
        self._seed = seed
        self.notes: list[str] = []
        horizon = plant.case.horizon
        case = plant.case
        is_whole = bool(case.epanet and case.demands and isinstance(history, pd.Series))
        ids = ["the demand"] if is_whole else match_history_flow_ids(case.flow_ids, history)
        flow_ids = [demand.id for demand in case.demands] if is_whole else ids
        self._columns = [case.flow_ids.index(name) for name in flow_ids]
        # By (series, measured flow). A network's whole demand is shared out as its file does on average.
        self._shares = np.eye(len(ids))
        if is_whole:
            mean_m3h = plant.problem.flow_m3h[self._columns].mean(axis=1)
            self._shares = mean_m3h[None] / mean_m3h.sum()
        days = math.ceil(known_inputs.steps * plant.step_s / DAY_S)
        end = horizon.changed(start=horizon.time_at(days * DAY_S)) if horizon.dated else horizon
        self._grid = grid = HistoryGrid(
            history, end, min(plant.step_s, COARSEST_WANTED_STEP_S), days, causal=True
        )
        self._samples = [TimeSeries(series, horizon, "history") for series in name_series(history).values()]
        self._a_day = DAY_S // grid.step_s
        self._ratio = plant.step_s / grid.step_s
        self._first = grid.origin - days * self._a_day
        self._require_coverage(ids)
        if (
            days_before := np.isfinite(grid.values[:, : self._first]).all(axis=0).sum() / self._a_day
        ) < FEW_DAYS:
            self.notes.append(
                f"The history has only {days_before:.3g} days before the start. Until the models can be tried on "
                "it, a forecast is its mean day, corrected by the last hours, with widened error bars."
            )
        # A step that begins within one of the history's own needs the forecast to reach one further.
        self._leads = math.ceil(plant.steps_a_day * self._ratio) + (self._ratio % 1 > 0)
        pasts = grid.pasts(self._leads, settings, from_start=False)
        self._rolling = RollingForecast(settings.models(), pasts, self._leads)
        self._slot = pasts[0].calendar.slot
        self._step_errors = plant.draw_step_errors(ERROR_PATHS, Stream.STEP_ERRORS.start(seed))
        self._slots_met: set[int] = set()
        self._latest: tuple[int, Floats, Floats] | None = None

        disturbances = known_inputs.stated.at(slice(known_inputs.steps))
        self.truth = replace(disturbances, flow_m3h=disturbances.flow_m3h.copy())
        self.truth.flow_m3h[:, 0, self._columns] = (
            self._on_steps(grid.values, 0, known_inputs.steps).T @ self._shares
        )
        if is_whole:
            measured_m3h = self.truth.flow_m3h[:, 0, self._columns].sum(axis=1).mean()
            self.notes.append(
                f"The history is taken as the whole network's demand: {measured_m3h:,.1f} m3/h on average, "
                f"where the file has {mean_m3h.sum():,.1f}."
            )
        self.notes += grid.notes
        if others := [flow.id for flow in plant.case.flows if flow.id not in flow_ids]:
            self.notes.append(
                f"These have no history, and follow the case's mean flows: {', '.join(others)}."
            )

    def _require_coverage(self, ids: list[str]) -> None:
        grid = self._grid
        horizon = self._plant.case.horizon
        first = self._first
        end = self._first + math.ceil(self._known_inputs.steps * self._ratio)
        for name, measured in zip(ids, np.isfinite(grid.values), strict=True):
            if first <= 0 or measured[:first].sum() < self._a_day:
                raise InputError(
                    f"{grid.source} has less than a day of {name} before the start, to forecast from and tune on; "
                    f"{grid.span}. Choose a later {name_option('--start', 'start with `case.starting`')}"
                )
            share = measured[first:end].mean()
            if share < MIN_MEASURED_SHARE or not measured[end - max(self._a_day // 2, 1) :].any():
                raise InputError(
                    f"{grid.source} has {name} for {share:.0%} of the time until "
                    f"{horizon.label(self._known_inputs.steps)}"
                    f"; {grid.span}. Change {name_option('--start')} or {name_option('--days')}"
                )
            if share < 1:
                self.notes.append(
                    f"{(~measured[first:end]).sum():,} of the backtest's {end - first:,} values of {name} are missing. "
                    "The plant gets the usual day in their place, and the forecasts get the gaps."
                )

    def _on_steps(self, values: Floats, first: int, end: int) -> Floats:
        """By (series, step): the flows of the plant's steps, with the gaps in the grid's `values` filled."""
        steps = np.arange(first, end + 1.0)
        edges = np.maximum(self._first + steps * self._ratio, 0)
        filled = _average(np.array([_without_gaps(row, self._a_day) for row in values]), edges)
        # A step of the grid that straddles two measurements blurs them, and would flatten a storm.
        exact, covered = np.stack(
            [series.means(steps * self._plant.step_s) for series in self._samples], axis=1
        )
        sound = (covered > 1 - 1e-6) & (_average(np.isnan(values).astype(float), edges) < 1e-6)
        return np.where(sound & ~np.isclose(exact, filled), exact, filled)

    def earlier_flows_m3h(self) -> Floats:
        a_day = self._plant.steps_a_day
        values = self._grid.values[:, : self._first]
        days = max(min(int(self._first / self._ratio) // a_day, TUNING_DAYS), 1)
        length = min(max(MAX_STEPS_A_PIECE // a_day, 1), days) * a_day
        pieces = days * a_day // length
        flow_m3h = np.repeat(self._known_inputs.stated.flow_m3h[np.arange(length) % a_day], pieces, axis=1)
        flow_m3h[:, :, self._columns] = (
            self._on_steps(values, -pieces * length, 0).reshape(-1, pieces, length).T @ self._shares
        )
        return flow_m3h

    def _forecast(self, origin: int) -> tuple[Floats, Floats]:
        """The means by (series, lead), and the errors by (path, series, lead)."""
        if self._latest is None or self._latest[0] != origin:
            with self._grid.explain_errors():
                if (slot := int(self._slot[origin])) not in self._slots_met:
                    self._slots_met.add(slot)
                    origins = np.flatnonzero(self._slot[: self._grid.origin] == slot)
                    self._rolling.expect(origins[origins >= origin - TRIAL_DAYS * self._a_day])
                forecast = self._rolling.at(origin).forecast
            mean = forecast.mean.reshape(-1, self._leads)
            paths = forecast.paths(ERROR_PATHS, np.random.default_rng([self._seed, origin - self._first]))
            self._latest = origin, mean, paths.reshape(ERROR_PATHS, *mean.shape) - mean
        return self._latest[1:]

    def predict(self, step: int, steps: int, run: int | None) -> Prediction:
        plant = self._plant
        disturbances = self._known_inputs.expected(step, steps)
        passed, into_s = divmod(step * plant.step_s, self._grid.step_s)
        origin = self._first + passed
        mean, errors = self._forecast(origin)
        edges = (into_s + np.arange(disturbances.steps + 1) * plant.step_s) / self._grid.step_s
        recent = self._grid.values[:, max(origin - USUAL_DAYS * self._a_day, 0) : origin]
        usual = np.array([_estimate_usual_day(row, self._a_day) for row in recent])
        usual = np.where(np.isnan(usual), mean[:, : self._a_day], usual)
        later = usual[:, np.arange(self._leads, math.ceil(edges[-1])) % self._a_day]
        flow_m3h = disturbances.flow_m3h.copy()
        flow_m3h[:, 0, self._columns] = _average(np.hstack([mean, later]), edges).T @ self._shares
        fill_errors = _average(errors, edges[: plant.steps_a_day + 1]).swapaxes(1, 2) @ (
            self._shares @ plant.fill_per_m3h[self._columns]
        )
        return Prediction(
            replace(disturbances, flow_m3h=flow_m3h),
            fill_errors + self._step_errors[:, : fill_errors.shape[1]],
            plant.water_value(disturbances.price_per_kwh),
        )
