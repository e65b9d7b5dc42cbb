"""Measured flows and prices from a table with a time column."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.errors import InputError
from formulations.timeline import time_zone
from stochopt.io import units
from stochopt.io.numbers import is_number, read_numbers
from stochopt.io.tables import Cells, find_column, read_cells
from stochopt.io.times import CLOCK, is_moment, read_times


def _first_data_row(table: Cells) -> int:
    """The first row with a time, if the next has one in the same column: a title may hold a date too."""
    for index, (row, following) in enumerate(zip(table.rows[:200], [*table.rows[1:200], None], strict=False)):
        for column, cell in enumerate(row):
            if (
                is_moment(cell)
                and len(row) > 1
                and (following is None or any(map(is_moment, following[column : column + 1])))
            ):
                return index
    raise InputError(
        f"{table.path}: found no column of times such as 2024-06-12 13:00 beside a column of values"
    )


def _headers(table: Cells, first: int) -> list[str]:
    """Each column's name, followed by its unit if that has a row of its own."""
    width = max(
        k + 1 for row in table.rows[first : first + 200] for k, cell in enumerate(row) if cell or k == 0
    )
    above = table.rows[max(first - 2, 0) : first]
    filled = [sum(map(bool, row)) for row in above]
    known = units.M3H_PER_FLOW_UNIT | units.PER_KWH_PER_PRICE_UNIT
    # Under a row that names every column, the next can only be units.
    has_units = len(above) == 2 and filled[0] >= max(filled[1], 2)
    has_units = has_units and (filled[0] >= width or any(units.unit_in(cell, known) for cell in above[1]))
    rows = above if has_units else above[-1:]
    if rows and table.delimiter == "," and width > max(map(len, rows)) > 1:
        raise InputError(
            f"{table.path}: the rows have more cells than the header; put quotes round numbers with decimal commas, "
            "or save the file with semicolons"
        )
    names = [
        " ".join(row[k] for row in rows if k < len(row)).strip() for k in range(max([width, *map(len, rows)]))
    ]
    return [name or f"column {k + 1}" for k, name in enumerate(names) if name or k < width]


def _without_repeats(series: pd.DataFrame, lines: list[int], table: Cells, notes: list[str]) -> pd.DataFrame:
    repeated = series.index.duplicated()
    clashing = repeated & ~series.reset_index().duplicated().to_numpy()
    if clashing.any():
        row = int(clashing.argmax())
        fix = "if the clocks went back then, give --timezone; otherwise keep one row for each time"
        raise InputError(
            f"{table.path}, line {lines[row]}: a second value for {series.index[row]:%Y-%m-%d %H:%M}; {fix}"
        )
    if repeated.any():
        notes.append(f"{table.path.name}: dropped {repeated.sum():,} rows that repeat an earlier one.")
    return series[~repeated]


def _read(
    path: Path,
    columns: Sequence[str] | None,
    flag: str,
    timezone: str,
    decimal: str | None,
    day_first: bool | None,
) -> pd.DataFrame:
    table = read_cells(path)
    first, notes = _first_data_row(table), list(table.notes)
    headers, row = _headers(table, first), table.rows[first]
    time_columns = [k for k, cell in enumerate(row) if is_moment(cell)]
    clock_columns = [k for k, cell in enumerate(row) if ":" in cell and CLOCK.fullmatch(cell)]
    candidates = [k for k in range(len(headers)) if k not in time_columns + clock_columns]
    if columns is None or not all(columns):
        candidates = [
            k
            for k in candidates
            if any(is_number(r[k]) for r in table.rows[first : first + 2_000] if k < len(r))
        ]
    chosen = (
        candidates if columns is None else [find_column(headers, c, candidates, path, flag) for c in columns]
    )

    cells = table.column(time_columns[0], first)
    end = next(k for k in range(len(cells), 0, -1) if is_moment(cells[k - 1]) or cells[k - 1][:1].isdigit())
    if end < len(cells):
        notes.append(
            f"{path.name}: left out the rows from line {table.lines[first + end]} on, which have no time."
        )
    if clock_columns:
        clocks = table.column(clock_columns[0], first)
        cells = [
            f"{date.removesuffix(' 00:00:00')} {clock}".strip()
            for date, clock in zip(cells, clocks, strict=True)
        ]
    # Joined exports repeat their header.
    rows = [k for k in range(end) if not first or table.rows[first + k] != table.rows[first - 1]]
    lines = [table.lines[first + k] for k in rows]
    in_utc = re.search(r"(UTC|GMT|(?<![a-z])utc)(?!\s*[+-])", headers[time_columns[0]])
    times = read_times([cells[k] for k in rows], lines, path, "UTC" if in_utc else timezone, day_first)
    values = np.empty((len(rows), len(chosen)))
    for place, column in enumerate(chosen):
        texts = table.column(column, first)
        values[:, place] = read_numbers(table, [texts[k] for k in rows], lines, decimal)
        if np.isnan(values[:, place]).all():
            raise InputError(
                f"{path}: the column {headers[column]!r} holds no numbers; choose another with {flag}"
            )

    exists = np.asarray(times.notna())
    if skipped := int((~exists & np.isfinite(values).any(axis=1)).sum()):
        notes.append(
            f"{path.name}: dropped {skipped} values at times that the clocks of {timezone} skip; check --timezone."
        )
    series = pd.DataFrame(
        values, times.tz_convert(time_zone(timezone)).rename("time"), [headers[k] for k in chosen]
    )[exists]
    series = _without_repeats(series, np.array(lines)[exists].tolist(), table, notes).sort_index()
    series.attrs = {"source": path.name, "notes": notes}
    return series


def _converted(
    series: pd.Series, unit: str | None, factors: dict[str, float], default: str, flag: str
) -> pd.Series:
    unit = units.stated_unit(unit, factors) if unit else units.unit_in(str(series.name), factors)
    if unit is None:
        note = f"{series.attrs['source']}: {series.name!r} names no unit, so {default} is assumed; {flag} changes that."
        series.attrs["notes"].append(note)
    converted = series * (factors[unit] if unit else 1.0)
    converted.attrs = series.attrs
    return converted


def read_columns(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    timezone: str = "UTC",
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Columns of numbers under their full headers, in the order asked for and in the file's own units.

    Each is named by any unique part of its header; None takes all that hold numbers. Otherwise as `read_flows`.
    """
    return _read(Path(path), columns, "--column", timezone, decimal, day_first)


def read_flows(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    timezone: str = "UTC",
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.Series:
    """A column of a CSV, TSV or xlsx file in m3/h, oldest first, with NaN for gaps.

    `column` is any unique part of a header. Times without a zone are local to `timezone`. The unit, the
    decimal mark and the order of day and month are found from the file unless they are given.
    `attrs["notes"]` lists what was assumed or dropped.
    """
    series = _read(Path(path), [column or ""], "--column", timezone, decimal, day_first).iloc[:, 0]
    return _converted(series, unit, units.M3H_PER_FLOW_UNIT, "m3/h", "--flow-unit")


def read_prices(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    timezone: str = "UTC",
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.Series:
    """As `read_flows`, for electricity prices. They are returned per kWh."""
    series = _read(Path(path), [column or ""], "--price-column", timezone, decimal, day_first).iloc[:, 0]
    series.attrs["currency"] = units.currency_in(unit or "") or units.currency_in(str(series.name))
    return _converted(series, unit, units.PER_KWH_PER_PRICE_UNIT, "per kWh", "--price-unit")
