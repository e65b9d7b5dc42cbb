"""The picture of a plan: prices, pumps, and each tank's level with its band and limits."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from formulations.common.arrays import Floats
from formulations.common.errors import join_first_few
from formulations.common.timeline import DAY_S
from formulations.pumping.problem.parallel_pumps import group_parallel_pumps
from stochopt.reports.style import (
    BASELINE,
    LIMIT,
    PRICE,
    PUMP,
    WATER,
    Picture,
    draw_visit_levels,
    escape_maths,
    label_switch,
    label_times,
    put_legend_above,
    scale_to_bar,
)
from stochopt.reports.text import label_money
from stochopt.systems.pumping.plan_tables import PlanTables

MAX_NAMED_STATIONS = 8


def _draw_prices(axes: Axes, plan: PlanTables, edges: Floats) -> None:
    steps = plan.steps
    axes.stairs(steps["price_per_kwh"], edges, fill=True, color=PRICE, alpha=0.35)
    axes.stairs(steps["price_per_kwh"], edges, color=PRICE, baseline=None)
    axes.set_ylabel(escape_maths(label_money("Price", plan.case.tariff.currency, "kWh")), color=PRICE)
    if plan.case.flows:
        flows = axes.twinx()
        names: list[str] = []
        for name, present, style in (("inflow", plan.case.inflows, "-"), ("demand", plan.case.demands, "--")):
            if present:
                flows.stairs(
                    steps[f"{name}_m3h"], edges, color=WATER, baseline=None, linestyle=style, linewidth=1.5
                )
                names.append(f"{name} (dashed)" if style == "--" and names else name)
        flows.set_ylabel(f"Mean {', '.join(names)}, m³/h", color=WATER)
        flows.set_ylim(min(0, flows.get_ylim()[0]), 1.05 * flows.get_ylim()[1])


def _draw_pumps(axes: Axes, plan: PlanTables, edges: Floats) -> None:
    """A bar is thinner for a slower pump, or for one that trigger levels run for a part of the step."""
    schedule = plan.schedule
    shares = {
        link.id: scale_to_bar(schedule[link.id].to_numpy(), link.discrete_settings)
        for link in plan.case.switches
        if link.id in schedule
    }
    if plan.epanet and plan.triggers is not None:
        run = plan.epanet._run
        running = run.average_per_step(np.array(run.speeds) > 0, plan._problem.boundaries_s)
        shares = dict(zip(run.pump_ids, running.T, strict=True))
    for row, share in enumerate(shares.values()):
        axes.stairs(row + 0.35 - 0.7 * share, edges, baseline=row + 0.35, fill=True, color=PUMP)
    ranges = {link.id: link.discrete_settings for link in plan.case.switches}
    axes.set_yticks(range(len(shares)), [label_switch(name, ranges[name]) for name in shares])
    axes.set_ylim(len(shares) - 0.4, -0.6)
    axes.set_ylabel("Running")


def _draw_flows(axes: Axes, plan: PlanTables, edges: Floats) -> None:
    """Each station's flow, with the limits that the operators' rules put on it."""
    case = plan.case
    flow_m3h = plan.flows_m3h
    stations = [list(rule.pumps or (pump.id for pump in case.pumps)) for rule in case.rules.station_flows]
    stations = stations or [
        [case.pumps[k].id for k in pumps] for pumps in group_parallel_pumps(plan._problem)
    ]
    for index, pumps in enumerate(stations):
        label = escape_maths(" " + join_first_few(pumps, 2))
        axes.stairs(
            flow_m3h[pumps].sum(axis=1), edges, baseline=None, color=f"C{index}", linewidth=1.5, label=label
        )
    for rule in case.rules.station_flows:
        for limit_m3h in filter(None, (rule.min_flow_m3h, rule.max_flow_m3h)):
            axes.axhline(limit_m3h, color=LIMIT, linewidth=0.8)
    if 1 < len(stations) <= MAX_NAMED_STATIONS:
        put_legend_above(axes)
    axes.set_ylabel("Pumped, m³/h")
    axes.set_ylim(bottom=0)


def _draw_power(axes: Axes, plan: PlanTables, edges: Floats) -> None:
    assert plan.baseline
    own = plan.baseline._run
    axes.stairs(plan.power_kw.sum(axis=1), edges, fill=True, color=PUMP, alpha=0.6)
    own_kw = own.average_per_step(own.power_kw, plan._problem.boundaries_s).sum(axis=1)
    axes.stairs(own_kw, edges, baseline=None, color=BASELINE, linestyle="--", linewidth=1.5)
    axes.set_ylabel("Power, kW")


def _draw_tank(axes: Axes, plan: PlanTables, index: int, edges: Floats) -> None:
    tank = plan.case.tanks[index]
    axes.plot(edges, plan.levels_m[tank.id], color=WATER, linewidth=2, label="level at mean flows")
    if plan.baseline:
        own = plan.baseline._run
        times = edges[0] + np.array(own.times_s) / DAY_S
        level_m = np.array(own.levels_m)[:, index]
        axes.plot(times, level_m, color=BASELINE, linestyle="--", label="under the file's controls")
    if (found := plan.validation) and found.band_m.size:
        low, high = (np.r_[tank.initial_level_m, side[:, index]] for side in found.band_m)
        label = f"{100 * (1 - found.alpha):.3g}% to {100 * found.alpha:.4g}% of samples"
        axes.fill_between(edges, low, high, color=WATER, alpha=0.2, linewidth=0, label=label)
    for side, limit_m in enumerate((tank.min_level_m, tank.max_level_m)):
        axes.axhline(limit_m, color=LIMIT, label=None if side else "limits")
        inner_m = plan.level_range_m[side][tank.id].to_numpy()[1:]
        if not np.allclose(inner_m, limit_m):
            axes.plot(
                edges[1:], inner_m, color=LIMIT, linestyle=":", label=None if side else "limits with margins"
            )
    draw_visit_levels(axes, plan.case, tank.id)
    axes.set_ylabel(escape_maths(f"{tank.id}, m"))


def plot_plan(plan: PlanTables) -> Figure:
    case = plan.case
    edges = np.asarray(dates.date2num(plan.levels_m.index))  # type: ignore[no-untyped-call]
    heights = [
        1.8,
        0.5 + 0.22 * (plan.schedule.shape[1] or len(case.pumps)),
        1.4,
        *[1.4] * bool(plan.baseline),
        *[3.0 if len(case.tanks) == 1 else 1.6] * len(case.tanks),
    ]
    figure = Picture(figsize=(10, min(sum(heights) + 1.2, 200)), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    prices, pumps, flows, *tanks = panels
    _draw_prices(prices, plan, edges)
    _draw_pumps(pumps, plan, edges)
    _draw_flows(flows, plan, edges)
    if plan.baseline:
        _draw_power(tanks.pop(0), plan, edges)
    for index, axes in enumerate(tanks):
        _draw_tank(axes, plan, index, edges)
    for axes in panels:
        axes.grid(axis="x", alpha=0.3)
    label_times(panels[-1], case.horizon, edges)
    if tanks:
        figure.legend(
            *tanks[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    return figure
