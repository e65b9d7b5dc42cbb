"""Measured air and water temperatures, wind and demand, for a frost case."""

import re
from os import PathLike
from pathlib import Path

import pandas as pd

from formulations.common.errors import InputError
from stochopt.io.series import read_flows
from stochopt.io.tables.cells import fold_text
from stochopt.io.tables.layout import Column
from stochopt.io.tables.timed_values import Request, read_timed
from stochopt.io.tables.unit_choice import UnitChoice

_M_S_PER_WIND_UNIT = {"m/s": 1.0, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "mph": 0.44704} | dict.fromkeys(
    ("knots", "kn", "kt"), 1852 / 3600
)
# Each scale's sign in a header, its reading at 0 °C, and its degrees to one of ours.
_SCALES = {
    "°C": (r"(°|\bo|deg\.? ?)[c\u0441](?![^\W_])|([(\[_ ]|^)c([)\]]|$)|celsius", 0.0, 1.0),
    "°F": (r"(°|deg\.? ?)f(?![^\W_])|([(\[_ ]|^)f([)\]]|$)|fahrenheit", 32.0, 1.8),
    "K": (r"([(\[_ ]|^)k([)\]]|$)|kelvin", 273.15, 1.0),
}


def _convert_to_celsius(values: pd.Series, column: Column, source: str, notes: list[str]) -> pd.Series:
    def scales_in(texts: list[str]) -> list[str]:
        return [
            name for name, (sign, *_) in _SCALES.items() if any(re.search(sign, fold_text(t)) for t in texts)
        ]

    place = f"{source}: {column.header!r}"
    named = scales_in(column.unit_texts)
    found = named or [name for name in scales_in(column.titles) if name != "K"]
    if len(found) > 1:
        raise InputError(f"{place} may be in {' or '.join(found)}; leave one unit in its header")
    scale = found[0] if found else "°C"
    if not named:
        notes.append(
            f"{place} names no unit, and was read in {scale}; °C, °F or K in its header settles that."
        )
    elif scale != "°C":
        notes.append(f"{place} was converted from {scale}.")
    _, zero, degree = _SCALES[scale]
    return (values - zero) / degree


def read_record(
    path: str | PathLike[str],
    quantity: str,
    column: str | None = None,
    *,
    timezone: str = "UTC",
    unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read a measured temperature, wind speed or demand by time, for a frost case.

    Args:
        path: A CSV, TSV or xlsx file.
        quantity: "air_c", "source_c", "wind_m_s" or "demand_m3h".
        column: A unique part of the column's header, if several hold numbers.
        timezone: The zone of times that name none.
        unit: A demand's, if the file does not name it. The others are read from the header.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        day_first: Whether 01/02 is the first of February, if the dates leave it unclear.
        zone: The label of the rows to keep, where several series are interleaved.
        sheet: The sheet of a workbook, if several fit.
        encoding: The file's, if it cannot be told from its text.

    Returns:
        The series in the quantity's own unit. `attrs["notes"]` lists what was assumed or converted.

    Raises:
        InputError: If the file cannot be read, or can be read in more ways than one.
    """
    if quantity == "demand_m3h":
        marks = {"decimal": decimal, "zone": zone, "sheet": sheet, "encoding": encoding}
        return read_flows(path, column, timezone=timezone, unit=unit, day_first=day_first, **marks)
    if quantity not in ("air_c", "source_c", "wind_m_s"):
        raise InputError(f"there is no quantity {quantity!r}; choose air_c, source_c, wind_m_s or demand_m3h")
    if unit:
        raise InputError(f"unit is for a demand; the unit of {quantity} is read from its header")
    request = Request([column], timezone, decimal, day_first, zone)
    source = Path(path).name
    frame, (found,), notes, *_ = read_timed(path, request, sheet, encoding)
    if quantity == "wind_m_s":
        choice = UnitChoice(found, None, "a header that names its ", source, notes)
        values = frame.iloc[:, 0] * choice.factor(_M_S_PER_WIND_UNIT, "m/s")
    else:
        values = _convert_to_celsius(frame.iloc[:, 0], found, source, notes)
    values.attrs |= {"source": source, "notes": notes}
    return values
