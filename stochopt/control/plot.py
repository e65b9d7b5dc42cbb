"""The pictures of controllers side by side, and of a policy's table."""

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.pumping.case.case import Case
from stochopt.control.figures import ControllerFigures
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3
from stochopt.reports.style import (
    LIMIT,
    PRICE,
    PUMP,
    WATER,
    Picture,
    draw_visit_levels,
    escape_maths,
    label_times,
    scale_to_bar,
)
from stochopt.reports.text import label_money

MAX_NAMED_PUMPS = 10


def _list_edges(times: pd.Index, case: Case) -> Floats:
    days = np.asarray(dates.date2num(times))  # type: ignore[no-untyped-call]
    return np.asarray(np.r_[days, days[-1] + case.horizon.step_hours / 24])


def _draw_levels(axes: Axes, found: ControllerFigures, name: str, edges: Floats) -> None:
    """In metres for one tank; several share the axes as percentages of their ranges."""
    steps = found.steps(name)
    tanks = found.case.tanks
    checked = found.validation.get(name)
    for index, tank in enumerate(tanks):
        zero_m, unit_m = (
            (0, 1) if len(tanks) == 1 else (tank.min_level_m, (tank.max_level_m - tank.min_level_m) / 100)
        )
        level = (np.r_[tank.initial_level_m, steps[f"{tank.id} level_m"]] - zero_m) / unit_m
        colour = WATER if len(tanks) == 1 else f"C{index}"
        label = escape_maths(f" {tank.id}") + (", one sample" if checked else "")
        axes.plot(edges, level, color=colour, linewidth=0.9, label=label)
        if checked:
            low, high = (checked.band_m[:, :, index] - zero_m) / unit_m
            band = f"{100 * (1 - checked.alpha):.3g}% to {100 * checked.alpha:.4g}% of samples"
            label = "" if index else band
            axes.fill_between(edges[1:], low, high, color=colour, alpha=0.2, linewidth=0, label=label)
    limits = (tanks[0].min_level_m, tanks[0].max_level_m) if len(tanks) == 1 else (0, 100)
    for limit, column, mark in zip(limits, ("shortfall", "overflow"), "v^", strict=True):
        axes.axhline(limit, color=LIMIT, linewidth=0.8)
        crossed = edges[1:][steps[f"{column}_m3"] > REPLAY_TOLERANCE_M3]
        axes.plot(crossed, np.full(crossed.size, limit), mark, color=LIMIT, markersize=5, label=column)
    if len(tanks) == 1:
        draw_visit_levels(axes, found.case, tanks[0].id)
    axes.set_ylabel(escape_maths(f"{name}\nlevel, {'m' if len(tanks) == 1 else '% of range'}"))


def _draw_pumps(axes: Axes, found: ControllerFigures, name: str, edges: Floats) -> None:
    """A row a pump, darker for a higher speed or a longer part of the step."""
    steps = found.steps(name)
    pumps = found.case.pumps
    shades = [scale_to_bar(steps[f"{pump.id} setting"].to_numpy(), pump.discrete_settings) for pump in pumps]
    axes.imshow(
        shades,
        "Greys",
        vmin=0,
        vmax=1.25,
        aspect="auto",
        extent=(edges[0], edges[-1], len(pumps) - 0.5, -0.5),
        interpolation="nearest",
    )
    named = pumps if len(pumps) <= MAX_NAMED_PUMPS else ()
    axes.set_yticks(range(len(named)), [escape_maths(pump.id) for pump in named], fontsize=6)
    axes.set_ylabel("Pumps")


def plot_backtest(found: ControllerFigures) -> Figure:
    table = found.table
    case = found.case
    steps = found.steps(table.index[0])
    edges = _list_edges(steps.index, case)
    figure = Picture(figsize=(11, 3.4 + 2.5 * len(table)), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=[2.2 + 2.2 * len(table), 1.2 + 0.3 * len(table)])
    top, bottom = (figure.add_subfigure(halves[row]) for row in range(2))
    prices, *panels = top.subplots(1 + 2 * len(table), sharex=True, height_ratios=[3, *[2, 3] * len(table)])
    levels = panels[1::2]
    prices.stairs(steps["price_per_kwh"], edges, color=PRICE, baseline=None, linewidth=0.9)
    prices.set_ylabel(
        escape_maths(label_money("Price", case.tariff.currency, "kWh").replace(" ", "\n", 1)), color=PRICE
    )
    flows = prices.twinx()
    total_m3h = steps[[f"{flow.id} flow_m3h" for flow in case.flows]].sum(axis=1)
    flows.stairs(total_m3h, edges, color=WATER, baseline=None, linewidth=0.7)
    flows.set_ylabel("Flow, m³/h", color=WATER)
    for pumps, axes, name in zip(panels[::2], levels, table.index, strict=True):
        _draw_pumps(pumps, found, name, edges)
        _draw_levels(axes, found, name, edges)
    label_times(levels[-1], case.horizon, edges)
    figure.legend(*levels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)

    costs, kept = bottom.subplots(1, 2, sharey=True)
    rows = range(len(table))
    share = 100 * table["days_within_limits"] / table["days"]
    costs.bar_label(
        costs.barh(rows, table["cost"], 0.6, color=PUMP), [f"{c:,.0f}" for c in table["cost"]], padding=3
    )
    kept.bar_label(kept.barh(rows, share, 0.6, color=WATER), [f"{s:.1f}" for s in share], padding=3)
    costs.set_yticks(rows, [escape_maths(name) for name in table.index])
    costs.set(ylim=(len(table) - 0.5, -0.5), xlabel=escape_maths(label_money("Cost", case.tariff.currency)))
    costs.margins(x=0.18)
    kept.set(xlim=(0, 112), xlabel="Days within limits, %")
    figure.suptitle(escape_maths(case.name))
    return figure


def plot_policy(found: ControllerFigures) -> Figure:
    case = found.case
    table = found.policy
    if len(case.tanks) > 1:
        raise InputError("a policy can be drawn for one tank only; see its table")
    table = table[table.index < table.index[0] + pd.Timedelta(days=1)]
    now = [name for name in table if name.endswith(" on now")]
    table = table[(table[now] == table[now].iloc[0]).all(axis=1)] if now else table
    running = table[[name for name in table if name.endswith(" on")]].sum(axis=1).to_numpy()
    low_m, high_m = (table[f"{case.tanks[0].id} {end}_m"] for end in ("from", "to"))
    colours = colormaps["Blues"](np.linspace(0.03, 0.95, max(running.max(), 1) + 1))
    figure = Picture(figsize=(10, 4.5), layout="constrained")
    axes = figure.subplots()
    width = case.horizon.step_hours / 24
    axes.bar(
        _list_edges(table.index, case)[:-1],
        high_m - low_m,
        width,
        low_m,
        align="edge",
        color=colours[running],
    )
    label_times(axes, case.horizon, _list_edges(table.index.unique(), case))
    axes.set(ylim=(low_m.min(), high_m.max()), ylabel=escape_maths(f"{case.tanks[0].id}, m"))
    shown = [
        Patch(facecolor=colours[count], edgecolor=PUMP, label=str(count)) for count in np.unique(running)
    ]
    figure.legend(handles=shown[::-1], loc="outside right center", title="On", frameon=False)
    figure.suptitle(
        escape_maths(f"{case.name}: pumps to run by time and level" + (", if none is running" if now else ""))
    )
    return figure
