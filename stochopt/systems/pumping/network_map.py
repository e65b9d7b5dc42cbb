"""The map of an .inp file's network, with the lowest pressures under the plan and under its own controls."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from formulations.pumping.epanet.lines import Lines
from stochopt.reports.style import PUMP, WATER, Picture, escape_maths
from stochopt.systems.pumping.plan_tables import PlanTables

MAX_NAMED_TANKS = 12


def _read_coordinates(text: str) -> dict[str, tuple[float, float]]:
    """EPANET has accepted them as numbers."""
    entries = (tokens for _, tokens in Lines(text).entries("COORDINATES") if len(tokens) >= 3)
    return {tokens[0]: (float(tokens[1]), float(tokens[2])) for tokens in entries}


def plot_map(plan: PlanTables) -> Figure | None:
    """None without a plan, or without coordinates."""
    case = plan.case
    if not (case.epanet and plan.epanet and plan.baseline):
        return None
    place = _read_coordinates(case.epanet.text)
    names = [name for name in sorted(case.demand_nodes or {j.id for j in case.junctions}) if name in place]
    if not names:
        return None
    planned_m, own_m = (
        np.array([run._run.lowest_pressure_m[name] for name in names]) for run in (plan.epanet, plan.baseline)
    )
    change_m = max(float(np.quantile(np.abs(planned_m - own_m), 0.99)), 0.5)
    panels = (
        ("Lowest pressure, m", planned_m, "viridis", (max(planned_m.min(), 0), np.quantile(planned_m, 0.95))),
        ("Against the file's controls, m", planned_m - own_m, "RdBu", (-change_m, change_m)),
    )
    links = [link for link in case.links if link.from_node in place and link.to_node in place]
    marked = (
        ("tank", "s", WATER, [tank.id for tank in case.tanks]),
        ("pump", "^", PUMP, [pump.to_node for pump in case.pumps]),
    )
    figure = Picture(figsize=(11, 5.5), layout="constrained")
    for axes, (title, values_m, colours, (low_m, high_m)) in zip(figure.subplots(1, 2), panels, strict=True):
        lines = [(place[link.from_node], place[link.to_node]) for link in links]
        axes.add_collection(LineCollection(lines, colors="0.7", linewidths=0.5, zorder=1))
        x, y = np.transpose([place[name] for name in names])
        size = np.clip(8_000 / len(names), 3, 60)
        dots = axes.scatter(
            x, y, size, values_m, cmap=colours, vmin=min(low_m, high_m), vmax=high_m, zorder=2
        )
        for label, marker, colour, nodes in marked:
            x, y = np.reshape([place[node] for node in nodes if node in place], (-1, 2)).T
            axes.scatter(x, y, 45, "white", marker=marker, edgecolors=colour, label=label, zorder=3)
        for tank in case.tanks if len(case.tanks) <= MAX_NAMED_TANKS else ():
            if tank.id in place:
                axes.annotate(
                    escape_maths(tank.id),
                    place[tank.id],
                    (5, 5),
                    textcoords="offset points",
                    fontsize="small",
                )
        figure.colorbar(dots, ax=axes, shrink=0.7)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
