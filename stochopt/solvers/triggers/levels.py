"""The tables that a search may try, and the moves between them.

Levels are shares of a tank's range, in the direction in which the pump moves it. So a pump of either kind starts at
the lower number, and higher numbers mean more pumping now.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.timeline import DAY_S
from formulations.pumping.epanet.triggers import LEVEL_DECIMALS, TriggerPeriod, TriggerTable
from formulations.pumping.long_run.month import Month
from formulations.pumping.long_run.setting import LongRunSetting, TableRun
from stochopt.solvers.triggers.own_levels import NEVER_ON, OwnLevels

LONGEST_PERIOD_S = 4 * 3600
LAST_PERIOD_S = 3600  # before a change of the price, in which a tank can be topped up
MAX_PRICE_CHANGES_A_DAY = 6
MAX_LAST_PERIODS = 2
# As shares of a tank's range.
TOP = 0.99
CLEARANCE = 0.03  # of the lowest start from the reserve, and from the next pump's
LAST_RESORT = 0.1  # the lowest start of a tank's first pump, where there is no reserve
MIN_BAND = 0.02  # between a start and a stop
HIGH_BAND = 0.06
LOW_BAND = 0.15
STRIDES = (0.1, 0.3, 0.6, 1.0)  # of the way to a move's aim
SHIFTS = (0.02, 0.06, 0.15)


class Levels(NamedTuple):
    progress: Floats
    """By (switch, period, start or stop)."""
    speed: Floats
    """By switch."""

    def copy(self) -> "Levels":
        return Levels(self.progress.copy(), self.speed.copy())

    def take(self, other: "Levels", switches: Bools | Ints) -> None:
        self.progress[switches] = other.progress[switches]
        self.speed[switches] = other.speed[switches]


def _cut_day(month: Month, price: Floats, rules: Floats) -> list[int]:
    """The seconds at which periods meet: where a rule changes, where the price changes most, and in long spans."""
    change = np.roll(price, -1) - price
    largest = np.argsort(-np.abs(change), kind="stable")[:MAX_PRICE_CHANGES_A_DAY]
    largest = largest[np.abs(change[largest]) > 1e-9 * np.abs(price).max()]
    ruled = np.flatnonzero((rules[1:] != rules[:-1]).any(axis=1))
    cuts_s = {0, DAY_S, *((np.r_[largest, ruled] + 1) * month.slice_s).tolist()}
    cuts_s |= set((((largest[:MAX_LAST_PERIODS] + 1) * month.slice_s - LAST_PERIOD_S) % DAY_S).tolist())
    for begin_s, end_s in itertools.pairwise(sorted(cuts_s)):
        inner_s = np.linspace(begin_s, end_s, math.ceil((end_s - begin_s) / LONGEST_PERIOD_S) + 1)[1:-1]
        cuts_s |= {3600 * round(at_s / 3600) for at_s in inner_s.tolist()}
    return sorted(cuts_s)


class TableSpace:
    """From levels to their table, and from one set of levels to the next.

    Attributes:
        dearness: By period: 0 for the cheapest, and 1 for the dearest.
        own: The file's own levels, within the outages and the caps.
    """

    def __init__(self, setting: LongRunSetting, own: OwnLevels, usual: TableRun) -> None:
        """`usual` is a run of the file's controls."""
        problem = setting.problem
        month = setting.month
        self._switches = own.switches
        self._weekend = month.weekend
        self.pumps, self.tanks, fills = np.array([switch[:3] for switch in own.switches], np.int64).T
        self.fills = fills > 0
        self._floor_m, self._top_m = problem.network.level_m(np.array([problem.min_m3, problem.max_m3]))[
            :, self.tanks
        ]
        self._speed_range = problem.network.setting_range[self.pumps]

        price = month.average_price_by_place()
        cap_kw = month.find_least_by_place(month.cap_kw)
        in_service = month.find_least_by_place(month.in_service.astype(float))
        floor_m = month.find_least_by_place(month.level_range_m[0])
        rules = np.column_stack(
            [cap_kw, in_service, floor_m, month.find_least_by_place(month.level_range_m[1])]
        )
        days = np.arange(len(price)).reshape(-1, month.slices_a_day)
        self.periods = tuple(
            TriggerPeriod(bool(kind), *edges_s)
            for kind, day in enumerate(days)
            for edges_s in itertools.pairwise(_cut_day(month, price[day], rules[day]))
        )
        firsts = np.array([days[int(p.is_weekend), p.begin_s // month.slice_s] for p in self.periods])
        mean = np.add.reduceat(price, firsts) / np.diff(firsts, append=len(price))
        self.dearness = (mean - mean.min()) / max(np.ptp(mean), 1e-9 * np.abs(mean).max(), 1e-300)
        self._gone = self._measure_gone()

        # A pump that the file never runs is taken to be as strong as the strongest at its tank.
        most_kw = usual.most_kw[self.pumps]
        most_kw = np.where(most_kw > 0, most_kw, [most_kw[self.tanks == tank].max() for tank in self.tanks])
        self._allowed = (in_service[firsts][:, self.pumps].T > 0) & (0.5 * most_kw[:, None] < cap_kw[firsts])
        leading = np.argsort(-own.progress[:, 0], kind="stable")
        within_cap = np.ones_like(self._allowed)
        within_cap[leading] = (most_kw[leading, None] * self._allowed[leading]).cumsum(axis=0) <= cap_kw[
            firsts
        ]
        self._is_free = within_cap & self._allowed

        # The aims of the moves keep the order in which a tank's pumps start.
        shares_tank = (self.tanks[:, None] == self.tanks) & (self.fills[:, None] == self.fills)
        rank = np.argsort(leading)
        self._ahead, behind = (
            (shares_tank & order).sum(axis=1) for order in (rank < rank[:, None], rank > rank[:, None])
        )
        reserve = setting.limits.reserve
        self._top = np.where(self.fills, TOP, min(1 - reserve - CLEARANCE, TOP))
        self._runs_to_the_top = own.progress[:, 1] > TOP
        low = np.where(self.fills, reserve, 0.1) + CLEARANCE * (1 + behind)
        self._above_reserve = low[:, None] + [0, LOW_BAND]
        self._low = np.minimum(low, own.progress[:, 0].clip(0))[:, None] + [0, LOW_BAND]
        self._high = (self._top - CLEARANCE * self._ahead)[:, None] - [HIGH_BAND, 0]
        # However much it saved, a tank would never be left without a pump that starts.
        last_resort = np.minimum(
            own.progress[:, 0], np.maximum(np.where(self.fills, reserve, 0), LAST_RESORT)
        )
        is_needed = self._is_free & ((self._ahead == 0) & (own.progress[:, 1] > 0))[:, None]
        self._least_start = np.where(is_needed, last_resort[:, None], NEVER_ON[0])
        progress = np.where(within_cap[..., None], own.progress[:, None], NEVER_ON)
        self.own = self.tidy(Levels(progress, np.array([switch.speed for switch in own.switches])))

    def _measure_gone(self) -> Floats:
        """By period: the share of its spell of cheap or dear hours that has gone by its end."""
        gone = np.ones(len(self.periods))
        length_s = np.array([period.end_s - period.begin_s for period in self.periods])
        for is_weekend in {period.is_weekend for period in self.periods}:
            day = np.flatnonzero([period.is_weekend == is_weekend for period in self.periods])
            is_dear = self.dearness[day] > 0.5
            begins = np.flatnonzero(is_dear != np.roll(is_dear, 1))
            for spell in np.split(np.roll(day, -begins[0]), begins[1:] - begins[0]) if len(begins) else ():
                gone[spell] = length_s[spell].cumsum() / length_s[spell].sum()
        return gone

    def tidy(self, levels: Levels) -> Levels:
        """Within the tanks and the outages, and with each start below its stop."""
        start, stop = np.moveaxis(levels.progress, -1, 0)
        start = np.maximum(start, self._least_start)
        stop = np.maximum(stop, self._least_start + np.where(self._least_start > 0, MIN_BAND, 0))
        # A pump that the file runs against a full tank may go on doing so.
        stop = np.where(
            self._runs_to_the_top[:, None] & (stop > 1),
            1.02,
            np.minimum(stop, self._top[:, None].clip(min=self._high[:, 1:])),
        )
        start = np.minimum(start, stop - MIN_BAND / np.where(stop > 1, 2, 1)).clip(NEVER_ON[0])
        rests = ~self._allowed | (stop <= MIN_BAND)
        progress = np.where(rests[..., None], NEVER_ON, np.stack([start, stop], axis=-1))
        return Levels(progress, levels.speed.round(3).clip(*self._speed_range.T))

    def tabulate(self, levels: Levels) -> TriggerTable:
        fill = np.where(self.fills[:, None, None], levels.progress, 1 - levels.progress)
        level_m = self._floor_m[:, None, None] + fill * (self._top_m - self._floor_m)[:, None, None]
        switches = (
            s._replace(speed=speed) for s, speed in zip(self._switches, levels.speed.tolist(), strict=True)
        )
        return TriggerTable(tuple(switches), self.periods, level_m.round(LEVEL_DECIMALS), self._weekend)

    def list_first(self) -> Iterator[Levels]:
        """The file's levels, raised in the cheap hours and lowered in the dear ones, at once or by degrees.

        Some give up less for a tank that can hardly keep up: they keep it high, or call in its spare pumps.
        """
        cheap, dear = 1 - self.dearness[:, None], self.dearness[:, None]
        gone = self._gone[:, None]
        topped_up = cheap * np.column_stack([gone**4, np.ones_like(gone)])  # with one more start at the most
        leads = (self._ahead == 0)[:, None, None]
        own = self.own.progress
        guarded = np.where(self._is_free[..., None], np.maximum(own, self._above_reserve[:, None]), own)
        for base, raised, lowered in (
            (own, cheap, dear),
            (own, topped_up, dear * gone),
            (own, cheap * leads, dear),
            (own, cheap / 2, dear / 2),
            (guarded, topped_up, 0 * dear),
            (guarded, cheap + dear / 3, 0 * dear),
            (own, topped_up * leads, dear * gone / 2),
            (own, topped_up * leads, 0 * dear),
            (own, 0 * cheap, dear * gone / 2),
            (own, 0 * cheap, 0 * dear),
        ):
            is_used = base[..., 1:] > 0
            up = (self._high[:, None] - base).clip(0) * raised * is_used
            down = (self._above_reserve[:, None] - base).clip(max=0) * lowered * is_used
            yield self.tidy(Levels(base + up + down, self.own.speed))

    def _choose_periods(self, rng: np.random.Generator) -> Bools:
        count = len(self.periods)
        if (kind := rng.random()) < 0.1:
            return np.ones(count, bool)
        first = rng.integers(count)
        if kind < 0.4:
            return np.asarray((np.arange(count) - first) % count < rng.geometric(0.6))
        alike = np.abs(self.dearness - self.dearness[first]) < 0.25
        later = self._gone >= self._gone[first]
        return np.asarray(alike & (True, later, self._gone <= self._gone[first])[rng.integers(3)])

    def _choose_switches(self, among: Ints, rng: np.random.Generator) -> Ints:
        one = rng.choice(among)
        chosen: Ints = (among, among[self.tanks[among] == self.tanks[one]], one[None])[
            rng.choice(3, p=(0.25, 0.3, 0.45))
        ]
        return chosen

    def move(self, levels: Levels, among: Ints, rng: np.random.Generator) -> None:
        """Change some of those switches at random, more often towards pumping in the cheap hours."""
        switches = self._choose_switches(among, rng)
        periods = self._choose_periods(rng)
        cells = switches[:, None], np.flatnonzero(periods)
        now = levels.progress[cells]
        is_idle = (now[..., 1:] <= 0) & (len(switches) > 1)  # a spare pump is called in on its own
        stride = rng.choice(STRIDES)
        rises = rng.random() > 0.2 + 0.6 * self.dearness[periods].mean()
        kind = rng.random()
        if kind < 0.25 and (span := np.ptp(self._speed_range[switches], axis=1)).any():
            levels.speed[switches] += span * stride * rng.standard_normal() / 2
        elif kind < 0.45:
            aim = (self._high if rises else self._low)[switches, None]
            sides = ((1, 1), (1, 1), (1, 0), (0, 1))[rng.integers(4)]
            levels.progress[cells] = now + stride * (aim - now) * sides * ~is_idle
        elif kind < 0.82:
            shift = rng.choice(SHIFTS) * rng.exponential() * rng.choice((-1, 1))
            sides = ((1, 1), (1, 0), (0, 1))[rng.integers(3)]
            levels.progress[cells] = now + shift * np.array(sides) * ~is_idle
        elif kind < 0.88:
            levels.progress[cells] = now + stride * (self.own.progress[cells] - now)
        elif kind < 0.96:  # fewer rows for the operator
            model = (rng.choice(np.flatnonzero(periods)) + rng.integers(-1, 2)) % len(periods)
            levels.progress[cells] = levels.progress[switches, model, None]
        elif rng.random() < 0.5:
            levels.progress[cells] = NEVER_ON
        else:  # it may run on, but not start
            levels.progress[(*cells, 0)] = NEVER_ON[0]

    def repair(self, levels: Levels, among: Ints, lift: int, miss: float, rng: np.random.Generator) -> None:
        """Change those switches for a limit that is missed by so much. `lift` is as in `DailyLimits`."""
        switches = among if rng.random() < 0.5 else self._choose_switches(among, rng)
        now = levels.progress[switches]
        is_used = now[..., 1:] > 0
        size = min(miss * rng.uniform(1, 3), 0.3) + 0.01
        kind = rng.random()
        if kind < 0.3:
            now += rng.choice(STRIDES[1:]) * (self.own.progress[switches] - now)
        elif kind < 0.45 and lift > 0:  # more pumping at all times, if need be by a spare pump
            now += (
                rng.choice(STRIDES[:3])
                * (self._high[switches, None] - now).clip(0)
                * self._is_free[switches, :, None]
            )
        elif lift == 0:  # wider bands, in some periods
            now += (
                self._choose_periods(rng)[:, None]
                * is_used
                * rng.choice(SHIFTS)
                * ((-1, 0), (0, 1), (-1, 1))[rng.integers(3)]
            )
        else:
            sign = np.where(self.fills[switches], lift, -lift)[:, None, None]
            side = int(sign[0, 0, 0] < 0)  # the lowest starts go up, or the highest stops down
            outermost = np.where(is_used, sign * now, np.inf)[..., side : side + 1].min(axis=1, keepdims=True)
            lacking = (outermost.clip(max=2) + size - sign * now[..., side : side + 1]).clip(0)
            if kind < 0.65:
                lacking = size * self._choose_periods(rng)[:, None]
            now += sign * lacking * is_used
        levels.progress[switches] = now
