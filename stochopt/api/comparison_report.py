"""A comparison of solvers as a table and a picture."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from formulations.kinds import AnyCase
from stochopt.planning.plan import BasePlan
from stochopt.reports.text import RELIABILITY_HEADER, format_reliability_cells, label_money

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def format_comparison_rows(
    table: pd.DataFrame, plans: Mapping[str, BasePlan]
) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each solver. A bound for an approximation alone is marked ~."""
    risky = any(plan.validation for plan in plans.values())
    header = ["Solver", "Status", "Cost", "Bound", "Gap", "Seconds"]
    if risky:
        header += RELIABILITY_HEADER
    rows = []
    for name, status in table["status"].items():
        row = [str(name), status]
        if plan := plans.get(str(name)):
            approximate = "-" if plan.approximate_bound is None else f"~{plan.approximate_bound:,.2f}"
            row += ["-" if plan.cost is None else f"{plan.cost:,.2f}"]
            row += [approximate if plan.bound is None else f"{plan.bound:,.2f}"]
            row += ["-" if plan.gap is None else f"{plan.gap:.2%}", f"{plan.seconds:.1f}"]
            if found := plan.validation:
                row += format_reliability_cells(found)
        rows.append(row + ["-"] * (len(header) - len(row)))
    return header, rows


def plot_comparison(
    case: AnyCase, table: pd.DataFrame, plans: Mapping[str, BasePlan], currency: str | None
) -> "Figure":

    from stochopt.reports.style import LIMIT, PRICE, PUMP, WATER, Picture, escape_maths

    rows = range(len(table))
    checked = {name: plan.validation for name, plan in plans.items() if plan.validation}
    figure = Picture(figsize=(11, 2 + 0.45 * len(table)), layout="constrained")
    widths = [2, 1, 1.5] if checked else [2, 1]
    costs, times, *risks = figure.subplots(1, len(widths), sharey=True, width_ratios=widths)
    costs.hlines(rows, table["bound"], table["cost"], color=PUMP, linewidth=1)
    costs.plot(table["cost"], rows, "o", color=WATER, label="replayed cost")
    costs.plot(table["bound"], rows, "|", color=PUMP, markersize=14, markeredgewidth=2, label="proved bound")
    costs.plot(table["approximate_bound"], rows, "x", color=PRICE, label="bound of an approximation")
    costs.set_yticks(rows, [escape_maths(f"{name}\n{status}") for name, status in table["status"].items()])
    costs.set(ylim=(len(table) - 0.5, -0.5), xlabel=escape_maths(label_money("Cost", currency)))
    low, high = costs.get_xlim()
    pad = max(0.01 * abs(high) - (high - low), 0) / 2  # equal costs must not look far apart
    costs.set_xlim(low - pad, high + pad)
    costs.locator_params(axis="x", nbins=5)
    costs.ticklabel_format(axis="x", useOffset=False)
    times.bar_label(
        times.barh(rows, table["seconds"].fillna(0), 0.5, color=PUMP),
        [f"{s:.1f}" if math.isfinite(s) else "" for s in table["seconds"]],
        padding=3,
    )
    times.set_xlabel("Seconds")
    times.margins(x=0.25)
    for axes in risks:
        for name, found in checked.items():
            row = table.index.get_loc(name)
            reached = found.reliability
            axes.plot([reached.low, reached.high], [row, row], color=WATER)
            axes.plot(reached.estimate, row, "o", color=WATER)
        axes.axvline(case.risk.alpha, color=LIMIT, label="alpha")
        axes.set_xlabel(f"Reliability ({case.risk.kind})")
    for axes in (costs, times, *risks):
        axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(escape_maths(case.name))
    return figure
