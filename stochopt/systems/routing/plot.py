"""The picture of a routing plan: the network at its busiest step, and the structures' loads."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from formulations.common.arrays import Floats
from formulations.routing.graph import Graph
from formulations.routing.problem import Dispatch, RoutingProblem
from stochopt.reports.panels import draw_prices, draw_shares, list_time_edges
from stochopt.reports.style import LIMIT, PUMP, WATER, Picture, escape_maths, label_times, put_legend_above

MAX_DRAWN = 30
IDLE = "#b0bec5"


def _lay_out(graph: Graph) -> Floats:
    """Left to right by the longest way from an entry, and evenly down each column."""
    depth = np.zeros(len(graph.ids), int)
    for structure in graph.order:
        fed = graph.heads[graph.leaving[structure]]
        depth[fed] = np.maximum(depth[fed], depth[structure] + 1)
    rank = np.array([(depth[:k] == depth[k]).sum() for k in range(len(depth))])
    counts = np.bincount(depth)[depth]
    # A structure that is alone in its column moves off the arcs that skip it.
    stagger = np.where(counts == 1, 0.15 * (-1.0) ** depth * (depth < depth.max()), 0)
    return np.column_stack([depth, 1 - (rank + 0.5) / counts + stagger])


def _draw_network(axes: Axes, network: RoutingProblem, step: int, dispatch: Dispatch) -> None:
    graph = network.graph
    places = _lay_out(network.graph)
    whole_m3h = max(dispatch.load_m3h.max(), 1e-9)
    boxes = []
    for k, structure in enumerate(network.case.structures):
        colour = LIMIT if network.is_outfall[k] else PUMP if dispatch.running[k] else IDLE
        shape = {"boxstyle": "square" if structure.is_station else "round", "fc": "white", "ec": colour}
        text = escape_maths(
            f"{structure.id}\n{dispatch.load_m3h[k]:z,.0f}" if dispatch.running[k] else f"{structure.id}\noff"
        )
        x, y = places[k]
        boxes.append(
            axes.text(x, y, text, ha="center", va="center", color=colour, bbox=shape, size=9, zorder=4)
        )
    for (tail, head), flow_m3h in zip(graph.arcs, network.arc_m3h(dispatch), strict=True):
        used = flow_m3h > network.tolerance_m3h(step)
        arrow = {"arrowstyle": "-|>", "color": WATER if used else IDLE, "lw": 0.8 + 5 * flow_m3h / whole_m3h}
        arrow |= {
            "patchA": boxes[tail].get_bbox_patch(),
            "patchB": boxes[head].get_bbox_patch(),
            "shrinkB": 4,
        }
        (left, first), (right, last) = places[[tail, head]]
        bend = 0.2 * (1 - first - last) * (right - left > 1)  # round the columns that it skips
        arrow["connectionstyle"] = f"arc3,rad={bend}"
        axes.annotate("", (right, last), (left, first), arrowprops=arrow, zorder=5)
    axes.set(xlim=(-0.4, places[:, 0].max() + 0.4), ylim=(0, 1))
    axes.set_title(f"Mean loads at {network.case.horizon.label(step)}, m³/h; stations are square", size=10)
    axes.set_axis_off()


def _draw_loads(axes: Axes, network: RoutingProblem, load_m3h: Floats, shown: Sequence[int]) -> None:
    columns = range(len(shown))
    axes.bar(columns, load_m3h[shown], 0.6, color=WATER, label="mean load")
    axes.plot(columns, network.capacity_m3h[shown], "_", color=LIMIT, markersize=18, mew=2, label="capacity")
    axes.set_xticks(
        columns, [escape_maths(network.graph.ids[k]) for k in shown], rotation=90 * (len(shown) > 8)
    )
    axes.set_ylabel("Flow, m³/h")
    put_legend_above(axes)


def plot_routing(network: RoutingProblem, plan: Sequence[Dispatch]) -> Figure:
    case = network.case
    load_m3h = np.array([dispatch.load_m3h for dispatch in plan])
    used = load_m3h / network.capacity_m3h
    small = len(case.structures) <= MAX_DRAWN
    fullest = sorted(np.argsort(-used.max(axis=0), kind="stable")[:MAX_DRAWN].tolist())
    heights = [3.0] if network.steps == 1 else [1.8, 3.0]
    if small:
        heights.insert(0, 4.0)
    figure = Picture(figsize=(10, sum(heights) + 0.8), layout="constrained")
    panels = list(figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    if small:
        busiest = int(network.inflow_m3h.sum(axis=0).argmax())
        _draw_network(panels[0], network, busiest, plan[busiest])
    else:
        panels[-1].set_title(f"The {MAX_DRAWN} fullest of {len(case.structures):,} structures", size=10)
    if network.steps == 1:
        _draw_loads(panels[-1], network, load_m3h[0], fullest)
        return figure
    (inflows, loads) = panels[-2:]
    edges = list_time_edges(case.horizon)
    inflows.stairs(network.inflow_m3h.sum(axis=0), edges, fill=True, color=WATER, alpha=0.3)
    inflows.set_ylabel("Mean inflow, m³/h", color=WATER)
    inflows.sharex(loads)
    draw_prices(inflows, case, edges)
    limited = [k for k in fullest if np.isfinite(network.capacity_m3h[k])] or fullest
    draw_shares(loads, used.T[limited], [network.graph.ids[k] for k in limited], edges, "Load, % of capacity")
    label_times(loads, case.horizon, edges)
    return figure
