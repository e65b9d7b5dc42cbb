"""From times as written to moments: zones, offsets, and the changes to and from summer time."""

import re
from datetime import UTC

import numpy as np
import pandas as pd

from formulations.common.arrays import Bools, Floats
from formulations.common.timeline import find_time_zone

_ZONES = {r"CES?T|MES?Z": ("Europe/Brussels", 3600), r"EES?T": ("Europe/Athens", 7200)}


def _is_summer(times: pd.DatetimeIndex, repeatable: Bools) -> Bools:
    """In the hour that the clocks repeat: the rows before they jump back, or else each time's first row."""
    summer = np.ones(len(times), bool)
    rows = np.flatnonzero(repeatable)
    rows = rows[::-1] if len(times) > 1 and times[0] > times[-1] else rows
    for year in np.unique(times[rows].year):
        night = rows[times[rows].year == year]
        clock = pd.Series(times[night])
        jumps = (clock.diff() < pd.Timedelta(0)).cumsum()
        summer[night] = jumps == 0 if jumps.max() == 1 else clock.groupby(clock).cumcount() % 2 == 0
    return summer


def localise(times: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    """Give wall-clock times their zone. A repeated hour is summer time at first; a skipped one is NaT."""
    zone = find_time_zone(timezone)
    unclear = times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
    repeatable = np.asarray(unclear.isna()) & np.asarray(times.notna())
    return times.tz_localize(zone, ambiguous=_is_summer(times, repeatable), nonexistent="NaT")


def place_in_zone(wall: pd.DatetimeIndex, offset_s: Floats, timezone: str) -> pd.DatetimeIndex:
    """Times in `timezone`, which is also the zone of those that state no offset."""
    stated = wall - pd.TimedeltaIndex(np.nan_to_num(offset_s).astype("timedelta64[s]"))
    times = stated.tz_localize(UTC).tz_convert(find_time_zone(timezone))
    return pd.DatetimeIndex(times.where(np.isfinite(offset_s), localise(wall, timezone)))


def find_stated_clock(header: str, wall: pd.DatetimeIndex, values: Floats) -> tuple[str | None, float]:
    """The zone that the header names, or else the fixed offset in seconds that it names, or NaN."""
    for pattern, (zone, winter_offset_s) in _ZONES.items():
        if re.search(rf"(?<![A-Z])({pattern})(?![A-Z])", header):
            # Most who write CET mean the wall clock, but some loggers keep winter time all year.
            skipped = np.isfinite(values[localise(wall, zone).isna()])
            fixed = skipped.any() and not re.search("ES[TZ]", header)
            return (None, winter_offset_s) if fixed else (zone, np.nan)
    if shift := re.search(r"(?:UTC|GMT|(?<![a-z])[Uu]tc|Utc)\s*(?:([+-])(\d\d?):?(\d\d)?)?", header):
        return None, (int(shift[2] or 0) * 3600 + int(shift[3] or 0) * 60) * (-1 if shift[1] == "-" else 1)
    return None, np.nan
