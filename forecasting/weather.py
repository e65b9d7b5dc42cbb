"""The part of a flow that the weather explains.

The regressors are running means of the weather, since both soil and sewers remember it:

    rain      as it falls and drains, for sewage; and as wetness between 0 and 1, for gardens
    others    standardised, whole and only above their mean: heat raises demand, but cold does not lower it
    products  of each with dryness, and of all with the time of day
"""

import numpy as np

from forecasting.averages import average_discounted, fit_seasonal_profile, sum_discounted
from forecasting.direct import fit_robust_ridge
from forecasting.forecast import Floats
from forecasting.past import Calendar, Past, Weather

RUNOFF_HALF_LIVES_H = (0.3, 1, 3, 12, 72)
WETNESS_HALF_LIVES_H = (1, 6, 24, 96)
OTHER_HALF_LIVES_H = (2, 24)
SEASON_HALF_LIFE_DAYS = 14
DAILY_HARMONICS = 2
RIDGE_DAYS = 150.0
RUNOFF_RIDGE_SHARE = 0.003
HUBER_MEDIANS = 3.0
MAX_EFFECT_RANGES = 2.0  # of the flow's own: a fit to one drizzle says little about a storm
MAX_ROWS = 20_000


def _average(columns: Floats) -> Floats:
    return np.asarray(np.nansum(columns, axis=0) / np.maximum(np.isfinite(columns).sum(axis=0), 1))


def _drain(rain: Floats, calendar: Calendar, half_life_h: float) -> Floats:
    """The outflow of a linear reservoir that the rain falls on."""
    half_life = calendar.steps_in(half_life_h)
    return np.asarray(
        sum_discounted(np.nan_to_num(np.maximum(rain, 0)), half_life) * (1 - 0.5 ** (1 / half_life))
    )


def expect_runoff(past: Past) -> Floats:
    """By (gauge and half-life, step of the calendar): the rain that drains then. No rows unless it is known ahead."""
    steps = len(past.calendar.slot)
    if past.weather is None or not past.weather.known_ahead:
        return np.empty((0, steps))
    rain = np.pad(past.weather.rain[:steps], ((0, max(steps - len(past.weather.rain), 0)), (0, 0)))
    return np.hstack([_drain(rain, past.calendar, hours) for hours in RUNOFF_HALF_LIVES_H]).T


class WeatherEffect:
    def __init__(self, past: Past, weather: Weather) -> None:
        """Regress the errors of a seasonal profile on the weather's departures from its season."""
        values = past.values
        calendar = past.calendar
        weather = weather[: past.values.size]
        self._usual_rain = np.maximum(_average(weather.rain), 1e-9)
        self._limit = MAX_EFFECT_RANGES * np.ptp(values[np.isfinite(values)])
        self._centre = _average(weather.other)
        spread = np.sqrt(_average((weather.other - self._centre) ** 2))
        stuck = spread <= 1e-6 * np.abs(self._centre)  # such a sensor is ignored
        self._spread = np.where(stuck, np.inf, spread)
        errors = fit_seasonal_profile(values, calendar, 1.5 * SEASON_HALF_LIFE_DAYS).errors(values)
        has_weather = np.isfinite(np.hstack([weather.rain, weather.other])).any(axis=1)
        rows = np.flatnonzero(np.isfinite(errors) & has_weather)
        rows = rows[:: -(rows.size // MAX_ROWS + 1)]
        runoff, habits = (
            (x - average_discounted(x, SEASON_HALF_LIFE_DAYS * calendar.steps_a_day))[rows]
            for x in self._build_regressors(weather, calendar)
        )
        by_clock = habits[:, :, None] * _build_harmonics(calendar)[calendar.slot[rows], None, :]
        design = np.hstack([runoff, by_clock.reshape(rows.size, habits.shape[1] * by_clock.shape[2])])
        ridge = np.full(design.shape[1], RIDGE_DAYS * calendar.steps_a_day)
        ridge[: runoff.shape[1]] *= RUNOFF_RIDGE_SHARE
        coefficients = fit_robust_ridge(design, errors[rows], ridge, HUBER_MEDIANS)
        self._by_runoff, by_habit = np.split(coefficients, [runoff.shape[1]])
        self._by_slot = _build_harmonics(calendar) @ by_habit.reshape(by_clock.shape[1:]).T

    def _build_regressors(self, weather: Weather, calendar: Calendar) -> tuple[Floats, Floats]:
        """Those of runoff, which keeps no hours, and those of people's habits."""
        rain = weather.rain / self._usual_rain
        other = (weather.other - self._centre) / self._spread

        def rain_over(hours: float) -> Floats:
            return _drain(rain, calendar, hours)

        def other_over(hours: float) -> Floats:
            return average_discounted(other, calendar.steps_in(hours))

        dryness = np.hstack([1 / (1 + rain_over(hours)) for hours in WETNESS_HALF_LIVES_H])
        means = np.hstack([other_over(hours) for hours in OTHER_HALF_LIVES_H])
        spells = np.maximum(other_over(72), 0)
        dry_spells = (spells[:, :, None] * dryness[:, None, :]).reshape(len(rain), -1)
        runoff = np.hstack([rain_over(hours) for hours in RUNOFF_HALF_LIVES_H])
        return runoff, np.hstack([1 - dryness, means, np.maximum(means, 0), dry_spells])

    def __call__(self, weather: Weather, calendar: Calendar) -> Floats:
        """The effect at each step that has a row of weather, up to a constant."""
        runoff, habits = self._build_regressors(weather, calendar)
        by_habit = self._by_slot[calendar.slot[: len(habits)]]
        effect = runoff @ self._by_runoff + np.einsum("tk,tk->t", habits, by_habit)
        return np.asarray(np.clip(effect, -self._limit, self._limit))


def _build_harmonics(calendar: Calendar) -> Floats:
    """A row a time of day."""
    orders = np.arange(1, min(DAILY_HARMONICS, (calendar.steps_a_day - 1) // 2) + 1)
    angles = 2 * np.pi * np.outer(np.arange(calendar.steps_a_day) / calendar.steps_a_day, orders)
    return np.hstack([np.ones((len(angles), 1)), np.cos(angles), np.sin(angles)])
