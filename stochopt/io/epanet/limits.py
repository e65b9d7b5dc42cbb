"""What is checked of an .inp file before anything is simulated: its size, its numbers and its steps."""

import math
import re

from formulations.common.errors import InputError
from formulations.common.timeline import DAY_S
from formulations.pumping.case.case import MAX_EPANET_LINKS
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.lines import Lines
from formulations.pumping.epanet.toolkit import Project

MAX_NUMBER = 1e15
MAX_LINK_STATES_A_DAY = 50_000_000
_ELEMENTS = ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "PATTERNS", "CURVES")
_OTHER_NUMBERS = ("DEMANDS", "EMITTERS", "STATUS", "CONTROLS", "ENERGY", "TIMES", "OPTIONS", "LEAKAGE")
_MAY_BE_HUGE = re.compile(r"[+-]?(nan|inf(inity)?|[\d.]+e\+?\d+|\d{16,}\.?\d*)", re.IGNORECASE)


def _is_beyond_range(token: str) -> bool:
    try:
        return bool(_MAY_BE_HUGE.fullmatch(token)) and not abs(float(token)) < MAX_NUMBER
    except ValueError:
        return False


def _refuse_other_formats(lines: Lines) -> None:
    """EPANET's own errors for these name only a word that it stumbles on."""
    options = {first.upper() for _, (first, *_) in lines.entries("OPTIONS")}
    if options & {"FLOW_UNITS", "FLOW_ROUTING"} or any(
        map(lines.count, ("CONDUITS", "OUTFALLS", "SUBCATCHMENTS"))
    ):
        raise InputError(
            "this is a SWMM model, and not an EPANET one; state its wet well and pumps in a case file"
        )
    for row, (name, *rest) in lines.entries("PUMPS"):
        if len(rest) > 2 and all(re.fullmatch(r"[\d.]+", token) for token in rest[2:]):
            raise InputError(
                f"line {row + 1}: pump {name} is in the form of EPANET 1, which EPANET 2.3 does not read; write "
                f'"{name} {rest[0]} {rest[1]} {_restate_pump(name, rest[2:])}'
            )


def _restate_pump(name: str, numbers: list[str]) -> str:
    """The old line has a power; or a head and its flow; or the head at no flow, and two such pairs."""
    if len(numbers) == 1:
        return f'POWER {numbers[0]}"'
    first = len(numbers) > 2
    points = [("0", numbers[0])] * first + list(zip(numbers[first + 1 :: 2], numbers[first::2], strict=False))
    return f'HEAD {name}", and under [CURVES] ' + " and ".join(
        f'"{name} {flow} {head}"' for flow, head in points
    )


def check_text(text: str) -> None:
    lines = Lines(text)
    _refuse_other_formats(lines)
    if (links := sum(lines.count(section) for section in ("PIPES", "PUMPS", "VALVES"))) > MAX_EPANET_LINKS:
        raise InputError(
            f"it has {links:,} links, and may have at most {MAX_EPANET_LINKS}; skeletonise the network"
        )
    # EPANET takes nan and inf for numbers. They may be ids too, and so may 1e20.
    ids = set()
    suspects = []
    for section in (*_ELEMENTS, *_OTHER_NUMBERS):
        for row, (first, *rest) in lines.entries(section):
            if section in _ELEMENTS:
                ids.add(first)
            suspects += [(row, token) for token in rest if _is_beyond_range(token)]
    for row, token in sorted(suspects):
        if token not in ids:
            raise InputError(
                f"line {row + 1}: {token[:40]!r} is no finite number below {MAX_NUMBER:g}; correct it"
            )


def find_state_step_s(project: Project) -> int:
    """EPANET solves the network at least this often."""
    return max(min(project.seconds(code) for code in (en.HYDSTEP, en.PATTERNSTEP, en.REPORTSTEP)), 1)


def check_steps(project: Project) -> None:
    step_s = find_state_step_s(project)
    links = len(project.indices(en.LINKCOUNT))
    if links * DAY_S / step_s > MAX_LINK_STATES_A_DAY:
        raise InputError(
            f"its shortest time step, of {step_s} s, is too short for {links:,} links; make its hydraulic, pattern "
            f"and report steps at least {math.ceil(links * DAY_S / MAX_LINK_STATES_A_DAY)} s long"
        )
