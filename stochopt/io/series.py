"""Measured flows, prices and other series from a table with a time column."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from stochopt.io import units
from stochopt.io.conversion import UnitChoice
from stochopt.io.timed_values import Request, read_timed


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
) -> pd.DataFrame:
    """Columns of numbers under their full headers, in the order asked for and in the file's own units.

    Each is named by any unique part of its header; None takes all that hold numbers. Otherwise as `read_flows`.
    """
    names = [columns] if isinstance(columns, str) else columns or None
    frame, _, notes = read_timed(path, Request(names, timezone, decimal, day_first, zone), sheet, encoding)
    frame.attrs = {"source": Path(path).name, "notes": notes}
    return frame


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
) -> pd.Series:
    """A column of a CSV, TSV or xlsx file in m3/h, oldest first, with NaN for gaps.

    `column` is any unique part of a header, and `zone` the label of the rows to keep where several series are
    interleaved. Times without a zone are local to `timezone`. The other arguments settle what the file leaves
    unclear. `attrs["notes"]` lists what was assumed or dropped.
    """
    request = Request([column], timezone, decimal, day_first, zone)
    frame, (found,), notes = read_timed(path, request, sheet, encoding)
    factors = dict(units.M3H_PER_FLOW_UNIT)
    if len(frame) > 1:  # a volume in each of the file's usual steps
        gaps_s = pd.TimedeltaIndex(frame.index[1:] - frame.index[:-1]).total_seconds()
        factors["m3/step"] = 3600 / float(np.median(gaps_s))
    choice = UnitChoice(found, unit, "--flow-unit ", Path(path).name, notes)
    flows = frame.iloc[:, 0] * choice.factor(factors, "m3/h")
    flows.attrs = {"source": Path(path).name, "notes": notes}
    return flows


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
) -> pd.Series:
    """As `read_flows`, for electricity prices. They are returned per kWh."""
    request = Request([column], timezone, decimal, day_first, zone, "--price-")
    frame, (found,), notes = read_timed(path, request, sheet, encoding)
    choice = UnitChoice(found, unit, "--price-unit ", Path(path).name, notes)
    prices = frame.iloc[:, 0] * choice.price_factor()
    prices.attrs = {"source": Path(path).name, "notes": notes, "currency": choice.currency()}
    return prices
