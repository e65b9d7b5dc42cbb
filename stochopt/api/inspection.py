"""How a table was read: its columns and their units, its clock, its step, its gaps, and what was assumed."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from stochopt.io.readings import judge_rows
from stochopt.io.tables import units
from stochopt.io.tables.flows import FlowColumn
from stochopt.io.tables.layout import Column
from stochopt.io.tables.spacing import describe_length, find_lengths_s
from stochopt.io.tables.timed_values import Request, TimedColumns, read_timed
from stochopt.io.tables.unit_choice import UnitChoice
from stochopt.reports.files import encode_result
from stochopt.reports.result import Files, SavedResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("flow", "price")
_FORMS = {"rate": "flow", "volume": "flow, from volumes", "total": "flow, from a total", None: "flow"}
_NAMES_PRICE = re.compile(r"price|preis|pris|prix|precio|prezzo|\brrp\b|\blmp\b", re.IGNORECASE)


def _list_gaps(values: "pd.Series[float]", is_meter: bool, source: str, notes: list[str]) -> pd.DataFrame:
    """The spells without a value, be it that cells are empty, that rows are missing or that a meter was dead."""
    times = pd.DatetimeIndex(values.index)
    held_s, known = np.zeros(1), values.notna().to_numpy()
    if len(times) > 1:
        held_s, dead, _, own = judge_rows(times, np.asarray(values, float), values.attrs, is_meter)
        known = known & ~dead
        notes += [f"{source}: {values.name!r}: {note}" for note in own]
    ends = times + pd.to_timedelta(held_s, unit="s")
    gaps = pd.DataFrame({"start": times[:1].append(ends[known]), "end": times[known].append(ends[-1:])})
    return gaps[gaps["end"] - gaps["start"] > pd.Timedelta(milliseconds=1)]


class Inspection(SavedResult):
    """A table as it was read, as `inspect_table` returns it.

    Attributes:
        source: The file's name.
        values: The columns by time: flows in m3/h, prices per kWh, and the others as they stand.
        columns: A row a column: what it was read as, the unit that the file names, the unit of `values`, the counts of
            its values and gaps, the gaps' hours, and its least, mean and highest value.
        gaps: A row for each spell without a value, or with a dead meter's: the column, the start and the end.
        time_columns: The headers that gave the times.
        own_clock: The zone or the offsets that the file names. None if its times were taken to be in `timezone`.
        timezone: The zone of `values`.
        step_s: The usual time between rows; None for one row.
        notes: What was assumed, converted or dropped.
    """

    def __init__(
        self, source: str, found: TimedColumns, columns: dict[str, "pd.Series[float]"], readings: pd.DataFrame
    ) -> None:
        values = pd.concat(columns, axis=1, sort=True)
        times = pd.DatetimeIndex(values.index)
        self.source = source
        self.values = values
        self.time_columns = tuple(found.time_headers)
        self.own_clock = found.own_clock
        self.timezone = str(times.tz)
        self.step_s = (
            float(np.quantile(find_lengths_s(times), 0.5, method="lower")) if len(times) > 1 else None
        )
        gaps = {
            name: _list_gaps(own, str(readings.loc[name, "unit"]) == "m3/h", source, found.notes)
            for name, own in columns.items()
        }
        self.notes = tuple(dict.fromkeys(found.notes))
        self.gaps = pd.concat(gaps, names=["column", None]).reset_index(0).reset_index(drop=True)
        self.columns = readings.assign(
            values=values.count(),
            gaps=[len(own) for own in gaps.values()],
            gap_hours=[(own["end"] - own["start"]).dt.total_seconds().sum() / 3600 for own in gaps.values()],
            min=values.min(),
            mean=values.mean(),
            max=values.max(),
        )

    def __repr__(self) -> str:
        return f"Inspection({self.source!r}, rows={len(self.values)}, columns={len(self.columns)})"

    def _make_card(self) -> dict[str, Any]:
        return {
            "title": self.source,
            "table": self.columns,
            "facts": self._list_facts(),
            "folded": {"gaps": self.gaps},
        }

    def _list_facts(self) -> list[tuple[str, str]]:
        first, last = self.values.index[[0, -1]]
        clock = f"the file keeps {self.own_clock}" if self.own_clock else "the file names none"
        return [
            ("Times", ", ".join(self.time_columns)),
            ("Zone", f"{self.timezone}; {clock}"),
            ("Range", f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, {len(self.values):,} rows"),
            ("Step", describe_length(self.step_s) if self.step_s else "-"),
        ]

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        columns = self.columns.astype(object).where(self.columns.notna(), None)
        return {
            "file": self.source,
            "time_columns": list(self.time_columns),
            "timezone": self.timezone,
            "own_clock": self.own_clock,
            "start": self.values.index[0].isoformat(),
            "end": self.values.index[-1].isoformat(),
            "rows": len(self.values),
            "step_s": self.step_s,
            "columns": columns.reset_index(names="name").to_dict("records"),
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Draw the first twelve columns with their gaps shaded, and return the Matplotlib figure."""
        from stochopt.api.inspection_plot import plot_columns

        return plot_columns(self.source, self.values, self.columns["unit"], self.gaps)

    def _name_units(self) -> pd.DataFrame:
        headers = {
            name: name
            if row["unit"] == row["named_unit"]
            else f"{_without_brackets(str(name))} ({row['unit']})"
            for name, row in self.columns.iterrows()
        }
        return (
            self.values.rename(columns=headers) if len(set(headers.values())) == len(headers) else self.values
        )

    _files: ClassVar[Files] = {
        "table.json": lambda found: encode_result(found.summary()),
        "table.csv": _name_units,
        "table.png": plot,
    }


def _without_brackets(header: str) -> str:
    return re.sub(r" ?[(\[][^(\[]*[)\]]", "", header)


def _convert(
    values: "pd.Series[float]",
    column: Column,
    kind: str | None,
    unit: str | None,
    source: str,
    notes: list[str],
) -> tuple["pd.Series[float]", tuple[str, str, str]]:
    """The values, with what they were read as, the unit that the file names, and their own."""
    flag = name_option("--unit ", "unit=")
    flows = FlowColumn(values, column, unit, flag, source, notes)
    as_named = UnitChoice(column, None, flag, source, [])
    texts = [*column.unit_texts, column.description]
    rate = next(filter(None, (units.find_unit(text, units.M3H_PER_FLOW_UNIT) for text in texts)), None)
    named = rate or as_named.find_foreign() or units.find_unknown_label(column.header, column.beneath) or ""
    is_price = _NAMES_PRICE.search(column.header) or any(map(units.find_foreign_price_unit, texts))
    try:
        if kind == "price" or (kind is None and is_price):
            choice = UnitChoice(column, unit, flag, source, notes)
            return values * choice.price_factor(), (
                "price",
                named,
                f"{choice.currency() or ''} per kWh".strip(),
            )
        if kind == "flow" or flows.find_form():
            return flows.convert_to_m3h(), (_FORMS[flows.find_form()], named, "m3/h")
    except InputError as error:
        if kind:
            raise
        notes.append(f"{error}.")
    return values, ("as it stands", named, named)


def inspect_table(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    kind: str | None = None,
    timezone: str = "UTC",
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    stamps: str | None = None,
) -> Inspection:
    """Read a table of values by time as the other readers do, and say how it was read.

    Args:
        path: A CSV, TSV or xlsx file.
        columns: A unique part of each header. None takes all the columns that hold numbers.
        kind: "flow" or "price" reads them as `read_flows` or `read_prices` would. By default the headers decide.
        timezone: The zone of times that name none.
        unit: The columns', if the file does not name it.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        zone: The label of the rows to keep, where several series are interleaved.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.
        stamps: Whether a time marks the "start" or the "end" of its row's interval, if the file does not show it.

    Returns:
        The values, and how they were come by.

    Raises:
        InputError: If the file cannot be read, or can be read in more ways than one.
    """
    if kind not in (None, *KINDS):
        raise InputError(f"{name_option('--kind')} should be flow or price (found {kind!r})")
    if unit and not kind:
        kind = "price" if units.find_unit(unit, units.PER_KWH_PER_PRICE_UNIT) else "flow"
    names = [columns] if isinstance(columns, str) else columns or None
    source = Path(path).name
    found = read_timed(
        path, Request(names, timezone, decimal, day_first, zone, stamps=stamps), sheet, encoding
    )
    converted = {
        column.header: _convert(found.frame.iloc[:, index], column, kind, unit, source, found.notes)
        for index, column in enumerate(found.columns)
    }
    values = {name: own for name, (own, _) in converted.items()}
    readings = pd.DataFrame(
        [reading for _, reading in converted.values()], list(converted), ["read_as", "named_unit", "unit"]
    )
    return Inspection(source, found, values, readings)
