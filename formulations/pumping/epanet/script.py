"""A case as the text of an .inp file: its own file, with whatever the case has changed since."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.timeline import DAY_S, Series, average_per_step, count_seconds_of_day
from formulations.pumping.case.case import Case
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.controls import OPEN, SHUT, state_word
from formulations.pumping.epanet.lines import Lines, free_links, join_tokens
from formulations.pumping.epanet.roles import Roles, assign_roles
from formulations.pumping.epanet.series import DemandGroup, find_demand_groups, price_per_kwh
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.epanet.triggers import (
    RULE_STEP_S,
    Guard,
    LevelSwitch,
    TriggerRow,
    TriggerTable,
    state_level,
)

VALUES_A_LINE = 6
WEEKS_WITH_WEEKENDS = 5  # at the least. EPANET knows no weekdays, so the rules list those times
DAMPED_TRIALS = 200
DAMP_LIMIT = 0.1
LAST_TRIALS = 10  # after those, with the links' states held
TANK_LEVELS = {"initial_level_m": en.TANKLEVEL, "min_level_m": en.MINLEVEL, "max_level_m": en.MAXLEVEL}


def _format_clock(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _format_control_time(seconds: int) -> str:
    """EPANET turns a time into hours and then cuts it to whole seconds, which can lose one."""
    hours = seconds // 3600 + seconds // 60 % 60 / 60 + seconds % 60 / 3600
    return _format_clock(seconds) if int(3600 * hours) == seconds else f"{(seconds + 0.25) / 3600:.6f}"


def _format_time_of_day(seconds: int) -> str:
    """For [TIMES], on the twelve-hour clock: WNTR reads 12:00 without a suffix as midnight there."""
    return f"{_format_clock((seconds - 3600) % (DAY_S // 2) + 3600)} {'AM' if seconds < DAY_S // 2 else 'PM'}"


class Script:
    def __init__(self, case: Case, roles: Roles | None = None) -> None:
        """`roles` spares working those out again."""
        assert case.epanet
        self._case = case
        self._text = case.epanet.text
        self.encoding = case.epanet.encoding
        self.file = file = Project(self._text, self.encoding)
        self.roles = roles or assign_roles(case, file)
        scheduled = (file.pumps.keys() - self.roles.kept.keys()) | self.roles.followers.keys()
        self._scheduled_links = {file.link_ids[link] for link in scheduled}
        self._clock_s = count_seconds_of_day(case.horizon.time_at(0))
        later_s = (self._clock_s - file.seconds(en.STARTTIME)) % DAY_S
        self._pattern_start_s = file.seconds(en.PATTERNSTART) + later_s
        # A plan that is planned again already has patterns or rules with our names.
        taken = [file.pattern_id(index) for index in file.indices(en.PATCOUNT)]
        taken += [file.text("getruleID", index) for index in file.indices(en.RULECOUNT)]
        prefixes = (f"plan{number or ''}-" for number in itertools.count())
        self._prefix = next(prefix for prefix in prefixes if not any(prefix in name for name in taken))

    @cached_property
    def groups(self) -> dict[str, DemandGroup]:
        return find_demand_groups(self.file)

    def demand_pattern(self, flow: int) -> str:
        """The name of the pattern that is written for one of the case's flows."""
        return f"{self._prefix}flow{flow + 1}"

    def with_own_controls(self) -> str:
        return str(self._edit(own_demand_patterns=False))

    def for_stepping(self, guards: Sequence[Guard] = ()) -> str:
        """Nothing but those guards sets the scheduled links, and each flow has a pattern to itself."""
        lines = self._edit(own_demand_patterns=True)
        free_links(lines, self._scheduled_links)
        self._add_guards(lines, guards)
        return str(lines)

    def with_schedule(self, settings: Floats, boundaries_s: Ints, guards: Sequence[Guard] = ()) -> str:
        """With guards, every step is stated, so that the schedule takes over again after one has acted."""
        lines = self._edit(own_demand_patterns=False)
        free_links(lines, self._scheduled_links)
        speeds = dict(zip(self.file.pumps, settings.T, strict=True))
        states = {
            pump: np.select([speed == 0, speed == 1], [SHUT, OPEN], speed)
            for pump, speed in speeds.items()
            if pump not in self.roles.kept
        }
        for link, follower in self.roles.followers.items():
            running = np.any([speeds[pump] > 0 for pump in follower.leaders], axis=0)
            states[link] = np.where(running, follower.while_running, follower.while_resting)
        controls = [
            join_tokens(
                "LINK", self.file.link_ids[link], state_word(state), "AT", "TIME", _format_control_time(at_s)
            )
            for link, by_step in states.items()
            for at_s, state, before in zip(
                boundaries_s.tolist(), by_step.tolist(), [None, *by_step], strict=False
            )
            if guards or state != before
        ]
        lines.add("CONTROLS", [";The schedule", *controls])
        self._add_guards(lines, guards)
        return str(lines)

    def _add_guards(self, lines: Lines, guards: Sequence[Guard]) -> None:
        """They go last, since of two controls that act at once the later one counts."""
        if controls := dict.fromkeys(line for guard in guards for line in self._write_guard(guard)):
            lines.add("CONTROLS", [";In case the demand is not as forecast", *controls])

    def _write_guard(self, guard: Guard) -> Iterator[str]:
        level = round(guard.level_m / self.file.length_m, 4)
        condition = "IF", "NODE", self._case.tanks[guard.tank].id, "ABOVE" if guard.above else "BELOW", level
        pump = list(self.file.pumps)[guard.pump]
        states = {pump: {0.0: SHUT, 1.0: OPEN}.get(guard.speed, guard.speed)}
        states |= {link: both[not guard.speed] for link, both in self._list_followers(pump).items()}
        for link, state in states.items():
            yield join_tokens("LINK", self.file.link_ids[link], state_word(state), *condition)

    def _list_followers(self, pump: int) -> dict[int, tuple[float, float]]:
        """The states of the links that follow it, while it runs and while it rests."""
        return {
            link: (follower.while_running, follower.while_resting)
            for link, follower in self.roles.followers.items()
            if pump in follower.leaders
        }

    def with_all_pumps_on(self) -> str:
        speeds = [pump.max_speed for pump in self._case.pumps]
        return self.with_schedule(np.array([speeds]), np.zeros(1, np.int64))

    def with_triggers(
        self, table: TriggerTable, own_demand_patterns: bool = False, merged: bool = True
    ) -> str:
        """The table's rules come after the file's: for each of its rows, one to start and one to stop."""
        lines = self._edit(own_demand_patterns)
        if not table.switches:
            return str(lines)
        ids = self.file.link_ids
        rows = list(table.list_rows(merged))
        free_links(lines, {ids[link] for switch in table.switches for link in self._list_states(switch)})
        lines.add("STATUS", self._write_first_states(rows, table.weekend))
        lines.add("RULES", [";The trigger levels", *self._write_rules(rows, table.weekend)])
        if RULE_STEP_S % self.file.seconds(en.RULESTEP):  # so that the rules act as a period begins
            lines.add("TIMES", [f" Rule Timestep {_format_clock(RULE_STEP_S)}"])
        return str(lines)

    def _write_first_states(self, rows: Sequence[TriggerRow], weekend: Sequence[int]) -> Iterator[str]:
        """EPANET looks at no rule before its first steady state."""
        is_weekend = self._case.horizon.time_at(0).weekday() in weekend
        for switch, period, start_m, stop_m in rows:
            if period.is_weekend == is_weekend and period.begin_s <= self._clock_s < period.end_s:
                level_m = self._case.tanks[switch.tank].initial_level_m
                sign = 1 if switch.fills else -1
                runs = sign * level_m <= sign * (stop_m if switch.initially_on else start_m)
                for link, both in self._list_states(switch).items():
                    yield join_tokens(self.file.link_ids[link], state_word(both[not runs]))

    def _list_states(self, switch: LevelSwitch) -> dict[int, tuple[float, float]]:
        """The pump's and its followers', while it runs and while it rests."""
        pump = list(self.file.pumps)[switch.pump]
        # WNTR's own simulator takes no speeds. But a rule cannot shut by its status a pump that a tank holds still.
        at_tank = any(self.file.node_types[node] == en.TANK for node in self.file.link_ends(pump))
        states = (switch.speed, 0.0) if at_tank or switch.speed != 1 else (OPEN, SHUT)
        return {pump: states} | self._list_followers(pump)

    def _write_days(self, weekend: Sequence[int], is_weekend: bool) -> Iterator[str]:
        """Premises that leave out the days of the other kind. In EPANET an OR binds more tightly than an AND."""
        horizon = self._case.horizon
        days = max(7 * WEEKS_WITH_WEEKENDS, math.ceil(horizon.days) + 1)
        on_weekend = [(horizon.time_at(0).weekday() + day) % 7 in weekend for day in range(days)]
        left_out = np.array([*on_weekend, False]) != is_weekend
        edges = np.flatnonzero(np.diff(left_out, prepend=False, append=False)).reshape(-1, 2)
        for first, end in edges.tolist():
            sides = [f"< {_format_clock(first * DAY_S - self._clock_s)}"] * (first > 0)
            sides += [f">= {_format_clock(end * DAY_S - self._clock_s)}"] * (end <= days)
            yield from (
                f" {word} SYSTEM TIME {side}" for word, side in zip(("AND", "OR"), sides, strict=False)
            )

    def _write_action(self, word: str, link: int, state: float) -> str:
        file = self.file
        kind = "PUMP" if link in file.pumps else "PIPE" if file.link_types[link] <= en.PIPE else "VALVE"
        what = "STATUS" if state < 0 else "SETTING"
        return join_tokens(word, kind, file.link_ids[link], what, "IS", state_word(state))

    def _write_rules(self, rows: Sequence[TriggerRow], weekend: Sequence[int]) -> Iterator[str]:
        days = [list(self._write_days(weekend, is_weekend)) for is_weekend in (False, True)]
        for number, (row, stops) in enumerate(itertools.product(rows, (False, True)), 1):
            switch, period, *levels_m = row
            # WNTR would read 24:00 as noon.
            until = "<= 23:59:59" if period.end_s == DAY_S else f"< {_format_clock(period.end_s)}"
            side = "ABOVE" if stops == switch.fills else "BELOW"
            level = state_level(levels_m[stops], self.file.length_m)
            yield f" RULE {self._prefix}{number}"
            yield f" IF SYSTEM CLOCKTIME >= {_format_clock(period.begin_s)}"
            yield f" AND SYSTEM CLOCKTIME {until}"
            yield join_tokens("AND", "TANK", self._case.tanks[switch.tank].id, "LEVEL", side, level)
            yield from days[period.is_weekend]
            for index, (link, both) in enumerate(self._list_states(switch).items()):
                yield self._write_action("AND" if index else "THEN", link, both[stops])
            yield ""

    def _edit(self, own_demand_patterns: bool) -> Lines:
        lines = Lines(self._text)
        case = self._case
        file = self.file
        self._set_levels(lines)
        changed: dict[str, Floats] = self._set_prices(lines)
        copied: dict[str, list[float]] = {}
        for index, flow in enumerate(case.flows):
            group = self.groups[flow.id]
            if flow.flow_m3h == group.flow_m3h(file):
                copied[self.demand_pattern(index)] = file.pattern(group.pattern)
            else:
                changed[self.demand_pattern(index)] = (
                    average_per_step(flow.flow_m3h, case.horizon) / group.base_m3h
                )
        if own_demand_patterns or len(copied) < len(case.flows):
            lines.clear("DEMANDS")
            lines.add("DEMANDS", self._write_demands())
        else:
            copied = {}
        period_s = self._set_patterns(lines, copied, changed)
        self._set_times(lines, period_s)
        if case.epanet and case.epanet.damped:
            lines.add("OPTIONS", (join_tokens(*option) for option in self._list_damping()))
        return lines

    def _list_damping(self) -> Iterator[tuple[str | float, ...]]:
        yield "Trials", max(DAMPED_TRIALS, int(self.file.option(en.TRIALS)))
        yield "Damplimit", max(DAMP_LIMIT, self.file.option(en.DAMPLIMIT))
        yield "Unbalanced", "Continue", max(LAST_TRIALS, int(self.file.option(en.UNBALANCED)))

    def _set_times(self, lines: Lines, period_s: int) -> None:
        case = self._case
        file = self.file
        hydraulic_s = case.hydraulic_step_s
        report_s = file.seconds(en.REPORTSTEP)
        if self._pattern_start_s:
            # EPANET leaves the pattern start out as it looks for the next period, but it does stop for each report.
            report_s = math.gcd(report_s, period_s, self._pattern_start_s)
            hydraulic_s = min(hydraulic_s, report_s)
        times = {
            ("Duration", en.DURATION): case.horizon.steps * case.horizon.step_s,
            ("Pattern Start", en.PATTERNSTART): self._pattern_start_s,
            ("Pattern Timestep", en.PATTERNSTEP): period_s,
            ("Report Timestep", en.REPORTSTEP): report_s,
            ("Hydraulic Timestep", en.HYDSTEP): hydraulic_s,
        }
        entries = [
            f" {key} {_format_clock(s)}" for (key, code), s in times.items() if s != file.seconds(code)
        ]
        if self._clock_s != file.seconds(en.STARTTIME) or self._clock_s // 3600 == 12:
            entries.append(f" Start ClockTime {_format_time_of_day(self._clock_s)}")
        if hydraulic_s < 10:  # EPANET would make it 0, and divide by that
            entries.append(f" Rule Timestep {_format_clock(1)}")
        lines.add("TIMES", entries)

    def _set_levels(self, lines: Lines) -> None:
        file = self.file
        tanks = {tank.id: tank for tank in self._case.tanks}
        index_of = {name: index for index, name in file.nodes_of(en.TANK).items()}
        for row, tokens in lines.entries("TANKS"):
            if tank := tanks.get(tokens[0]):
                levels = [getattr(tank, key) / file.length_m for key in TANK_LEVELS]
                stated = [file.node(index_of[tank.id], code) for code in TANK_LEVELS.values()]
                if not np.allclose(levels, stated, rtol=0, atol=1e-8):
                    lines.replace(row, *tokens[:2], *(round(level, 9) for level in levels), *tokens[5:])

    def _set_prices(self, lines: Lines) -> dict[str, Floats]:
        """Returns the patterns that the new prices need, with a value a step."""
        case = self._case
        file = self.file
        entries = []
        names: dict[Series | None, str] = {}
        patterns = {}
        for pump, index in zip(case.pumps, file.pumps, strict=True):
            tariff = pump.tariff or case.tariff
            if tariff.rates or tariff.price_per_kwh != price_per_kwh(file, index):
                prices = tariff.prices_per_kwh(case.horizon)
                name = names.setdefault(tuple(prices), f"{self._prefix}price{len(names) + 1}")
                patterns[name] = prices
                entries += [
                    join_tokens("Pump", pump.id, "Price", 1),
                    join_tokens("Pump", pump.id, "Pattern", name),
                ]
        if case.tariff.peak_price_per_kw != file.option(en.DEMANDCHARGE):
            entries.append(join_tokens("Demand", "Charge", case.tariff.peak_price_per_kw))
        lines.add("ENERGY", entries)
        return patterns

    def _write_demands(self) -> Iterator[str]:
        junctions = self.file.nodes_of(en.JUNCTION)
        without = dict(junctions)
        for index, flow in enumerate(self._case.flows):
            for junction, base, category in self.groups[flow.id].demands:
                without.pop(junction, None)
                yield join_tokens(junctions[junction], base, self.demand_pattern(index)) + f" ;{category}"
        yield from (join_tokens(name, 0) for name in without.values())

    def _set_patterns(
        self, lines: Lines, by_period: Mapping[str, Sequence[float]], by_step: Mapping[str, Floats]
    ) -> int:
        """All of a file's patterns share one period, so values by step may need a shorter one. Returns it."""
        file = self.file
        step_s = self._case.horizon.step_s
        stated_s = file.seconds(en.PATTERNSTEP)
        period_s = math.gcd(stated_s, step_s, self._pattern_start_s) if by_step else stated_s
        if period_s < stated_s:
            lines.clear("PATTERNS")
            by_period = {file.pattern_id(i): file.pattern(i) for i in file.indices(en.PATCOUNT)} | dict(
                by_period
            )
        patterns = {name: np.repeat(values, stated_s // period_s) for name, values in by_period.items()}
        for name, values in by_step.items():
            patterns[name] = np.roll(np.repeat(values, step_s // period_s), self._pattern_start_s // period_s)
        lines.add(
            "PATTERNS",
            (
                join_tokens(name, *values[first : first + VALUES_A_LINE].tolist())
                for name, values in patterns.items()
                for first in range(0, len(values), VALUES_A_LINE)
            ),
        )
        return period_s
