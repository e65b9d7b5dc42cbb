"""The operating rules that depend on the path so far, as a state machine for evaluator, search and controllers.

    station flows     least ≤ Q[t] ≤ most,   |Q[t] - Q[t - 1]| ≤ change
    level visits      V[t] reaches a volume at some t of each window
    even hours        max hours[t] - min hours[t] ≤ difference
    licences          least ≤ the water drawn from a source in a day ≤ most

Its memory is a row of numbers: each station's last flow, whether each visit has been made, the running hours, and
the water drawn today.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.timeline import DAY_S, count_seconds_of_day
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.network import Network
from formulations.pumping.problem.rule_calendar import RuleCalendar

FLOW_TOLERANCE_M3H = 1e-3
VISIT_TOLERANCE_M3 = 5e-5
DRAWN_TOLERANCE_M3 = 1e-3
MEMORY_DECIMALS = 6  # so that equal paths have equal memories


class Check(NamedTuple):
    """One thing that a step can break."""

    name: str
    unit: str
    scale: float
    """A large excess, by which those of different checks are weighed."""


class PathRules:
    """False if the case has none."""

    def __init__(self, case: Case, network: Network) -> None:
        rules = case.rules
        ids = [pump.id for pump in case.pumps]
        self._case = case
        stations = rules.station_flows
        self.members = (
            np.reshape([np.isin(ids, rule.pumps or ids) for rule in stations], (-1, len(ids))).T * 1.0
        )
        """By (pump, station)."""
        self.least_m3h, self.most_m3h, self.change_m3h = (
            np.array([default if (stated := getattr(rule, key)) is None else stated for rule in stations])
            for key, default in (
                ("min_flow_m3h", -np.inf),
                ("max_flow_m3h", np.inf),
                ("max_change_m3h", np.inf),
            )
        )
        visits = rules.level_visits
        self.visit_tank = np.array([network.node_index[visit.tank] for visit in visits], np.int64)
        self.visit_side = np.array([1.0 if visit.above_m is None else -1.0 for visit in visits])
        """1 if the level must fall, and -1 if it must rise."""
        levels_m = np.outer([visit.level_m for visit in visits], np.ones(network.tanks))
        self.visit_m3 = network.volume_m3(levels_m)[np.arange(len(visits)), self.visit_tank]
        self.even_pumps = [[ids.index(name) for name in rule.pumps] for rule in rules.even_hours]
        self.flows = slice(len(stations))
        self.visited = slice(len(stations), len(stations) + len(visits))
        self._licences = [source for source in case.sources if source.has_licence]
        first = self.visited.stop + sum(map(len, self.even_pumps))
        self.drawn = slice(first, first + len(self._licences))
        """Those columns of the memory."""
        self.checks = list(self._list_checks(network))

    def __bool__(self) -> bool:
        return bool(self.checks)

    def _list_checks(self, network: Network) -> Iterator[Check]:
        case = self._case
        rules = case.rules
        for limit in ("least flow", "most flow", "change of flow"):
            for rule in rules.station_flows:
                scale = max(rule.min_flow_m3h or 0, rule.max_flow_m3h or 0, rule.max_change_m3h or 0, 1.0)
                yield Check(f"{limit} of {' + '.join(rule.pumps or ['all pumps'])}", "m3/h", scale)
        for visit, tank in zip(rules.level_visits, self.visit_tank, strict=True):
            side = "below" if visit.above_m is None else "above"
            name = f"visit of {visit.tank} {side} {visit.level_m:g} m"
            yield Check(name, "m3", float(np.ptp(network.storage_tables[tank][1])))
        for even in rules.even_hours:
            yield Check(f"even hours of {' + '.join(even.pumps)}", "h", 24.0)
        for source in self._licences:
            scale = max(source.min_m3_a_day or 0, source.max_m3_a_day or 0, 1.0)
            yield Check(f"licence of {source.id}", "m3", scale)

    @property
    def initial_memory(self) -> Floats:
        rules = self._case.rules
        clock_s = count_seconds_of_day(self._case.horizon.time_at(0))
        flows = [
            np.nan if rule.initial_flow_m3h is None else rule.initial_flow_m3h for rule in rules.station_flows
        ]
        visited = [
            visit.visited and (clock_s - count_seconds_of_day(visit.start)) % DAY_S < visit.length_s
            for visit in rules.level_visits
        ]
        return np.array([*flows, *visited, *[0.0] * (self.drawn.stop - self.visited.stop)], float)

    @property
    def blank_memory(self) -> Floats:
        """One that asks nothing of the next step: no last flow, every visit made, and even hours."""
        memory = np.zeros(len(self.initial_memory))
        memory[self.flows], memory[self.visited] = np.nan, 1
        return memory

    def advance(
        self,
        memory: Floats,
        now: RuleCalendar,
        flow_m3h: Floats,
        running_h: Floats,
        turning_m3: Floats,
        drawn_m3: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """The memory after one step, and the excess over each check, which is 0 where it is kept. A row is a path.

        Flow and hours are by pump, `turning_m3` is by (lowest or highest, path, tank), and `drawn_m3` by licence.
        """
        station_m3h = flow_m3h @ self.members
        change_m3h = np.nan_to_num(np.abs(station_m3h - memory[:, self.flows]))
        beyond_m3h = np.hstack(
            [self.least_m3h - station_m3h, station_m3h - self.most_m3h, change_m3h - self.change_m3h]
        )
        nearest_m3 = np.where(self.visit_side > 0, *turning_m3[:, :, self.visit_tank])
        short_m3 = self.visit_side * (nearest_m3 - self.visit_m3)
        visited = (memory[:, self.visited] > 0) | ((short_m3 <= VISIT_TOLERANCE_M3) & (now.window >= 0))
        memories = [np.where(np.isfinite(self.change_m3h), station_m3h, 0.0), visited & ~now.closes]
        excesses = [
            np.where(beyond_m3h > FLOW_TOLERANCE_M3H, beyond_m3h, 0.0),
            np.where(now.due & ~visited, short_m3, 0.0),
        ]
        first = self.visited.stop
        for rule, pumps in zip(self._case.rules.even_hours, self.even_pumps, strict=True):
            hours = memory[:, first : first + len(pumps)] + running_h[:, pumps]
            hours = hours - hours.min(axis=1, keepdims=True)
            beyond_h = hours.max(axis=1, keepdims=True) - rule.max_difference_hours
            memories.append(hours)
            excesses.append(np.where(beyond_h > 1e-4, beyond_h, 0.0))
            first += len(pumps)
        if self._licences:
            drawn_m3 = memory[:, self.drawn] + drawn_m3
            beyond_m3 = np.maximum(now.drawn_range_m3[0] - drawn_m3, drawn_m3 - now.drawn_range_m3[1])
            memories.append(drawn_m3 * ~now.ends_day)
            excesses.append(np.where(beyond_m3 > DRAWN_TOLERANCE_M3, beyond_m3, 0.0))
        return np.hstack(memories).round(MEMORY_DECIMALS), np.hstack(excesses)

    def follow(
        self,
        memory: Floats,
        calendar: RuleCalendar,
        flow_m3h: Floats,
        running_h: Floats,
        turning_m3: Floats,
        drawn_m3: Floats,
    ) -> Floats:
        """The excesses by (step, path, check), where the arrays of `advance` have a first axis of steps."""
        memory = np.tile(memory, (flow_m3h.shape[1], 1))
        excess = np.zeros((*flow_m3h.shape[:2], len(self.checks)))
        for step in range(len(excess) if self else 0):
            memory, excess[step] = self.advance(
                memory, calendar.at(step), flow_m3h[step], running_h[step], turning_m3[step], drawn_m3[step]
            )
        return excess

    def list_due_windows(self, calendar: RuleCalendar, memory: Floats) -> list[tuple[int, Ints]]:
        """Each visit that has yet to be made, with the rows of its window."""
        due = dict.fromkeys(
            (visit, calendar.window[row, visit]) for row, visit in np.argwhere(calendar.due).tolist()
        )
        return [
            (visit, np.flatnonzero(calendar.window[:, visit] == window))
            for visit, window in due
            if not (
                memory[self.visited][visit]
                and window == calendar.window[calendar.closes[:, visit].argmax(), visit]
            )
        ]

    def pin_visits(self, limits_m3: Floats, calendar: RuleCalendar, volume_m3: Floats) -> Floats:
        """Limits by (lower or upper, row, tank) that also force each visit, where those volumes come nearest to it."""
        limits_m3 = limits_m3.copy()
        for visit, rows in self.list_due_windows(calendar, self.initial_memory):
            side, tank = self.visit_side[visit], self.visit_tank[visit]
            place = int(side > 0), rows[(side * volume_m3[rows, tank]).argmin()], tank
            limits_m3[place] = side * min(side * limits_m3[place], side * self.visit_m3[visit])
        return limits_m3

    def weigh(self, excess: Floats) -> Floats:
        """Excesses, on the last axis, as one number without a unit."""
        return np.asarray(excess @ np.array([1 / check.scale for check in self.checks]))
