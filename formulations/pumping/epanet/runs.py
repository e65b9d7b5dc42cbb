"""A file run from start to end, as EPANET itself runs it. It shares nothing with the search's steps."""

from dataclasses import dataclass, field

import numpy as np

from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.series import pattern_value, price_of
from formulations.pumping.epanet.toolkit import FIRST_ERROR, UNBALANCED, Project

AT_LIMIT_M = 1e-9
WARNINGS = {
    UNBALANCED: "it cannot balance the network",
    2: "its solution may be unstable",
    3: "part of the network is cut off",
    4: "a pump cannot deliver enough flow or head",
    5: "a valve cannot deliver enough flow",
    6: "there are negative pressures",
}


@dataclass
class Run:
    """Events are given by the second at which they first happen."""

    pump_ids: list[str]
    energy_cost: float = 0.0
    peak_kw: float = 0.0
    unbalanced_s: int | None = None
    halted: bool = False
    warnings: dict[str, int] = field(default_factory=dict)
    emptied: dict[str, int] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)
    final_level_m: dict[str, float] = field(default_factory=dict)
    lowest_pressure_m: dict[str, float] = field(default_factory=dict)
    without_pressure: set[str] = field(default_factory=set)
    """The junctions that draw water at a negative pressure while no tank has run empty."""


def run_through(project: Project) -> Run:
    tanks, junctions = project.nodes_of(en.TANK), project.nodes_of(en.JUNCTION)
    limits_m = {
        k: [project.node(k, code) * project.length_m for code in (en.MINLEVEL, en.MAXLEVEL)] for k in tanks
    }
    run, elevation = Run(list(project.pumps.values())), project.node_values(en.ELEVATION)
    prices = {pump: price_of(project, pump) for pump in project.pumps}
    lowest_m, length_s = np.full(len(elevation), np.inf), 1
    project.call("initH", 0)
    while length_s:
        code, now_s = project.solve()
        height_m = (project.node_values(en.HEAD) - elevation) * project.length_m
        if code:
            run.warnings.setdefault(WARNINGS.get(code, "it cannot solve the network's equations"), now_s)
        if (code == UNBALANCED or code > FIRST_ERROR) and run.unbalanced_s is None:
            run.unbalanced_s = now_s
        for tank, name in tanks.items():
            # A tank may begin at a limit, and one that still holds water may touch its minimum.
            turns = limits_m[tank][0] > 0 and project.node(tank, en.DEMAND) > 0
            if now_s and height_m[tank] <= limits_m[tank][0] + AT_LIMIT_M and not turns:
                run.emptied.setdefault(name, now_s)
            if now_s and height_m[tank] >= limits_m[tank][1] - AT_LIMIT_M:
                run.filled.setdefault(name, now_s)
            run.final_level_m[name] = float(height_m[tank])
        lowest_m = np.minimum(lowest_m, height_m)
        if code and not run.emptied and run.unbalanced_s is None:
            dry = np.flatnonzero((height_m < 0) & (project.node_values(en.DEMAND) > 0)).tolist()
            run.without_pressure |= {junctions[node] for node in dry if node in junctions}
        power_kw = {pump: project.link(pump, en.ENERGY) for pump in project.pumps}
        length_s = 0 if code > FIRST_ERROR else project.advance()
        for pump, (price, pattern) in prices.items():
            run.energy_cost += (
                power_kw[pump] * length_s / 3600 * price * pattern_value(project, pattern, now_s)
            )
        run.peak_kw = max(run.peak_kw, sum(power_kw.values()) if length_s else 0.0)
    run.halted = now_s < project.seconds(en.DURATION)
    run.lowest_pressure_m = {name: float(lowest_m[node]) for node, name in junctions.items()}
    return run
