"""A panel for each variable of a user's model, along its last index."""

import pandas as pd
from matplotlib.figure import Figure

from stochopt.reports.style import Picture, escape_maths, put_legend_above

MAX_PANELS = 8
MAX_LINES = 10
MAX_MARKERS = 50


def plot_variables(table: pd.DataFrame, alpha: float) -> Figure:
    """`table` has each member's component, column, row and value, and under risk its low and high."""
    components = list(table.groupby("component", sort=False))
    figure = Picture(figsize=(10, 1 + 2 * min(len(components), MAX_PANELS)), layout="constrained")
    panels = figure.subplots(min(len(components), MAX_PANELS), squeeze=False)[:, 0]
    for axes, (name, members) in zip(panels, components, strict=False):
        lines = list(members.groupby("column", sort=False))
        for column, line in lines[:MAX_LINES]:
            rows = line["row"].infer_objects()
            at = rows.map(lambda row: escape_maths(str(row))) if rows.dtype.kind not in "iufM" else rows
            if rows.dtype.kind in "iu":
                axes.locator_params("x", integer=True)
            marker = "." if len(line) <= MAX_MARKERS else ""
            (drawn,) = axes.plot(at, line["value"], marker=marker, label=escape_maths(str(column)))
            if "low" in line and (line["high"] > line["low"]).any():
                label = f"{1 - alpha:.0%} to {alpha:.0%} of outcomes" if len(lines) == 1 else None
                axes.fill_between(
                    at,
                    line["low"],
                    line["high"],
                    color=drawn.get_color(),
                    alpha=0.2,
                    linewidth=0,
                    label=label,
                )
        axes.set_ylabel(escape_maths(str(name)))
        axes.grid(alpha=0.3)
        put_legend_above(axes, title=f"the first {MAX_LINES}" if len(lines) > MAX_LINES else None)
    if len(components) > MAX_PANELS:
        figure.supxlabel(f"The first {MAX_PANELS} of {len(components)} variables")
    return figure
