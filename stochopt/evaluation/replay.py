"""The one evaluator: what a schedule costs at the mean flows, and which limits it breaks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.arrays import Bools, Floats, find_first
from formulations.common.errors import count_decimals_apart, format_past_limit
from formulations.pumping.hydraulics import newton
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.problem.steps import Extremes
from formulations.pumping.problem.switching import list_switching_faults
from stochopt.evaluation.operation import list_operating_faults

if TYPE_CHECKING:
    from stochopt.evaluation.epanet_replay import EpanetReplay

MAX_NAMED_FAULTS = 12
# Newton's method starts from other flows here than in a search, and ends a rounding error away.
REPLAY_TOLERANCE_M3 = 5 * VOLUME_TOLERANCE_M3


@dataclass(frozen=True)
class Replay:
    """The simulation of a schedule at the mean flows: what it costs, and which limits it breaks.

    Attributes:
        settings: The schedule, by (step, pump or valve of `case.switches`).
        cost: The sum of the next three, of `water_cost`, of `risk_premium` and of `added_cost`.
        energy_cost: In the tariff's currency.
        start_cost: Likewise.
        peak_charge: Likewise.
        energy_kwh: Over the horizon.
        volume_m3: By (step, tank), at the end of each step.
        link_flow_m3h: By (step, link).
        node_head_m: By (step, node).
        pump_power_kw: By (step, pump).
        violations: The first violation of each limit or rule of the case, in words. Margins are not among them.
        faulty: The steps that break a flow or pressure limit.
        first_bad_step: Where a margin, level, flow or pressure limit is first broken.
        peak_kw: The highest total power.
        epanet: EPANET's own run, if the case comes from an .inp file.
        risk_premium: By how much the CVaR of the cost exceeds its mean, where that is the objective.
        added_cost: The terms that a user has added to the objective of a formulation.
        water_cost: Of the water that is drawn from sources with a price.
    """

    settings: Floats
    cost: float
    energy_cost: float
    start_cost: float
    peak_charge: float
    energy_kwh: float
    volume_m3: Floats
    link_flow_m3h: Floats
    node_head_m: Floats
    pump_power_kw: Floats
    violations: tuple[str, ...]
    faulty: Bools
    first_bad_step: int | None
    peak_kw: float
    epanet: "EpanetReplay | None" = None
    risk_premium: float = 0.0
    added_cost: float = 0.0
    water_cost: float = 0.0
    _step_peak_kw: Floats = field(default_factory=lambda: np.zeros(0), repr=False)

    @property
    def acceptable(self) -> bool:
        """Whether the schedule keeps every limit, rule and margin."""
        return not self.violations and self.first_bad_step is None


def _list_flow_faults(problem: Problem, settings: Floats, flow_m3s: Floats) -> Iterator[tuple[str, str]]:
    network = problem.network
    # EPANET itself keeps its pumps and valves within their ranges.
    allowed_m3s = network.limits.flow_range_m3s[0]
    if problem.zones:
        working_m3s = network.apply_settings(settings).flow_range_m3s
        _, allowed_m3s = network.logic.valve_limits(settings > 0, network.one_way, working_m3s)
    for index, (link, (low, high)) in enumerate(zip(problem.case.links, allowed_m3s, strict=True)):
        if index < len(settings) and not settings[index]:
            continue
        for flow in flow_m3s[index]:
            if not low - newton.FLOW_TOLERANCE_M3S <= flow <= high + newton.FLOW_TOLERANCE_M3S:
                decimals = count_decimals_apart(3600 * flow, 3600 * np.clip(flow, low, high), 1)
                carried, least, most = (f"{3600 * m3s:,.{decimals}f}" for m3s in (flow, low, high))
                yield link.id, f"would carry {carried} m3/h, outside its range of {least} to {most}"


def _list_pressure_faults(problem: Problem, head_m: Floats) -> Iterator[tuple[str, str]]:
    network = problem.network
    beyond_m = (head_m - network.head_range_m) * np.array([-1, 1])
    for node, side in np.argwhere(beyond_m > newton.HEAD_TOLERANCE_M).tolist():
        limit_m = network.head_range_m[node, side] - network.elevation_m[node]
        words = ("short of its pressure", "above its highest pressure")[side]
        yield (
            f"junction {problem.case.nodes[node].id}",
            f"is {format_past_limit(beyond_m[node, side], 0, 2)} m {words} of {limit_m:.4g} m",
        )


def list_hydraulic_faults(
    problem: Problem, settings: Floats, faults: int, extremes: Extremes
) -> Iterator[tuple[str, str]]:
    """What is wrong with the first state of one step, as (element, complaint). Margins are left out."""
    case = problem.case
    if faults & newton.DIVERGED:
        yield "the network", "cannot be balanced by EPANET"
        return
    if faults & newton.CUT_OFF:
        names = ", ".join(
            case.nodes[node].id for zone in problem.zones for node in zone.circuit(settings).cut_off
        )
        yield f"junction {names}", "has no open path to a tank or source"
    if faults & newton.FLOW_LIMIT:
        yield from _list_flow_faults(problem, settings, extremes.flow_m3s[0])
    yield from _list_pressure_faults(problem, extremes.head_m[0])


def _list_level_faults(problem: Problem, volume_m3: Floats) -> Iterator[str]:
    level_m = problem.network.level_m(volume_m3)
    calendar = problem.calendar
    for index, tank in enumerate(problem.case.tanks):
        volume = volume_m3[:, index]
        level = level_m[:, index]
        for side, (verb, excess_m3) in enumerate(
            (
                ("falls", calendar.floor_m3[:, index] - volume),
                ("rises", volume - calendar.ceiling_m3[:, index]),
            )
        ):
            if (step := find_first(excess_m3 > REPLAY_TOLERANCE_M3)) is not None:
                limit_m = problem.limit_m(side, step, index)
                time = problem.label(step + 1)
                reached = format_past_limit(level[step], limit_m, 3)
                yield f"tank {tank.id} {verb} to {reached} m at {time}; its limit is {limit_m:g} m"
        low_m, high_m = tank.final_range_m
        if volume[-1] < problem.final_min_m3[index] - REPLAY_TOLERANCE_M3 and low_m > tank.min_level_m:
            reached = format_past_limit(level[-1], low_m, 3)
            yield f"tank {tank.id} ends at {reached} m; it should end at {low_m:g} m or above"
        if volume[-1] > problem.final_max_m3[index] + REPLAY_TOLERANCE_M3 and high_m < tank.max_level_m:
            reached = format_past_limit(level[-1], high_m, 3)
            yield f"tank {tank.id} ends at {reached} m; it should end at {high_m:g} m or below"


def _list_setting_faults(problem: Problem, settings: Floats) -> Iterator[str]:
    network = problem.network
    for index, (link, (least, most)) in enumerate(
        zip(problem.case.switches, network.setting_range, strict=True)
    ):
        column = settings[:, index]
        if (step := find_first((column > 0) & ~problem.in_service[:, index])) is not None:
            yield f"pump {link.id} runs at {problem.label(step)}, when it is out of service"
        if index < network.pumps and problem.own_control[index] and column.any():
            yield f"pump {link.id} keeps its file's control, so its settings should be 0; or set own_control to false"
        allowed = ((least <= column) & (column <= most)) | ((column == 0) & network.closable[index])
        if (step := find_first(~allowed)) is not None:
            yield f"{link.id} is set to {column[step]:g} at {problem.label(step)}; its range is {least:g} to {most:g}"


def replay(problem: Problem, settings: Floats) -> Replay:
    """Simulate a schedule on the nonlinear hydraulics, at the mean flows.

    Args:
        problem: The one that a solver was given.
        settings: By (step, pump or valve of `case.switches`): 0 for off, else a relative speed or an opening.

    Returns:
        Its cost, volumes and violations.
    """
    settings = np.asarray(settings, float)
    run = simulate(problem, settings, details=True)
    volume_m3 = run.volume_m3[0]
    bad = problem.measure_miss_m3(volume_m3).max(axis=1, initial=0) > REPLAY_TOLERANCE_M3
    faulty = newton.breaks_limits(run.faults[0])
    hydraulic: dict[str, str] = {}
    for step, states in enumerate(run.states):
        for condition in problem.network.logic.broken(settings[step] > 0):
            hydraulic.setdefault(
                str(condition), f"at {problem.label(step)}, the condition {condition} is not met"
            )
        if faulty[step]:
            bad[step] = True
            for element, complaint in list_hydraulic_faults(
                problem, settings[step], int(states.faults[0]), run.extremes[step]
            ):
                hydraulic.setdefault(element, f"at {problem.label(step)}, {element} {complaint}")
    pump_power_kw = np.vstack([states.pump_power_kw for states in run.states])
    named_faults = list(hydraulic.values())[:MAX_NAMED_FAULTS]
    if len(hydraulic) > MAX_NAMED_FAULTS:
        named_faults.append(f"{len(hydraulic) - MAX_NAMED_FAULTS} more elements break a limit")
    link_flow_m3h = 3600 * np.vstack([states.link_flow_m3s for states in run.states])
    for step, fault in list_operating_faults(problem, settings, run):
        bad[step] = True
        named_faults.append(fault)
    violations = (
        *_list_level_faults(problem, volume_m3),
        *named_faults,
        *_list_setting_faults(problem, settings),
        *list_switching_faults(problem.case, settings > 0, problem.boundaries_s, problem.label),
    )
    confirmation = None
    if problem.case.epanet:
        from stochopt.evaluation.epanet_replay import replay_in_epanet

        confirmation = replay_in_epanet(problem, settings)
        if not violations:
            violations = tuple(f"in EPANET, {fault}" for fault in confirmation.violations)
        if not violations and (run.faults & newton.SERVICE).any():
            violations = ("step by step, the schedule serves worse than the file's own controls",)
    return Replay(
        settings=settings,
        cost=float(run.cost[0]),
        energy_cost=float(run.energy_cost[0]),
        water_cost=float(run.water_cost[0]),
        start_cost=float(run.start_cost[0]),
        peak_charge=float(run.peak_charge[0]),
        energy_kwh=float(pump_power_kw.sum(axis=1) @ problem.step_s / 3600),
        volume_m3=volume_m3,
        link_flow_m3h=link_flow_m3h,
        node_head_m=np.vstack([states.node_head_m for states in run.states]),
        pump_power_kw=pump_power_kw,
        violations=violations,
        faulty=faulty,
        peak_kw=float(run.peak_kw[0]),
        epanet=confirmation,
        risk_premium=float(run.risk_premium[0]),
        first_bad_step=int(bad.argmax()) if bad.any() else None,
        _step_peak_kw=run.step_peak_kw[0],
    )
