"""What a table of trigger levels comes to in EPANET: its costs and how far it misses each limit, in numbers."""

import ctypes
import threading
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.runs import MIN_PUMPED_M3H
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.series import find_served_junctions, price_of
from formulations.pumping.epanet.stepping import bind_calls
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.epanet.whole_runs import RunLayout, RunTotals, run_whole
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.trigger_replay import list_start_limits

FLOOR_CLEARANCE_M = 0.01
SOLVES_FACTOR = 10  # times those of the file's own run; more means that some controls chatter
# A miss of 1 is that of a whole tank's range, or one of these.
UNIT_PRESSURE_M = 10.0
UNIT_S = 4 * 3600
UNIT_STARTS = 10


class TriggerTrial(NamedTuple):
    pump_cost: Floats
    """Of its energy and its starts."""
    peak_charge: float
    stored_m3: Floats
    slack: Floats
    """How far it stays from each limit that alpha covers: the tanks' floors and tops, and the stated pressures."""
    miss: Floats
    """Of each other limit; 0 where it is kept."""

    @property
    def cost(self) -> float:
        return float(self.pump_cost.sum() + self.peak_charge)


class Trials:
    """Runs tables that all have the switches and periods of the first. Each thread has its own project."""

    def __init__(self, problem: Problem, script: Script, first: TriggerTable) -> None:
        case = problem.case
        network = problem.network
        assert problem.own
        self._problem = problem
        self._service = problem.own.service
        self._script = script
        self._text = script.with_triggers(first, own_demand_patterns=True)
        self._rules = first.level_m.size
        self._local = threading.local()
        self._base_m3h = np.array([script.groups[flow.id].base_m3h for flow in case.flows])
        self._bottom_m = np.array([tank.bottom_m for tank in case.tanks])
        self._limits_m = network.level_m(np.array([problem.min_m3, problem.max_m3]))
        self._final_m = np.array([tank.final_range_m for tank in case.tanks]).T
        self._floor_m = np.maximum(
            network.level_m(problem.min_m3 + problem.margins_m3[0].max(axis=0)),
            np.minimum(self._limits_m[0] + FLOOR_CLEARANCE_M, network.level_m(problem.initial_m3)),
        )
        self._watched = np.flatnonzero(np.isfinite(network.head_range_m).any(axis=1))
        stated = case.stated_pressures_m
        self._is_stated = np.array(
            [
                [limit is not None for limit in stated.get(case.nodes[node].id, (None, None))]
                for node in self._watched
            ],
            bool,
        ).reshape(-1, 2)
        self._must_deliver = np.array([pump.id in problem.own.service.must_deliver for pump in case.pumps])
        self._starts_left = list_start_limits(problem)
        self._cost_per_start = np.array([pump.cost_per_start for pump in case.pumps])

    def locate_limits(self) -> tuple[Ints, Ints]:
        """A node for each entry of a trial's `slack`, and of its `miss`. -1 stands for the whole network."""
        network = self._problem.network
        tanks = np.arange(network.tanks)
        by_side = self._watched[:, None].repeat(2, axis=1)
        pumps = network.ends[: network.pumps, 1]
        return np.r_[tanks, tanks, by_side[self._is_stated]], np.r_[
            tanks, tanks, self._watched, pumps, pumps, -1, -1, -1
        ]

    def _lay_out(self, project: Project) -> RunLayout:
        problem = self._problem
        assert problem.own
        index_of = {name: index for index, name in project.node_ids.items()}
        nodes = np.array([index_of[node.id] for node in problem.case.nodes])
        step_s = project.seconds(en.PATTERNSTEP)
        first_period, offset_s = divmod(project.seconds(en.PATTERNSTART), step_s)
        periods = first_period + np.arange((problem.boundaries_s[-1] + offset_s) // step_s + 1)

        def follow_pattern(pattern: int) -> Floats:
            return np.take(project.pattern(pattern), periods, mode="wrap")

        names = map(self._script.demand_pattern, range(len(self._base_m3h)))
        patterns = np.array([project.integer("getpatternindex", name.encode()) for name in names], np.int64)
        lengths = np.array([len(project.pattern(pattern)) for pattern in patterns.tolist()], np.int64)
        prices = (price_of(project, pump) for pump in project.pumps)
        counts_deficit = np.isfinite(self._service.losses_m3[-1, 0])
        return RunLayout(
            tanks=nodes[: problem.network.tanks],
            head_range=np.ascontiguousarray((self._bottom_m + self._limits_m).T / project.length_m),
            pumps=np.array(list(project.pumps)),
            least_flow=MIN_PUMPED_M3H / project.flow_m3h,
            watched=nodes[self._watched],
            served=np.array(list(find_served_junctions(project)) if counts_deficit else [], np.int64),
            first_rule=len(project.indices(en.RULECOUNT)) - self._rules + 1,
            prices=np.array([price * follow_pattern(pattern) for price, pattern in prices]).T.copy(),
            patterns=patterns,
            multipliers=np.reshape(
                [follow_pattern(pattern) for pattern in patterns.tolist()], (-1, len(periods))
            ).T.copy(),
            slots=periods[:, None] % lengths + 1,
            pattern_step_s=step_s,
            pattern_offset_s=offset_s,
            step_s=problem.case.horizon.step_s,
            duration_s=int(problem.boundaries_s[-1]),
            most_solves=SOLVES_FACTOR * (len(problem.own.run.times_s) + problem.steps),
        )

    def run(self, table: TriggerTable, flow_m3h: Floats | None = None) -> TriggerTrial:
        """At the case's flows, or at others by (flow, step)."""
        if not hasattr(self._local, "project"):
            self._local.project = Project(self._text, self._script.encoding)
            self._local.layout = self._lay_out(self._local.project)
        project = self._local.project
        mean_m3h = self._problem.flow_m3h
        extra = ((mean_m3h if flow_m3h is None else flow_m3h) - mean_m3h).T / self._base_m3h
        totals = run_whole(
            bind_calls(),
            project.address,
            self._local.layout,
            np.zeros(1, ctypes.c_long),
            table.list_rule_levels(project.length_m),
            np.ascontiguousarray(extra),
        )
        return self._judge(totals, project)

    def _judge(self, totals: RunTotals, project: Project) -> TriggerTrial:
        problem = self._problem
        depth_m = self._limits_m[1] - self._limits_m[0]
        final_m = totals.final_head * project.length_m - self._bottom_m
        lowest_m, highest_m = np.clip(
            totals.tank_heads.T * project.length_m - self._bottom_m, *self._limits_m
        )
        empty, full = totals.at_limit_s.T / UNIT_S
        above_floor = (lowest_m - self._floor_m) / depth_m - empty
        below_top = np.where(problem.may_fill, 1.0, (self._limits_m[1] - 1e-6 - highest_m) / depth_m - full)
        beyond_m = (totals.watched_heads * project.length_m - problem.network.head_range_m[self._watched]) * (
            -1,
            1,
        )
        beyond = np.clip(beyond_m / UNIT_PRESSURE_M, -1, 1)
        lost_m3 = np.array([totals.undelivered, totals.overflow.sum()]) * project.flow_m3h / 3600
        miss = np.r_[
            (self._final_m[0] - final_m) / depth_m * (self._final_m[0] > self._limits_m[0]),
            (final_m - self._final_m[1]) / depth_m * (self._final_m[1] < self._limits_m[1]),
            np.where(self._is_stated, 0, beyond).max(axis=1),
            self._must_deliver * totals.dead_headed_s / UNIT_S,
            (totals.starts - self._starts_left) / UNIT_STARTS,
            (lost_m3 - self._service.losses_m3[-1]) / (problem.max_m3 - problem.min_m3).mean(),
            totals.unbalanced + totals.missing_s / 60,
        ]
        return TriggerTrial(
            pump_cost=totals.cost + totals.starts * self._cost_per_start,
            peak_charge=float(problem.billing.charge_power(totals.peak_kw)),
            stored_m3=problem.network.volume_m3(final_m) - problem.initial_m3,
            slack=np.r_[above_floor, below_top, -beyond[self._is_stated]],
            miss=np.nan_to_num(miss, nan=1.0).clip(0),
        )
