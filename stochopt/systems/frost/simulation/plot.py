"""The picture of a simulation: a column a controller, on shared scales."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from formulations.frost.rig import SimulatedPlant
from stochopt.reports.style import LIMIT, PRICE, PUMP, WATER, Picture, escape_maths
from stochopt.systems.frost.simulation.loop import PlantRun

_ROWS = ("Air, °C", "Water at the end, °C", "Flow, m³/h", "Level, m", "Power, kW")


def _draw_run(column: Sequence[Axes], rig: SimulatedPlant, run: PlantRun) -> None:
    air, water, flows, level, power = column
    hours = np.arange(1, rig.steps + 1) * rig.step_s / 3600
    trace = run.trace
    control = rig.control
    air.plot(hours, trace["air_c"], color=PUMP)
    water.plot(hours, trace["end_c"], color=WATER, linewidth=0.8)
    water.axhline(control.end_c, color=PUMP, linestyle=":", label="set point")
    water.axhline(control.critical_c, color=LIMIT, linewidth=1, label="critical temperature")
    flows.plot(hours, trace["flow_m3h"], color=WATER, linewidth=0.5, label="pumped")
    flows.plot(hours, trace["demand_m3h"], color=PUMP, label="demand")
    flows.plot(hours, trace["overflow_m3h"], color=PRICE, linewidth=1, label="overflow")
    level.plot(hours, trace["level_m"], color=WATER, linewidth=0.8)
    level.axhline(control.level_m, color=PUMP, linestyle=":")
    level.set_ylim(0, 1.05 * rig.tank.height_m)
    power.plot(hours, trace["power_kw"], color=WATER, linewidth=0.5)
    power.set(xlim=(0, hours[-1]), xlabel=f"Hours from {rig.horizon.label(0)}")


def plot_runs(case_name: str, rig: SimulatedPlant, runs: Mapping[str, PlantRun]) -> Figure:
    figure = Picture(figsize=(max(4.2 * len(runs), 8), 9), layout="constrained")
    grid = figure.subplots(
        len(_ROWS), len(runs), sharex=True, sharey="row", squeeze=False, height_ratios=[1, 2, 2, 1.5, 1.5]
    )
    for column, (name, run) in zip(grid.T, runs.items(), strict=True):
        _draw_run(column, rig, run)
        column[0].set_title(f"{name}\n{run.overflow_m3:,.1f} m³ of overflow, {run.energy_kwh:,.1f} kWh")
    for axes, label in zip(grid[:, 0], _ROWS, strict=True):
        axes.set_ylabel(label)
    handles = [handle for axes in grid[:, 0] for handle in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    figure.suptitle(escape_maths(f"{case_name}, motor model: {rig.motor.model}"))
    return figure
