"""A direct regression on recent errors, holidays and the weather.

The baseline is a seasonal profile. The regressors say how the series has lately departed from it: in
level, over half-lives from minutes to weeks; in amplitude; and in shape, by time of day, kind of day and weekday.
On holidays they also offer the profiles of other kinds of day. Given a weather forecast, the weather's
effect is taken out of the past and put into the future; without one, only its recent values are used.
"""

from typing import Self

import numpy as np

from forecasting.averages import (
    Grouping,
    average_discounted,
    average_recent,
    delay,
    fit_mean_profile,
    fit_seasonal_profile,
)
from forecasting.direct import FITTED_DAYS, DirectForecaster, Terms
from forecasting.forecast import Floats
from forecasting.past import KIND_OF_WEEKDAY, SATURDAY, Calendar, Ints, Past
from forecasting.weather import WeatherEffect

PROFILE_HALF_LIFE_DAYS = 21
LEVEL_HALF_LIVES_H = (2, 8, 24, 96, 500)
CLIPPED_LEVEL_HALF_LIVES_H = (0.3, 6, 48)
AMPLITUDE_HALF_LIVES_H = (12, 72)
SHAPE_HALF_LIVES_DAYS: dict[Grouping, tuple[int, int]] = {"any": (1, 5), "kind": (4, 20), "weekday": (14, 90)}
EFFECT_HALF_LIVES_H = (0.3, 12, 96)
SPIKE_MEAN_ERRORS = 6.0


def _estimate_usual_size(errors: Floats, calendar: Calendar) -> Floats:
    return delay(average_discounted(np.abs(errors), 14 * calendar.steps_a_day))[:-1]


def _without_spikes(values: Floats, calendar: Calendar) -> Floats:
    """Clip what jumps far from the profile and the last hours' level, so that one burst leaves no long echo."""
    errors = fit_seasonal_profile(values, calendar, PROFILE_HALF_LIFE_DAYS).errors(values)
    jumps = errors - average_recent(errors, calendar, [12])[0][:-1]
    limit = SPIKE_MEAN_ERRORS * _estimate_usual_size(errors, calendar)
    settled = np.isfinite(errors).cumsum() > 7 * calendar.steps_a_day
    return values - np.where(settled, np.nan_to_num(jumps - np.clip(jumps, -limit, limit)), 0.0)


def _estimate_amplitudes(errors: Floats, swing: Floats, calendar: Calendar) -> list[Floats]:
    """By origin, the share by which the daily swing has lately exceeded the profile's."""
    products = average_recent(errors * swing, calendar, AMPLITUDE_HALF_LIVES_H)
    squares = average_recent(
        swing**2 + errors**2, calendar, AMPLITUDE_HALF_LIVES_H
    )  # keeps the share bounded
    return [product / (square + 1e-12) for product, square in zip(products, squares, strict=True)]


def _build_own_terms(values: Floats, calendar: Calendar) -> Terms:
    calm = _without_spikes(values, calendar)
    profile = fit_seasonal_profile(calm, calendar, PROFILE_HALF_LIFE_DAYS)
    errors = profile.errors(calm)

    usual = _estimate_usual_size(errors, calendar)
    levels = [
        *average_recent(errors, calendar, LEVEL_HALF_LIVES_H),
        *average_recent(np.clip(errors, -usual, usual), calendar, CLIPPED_LEVEL_HALF_LIVES_H),
        delay(average_discounted(errors + values - calm, 0.3)),  # the last value, spike or not
    ]
    mean = delay(average_discounted(calm, PROFILE_HALF_LIFE_DAYS * calendar.steps_a_day))
    amplitudes = _estimate_amplitudes(errors, calm - errors - mean[:-1], calendar)
    shape_errors = errors - average_discounted(errors, calendar.steps_a_day)
    shapes = {
        by: [fit_mean_profile(shape_errors, calendar, by, days) for days in half_lives]
        for by, half_lives in SHAPE_HALF_LIVES_DAYS.items()
    }
    by_weekday = fit_mean_profile(
        calm, calendar, "weekday", 2 * PROFILE_HALF_LIFE_DAYS, prior=profile.table[:, KIND_OF_WEEKDAY]
    )
    day_off = calendar.holiday & (calendar.weekday < SATURDAY)

    def terms(origins: Ints, targets: Ints) -> tuple[Floats, list[Floats]]:
        baseline = profile(origins, targets)
        return baseline, [
            *(level[origins] for level in levels),
            *(amplitude[origins] * (baseline - mean[origins]) for amplitude in amplitudes),
            *(shape(origins, targets) for pair in shapes.values() for shape in pair),
            *(shapes["kind"][0](origins, targets, shift=shift) for shift in (-1, 1)),
            by_weekday(origins, targets) - baseline,
            *(day_off[targets] * (profile(origins, targets, kind) - baseline) for kind in (0, 1)),
        ]

    return terms


class Regression(DirectForecaster):
    name = "regression"

    def fit(self, past: Past, steps: int) -> Self:
        recent = past.since(past.days_ago(FITTED_DAYS))
        self._effect = WeatherEffect(recent, recent.weather) if recent.weather else None
        return super().fit(past, steps)

    def terms(self, past: Past) -> Terms:
        values = past.values
        calendar = past.calendar
        weather = past.weather
        if weather is None or self._effect is None:
            return _build_own_terms(values, calendar)
        effect = self._effect(weather, calendar)
        so_far = np.where(np.isfinite(values), effect[: values.size], np.nan)
        own_terms = _build_own_terms(values - so_far if weather.known_ahead else values, calendar)
        usual = fit_seasonal_profile(so_far, calendar, PROFILE_HALF_LIFE_DAYS)
        unusual = usual.errors(effect[: values.size])
        recent = average_recent(unusual, calendar, EFFECT_HALF_LIVES_H)

        def terms(origins: Ints, targets: Ints) -> tuple[Floats, list[Floats]]:
            baseline, regressors = own_terms(origins, targets)
            regressors += [mean[origins] for mean in recent]
            if weather.known_ahead:
                return baseline + effect[targets], [*regressors, effect[targets] - usual(origins, targets)]
            return baseline, regressors

        return terms
