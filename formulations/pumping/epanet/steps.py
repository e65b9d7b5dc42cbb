"""Steps from EPANET."""

import ctypes
import threading
from typing import TYPE_CHECKING

import numpy as np

from formulations.arrays import Floats
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.stepping import Layout, calls, step_states
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.hydraulics import States
from formulations.pumping.newton import HEAD_TOLERANCE_M
from formulations.pumping.steps import Batch, Step, StepSource

if TYPE_CHECKING:
    from formulations.pumping.problem import Problem

CLEARANCE = 1e-7  # of a level from a limit at which EPANET must not close the tank's links
WITHOUT_SETTING = (en.CVPIPE, en.PIPE, en.GPV)


class _Engine:
    """A project for one thread."""

    def __init__(self, problem: "Problem", text: str, pattern_ids: list[str]) -> None:
        case, network = problem.case, problem.network
        assert case.epanet
        self.project = project = Project(text, case.epanet.encoding)
        node_index = {name: index for index, name in project.node_ids.items()}
        link_index = {name: index for index, name in project.link_ids.items()}
        nodes = np.array([node_index[node.id] for node in case.nodes])
        tanks, closes = nodes[: network.tanks].tolist(), case.rules.full_tank == "closes"
        tops = np.array([self._top_level(tank) for tank in tanks])
        floors = np.array([project.node(tank, en.MINLEVEL) for tank in tanks])
        self.level_range = floors + CLEARANCE, tops - CLEARANCE * (not closes)
        controlled = [link for link in project.controlled_links if link not in project.pumps]
        patterns = [project.integer("getpatternindex", name.encode()) for name in pattern_ids]
        values = [project.pattern(pattern) for pattern in patterns]
        multipliers = np.zeros((len(values), max(map(len, values), default=0)))
        for row, own in zip(multipliers, values, strict=True):
            row[: len(own)] = own
        watched = np.isfinite(network.head_range_m[:, 0])
        self.layout = Layout(
            nodes=nodes,
            links=np.array([link_index[link.id] for link in case.links]),
            controlled=np.array(controlled, np.int64),
            takes_setting=np.array(
                [project.link_types[link] not in WITHOUT_SETTING for link in controlled], bool
            ),
            patterns=np.array(patterns, np.int64),
            pattern_lengths=np.array([len(own) for own in values], np.int64),
            multipliers=multipliers,
            watched=nodes[watched],
            least_head=(network.head_range_m[:, 0][watched] - HEAD_TOLERANCE_M) / project.length_m,
            least_volume=np.array([project.node(tank, en.MINVOLUME) for tank in tanks]),
            may_touch=network.may_touch_minimum,
            most_volume=np.array([np.inf if closes else project.node(tank, en.MAXVOLUME) for tank in tanks]),
            volume_per_flow_s=project.flow_m3h / 3600 / project.length_m**3,
            hydraulic_step_s=project.seconds(en.HYDSTEP),
            report_step_s=project.seconds(en.REPORTSTEP),
            pattern_step_s=project.seconds(en.PATTERNSTEP),
            pattern_start_s=project.seconds(en.PATTERNSTART),
        )
        # The toolkit's next time of report does not follow a jump of its clock, so the loop cuts the steps there.
        project.call("settimeparam", en.REPORTSTEP, ctypes.c_long(project.seconds(en.DURATION)))
        if project.option(en.UNBALANCED) < 0:  # go on, with no further trials, where the file says to stop
            project.call("setoption", en.UNBALANCED, ctypes.c_double(0))
        self.patterns_changed = False

    def _top_level(self, tank: int) -> float:
        """The toolkit reports it with a rounding error. Set anew, it is exactly where the tank counts as full."""
        project = self.project
        level = project.node(tank, en.MAXLEVEL)
        middle = (project.node(tank, en.MINLEVEL) + level) / 2
        project.call("setnodevalue", tank, en.TANKLEVEL, ctypes.c_double(middle))
        project.call("setnodevalue", tank, en.MAXLEVEL, ctypes.c_double(level))
        return level


class _Local(threading.local):
    engine: _Engine | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A worker process opens its own projects."""
        return _Local, ()


class EpanetSteps(StepSource):
    def __init__(self, problem: "Problem") -> None:
        script, flows = Script(problem.case), problem.case.flows
        self._problem, self._text, self._local = problem, script.for_stepping(), _Local()
        self._pattern_ids = [script.demand_pattern(index) for index in range(len(flows))]
        self._base_m3h = np.array([script.groups[flow.id].base_m3h for flow in flows])
        self.initial_valves = np.full(len(self._engine.layout.controlled), np.nan)

    @property
    def _engine(self) -> _Engine:
        self._local.engine = self._local.engine or _Engine(self._problem, self._text, self._pattern_ids)
        return self._local.engine

    def _extra_multipliers(self, problem: "Problem", step: int, batch: Batch) -> Floats:
        """What turns the case's flows into the batch's. It has no columns if the patterns can stay as they are."""
        engine, count = self._engine, len(batch.volume_m3)
        extra_m3h = np.zeros((count, len(self._base_m3h)))
        if batch.flow_m3h is not None:
            extra_m3h += batch.flow_m3h - self._problem.flow_m3h[:, problem.case_step[step]]
        engine.patterns_changed |= bool(extra_m3h.any())
        return extra_m3h / self._base_m3h if engine.patterns_changed else np.zeros((count, 0))

    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step:
        engine, network, count = self._engine, problem.network, len(batch.volume_m3)
        project, step_s = engine.project, problem.step_s[step]
        states, valves = States.blank(network, count, details), batch.valves.copy()
        gain, energy_kws = np.zeros((count, network.tanks)), np.zeros((count, network.pumps))
        peak_kw, full = np.zeros(count), batch.volume_m3 >= problem.max_m3 - CLEARANCE
        states.node_head_m[:] = np.inf
        levels = np.where(full, np.inf, network.level_m(batch.volume_m3) / project.length_m)
        step_states(
            calls(),
            project.address,
            engine.layout,
            np.zeros(1, ctypes.c_long),
            (int(problem.boundaries_s[step]), int(problem.boundaries_s[step + 1])),
            not batch.continued,
            step == problem.steps - 1,
            np.broadcast_to(batch.settings, energy_kws.shape).copy(),
            np.ascontiguousarray(levels.clip(*engine.level_range)),
            self._extra_multipliers(problem, step, batch),
            valves,
            gain,
            energy_kws,
            peak_kw,
            states.faults,
            states.link_flow_m3s,
            states.node_head_m,
        )
        volume_m3 = batch.volume_m3 + np.nan_to_num(gain) * project.length_m**3
        if problem.case.rules.full_tank == "closes":
            volume_m3 = np.minimum(volume_m3, problem.max_m3)
        power_kw = np.nan_to_num(energy_kws) / step_s
        states.power_kw[:] = power_kw @ np.eye(len(network.tariffs))[network.tariff_of]
        states.pump_power_kw[:] = power_kw[: len(states.pump_power_kw)]
        states.link_flow_m3s[:] *= project.flow_m3h / 3600 / step_s
        states.node_head_m[:] *= project.length_m
        return Step(volume_m3, valves, peak_kw, states)
