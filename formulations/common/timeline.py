"""The planning horizon, and quantities that vary over it.

Steps have equal length in real time. Whatever repeats daily follows the local clock, also across a
change to or from summer time.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.errors import InputError
from formulations.common.schema import NonNegative, Number, Positive, Schema, Whole
from formulations.common.spelling import name_option

DAY_S = 86_400
MAX_STEPS = 4_032  # two weeks of 5-minute steps
NOMINAL_DATE = date(2001, 1, 1)  # stands in when a case gives only a time of day


def find_time_zone(name: str) -> ZoneInfo:
    """The zone of that IANA name. Raises InputError."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone {name!r}; use a name such as Europe/Copenhagen or UTC") from None


def as_clock(value: object) -> time:
    """A time of day, from itself or from text such as "06:00"."""
    if isinstance(value, str) and (match := re.fullmatch(r"(\d{1,2}):(\d\d)(?::(\d\d))?", value.strip())):
        hour, minute, second = (int(part or 0) for part in match.groups())
        return time(0) if (hour, minute, second) == (24, 0, 0) else time(hour, minute, second)
    if not isinstance(value, time) or value.tzinfo:
        raise ValueError(f'should be a time of day such as "06:00" (found {value!r})')
    return value


Clock = Annotated[time, BeforeValidator(as_clock)]


def count_seconds_of_day(clock: time | datetime) -> int:
    """The seconds since midnight, by the clock."""
    return clock.hour * 3600 + clock.minute * 60 + clock.second


def _as_moment(value: object) -> object:
    try:
        if isinstance(value, str) and "-" in value:
            return datetime.fromisoformat(value.strip())
        if isinstance(value, date):
            return value if isinstance(value, datetime) else datetime.combine(value, time(0))
        return as_clock(value)
    except ValueError:
        raise ValueError(f"cannot read {value!r}; write 2024-06-12, 2024-06-12T06:00 or 06:00") from None


Moment = Annotated[datetime | time, BeforeValidator(_as_moment)]


def describe_duration(seconds: float) -> str:
    """A duration in minutes or seconds, for people to read."""
    return f"{seconds / 60:.3g} min" if 60 <= seconds < 60_000 else f"{seconds:,.0f} s"


class Horizon(Schema):
    """The time that a plan covers, in equal steps.

    Attributes:
        start: A time of day, or a date and time. Measured data need a date.
        timezone: An IANA name. Daily patterns follow its clock, and steps keep their real length.
        step_minutes: How often the pumps may switch.
        steps: How many there are.
    """

    start: Moment = time(0)
    timezone: str = "UTC"
    step_minutes: Annotated[Positive, Field(le=10_080)] = 60
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] = 24

    @model_validator(mode="after")
    def _check(self) -> Self:
        zone = find_time_zone(self.timezone)
        if abs(self.step_minutes * 60 - self.step_s) > 1e-3 or self.step_s == 0:
            raise ValueError("step_minutes should be a whole number of seconds")
        if isinstance(self.start, datetime):
            if not 1900 <= self.start.year <= 2150:
                raise ValueError("the start should lie between the years 1900 and 2150")
            if self.start.tzinfo is None and (
                zone.utcoffset(self.start.replace(fold=0)) != zone.utcoffset(self.start.replace(fold=1))
            ):
                raise ValueError(
                    f"the clocks of {self.timezone} skip or repeat {self.start:%Y-%m-%d %H:%M}; "
                    "add an offset such as +01:00 to the start"
                )
        return self

    @property
    def dated(self) -> bool:
        """Whether the start has a date."""
        return isinstance(self.start, datetime)

    @property
    def step_s(self) -> int:
        """The length of a step, in seconds."""
        return round(self.step_minutes * 60)

    @property
    def step_hours(self) -> float:
        """The length of a step, in hours."""
        return self.step_s / 3600

    def time_at(self, elapsed_s: float) -> datetime:
        """Local time, that long after the start."""
        zone = find_time_zone(self.timezone)
        start = self.start if isinstance(self.start, datetime) else datetime.combine(NOMINAL_DATE, self.start)
        start = start if start.tzinfo else start.replace(tzinfo=zone)
        return (start.astimezone(UTC) + timedelta(seconds=elapsed_s)).astimezone(zone)

    @property
    def days(self) -> float:
        """Its length in days of the local clock, if those are whole, and otherwise in days of 24 hours."""
        days = self.steps * self.step_s / DAY_S
        return (
            round(days) if round(days) and self.count_steps(round(days), self.step_s) == self.steps else days
        )

    def count_steps(self, days: float, step_s: int) -> float:
        """The steps of that length in so many days from the start.

        A whole day ends at the start's time on the clock, after 23 or 25 hours if that changes and the steps allow it.
        """
        first = self.time_at(0)
        changes = self.dated and days % 1 == 0 and 0 < days * DAY_S <= MAX_STEPS * step_s < 1e9
        real_s = (first + timedelta(days)).timestamp() - first.timestamp() if changes else 0
        return (real_s if real_s and not real_s % step_s else days * DAY_S) / step_s

    def boundaries(self) -> list[datetime]:
        """The start of each step, and the end of the last."""
        return [self.time_at(step * self.step_s) for step in range(self.steps + 1)]

    def read_clock(self, elapsed_s: Ints) -> np.ndarray:
        """The local clock at those times after the start, as datetime64 in seconds."""
        return np.array(
            [self.time_at(at_s).replace(tzinfo=None) for at_s in elapsed_s.tolist()], "datetime64[s]"
        )

    def extend_in_pieces(self, steps: int) -> list[Self]:
        """Horizons that follow each other from this one's start, for any number of its steps."""
        firsts = range(0, steps, MAX_STEPS)
        starts = [self.time_at(first * self.step_s) if first else self.start for first in firsts]
        return [
            self.changed(start=start, steps=min(steps - first, MAX_STEPS))
            for first, start in zip(firsts, starts, strict=True)
        ]

    def label(self, boundary: float) -> str:
        """The time after that many steps, for people to read."""
        moment = self.time_at(round(boundary * self.step_s))
        clock = f"{moment:%H:%M:%S}" if moment.second else f"{moment:%H:%M}"
        if self.dated:
            return f"{moment:%Y-%m-%d} {clock}"
        day = (moment.date() - NOMINAL_DATE).days + 1
        return clock if day == 1 else f"{clock} day {day}"

    def daily_means(self, change_s: Floats, values: Floats) -> Floats:
        """Each step's mean of a daily pattern that takes `values[i]` from clock second `change_s[i]` on."""
        order = np.argsort(change_s)
        knots = np.r_[0.0, change_s[order], DAY_S]
        levels = np.r_[values[order][-1], values[order]]
        area = np.r_[0.0, np.cumsum(np.diff(knots) * levels)]

        def integral(clock_s: Floats) -> Floats:
            return np.asarray(clock_s // DAY_S * area[-1] + np.interp(clock_s % DAY_S, knots, area))

        # Clocks change only on the quarter hour, so they run evenly between these cuts.
        edges = np.arange(self.steps + 1) * self.step_s
        cuts = np.union1d(edges, np.arange(-count_seconds_of_day(self.time_at(0)) % 900, edges[-1], 900))
        clock_s = np.array([count_seconds_of_day(self.time_at(float(cut))) for cut in cuts[:-1]], dtype=float)
        pieces = integral(clock_s + np.diff(cuts)) - integral(clock_s)
        means = np.bincount(cuts[:-1] // self.step_s, pieces) / self.step_s
        # A step that sees one value gets exactly that value, so that equal prices compare equal.
        nearest = values[np.abs(np.subtract.outer(means, values)).argmin(axis=1)]
        return np.where(np.isclose(means, nearest, rtol=1e-10, atol=1e-12), nearest, means)


class Period(Schema):
    """The time between two dates and times, or between two times of every day, across midnight if need be.

    Attributes:
        start: When it begins.
        end: When it ends. Both have a date, or neither.
    """

    start: Moment
    end: Moment

    @model_validator(mode="after")
    def _check(self) -> Self:
        if type(self.start) is time and type(self.end) is time:
            if self.start == self.end:
                raise ValueError("start and end should differ")
        elif time in (type(self.start), type(self.end)):
            raise ValueError("give start and end both with a date, or both without")
        return self

    def touches(self, horizon: Horizon) -> Bools:
        """Which steps lie partly or wholly within the period."""
        if isinstance(self.start, time) or isinstance(self.end, time):
            change_s = np.array([count_seconds_of_day(self.start), count_seconds_of_day(self.end)], float)
            return horizon.daily_means(change_s, np.array([1.0, 0.0])) > 0
        if not horizon.dated:
            raise InputError(
                f"the period has a date and the case has none; give one with {name_option('--start')}"
            )
        zone = find_time_zone(horizon.timezone)
        start_s, end_s = (m.replace(tzinfo=m.tzinfo or zone).timestamp() for m in (self.start, self.end))
        if start_s >= end_s:
            raise InputError("a period's end should come after its start")
        edges_s = horizon.time_at(0).timestamp() + np.arange(horizon.steps + 1) * horizon.step_s
        return (edges_s[:-1] < end_s) & (edges_s[1:] > start_s)


class Daily(Schema):
    """A pattern that repeats each day, by the local clock.

    Attributes:
        daily: The values of equal slices of the day.
        first_at: When the first slice begins.
    """

    daily: Annotated[tuple[Number, ...], Field(min_length=1, max_length=1440)]
    first_at: Clock = time(0)


class Repeating(Schema):
    """A pattern of equal periods that repeats over and over, as in EPANET.

    Attributes:
        repeating: The value of each period.
        period_minutes: The length of one.
        at: The time of day at which a plan finds `elapsed_minutes` of the pattern gone. One that starts later in the
            day finds that much more gone.
        elapsed_minutes: See `at`.
    """

    repeating: Annotated[tuple[Number, ...], Field(min_length=1)]
    period_minutes: Annotated[Positive, Field(ge=1 / 60)]
    at: Clock = time(0)
    elapsed_minutes: NonNegative = 0.0

    def _cut_into_pieces(self, horizon: Horizon) -> tuple[Ints, Floats]:
        """The seconds at which a step or a period begins, with the end, and the value from each on."""
        period_s = round(60 * self.period_minutes)
        edges_s = np.arange(horizon.steps + 1) * horizon.step_s
        later_s = (count_seconds_of_day(horizon.time_at(0)) - count_seconds_of_day(self.at)) % DAY_S
        gone_s = round(60 * self.elapsed_minutes) + later_s
        cuts_s = np.union1d(edges_s, np.arange(-gone_s % period_s, edges_s[-1], period_s))
        return cuts_s, np.take(self.repeating, (gone_s + cuts_s[:-1]) // period_s, mode="wrap")

    def step_means(self, horizon: Horizon) -> Floats:
        """The mean over each step of the horizon."""
        cuts_s, values = self._cut_into_pieces(horizon)
        return np.asarray(
            np.bincount(cuts_s[:-1] // horizon.step_s, values * (np.diff(cuts_s) / horizon.step_s)), float
        )

    def changes_within_steps(self, horizon: Horizon) -> bool:
        """Whether the value changes anywhere but at the boundary of a step."""
        cuts_s, values = self._cut_into_pieces(horizon)
        return bool((np.diff(values) * (cuts_s[1:-1] % horizon.step_s)).any())


def _name_form(value: object) -> str:
    if isinstance(value, Repeating) or (isinstance(value, dict) and "repeating" in value):
        return "<repeating>"
    return "<daily>" if isinstance(value, dict | Daily) else "<steps>" if _is_list(value) else "<constant>"


def _is_list(value: object) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


Series = Annotated[
    Annotated[Number, Tag("<constant>")]
    | Annotated[tuple[Number, ...], Tag("<steps>")]
    | Annotated[Daily, Tag("<daily>")]
    | Annotated[Repeating, Tag("<repeating>")],
    Discriminator(_name_form),
]
"""A constant, one value a step, or a daily or repeating pattern."""


class Timed(Schema):
    """A case with a horizon."""

    horizon: Horizon = Field(default_factory=Horizon)

    def starting(self, start: date | time | str | None = None, timezone: str | None = None) -> Self:
        """Copy the case with another start or time zone. Daily patterns keep to the clock, and so do whole days.

        Args:
            start: A date, a time of day or both, such as "2024-06-12T06:00".
            timezone: An IANA name.
        """
        changes = {
            key: value for key, value in (("start", start), ("timezone", timezone)) if value is not None
        }
        moved = self.changed(horizon=self.horizon.changed(**changes))
        if round(moved.horizon.count_steps(self.horizon.days, self.horizon.step_s)) != self.horizon.steps:
            with suppress(InputError):  # a list of one value a step fixes their number
                return moved.lasting(self.horizon.days)
        return moved

    @property
    def step_is_stated(self) -> bool:
        """Whether the user has chosen the step, so that it does not follow the prices."""
        return "step_minutes" in self.horizon.model_fields_set

    def with_step(self, minutes: float) -> Self:
        """Copy the case with another step, over the same time.

        Args:
            minutes: How often the pumps may switch.
        """
        return self.changed(horizon=self.horizon.changed(step_minutes=minutes)).lasting(self.horizon.days)

    def lasting(self, days: float) -> Self:
        """Copy the case with another length. Its series must be constants or patterns.

        Args:
            days: The length, which must make a whole number of steps. Whole days are those of the local clock.
        """
        steps = self.horizon.count_steps(days, self.horizon.step_s)
        if not 0 < steps <= MAX_STEPS or abs(steps - round(steps)) > 1e-9:
            raise InputError(
                f"{days:g} days should make a whole number of the case's steps, from 1 to {MAX_STEPS}"
            )
        return self.changed(horizon=self.horizon.changed(steps=round(steps)))

    def require_one_a_step(self, series: Mapping[str, Series | None]) -> None:
        """Raise ValueError for a list that has not one value a step. `series` are by their places in the case."""
        for place, values in series.items():
            if isinstance(values, tuple) and len(values) != self.horizon.steps:
                raise ValueError(
                    f"{place}: {len(values)} values for {self.horizon.steps} steps; give one a step, "
                    "or write { daily = [...] } for a pattern that repeats each day"
                )


def average_per_step(series: Series, horizon: Horizon) -> Floats:
    """The mean of a series over each step of the horizon."""
    if isinstance(series, Repeating):
        return series.step_means(horizon)
    if isinstance(series, Daily):
        slices = len(series.daily)
        change_s = (count_seconds_of_day(series.first_at) + np.arange(slices) * DAY_S / slices) % DAY_S
        return horizon.daily_means(change_s, np.array(series.daily))
    return np.full(horizon.steps, series, dtype=float)


def extend_series(series: Series, horizon: Horizon, steps: int) -> Floats:
    """The means over any number of steps from the horizon's start. A list of one value a step repeats."""
    if isinstance(series, tuple):
        return np.resize(series, steps)
    if isinstance(series, Repeating):  # it would begin anew with each piece
        return series.step_means(horizon.model_copy(update={"steps": steps}))
    return np.concatenate([average_per_step(series, piece) for piece in horizon.extend_in_pieces(steps)])
