"""What a forecaster is shown: a series up to the origin, and the calendar and weather around it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from forecasting.forecast import Floats

Ints = NDArray[np.int64]
DAY_S = 86_400
SATURDAY = 5
SUNDAY = 6
KIND_OF_WEEKDAY = np.array([0, 0, 0, 0, 0, 1, 2])


@dataclass(frozen=True)
class Calendar:
    """The place of each step in the local day and week."""

    step_s: int
    day: Ints
    """Local days since 1970-01-01."""
    slot: Ints
    """The step of the day, by the local clock."""
    holiday: NDArray[np.bool_]

    @classmethod
    def of(cls, local_times: NDArray[np.datetime64], step_s: int, holidays: Collection[date] = ()) -> Self:
        """The calendar of steps that begin at those local times."""
        day, second = np.divmod(local_times.astype("datetime64[s]").astype(np.int64), DAY_S)
        free_days = np.array(list(holidays), "datetime64[D]").astype(np.int64)
        return cls(step_s, day, second // step_s, np.isin(day, free_days))

    def __getitem__(self, steps: slice) -> Self:
        return replace(self, day=self.day[steps], slot=self.slot[steps], holiday=self.holiday[steps])

    @property
    def steps_a_day(self) -> int:
        """How many steps begin in a day."""
        return -(-DAY_S // self.step_s)

    def steps_in(self, hours: float) -> float:
        """How many steps make that many hours."""
        return hours * 3600 / self.step_s

    @cached_property
    def weekday(self) -> Ints:
        """Monday is 0."""
        return (self.day + 3) % 7

    @cached_property
    def acts_as(self) -> Ints:
        """The weekday, but a holiday counts as a Sunday."""
        return np.where(self.holiday, SUNDAY, self.weekday)

    @cached_property
    def kind(self) -> Ints:
        """0 on working days, 1 on Saturdays, 2 on Sundays and holidays."""
        return KIND_OF_WEEKDAY[self.acts_as]


@dataclass(frozen=True)
class Weather:
    """A row a step and a column a quantity, with NaN for gaps."""

    rain: Floats
    """Depth or intensity; a column a gauge, and perhaps none."""
    other: Floats
    known_ahead: bool = False
    """Whether the rows from the origin on may be read, as a weather forecast."""

    def __getitem__(self, steps: slice) -> Self:
        return replace(self, rain=self.rain[steps], other=self.other[steps])


@dataclass(frozen=True)
class Past:
    """The history at a forecast's origin, as a `Forecaster` is shown it.

    Attributes:
        values: One value a step up to the origin, with NaN for gaps.
        calendar: The `day`, `slot` in the day, `weekday` and `holiday` of those steps, and of the ones to forecast.
        weather: The `rain` and `other` quantities, a row a step, if any were given.
    """

    values: Floats
    calendar: Calendar
    weather: Weather | None = None

    def before(self, origin: int, steps: int) -> Self:
        """What was known at an earlier origin, for a forecast of `steps`."""
        weather = self.weather and self.weather[: origin + steps * self.weather.known_ahead]
        return type(self)(self.values[:origin].copy(), self.calendar[: origin + steps], weather)

    def since(self, first: int) -> Self:
        """The history from that step on."""
        return type(self)(self.values[first:], self.calendar[first:], self.weather and self.weather[first:])

    def days_ago(self, days: float) -> int:
        """The step that long before the origin, or the first."""
        return max(self.values.size - round(days * self.calendar.steps_a_day), 0)
