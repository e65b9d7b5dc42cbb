"""The compiled loop that takes one step of a schedule in EPANET, for a batch of states.

A state is the tanks' levels, the settings of the links that the file's controls work, and the water that has been
lost so far. Everything here is in the file's own units. Each state starts from the last one's flows.
"""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import inlined, kernel
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.controls import OPEN, SHUT
from formulations.pumping.epanet.library import load_library
from formulations.pumping.epanet.toolkit import FIRST_ERROR, UNBALANCED
from formulations.pumping.hydraulics.newton import DIVERGED, HIGH_PRESSURE, LOW_PRESSURE, SERVICE, WARNED

ACTIVE_STATE = 4
RETRIES = 3
# Beyond the regular ones, unless details are wanted. Full tanks can take turns every second.
MAX_SOLVES_A_STEP = 60
RUNS_FIRST, RUNS_LAST, STARTS, RUNNING_S = range(4)


@cache
def bind_calls() -> tuple[Any, ...]:
    whole = ctypes.c_int
    real = ctypes.c_double
    time = ctypes.c_long
    address = ctypes.c_void_p
    arguments = {
        "initH": (whole,),
        "runH": (address,),
        "nextH": (address,),
        "settimeparam": (whole, time),
        "setpatternvalue": (whole, whole, real),
        "setnodevalue": (whole, whole, real),
        "setlinkvalue": (whole, whole, real),
        "getnodevalue": (whole, whole, address),
        "getlinkvalue": (whole, whole, address),
    }
    return tuple(
        ctypes.CFUNCTYPE(whole, address, *kinds)((f"EN_{name}", load_library()))
        for name, kinds in arguments.items()
    )


class Layout(NamedTuple):
    """The toolkit's numbers for a case's elements, and their limits."""

    nodes: Ints
    links: Ints
    scheduled: Bools
    """By pump."""
    least_flow: Floats
    """By pump: what it must deliver while the schedule runs it."""
    controlled: Ints
    takes_setting: Bools
    is_pump: Bools
    followers: Ints
    leaders: Bools
    """By (follower, pump)."""
    follower_states: Floats
    """By (follower, while a leader runs or while none does)."""
    patterns: Ints
    pattern_lengths: Ints
    multipliers: Floats
    """By (flow, period)."""
    watched: Ints
    served: Ints
    """The junctions whose undelivered demand counts."""
    spilling: Ints
    """The places, among the tanks, of those whose overflow counts."""
    brim_volume: Floats
    least_volume: Floats
    may_touch: Bools
    most_volume: Floats
    """Infinite where a full tank closes its inlet."""
    volume_per_flow_s: float
    hydraulic_step_s: int
    report_step_s: int
    pattern_step_s: int
    pattern_start_s: int


@inlined
def _read(get: Any, project: int, index: int, code: int, value: Floats) -> float:
    get(project, index, code, value.ctypes)
    return float(value[0])


@inlined
def _read_link_state(get_link: Any, project: int, layout: Layout, k: int, value: Floats) -> float:
    """That of the controlled link k."""
    # Unlike the status, this tells a link that is closed from one that a full tank holds shut.
    state = _read(get_link, project, layout.controlled[k], en.PUMP_STATE, value)
    setting = 0.0
    if layout.takes_setting[k] and not (layout.is_pump[k] and state == en.PUMP_CLOSED):
        setting = _read(get_link, project, layout.controlled[k], en.SETTING, value)
    return setting if setting > 0 or state == ACTIVE_STATE else SHUT if state == en.PUMP_CLOSED else OPEN


@inlined
def _set_link_state(set_link: Any, project: int, link: int, state: float) -> None:
    if state < 0:
        set_link(project, link, en.STATUS, 1.0 if state == OPEN else 0.0)
    else:
        set_link(project, link, en.SETTING, state)


@kernel
def _set_links(
    toolkit: tuple[Any, ...], project: int, layout: Layout, speeds: Floats, valves: Floats
) -> None:
    """Set the scheduled pumps, the links that follow them, and those that the file's controls work."""
    set_link = toolkit[6]
    get_link = toolkit[8]
    value = np.zeros(1)
    for pump in range(len(speeds)):
        if layout.scheduled[pump]:
            set_link(project, layout.links[pump], en.SETTING, speeds[pump])
    for k, link in enumerate(layout.followers):
        running = False
        for pump in range(len(speeds)):
            running |= layout.leaders[k, pump] and speeds[pump] > 0
        _set_link_state(set_link, project, link, layout.follower_states[k, 0 if running else 1])
    for k, link in enumerate(layout.controlled):
        if not np.isnan(valves[k]) and valves[k] != _read_link_state(get_link, project, layout, k, value):
            _set_link_state(set_link, project, link, valves[k])


@kernel
def step_states(
    toolkit: tuple[Any, ...],
    project: int,
    layout: Layout,
    clock: NDArray[Any],
    span_s: tuple[int, int],
    afresh: bool,
    last_step: bool,
    head_range: Floats,
    speeds: Floats,
    levels: Floats,
    extra_multipliers: Floats,
    valves: Floats,
    gain: Floats,
    losses: Floats,
    energy_kws: Floats,
    peak_kw: Floats,
    activity: Floats,
    faults: NDArray[np.uint8],
    link_volume: Floats,
    head_extremes: Floats,
    flow_extremes: Floats,
) -> None:
    """Update `valves` and fill the arrays after it. The last three may have no rows.

    `head_range` is by (watched node, least or most), and `losses` by (state, undelivered or spilled).
    `activity` is as in `Step`.

    EPANET stops a tank at its limit. To show by how much that is missed, the flows of that moment go on to the
    end of the step. NaN in `valves` stands for the file's initial state.
    """
    init, run, advance, set_time, set_pattern, set_node, _, get_node, get_link = toolkit
    begin_s, end_s = span_s
    tanks = levels.shape[1]
    pumps = speeds.shape[1]
    value = np.zeros(1)
    volume = np.zeros(tanks)
    inflow = np.zeros(tanks)
    power_kw = np.zeros(pumps)
    loss_rate = np.zeros(2)
    flow = np.zeros(len(layout.links))
    details = len(link_volume) > 0
    most_solves = MAX_SOLVES_A_STEP + (end_s - begin_s) // layout.hydraulic_step_s
    for state in range(len(levels)):
        if afresh or begin_s == 0:
            init(project, en.INITFLOW if afresh else 0)
        for k in range(tanks):
            set_node(project, layout.nodes[k], en.TANKLEVEL, levels[state, k])
            volume[k] = _read(get_node, project, layout.nodes[k], en.TANKVOLUME, value)
        _set_links(toolkit, project, layout, speeds[state], valves[state])
        set_time(project, en.HTIME, begin_s)

        now_s = begin_s
        solves = 0
        fault = 0
        beyond = False
        inflow[:] = 0.0
        while now_s < end_s or (last_step and not beyond):  # EPANET also solves at the very end
            period = (now_s + layout.pattern_start_s) // layout.pattern_step_s
            for k in range(extra_multipliers.shape[1]):
                slot = period % layout.pattern_lengths[k]
                multiplier = layout.multipliers[k, slot] + extra_multipliers[state, k]
                set_pattern(project, layout.patterns[k], slot + 1, multiplier)
            code = run(project, clock.ctypes)
            solves = solves + 1
            balanced = code != UNBALANCED and code < FIRST_ERROR
            for _ in range(RETRIES):  # the fault stands, but a sample should not go on with nonsense
                if code == UNBALANCED:
                    code = run(project, clock.ctypes)
            for k in range(tanks):  # one that has touched its minimum must turn
                if inflow[k] < 0 and volume[k] + inflow[k] <= layout.least_volume[k]:
                    beyond |= _read(get_node, project, layout.nodes[k], en.DEMAND, value) <= 0
            if not beyond:
                endless = not details and solves > most_solves
                fault |= DIVERGED if not balanced else WARNED if code or endless else 0
                beyond = endless or code == UNBALANCED or code > FIRST_ERROR
                for k, node in enumerate(layout.watched):
                    head = _read(get_node, project, node, en.HEAD, value)
                    fault |= LOW_PRESSURE if head < head_range[k, 0] else 0
                    fault |= HIGH_PRESSURE if head > head_range[k, 1] else 0
                for k in range(pumps if now_s < end_s else 0):
                    if speeds[state, k] > 0 and layout.least_flow[k] > 0:
                        pumped = _read(get_link, project, layout.links[k], en.FLOW, value)
                        if pumped < layout.least_flow[k]:  # a guard that stops it also clears its speed
                            fault |= (
                                SERVICE if _read(get_link, project, layout.links[k], en.SETTING, value) else 0
                            )
                for k in range(len(layout.nodes) if details else 0):
                    head = _read(get_node, project, layout.nodes[k], en.HEAD, value)
                    head_extremes[state, k, 0] = min(head_extremes[state, k, 0], head)
                    head_extremes[state, k, 1] = max(head_extremes[state, k, 1], head)
                for k in range(len(flow) if details else 0):
                    flow[k] = _read(get_link, project, layout.links[k], en.FLOW, value)
                    flow_extremes[state, k, 0] = min(flow_extremes[state, k, 0], flow[k])
                    flow_extremes[state, k, 1] = max(flow_extremes[state, k, 1], flow[k])
                for k in range(tanks):
                    inflow[k] = layout.volume_per_flow_s * _read(
                        get_node, project, layout.nodes[k], en.DEMAND, value
                    )
                for k in range(pumps):
                    power_kw[k] = _read(get_link, project, layout.links[k], en.ENERGY, value)
                loss_rate[:] = 0.0
                for node in layout.served:
                    loss_rate[0] += layout.volume_per_flow_s * _read(
                        get_node, project, node, en.DEMANDDEFICIT, value
                    )
                for k in layout.spilling:
                    loss_rate[1] += max(inflow[k], 0.0) if volume[k] >= layout.brim_volume[k] else 0.0
            if now_s == end_s:
                break

            length_s = 0
            if not beyond:
                to_report_s = layout.report_step_s - now_s % layout.report_step_s
                set_time(project, en.HYDSTEP, min(layout.hydraulic_step_s, to_report_s, end_s - now_s))
                advance(project, clock.ctypes)
                length_s = clock[0]
                for k in range(tanks):
                    reach = volume[k] + inflow[k] * (
                        length_s + (-1 if layout.may_touch[k] and inflow[k] < 0 else 1)
                    )
                    beyond |= inflow[k] < 0 and reach <= layout.least_volume[k]
                    beyond |= inflow[k] > 0 and reach >= layout.most_volume[k]
            if beyond or length_s <= 0:
                beyond = True
                length_s = end_s - now_s
            for k in range(tanks):
                after = volume[k] + inflow[k] * (length_s + 1)
                if not beyond:
                    after = _read(get_node, project, layout.nodes[k], en.TANKVOLUME, value)
                gain[state, k] += after - volume[k]
                volume[k] = after
            for k in range(pumps):
                energy_kws[state, k] += length_s * power_kw[k]
                runs = power_kw[k] > 0
                if now_s == begin_s:
                    activity[state, k, RUNS_FIRST] = runs
                else:
                    activity[state, k, STARTS] += runs and not activity[state, k, RUNS_LAST]
                activity[state, k, RUNS_LAST] = runs
                activity[state, k, RUNNING_S] += runs * length_s
            for k in range(len(flow) if details else 0):
                link_volume[state, k] += length_s * flow[k]
            for k in range(2):
                losses[state, k] += length_s * loss_rate[k]
            peak_kw[state] = max(peak_kw[state], power_kw.sum())
            now_s += length_s

        for k in range(len(layout.controlled)):
            valves[state, k] = _read_link_state(get_link, project, layout, k, value)
        faults[state] = fault
        afresh = fault & DIVERGED != 0  # its flows are no place to start from
