"""Descent from the best schedule by one or two small changes, on exact steps alone.

A beam merges schedules that are nearly alike, and so passes over many small gains. Here a pump is added, dropped
or exchanged at one step, or one of its steps is moved to another time.
"""

import math
from collections.abc import Iterator

import numpy as np

from formulations.arrays import Floats, Ints
from formulations.pumping.problem import Problem
from formulations.pumping.steps import Batch
from stochopt.budget import Budget
from stochopt.solvers.bnb.stepped.leader import Leader
from stochopt.solvers.bnb.stepped.tables import settings_of
from stochopt.solvers.bnb.stepped.tree import breaches, chunk_size, exact_steps, penalty_steps
from stochopt.solvers.bnb.timers import Timers

MOST_SINGLES, MOST_SHIFTS, MOST_STACKED, MOST_TRIALS = 200, 300, 12, 4
WORTH_GOING_ON, SAMPLES_IN_VAIN = 1e-4, 3  # a share of the cost; so many in a row that gain less end it


class Descent:
    """A schedule is its modes by (step, station), and a change is (step, station, mode)."""

    def __init__(self, problem: Problem, timers: Timers, leader: Leader, budget: Budget) -> None:
        self._problem, self._timers, self._leader, self._budget = problem, timers, leader, budget
        self._first_mode = np.cumsum([0, *map(len, problem.modes)])[:-1]
        self._rng, self._settled_at = np.random.default_rng(0), math.inf

    def _start_costs(self, schedules: Ints) -> Floats:
        """Infinite where a switching rule is broken."""
        timers, total = self._timers, np.zeros(len(schedules))
        for rule, max_starts in enumerate(timers.max_starts):
            counts = timers.counts[schedules + self._first_mode, rule].max(axis=2)
            state, starts = np.zeros((2, len(schedules)), np.int64)
            for step, count in enumerate(counts.T, 1):
                due = slice(2 if step == self._problem.steps else 1)  # the last step closes the cycle
                move = timers.moves[rule, state, count]
                total += np.where(
                    move[:, 0] < 0, np.inf, timers.move_costs[rule, state, count, due].sum(axis=1)
                )
                state, starts = move[:, 0].clip(0), starts + move[:, 1:][:, due].sum(axis=1)
            total[starts > max_starts] = np.inf
        return total

    def _scores(self, schedules: Ints) -> Floats:
        """Schedules share their steps for as long as they are the same."""
        problem, cost, penalty = self._problem, self._start_costs(schedules), np.zeros(len(schedules))
        volume_m3, valves = problem.initial_m3[None], problem.source.initial_valves[None]
        branch = np.zeros(len(schedules), np.int64)
        for step in range(problem.steps):
            kinds, branch = np.unique(
                np.column_stack([schedules[:, step], branch]), axis=0, return_inverse=True
            )
            batch = Batch(settings_of(problem, kinds[:, :-1]), volume_m3[kinds[:, -1]], valves[kinds[:, -1]])
            self._budget.spend_nodes(len(kinds))
            chunk = min(chunk_size(problem), -(-len(kinds) // 2))
            volume_m3, valves, peak_kw, power_kw, faults = exact_steps(
                problem, step, batch, chunk, self._budget
            )
            branch = branch.ravel()
            cost += (power_kw @ problem.cost_per_kw[step])[branch]
            penalty += penalty_steps(breaches(problem, step, volume_m3, peak_kw, faults), faults)[branch]
        return cost + self._leader.step_cost * penalty

    def _with(self, changes: Ints) -> Ints:
        """The leader's schedule under each row of changes."""
        schedules = np.repeat(self._leader.modes[None], len(changes), axis=0)
        step, station, mode = np.moveaxis(changes, -1, 0)
        schedules[np.arange(len(changes))[:, None], step, station] = mode
        return schedules

    def _changes(self) -> Ints:
        """Rows of two changes that keep the switching rules: a sample of single ones, twice over, and of shifts."""
        problem, found, by_pool = self._problem, [], []
        for station, (modes, now) in enumerate(zip(problem.modes, self._leader.modes.T, strict=True)):
            change = modes.counts - modes.counts[now, None]
            small = (np.abs(change).sum(axis=2) <= 2) & (np.abs(change.sum(axis=2)) <= 1)
            small[np.arange(problem.steps), now] = False
            step, mode = np.nonzero(small & problem.available(modes.settings))
            found.append(np.column_stack([step, np.full(len(step), station), mode]))
            by_pool.append(change[step, mode])
        some = self._rng.permutation(sum(map(len, found)))[: 5 * MOST_SINGLES]
        singles, change = np.vstack(found)[some], np.vstack(by_pool)[some]
        shifts = self._rng.permutation(np.argwhere(np.triu(~(change[:, None] + change).any(axis=2), 1)))
        samples = (
            (singles[:, None].repeat(2, axis=1), MOST_SINGLES),
            (singles[shifts[: 10 * MOST_SHIFTS]], MOST_SHIFTS),
        )
        return np.vstack(
            [rows[np.isfinite(self._start_costs(self._with(rows)))][:most] for rows, most in samples]
        )

    def _improve(self) -> None:
        leader, changes = self._leader, self._changes()
        if not len(changes):
            return
        score = self._scores(self._with(changes))
        gaining = np.argsort(score)[: min(MOST_STACKED, int((score < leader.score).sum()))]
        schedules, score = self._with(changes[gaining]), score[gaining]
        # Gains in different places often add up: the best with each other, and all so far.
        if len(gaining) > 1:
            steps = np.arange(1, len(gaining))[:, None]
            rows = np.vstack(
                [np.minimum(np.arange(len(gaining)), steps), (np.arange(len(gaining)) > 0) * steps]
            )
            stacked = self._with(changes[gaining][rows].reshape(len(rows), -1, 3))
            schedules, score = np.vstack([schedules, stacked]), np.r_[score, self._scores(stacked)]
        hopeful = [schedules[k] for k in np.argsort(score) if leader.might_lose_to(schedules[k], score[k])]
        for chosen in hopeful[:MOST_TRIALS]:
            if leader.offer(chosen):
                return

    def steps(self) -> Iterator[bool]:
        """It pauses after each sample of changes, and says if the leader has gained."""
        leader, in_vain = self._leader, 0
        if not leader.keeps_limits or leader.score >= self._settled_at:
            return
        while in_vain < SAMPLES_IN_VAIN:
            before = leader.score
            self._improve()
            in_vain = in_vain + 1 if leader.score >= before - WORTH_GOING_ON * abs(before) else 0
            yield leader.score < before
        self._settled_at = leader.score
