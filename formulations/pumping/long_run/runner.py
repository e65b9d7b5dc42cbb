"""Running an .inp file in EPANET for days on end, under its own controls or a table of trigger levels."""

import ctypes
import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.timeline import DAY_S
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.runs import MIN_PUMPED_M3H
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.series import find_served_junctions
from formulations.pumping.epanet.stepping import bind_calls
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.epanet.triggers import LEVEL_PREMISE, TriggerTable, state_level
from formulations.pumping.epanet.whole_runs import RunLayout, SteadyStates, run_on
from formulations.pumping.long_run.month import DAYS
from formulations.pumping.problem.own_operation import Unbalanced, with_damping
from formulations.pumping.problem.problem import Problem

LINK_STATES_AT_ONCE = 300_000  # between two looks at the clock
MAX_OWN_STATES_A_DAY = 5_000  # beyond the regular ones
STATES_FACTOR = 5  # times those of the file's own controls; more means that some controls chatter
STATES_A_PUMP = 20
ROUGH_STEPS_S = (3600, 1800, 900)
MIN_STEPS_A_TURNOVER = 8
ROUGH_ACCURACY = 0.01
CLEARANCE = 1e-6  # of an initial level from its limits, which the toolkit reports with a rounding error


class Trace(NamedTuple):
    """A run's steady states, a row each. The last is that of its end, and lasts no time."""

    time_s: Ints
    length_s: Ints
    power_kw: Floats
    """By pump, like the next."""
    duty: NDArray[np.int8]
    level_m: Floats
    """By tank, like the next."""
    inflow_m3h: Floats
    undelivered_m3h: Floats
    unbalanced: Bools
    pressure_m: Floats
    """By (day, watched node, lowest or highest)."""


def _coarsen(project: Project, turnover_s: float) -> None:
    """Steps and patterns of up to an hour, and a looser accuracy."""
    project.call("setoption", en.ACCURACY, ctypes.c_double(max(project.option(en.ACCURACY), ROUGH_ACCURACY)))
    own_s = project.seconds(en.PATTERNSTEP)
    fitting = (
        s
        for s in ROUGH_STEPS_S
        if MIN_STEPS_A_TURNOVER * s <= turnover_s and not project.seconds(en.PATTERNSTART) % s
    )
    if (step_s := next(fitting, 0)) <= project.seconds(en.HYDSTEP):
        return
    has_speeds = any(project.link(pump, en.LINKPATTERN) for pump in project.pumps)  # whose mean is no speed
    if own_s < step_s and not step_s % own_s and not has_speeds:
        for index in project.indices(en.PATCOUNT):
            values = project.pattern(index)
            means = (
                np.resize(values, math.lcm(len(values), step_s // own_s)).reshape(-1, step_s // own_s).mean(1)
            )
            project.call("setpattern", index, ctypes.c_void_p(means.ctypes.data), len(means))
        project.call("settimeparam", en.PATTERNSTEP, ctypes.c_long(step_s))
    for code in (en.REPORTSTEP, en.HYDSTEP):
        project.call("settimeparam", code, ctypes.c_long(step_s))


class Runner:
    """Each thread keeps projects of its own, and sets their rules' levels anew for each table.

    Attributes:
        watched: The case's numbers of the nodes whose pressures are taken down.
        link_states_a_day: A measure of the work that a day takes.
    """

    def __init__(self, problem: Problem, rough: bool = False) -> None:
        """A `rough` one is for a search: it has longer steps, and damping whether the case needs that or not."""
        assert problem.own
        self._problem = problem
        self._rough = rough
        case = problem.case
        self._script = Script(with_damping(case) if rough else case, problem.own.roles)
        self._is_damped = rough or bool(case.epanet and case.epanet.damped)
        self._local = threading.local()
        self._base_m3h = np.array([self._script.groups[flow.id].base_m3h for flow in case.flows])
        self._bottom_m = np.array([tank.bottom_m for tank in case.tanks])
        served = np.isin([node.id for node in case.nodes], list(case.demand_nodes))
        self.watched = np.flatnonzero(served | np.isfinite(problem.network.head_range_m).any(axis=1))
        own = problem.own.run
        self._states_a_day = math.ceil(len(own.times_s) * DAY_S / max(own.times_s[-1], 3600))
        self.link_states_a_day = self._states_a_day * problem.network.links

    def _open(self, table: TriggerTable) -> tuple[Project, RunLayout]:
        problem = self._problem
        assert problem.own
        script = self._script
        text = script.with_triggers(table, own_demand_patterns=True, merged=False)
        project = Project(text, script.encoding)
        if project.option(en.UNBALANCED) < 0:  # go on, where the file says to stop
            project.call("setoption", en.UNBALANCED, ctypes.c_double(0))
        if self._rough:
            _coarsen(project, problem.own.run.turnover_s)
        index_of = {name: index for index, name in project.node_ids.items()}
        nodes = np.array([index_of[node.id] for node in problem.case.nodes])
        step_s = project.seconds(en.PATTERNSTEP)
        first_period, offset_s = divmod(project.seconds(en.PATTERNSTART), step_s)
        periods = first_period + np.arange((DAYS * DAY_S + offset_s) // step_s + 1)
        names = map(script.demand_pattern, range(len(self._base_m3h)))
        patterns = [project.integer("getpatternindex", name.encode()) for name in names]
        values = [project.pattern(pattern) for pattern in patterns]
        multipliers = np.reshape([np.take(own, periods, mode="wrap") for own in values], (-1, len(periods)))
        return project, RunLayout(
            tanks=nodes[: problem.network.tanks],
            pumps=np.array(list(project.pumps)),
            least_flow=MIN_PUMPED_M3H / project.flow_m3h,
            watched=nodes[self.watched],
            served=np.array(
                list(find_served_junctions(project)) if project.pressure_driven else [], np.int64
            ),
            patterns=np.array(patterns, np.int64),
            multipliers=np.ascontiguousarray(multipliers.T),
            slots=periods[:, None] % np.array([len(own) for own in values], np.int64) + 1,
            pattern_step_s=step_s,
            pattern_offset_s=offset_s,
        )

    def prepare(self, table: TriggerTable) -> tuple[Project, RunLayout]:
        """One project is kept for the file's controls, and one for the last table's switches and periods."""
        kept = vars(self._local).setdefault("projects", {})
        form = table.switches, table.periods, None if self._rough else table.level_m.tobytes()
        if kept.get(bool(table.switches), [None])[0] != form:
            kept[bool(table.switches)] = form, *self._open(table)
        _, project, layout = kept[bool(table.switches)]
        first = len(project.indices(en.RULECOUNT)) - table.level_m.size + 1
        for rule, level_m in enumerate(table.level_m.ravel().tolist(), first):
            level = ctypes.c_double(state_level(level_m, project.length_m))
            project.call("setpremisevalue", rule, LEVEL_PREMISE, level)
        return project, layout

    def run(
        self,
        table: TriggerTable,
        extra_m3h: Floats,
        initial_m: Floats | None = None,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> Trace:
        """For as many days as `extra_m3h` has, which is added to the flows by (hour, flow). It may end early.

        It raises Unbalanced at once, if damping has not been tried.
        """
        network = self._problem.network
        project, layout = self.prepare(table)
        days = len(extra_m3h) // 24
        for tank, level_m in zip(layout.tanks.tolist(), () if initial_m is None else initial_m, strict=False):
            least, most = (project.node(tank, code) for code in (en.MINLEVEL, en.MAXLEVEL))
            level = np.clip(level_m / project.length_m, least + CLEARANCE, most - CLEARANCE)
            project.call("setnodevalue", tank, en.TANKLEVEL, ctypes.c_double(level))
        project.call("settimeparam", en.DURATION, ctypes.c_long(days * DAY_S))
        project.call("initH", en.INITFLOW)
        multipliers = np.ascontiguousarray(extra_m3h / self._base_m3h)
        heads = np.tile([np.inf, -np.inf], (days, len(self.watched), 1))
        most_a_day = self._states_a_day + MAX_OWN_STATES_A_DAY
        if table.switches:
            most_a_day = STATES_FACTOR * self._states_a_day + STATES_A_PUMP * network.pumps
        rows = max(min(LINK_STATES_AT_ONCE // network.links, 2 * days * self._states_a_day), 1)
        parts: list[list[np.ndarray]] = []
        now_s = 0
        while len(parts) * rows < days * most_a_day and (not parts or parts[-1][0][-1]):
            checkpoint()
            by_pump, by_tank = (rows, network.pumps), (rows, network.tanks)
            states = SteadyStates(
                np.zeros(rows, np.int64),
                np.zeros(by_pump),
                np.zeros(by_pump, np.int8),
                np.zeros(by_tank),
                np.zeros(by_tank),
                np.zeros(rows),
                np.zeros(rows, bool),
            )
            clock = np.zeros(1, ctypes.c_long)
            count = run_on(bind_calls(), project.address, layout, clock, now_s, multipliers, states, heads)
            if states.unbalanced.any() and not self._is_damped:
                raise Unbalanced
            parts.append([np.asarray(column)[:count] for column in states])
            now_s += int(states.length_s.sum())
        length_s, power_kw, duty, head, inflow, undelivered, unbalanced = map(
            np.concatenate, zip(*parts, strict=True)
        )
        length_s[-1] = 0
        return Trace(
            length_s.cumsum() - length_s,
            length_s,
            np.nan_to_num(power_kw),
            duty,
            np.nan_to_num(head * project.length_m - self._bottom_m),
            np.nan_to_num(inflow * project.flow_m3h),
            undelivered * project.flow_m3h,
            unbalanced,
            heads * project.length_m - network.elevation_m[self.watched, None],
        )
