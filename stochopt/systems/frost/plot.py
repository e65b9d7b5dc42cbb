"""The picture of a frost plan: what each combination costs, and the best one through the year."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from stochopt.reports.style import LIMIT, PRICE, PUMP, WATER, Picture, escape_maths, put_legend_above
from stochopt.reports.text import label_money


def _draw_combinations(axes: Axes, table: pd.DataFrame, best_row: int, currency: str) -> None:
    places = np.arange(len(table))
    owning = table["capital_per_year"].fillna(0)
    axes.barh(places, owning, color=PUMP, label="to own")
    axes.barh(places, table["running_cost"].fillna(0), left=owning, color=PRICE, label="to run")
    labels = []
    for place, (number, row) in enumerate(table.iterrows()):
        labels.append(escape_maths(f"{number}. {row['means']}, {row['cover']}"))
        if pd.notna(row["cost"]):
            text = f" {row['cost']:,.0f}" + ("  (best)" if number == best_row else "")
            axes.text(row["cost"], place, text, va="center", weight="bold" if number == best_row else None)
        else:
            text = f" infeasible in {row['month']}" if row["status"] == "infeasible" else " none found"
            axes.text(0, place, text, va="center", color=LIMIT)
    axes.set_yticks(places, labels)
    axes.set(xlim=(0, 1.3 * table["cost"].max() or 1), ylim=(len(table) - 0.4, -0.6))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(escape_maths(label_money("Cost a year", currency)))
    put_legend_above(axes)


def _draw_months(flows: Axes, warmth: Axes, months: pd.DataFrame, target_c: float) -> None:
    names = [name[:3] for name in months.index]
    supplied_m3h = months["flow_m3h"] - months["overflow_m3h"]
    flows.bar(names, supplied_m3h, color=WATER, alpha=0.5, label="demand")
    flows.bar(names, months["overflow_m3h"], bottom=supplied_m3h, color=PRICE, label="overflow")
    flows.plot(names, months["least_flow_m3h"], "_", color=PUMP, markersize=16, mew=2, label="least flow")
    flows.set_ylabel("Mean flow, m³/h")
    warmth.bar(names, months["preheat_c"], color=PRICE, label="mean preheating")
    warmth.plot(names, months["lowest_end_c"], "o-", color=WATER, label="at the end, lowest")
    warmth.axhline(target_c, color=LIMIT, label="target")
    warmth.set_ylabel("Water, °C")
    for axes in (flows, warmth):
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
        axes.tick_params(axis="x", labelsize="small")


def plot_protection(
    combinations: pd.DataFrame, months: pd.DataFrame, best_row: int, target_c: float, currency: str
) -> Figure:
    height = 1.2 + 0.28 * len(combinations)
    figure = Picture(figsize=(10, height + 3.8), layout="constrained")
    upper, lower = np.ravel(figure.subfigures(2, squeeze=False, height_ratios=[height, 3.4]))
    _draw_combinations(upper.subplots(), combinations, best_row, currency)
    flows, warmth = lower.subplots(1, 2)
    _draw_months(flows, warmth, months, target_c)
    return figure
