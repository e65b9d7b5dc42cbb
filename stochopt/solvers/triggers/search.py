"""An evolution strategy on random weeks, with credit by pressure zone.

A child changes the levels of many zones. Each pump and each limit belongs to one, so a single run shows which of the
changes have helped, and the best change of every zone then makes a further child. The week is drawn anew every few
generations and begins where the last one ended, so that nothing is tuned to one week, and a slow drift shows.
Its first day has a high demand throughout, and is not paid for: it stands for the rare days that a week lacks.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.common.streams import Stream
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.long_run.limits import AMPLE
from formulations.pumping.long_run.month import COUNTED_DAYS
from formulations.pumping.long_run.setting import LongRunSetting, TableRun
from formulations.pumping.problem.followed_tanks import measure_distances
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.stored_water import value_stored_water
from stochopt.runtime.budget import Budget
from stochopt.solvers.triggers.levels import Levels, TableSpace
from stochopt.solvers.triggers.own_levels import OwnLevels

CHILDREN = 4
GENERATIONS_A_WEEK = 3
CHANGED_SHARE = 0.7  # of the zones, in one child
REPAIR_SHARE = 0.6  # of the changes in a zone that misses a limit
SHORT_WEEK_DAYS = 3  # for a large network whose days are all alike
LARGE_LINK_STATES = 300_000  # a day
NOISE_WEIGHT = 0.2  # of the latest, in a zone's mean change of score when its levels stay
FIRST_BACKOFF = 0.01
MAX_BACKOFF_STEP = 0.05
FIRST_STARTS_SHARE = 0.88  # of the starts that are allowed, since a month may have more than a week
# The penalties, as shares of what a zone costs.
SLACK_COST = 2.0  # for a whole unit below a limit's back-off
MISS_COST = 0.03  # for a day out of service
STRESS_WEIGHT = 0.5
START_COST = 0.4  # for one start a day too many
ROW_COST = 3e-4  # for each row that the table gains, so that chance adds none
LOSS_COST = 5.0


class Candidate(NamedTuple):
    levels: Levels
    trial: TableRun
    slack: Floats
    """By (day, limit), with the day of high demand first."""
    room: Floats
    """By limit: the least slack if the file's controls set the standard in this week alone, as in a mild month."""


def _find_zones(problem: Problem, tanks: Ints) -> tuple[Ints, Ints]:
    """By switch and by node. Followed tanks that pipes alone join share one, and a node has that of the nearest."""
    network = problem.network
    ends = network.ends[network.switches : network.switches + len(problem.case.pipes)].T.astype(np.int32)
    graph = coo_array((np.ones(ends.shape[1]), ends), shape=(network.nodes, network.nodes))
    _, of_switch = np.unique(connected_components(graph, directed=False)[1][tanks], return_inverse=True)
    return of_switch, of_switch[measure_distances(problem)[tanks].argmin(axis=0)]


class TriggerSearch:
    """The search on one case. Costs are those of a day, with the stored water valued."""

    def __init__(self, setting: LongRunSetting, own_levels: OwnLevels, budget: Budget) -> None:
        problem = setting.problem
        assert problem.own
        self._setting = setting
        self._limits = limits = setting.limits
        self.budget = budget
        self._rng = Stream.TRIGGERS.start(budget.seed)
        own_m3h = setting.demand.own_m3h
        month = setting.month
        days_are_alike = np.allclose(own_m3h[:, 24:], own_m3h[:, :-24]) and np.allclose(
            month.price_per_kwh[month.slices_a_day :], month.price_per_kwh[: -month.slices_a_day]
        )
        is_short = (
            setting.runner.link_states_a_day > LARGE_LINK_STATES and days_are_alike and not month.weekend
        )
        self._days = SHORT_WEEK_DAYS if is_short else 7
        self._value_per_m3 = value_stored_water(problem, problem.own.run)
        self._initial_m = problem.network.level_m(problem.initial_m3)
        self._extra_m3h = self._draw_week()
        self._own = deque([self._run(TriggerTable(), self._initial_m, False)], COUNTED_DAYS // self._days)
        self._space = space = TableSpace(setting, own_levels, self._own[0])

        self.switches = len(own_levels.switches)
        self._switch_zone, node_zone = _find_zones(problem, space.tanks)
        self._zones = zones = int(self._switch_zone.max()) + 1
        self._tank_zone = node_zone[: problem.network.tanks]
        self._pump_zone = node_zone[problem.network.ends[: problem.network.pumps, 1]]
        self._pump_zone[space.pumps] = self._switch_zone
        self._suction_zone = node_zone[problem.network.ends[space.pumps, 0]]
        limit_zone = node_zone[limits.nodes[:-1]]
        limit_zone[limits.of_pumps.start + 1 :] = np.resize(self._pump_zone, -limits.of_pumps.start - 1)
        self._limits_of = [np.flatnonzero(limit_zone == zone) for zone in range(zones)]
        self._scale = np.zeros(zones)
        self._noise = np.zeros(zones)
        self._backoff = np.full(len(limits.names), FIRST_BACKOFF)
        self._starts_share = np.full(problem.network.pumps, FIRST_STARTS_SHARE)
        self._set_standards()
        self._parent: Candidate | None = None
        self._least_slack = deque[Floats](maxlen=3 * GENERATIONS_A_WEEK)
        self._gains = deque[tuple[float, float]](maxlen=2 * GENERATIONS_A_WEEK)

    @property
    def table(self) -> TriggerTable:
        """The best so far, which is the file's own controls until one has been tried."""
        return self._space.tabulate(self._parent.levels) if self._parent else TriggerTable()

    @property
    def levels(self) -> Levels:
        return self._parent.levels if self._parent else self._space.own

    def tabulate(self, levels: Levels) -> TriggerTable:
        return self._space.tabulate(levels)

    def retreat(self, levels: Levels, is_missed: Bools) -> Levels | None:
        """The file's own levels in the zones of those limits, or else for the pumps that draw from them.

        The other zones keep what has stood the test. None if that would give up half of the pumps.
        """
        own = self._space.own
        has_moved = (levels.progress != own.progress).any(axis=(1, 2))
        given_up = np.zeros(self.switches, bool)
        for zone in (zone for zone, limits in enumerate(self._limits_of) if is_missed[limits].any()):
            fills = (self._switch_zone == zone) & has_moved
            given_up |= fills if fills.any() else (self._suction_zone == zone) & has_moved
        if not 0 < 2 * given_up.sum() < has_moved.sum():
            return None
        levels = levels.copy()
        levels.take(own, given_up)
        return levels

    @property
    def saving(self) -> float:
        """What that table has saved on the last few weeks, as a share."""
        return float(np.mean([saving for saving, _ in self._gains] or [0.0]))

    @property
    def more_days_in_service(self) -> float:
        """Likewise, than the file's controls have in a week."""
        return float(np.mean([days for _, days in self._gains] or [0.0]))

    @property
    def is_promising(self) -> bool:
        return self.saving > 0 or self.more_days_in_service > 0

    def _draw_week(self) -> Floats:
        demand = self._setting.demand
        return np.vstack([demand.stress_m3h[:24], demand.draw(self._rng)[24 : 24 * (1 + self._days)]])

    def _run(self, table: TriggerTable, initial_m: Floats, may_stop: bool = True) -> TableRun:
        return self._setting.run(
            table, self._extra_m3h, 1, initial_m, self.budget.check if may_stop else lambda: None
        )

    def _set_standards(self) -> None:
        """From the file's controls over the last month."""
        weeks = [trial.days for trial in self._own]
        self._standard = self._limits.find_standard(weeks)
        self._mild_standard = self._limits.find_standard(weeks[-(7 // self._days) :])
        self._stressed_standard = self._limits.find_standard([*weeks, self._own[-1].warm_up])
        own_starts = np.mean([trial.account.starts for trial in self._own], axis=0)
        self._most_starts = self._limits.limit_starts_a_day(own_starts)

    def _judge(self, levels: Levels, trial: TableRun) -> Candidate:
        stressed = self._limits.measure_slack(trial.warm_up, self._stressed_standard)
        stressed[:, self._limits.of_pumps] = AMPLE  # the pumps' first states are not this table's
        slack = np.vstack([stressed, self._limits.measure_slack(trial.days, self._standard)])
        return Candidate(
            levels, trial, slack, self._limits.measure_slack(trial.days, self._mild_standard).min(axis=0)
        )

    def _try(self, tried: list[Levels]) -> list[Candidate]:
        self.budget.spend_nodes(len(tried) * (1 + self._days))
        return map_in_parallel(
            lambda levels: self._judge(levels, self._run(self._space.tabulate(levels), self._initial_m)),
            tried,
        )

    def _split_cost(self, trial: TableRun) -> Floats:
        stored = np.bincount(self._tank_zone, trial.account.stored_m3 * self._value_per_m3, self._zones)
        return np.asarray(np.bincount(self._pump_zone, trial.account.pump_cost, self._zones) - stored)

    def _scale_penalties(self, trials: list[TableRun]) -> None:
        """To what each zone costs at the most. The file's controls may cost little only because they fail."""
        cost = np.abs([self._split_cost(trial) for trial in trials]).max(axis=0)
        self._scale = cost + (cost.mean() or 1.0) / 3

    def _measure_misses(self, candidate: Candidate) -> Floats:
        """By limit: how far its worst day falls short of the back-off."""
        return np.asarray(
            np.maximum(self._backoff - candidate.room, -STRESS_WEIGHT * candidate.slack[0]).clip(0)
        )

    def _count_excess_starts(self, candidate: Candidate) -> Floats:
        excess = (candidate.trial.account.starts - self._starts_share * self._most_starts).clip(0)
        return np.bincount(self._pump_zone, excess, self._zones).astype(float)

    def _score_by_zone(self, candidate: Candidate) -> Floats:
        misses = self._measure_misses(candidate)
        crossed = candidate.slack[1:] < 0
        # Neighbouring junctions miss their pressures together, so each counts for less than a tank.
        penalty = np.array(
            [
                SLACK_COST
                * (misses[own[~is_pressure]].sum() + (misses[own[is_pressure]] ** 3).sum() ** (1 / 3))
                + MISS_COST * crossed[:, own].any(axis=1).sum()
                for own in self._limits_of
                for is_pressure in [self._limits.is_pressure[own]]
            ]
        )
        rows = np.diff(candidate.levels.progress, axis=1).any(axis=2).sum(axis=1)
        penalty += ROW_COST * np.bincount(self._switch_zone, rows) / np.bincount(self._switch_zone)
        penalty += START_COST * self._count_excess_starts(candidate)
        penalty += LOSS_COST * self._limits.measure_lost_share(candidate.trial.account, self._own[-1].account)
        penalty += (
            2 * (candidate.slack[:, -1] < 0).sum()
        )  # a run that fails has low costs, which mean nothing
        return np.asarray(self._split_cost(candidate.trial) + self._scale * penalty)

    def _draw_child(self, parent: Candidate) -> Levels:
        rng = self._rng
        child = parent.levels.copy()
        misses = self._measure_misses(parent)
        excess_starts = self._count_excess_starts(parent)
        changed = rng.random(self._zones) < CHANGED_SHARE
        changed[rng.integers(self._zones)] = True
        for zone in np.flatnonzero(changed).tolist():
            among = np.flatnonzero(self._switch_zone == zone)
            worst = self._limits_of[zone][misses[self._limits_of[zone]].argmax()]
            if (misses[worst] or excess_starts[zone]) and rng.random() < REPAIR_SHARE:
                is_limit = SLACK_COST * misses[worst] > START_COST * excess_starts[zone]
                self._space.repair(
                    child, among, int(self._limits.lifts[worst] * is_limit), misses[worst], rng
                )
            else:
                self._space.move(child, among, rng)
        return self._space.tidy(child)

    def _select(self, candidates: list[Candidate]) -> Candidate:
        """The best of those, and of the first with each zone's best change, or with the better half of those.

        Any change moves the other zones' cycles, and their scores by chance. A gain must stand out from that.
        """
        scores = np.array([self._score_by_zone(candidate) for candidate in candidates])
        parent = candidates[0].levels
        for child, score in zip(candidates[1:], scores[1:], strict=True):
            differs = (child.levels.progress != parent.progress).any(axis=(1, 2)) | (
                child.levels.speed != parent.speed
            )
            is_same = np.bincount(self._switch_zone, differs) == 0
            self._noise += NOISE_WEIGHT * is_same * (np.abs(score - scores[0]) - self._noise)
        gain = scores[0] - scores.min(axis=0) - self._noise
        gaining = [zone for zone in np.argsort(-gain).tolist() if gain[zone] > 0]
        mixed = []
        for taken in (gaining, gaining[: len(gaining) // 2]) if self._zones > 1 else ():
            levels = parent.copy()
            for zone in taken:
                levels.take(candidates[scores[:, zone].argmin()].levels, self._switch_zone == zone)
            mixed += [levels] * bool(taken)
        totals = scores.sum(axis=1)
        totals[1:] += np.linalg.norm(self._noise)
        tried = self._try(mixed)
        return (candidates + tried)[
            int(np.argmin([*totals, *(self._score_by_zone(one).sum() for one in tried)]))
        ]

    def learn(self, slack: Floats, starts_share: Floats | float = 0.0) -> None:
        """Keep more in hand where the best table has missed a limit, given its least slack on other days.

        `starts_share` is by pump: the most that it has used of the starts that a month allows.
        """
        usual = np.median(self._least_slack, axis=0)
        missed = (slack < 0) & (self._limits.lifts != 0) & (usual < AMPLE)
        wanted = np.maximum(usual, 0) + np.minimum(-slack, MAX_BACKOFF_STEP) + FIRST_BACKOFF
        self._backoff[missed] = np.maximum(self._backoff, wanted)[missed]
        self._starts_share -= (np.asarray(starts_share) - 0.97).clip(0, 0.1)

    def _begin_week(self, parent: Candidate) -> Candidate:
        """Returns the parent on a new week."""
        self._initial_m = parent.trial.final_m
        self._extra_m3h = self._draw_week()
        self.budget.spend_nodes(2 * (1 + self._days))
        runs = (TriggerTable(), self._own[-1].final_m), (self._space.tabulate(parent.levels), self._initial_m)
        own, trial = map_in_parallel(lambda run: self._run(*run), runs)
        self._own.append(own)
        self._set_standards()
        fresh = self._judge(parent.levels, trial)
        self.learn(fresh.slack[1:].min(axis=0))
        return fresh

    def _adopt(self, parent: Candidate) -> Candidate:
        self._parent = parent
        self._least_slack.append(parent.room)
        own = self._judge(self._space.own, self._own[-1])
        costs, failures = np.array(
            [
                (self._split_cost(one.trial).sum(), (one.slack[1:] < 0).any(axis=1).sum())
                for one in (own, parent)
            ]
        ).T
        self._gains.append(((costs[0] - costs[1]) / max(abs(costs[0]), 1e-12), failures[0] - failures[1]))
        return parent

    def evolve(self) -> Iterator[None]:
        """It pauses after each generation. Once it has run out of budget, a new one goes on from the best table."""
        if self._parent is None:
            tried: list[Candidate] = []
            firsts = list(self._space.list_first())
            for pair in zip(firsts[::2], firsts[1::2], strict=True):
                tried += self._try(list(pair))
                self._scale_penalties([self._own[0], *(one.trial for one in tried)])
                tried.sort(key=lambda one: self._score_by_zone(one).sum())
                self._adopt(tried[0])
            self._adopt(self._select(tried))
        assert self._parent
        parent = self._parent
        earlier: list[Levels] = []
        while True:
            first = parent.levels
            for _ in range(GENERATIONS_A_WEEK):
                yield
                children = earlier + [self._draw_child(parent) for _ in range(CHILDREN - len(earlier))]
                parent = self._adopt(self._select([parent, *self._try(children)]))
                earlier = []
            # What was gained on one week must win again on the next.
            earlier = [first] * (first is not parent.levels)
            parent = self._begin_week(parent)
