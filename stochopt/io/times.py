"""Times as people write them, and wall-clock times across changes to and from summer time."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.errors import InputError
from formulations.timeline import time_zone

_MONTHS = {name: k + 1 for k, name in enumerate(re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"))}
_DATE = r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})[-/., ] ?(\d{1,4})"
_CLOCK = r"(\d{1,2})[:.](\d\d)(?:[:.](\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?"
_OFFSET = r"(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)"
# Of an interval written "start - end", the start counts.
_MOMENT = re.compile(
    rf"{_DATE}(?:[t,\s]+{_CLOCK}\s*{_OFFSET}?)?(?:\s+(?:-|\u2013|to)\s+\d.*)?", re.IGNORECASE
)
CLOCK = re.compile(rf"{_CLOCK}(?:\s*[-\u2013]\s*\d.*)?", re.IGNORECASE)


def is_moment(cell: str) -> bool:
    match = _MOMENT.fullmatch(cell)
    if match is None or not all(part.isdigit() or part[:3].lower() in _MONTHS for part in match.group(1, 3)):
        return False
    # 1.234.567 and 1 234 567 are numbers, but never get here: no month or day has three digits.
    return len(match[1]) == 4 or len(match[4]) in (2, 4)


def clock_seconds(hour: str | None, minute: str | None, second: str | None, half: str | None) -> int:
    hours = int(hour or 0) if half is None else int(hour or 0) % 12 + 12 * (half.lower() == "p")
    seconds = hours * 3600 + int(minute or 0) * 60 + int(second or 0)
    if seconds > 86_400 or int(minute or 0) > 59 or int(second or 0) > 59:
        raise ValueError("no such time of day")
    return seconds


def _moment(match: re.Match[str], day_first: bool) -> tuple[datetime, timedelta | None]:
    first, _, second, third, *clock, offset = match.groups()
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif second.isalpha() or (day_first and first.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    date = datetime(
        int(year) + 2000 * (len(year) == 2), _MONTHS.get(month[:3].lower()) or int(month), int(day)
    )
    if not 1900 <= date.year <= 2150:
        raise ValueError("no such year")
    shift = None
    if offset:
        digits = re.sub(r"\D", "", offset).ljust(4, "0")
        shift = timedelta(hours=int(digits[:2]), minutes=int(digits[2:])) * (-1 if "-" in offset else 1)
    return date + timedelta(seconds=clock_seconds(*clock)), shift


def _moments(
    cells: Sequence[str], lines: Sequence[int], path: Path, day_first: bool
) -> list[tuple[datetime, timedelta | None]]:
    moments = []
    for line, cell in zip(lines, cells, strict=True):
        try:
            if (match := _MOMENT.fullmatch(cell)) is None:
                raise ValueError
            moments.append(_moment(match, day_first))
        except ValueError:
            raise InputError(
                f"{path}, line {line}: {cell[:40]!r} is not a time; write it like 2024-06-12 13:00"
            ) from None
    return moments


def _either_order(
    cells: Sequence[str], lines: Sequence[int], path: Path
) -> list[tuple[datetime, timedelta | None]]:
    """Read 01/02/2024 in the order that is possible, or else in the one that leaves the smaller gaps."""
    readings, errors = [], []
    for day_first in (True, False):
        try:
            readings.append(_moments(cells, lines, path, day_first))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    spans = [
        max(moment for moment, _ in reading) - min(moment for moment, _ in reading) for reading in readings
    ]
    if readings[0] != readings[-1] and 2 * min(spans) >= max(spans):
        raise InputError(
            f"{path}, line {lines[0]}: {cells[0]!r} may have the day or the month first; "
            "settle it with --day-first or --month-first"
        )
    return readings[spans.index(min(spans))]


def localised(times: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    """Give wall-clock times their zone. A repeated hour is summer time at first; a skipped one is NaT."""
    newest_first = len(times) > 1 and times[0] > times[-1]
    summer = ~times.duplicated(keep="last" if newest_first else "first")
    return times.tz_localize(time_zone(timezone), ambiguous=summer, nonexistent="NaT")


def read_times(
    cells: Sequence[str], lines: Sequence[int], path: Path, timezone: str, day_first: bool | None = None
) -> pd.DatetimeIndex:
    """Times in `timezone`, which is also the zone of those that name none."""
    sample = _MOMENT.fullmatch(cells[0])
    if day_first is None and sample and sample[2] != "." and len(sample[1]) <= 2:
        moments = _either_order(cells, lines, path)
    else:
        moments = _moments(cells, lines, path, day_first is not False)
    wall = pd.DatetimeIndex([moment for moment, _ in moments])
    zoned = np.array([shift is not None for _, shift in moments])
    if not zoned.any():
        return localised(wall, timezone)
    stated = (wall - pd.TimedeltaIndex([shift or timedelta(0) for _, shift in moments])).tz_localize(UTC)
    return pd.DatetimeIndex(stated.tz_convert(time_zone(timezone)).where(zoned, localised(wall, timezone)))
