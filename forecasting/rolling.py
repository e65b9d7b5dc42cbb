"""Forecasts with error bars from any origin of a history, each from the values before that origin alone.

The same models forecast from the same time of day on each of the last 365 days, with parameters fitted
before that day. The errors of these trials give the models' weights and the error bars.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecasting.calibration import ResampledForecast, standardise
from forecasting.combination import compute_combination_weights
from forecasting.contract import Forecaster
from forecasting.forecast import Floats, ForecastError, PredictiveDistribution
from forecasting.past import Ints, Past
from forecasting.short_history import MAX_DAYS, SHORT_MODEL, forecast_from_short_history
from forecasting.trials import MIN_FITTED_DAYS, RollingOrigins, list_fitting_origins
from forecasting.weather import expect_runoff

TRIAL_DAYS = 365
MIN_TRIALS = 7
ENOUGH_TRIALS = 30
MIN_INDEPENDENT_TRIALS = 3.0
MEASURED_SHARES = (0.75, 0.5, 0.3)  # of a trial's steps: the first that leaves enough trials applies
RECENT_DAYS = 56
MIN_RECENT_DAYS = 2
MIN_WORKING_SHARE = 0.5


@dataclass(frozen=True)
class Calibrated:
    forecast: PredictiveDistribution
    """The series end to end."""
    trials: int
    filled_share: float
    """The share of the trials' errors that fell in gaps and was interpolated."""
    same_time_of_day: bool
    """False if gaps left too few trials from the start's time of day, and another stands in."""
    weights: list[dict[str, float]]
    """For each series, each model's mean weight."""
    left_out: list[dict[str, str]]
    """For each series, the models that could not take part, and why."""


class RollingForecast:
    """Keep one for repeated forecasts: it refits now and then, and remembers its trials."""

    def __init__(self, models: Sequence[Forecaster], series: Sequence[Past], steps: int) -> None:
        """The series share one calendar, which reaches `steps` past the last origin."""
        self._steps = steps
        self._calendar = series[0].calendar
        self._trials = [[RollingOrigins(model, past, steps) for model in models] for past in series]
        self._first_origin = max(min(list_fitting_origins(past), default=past.values.size) for past in series)
        self._values = np.pad([past.values for past in series], ((0, 0), (0, steps)), constant_values=np.nan)
        self._runoff = [expect_runoff(past) for past in series]

    def expect(self, origins: Ints) -> None:
        """Predict from these ascending origins in batches, which makes `at` quicker but no different."""
        for trials in itertools.chain(*self._trials):
            trials.forecasts(origins[origins >= self._first_origin])

    def at(self, origin: int) -> Calibrated:
        steps = self._steps
        calendar = self._calendar
        recent = self._values[:, max(origin - RECENT_DAYS * calendar.steps_a_day, 0) : origin]
        if np.isfinite(recent).sum(axis=1).min() < MIN_RECENT_DAYS * calendar.steps_a_day:
            raise ForecastError(
                f"the {RECENT_DAYS} days before the start hold less than {MIN_RECENT_DAYS} days of data"
            )
        origins, actual, measured_share = self._find_trial_days(origin, calendar.slot[origin])
        if _find_usable(measured_share).size < MIN_TRIALS:  # as with a meter that is silent every night
            by_slot = (self._find_trial_days(origin, slot) for slot in self._find_other_slots(origin))
            origins, actual, measured_share = max(by_slot, key=lambda days: _find_usable(days[2]).size)
        # A flow that has never reversed is not forecast to.
        floors = [-np.inf if (values[:origin] < 0).any() else 0.0 for values in self._values]
        if _find_usable(measured_share).size < MIN_TRIALS:
            return self._forecast_briefly(origin, floors)

        combined = [
            _combine(trials, np.r_[origins, origin], values, calendar.step_s)
            for trials, values in zip(self._trials, actual, strict=True)
        ]
        forecasts = np.array([rows for rows, _, _ in combined])
        made = np.asarray(np.isfinite(forecasts).all(axis=(0, 2)))
        errors = (actual - forecasts[:, :-1])[:, made[:-1]]
        forecasts = forecasts[:, made]
        self._require_enough(used := _find_usable(measured_share[made[:-1]]))
        # Trials longer than a day overlap, and so repeat each other.
        independent = max(used.size * min(calendar.steps_a_day / steps, 1), MIN_INDEPENDENT_TRIALS)
        targets = np.r_[origins, origin][made, None] + np.arange(steps)
        parts = [
            standardise(rows, error, used, independent, calendar.steps_a_day, runoff[:, targets])
            for rows, error, runoff in zip(forecasts, errors, self._runoff, strict=True)
        ]
        return Calibrated(
            ResampledForecast(parts, floors, independent),
            trials=used.size,
            filled_share=float(np.isnan(errors[:, used]).mean()),
            same_time_of_day=bool(calendar.slot[origins[0]] == calendar.slot[origin]),
            weights=[weights for _, weights, _ in combined],
            left_out=[left_out for _, _, left_out in combined],
        )

    def _forecast_briefly(self, origin: int, floors: list[float]) -> Calibrated:
        steps_a_day = self._calendar.steps_a_day
        values = self._values[:, :origin]
        if (found := forecast_from_short_history(values, self._steps, steps_a_day, floors)) is None:
            days = np.isfinite(values[:, -MAX_DAYS * steps_a_day :]).all(axis=0).sum() / steps_a_day
            needed = max(7, math.ceil(3 * self._steps / steps_a_day))
            raise ForecastError(
                f"the history has {days:.3g} days of values before the start, and error bars need at least {needed} "
                "without long gaps; give more, or a later start"
            )
        forecast, days = found
        left_out = {model.name: "the history is too short to try it on" for model in self._trials[0]}
        return Calibrated(
            forecast, days, 0.0, True, [{SHORT_MODEL: 1.0}] * len(values), [left_out] * len(values)
        )

    def _find_trial_days(self, origin: int, slot: int) -> tuple[Ints, Floats, Floats]:
        """Earlier origins at a time of day, what followed each before `origin`, and the share of it measured."""
        calendar = self._calendar
        steps = self._steps
        window = np.arange(max(origin - TRIAL_DAYS * calendar.steps_a_day, self._first_origin), origin)
        origins = window[calendar.slot[window] == slot]
        targets = origins[:, None] + np.arange(steps)
        actual = np.where(targets < origin, self._values[:, targets], np.nan)
        return origins, actual, np.isfinite(actual).mean(axis=2).min(axis=0) * (origins + steps <= origin)

    def _find_other_slots(self, origin: int) -> Ints:
        """The start's time of day, and every third hour after it."""
        steps_a_day = self._calendar.steps_a_day
        later = np.arange(0, steps_a_day, max(steps_a_day // 8, 1))
        return np.asarray((self._calendar.slot[origin] + later) % steps_a_day)

    def _require_enough(self, used: Ints) -> None:
        if used.size < MIN_TRIALS:
            needed = MIN_FITTED_DAYS + MIN_TRIALS + self._steps // self._calendar.steps_a_day + 1
            raise ForecastError(
                f"only {used.size} past days allow a trial forecast, and error bars need {MIN_TRIALS}; "
                f"give at least {needed} days of history without long gaps"
            )


def _find_usable(measured_share: Floats) -> Ints:
    for least in MEASURED_SHARES:
        if (used := np.flatnonzero(measured_share >= least)).size >= ENOUGH_TRIALS:
            break
    return used


def _combine(
    models: list[RollingOrigins], origins: Ints, actual: Floats, step_s: int
) -> tuple[Floats, dict[str, float], dict[str, str]]:
    """The combined forecast from each origin, the models' mean weights, and the models left out."""
    working = {}
    left_out = {}
    for model in models:
        rows = model.forecasts(origins)
        made = np.asarray(np.isfinite(rows).all(axis=1))
        if made[-1] and made[:-1].sum() >= max(MIN_WORKING_SHARE * len(actual), MIN_TRIALS):
            working[model.name] = np.where(made[:, None], rows, np.nan)
        else:
            left_out[model.name] = model.failure
    if not working:
        raise ForecastError("; ".join(f"the model {name} failed: {why}" for name, why in left_out.items()))
    forecasts = np.array(list(working.values()))
    errors = actual - forecasts[:, :-1]
    weights = compute_combination_weights(np.where(np.isfinite(errors).all(axis=0), errors, np.nan), step_s)
    mean_weights = dict(zip(working, weights.mean(axis=1).tolist(), strict=True))
    return np.einsum("mth,mh->th", forecasts, weights), mean_weights, left_out
