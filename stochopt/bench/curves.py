"""A suite's pictures: cost against time and against reliability, and performance profiles."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 24
PANELS_A_ROW = 3
TIMES = 200
TITLE_WIDTH = 44
MARKERS = "osD^v<>"


def _lay_out_panels(name: str, table: pd.DataFrame) -> tuple["Figure", list[tuple["Axes", pd.DataFrame]]]:
    """One for each case and alpha, with its rows."""
    from stochopt.reports.style import Picture, escape_maths

    groups = list(table.groupby(["case", "alpha"], sort=False))
    shown = groups[:MAX_PANELS]
    columns = min(max(len(shown), 1), PANELS_A_ROW)
    rows = max(math.ceil(len(shown) / columns), 1)
    figure = Picture(figsize=(max(4.2 * columns, 6), 3.2 * rows + 0.8), layout="constrained")
    left_out = f": the first {len(shown)} of {len(groups)} cases" if len(groups) > len(shown) else ""
    figure.suptitle(escape_maths(name) + left_out)
    panels = []
    for place, ((case, alpha), own) in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        title = f"{case}, alpha {alpha}" if table["alpha"].nunique() > 1 else str(case)
        axes.set_title(escape_maths(textwrap.fill(title, TITLE_WIDTH)), fontsize="medium")
        axes.grid(alpha=0.3)
        panels.append((axes, own))
    return figure, panels


def _add_legend(figure: "Figure", handles: dict[Any, Any]) -> "Figure":
    from stochopt.reports.style import escape_maths

    if handles:
        labels = [escape_maths(f" {solver}") for solver in handles]
        figure.legend(handles.values(), labels, loc="outside lower center", ncols=5, frameon=False)
    return figure


def plot_reliability(name: str, table: pd.DataFrame) -> "Figure":
    """A point a run, and a dotted line at the lower bound of the controllers."""
    figure, panels = _lay_out_panels(name, table)
    solvers = list(table["solver"].unique())
    handles: dict[Any, Any] = {}
    for axes, rows in panels:
        for solver, own in rows.groupby("solver", sort=False):
            x_range, y_range = (
                own[[f"{key}_low", f"{key}_high"]].sub(own[key], axis=0).abs().fillna(0).to_numpy().T
                for key in ("reliability", "expected_cost")
            )
            place = solvers.index(solver)
            style = f"{MARKERS[place % len(MARKERS)]}C{place % 10}"
            handles[solver] = axes.errorbar(
                own["reliability"], own["expected_cost"], y_range, x_range, style, elinewidth=0.8
            )
        if "command" in rows and len(bounds := rows["bound"][rows["command"] == "validate"].dropna()):
            handles["lower bound"] = axes.axhline(bounds.mean(), color="grey", linestyle=":")
        axes.set(xlabel="Joint reliability", ylabel="Expected cost")
    return _add_legend(figure, handles)


def plot_curves(name: str, trace: pd.DataFrame, least_s: float) -> "Figure":
    """A panel a case: each solver's mean and range over the seeds, from when all have a schedule."""
    figure, panels = _lay_out_panels(name, trace)
    colours = {solver: f"C{index % 10}" for index, solver in enumerate(trace["solver"].unique())}
    lines = {}
    for axes, points in panels:
        seconds = points["seconds"].clip(lower=least_s)
        times_s = np.geomspace(seconds.min(), 1.2 * seconds.max(), TIMES)
        for solver, own in points.groupby("solver", sort=False):
            by_seed = [
                np.r_[np.nan, run["cost"]][np.searchsorted(run["seconds"], times_s, "right")]
                for _, run in own.groupby("seed")
            ]
            colour = colours[solver]
            (lines[solver],) = axes.step(times_s, np.mean(by_seed, axis=0), where="post", color=colour)
            axes.fill_between(
                times_s,
                np.min(by_seed, axis=0),
                np.max(by_seed, axis=0),
                step="post",
                color=colour,
                alpha=0.2,
            )
        axes.set(xscale="log", xlabel="Seconds", ylabel="Best cost so far")
        # Whole decades, since the labels of the ticks between them overlap in a panel this narrow.
        axes.set_xlim(10.0 ** math.floor(math.log10(times_s[0])), 10.0 ** math.ceil(math.log10(times_s[-1])))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    return _add_legend(figure, lines)


def plot_profiles(name: str, ratios: pd.DataFrame, instance: list[str]) -> "Figure":
    """Each solver's shares are of the instances on which it was run against another."""
    from matplotlib.ticker import FormatStrFormatter

    from stochopt.reports.style import Picture, escape_maths

    figure = Picture(figsize=(11, 4.8), layout="constrained")
    if (contested := ratios.groupby(instance)["solver"].transform("size") > 1).any():
        ratios = ratios[contested]
    times, costs = figure.subplots(1, 2, sharey=True)
    for axes, values, first, least_end in (
        (times, ratios["time_ratio"], 1.0, 2.0),
        (costs, 100 * ratios["cost_excess"], 0.0, 0.1),
    ):
        end = max(1.3 * values[np.isfinite(values)].to_numpy().max(initial=0), least_end)
        for index, (solver, own) in enumerate(values.groupby(ratios["solver"], sort=False)):
            reached = np.sort(own[np.isfinite(own)])
            shares = 100 * np.r_[np.arange(len(reached) + 1), len(reached)] / len(own)
            style = ("-", "--", "-.", ":")[index % 4]
            label = escape_maths(f" {solver} ({len(own)} runs)")
            axes.step(
                np.r_[first, reached, end], shares, where="post", linestyle=style, linewidth=2, label=label
            )
        axes.grid(alpha=0.3)
    times.set_xscale("log", base=2)
    times.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    times.set(
        xlabel="Time over the fastest, for a cost within 1% of the best",
        ylabel="Instances, %",
        ylim=(-2, 102),
    )
    costs.set_xlabel("Cost above the best, %")
    figure.legend(*times.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(escape_maths(name))
    return figure
