"""A table of trigger levels, as a plan saves it and an operator edits it: a row for each pump and period."""

import itertools
import re
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, find_first
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S
from formulations.pumping.case.case import Case
from formulations.pumping.epanet.triggers import WEEKDAYS, LevelSwitch, TriggerPeriod, TriggerTable
from stochopt.io.result_files import is_result, read_result
from stochopt.io.schedules import find_columns, find_header, list_cells
from stochopt.io.tables.cells import Cells, read_cells
from stochopt.io.tables.numbers import read_numbers
from stochopt.io.tables.times import CLOCK, parse_clock_seconds

COLUMNS = ("pump", "tank", "from", "until", "start_level_m", "stop_level_m", "speed")
MAX_ROWS = 5_000


def _format_clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}"


def tabulate_triggers(table: TriggerTable, case: Case) -> pd.DataFrame:
    days = [
        " ".join(WEEKDAYS[day] for day in range(7) if (day in table.weekend) == kind)
        for kind in (False, True)
    ]
    rows = [
        (
            case.pumps[switch.pump].id,
            case.tanks[switch.tank].id,
            _format_clock(period.begin_s),
            _format_clock(period.end_s),
            *levels_m,
            switch.speed,
            days[period.is_weekend],
        )
        for switch, period, *levels_m in table.list_rows()
    ]
    frame = pd.DataFrame(rows, columns=[*COLUMNS, "days"]).set_index("pump")
    return frame if table.weekend else frame.drop(columns="days")


def _read_header(cells: Cells) -> list[str]:
    """People write the names with spaces too."""
    return ["_".join(cell.split()) for cell in cells.rows[find_header(cells, COLUMNS)]]


def find_trigger_cells(source: object, encoding: str | None) -> Cells | None:
    """Those of a table, of its file or of a saved result, if that holds trigger levels."""
    if isinstance(source, pd.DataFrame):
        cells = list_cells(source.reset_index() if source.index.name == "pump" else source, Path("triggers"))
    elif not isinstance(source, str | PathLike):
        raise InputError(
            f"give the schedule as a pandas DataFrame, or as a file (found {type(source).__name__})"
        )
    elif not is_result(path := Path(source)):
        cells = read_cells(path, encoding)
    elif isinstance(rows := read_result(path).get("triggers"), list) and all(
        isinstance(r, dict) for r in rows
    ):
        cells = list_cells(pd.DataFrame(rows, columns=None if rows else COLUMNS), path)
    else:
        return None
    header = _read_header(cells)
    return cells if any(find_columns(header, name) for name in COLUMNS[4:6]) else None


class _Reader:
    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._top = find_header(cells, COLUMNS)
        self.header = _read_header(cells)
        self.lines = cells.lines[self._top + 1 :]
        if len(self.lines) > MAX_ROWS:
            raise InputError(f"{cells.path}: it has {len(self.lines):,} rows, and may have {MAX_ROWS:,}")

    def refuse(self, row: int, fault: str) -> InputError:
        return InputError(f"{self._cells.path}, line {self.lines[row]}: {fault}")

    def read_texts(self, name: str) -> list[str]:
        if len(found := find_columns(self.header, name)) != 1:
            raise InputError(
                f"{self._cells.path}, line {self._cells.lines[self._top]}: {len(found) or 'no'} columns {name}; "
                f"give one for each of {', '.join(COLUMNS)}"
            )
        return self._cells.column(found[0], self._top + 1)

    def read_numbers(self, name: str) -> Floats:
        values = read_numbers(
            self._cells, [cell.replace(",", ".") for cell in self.read_texts(name)], self.lines, "."
        )
        if (row := find_first(np.isnan(values))) is not None:
            raise self.refuse(row, f"{name} should be a number")
        return values

    def read_ids(self, name: str, ids: list[str]) -> list[int]:
        places = [
            find_columns(ids, cell.removeprefix("'")) or find_columns(ids, cell)
            for cell in self.read_texts(name)
        ]
        if (row := find_first(np.array([len(found) != 1 for found in places], bool))) is not None:
            raise self.refuse(row, f"there is no {name} {self.read_texts(name)[row]!r}")
        return [found[0] for found in places]

    def read_clocks_s(self, name: str) -> list[int]:
        """A spreadsheet may put a date before a time of day."""
        clocks_s = []
        for row, cell in enumerate(self.read_texts(name)):
            clock = re.search(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?", cell, re.IGNORECASE)
            match = CLOCK.fullmatch(clock[0] if clock else cell)
            try:
                clocks_s.append(
                    parse_clock_seconds(*(match.groups() if match else ("99", None, None, None))) % DAY_S
                )
            except ValueError:
                raise self.refuse(
                    row, f"{name} should be a time of day such as 07:00 (found {cell!r})"
                ) from None
            if clocks_s[-1] % 60:
                raise self.refuse(row, f"{name} should be on a whole minute (found {cell!r})")
        return clocks_s

    def read_days(self) -> list[frozenset[int]]:
        """Names and ranges such as "Mon-Fri". Nothing means every day."""
        found = []
        name = "|".join(WEEKDAYS)
        cells = self.read_texts("days") if find_columns(self.header, "days") else [""] * len(self.lines)
        for row, cell in enumerate(cells):
            pattern = rf"({name})[a-z]*(?:\s*[-\u2013]\s*({name})[a-z]*)?"
            if re.sub(rf"{pattern}|[\s,;/+]", "", cell, flags=re.IGNORECASE):
                raise self.refuse(row, f"days should be such as Mon-Fri or Sat Sun (found {cell!r})")
            days: set[int] = set()
            for ends in re.findall(pattern, cell, re.IGNORECASE):
                first, last = (WEEKDAYS.index((end or ends[0]).title()) for end in ends)
                days |= {(first + later) % 7 for later in range((last - first) % 7 + 1)}
            found.append(frozenset(days or range(7)))
        return found


def _find_weekend(reader: _Reader, days: list[frozenset[int]], case: Case) -> tuple[int, ...]:
    every_day = frozenset(range(7))
    weekend: frozenset[int] = frozenset()
    for row, own in enumerate(days):
        other = every_day - own if 2 in own else own  # Wednesday is a working day
        if other and weekend and other != weekend:
            raise reader.refuse(
                row, "there can be two kinds of day, such as Mon-Fri and Sat Sun, and this is a third"
            )
        if other and not case.horizon.dated:
            raise reader.refuse(
                row, f"the table varies by weekday; give the case a date with {name_option('--start')}"
            )
        weekend = weekend or other
    return tuple(sorted(weekend))


def read_trigger_table(cells: Cells, case: Case, usual: tuple[LevelSwitch, ...]) -> TriggerTable:
    """`usual` are the switches of the pumps that can have levels. One without rows stays on the file's controls."""
    reader = _Reader(cells)
    pumps = reader.read_ids("pump", [pump.id for pump in case.pumps])
    tanks = reader.read_ids("tank", [tank.id for tank in case.tanks])
    begins_s, ends_s = reader.read_clocks_s("from"), reader.read_clocks_s("until")
    levels_m = np.column_stack([reader.read_numbers(name) for name in COLUMNS[4:6]])
    by_pump = {switch.pump: switch for switch in usual}
    speeds = reader.read_numbers("speed") if find_columns(reader.header, "speed") else None
    days = reader.read_days()
    weekend = _find_weekend(reader, days, case)
    edges_s = sorted({0, DAY_S, *begins_s, *ends_s})
    periods = [
        TriggerPeriod(kind, *ends)
        for kind in (False, True)[: 1 + bool(weekend)]
        for ends in itertools.pairwise(edges_s)
    ]
    switches: dict[int, LevelSwitch] = {}
    row_of = {pump: np.full(len(periods), -1) for pump in pumps}
    for row, index in enumerate(pumps):
        pump = case.pumps[index]
        if index not in by_pump:
            raise reader.refuse(
                row, f"pump {pump.id} keeps the file's controls, and can have no levels; remove its rows"
            )
        start_m, stop_m = levels_m[row]
        speed = by_pump[index].speed if speeds is None else float(speeds[row])
        switch = by_pump[index]._replace(tank=tanks[row], fills=bool(start_m < stop_m), speed=speed)
        if start_m == stop_m or not pump.min_speed <= speed <= pump.max_speed:
            speeds_are = f"its speed should lie from {pump.min_speed:g} to {pump.max_speed:g}"
            raise reader.refuse(
                row, f"pump {pump.id}: {'its two levels should differ' if start_m == stop_m else speeds_are}"
            )
        if switches.setdefault(index, switch) != switch:
            raise reader.refuse(
                row,
                f"pump {pump.id} should have one tank and one speed, and start on the same side of its stop",
            )
        length_s = (ends_s[row] - begins_s[row]) % DAY_S or DAY_S
        for place, period in enumerate(periods):
            is_its_day = (weekend[0] if period.is_weekend else 2) in days[row]
            if is_its_day and (period.begin_s - begins_s[row]) % DAY_S < length_s:
                if row_of[index][place] >= 0:
                    raise reader.refuse(
                        row, f"pump {pump.id} has other levels at {_format_clock(period.begin_s)} too"
                    )
                row_of[index][place] = row
    for index, rows in row_of.items():
        if (gap := find_first(rows < 0)) is not None:
            when = _format_clock(periods[gap].begin_s) + " at the weekend" * periods[gap].is_weekend
            raise reader.refuse(
                pumps.index(index), f"pump {case.pumps[index].id} has no levels for {when}; cover the day"
            )
    if not switches:
        return TriggerTable()
    order = sorted(switches)
    return TriggerTable(
        tuple(switches[index] for index in order),
        tuple(periods),
        levels_m[np.array([row_of[k] for k in order])],
        weekend,
    )
