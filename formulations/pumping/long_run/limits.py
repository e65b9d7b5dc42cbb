"""Which days of a run are in service, and by how much.

A day is in service if it keeps the case's own limits and rules, and the standard that the file's controls set over
the same weeks: their pressures within the rule of service, and in each tank a reserve or their own lowest level.
The pumps' starts and the water that is lost are judged over the whole run.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.timeline import DAY_S
from formulations.pumping.epanet.service import VOLUME_SHARE, find_least_pressure_m, find_most_pressure_m
from formulations.pumping.epanet.whole_runs import RESTS, STALLS
from formulations.pumping.long_run.account import AT_LIMIT_M, Account, mark_starts
from formulations.pumping.long_run.month import Month
from formulations.pumping.long_run.runner import Trace
from formulations.pumping.problem.problem import Problem

USUAL_RESERVE = 0.25
RESERVE_SLACK_M = 0.1  # below the lowest level of the file's controls, where that is under the reserve
STARTS_FACTOR = 1.5  # times those of the file's controls
FREE_STARTS_A_DAY = 3.0
MAY_LOSE_M3 = 0.01  # a day; less is rounding
# A slack of 1 is a tank's whole range, or one of these.
UNIT_PRESSURE_M = 10.0
UNIT_S = 4 * 3600
UNIT_STARTS = 10
AMPLE = 1.0  # the slack of a limit that is either kept or not
OUTWARDS = np.array([-1, 1])


class Days(NamedTuple):
    """What a run's days come to, a row each. Slacks are negative where a limit is crossed."""

    lowest_m: Floats
    """By tank."""
    pressure_m: Floats
    """By (watched node, lowest or highest)."""
    stalled_s: Floats
    """By pump: how long it runs and delivers nothing."""
    level_slack: Floats
    """By (lower or upper limit, tank)."""
    rule_slack: Floats
    """By (rule of `PUMP_RULES`, pump)."""
    failed: Bools
    """Whether EPANET has not balanced the network, or not got that far."""

    def of(self, days: slice) -> "Days":
        columns: Iterable[Any] = self
        return Days(*(column[days] for column in columns))


class Standard(NamedTuple):
    """What the file's controls ask of another operation."""

    least_level_m: Floats
    pressure_m: Floats
    """By (watched node, least or most)."""
    must_deliver: Bools


PUMP_RULES = (
    "runs during an outage",
    "runs beyond the power cap",
    "starts too often",
    "runs or rests too briefly",
)


class DailyLimits:
    """The limits of a case, in one order.

    Attributes:
        names: For each, how it is crossed.
        nodes: For each, a node where that happens.
        lifts: For each, whether higher levels help (1), lower ones (-1) or neither (0).
    """

    def __init__(self, problem: Problem, month: Month, watched: Ints) -> None:
        assert problem.own
        case = problem.case
        network = problem.network
        self._problem = problem
        self._month = month
        self._serves = case.rules.service == "baseline"
        self._floor_m, self._top_m = network.level_m(np.array([problem.min_m3, problem.max_m3]))
        self._depth_m = self._top_m - self._floor_m
        self.reserve = USUAL_RESERVE * self._serves if case.rules.reserve is None else case.rules.reserve
        nodes = [case.nodes[node] for node in watched]
        pressures_m = {j.id: (j.min_pressure_m, j.max_pressure_m) for j in case.junctions}
        given_m = np.array([pressures_m.get(node.id, (None, None)) for node in nodes], float).reshape(-1, 2)
        stated = case.stated_pressures_m
        is_free = np.isnan(
            np.array([stated.get(node.id, (None, None)) for node in nodes], float).reshape(-1, 2)
        )
        served = case.demand_nodes
        is_served = np.array([node.id in served for node in nodes], bool)[:, None]
        self._follows_own = is_free & is_served & self._serves
        # Where there is no demand, the problem's own range says when an inflow is cut off.
        others_m = network.head_range_m[watched] - network.elevation_m[watched, None]
        given_m = np.where(is_served, np.where(np.isnan(given_m), OUTWARDS * np.inf, given_m), others_m)
        self._most_at_the_mean_m = np.nan_to_num(others_m[:, 1], posinf=0.0)
        self.bare = Standard(np.full(network.tanks, -np.inf), given_m, np.zeros(network.pumps, bool))
        """The case's own limits alone."""
        self._switched = np.flatnonzero(~problem.own_control)
        self._has_own_start_limit = np.array([pump.max_starts is not None for pump in case.pumps])
        at_pumps = network.ends[: network.pumps, 1]
        tanks = np.arange(network.tanks)
        blocks: list[tuple[Sequence[str], Ints, int]] = [
            ([f"tank {k.id} runs empty, or falls below a timed limit" for k in case.tanks], tanks, 1),
            ([f"tank {k.id} is full, or rises above a timed limit" for k in case.tanks], tanks, -1),
            ([f"tank {k.id} falls below its reserve" for k in case.tanks], tanks, 1),
            ([f"junction {node.id} is short of its pressure" for node in nodes], watched, 1),
            ([f"junction {node.id} is above its highest pressure" for node in nodes], watched, -1),
            ([f"pump {pump.id} runs and delivers nothing" for pump in case.pumps], at_pumps, -1),
            *(([f"pump {pump.id} {rule}" for pump in case.pumps], at_pumps, 0) for rule in PUMP_RULES),
            (["the network cannot be balanced"], np.array([-1]), 0),
        ]
        self.names = [name for names, *_ in blocks for name in names]
        self.nodes: Ints = np.concatenate([own for _, own, _ in blocks])
        self.lifts: Ints = np.concatenate([np.full(len(own), lift) for _, own, lift in blocks])
        self.is_pressure = np.array([name.startswith("junction ") for name in self.names])
        self.of_pumps = slice(-1 - (1 + len(PUMP_RULES)) * network.pumps, -1)

    def _follow_switching(self, trace: Trace, slack: Floats) -> None:
        """Lower `slack`, by (rule, state, pump), where a pump starts too often or too soon."""
        horizon_s = self._problem.boundaries_s[-1]
        starts = mark_starts(trace)
        for index in self._switched:
            pump = self._problem.case.pumps[index]
            if pump.max_starts is not None:
                rows = np.flatnonzero(starts[:, index])
                horizons = trace.time_s[rows] // horizon_s
                count = 1 + np.arange(len(rows)) - np.searchsorted(horizons, horizons)
                slack[0, rows[count > pump.max_starts], index] = (
                    pump.max_starts - count[count > pump.max_starts]
                ) / UNIT_STARTS
            if pump.min_run_minutes or pump.min_rest_minutes:
                is_on = trace.duty[:, index] != RESTS
                rows = 1 + np.flatnonzero(np.diff(is_on))
                least_s = 60 * np.where(is_on[rows[:-1]], pump.min_run_minutes, pump.min_rest_minutes)
                spare_s = np.diff(trace.time_s[rows]) - least_s
                slack[1, rows[1:][spare_s < 0], index] = spare_s[spare_s < 0] / UNIT_S

    def sum_up(self, trace: Trace) -> Days:
        month = self._month
        problem = self._problem
        days = len(trace.pressure_m)
        firsts = np.minimum(np.searchsorted(trace.time_s, np.arange(days) * DAY_S), len(trace.time_s) - 1)
        # A state may outlast a slice, and a level's extreme is at either end of it.
        begun, ending = (
            np.clip(time_s // month.slice_s, 0, len(month.place) - 1)
            for time_s in (trace.time_s, trace.time_s + np.maximum(trace.length_s - 1, 0))
        )
        level_m = trace.level_m
        lasting = (trace.length_s * (trace.time_s > 0))[:, None] / UNIT_S
        floor_m = np.maximum(*month.level_range_m[0][[begun, np.roll(ending, 1)]])
        ceiling_m = np.minimum(*month.level_range_m[1][[begun, np.roll(ending, 1)]])
        above = (level_m - floor_m) / self._depth_m - (level_m < self._floor_m + AT_LIMIT_M) * (
            lasting + 1e-3
        )
        below = (ceiling_m - level_m) / self._depth_m - (level_m > self._top_m - AT_LIMIT_M) * (
            lasting + 1e-3
        )
        below[problem.may_fill & (ceiling_m > self._top_m - AT_LIMIT_M)] = AMPLE
        above[0] = below[0] = AMPLE  # a tank may begin at a limit

        rule_slack = np.full((len(PUMP_RULES), *trace.duty.shape), AMPLE)
        runs = (trace.duty != RESTS) & (trace.length_s > 0)[:, None]
        rule_slack[0] = np.where(
            runs & ~(month.in_service[begun] & month.in_service[ending]), -lasting, AMPLE
        )
        total_kw = trace.power_kw.sum(axis=1)
        excess_kw = total_kw - np.minimum(month.cap_kw[begun], month.cap_kw[ending])
        beyond = np.flatnonzero((excess_kw > 1e-6) & (trace.length_s > 0))
        rule_slack[1, beyond] = np.where(
            runs[beyond], -(excess_kw / np.maximum(total_kw, 1e-12))[beyond, None], AMPLE
        )
        self._follow_switching(trace, rule_slack[2:])
        unreached = (np.arange(days) + 1) * DAY_S > trace.time_s[-1]
        return Days(
            lowest_m=np.minimum.reduceat(level_m, firsts),
            pressure_m=trace.pressure_m,
            stalled_s=np.add.reduceat((trace.duty == STALLS) * trace.length_s[:, None], firsts),
            level_slack=np.minimum.reduceat(np.stack([above, below], axis=1), firsts),
            rule_slack=np.minimum.reduceat(rule_slack.swapaxes(0, 1), firsts),
            failed=np.logical_or.reduceat(trace.unbalanced, firsts) | unreached,
        )

    def find_standard(self, own: Sequence[Days]) -> Standard:
        """From runs of the file's controls. Days on which EPANET has failed set none."""
        lowest_m, pressure_m, stalled_s = (
            np.concatenate([getattr(days, key)[~days.failed] for days in own])
            for key in ("lowest_m", "pressure_m", "stalled_s")
        )
        if not len(lowest_m):
            return self.bare
        reserve_m = self._floor_m + self.reserve * self._depth_m
        usual_m = np.column_stack(
            [
                find_least_pressure_m(pressure_m[..., 0].min(axis=0)),
                find_most_pressure_m(pressure_m[..., 1].max(axis=0)),
            ]
        )
        if any(
            (days.lowest_m < self._floor_m + AT_LIMIT_M).any() for days in own
        ):  # its pumps may have stood still
            usual_m[:, 1] = np.maximum(usual_m[:, 1], self._most_at_the_mean_m)
        narrower_m = OUTWARDS * np.minimum(OUTWARDS * usual_m, OUTWARDS * self.bare.pressure_m)
        return Standard(
            np.minimum(reserve_m, lowest_m.min(axis=0) - RESERVE_SLACK_M)
            if self.reserve
            else self.bare.least_level_m,
            np.where(self._follows_own, narrower_m, self.bare.pressure_m),
            ~stalled_s.any(axis=0) & ~self._problem.own_control & self._serves,
        )

    def measure_slack(self, days: Days, standard: Standard) -> Floats:
        """By (day, limit), from -1 to 1. A day that has failed shows that alone."""
        pressure = OUTWARDS * (standard.pressure_m - np.nan_to_num(days.pressure_m)) / UNIT_PRESSURE_M
        stalls = standard.must_deliver & (days.stalled_s > 0)
        slack = np.column_stack(
            [
                *days.level_slack.swapaxes(0, 1),
                (days.lowest_m - standard.least_level_m) / self._depth_m,
                *np.moveaxis(pressure, -1, 0),
                np.where(stalls, -days.stalled_s / UNIT_S, AMPLE),
                *days.rule_slack.swapaxes(0, 1),
                np.where(days.failed, -1.0, AMPLE),
            ]
        )
        slack[days.failed, :-1] = AMPLE
        return slack.clip(-1, 1)

    def limit_starts_a_day(self, own_starts_a_day: Floats) -> Floats:
        """By pump. One that has a limit of its own keeps that instead."""
        usual = np.maximum(STARTS_FACTOR * own_starts_a_day, FREE_STARTS_A_DAY)
        return np.where(self._has_own_start_limit | (not self._serves), np.inf, usual)

    def measure_lost_share(self, account: Account, own: Account) -> float:
        """How much more water is lost than the rule of service allows, as a share of a day's flows."""
        flows_m3 = max(24 * np.abs(self._problem.flow_m3h).mean(axis=1).sum(), 1.0)
        allowed_m3 = own.lost_m3 + VOLUME_SHARE * np.array([flows_m3, own.lost_m3[1]]) + MAY_LOSE_M3
        return float((account.lost_m3 - allowed_m3).clip(0).sum() / flows_m3 * self._serves)
