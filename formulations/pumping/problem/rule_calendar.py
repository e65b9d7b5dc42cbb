"""What the operating rules ask at each step: the limits in force, and the windows of the level visits."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.site import Site
from formulations.common.timeline import DAY_S, Horizon, Period, count_seconds_of_day
from formulations.pumping.case.case import Case
from formulations.pumping.case.operating_rules import LevelVisit
from formulations.pumping.hydraulics.network import Network


class RuleCalendar(NamedTuple):
    """A row a step."""

    floor_m3: Floats
    """By tank, at the step's end."""
    ceiling_m3: Floats
    cap_kw: Floats
    """On the pumps, once the site's generation and other load are counted."""
    window: Ints
    """By level visit: the number of the window in which the step ends, or -1."""
    closes: Bools
    """Whether it is that window's last."""
    due: Bools
    """Whether it is, and the visit is not waived."""
    drawn_range_m3: Floats
    """By (least or most, licence): what may have been drawn that day by the step's end."""
    ends_day: Bools
    """Days begin at the start's time on the local clock."""

    @property
    def limits_m3(self) -> Floats:
        """By (lower or upper, step, tank)."""
        return np.array([self.floor_m3, self.ceiling_m3])

    def at(self, steps: int | slice | Ints) -> "RuleCalendar":
        columns: Iterable[Any] = self
        return RuleCalendar(*(column[steps] for column in columns))

    def with_waivers(self, case: Case, flow_m3h: Floats) -> "RuleCalendar":
        """For flows by (step, flow). Of a window that began earlier, the part that is seen stands for all."""
        due = self.closes.copy()
        for step, index in np.argwhere(self.closes).tolist():
            visit = case.rules.level_visits[index]
            if visit.waived_above_m3 is not None:
                within = self.window[:, index] == self.window[step, index]
                volume_m3 = flow_m3h[within].sum(axis=1).mean() * visit.length_s / 3600
                due[step, index] = volume_m3 <= visit.waived_above_m3
        return self._replace(due=due)


def _mark_steps(period: Period | None, horizon: Horizon, steps: int) -> Bools:
    if period is None:
        return np.ones(steps, bool)
    return np.concatenate([period.touches(piece) for piece in horizon.extend_in_pieces(steps)])


def _number_windows(visit: LevelVisit, ends: np.ndarray) -> Ints:
    number, into_s = np.divmod(ends.astype(np.int64) - count_seconds_of_day(visit.start) - 1, DAY_S)
    return np.where(into_s < visit.length_s, number - number[0], -1)


def _list_licences(case: Case, boundaries_s: Ints) -> tuple[Floats, Bools]:
    clock_s = case.horizon.read_clock(boundaries_s).astype(np.int64)
    days = np.maximum.accumulate(clock_s - clock_s[0]) / DAY_S
    day = days[:-1].astype(np.int64)
    ends_day = np.diff(day, append=-1) != 0
    share = np.minimum(days[-1] - day, 1)
    a_day_m3 = [(k.min_m3_a_day, k.max_m3_a_day) for k in case.sources if k.has_licence]
    range_m3 = share[:, None, None] * np.array(a_day_m3, float).reshape(-1, 2).T
    range_m3[~ends_day, 0] = np.nan
    return np.where(np.isnan(range_m3), np.array([[-np.inf], [np.inf]]), range_m3), ends_day


def build_rule_calendar(case: Case, network: Network, steps: int) -> RuleCalendar:
    """For that many of the case's steps, with nothing waived."""
    rules = case.rules
    horizon = case.horizon
    floor_m = np.tile([tank.min_level_m for tank in case.tanks], (steps, 1))
    ceiling_m = np.tile([tank.max_level_m for tank in case.tanks], (steps, 1))
    if rules.reserve:  # no plan could keep more than a tank begins with
        initial_m = [tank.initial_level_m for tank in case.tanks]
        floor_m = np.minimum(floor_m + rules.reserve * (ceiling_m - floor_m), initial_m)
    for limit in rules.level_limits:
        touched = _mark_steps(limit.during, horizon, steps + 1)
        # Until a planner has found the least grace, there is none. So a controller heads for the limit at once.
        grace_s = 0 if limit.grace_minutes == "least" else round(60 * limit.grace_minutes)
        is_due = np.arange(1, steps + 1) * horizon.step_s >= grace_s
        place = (touched[:-1] | touched[1:]) & is_due, network.node_index[limit.tank]
        floor_m[place] = np.maximum(floor_m[place], limit.min_level_m or 0.0)
        ceiling_m[place] = np.minimum(
            ceiling_m[place], np.inf if limit.max_level_m is None else limit.max_level_m
        )
    cap_kw = np.full(steps, np.inf)
    for cap in rules.power_caps:
        cap_kw = np.where(_mark_steps(cap.during, horizon, steps), np.minimum(cap_kw, cap.max_kw), cap_kw)
    boundaries_s = np.arange(steps + 1) * horizon.step_s
    cap_kw = np.maximum(cap_kw + Site.of(case.tariff, horizon, boundaries_s).surplus_kw, 0)
    window = np.zeros((steps + 1, len(rules.level_visits)), np.int64)
    # A window that is still open a second after the last step has not closed, so its visit is not due.
    ends_s = np.r_[np.arange(1, steps + 1) * horizon.step_s, steps * horizon.step_s + 1]
    for column, visit in zip(window.T, rules.level_visits, strict=True):
        column[:] = _number_windows(visit, horizon.read_clock(ends_s))
    closes = (window[:-1] >= 0) & (window[:-1] != window[1:])
    return RuleCalendar(
        network.volume_m3(floor_m),
        network.volume_m3(ceiling_m),
        cap_kw,
        window[:-1],
        closes,
        closes,
        *_list_licences(case, boundaries_s),
    )
