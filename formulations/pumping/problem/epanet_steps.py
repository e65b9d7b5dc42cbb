"""Steps from EPANET."""

import ctypes
import math
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.controls import WITHOUT_SETTING
from formulations.pumping.epanet.roles import Roles
from formulations.pumping.epanet.runs import MIN_PUMPED_M3H
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.series import find_served_junctions
from formulations.pumping.epanet.stepping import Layout, bind_calls, step_states
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.epanet.triggers import Guard, TriggerTable
from formulations.pumping.hydraulics.newton import (
    FLOW_LIMIT,
    FLOW_TOLERANCE_M3S,
    HEAD_TOLERANCE_M,
    SERVICE,
    WARNED,
)
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.steps import Batch, Extremes, HydraulicSimulator, Step

if TYPE_CHECKING:
    from formulations.pumping.problem.problem import Problem

CLEARANCE = 1e-7  # of a level from a limit at which EPANET must not close the tank's links
BRIM_SHARE = 1 - 1e-9  # of a tank's volume, from which it overflows


class _Engine:
    """A project for one thread."""

    def __init__(self, problem: "Problem", text: str, pattern_ids: list[str], roles: Roles) -> None:
        case = problem.case
        network = problem.network
        assert case.epanet
        self.project = project = Project(text, case.epanet.encoding)
        node_index = {name: index for index, name in project.node_ids.items()}
        link_index = {name: index for index, name in project.link_ids.items()}
        nodes = np.array([node_index[node.id] for node in case.nodes])
        tanks = nodes[: network.tanks].tolist()
        closes = problem.may_fill
        assert problem.own
        counts_deficit, counts_spill = np.isfinite(problem.own.service.losses_m3[-1])
        must_deliver = np.array([pump.id in problem.own.service.must_deliver for pump in case.pumps])
        full_volume = np.array([project.node(tank, en.MAXVOLUME) for tank in tanks])
        followers = roles.followers.values()
        tops = np.array([self._find_top_level(tank) for tank in tanks])
        floors = np.array([project.node(tank, en.MINLEVEL) for tank in tanks])
        self.level_range = floors + CLEARANCE, tops - CLEARANCE * ~closes
        controlled = roles.controlled
        patterns = [project.integer("getpatternindex", name.encode()) for name in pattern_ids]
        values = [project.pattern(pattern) for pattern in patterns]
        multipliers = np.zeros((len(values), max(map(len, values), default=0)))
        for row, own in zip(multipliers, values, strict=True):
            row[: len(own)] = own
        self.watched = np.isfinite(network.head_range_m).any(axis=1)
        self.layout = Layout(
            nodes=nodes,
            links=np.array([link_index[link.id] for link in case.links]),
            scheduled=~problem.own_control,
            least_flow=must_deliver * MIN_PUMPED_M3H / project.flow_m3h,
            controlled=np.array(controlled, np.int64),
            is_pump=np.array([link in project.pumps for link in controlled], bool),
            followers=np.array(list(roles.followers), np.int64),
            leaders=np.array(
                [[pump in f.leaders for pump in project.pumps] for f in followers], bool
            ).reshape(-1, network.pumps),
            follower_states=np.array([(f.while_running, f.while_resting) for f in followers], float).reshape(
                -1, 2
            ),
            takes_setting=np.array(
                [project.link_types[link] not in WITHOUT_SETTING for link in controlled], bool
            ),
            patterns=np.array(patterns, np.int64),
            pattern_lengths=np.array([len(own) for own in values], np.int64),
            multipliers=multipliers,
            watched=nodes[self.watched],
            served=np.array(list(find_served_junctions(project)) if counts_deficit else [], np.int64),
            spilling=np.flatnonzero([counts_spill and project.node(tank, en.CANOVERFLOW) for tank in tanks]),
            brim_volume=BRIM_SHARE * full_volume,
            least_volume=np.array([project.node(tank, en.MINVOLUME) for tank in tanks]),
            may_touch=network.may_touch_minimum,
            most_volume=np.where(closes, np.inf, full_volume),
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

    def _find_top_level(self, tank: int) -> float:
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


class EpanetSteps(HydraulicSimulator):
    """Its states of the valves end with two volumes in m3: the demand not delivered so far, and the water spilled."""

    def __init__(self, problem: "Problem", guards: Sequence[Guard] = ()) -> None:
        script = Script(problem.case, problem.own and problem.own.roles)
        flows = problem.case.flows
        self._problem = problem
        table = problem.triggers
        self._text = (
            script.for_stepping(guards)
            if table is None
            else script.with_triggers(table, own_demand_patterns=True)
        )
        self._roles = script.roles if table is None else script.roles.without_schedule(script.file)
        self.controlled = self._roles.controlled
        """The toolkit's numbers of the links whose states come first among the valves'."""
        self._local = _Local()
        self._pattern_ids = [script.demand_pattern(index) for index in range(len(flows))]
        self._base_m3h = np.array([script.groups[flow.id].base_m3h for flow in flows])
        self._hydraulic_step_s = self._engine.layout.hydraulic_step_s
        self._limits_flows = bool(np.isfinite(problem.network.limits.flow_range_m3s).any())
        self.initial_valves = np.r_[np.full(len(self.controlled), np.nan), 0.0, 0.0]

    def with_hydraulic_step(self, step_s: float) -> "EpanetSteps":
        return self.replace(_hydraulic_step_s=math.ceil(step_s))

    @property
    def _engine(self) -> _Engine:
        if self._local.engine is None:
            self._local.engine = _Engine(self._problem, self._text, self._pattern_ids, self._roles)
        return self._local.engine

    def _find_extra_multipliers(self, problem: "Problem", step: int, batch: Batch) -> Floats:
        """What turns the case's flows into the batch's. It has no columns if the patterns can stay as they are."""
        engine = self._engine
        count = len(batch.volume_m3)
        extra_m3h = np.zeros((count, len(self._base_m3h)))
        if batch.flow_m3h is not None:
            extra_m3h += batch.flow_m3h - self._problem.flow_m3h[:, problem.case_step[step]]
        engine.patterns_changed |= bool(extra_m3h.any())
        return extra_m3h / self._base_m3h if engine.patterns_changed else np.zeros((count, 0))

    def _find_loss_faults(self, problem: "Problem", step: int, losses_m3: Floats) -> NDArray[np.uint8]:
        """Falling behind the file's own operation is a warning, which steers the search; ending behind is a fault."""
        assert problem.own
        behind = (losses_m3 > problem.own.service.allowed_losses_m3(problem.boundaries_s[step + 1])).any(
            axis=1
        )
        too_much = (losses_m3 > problem.own.service.losses_m3[-1]).any(axis=1)
        return np.asarray(WARNED * behind | SERVICE * too_much, np.uint8)

    def _find_flow_faults(
        self, problem: "Problem", step: int, batch: Batch, flow_m3s: Floats
    ) -> NDArray[np.uint8]:
        """`flow_m3s` is by (state, link, least or most). A pump that is off has no limits."""
        least_m3s, most_m3s = problem.flow_range_m3s(step).T
        outside = (flow_m3s[..., 0] < least_m3s - FLOW_TOLERANCE_M3S) | (
            flow_m3s[..., 1] > most_m3s + FLOW_TOLERANCE_M3S
        )
        outside[:, : problem.network.switches] &= batch.settings > 0
        return np.asarray(FLOW_LIMIT * outside.any(axis=1), np.uint8)

    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step:
        assert batch.span_s is None and batch.source_head_m is None  # EPANET keeps to its own clock
        self.checkpoint()
        engine = self._engine
        network = problem.network
        project = engine.project
        count = len(batch.volume_m3)
        step_s = problem.step_s[step]
        states = States.blank(network, count, details or self._limits_flows or bool(network.metered))
        extremes = Extremes.blank(states)
        valves = np.ascontiguousarray(np.broadcast_to(batch.valves, (count, len(self.initial_valves))).copy())
        gain = np.zeros((count, network.tanks))
        losses = np.zeros((count, 2))
        energy_kws = np.zeros((count, network.pumps))
        peak_kw = np.zeros(count)
        activity = np.zeros((count, network.pumps, 4))
        full = batch.volume_m3 >= problem.max_m3 - CLEARANCE
        levels = np.where(full, np.inf, network.level_m(batch.volume_m3) / project.length_m)
        head_range_m = problem.head_range_m(step)[engine.watched] + HEAD_TOLERANCE_M * np.array([-1, 1])
        step_states(
            bind_calls(),
            project.address,
            engine.layout._replace(hydraulic_step_s=self._hydraulic_step_s),
            np.zeros(1, ctypes.c_long),
            (int(problem.boundaries_s[step]), int(problem.boundaries_s[step + 1])),
            not batch.continued,
            step == problem.steps - 1,
            head_range_m / project.length_m,
            np.broadcast_to(batch.settings, energy_kws.shape).copy(),
            np.ascontiguousarray(levels.clip(*engine.level_range)),
            self._find_extra_multipliers(problem, step, batch),
            valves,
            gain,
            losses,
            energy_kws,
            peak_kw,
            activity,
            states.faults,
            states.link_flow_m3s,
            extremes.head_m,
            extremes.flow_m3s,
        )
        volume_m3 = batch.volume_m3 + np.nan_to_num(gain) * project.length_m**3
        valves[:, -2:] += np.nan_to_num(losses) * project.length_m**3
        power_kw = np.nan_to_num(energy_kws) / step_s
        extremes.head_m[:] *= project.length_m
        extremes.flow_m3s[:] *= project.flow_m3h / 3600
        states.power_kw[:] = power_kw @ np.eye(network.meters)[network.tariff_of]
        states.pump_power_kw[:] = power_kw[: len(states.pump_power_kw)]
        states.link_flow_m3s[:] *= project.flow_m3h / 3600 / step_s
        if network.metered:
            states.power_kw[:, network.water_meters] = 3600 * states.link_flow_m3s @ network.draws
        states.node_head_m[:] = extremes.head_m[..., 0]
        states.faults[:] |= self._find_loss_faults(problem, step, valves[:, -2:])
        if self._limits_flows:
            states.faults[:] |= self._find_flow_faults(problem, step, batch, extremes.flow_m3s)
        return Step(problem.without_overfill(volume_m3), valves, peak_kw, states, extremes, activity=activity)


def operate_on_triggers(problem: "Problem", table: TriggerTable) -> "Problem":
    """The problem of an .inp file that runs on those trigger levels in EPANET, with no schedule and no margins."""
    other = problem.with_margins(np.zeros_like(problem.margins_m3)).without_hydraulic_margins()
    other = other.replace(triggers=table, own_control=np.ones_like(problem.own_control), zones=[])
    return other.replace(simulator=EpanetSteps(other))


def operate_with_guards(problem: "Problem", guards: Sequence[Guard]) -> "Problem":
    """The problem of an .inp file in EPANET, where those controls may override the schedule."""
    return problem.with_simulator(EpanetSteps(problem, guards)).replace(zones=[])
