"""The picture of a table's columns, with their gaps."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from stochopt.reports.style import LIMIT, WATER, Picture, escape_maths

MAX_PANELS = 12
MAX_SHADED_GAPS = 2_000


def plot_columns(source: str, values: pd.DataFrame, units: "pd.Series[str]", gaps: pd.DataFrame) -> Figure:
    names = values.columns[:MAX_PANELS]
    zone = pd.DatetimeIndex(values.index).tz
    times = _count_days(values.index)
    figure = Picture(figsize=(11, 1.2 + 1.7 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        marker = "." if len(times) < 200 else None
        axes.plot(times, values[name], color=WATER, linewidth=0.8, marker=marker, drawstyle="steps-post")
        own = gaps[gaps["column"] == name].head(MAX_SHADED_GAPS)
        starts, ends = _count_days(own["start"]), _count_days(own["end"])
        spans = list(zip(starts, ends - starts, strict=True))
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=LIMIT, alpha=0.15)
        axes.set_title(escape_maths(textwrap.shorten(name, 100)), loc="left", fontsize="medium")
        axes.set_ylabel(escape_maths(units[name]))
        axes.grid(alpha=0.3)
    locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set_major_locator(locator)
    panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    panels[-1].set_xlabel(f"Time ({zone}); gaps are shaded")
    shown = f": the first {MAX_PANELS} of {values.shape[1]:,} columns" if values.shape[1] > MAX_PANELS else ""
    figure.suptitle(escape_maths(source) + shown)
    return figure


def _count_days(times: "pd.Index | pd.Series") -> np.ndarray:
    in_utc = pd.DatetimeIndex(times).tz_convert(None).to_numpy()
    return np.asarray(dates.date2num(in_utc))  # type: ignore[no-untyped-call]
