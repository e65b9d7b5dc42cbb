"""Schedules from files and tables: a row a step and a column a pump."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.arrays import Bools
from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.timeline import DAY_S, Horizon, seconds_of_day
from stochopt.io.numbers import read_numbers
from stochopt.io.tables import Cells, folded, read_cells, spreadsheet_safe
from stochopt.io.times import CLOCK, clock_seconds, is_moment, read_times

_WORDS = {"on": "1", "true": "1", "yes": "1", "off": "0", "false": "0", "no": "0"}


def _columns_named(header: Sequence[str], name: str) -> list[int]:
    exact = [k for k, cell in enumerate(header) if cell in (name, spreadsheet_safe(name))]
    return exact or [k for k, cell in enumerate(header) if folded(cell) == folded(name)]


def _in_step_order(
    cells: list[str], lines: list[int], table: Cells, horizon: Horizon
) -> tuple[list[int], list[str]]:
    """The rows in order of time, once their times are known to be the case's steps."""
    expected, order, notes = horizon.boundaries()[:-1], list(range(len(cells))), []
    if is_moment(cells[0]):
        try:
            times = read_times(cells, lines, table.path, horizon.timezone)
        except InputError:  # a single day cannot show its order of day and month, but the case can
            times = read_times(cells, lines, table.path, horizon.timezone, day_first=True)
            if times.min() != expected[0]:
                times = read_times(cells, lines, table.path, horizon.timezone, day_first=False)
        order = np.argsort(times, kind="stable").tolist()
        wall = times[order].tz_localize(None)
        found_s = np.asarray((wall - wall.normalize()).total_seconds())
        if horizon.dated and times[order[0]].date() != expected[0].date():
            notes.append(
                f"The schedule is dated {times[order[0]]:%Y-%m-%d}, but was checked for {expected[0]:%Y-%m-%d}."
            )
    elif len(clocks := [match for cell in cells if ":" in cell and (match := CLOCK.fullmatch(cell))]) == len(
        cells
    ):
        try:
            found_s = np.array([clock_seconds(*match.groups()) % DAY_S for match in clocks])
        except ValueError:
            raise InputError(
                f"{table.path}: the time column holds an impossible time of day; correct it"
            ) from None
    else:
        return order, ["The schedule's time column holds no times, so its rows were taken in order."]
    for step, (row, clock_s) in enumerate(zip(order, found_s, strict=True)):
        if clock_s != seconds_of_day(expected[step]):
            raise InputError(
                f"{table.path}, line {lines[row]}: the time is {cells[row]}, but step {step + 1} of the case begins "
                f"at {horizon.label(step)}; correct the times, or give --start and --timezone"
            )
    return order, notes


def _schedule(table: Cells, case: Case) -> tuple[Bools, list[str]]:
    ids, path = [pump.id for pump in case.pumps], table.path
    top = max(
        range(min(len(table.rows), 50)),
        key=lambda k: sum(bool(_columns_named(table.rows[k], name)) for name in ids),
    )
    header, lines = table.rows[top], table.lines[top + 1 :]
    columns = []
    for name in ids:
        if len(found := _columns_named(header, name)) != 1:
            raise InputError(
                f"{path}, line {table.lines[top]}: {len(found) or 'no'} columns for pump {name}; "
                f"give one for each of {', '.join(ids)}"
            )
        columns.append(found[0])
    if len(lines) != case.horizon.steps:
        raise InputError(
            f"{path}: {len(lines)} rows for the case's {case.horizon.steps} steps; give one a step"
        )

    on = np.zeros((len(lines), len(ids)), bool)
    for pump, column in enumerate(columns):
        cells = [
            _WORDS.get(cell.casefold(), cell).replace(",", ".") for cell in table.column(column, top + 1)
        ]
        values = read_numbers(table, cells, lines, ".")
        for row in np.flatnonzero((values != 0) & (values != 1))[:1]:
            raise InputError(
                f"{path}, line {lines[row]}: pump {ids[pump]} has {cells[row]!r}; its speed is fixed, so write 0 or 1"
            )
        on[:, pump] = values == 1

    others = [
        k for k, name in enumerate(header) if k not in columns and (name or any(table.column(k, top + 1)))
    ]
    timed = [k for k in others if folded(header[k]) == "time"] or [
        k for k in others if is_moment(table.column(k, top + 1)[0])
    ]
    notes = list(table.notes)
    if timed:
        order, time_notes = _in_step_order(table.column(timed[0], top + 1), lines, table, case.horizon)
        on, notes = on[order], notes + time_notes
    if unused := [header[k] or f"column {k + 1}" for k in others if k not in timed[:1]]:
        notes.append(f"These columns of the schedule name no pump, and were not used: {', '.join(unused)}.")
    return on, notes


def read_schedule(path: str | PathLike[str], case: Case) -> tuple[Bools, list[str]]:
    return _schedule(read_cells(Path(path)), case)


def schedule_from_table(frame: pd.DataFrame, case: Case) -> tuple[Bools, list[str]]:
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
        frame = frame.rename_axis("time").reset_index()
    rows = [[str(cell) for cell in row] for row in [list(frame.columns), *frame.to_numpy(object).tolist()]]
    return _schedule(Cells(Path("schedule"), rows, list(range(len(rows))), ",", []), case)
