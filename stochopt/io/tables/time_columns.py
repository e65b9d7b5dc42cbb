"""Finding a table's time: which columns hold it, in what form, and by which clock."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import groupby

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, find_first
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import find_time_zone
from stochopt.io.tables.cells import Cells
from stochopt.io.tables.clocks import find_stated_clock, localise, place_in_zone
from stochopt.io.tables.layout import TOP_ROWS, Table, carry_forward, get_cell, is_value
from stochopt.io.tables.stamps import UNIX, as_clock, from_stamps, is_stamp
from stochopt.io.tables.times import is_clock, is_moment, parse_wall_times

_TIME_WORDS = re.compile(r"time|date|datum|dato|zeit|tid|stamp|epoch|hour|day|fecha|дата|врем|^ts?$", re.I)
_HOUR_WORDS = re.compile(r"hour|stunde|zeit|\b(hr|he|h?ora|heure|uur|time|godzina|час)\b", re.I)
_END = re.compile(r"(?<![a-z])(end|ending|ende|bis|to|until|slut|fin)(?![a-z])", re.I)
_START = re.compile(r"start|begin|from|von|\w to \w", re.I)
_ZONE_WORDS = re.compile(r"time ?zone|zeitzone|times (are )?in", re.I)
_BOOKKEEPING = re.compile(r"update|creat|modif|export|publi", re.I)
_HOURS = re.compile(r"(\d\d?)(\s*[-\u2013]\s*\d\d?)?")
_LIKE_DATE = re.compile(r"\d+([-/.:]\w| \w+ \d|$)")


def _find_first_row(rows: list[list[str]], is_time: Callable[[str], bool]) -> tuple[int, int] | None:
    """The first row of data and its column of times. Titles may hold dates too, but no values follow them."""
    counts = Counter(k for row in rows for k, cell in enumerate(row) if is_time(cell))
    if not counts:
        return None
    key = min(counts, key=lambda k: (-counts[k], k))

    def has_value(row: list[str]) -> bool:
        return any(is_value(cell) for k, cell in enumerate(row) if k != key)

    def is_data(row: list[str]) -> bool:
        cell = get_cell(row, key)
        return is_time(cell) or bool((_LIKE_DATE.match(cell) or any(map(is_clock, row))) and has_value(row))

    runs = [list(run) for data, run in groupby(range(len(rows)), lambda k: is_data(rows[k])) if data]
    widest = max(len(rows[run[0]]) for run in runs)
    for run in runs:
        before_header = len(run) == 1 and run is not runs[-1] and not has_value(rows[run[0] + 1])
        if run is runs[-1] or (any(has_value(rows[k]) for k in run) and not before_header):
            return (run[0], key) if widest > 1 else None
    return None


class TimedTable(Table):
    """A table whose rows each have a time."""

    def __init__(self, cells: Cells) -> None:
        top = list(cells.rows[:TOP_ROWS])
        written = _find_first_row(top, is_moment)
        numbered = _find_first_row(top, is_stamp)
        if numbered:
            first, key = numbered
            named = any(_TIME_WORDS.search(get_cell(row, key)) for row in top[max(first - 2, 0) : first])
            stamps = [row[key] for row in top[first:] if is_stamp(get_cell(row, key))]
            ordered = (
                key == 0 and len(stamps) > 2 and stamps in (sorted(stamps), sorted(stamps, reverse=True))
            )
            dated = written and any(map(is_moment, top[first]))
            numbered = numbered if (named or ordered) and not dated else None
        if not (place := numbered or written):
            raise InputError(
                f"{cells.path}: found no column of times such as 2024-06-12 13:00 beside a column of values"
            )
        super().__init__(cells, *place)
        row = self.sample[0]
        self._numbered = bool(numbered)
        dates = [k for k, cell in enumerate(row) if k == place[1] or is_moment(cell)]
        clocks = [k for k, cell in enumerate(row) if is_clock(cell)]
        self._date = min(dates, key=self._rank)
        self._clock, self._hour = self._find_time_of_day(clocks)
        self.others = [
            k for k in range(len(self.headers)) if k not in (*dates, *clocks, self._clock, self._hour)
        ]
        """The columns that are no part of the time."""
        self._texts = self._collect_time_texts()
        self.leave_out(
            [not (_LIKE_DATE.match(text) or is_moment(text)) for text in self._texts], "without a time"
        )

    def _rank(self, column: int) -> tuple[bool, bool, bool]:
        """Starts are better than ends, and UTC has no repeated hour."""
        header = self.headers[column]
        return bool(_BOOKKEEPING.search(header)), bool(_END.search(header)), "UTC" not in header.upper()

    def _find_time_of_day(self, clocks: list[int]) -> tuple[int | None, int | None]:
        """If the dates lack it, the column that gives it by the clock, or else as the number of an hour."""
        days = [get_cell(row, self._date).removesuffix(" 00:00:00") for row in self.sample]
        if any(":" in day or UNIX.fullmatch(day) for day in days):
            return None, None
        if len(set(days)) == len(days):  # away from the date, 05:30 in a daily table is a duration
            return next((k for k in clocks if abs(k - self._date) == 1), None), None
        if clocks:
            return min(clocks, key=self._rank), None
        for k, header in enumerate(self.headers):
            cells = [cell for row in self.sample[:24] if (cell := get_cell(row, k))]
            if cells and k != self._date and _HOUR_WORDS.search(header):
                if sum(bool(_HOURS.fullmatch(cell)) for cell in cells) > len(cells) / 2:
                    return None, k
                if sum(is_clock(as_clock(cell)) for cell in cells) > len(cells) / 2:
                    return k, None
        return None, None

    def _collect_time_texts(self) -> list[str]:
        texts = self.texts(self._date)
        if self._numbered:
            texts = from_stamps(texts)
            self.note(
                f"the numbers in {self.headers[self._date]!r} were read as times, the first as {texts[0]}."
            )
        if self._clock is None:
            return texts
        # Reports often give the date only in each day's first row.
        dates = carry_forward(texts)
        return [
            f"{re.sub('[ T]00:?00(:00)?$', '', date)} {clock}".strip() if text or is_clock(clock) else ""
            for text, date, clock in zip(texts, dates, map(as_clock, self.texts(self._clock)), strict=True)
        ]

    def _with_hours(self, days: pd.DatetimeIndex, column: int, timezone: str) -> pd.DatetimeIndex:
        matches = [_HOURS.fullmatch(text) for text in self.texts(column)]
        hours = np.array([int(match[1]) if match else 99 for match in matches])
        if (row := find_first(hours > 25)) is not None:
            raise InputError(f"{self.path}, line {self.lines()[row]}: {self.headers[column]!r} holds no hour")
        if hours.min() > 0 and not any(match and match[2] for match in matches):
            if hours.max() < 23:
                raise InputError(
                    f"{self.path}: {self.headers[column]!r} may count from 0 or from 1; write hours like 13:00"
                )
            self.note(f"hour 1 in {self.headers[column]!r} was taken to begin at midnight.")
            hours -= 1
        since_midnight = pd.to_timedelta(hours, unit="h")
        # Markets number the hours of a 23- or 25-hour day straight through, whatever the clock shows.
        midnight = localise(days, timezone)
        length = pd.Series(hours).groupby(days).transform("max") + 1
        next_midnight = localise(days + pd.Timedelta(days=1), timezone)
        counted_through = (next_midnight - midnight) == pd.to_timedelta(length.to_numpy(), unit="h")
        by_clock = pd.DatetimeIndex((days + since_midnight).where(hours < 24))
        if (unplaced := np.flatnonzero(by_clock.isna() & ~counted_through)).size:
            raise InputError(
                f"{self.path}, line {self.lines()[unplaced[0]]}: a 25th hour; check {name_option('--timezone')}"
            )
        return pd.DatetimeIndex(
            (midnight + since_midnight).where(counted_through, localise(by_clock, timezone))
        )

    def times(self, values: Floats, timezone: str, day_first: bool | None) -> pd.DatetimeIndex:
        """Of the rows in use, in `timezone`; NaT for a time that the clocks skip."""
        header = " ".join(self.headers[k] for k in (self._date, self._clock, self._hour) if k is not None)
        if day_first is None and (order := re.search(r"(?<!y.)\b(dd.mm|mm.dd)", header, re.I)):
            day_first = order[1][0] in "dD"
        texts = [self._texts[row] for row in self.rows.tolist()]
        wall, offset_s = parse_wall_times(texts, self.lines(), self.path, timezone, day_first, self.notes)
        zone, fixed_s = find_stated_clock(
            " ".join([header, *filter(_ZONE_WORDS.search, self.titles)]), wall, values
        )
        if self._hour is not None:
            times = self._with_hours(wall, self._hour, zone or timezone if np.isnan(fixed_s) else "UTC")
            times -= pd.Timedelta(seconds=float(np.nan_to_num(fixed_s)))
        else:
            times = place_in_zone(wall, np.where(np.isnan(offset_s), fixed_s, offset_s), zone or timezone)
            if (
                _END.search(header)
                and not _START.search(header)
                and len(distinct := times.dropna().unique()) > 1
            ):
                times -= distinct.sort_values().to_series().diff().median()
                self.note(f"{header!r} gives the ends of intervals, so each value was moved to its start.")
        local = times.tz_convert(find_time_zone(timezone))
        if zone and (local.tz_localize(None) != times.tz_localize(None))[times.notna()].any():
            self.note(f"its times were converted to {timezone} from the zone that it names.")
        return local.rename("time")
