"""Pictures of a forecast and of a backtest of forecasts."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from formulations.common.arrays import Floats
from stochopt.reports.style import LIMIT, PRICE, PUMP, WATER, Picture, escape_maths, put_legend_above


def _label_dates(axes: Axes, zone: object) -> None:
    locator = dates.AutoDateLocator(zone, 3, 7)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]


def _draw_fan(axes: Axes, times: Floats, mean: Floats, paths: Floats) -> None:
    for low, high, shade in ((0.03, 0.97, 0.15), (0.25, 0.75, 0.3)):
        label = f"{low:.0%} to {high:.0%} of paths"
        band = np.quantile(paths, [low, high], axis=0)
        axes.fill_between(times, band[0], band[1], color=WATER, alpha=shade, linewidth=0, label=label)
    axes.plot(times, mean, color=WATER, label="mean")
    axes.grid(alpha=0.3)


def plot_forecast(
    time: pd.DatetimeIndex,
    step_s: int,
    names: tuple[str, ...],
    mean: Floats,
    paths: Floats,
    recent: pd.DataFrame | None,
) -> Figure:
    series = len(names)
    step_h = step_s / 3600
    starts = np.asarray(dates.date2num(time))  # type: ignore[no-untyped-call]
    means = mean.reshape(series, -1)
    paths = paths.reshape(len(paths), series, -1)
    figure = Picture(figsize=(11, min(1 + 3 * series, 200)), layout="constrained")
    rows = figure.subplots(series, 2, sharex="col", squeeze=False, width_ratios=[3, 2])
    for index, (flow, volume) in enumerate(rows):
        _draw_fan(flow, starts, means[index], paths[:, index])
        if recent is not None:
            times = np.asarray(dates.date2num(recent.index))  # type: ignore[no-untyped-call]
            flow.plot(times, recent.iloc[:, index], color=PUMP, linewidth=1, label="history")
        errors = (paths[:, index] - means[index]).cumsum(axis=1) * step_h
        _draw_fan(volume, starts + step_h / 24, np.zeros_like(starts), errors)
        flow.set_ylabel(escape_maths(names[index]))
        volume.set_ylabel("Error of the volume, flow × hours")
    for axes in rows[0]:
        _label_dates(axes, time.tz)
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"Forecast from {time[0]:%Y-%m-%d %H:%M} {time.tz or ''}")
    return figure


def plot_backtest(
    name: str, alpha: float, scored: pd.DataFrame, by_lead: pd.DataFrame, held: Floats
) -> Figure:
    figure = Picture(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic("AA;BC")
    by_day = axes["A"]
    accuracy = axes["B"]
    coverage = axes["C"]
    hours = by_lead.index
    starts = pd.DatetimeIndex(scored.index)

    days = np.asarray(dates.date2num(starts))  # type: ignore[no-untyped-call]
    below, above = scored["lower_margin"], scored["upper_margin"]
    by_day.fill_between(days, -below, above, color=WATER, alpha=0.2, linewidth=0, label="individual margins")
    inside = held[:, 0, :, -1].all(axis=1)
    for shown, colour, label in ((inside, WATER, "within them"), (~inside, LIMIT, "beyond them")):
        by_day.plot(days[shown], scored["volume_error"].to_numpy()[shown], ".", color=colour, label=label)
    by_day.set_ylabel(f"Error of the {hours[-1]:g}-hour volume, flow × hours")
    _label_dates(by_day, starts.tz)

    accuracy.plot(hours, by_lead["MAE"], color=WATER, label="MAE")
    accuracy.plot(hours, by_lead["CRPS"], color=PRICE, label="CRPS")
    accuracy.set(xlabel="Hours ahead", ylabel=escape_maths(name), ylim=0)

    for side, (label, colour) in enumerate((("lower margin", PRICE), ("upper margin", WATER))):
        coverage.plot(hours, held[:, 0, side].mean(axis=0), color=colour, label=label)
    so_far = np.minimum.accumulate(held[:, 1].min(axis=1), axis=1).mean(axis=0)
    coverage.plot(hours, so_far, color="black", label="joint margins, so far")
    coverage.axhline(alpha, color=LIMIT, linestyle=":", label="alpha")
    coverage.set(xlabel="Hours ahead", ylabel="Share of days that held")
    for panel in axes.values():
        put_legend_above(panel, 2)
        panel.grid(alpha=0.3)
    figure.suptitle(escape_maths(f"{name}: forecasts from {len(days)} past days"))
    return figure
