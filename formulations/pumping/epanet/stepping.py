"""The compiled loop that takes one step of a schedule in EPANET, for a batch of states.

A state is the tanks' levels and the settings of the links that the file's controls work. Everything here is
in the file's own units. Each state starts from the last one's flows.
"""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Bools, Floats, Ints
from formulations.compiled import inlined, kernel
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.library import library
from formulations.pumping.epanet.toolkit import FIRST_ERROR, UNBALANCED
from formulations.pumping.newton import DIVERGED, LOW_PRESSURE, WARNED

SHUT, OPEN = -1.0, -2.0  # a controlled link is one of these, or a valve with a setting of zero or more
ACTIVE_STATE = 4
RETRIES = 3
MOST_SOLVES_A_STEP = (
    60  # beyond the regular ones, unless details are wanted; full tanks can take turns every second
)


@cache
def calls() -> tuple[Any, ...]:
    whole, real, time, address = ctypes.c_int, ctypes.c_double, ctypes.c_long, ctypes.c_void_p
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
        ctypes.CFUNCTYPE(whole, address, *kinds)((f"EN_{name}", library()))
        for name, kinds in arguments.items()
    )


class Layout(NamedTuple):
    """The toolkit's numbers for a case's elements, and their limits."""

    nodes: Ints
    links: Ints
    controlled: Ints
    takes_setting: Bools
    patterns: Ints
    pattern_lengths: Ints
    multipliers: Floats
    """By (flow, period)."""
    watched: Ints
    least_head: Floats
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
def _link_state(get_link: Any, project: int, link: int, takes_setting: bool, value: Floats) -> float:
    # Unlike the status, this tells a link that is closed from one that a full tank holds shut.
    state, setting = _read(get_link, project, link, en.PUMP_STATE, value), 0.0
    if takes_setting:
        setting = _read(get_link, project, link, en.SETTING, value)
    return setting if setting > 0 or state == ACTIVE_STATE else SHUT if state == en.PUMP_CLOSED else OPEN


@kernel
def step_states(
    toolkit: tuple[Any, ...],
    project: int,
    layout: Layout,
    clock: NDArray[Any],
    span_s: tuple[int, int],
    afresh: bool,
    last_step: bool,
    speeds: Floats,
    levels: Floats,
    extra_multipliers: Floats,
    valves: Floats,
    gain: Floats,
    energy_kws: Floats,
    peak_kw: Floats,
    faults: NDArray[np.uint8],
    link_volume: Floats,
    lowest_head: Floats,
) -> None:
    """Update `valves` and fill the arrays after it. The last two may have no rows.

    EPANET stops a tank at its limit. To show by how much that is missed, the flows of that moment go on to the
    end of the step. NaN in `valves` stands for the file's initial state.
    """
    init, run, advance, set_time, set_pattern, set_node, set_link, get_node, get_link = toolkit
    begin_s, end_s = span_s
    tanks, pumps, value = levels.shape[1], speeds.shape[1], np.zeros(1)
    volume, inflow, power_kw = np.zeros(tanks), np.zeros(tanks), np.zeros(pumps)
    flow, details = np.zeros(len(layout.links)), len(link_volume) > 0
    most_solves = MOST_SOLVES_A_STEP + (end_s - begin_s) // layout.hydraulic_step_s
    for state in range(len(levels)):
        if afresh or begin_s == 0:
            init(project, en.INITFLOW if afresh else 0)
        for k in range(tanks):
            set_node(project, layout.nodes[k], en.TANKLEVEL, levels[state, k])
            volume[k] = _read(get_node, project, layout.nodes[k], en.TANKVOLUME, value)
        for k in range(pumps):
            set_link(project, layout.links[k], en.SETTING, speeds[state, k])
        for k, link in enumerate(layout.controlled):
            wanted = valves[state, k]
            if not np.isnan(wanted) and wanted != _link_state(
                get_link, project, link, layout.takes_setting[k], value
            ):
                if wanted < 0:
                    set_link(project, link, en.STATUS, 1.0 if wanted == OPEN else 0.0)
                else:
                    set_link(project, link, en.SETTING, wanted)
        set_time(project, en.HTIME, begin_s)

        now_s, solves, fault, beyond = begin_s, 0, 0, False
        inflow[:] = 0.0
        while now_s < end_s or (last_step and not beyond):  # EPANET also solves at the very end
            period = (now_s + layout.pattern_start_s) // layout.pattern_step_s
            for k in range(extra_multipliers.shape[1]):
                slot = period % layout.pattern_lengths[k]
                multiplier = layout.multipliers[k, slot] + extra_multipliers[state, k]
                set_pattern(project, layout.patterns[k], slot + 1, multiplier)
            code, solves = run(project, clock.ctypes), solves + 1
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
                    if _read(get_node, project, node, en.HEAD, value) < layout.least_head[k]:
                        fault |= LOW_PRESSURE
                for k in range(len(layout.nodes) if details else 0):
                    head = _read(get_node, project, layout.nodes[k], en.HEAD, value)
                    lowest_head[state, k] = min(lowest_head[state, k], head)
                for k in range(len(flow) if details else 0):
                    flow[k] = _read(get_link, project, layout.links[k], en.FLOW, value)
                for k in range(tanks):
                    inflow[k] = layout.volume_per_flow_s * _read(
                        get_node, project, layout.nodes[k], en.DEMAND, value
                    )
                for k in range(pumps):
                    power_kw[k] = _read(get_link, project, layout.links[k], en.ENERGY, value)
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
                beyond, length_s = True, end_s - now_s
            for k in range(tanks):
                after = volume[k] + inflow[k] * (length_s + 1)
                if not beyond:
                    after = _read(get_node, project, layout.nodes[k], en.TANKVOLUME, value)
                gain[state, k] += after - volume[k]
                volume[k] = after
            for k in range(pumps):
                energy_kws[state, k] += length_s * power_kw[k]
            for k in range(len(flow) if details else 0):
                link_volume[state, k] += length_s * flow[k]
            peak_kw[state] = max(peak_kw[state], power_kw.sum())
            now_s += length_s

        for k, link in enumerate(layout.controlled):
            valves[state, k] = _link_state(get_link, project, link, layout.takes_setting[k], value)
        faults[state] = fault
        afresh = fault & DIVERGED != 0  # its flows are no place to start from
