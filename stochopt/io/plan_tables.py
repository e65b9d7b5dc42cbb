"""The tables of a cascade's, a routing case's or a model's plan, as they are given to `check`."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, find_first
from formulations.common.errors import InputError, quote_names
from formulations.common.timeline import Horizon
from stochopt.io.schedules import (
    find_columns,
    find_header,
    read_row_times,
    read_schedule_cells,
    without_other_rows,
)
from stochopt.io.tables.cells import Cells
from stochopt.io.tables.numbers import read_numbers


def read_plan_tables(
    given: object, others: Sequence[str], encoding: str | None
) -> tuple[dict[str, Cells], list[str]]:
    """The schedule, any of the `others` that a plan has or that lie beside its file, and notes."""
    if isinstance(tables := getattr(given, "tables", None), dict):
        if "schedule" not in tables:
            raise InputError("that plan has no schedule to check")
        return {
            name: read_schedule_cells(tables[name]) for name in ("schedule", *others) if name in tables
        }, []
    if not isinstance(given, pd.DataFrame | str | PathLike):
        raise InputError("give a plan, its schedule as a table, or the file of one")
    sources: dict[str, pd.DataFrame | str | PathLike[str]] = {"schedule": given}
    if not isinstance(given, pd.DataFrame) and Path(given).name in ("schedule.csv", "result.json"):
        beside = {name: Path(given).with_name(f"{name}.csv") for name in others}
        sources |= {name: path for name, path in beside.items() if path.is_file()}
    found = {name: read_schedule_cells(source, encoding) for name, source in sources.items()}
    notes = [f"{name}.csv was read with the schedule." for name in sources if name != "schedule"]
    return found, [*(note for table in found.values() for note in table.notes), *notes]


def _find_header(table: Cells, names: Sequence[str]) -> int:
    if not len(table.rows):
        raise InputError(f"{table.path}: it is empty")
    return find_header(table, names[:20])


def _read_column(table: Cells, top: int, name: str) -> list[str]:
    if len(found := find_columns(table.rows[top], name)) != 1:
        raise InputError(
            f"{table.path}, line {table.lines[top]}: {len(found) or 'no'} columns for {name}; give one"
        )
    return table.column(found[0], top + 1)


def _read_numbers(table: Cells, top: int, name: str, lines: list[int]) -> Floats:
    cells = _read_column(table, top, name)
    values = read_numbers(table, [cell.replace(",", ".") for cell in cells], lines, ".")
    if (row := find_first(~np.isfinite(values))) is not None:
        raise InputError(f"{table.path}, line {lines[row]}: {name} has {cells[row]!r}; write a number")
    return values


def has_columns(table: Cells, names: Sequence[str]) -> bool:
    return any(find_columns(table.rows[_find_header(table, names)], name) for name in names)


def read_by_step(table: Cells, names: Sequence[str], horizon: Horizon) -> Floats:
    """By (name, step), from a table with a row a step and a column a name."""
    table = without_other_rows(table, top := _find_header(table, names))
    lines = table.lines[top + 1 :]
    if len(lines) != horizon.steps:
        raise InputError(
            f"{table.path}: {len(lines)} rows for the case's {horizon.steps} steps; give one a step"
        )
    values = np.array([_read_numbers(table, top, name, lines) for name in names])
    timed = find_columns(table.rows[top], "time")
    if timed and (timing := read_row_times(table.column(timed[0], top + 1), lines, table, horizon)):
        if (timing[1] != np.arange(horizon.steps) * horizon.step_s).any():
            raise InputError(f"{table.path}: its times are not those of the case's steps")
        return values[:, timing[0]]
    return values


def read_named_values(table: Cells, keys: Sequence[str], name: str) -> dict[tuple[str, ...], float]:
    """From a table with a row a value, which the columns `keys` name."""
    top = _find_header(table, [*keys, name])
    lines = table.lines[top + 1 :]
    labels = list(zip(*(_read_column(table, top, key) for key in keys), strict=True))
    found = dict(zip(labels, _read_numbers(table, top, name, lines).tolist(), strict=True))
    if len(found) < len(labels):
        repeated = next(label for place, label in enumerate(labels) if label in labels[:place])
        raise InputError(f"{table.path}: {quote_names(repeated)} has two rows; keep one")
    return found
