"""A direct regression on recent errors, holidays and the weather.

The baseline is a seasonal profile. The regressors say how the series has lately departed from it: in
level, over half-lives from minutes to weeks, and in shape, by time of day, kind of day and weekday.
On holidays they also offer the profiles of other kinds of day. Given a weather forecast, the weather's
effect is taken out of the past and put into the future; without one, only its recent values are used.
"""

from typing import Self

import numpy as np

from forecasting.averages import Grouping, delayed, discounted_means, mean_profile, seasonal_profile
from forecasting.direct import FITTED_DAYS, DirectForecaster, Terms
from forecasting.forecast import Floats
from forecasting.past import KIND_OF_WEEKDAY, SATURDAY, Calendar, Ints, Past
from forecasting.weather import WeatherEffect

PROFILE_HALF_LIFE_DAYS = 21
LEVEL_HALF_LIVES_H = (2, 8, 24, 96, 500)
SHAPE_HALF_LIVES_DAYS: dict[Grouping, tuple[int, int]] = {"any": (1, 5), "kind": (4, 20), "weekday": (14, 90)}
EFFECT_HALF_LIVES_H = (0.3, 12, 96)
SPIKE_MEAN_ERRORS = 6.0


def _without_spikes(values: Floats, calendar: Calendar) -> Floats:
    """Clip what jumps far from the profile and the last hours' level, so that one burst leaves no long echo."""
    errors = seasonal_profile(values, calendar, PROFILE_HALF_LIFE_DAYS).errors(values)
    jumps = errors - delayed(discounted_means(errors, calendar.steps_in(12)))[:-1]
    usual = delayed(discounted_means(np.abs(errors), 14 * calendar.steps_a_day))[:-1]
    excess = jumps - np.clip(jumps, -SPIKE_MEAN_ERRORS * usual, SPIKE_MEAN_ERRORS * usual)
    settled = np.isfinite(errors).cumsum() > 7 * calendar.steps_a_day
    return values - np.where(settled, np.nan_to_num(excess), 0.0)


def _own_terms(values: Floats, calendar: Calendar) -> Terms:
    calm = _without_spikes(values, calendar)
    profile = seasonal_profile(calm, calendar, PROFILE_HALF_LIFE_DAYS)
    errors = profile.errors(calm)
    levels = [delayed(discounted_means(errors, calendar.steps_in(hours))) for hours in LEVEL_HALF_LIVES_H]
    levels.append(delayed(discounted_means(profile.errors(values), 0.3)))  # the last value, unclipped
    shape_errors = errors - discounted_means(errors, calendar.steps_a_day)
    shapes = [
        mean_profile(shape_errors, calendar, by, days)
        for by, half_lives in SHAPE_HALF_LIVES_DAYS.items()
        for days in half_lives
    ]
    by_weekday = mean_profile(
        calm, calendar, "weekday", 2 * PROFILE_HALF_LIFE_DAYS, profile.table[:, KIND_OF_WEEKDAY]
    )
    day_off = calendar.holiday & (calendar.weekday < SATURDAY)

    def terms(origins: Ints, targets: Ints) -> tuple[Floats, list[Floats]]:
        baseline = profile(origins, targets)
        regressors = [level[origins] for level in levels] + [shape(origins, targets) for shape in shapes]
        regressors.append(by_weekday(origins, targets) - baseline)
        regressors += [day_off[targets] * (profile(origins, targets, kind) - baseline) for kind in (0, 1)]
        return baseline, regressors

    return terms


class Regression(DirectForecaster):
    name = "regression"

    def fit(self, past: Past, steps: int) -> Self:
        recent = past.since(past.days_ago(FITTED_DAYS))
        self._effect = recent.weather and WeatherEffect(recent, recent.weather)
        return super().fit(past, steps)

    def terms(self, past: Past) -> Terms:
        values, calendar, weather = past.values, past.calendar, past.weather
        if weather is None or self._effect is None:
            return _own_terms(values, calendar)
        effect = self._effect(weather, calendar)
        so_far = np.where(np.isfinite(values), effect[: values.size], np.nan)
        own_terms = _own_terms(values - so_far if weather.known_ahead else values, calendar)
        usual = seasonal_profile(so_far, calendar, PROFILE_HALF_LIFE_DAYS)
        unusual = usual.errors(effect[: values.size])
        recent = [delayed(discounted_means(unusual, calendar.steps_in(h))) for h in EFFECT_HALF_LIVES_H]

        def terms(origins: Ints, targets: Ints) -> tuple[Floats, list[Floats]]:
            baseline, regressors = own_terms(origins, targets)
            regressors += [mean[origins] for mean in recent]
            if weather.known_ahead:
                return baseline + effect[targets], [*regressors, effect[targets] - usual(origins, targets)]
            return baseline, regressors

        return terms
