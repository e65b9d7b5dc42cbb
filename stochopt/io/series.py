"""Measured flows, prices and other series from a table with a time column."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from formulations.common.spelling import name_option
from stochopt.io.readings import LENGTHS
from stochopt.io.tables.flows import FlowColumn
from stochopt.io.tables.power import convert_to_kw
from stochopt.io.tables.running_totals import names_total, rises_like_total
from stochopt.io.tables.timed_values import Request, read_timed
from stochopt.io.tables.unit_choice import UnitChoice


def read_columns(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    timezone: str = "UTC",
    decimal: str | None = None,
    day_first: bool | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    stamps: str | None = None,
) -> pd.DataFrame:
    """Read columns of numbers by time from a CSV, TSV or xlsx file, such as the weather.

    Args:
        path: The file.
        columns: A unique part of each header. None takes all the columns that hold numbers.
        timezone: The zone of times that name none.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        zone: The label of the rows to keep, where several series are interleaved.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.
        stamps: Whether a time marks the "start" or the "end" of its row's interval, if the file does not show it.

    Returns:
        The columns under their full headers, in the order asked for and in the file's own units.
        `attrs["notes"]` lists what was assumed or dropped.

    Raises:
        InputError: If the file cannot be read, or can be read in more ways than one.
    """
    names = [columns] if isinstance(columns, str) else columns or None
    return read_as_they_stand(
        path, Request(names, timezone, decimal, day_first, zone, stamps=stamps), sheet, encoding
    )


def read_as_they_stand(
    path: str | PathLike[str], request: Request, sheet: str | None, encoding: str | None
) -> pd.DataFrame:
    """Read columns without converting them, as for the weather."""
    found = read_timed(path, request, sheet, encoding)
    for column in found.columns:
        if names_total(column.header) and rises_like_total(column.values):
            found.notes.append(
                f"{Path(path).name}: {column.header!r} is a running total, and was left as it is."
            )
    found.frame.attrs |= {"source": Path(path).name, "notes": found.notes}
    return found.frame


def read_in_own_units(
    path: Path, request: Request, unit: str | None, sheet: str | None, encoding: str | None
) -> dict[str, pd.Series]:
    """Columns of flows as they stand. A running total, or a column whose unit is stated, is turned into m3/h."""
    found = read_timed(path, request, sheet, encoding)
    columns = {}
    for index, column in enumerate(found.columns):
        values = found.frame.iloc[:, index]
        flows = FlowColumn(values, column, unit, _name_flow_unit(), path.name, found.notes)
        if (
            unit
            or flows.find_form() == "total"
            or (flows.find_form() == "volume" and LENGTHS in values.attrs)
        ):
            values = flows.convert_to_m3h().rename(f"{column.header}, as a flow (m3/h)")
        values.attrs |= {"source": path.name, "notes": found.notes}
        columns[str(values.name)] = values
    return columns


def _name_flow_unit() -> str:
    return name_option("--flow-unit ", "unit=")


def read_flows(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    timezone: str = "UTC",
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    stamps: str | None = None,
) -> pd.Series:
    """Read a series of flows by time from a CSV, TSV or xlsx file.

    Args:
        path: The file.
        column: A unique part of the column's header, if several hold numbers.
        timezone: The zone of times that name none.
        unit: Such as "L/s", if the file does not name it. "m3/step" is a volume for each row, and "m3 total" a
            meter's running total.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        zone: The label of the rows to keep, where several series are interleaved.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.
        stamps: Whether a time marks the "start" or the "end" of its row's interval, if the file does not show it.

    Returns:
        The flows in m3/h, oldest first, with NaN for gaps. `attrs["notes"]` lists what was assumed or dropped.

    Raises:
        InputError: If the file cannot be read, or can be read in more ways than one.
    """
    request = Request([column], timezone, decimal, day_first, zone, stamps=stamps)
    frame, (found,), notes, *_ = read_timed(path, request, sheet, encoding)
    flows = FlowColumn(
        frame.iloc[:, 0], found, unit, _name_flow_unit(), Path(path).name, notes
    ).convert_to_m3h()
    flows.attrs |= {"source": Path(path).name, "notes": notes}
    return flows


def read_power(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    timezone: str = "UTC",
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    stamps: str | None = None,
) -> pd.Series:
    """Read a generation or a load by time from a CSV, TSV or xlsx file: a power, an energy a row, or a running total.

    Args:
        path: The file.
        column: A unique part of the column's header, if several hold numbers. The header names the unit.
        timezone: The zone of times that name none.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.
        stamps: Whether a time marks the "start" or the "end" of its row's interval, if the file does not show it.

    Returns:
        The power in kW, oldest first. `attrs["notes"]` lists what was assumed or dropped.

    Raises:
        InputError: If the file cannot be read, or can be read in more ways than one.
    """
    request = Request([column], timezone, decimal, day_first, None, "site-", stamps)
    frame, (found,), notes, *_ = read_timed(path, request, sheet, encoding)
    choice = UnitChoice(found, None, "a header that names its ", Path(path).name, notes)
    power_kw = convert_to_kw(frame.iloc[:, 0], choice)
    power_kw.attrs |= {"source": Path(path).name, "notes": notes}
    return power_kw


def read_prices(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    timezone: str = "UTC",
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    stamps: str | None = None,
) -> pd.Series:
    """Read a series of electricity prices by time from a CSV, TSV or xlsx file.

    Args:
        path: The file.
        column: A unique part of the column's header, if several hold numbers.
        timezone: The zone of times that name none.
        unit: What a price is for, such as "MWh", if the file does not name it.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        zone: The label of the rows to keep, where several series are interleaved.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.
        stamps: Whether a time marks the "start" or the "end" of its row's interval, if the file does not show it.

    Returns:
        The prices per kWh, oldest first. `attrs` has the "currency", and "notes" on what was assumed or dropped.

    Raises:
        InputError: If the file cannot be read, or can be read in more ways than one.
    """
    request = Request([column], timezone, decimal, day_first, zone, "price-", stamps)
    frame, (found,), notes, *_ = read_timed(path, request, sheet, encoding)
    choice = UnitChoice(found, unit, name_option("--price-unit ", "unit="), Path(path).name, notes)
    prices = frame.iloc[:, 0] * choice.price_factor()
    prices.attrs |= {"source": Path(path).name, "notes": notes, "currency": choice.currency()}
    return prices
