"""Finding a table's time: which columns hold it, in what form, and by which clock."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import groupby

import numpy as np
import pandas as pd

from formulations.common.arrays import Bools, Floats
from formulations.common.errors import InputError
from formulations.common.timeline import find_time_zone
from stochopt.io.tables import interval_ends
from stochopt.io.tables.cells import Cells, split_words
from stochopt.io.tables.clocks import find_stated_clock, find_zone_name, place_in_zone
from stochopt.io.tables.layout import TOP_ROWS, Table, carry_forward, get_cell, is_value
from stochopt.io.tables.numbers import has_decimal_commas
from stochopt.io.tables.periods import HOUR_WORDS, Numbering, find_numbering, place_numbered
from stochopt.io.tables.spacing import find_lengths_s
from stochopt.io.tables.stamps import UNIX, as_clock, from_stamps, is_stamp
from stochopt.io.tables.times import (
    is_clock,
    is_moment,
    list_ends,
    parse_end_times,
    parse_offset_s,
    parse_wall_times,
)

_TIME_WORDS = re.compile(r"time|date|datum|dato|zeit|tid|stamp|epoch|hour|day|fecha|дата|врем|^ts?$", re.I)
_ZONE_WORDS = re.compile(r"time ?zone|zeitzone|times (are )?in", re.I)
_ZONE_COLUMN = re.compile(r"tz( cd| code)?|time ?zone|zeitzone|aikavyöhyke|utc offset")
_REPEAT_COLUMN = re.compile(r"repeated hour( flag)?|dst ?flag")
_BOOKKEEPING = re.compile(r"update|creat|modif|export|publi", re.I)
_LIKE_DATE = re.compile(r"\d+([-/.:]\w| \w+ \d|$)")
LATE_S = 5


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
        dates = [k for k, cell in enumerate(row) if k == place[1] or is_moment(cell) or self._is_end(k, cell)]
        clocks = [k for k, cell in enumerate(row) if is_clock(cell)]
        self._date = min(dates, key=self._rank)
        self._clock, self._numbering = self._find_time_of_day(clocks)
        ends = [k for k in (*dates, *clocks) if interval_ends.names_end(self.headers[k])]
        self._ends = [] if self._numbering or self._date in ends or self._clock in ends else ends
        self.lengths_s: Floats | None = None
        """By row in use, once the times have been read, if the file states the rows' ends. NaN where one has none."""
        self._zone = self._find_headed(_ZONE_COLUMN)
        self._repeat = self._find_headed(_REPEAT_COLUMN)
        parts = (self._date, self._clock, *(self._numbering or ()))
        self.time_headers = [self.headers[k] for k in parts if k is not None]
        taken = (*parts, *dates, *clocks, self._zone, self._repeat)
        self.others = [k for k in range(len(self.headers)) if k not in taken]
        """The columns that are no part of the time."""
        self.own_clock: str | None = None
        """The zone or the offsets that the file itself names, once its times have been read."""
        self._texts = self._collect_time_texts()
        self.leave_out(
            [not (_LIKE_DATE.match(text) or is_moment(text)) for text in self._texts], "without a time"
        )

    def _is_end(self, column: int, cell: str) -> bool:
        """Whether a number is the end of an interval whose start is such a number too."""
        return self._numbered and is_stamp(cell) and interval_ends.names_end(self.headers[column])

    def _find_headed(self, name: re.Pattern[str]) -> int | None:
        return next((k for k, header in enumerate(self.headers) if name.fullmatch(split_words(header))), None)

    def _rank(self, column: int) -> tuple[bool, bool, bool]:
        """Starts are better than ends, and UTC has no repeated hour."""
        header = self.headers[column]
        return bool(_BOOKKEEPING.search(header)), interval_ends.names_end(header), "UTC" not in header.upper()

    def _find_time_of_day(self, clocks: list[int]) -> tuple[int | None, Numbering | None]:
        """If the dates lack it, the column that gives it by the clock, or else those that number the day's parts."""
        days = [get_cell(row, self._date).removesuffix(" 00:00:00") for row in self.sample]
        if any(":" in day or UNIX.fullmatch(day) for day in days):
            return None, None
        if len(set(days)) == len(days):  # away from the date, 05:30 in a daily table is a duration
            return next((k for k in clocks if abs(k - self._date) == 1), None), None
        if numbering := find_numbering(self, self._date, bool(clocks)):
            return None, numbering
        if clocks:
            return min(clocks, key=self._rank), None
        for k, header in enumerate(self.headers):
            cells = [cell for row in self.sample[:24] if (cell := get_cell(row, k))]
            is_named = k != self._date and HOUR_WORDS.search(split_words(header))
            if is_named and sum(is_clock(as_clock(cell)) for cell in cells) > len(cells) / 2:
                return k, None
        return None, None

    def _collect_time_texts(self) -> list[str]:
        texts = self.texts(self._date)
        if self._numbered:
            texts = from_stamps(texts)
            self.note(
                f"the numbers in {self.headers[self._date]!r} were read as times, the first as {texts[0]}."
            )
        # Reports often give the date only in each day's first row.
        dates = carry_forward(texts)
        if self._numbering:
            numbers = self.texts(next(k for k in self._numbering if k is not None))
            return [
                date if number[:1].isdigit() else text
                for text, date, number in zip(texts, dates, numbers, strict=True)
            ]
        if self._clock is None:
            return texts
        return [
            f"{re.sub('[ T]00:?00(:00)?$', '', date)} {clock}".strip() if text or is_clock(clock) else ""
            for text, date, clock in zip(texts, dates, map(as_clock, self.texts(self._clock)), strict=True)
        ]

    def _read_zone_column(self, timezone: str) -> tuple[str, Floats]:
        """The one zone that it names, or else each row's offset from UTC in seconds, or NaN."""
        texts = [] if self._zone is None else self.texts(self._zone)
        labels = set(texts) - {"", "local", "Local"}
        if self._zone is None or (len(labels) == 1 and find_zone_name(min(labels))):
            return " ".join(labels), np.full(len(self.rows), np.nan)
        # The US Geological Survey heads it so, and its CST is Chicago's.
        is_american = self.headers[self._zone] == "tz_cd" or "CDT" in labels
        offsets_s = {}
        for label in labels:
            try:
                text = f"+{label}" if label[0].isdigit() else label
                offsets_s[label] = parse_offset_s(text, "America/Chicago" if is_american else timezone)
            except KeyError:
                raise InputError(
                    f"{self.path}, line {self.lines()[texts.index(label)]}: {label[:40]!r} is no zone that is "
                    "known here; write its offset, such as +01:00"
                ) from None
        return "", np.array([offsets_s.get(text, np.nan) for text in texts])

    def _mark_repeated(self) -> Bools | None:
        if self._repeat is None:
            return None
        return np.array([text.casefold() in ("y", "yes", "true", "1") for text in self.texts(self._repeat)])

    def _find_clock(
        self, wall: pd.DatetimeIndex, in_cells_s: Floats, values: Floats, timezone: str
    ) -> tuple[str, Floats]:
        """The zone of the times as they are written, and the offset in seconds of those that have a fixed one."""
        header = " ".join(self.time_headers)
        in_column, in_column_s = self._read_zone_column(timezone)
        words = " ".join([header, in_column, *filter(_ZONE_WORDS.search, self.titles)])
        offset_s = np.where(np.isnan(in_cells_s), in_column_s, in_cells_s)
        if np.isfinite(offset_s).all():
            self.own_clock = "an offset in each row"
            return timezone, offset_s
        try:
            zone, fixed_s = find_stated_clock(words, wall, values, timezone)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        if interval_ends.is_australian_market(header) and timezone.startswith("Australia/"):
            fixed_s = interval_ends.AUSTRALIAN_MARKET_OFFSET_S
        self.own_clock = zone if np.isnan(fixed_s) else f"UTC{fixed_s / 3600:+g}".removesuffix("+0")
        return zone or timezone, np.where(np.isnan(offset_s), fixed_s, offset_s)

    def times(
        self, values: Floats, timezone: str, day_first: bool | None, stamps: str | None
    ) -> pd.DatetimeIndex:
        """When the rows in use begin, in `timezone`; NaT for a time that the clocks skip."""
        header = " ".join(self.time_headers)
        if day_first is None and (order := re.search(r"(?<!y.)\b(dd.mm|mm.dd)", header, re.I)):
            day_first = order[1][0] in "dD"
        texts = [self._texts[row] for row in self.rows.tolist()]
        commas = has_decimal_commas(self.cells)
        wall, in_cells_s = parse_wall_times(
            texts, self.lines(), self.path, timezone, day_first, self.notes, commas
        )
        wall = self._round_to_minutes(wall)
        zone, offset_s = self._find_clock(wall, in_cells_s, values, timezone)
        place = partial(place_in_zone, offset_s=offset_s, timezone=zone, repeated=self._mark_repeated())
        if self._numbering and np.isfinite(offset_s).all():
            times = place(place_numbered(self, self._numbering, wall, "UTC", stamps, None).tz_localize(None))
        elif self._numbering:
            times = place_numbered(self, self._numbering, wall, zone, stamps, self._mark_repeated())
        elif self._marks_ends(stamps, texts, wall):
            times = interval_ends.move_to_starts(wall, place)
        else:
            times = place(wall)
            self.lengths_s = self._measure_rows_s(texts, wall, times, timezone, day_first)
        local = times.tz_convert(find_time_zone(timezone))
        if (local.tz_localize(None) != times.tz_localize(None))[times.notna()].any():
            self.note(f"its times were converted to {timezone} from the zone that it names.")
        return local.rename("time")

    def _round_to_minutes(self, wall: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Some meters begin each interval a second late, or end it a second early."""
        rounded = wall.round("min")
        off_s = np.abs((wall - rounded).total_seconds()).max()
        distinct = wall.unique().sort_values()
        if not 0 < off_s <= LATE_S or len(distinct) < 2 or find_lengths_s(distinct).min() < 20 * off_s:
            return wall
        self.note(f"its times lie up to {off_s:g} s off whole minutes, and were rounded.")
        return rounded

    def _measure_rows_s(
        self,
        texts: list[str],
        wall: pd.DatetimeIndex,
        times: pd.DatetimeIndex,
        timezone: str,
        day_first: bool | None,
    ) -> Floats | None:
        """From the column of ends, or from cells such as `13:00 - 16:00`."""
        columns = [from_stamps(self.texts(k)) if self._numbered else self.texts(k) for k in self._ends[:2]]
        if len(columns) == 2 and ":" in columns[0][0]:  # the same end by another clock
            columns.pop()
        ends = [" ".join(cells).strip() for cells in zip(*columns, strict=True)] or list_ends(texts)
        if not any(ends):
            return None
        end_wall = parse_end_times(ends, texts, wall, self.path, timezone, day_first)
        return interval_ends.measure_lengths_s(wall, end_wall, times)

    def _marks_ends(self, stamps: str | None, texts: list[str], wall: pd.DatetimeIndex) -> bool:
        if wall.nunique() < 2 or stamps:
            return stamps == "end" and wall.nunique() > 1
        if sign := interval_ends.find_sign_of_ends(" ".join(self.time_headers), self.titles, texts, wall):
            self.note(f"{sign}, so each value was moved to its start.")
        return bool(sign)
