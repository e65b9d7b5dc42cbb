"""The rules by which a station's operators run it: on its levels, its flow, its power and its running hours."""

from datetime import time
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from formulations.common.schema import Name, NonNegative, Positive, Schema
from formulations.common.timeline import DAY_S, Clock, Period, count_seconds_of_day

PumpIds = Annotated[tuple[Name, ...], Field(min_length=1)]


class LevelVisit(Schema):
    """The rule that a tank reach a level at some time within a window of each day, as to flush a tunnel.

    Attributes:
        tank: Its id.
        below_m: The level to which it must fall. Give this or `above_m`.
        above_m: The level to which it must rise.
        start: The time of day at which the window opens.
        end: The time at which it closes, across midnight if need be. The same as `start` is all day.
        waived_above_m3: The rule is waived for a window in which more than this flows in, or is drawn, in all.
        visited: Whether the level has been reached already, in the window that is open at the start.
    """

    tank: Name
    below_m: NonNegative | None = None
    above_m: NonNegative | None = None
    start: Clock = time(0)
    end: Clock = time(0)
    waived_above_m3: NonNegative | None = None
    visited: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("below_m", "above_m")
        return self

    @property
    def level_m(self) -> float:
        """The level to reach, on whichever side."""
        return self.below_m or self.above_m or 0.0

    @property
    def length_s(self) -> int:
        """That of the window, by the clock."""
        return (count_seconds_of_day(self.end) - count_seconds_of_day(self.start)) % DAY_S or DAY_S


class StationFlow(Schema):
    """Limits on the total flow of some pumps, as a mean over each step.

    Attributes:
        pumps: Their ids. By default all.
        min_flow_m3h: The least, also while they rest. Above 0, pumping never stops.
        max_flow_m3h: The most.
        max_change_m3h: The most by which it may differ from one step to the next.
        initial_flow_m3h: That of the step before the start. If it is not given, the first step is free.
    """

    pumps: PumpIds | None = None
    min_flow_m3h: NonNegative | None = None
    max_flow_m3h: NonNegative | None = None
    max_change_m3h: NonNegative | None = None
    initial_flow_m3h: NonNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.min_flow_m3h, self.max_flow_m3h, self.max_change_m3h) == (None, None, None):
            raise ValueError("give min_flow_m3h, max_flow_m3h or max_change_m3h")
        if self.max_flow_m3h is not None and (self.min_flow_m3h or 0) > self.max_flow_m3h:
            raise ValueError("min_flow_m3h should not exceed max_flow_m3h")
        return self


class LevelLimit(Schema):
    """Narrower limits on a tank's level for some time, such as a reserve in the morning.

    Attributes:
        tank: Its id.
        during: When they hold: at both ends of every step that this period touches. By default always.
        grace_minutes: How long after the start they begin to hold. With "least", a plan keeps them as soon as it can.
        min_level_m: The lower limit then, if any.
        max_level_m: The upper limit then, if any.
    """

    tank: Name
    during: Period | None = None
    grace_minutes: NonNegative | Literal["least"] = 0.0
    min_level_m: NonNegative | None = None
    max_level_m: NonNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_level_m is None and self.max_level_m is None:
            raise ValueError("give min_level_m, max_level_m or both")
        if self.max_level_m is not None and (self.min_level_m or 0) > self.max_level_m:
            raise ValueError("min_level_m should not exceed max_level_m")
        return self


class PowerCap(Schema):
    """A limit on the total power of all pumps, or on the net import of a site that has more behind its meter.

    Attributes:
        max_kw: The limit.
        during: It holds in every step that this period touches. By default always.
    """

    max_kw: NonNegative
    during: Period | None = None


class EvenHours(Schema):
    """The rule that some pumps share their running hours evenly, as counted from the start.

    Attributes:
        pumps: Their ids.
        max_difference_hours: The most by which one may be ahead of another, at the end of any step.
    """

    pumps: Annotated[tuple[Name, ...], Field(min_length=2)]
    max_difference_hours: Positive
