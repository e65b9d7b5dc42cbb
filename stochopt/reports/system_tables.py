"""The tables of a system's plan as text, for the terminal and the page."""

import numpy as np
import pandas as pd

from formulations.timeline import NOMINAL_DATE


def _cells(values: pd.Series) -> list[str]:
    if not pd.api.types.is_float_dtype(values):
        return ["-" if pd.isna(value) else str(value) for value in values]
    largest = np.abs(values.fillna(0).to_numpy()).max(initial=0)
    decimals = 4 if largest < 10 else 2 if largest < 10_000 else 0
    return ["-" if np.isnan(value) else f"{value:z,.{decimals}f}" for value in values]


def _labels(index: pd.Index) -> list[str]:
    if not isinstance(index, pd.DatetimeIndex):
        return [str(label) for label in index]
    if index[0].date() != NOMINAL_DATE:
        return [f"{time:%Y-%m-%d %H:%M}" for time in index]
    days = [(time.date() - NOMINAL_DATE).days + 1 for time in index]
    return [f"{time:%H:%M}" + f" day {day}" * (day > 1) for time, day in zip(index, days, strict=True)]


def table_rows(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """A header, and the rows."""
    columns = [_labels(table.index), *(_cells(values) for _, values in table.items())]
    header = [str(table.index.name).capitalize(), *map(str, table.columns)]
    return header, [list(row) for row in zip(*columns, strict=True)]
