"""A year of weather and demand: monthly means, records that replace them, and the critical hour."""

from dataclasses import dataclass, fields
from datetime import datetime
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, NaiveDatetime, model_validator

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.schema import NonNegative, Positive, Schema, Whole
from formulations.frost.pipes import AirTemperature, FlowRate, WaterTemperature, Wind

MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
CALENDAR_HOURS = 24.0 * np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
MEAN_MONTH_HOURS = 730.0
MAX_RECORDS = 43_848  # five years of hours
QUANTITIES = ("air_c", "demand_m3h", "wind_m_s", "source_c")


def _spread_by_month(value: object) -> object:
    if not isinstance(value, list | tuple | np.ndarray):
        return (value,) * 12
    if len(value) != 12:
        raise ValueError(f"give one value, or 12 from January on (found {len(value)})")
    return tuple(value)


Monthly = BeforeValidator(_spread_by_month)
Month = Annotated[Whole, Field(ge=1, le=12)]


class CriticalHour(Schema):
    """The worst that is known, in place of one hour of its month. It carries no error."""

    month: Month = 1
    air_c: AirTemperature
    demand_m3h: FlowRate
    target_c: WaterTemperature
    wind_m_s: Wind | None = None
    source_c: WaterTemperature | None = None


class Records(Schema):
    """Measured or forecast values, each for `hours` from its local `time`. The rest keep their monthly means."""

    time: Annotated[tuple[NaiveDatetime, ...], Field(min_length=1, max_length=MAX_RECORDS)]
    hours: Annotated[Positive, Field(le=744)] = 1.0
    air_c: tuple[AirTemperature, ...] | None = None
    demand_m3h: tuple[FlowRate, ...] | None = None
    wind_m_s: tuple[Wind, ...] | None = None
    source_c: tuple[WaterTemperature, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in QUANTITIES:
            if (values := getattr(self, name)) is not None and len(values) != len(self.time):
                raise ValueError(f"{name} has {len(values)} values for {len(self.time)} times")
        if any(later < earlier for earlier, later in pairwise(self.time)):
            raise ValueError("time should run from the earliest to the latest")
        return self


class Climate(Schema):
    air_c: Annotated[tuple[AirTemperature, ...], Monthly]
    demand_m3h: Annotated[tuple[FlowRate, ...], Monthly]
    wind_m_s: Annotated[tuple[Wind, ...], Monthly]
    source_c: Annotated[tuple[WaterTemperature, ...], Monthly]
    air_sd_c: Annotated[NonNegative, Field(le=10)] = 0.0
    """How far a whole month may be warmer or colder than stated."""
    demand_sd_share: Annotated[NonNegative, Field(le=1)] = 0.0
    frost_months: tuple[Month, ...] | None = None
    """When level-only control would pump at full flow. By default, whenever the air is below freezing."""
    critical_hour: CriticalHour | None = None
    records: Records | None = None


@dataclass(frozen=True)
class Periods:
    """Parts of a year with steady conditions. No heat is carried from one to the next."""

    month: Ints
    """From 0."""
    record: Ints
    """The place among the records, or -1."""
    critical: Bools
    hours: Floats
    target_c: Floats
    air_c: Floats
    demand_m3h: Floats
    wind_m_s: Floats
    source_c: Floats

    def __len__(self) -> int:
        return len(self.month)

    def __getitem__(self, chosen: Any) -> "Periods":
        return Periods(*(getattr(self, field.name)[chosen] for field in fields(self)))


def build_ordinary_periods(climate: Climate, target_c: float) -> Periods:
    """The records, and then what they leave of each month. Records of several years share their month's hours."""
    records = climate.records
    times: tuple[datetime, ...] = records.time if records else ()
    recorded = np.array([time.month - 1 for time in times], dtype=np.int64)
    month_hours = CALENDAR_HOURS if records else np.full(12, MEAN_MONTH_HOURS)
    each_hours = records.hours if records else 0.0
    covered_hours = np.bincount(recorded, minlength=12) * each_hours
    left = np.flatnonzero(covered_hours < month_hours)
    month = np.r_[recorded, left]
    shared_hours = each_hours * month_hours / np.maximum(covered_hours, month_hours)
    values = {name: np.array(getattr(climate, name))[month] for name in QUANTITIES}
    for name in QUANTITIES:
        if records and getattr(records, name):
            values[name][: len(times)] = getattr(records, name)
    return Periods(
        month=month,
        record=np.r_[np.arange(len(times)), np.full(len(left), -1)],
        critical=np.zeros(len(month), dtype=bool),
        hours=np.r_[shared_hours[recorded], (month_hours - covered_hours)[left]],
        target_c=np.full(len(month), target_c),
        **values,
    )


def with_critical_hour(periods: Periods, climate: Climate) -> Periods:
    if (hour := climate.critical_hour) is None:
        return periods
    month = hour.month - 1
    own = {"month": month, "record": -1, "critical": True, "hours": 1.0, "target_c": hour.target_c}
    for name in QUANTITIES:
        own[name] = getattr(climate, name)[month] if getattr(hour, name) is None else getattr(hour, name)
    longer = Periods(**{name: np.append(getattr(periods, name), value) for name, value in own.items()})
    others = np.flatnonzero(periods.month == month)
    longer.hours[others] *= 1 - 1 / periods.hours[others].sum()
    return longer


def name_period(climate: Climate, periods: Periods, period: int) -> str:
    month = MONTHS[periods.month[period]]
    record = int(periods.record[period])
    if climate.records and record >= 0:
        return f"{month} ({climate.records.time[record]:%Y-%m-%d %H:%M})"
    return f"{month} (the critical hour)" if periods.critical[period] else month
