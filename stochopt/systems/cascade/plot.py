"""The picture of a cascade's plan: the water in and out, and each section's flow and volume."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from formulations.cascade.problem import Cascade, CascadeLimits, CascadeOperation
from formulations.common.arrays import Floats
from stochopt.reports.panels import draw_prices, draw_shares, list_time_edges
from stochopt.reports.style import LIMIT, PUMP, WATER, Picture, escape_maths, label_times

MAX_PANELS = 6


def _draw_totals(axes: Axes, cascade: Cascade, operation: CascadeOperation, edges: Floats) -> None:
    axes.stairs(
        operation.delivery_m3s.sum(axis=0), edges, fill=True, color=WATER, alpha=0.3, label="delivered"
    )
    lines = [
        ("requested", cascade.request_m3s.sum(axis=0), WATER, "--"),
        ("intake", operation.flow_m3s[0], PUMP, "-"),
        ("source", cascade.available_m3s, PUMP, ":"),
        ("spill", operation.flow_m3s[-1], "#6a1b9a", "-"),
    ]
    for label, flow_m3s, colour, style in lines:
        if 0 < flow_m3s.max() < np.inf:
            axes.stairs(
                flow_m3s, edges, baseline=None, color=colour, linestyle=style, linewidth=1.5, label=label
            )
    axes.set_ylabel("Flow, m³/s")
    draw_prices(axes, cascade.case, edges)


def _draw_volume(axes: Axes, edges: Floats, volume_m3: Floats, storage_m3: Floats, inner_m3: Floats) -> None:
    axes.plot(edges, volume_m3, color=WATER, linewidth=2, label="volume at mean flows")
    for limit_m3, planned_m3 in zip(storage_m3, inner_m3, strict=True):
        axes.axhline(limit_m3, color=LIMIT, linewidth=1, label="limits")
        if not np.allclose(planned_m3, limit_m3):
            axes.plot(
                edges, np.r_[limit_m3, planned_m3], color=LIMIT, linestyle=":", label="limits with margins"
            )


def plot_cascade(cascade: Cascade, operation: CascadeOperation, limits: CascadeLimits) -> Figure:
    names = cascade.section_ids
    edges = list_time_edges(cascade.case.horizon)
    volume_m3 = cascade.volume_m3(operation)
    heights = [2.2, *([1.4] * len(names) if len(names) <= MAX_PANELS else [3.0, 3.0])]
    figure = Picture(figsize=(10, sum(heights) + 1.4), layout="constrained")
    totals, *panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    _draw_totals(totals, cascade, operation, edges)
    if len(names) <= MAX_PANELS:
        for row, axes in enumerate(panels):
            path_m3 = np.r_[cascade.initial_m3[row], volume_m3[row]]
            _draw_volume(axes, edges, path_m3, cascade.storage_m3[:, row], limits.volume_m3[:, row])
            axes.set_ylabel(escape_maths(f"{names[row]}, m³"))
    else:
        low_m3, high_m3 = cascade.storage_m3[:, :, None]
        used = operation.flow_m3s[:-1] / np.maximum(cascade.structure_m3s[1, :-1], 1e-9)
        draw_shares(panels[0], used, names, edges, "Flow, % of the greatest")
        draw_shares(
            panels[1], (volume_m3 - low_m3) / np.maximum(high_m3 - low_m3, 1e-9), names, edges, "Fill, %"
        )
    label_times(panels[-1], cascade.case.horizon, edges)
    legend = {
        line.get_label(): line for axes in (totals, *panels) for line in axes.get_legend_handles_labels()[0]
    }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    return figure
