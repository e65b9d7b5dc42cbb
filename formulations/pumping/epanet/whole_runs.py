"""The compiled, unbroken run of a file for weeks, which takes down every steady state.

It takes the very steps that `runs.run_through` takes. Everything here is in the file's own units.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import inlined, kernel
from formulations.common.timeline import DAY_S
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.toolkit import FIRST_ERROR, UNBALANCED

RESTS, DELIVERS, STALLS = range(3)


class RunLayout(NamedTuple):
    """The toolkit's numbers for a case's elements, and what a run needs to know of them."""

    tanks: Ints
    pumps: Ints
    least_flow: float
    watched: Ints
    served: Ints
    """The junctions whose undelivered demand counts."""
    patterns: Ints
    multipliers: Floats
    """By (period of the patterns, flow)."""
    slots: Ints
    """Likewise: the place in the flow's pattern."""
    pattern_step_s: int
    pattern_offset_s: int


class SteadyStates(NamedTuple):
    """A row for each, in order of time."""

    length_s: Ints
    """How long it holds. The last of a run has 0."""
    power_kw: Floats
    """By pump, like the next."""
    duty: NDArray[np.int8]
    head: Floats
    """By tank, like the next."""
    inflow: Floats
    undelivered: Floats
    unbalanced: NDArray[np.bool_]


@inlined
def _read(get: Any, project: int, index: int, code: int, value: Floats) -> float:
    get(project, index, code, value.ctypes)
    return float(value[0])


@kernel
def run_on(
    toolkit: tuple[Any, ...],
    project: int,
    layout: RunLayout,
    clock: NDArray[Any],
    now_s: int,
    extra_multipliers: Floats,
    states: SteadyStates,
    watched_heads: Floats,
) -> int:
    """Fill `states` from that second on, and return how many. `extra_multipliers` is by (hour, flow).

    It also widens `watched_heads`, which is by (day, watched node, lowest or highest).
    """
    _, run, advance, _, set_pattern, _, _, get_node, get_link = toolkit
    value = np.zeros(1)
    for row in range(len(states.length_s)):
        period = (now_s + layout.pattern_offset_s) // layout.pattern_step_s
        hour = min(now_s // 3600, len(extra_multipliers) - 1)
        day = min(now_s // DAY_S, len(watched_heads) - 1)
        for k, pattern in enumerate(layout.patterns):
            multiplier = layout.multipliers[period, k] + extra_multipliers[hour, k]
            set_pattern(project, pattern, layout.slots[period, k], multiplier)
        code = run(project, clock.ctypes)
        states.unbalanced[row] = code == UNBALANCED or code > FIRST_ERROR
        for k, node in enumerate(layout.watched):
            head = _read(get_node, project, node, en.HEAD, value)
            watched_heads[day, k, 0] = min(watched_heads[day, k, 0], head)
            watched_heads[day, k, 1] = max(watched_heads[day, k, 1], head)
        for k, node in enumerate(layout.tanks):
            states.head[row, k] = _read(get_node, project, node, en.HEAD, value)
            states.inflow[row, k] = _read(get_node, project, node, en.DEMAND, value)
        for k, link in enumerate(layout.pumps):
            states.power_kw[row, k] = _read(get_link, project, link, en.ENERGY, value)
            is_on = _read(get_link, project, link, en.PUMP_STATE, value) != en.PUMP_CLOSED
            if is_on and _read(get_link, project, link, en.SETTING, value) > 0:
                stalls = _read(get_link, project, link, en.FLOW, value) < layout.least_flow
                states.duty[row, k] = STALLS if stalls else DELIVERS
        for node in layout.served:
            states.undelivered[row] += _read(get_node, project, node, en.DEMANDDEFICIT, value)
        if code > FIRST_ERROR:
            return row + 1
        advance(project, clock.ctypes)
        if clock[0] <= 0:
            return row + 1
        states.length_s[row] = clock[0]
        now_s += clock[0]
    return len(states.length_s)
