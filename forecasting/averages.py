"""Running averages that skip gaps. Each entry depends on earlier values alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.forecast import Floats
from forecasting.past import Calendar, Ints

Grouping = Literal["any", "kind", "weekday"]
PRIOR_WEIGHT = 0.05  # in observations: an average returns to its prior once the data have faded to this


def sum_discounted(values: Floats, half_life: float) -> Floats:
    """s_t = value_t + s_{t-1} / 2^(1 / half_life), along the first axis."""
    from scipy.signal import lfilter

    return np.asarray(lfilter([1.0], [1.0, -(0.5 ** (1 / half_life))], values, axis=0))


def average_discounted(
    values: Floats, half_life: float, prior: Floats | float = 0.0, prior_weight: float = PRIOR_WEIGHT
) -> Floats:
    """The exponentially weighted mean up to each entry, drawn towards `prior` where there are few values."""
    known = np.isfinite(values)
    total = sum_discounted(np.where(known, values, 0.0), half_life)
    return (total + prior_weight * prior) / (sum_discounted(known.astype(float), half_life) + prior_weight)


def delay(values: Floats, first: float = 0.0) -> Floats:
    """Entry t is values[t - 1], so it can be looked up by origin. It is one longer."""
    return np.concatenate([[first], values])


def average_recent(values: Floats, calendar: Calendar, half_lives_h: Iterable[float]) -> list[Floats]:
    """For each half-life, the discounted mean before each origin."""
    return [delay(average_discounted(values, calendar.steps_in(hours))) for hours in half_lives_h]


def _arrange_by_day(values: Floats, calendar: Calendar, by: Grouping) -> tuple[Floats, Ints]:
    """The values by (day, group, slot), after one empty day, and each step's group."""
    groups = {"any": 1, "kind": 3, "weekday": 7}[by]
    group = calendar.acts_as if by == "weekday" else calendar.kind if by == "kind" else 0 * calendar.day
    past = calendar[: values.size]
    day = past.day - calendar.day[0] + 1
    table = np.full((day.max(initial=0) + 2, groups, calendar.steps_a_day), np.nan)
    # When the clocks go back, the second pass through an hour would overwrite what earlier origins knew.
    clock = day * calendar.steps_a_day + past.slot
    new = clock > delay(np.maximum.accumulate(clock))[:-1]
    table[day[new], group[: values.size][new], past.slot[new]] = values[new]
    return table, group


@dataclass(frozen=True)
class Profile:
    """A value for each time of day in each group of days, as it stood after each day."""

    table: Floats
    calendar: Calendar
    group: Ints

    def __call__(self, origins: Ints, targets: Ints, group: int | None = None, shift: int = 0) -> Floats:
        """The values for the target steps as known at the origins; or for another group, or a later slot."""
        day = self.calendar.day
        slot = self.calendar.slot
        wanted = (slot[targets] + shift) % self.calendar.steps_a_day if shift else slot[targets]
        last_day = day[origins] - day[0] + (wanted < slot[origins])
        return np.asarray(self.table[last_day, self.group[targets] if group is None else group, wanted])

    def errors(self, values: Floats) -> Floats:
        """Each value less the profile just before it."""
        steps = np.arange(values.size)
        return values - self(steps, steps)


def fit_mean_profile(
    values: Floats, calendar: Calendar, by: Grouping, half_life_days: float, prior: Floats | float = 0.0
) -> Profile:
    table, group = _arrange_by_day(values, calendar, by)
    return Profile(average_discounted(table, half_life_days, prior), calendar, group)


def fit_daily_profile(values: Floats, calendar: Calendar, half_life_days: float) -> Profile:
    """One profile for all days. A time of day without values takes the mean of the earlier days."""
    table, every_day = _arrange_by_day(values, calendar, "any")
    total = np.nansum(table, axis=(1, 2)).cumsum()
    count = np.isfinite(table).sum(axis=(1, 2)).cumsum()
    level = delay(total / np.where(count, count, np.nan), np.nan)[:-1, None, None]
    smoothed = average_discounted(table, half_life_days, level, prior_weight=1e-3)
    return Profile(np.where(np.isnan(level), table, smoothed), calendar, every_day)


def fit_seasonal_profile(values: Floats, calendar: Calendar, half_life_days: float) -> Profile:
    """By kind of day. This is discounted least squares on an indicator for each kind and time of day."""
    any_day = fit_daily_profile(values, calendar, half_life_days).table
    return fit_mean_profile(values, calendar, "kind", half_life_days, prior=any_day)


def fit_median_profile(
    values: Floats, calendar: Calendar, by: Grouping, days: int, otherwise: Profile
) -> Profile:
    """Medians over the last few days of each group that have any values."""
    table, group = _arrange_by_day(values, calendar, by)
    for by_day in table.transpose(1, 0, 2):
        measured = np.isfinite(by_day).any(axis=1)
        padded = np.vstack([np.full((days, by_day.shape[1]), np.nan), by_day[measured]])
        ordered = np.sort(sliding_window_view(padded, days, axis=0))  # gaps sort last
        count = np.isfinite(ordered).sum(axis=2, keepdims=True)
        middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], axis=2), axis=2)
        by_day[:] = middle.mean(axis=2)[measured.cumsum()]
    return Profile(np.where(np.isnan(table), otherwise.table, table), calendar, group)
