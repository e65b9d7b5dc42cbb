"""Schedules from files and tables: a row a step and a column a pump, gate or adjustable throttle.

Rows with times between the case's steps are switches off the grid.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, Ints, find_first
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S, Horizon, count_seconds_of_day
from formulations.pumping.case.case import Case
from formulations.pumping.case.links import SETTING_DECIMALS, Link
from formulations.pumping.case.pump import SPEED_RANGE, Pump
from stochopt.io.result_files import is_result, read_part
from stochopt.io.tables.cells import SWITCH_WORDS, Cells, fold_text, make_spreadsheet_safe, read_cells
from stochopt.io.tables.numbers import is_number, read_numbers
from stochopt.io.tables.times import CLOCK, is_clock, is_moment, parse_clock_seconds, read_times

MAX_ROWS = 20_000
HEADER_ROWS = 50


def find_columns(header: Sequence[str], name: str) -> list[int]:
    exact = [k for k, cell in enumerate(header) if cell in (name, make_spreadsheet_safe(name))]
    return exact or [k for k, cell in enumerate(header) if fold_text(cell) == fold_text(name)]


class Schedule(NamedTuple):
    settings: Floats
    boundaries_s: Ints
    """From the start: the case's steps, and any switch times between them."""
    notes: list[str]
    lacking: tuple[str, ...] = ()
    """The pumps that may go without a column, and do."""


def find_header(table: Cells, names: Sequence[str]) -> int:
    """The row near the top that has columns for the most of the names."""
    rows = range(min(len(table.rows), HEADER_ROWS))
    return max(rows, key=lambda k: sum(bool(find_columns(table.rows[k], name)) for name in names))


def _read_dated_times(cells: list[str], lines: list[int], table: Cells, horizon: Horizon) -> pd.DatetimeIndex:
    try:
        times = read_times(cells, lines, table.path, horizon.timezone)
    except InputError:  # a single day cannot show its order of day and month, but the case can
        times = read_times(cells, lines, table.path, horizon.timezone, day_first=True)
        if times.min() != horizon.time_at(0):
            times = read_times(cells, lines, table.path, horizon.timezone, day_first=False)
    if (row := find_first(times.isna())) is not None:
        raise InputError(
            f"{table.path}, line {lines[row]}: the clocks of {horizon.timezone} skip {cells[row]}"
        )
    return times


def read_row_times(
    cells: list[str], lines: list[int], table: Cells, horizon: Horizon
) -> tuple[Ints, Ints, list[str]] | None:
    """The rows in order of time, each one's seconds from the start, and notes; None if the cells are no times."""
    start = horizon.time_at(0)
    order = np.arange(len(cells))
    notes = []
    if is_moment(cells[0]):
        times = _read_dated_times(cells, lines, table, horizon)
        order = np.argsort(times, kind="stable")
        first_s = count_seconds_of_day(times.min())
        elapsed_s = np.array((times[order] - times.min()).total_seconds())
        if horizon.dated and times.min().date() != start.date():
            notes.append(
                f"The schedule is dated {times.min():%Y-%m-%d}, but was checked for {start:%Y-%m-%d}."
            )
    elif all(map(is_clock, cells)):
        clocks = filter(None, map(CLOCK.fullmatch, cells))
        try:
            clock_s = np.array([parse_clock_seconds(*match.groups()) % DAY_S for match in clocks])
        except ValueError:
            raise InputError(
                f"{table.path}: the time column holds an impossible time of day; correct it"
            ) from None
        first_s = clock_s[0]
        elapsed_s = np.r_[0, np.cumsum(np.diff(clock_s) % DAY_S)]
        if clock_s.tolist() == [count_seconds_of_day(moment) for moment in horizon.boundaries()[:-1]]:
            elapsed_s = np.arange(horizon.steps) * horizon.step_s  # also where the clocks change
    else:
        return None
    repeated = np.r_[first_s != count_seconds_of_day(start), np.diff(elapsed_s) == 0]
    if (place := find_first(repeated | (elapsed_s >= horizon.steps * horizon.step_s))) is not None:
        row = order[place]
        raise InputError(
            f"{table.path}, line {lines[row]}: the time is {cells[row]}, but rows should begin at {horizon.label(0)}, "
            f"not repeat, and end before {horizon.label(horizon.steps)}; "
            f"correct the times, or give {name_option('--start and --timezone', 'the case their start')}"
        )
    return order, elapsed_s.astype(np.int64), notes


def _read_settings(table: Cells, cells: list[str], lines: list[int], link: Link, closable: bool) -> Floats:
    cells = [SWITCH_WORDS.get(cell.casefold(), cell).replace(",", ".") for cell in cells]
    values = read_numbers(table, cells, lines, ".").round(SETTING_DECIMALS)
    least = link.discrete_settings[0]
    most = link.discrete_settings[-1]
    # The evaluator costs any speed of a drive, and says if it is out of the pump's range.
    low, high = SPEED_RANGE if isinstance(link, Pump) and least < most else (least, most)
    allowed = ((low <= values) & (values <= high)) | ((values == 0) & closable)
    if (row := find_first(~allowed)) is not None:
        if least == most:
            fix = f"its speed is fixed, so write 0 or {most:g}" if isinstance(link, Pump) else "write 0 or 1"
        else:
            fix = f"write {'0 or a speed' if closable else 'an opening'} from {least:g} to {most:g}"
        kind = "pump" if isinstance(link, Pump) else "valve"
        raise InputError(f"{table.path}, line {lines[row]}: {kind} {link.id} has {cells[row]!r}; {fix}")
    return values


def without_other_rows(table: Cells, top: int) -> Cells:
    """Leave out a row of units below the header, and totals or a footer below the last step."""
    rows = table.rows
    first = top + 1
    end = len(table.rows)

    def has_time(row: list[str]) -> bool:
        return any(is_moment(cell) or is_clock(cell) for cell in row)

    def has_setting(row: list[str]) -> bool:
        return any(cell.casefold() in SWITCH_WORDS or is_number(cell) for cell in row)

    is_step = has_time if any(map(has_time, rows[first : first + 2])) else has_setting
    first += first < end and not has_setting(rows[first]) and not has_time(rows[first])
    while end > max(first, len(rows) - 3) and not is_step(rows[end - 1]):
        end -= 1
    kept = [*range(top + 1), *range(first, end)]
    left_out = ", ".join(str(table.lines[k]) for k in (*range(top + 1, first), *range(end, len(rows))))
    notes = list(table.notes)
    if left_out:
        notes.append(f"These lines of the schedule hold no step, and were left out: {left_out}.")
    return replace(table, rows=[rows[k] for k in kept], lines=[table.lines[k] for k in kept], notes=notes)


def _parse_schedule(table: Cells, case: Case, optional: Collection[str]) -> Schedule:
    ids = [link.id for link in case.switches]
    path = table.path
    closable = len(case.pumps) + len(case.gates)
    top = find_header(table, ids)
    table = without_other_rows(table, top)
    header = table.rows[top]
    lines = table.lines[top + 1 :]
    columns = {}
    notes = list(table.notes)
    lacking = []
    for index, name in enumerate(ids):
        found = find_columns(header, name)
        if not found and name in optional:
            lacking.append(name)
            continue
        if not found and index >= closable:
            notes.append(f"The schedule has no column for the valve {name}, so that stays at its widest.")
            continue
        if len(found) != 1:
            raise InputError(
                f"{path}, line {table.lines[top]}: {len(found) or 'no'} columns for pump {name}; "
                f"give one for each of {', '.join(ids)}"
            )
        columns[index] = found[0]
    if not case.horizon.steps <= len(lines) <= MAX_ROWS:
        raise InputError(
            f"{path}: {len(lines)} rows for the case's {case.horizon.steps} steps; give one a step"
        )

    settings = np.tile([link.discrete_settings[-1] for link in case.switches], (len(lines), 1))
    settings[:, [ids.index(name) for name in lacking]] = 0
    for index, column in columns.items():
        cells = table.column(column, top + 1)
        settings[:, index] = _read_settings(table, cells, lines, case.switches[index], index < closable)

    others = [
        k
        for k, name in enumerate(header)
        if k not in columns.values() and (name or any(table.column(k, top + 1)))
    ]
    timed = [k for k in others if fold_text(header[k]) == "time"]
    timed = timed or [k for k in others if is_moment(table.column(k, top + 1)[0])]
    horizon = case.horizon
    if unused := [header[k] or f"column {k + 1}" for k in others if k not in timed[:1]]:
        notes.append(f"These columns of the schedule name no pump, and were not used: {', '.join(unused)}.")
    boundaries_s = np.arange(horizon.steps + 1) * horizon.step_s
    if timed and (timing := read_row_times(table.column(timed[0], top + 1), lines, table, horizon)):
        order, elapsed_s, time_notes = timing
        if (step := find_first(~np.isin(boundaries_s[:-1], elapsed_s))) is not None:
            raise InputError(f"{path}: no row for {horizon.label(step)}; give one for each step of the case")
        return Schedule(
            settings[order], np.r_[elapsed_s, boundaries_s[-1]], notes + time_notes, tuple(lacking)
        )
    if len(lines) > horizon.steps:
        raise InputError(
            f"{path}: {len(lines)} rows for the case's {horizon.steps} steps; give one a step, or times"
        )
    if timed:
        notes.append("The schedule's time column holds no times, so its rows were taken in order.")
    return Schedule(settings, boundaries_s, notes, tuple(lacking))


def read_schedule(
    source: pd.DataFrame | str | PathLike[str],
    case: Case,
    encoding: str | None = None,
    optional: Collection[str] = (),
) -> Schedule:
    """`optional` names the pumps that need no column."""
    return _parse_schedule(read_schedule_cells(source, encoding), case, optional)


def read_schedule_cells(source: pd.DataFrame | str | PathLike[str], encoding: str | None = None) -> Cells:
    """From a table, its file, or a saved result."""
    if isinstance(source, pd.DataFrame):
        return list_cells(source, Path("schedule"))
    if not is_result(path := Path(source)):
        return read_cells(path, encoding)
    columns = read_part(path, "schedule")
    lengths = {len(cells) if isinstance(cells, list) else 0 for cells in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"{path}: its schedule should be lists of one length, by the names of the columns")
    return list_cells(pd.DataFrame(columns), path)


def list_cells(frame: pd.DataFrame, path: Path) -> Cells:
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
        frame = frame.rename_axis("time").reset_index()
    elif frame.index.name == "variable":
        frame = frame.reset_index()
    rows = [[str(cell) for cell in row] for row in [list(frame.columns), *frame.to_numpy(object).tolist()]]
    return Cells(path, rows, list(range(len(rows))), ",", [])
