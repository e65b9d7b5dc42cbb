"""The rows of a tariff that apply in some months, on some weekdays and at some hours."""

from datetime import time
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from formulations.common.arrays import Bools
from formulations.common.schema import Name, NonNegative, Number, Schema, Whole
from formulations.common.timeline import DAY_S, Clock, count_seconds_of_day

Month = Annotated[Whole, Field(ge=1, le=12)]
Weekday = Annotated[Whole, Field(ge=0, le=6)]
ALL_MONTHS = tuple(range(1, 13))
ALL_WEEKDAYS = tuple(range(7))
UNNAMED_RATE = "energy"
THURSDAY = 3  # the weekday of 1970-01-01


class Window(Schema):
    """Some hours of some days, by the local clock."""

    months: Annotated[tuple[Month, ...], Field(min_length=1)] = ALL_MONTHS
    weekdays: Annotated[tuple[Weekday, ...], Field(min_length=1)] = ALL_WEEKDAYS
    start: Clock = time(0)
    end: Clock = time(0)

    @field_validator("start", "end")
    @classmethod
    def _check_minute(cls, clock: time) -> time:
        if clock.second or clock.microsecond:
            raise ValueError("should be on a whole minute")
        return clock

    @property
    def needs_a_date(self) -> bool:
        """Whether it leaves out some month or weekday."""
        return set(self.months) != set(ALL_MONTHS) or set(self.weekdays) != set(ALL_WEEKDAYS)

    def covers(self, local: np.ndarray) -> Bools:
        """Say which times lie within it.

        Args:
            local: Times on the local clock, as datetime64 in seconds.
        """
        day, clock_s = np.divmod(local.astype(np.int64), DAY_S)
        month = local.astype("datetime64[M]").astype(np.int64) % 12 + 1
        start_s = count_seconds_of_day(self.start)
        length_s = (count_seconds_of_day(self.end) - start_s) % DAY_S or DAY_S
        on_day = np.isin(month, self.months) & np.isin((day + THURSDAY) % 7, self.weekdays)
        return np.asarray(on_day & ((clock_s - start_s) % DAY_S < length_s))


class Rate(Window):
    """A price of energy in some months, weekdays and hours. It adds to the tariff's other prices.

    Attributes:
        months: From 1 to 12. By default all.
        weekdays: From 0 for Monday to 6. By default all.
        start: The time of day from which it applies.
        end: The time of day until which it does, across midnight if need be. The same as `start` is all day.
        name: Rows of one name are one charge, with several windows or tiers. Charges of different names add up.
        price_per_kwh: In the tariff's currency.
        above_kwh: It applies once the month's energy is beyond this, in place of its charge's lower tiers.
    """

    name: Name = UNNAMED_RATE
    price_per_kwh: Number
    above_kwh: NonNegative = 0.0


class DemandCharge(Window):
    """A charge on a month's or a day's highest total power in some months, weekdays and hours.

    Attributes:
        months: From 1 to 12. By default all.
        weekdays: From 0 for Monday to 6. By default all.
        start: The time of day from which it applies.
        end: The time of day until which it does, across midnight if need be. The same as `start` is all day.
        name: Rows of one name are one charge, with several windows or tiers. Charges of different names apply at once.
        price_per_kw: In the tariff's currency.
        above_kw: It applies to the part of the peak beyond this, in place of the prices of lower tiers.
        assessed: "monthly" or "daily".
        peak_so_far_kw: That month's or day's peak before the start, which is paid for already. A monthly charge has
            the tariff's by default.
        ratchet: A month is billed on at least this share of the earlier months' highest peak.
        ratchet_months: How many earlier months count.
        earlier_peak_kw: The highest peak of those months before the start.
    """

    name: Name = "demand"
    price_per_kw: NonNegative
    above_kw: NonNegative = 0.0
    assessed: Literal["monthly", "daily"] = "monthly"
    peak_so_far_kw: NonNegative | None = None
    ratchet: Annotated[NonNegative, Field(le=1)] = 0.0
    ratchet_months: Annotated[Whole, Field(ge=1, le=120)] = 11
    earlier_peak_kw: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_ratchet(self) -> Self:
        if self.ratchet and self.assessed == "daily":
            raise ValueError("a ratchet belongs to a charge that is assessed monthly")
        return self
