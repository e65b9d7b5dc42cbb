"""Columns of numbers against time, from one table or from the sheets of a workbook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, find_first
from formulations.common.errors import InputError, quote_names
from formulations.common.spelling import name_option
from stochopt.io.readings import LENGTHS, state_lengths
from stochopt.io.tables import labels, quality
from stochopt.io.tables.cells import Cells, find_matches, read_sheets
from stochopt.io.tables.clocks import advise_on_zone, explain_repeated_time
from stochopt.io.tables.layout import Column, format_count
from stochopt.io.tables.reshaping import reshape
from stochopt.io.tables.time_columns import TimedTable

_CODES_FOR_NO_VALUE = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0)


@dataclass(frozen=True)
class Request:
    columns: Sequence[str | None] | None
    timezone: str
    decimal: str | None
    day_first: bool | None
    zone: str | None
    flag_prefix: str = ""
    """What sets this file's flags apart on the command line, such as "price-"."""
    stamps: str | None = None
    words: Mapping[str, str] | None = None
    """The numbers that some words stand for."""

    def __post_init__(self) -> None:
        if self.stamps not in (None, "start", "end"):
            raise InputError(f"{self.name_option('stamps')} should be start or end (found {self.stamps!r})")

    def name_option(self, argument: str) -> str:
        return name_option(f"--{self.flag_prefix}{argument}")


class TimedColumns(NamedTuple):
    frame: pd.DataFrame
    columns: list[Column]
    notes: list[str]
    time_headers: list[str]
    own_clock: str | None
    """The zone or the offsets that the file itself names."""


def _choose_columns(table: TimedTable, request: Request) -> list[int]:
    names = request.columns
    others = table.others
    if request.zone:
        labels.keep_zone(table, others, request.zone, request.name_option("zone"))
    if names is None:
        numeric = table.numeric(others) or [table.find(None, others, "")]
        if unused := [table.headers[k] for k in others if k not in numeric]:
            table.note(f"left out the columns without numbers: {quote_names(unused)}.")
        return numeric
    # In a long table, a series goes by its label rather than by a header.
    name = names[0] if len(names) == 1 else None
    if name and not find_matches(table.headers, name) and labels.is_label(table, others, name):
        if len(numeric := quality.list_measures(table, others)) > 1:
            raise InputError(
                f"{table.path}: {name!r} labels rows; give it as {request.name_option('zone')}, and give "
                f"{request.name_option('column')} one of {quote_names(table.headers[k] for k in numeric)}"
            )
        labels.keep_zone(table, others, name, request.name_option("column"))
        names = [None]
    measures = quality.list_measures(table, others) if None in names else []
    return [
        table.find(name, others if name else measures or others, request.name_option("column"))
        for name in names
    ]


def _read_measured(table: TimedTable, index: int, request: Request) -> Column:
    column = table.column(index, request.decimal)
    values = column.values
    coded = np.isin(column.values, _CODES_FOR_NO_VALUE)
    bad = quality.mark_bad_quality(table, table.others, index, request.zone, request.name_option("zone"))
    bad &= np.isfinite(values)
    if bad.any():
        table.note(f"dropped {format_count(int(bad.sum()), 'value')} of {column.header!r} marked as bad.")
    # A logger's code stands far from all the real values.
    if coded.any() and not (values[~coded] < values[coded].max() / 2).any():
        table.note(
            f"{values[coded][0]:g} in {column.header!r} was taken as a gap, in {format_count(int(coded.sum()), 'row')}."
        )
        bad |= coded
    values[bad] = np.nan
    if np.isnan(values).all():
        raise InputError(
            f"{table.path}: the column {column.header!r} holds no numbers{' but bad ones' if bad.any() else ''}; "
            "choose another"
        )
    return replace(column, unit_texts=column.unit_texts + labels.find_units_in_rows(table, table.others))


def _keep_one_row_a_time(
    table: TimedTable, frame: pd.DataFrame, others: list[int], request: Request
) -> pd.DataFrame:
    """Merge the rows of each time, unless they disagree."""
    repeats = frame.index.duplicated() & frame.index.notna()
    if not repeats.any():
        return frame[frame.index.notna()].sort_index()
    merged = frame.groupby(level=0).first()
    differing = frame.to_numpy() != merged.reindex(frame.index).to_numpy()
    clashing = (frame.notna().to_numpy() & differing).any(axis=1)
    if (row := find_first(clashing & repeats)) is not None:
        time = frame.index[row]
        rows = int((frame.index == time).argmax()), row
        labels.explain_clash(table, others, rows, request.zone, request.name_option("zone"))
        other_clock = (
            None if table.own_clock else explain_repeated_time(time.tz_localize(None), request.timezone)
        )
        raise InputError(
            f"{table.path}, line {table.lines()[row]}: a second value for {time:%Y-%m-%d %H:%M}; "
            + (other_clock or "keep one row for each time")
        )
    table.note(f"dropped {format_count(int(repeats.sum()), 'row')} that only repeat a time.")
    return merged


def _read_sheet(table: TimedTable, chosen: list[int], request: Request) -> TimedColumns:
    others = [k for k in table.others if k not in chosen]
    labels.check_one_series(table, others, request.zone, request.name_option("zone"))
    columns = [_read_measured(table, index, request) for index in chosen]
    values: Floats = np.column_stack([column.values for column in columns])
    times = table.times(values, request.timezone, request.day_first, request.stamps)
    if skipped := int(np.isfinite(values[times.isna()]).any(axis=1).sum()):
        table.note(
            f"dropped {format_count(skipped, 'row')} at times that the clocks skip in spring. "
            f"If it keeps another clock, {advise_on_zone(request.timezone)}."
        )
    if times.isna().all():
        raise InputError(
            f"{table.path}: the clocks of {request.timezone} skip all its times; {advise_on_zone(request.timezone)}"
        )
    frame = pd.DataFrame(values, times, [column.header for column in columns])
    frame = _keep_one_row_a_time(table, frame, others, request)
    if table.lengths_s is not None:
        lengths_s = pd.Series(table.lengths_s, times).groupby(level=0).first().reindex(frame.index)
        frame.attrs = state_lengths(frame.index, np.asarray(lengths_s, float))
    return TimedColumns(frame, columns, table.notes, table.time_headers, table.own_clock)


def _read_workbook(sheets: list[Cells], request: Request) -> TimedColumns:
    """The one sheet with the columns, or those that carry them on in time, as with a sheet a year."""
    path = sheets[0].path
    fitting = {}
    faults = []
    for cells in sorted(sheets, key=lambda cells: -len(cells.lines)):
        try:
            table = TimedTable(reshape(cells, request.columns or ()))
            fitting[str(cells.sheet)] = table, _choose_columns(table, request)
        except InputError as error:
            faults.append(f"{error} (sheet {cells.sheet!r})")
    if not fitting:
        raise InputError(faults[0])
    parts = {}
    for name, (table, chosen) in fitting.items():
        try:
            parts[name] = _read_sheet(table, chosen, request)
        except InputError as error:
            raise InputError(
                f"{error} (sheet {name!r}; {request.name_option('sheet')} chooses another)"
            ) from None
    names = sorted(parts, key=lambda name: parts[name].frame.index[0])
    for earlier, later in pairwise(parts[name] for name in names):
        alike = [c.unit_texts for c in earlier.columns] == [c.unit_texts for c in later.columns]
        if not alike or earlier.frame.index[-1] >= later.frame.index[0]:
            raise InputError(
                f"{path}: several sheets fit; choose one with {request.name_option('sheet')}: {quote_names(names)}"
            )
    notes = [
        f"{path.name}: of its {len(sheets)} sheets, read {quote_names(names)}; "
        f"{request.name_option('sheet')} changes that."
    ]
    frame = pd.concat([parts[name].frame for name in names])
    lengths_s = {at_s: s for part in parts.values() for at_s, s in part.frame.attrs.get(LENGTHS, {}).items()}
    frame.attrs = {LENGTHS: lengths_s} if lengths_s else {}
    columns = [
        replace(
            column,
            values=frame.iloc[:, k].to_numpy(),
            titles=[t for n in names for t in parts[n].columns[k].titles],
        )
        for k, column in enumerate(parts[names[0]].columns)
    ]
    notes += dict.fromkeys(note for name in names for note in parts[name].notes)
    return parts[names[0]]._replace(frame=frame, columns=columns, notes=notes)


def read_timed(
    path: str | PathLike[str], request: Request, sheet: str | None, encoding: str | None
) -> TimedColumns:
    sheets = read_sheets(Path(path), sheet, encoding)
    if words := request.words:
        sheets = [cells.translated(words) for cells in sheets]
    if len(sheets) > 1:
        return _read_workbook(sheets, request)
    table = TimedTable(reshape(sheets[0], request.columns or ()))
    return _read_sheet(table, _choose_columns(table, request), request)
