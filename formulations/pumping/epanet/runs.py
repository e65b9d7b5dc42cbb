"""A file run from start to end, as EPANET itself runs it. It shares nothing with the search's steps."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from formulations.common.arrays import Floats, Ints
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.series import find_served_junctions, price_of, read_pattern_value
from formulations.pumping.epanet.toolkit import FIRST_ERROR, UNBALANCED, Project

AT_LIMIT_M = 1e-9
MIN_PUMPED_M3H = 0.01  # a running pump that delivers less stands against a closed line
WARNINGS = {
    UNBALANCED: "it cannot balance the network",
    2: "its solution may be unstable",
    3: "part of the network is cut off",
    4: "a pump cannot deliver enough flow or head",
    5: "a valve cannot deliver enough flow",
    6: "there are negative pressures",
}


@dataclass
class EpanetRun:
    """Events are given by the second at which they first happen."""

    pump_ids: list[str]
    pump_cost: Floats
    """Of each one's energy, at the file's prices."""
    carried_m3: Floats
    """By (forwards or backwards, link as the toolkit numbers it from 1)."""
    peak_kw: float = 0.0
    unbalanced_s: int | None = None
    halted: bool = False
    warnings: dict[str, int] = field(default_factory=dict)
    emptied: dict[str, int] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)
    final_level_m: dict[str, float] = field(default_factory=dict)
    lowest_pressure_m: dict[str, float] = field(default_factory=dict)
    highest_pressure_m: dict[str, float] = field(default_factory=dict)
    without_pressure: set[str] = field(default_factory=set)
    """The junctions that draw water at a negative pressure while no tank has run empty."""
    dead_headed: dict[str, int] = field(default_factory=dict)
    """The pumps that run and deliver nothing."""
    delivered_m3: float = 0.0
    spilled_m3: dict[str, float] = field(default_factory=dict)
    times_s: list[int] = field(default_factory=lambda: [0])
    losses_m3: list[tuple[float, float]] = field(default_factory=lambda: [(0.0, 0.0)])
    """At each of `times_s`: the demand that has not been delivered so far, and the water spilled."""
    levels_m: list[list[float]] = field(default_factory=list)
    """At each of `times_s`, by tank."""
    speeds: list[list[float]] = field(default_factory=list)
    """From each of `times_s` to the next, by pump. 0 is off."""
    power_kw: list[list[float]] = field(default_factory=list)
    """Likewise."""
    drawn_m3: dict[str, list[float]] = field(default_factory=dict)
    """By reservoir: the water that has left it by each of `times_s`."""
    turnover_s: float = math.inf
    """The least time in which a tank would pass from one limit to the other, at the flows of some moment."""

    @property
    def energy_cost(self) -> float:
        return float(self.pump_cost.sum())

    @property
    def energy_kwh(self) -> Floats:
        """By pump."""
        return np.asarray(np.diff(self.times_s) @ np.reshape(self.power_kw, (-1, len(self.pump_ids))) / 3600)

    @property
    def starts(self) -> Ints:
        """By pump, after the first moment."""
        running = np.reshape(self.speeds, (-1, len(self.pump_ids))) > 0
        return np.asarray((running[1:] & ~running[:-1]).sum(axis=0))

    def find_peaks_kw(self, boundaries_s: Ints) -> Floats:
        """By step: the highest total power."""
        peak_kw = np.zeros(len(boundaries_s) - 1)
        for first_s, end_s, power_kw in zip(self.times_s, self.times_s[1:], self.power_kw, strict=False):
            touched = (boundaries_s[:-1] < end_s) & (boundaries_s[1:] > first_s)
            peak_kw[touched] = np.maximum(peak_kw[touched], sum(power_kw))
        return peak_kw

    def find_levels_m(self, times_s: Ints) -> Floats:
        """By (time, tank)."""
        return np.column_stack([np.interp(times_s, self.times_s, own) for own in np.transpose(self.levels_m)])

    def average_per_step(self, values: ArrayLike, boundaries_s: Ints) -> Floats:
        """By (step, pump): the means of values like `speeds`. They are 0 once the run has ended."""
        amounts = np.diff(self.times_s)[:, None] * np.reshape(values, (-1, len(self.pump_ids)))
        so_far = np.vstack([np.zeros(len(self.pump_ids)), amounts.cumsum(axis=0)])
        at_boundaries = np.column_stack(
            [np.interp(boundaries_s, self.times_s, column) for column in so_far.T]
        )
        return np.asarray(np.diff(at_boundaries, axis=0) / np.diff(boundaries_s)[:, None])


class _Recorder:
    """Takes down each steady state of a run."""

    def __init__(self, project: Project) -> None:
        self._project = project
        self.run = EpanetRun(
            list(project.pumps.values()),
            np.zeros(len(project.pumps)),
            np.zeros((2, len(project.link_types) + 1)),
        )
        self._tanks = project.nodes_of(en.TANK)
        self._reservoirs = project.nodes_of(en.RESERVOIR)
        self.run.drawn_m3 = {name: [0.0] for name in self._reservoirs.values()}
        self._junctions = project.nodes_of(en.JUNCTION)
        self._served = list(find_served_junctions(project))
        self._prices = {pump: price_of(project, pump) for pump in project.pumps}
        self._elevation = project.node_values(en.ELEVATION)
        self._lowest_m = np.full(len(self._elevation), np.inf)
        self._highest_m = -self._lowest_m

    def note_state(self, code: int, now_s: int) -> dict[str, float]:
        """Returns the flow in m3/h that each tank spills."""
        project = self._project
        run = self.run
        height_m = (project.node_values(en.HEAD) - self._elevation) * project.length_m
        if code:
            run.warnings.setdefault(WARNINGS.get(code, "it cannot solve the network's equations"), now_s)
        if (code == UNBALANCED or code > FIRST_ERROR) and run.unbalanced_s is None:
            run.unbalanced_s = now_s
        spill_m3h = {
            name: self._note_tank(tank, float(height_m[tank]), now_s) for tank, name in self._tanks.items()
        }
        run.levels_m.append(height_m[list(self._tanks)].tolist())
        self._lowest_m = np.minimum(self._lowest_m, height_m)
        self._highest_m = np.maximum(self._highest_m, height_m)
        if code and not run.emptied and run.unbalanced_s is None:
            dry = np.flatnonzero((height_m < 0) & (project.node_values(en.DEMAND) > 0)).tolist()
            run.without_pressure |= {self._junctions[node] for node in dry if node in self._junctions}
        return spill_m3h

    def _note_tank(self, tank: int, level_m: float, now_s: int) -> float:
        project = self._project
        run = self.run
        name = self._tanks[tank]
        least_m = project.node(tank, en.MINLEVEL) * project.length_m
        full = level_m >= project.node(tank, en.MAXLEVEL) * project.length_m - AT_LIMIT_M
        inflow_m3h = project.node(tank, en.DEMAND) * project.flow_m3h
        # A tank may begin at a limit, and one that still holds water may touch its minimum.
        turns = least_m > 0 and inflow_m3h > 0
        if now_s and level_m <= least_m + AT_LIMIT_M and not turns:
            run.emptied.setdefault(name, now_s)
        if now_s and full:
            run.filled.setdefault(name, now_s)
        run.final_level_m[name] = level_m
        if inflow_m3h:
            range_m3 = (
                project.node(tank, en.MAXVOLUME) - project.node(tank, en.MINVOLUME)
            ) * project.length_m**3
            run.turnover_s = min(run.turnover_s, 3600 * range_m3 / abs(inflow_m3h))
        return max(inflow_m3h, 0.0) if full and project.node(tank, en.CANOVERFLOW) else 0.0

    def advance(self, now_s: int, spill_m3h: dict[str, float]) -> int:
        """Let the present flows go on until the next hydraulic event. Returns the seconds to it."""
        project = self._project
        run = self.run
        power_kw = {pump: project.link(pump, en.ENERGY) for pump in project.pumps}
        speeds = {
            pump: 0.0
            if project.link(pump, en.PUMP_STATE) == en.PUMP_CLOSED
            else project.link(pump, en.SETTING)
            for pump in project.pumps
        }
        dead_headed = [
            name
            for pump, name in project.pumps.items()
            if speeds[pump] > 0 and project.link(pump, en.FLOW) * project.flow_m3h < MIN_PUMPED_M3H
        ]
        delivered_m3h = project.node_values(en.DEMANDFLOW)[self._served].sum() * project.flow_m3h
        undelivered_m3h = project.node_values(en.DEMANDDEFICIT)[self._served].sum() * project.flow_m3h
        flows_m3h = project.link_values(en.FLOW) * project.flow_m3h
        drawn_m3h = [-project.node(node, en.DEMAND) * project.flow_m3h for node in self._reservoirs]
        length_s = project.advance()
        if not length_s:
            return 0
        hours = length_s / 3600
        for place, (pump, (price, pattern)) in enumerate(self._prices.items()):
            run.pump_cost[place] += (
                power_kw[pump] * hours * price * read_pattern_value(project, pattern, now_s)
            )
        run.carried_m3 += hours * np.maximum([flows_m3h, -flows_m3h], 0)
        for so_far_m3, flow_m3h in zip(run.drawn_m3.values(), drawn_m3h, strict=True):
            so_far_m3.append(so_far_m3[-1] + hours * flow_m3h)
        run.peak_kw = max(run.peak_kw, sum(power_kw.values()))
        for name in dead_headed:
            run.dead_headed.setdefault(name, now_s)
        for name, flow_m3h in spill_m3h.items():
            run.spilled_m3[name] = run.spilled_m3.get(name, 0.0) + hours * flow_m3h
        run.delivered_m3 += hours * float(delivered_m3h)
        run.speeds.append(list(speeds.values()))
        run.power_kw.append(list(power_kw.values()))
        run.times_s.append(now_s + length_s)
        run.losses_m3.append(
            (run.losses_m3[-1][0] + hours * float(undelivered_m3h), sum(run.spilled_m3.values()))
        )
        return length_s

    def finish(self, now_s: int) -> EpanetRun:
        run = self.run
        run.halted = now_s < self._project.seconds(en.DURATION)
        run.lowest_pressure_m = {name: float(self._lowest_m[node]) for node, name in self._junctions.items()}
        run.highest_pressure_m = {
            name: float(self._highest_m[node]) for node, name in self._junctions.items()
        }
        return run


def run_through(project: Project, until_s: float = math.inf) -> EpanetRun:
    recorder = _Recorder(project)
    project.call("initH", 0)
    while True:
        code, now_s = project.solve()
        spill_m3h = recorder.note_state(code, now_s)
        if code > FIRST_ERROR or now_s >= until_s or not recorder.advance(now_s, spill_m3h):
            return recorder.finish(now_s)
