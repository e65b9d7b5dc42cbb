"""Tables and probabilities as text, for the terminal and the page."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from formulations.common.errors import join_first_few
from formulations.common.timeline import NOMINAL_DATE
from stochopt.evaluation.statistics import Interval, Validation

TextTable = tuple[list[str], list[list[str]]]
"""A header, and the rows."""


def label_money(what: str, currency: str | None, per: str = "") -> str:
    """Such as "Price, EUR/kWh", or without a currency "Price per kWh"."""
    if currency:
        return f"{what}, {currency}/{per}" if per else f"{what}, {currency}"
    return f"{what} per {per}" if per else what


def _format_cells(values: pd.Series) -> list[str]:
    if not pd.api.types.is_float_dtype(values):
        return ["-" if pd.isna(value) else str(value) for value in values]
    largest = np.abs(values.fillna(0).to_numpy()).max(initial=0)
    decimals = 4 if largest < 10 else 2 if largest < 10_000 else 0
    return ["-" if np.isnan(value) else f"{value:z,.{decimals}f}" for value in values]


def _format_labels(index: pd.Index) -> list[str]:
    if not isinstance(index, pd.DatetimeIndex):
        return [str(label) for label in index]
    if index[0].date() != NOMINAL_DATE:
        return [f"{time:%Y-%m-%d %H:%M}" for time in index]
    days = [(time.date() - NOMINAL_DATE).days + 1 for time in index]
    return [
        f"{time:%H:%M} day {day}" if day > 1 else f"{time:%H:%M}"
        for time, day in zip(index, days, strict=True)
    ]


def format_table_rows(table: pd.DataFrame) -> TextTable:
    columns = [_format_labels(table.index), *(_format_cells(values) for _, values in table.items())]
    header = [str(table.index.name).capitalize(), *map(str, table.columns)]
    return header, [list(row) for row in zip(*columns, strict=True)]


def format_probability(interval: Interval) -> str:
    low = math.floor(interval.low * 1e4) / 1e4  # rounding up could show a miss as a pass
    return f"{interval.estimate:.4f} ({low:.4f} to {interval.high:.4f})"


RELIABILITY_HEADER = ("Individual", "Joint", "Holds")


def format_reliability_cells(found: Validation) -> list[str]:
    return [
        format_probability(found.individual),
        f"{found.joint.estimate:.4f}",
        "yes" if found.holds else "NO",
    ]


def format_level_ranges(lowest_m: Mapping[str, float], highest_m: Mapping[str, float]) -> str:
    """By tank. A single one needs no name."""
    names = {tank: f"{tank} " * (len(lowest_m) > 1) for tank in lowest_m}
    return join_first_few(
        (f"{name}{lowest_m[k]:z.2f} to {highest_m[k]:z.2f}" for k, name in names.items()), 8, "; "
    )
