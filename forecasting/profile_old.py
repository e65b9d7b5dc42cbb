"""A daily profile, corrected by its most recent errors.

    forecast(lead) = median of that time of day, on days of that kind, over the last eight weeks
                     + β(lead) · (1, mean profile error of the last step, 6 hours and 24 hours)

The same forecast is made from the same time of day on each past day. β is a ridge regression over those
days, and each day's error comes from the fit that leaves that day out. These errors are the error bars.
"""

import warnings

import numpy as np
from numpy.typing import NDArray

from forecasting.forecast import EnsembleForecast, Floats, Forecast, ForecastError, GaussianForecast

PROFILE_DAYS = 56
LEAST_PROFILE_DAYS = 5
MOST_PAST_DAYS = 730
LEAST_PAST_DAYS = 7
LEAST_ENSEMBLE_DAYS = 60  # fewer days say nothing about a 3% tail, so a normal law stands in
LEAST_MEASURED_SHARE = 0.9
RIDGE = 5.0  # in days: the correction is halved when this few support it


class _Calendar:
    """The place of each step, past or future, in the local day and week."""

    def __init__(self, local_times: NDArray[np.datetime64], step_s: float) -> None:
        seconds = local_times.astype("datetime64[s]").astype(np.int64)
        self.steps_a_day = int(np.ceil(86400 / step_s))
        self.slot = (seconds % 86400 // step_s).astype(np.int64)
        self.day = seconds // 86400 - seconds[0] // 86400
        self.weekend = (seconds // 86400 + 3) % 7 >= 5  # day 0, 1970-01-01, was a Thursday


def _profile(history: Floats, calendar: _Calendar, origin: int) -> Floats | None:
    """Medians by (weekend, slot) from the steps before `origin`, or None if there are too few."""
    window = slice(max(origin - PROFILE_DAYS * calendar.steps_a_day, 0), origin)
    values = history[window]
    if np.isfinite(values).sum() < LEAST_PROFILE_DAYS * calendar.steps_a_day:
        return None
    day = calendar.day[window] - calendar.day[window.start]
    table = np.full((2, day.max() + 1, calendar.steps_a_day), np.nan)
    table[calendar.weekend[window].astype(int), day, calendar.slot[window]] = values
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # slots without data are filled below
        by_kind, any_kind = np.nanmedian(table, axis=1), np.nanmedian(table, axis=(0, 1))
    return np.where(np.isnan(by_kind), np.where(np.isnan(any_kind), np.nanmedian(values), any_kind), by_kind)


def _baseline(history: Floats, calendar: _Calendar, origin: int, steps: int) -> tuple[Floats, Floats] | None:
    """The profile over the steps from `origin`, and its mean errors over the hours before."""
    profile = _profile(history, calendar, origin)
    if profile is None:
        return None
    span = slice(origin - calendar.steps_a_day, origin + steps)
    expected = profile[calendar.weekend[span].astype(int), calendar.slot[span]]
    errors = history[span.start : origin] - expected[:-steps]
    windows = (errors[-1:], errors[-max(calendar.steps_a_day // 4, 1) :], errors)
    return expected[-steps:], np.array([np.nanmean(w) if np.isfinite(w).any() else 0.0 for w in windows])


def _trial(history: Floats, calendar: _Calendar, origin: int, steps: int) -> tuple[Floats, Floats] | None:
    """The recent errors known at a past origin and the profile's errors after it, if enough was measured."""
    actual = history[origin : origin + steps]
    measured = np.flatnonzero(np.isfinite(actual))
    if measured.size < LEAST_MEASURED_SHARE * steps:
        return None
    baseline = _baseline(history, calendar, origin, steps)
    if baseline is None:
        return None
    return baseline[1], np.interp(np.arange(steps), measured, (actual - baseline[0])[measured])


def _corrected(known_now: Floats, known: Floats, later: Floats) -> tuple[Floats, Floats]:
    """Today's correction of the profile, and each past day's error under the fit that leaves it out."""
    scale = np.maximum(np.sqrt((known**2).mean(axis=0)), 1e-12)
    design = np.column_stack([np.ones(len(known)), known / scale])
    fit = np.linalg.solve(design.T @ design + np.diag([0.0, RIDGE, RIDGE, RIDGE]), design.T)
    coefficients, leverage = fit @ later, np.einsum("dk,kd->d", design, fit)
    return np.r_[1.0, known_now / scale] @ coefficients, (later - design @ coefficients) / (1 - leverage)[
        :, None
    ]


def profile_forecast(history: Floats, local_times: NDArray[np.datetime64], step_s: float) -> Forecast:
    """Forecast the steps that follow `history`: one regular series or a row of them, with NaN for gaps.

    `local_times` holds the wall-clock time of every step of the history and then of the forecast.
    Several series take their errors from the same past days, which keeps their correlation.
    """
    history = np.atleast_2d(history)
    now = history.shape[1]
    steps, calendar = local_times.size - now, _Calendar(local_times, step_s)
    baselines = [found for series in history if (found := _baseline(series, calendar, now, steps))]
    if len(baselines) < len(history):
        raise ForecastError(
            f"the {PROFILE_DAYS} days before the start hold less than {LEAST_PROFILE_DAYS} days of data"
        )
    origins = np.flatnonzero(calendar.slot[: max(now - steps + 1, 0)] == calendar.slot[now])
    trials = []
    for origin in origins[-MOST_PAST_DAYS:].tolist():
        day = [found for series in history if (found := _trial(series, calendar, origin, steps))]
        if len(day) == len(history):
            trials.append(day)
    if len(trials) < LEAST_PAST_DAYS:
        needed = LEAST_PROFILE_DAYS + LEAST_PAST_DAYS + steps // calendar.steps_a_day + 1
        raise ForecastError(
            f"only {len(trials)} past days allow a trial forecast, and error bars need {LEAST_PAST_DAYS}; "
            f"give at least {needed} days of history without long gaps"
        )

    centres, errors = [], []
    for index, (profile, known_now) in enumerate(baselines):
        known, later = (np.array([day[index][part] for day in trials]) for part in (0, 1))
        correction, left_out = _corrected(known_now, known, later)
        centres.append(profile + correction)
        errors.append(left_out)
    centre, error = np.concatenate(centres), np.hstack(errors)
    # A flow that has never reversed is not forecast to.
    floor = np.repeat(np.where(np.nanmin(history, axis=1) >= 0, 0, -np.inf), steps)
    if len(trials) >= LEAST_ENSEMBLE_DAYS:
        return EnsembleForecast(np.maximum(centre + error, floor))
    # The variance of Student's t allows for the covariance itself being estimated.
    return GaussianForecast(np.maximum(centre, floor), error.T @ error / (len(trials) - 3))
