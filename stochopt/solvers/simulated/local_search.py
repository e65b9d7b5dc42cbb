"""Local search from the incumbent by one or two small changes, on exact steps alone.

A beam merges schedules that are nearly alike, and so passes over many small gains. Here a pump is added, dropped
or exchanged at one step, or one of its steps is moved to another time.
"""

import math
from collections.abc import Iterator

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from stochopt.runtime.budget import Budget
from stochopt.solvers.simulated.incumbent import SimulatedIncumbent
from stochopt.solvers.simulated.tree import (
    choose_chunk_size,
    count_penalty_steps,
    measure_violations,
    take_exact_steps,
)
from stochopt.solvers.tree.automata import SwitchingAutomata

MAX_SINGLES = 200
MAX_SHIFTS = 300
MAX_STACKED = 12
MAX_TRIALS = 4
WORTH_GOING_ON = 1e-4  # as a share of the cost
SAMPLES_IN_VAIN = 3  # so many in a row that gain less end the search
# Many changes break a switching rule, so several times as many are drawn as are wanted.
DRAWN_SINGLES = 5 * MAX_SINGLES
DRAWN_SHIFTS = 10 * MAX_SHIFTS


class LocalSearch:
    """A descent by sampled moves. A schedule is its modes by (step, station), and a change is (step, station, mode)."""

    def __init__(
        self, problem: Problem, automata: SwitchingAutomata, incumbent: SimulatedIncumbent, budget: Budget
    ) -> None:
        self._problem = problem
        self._automata = automata
        self._incumbent = incumbent
        self._budget = budget
        self._first_mode = np.cumsum([0, *map(len, problem.modes)])[:-1]
        self._rng = np.random.default_rng(budget.seed)
        self._settled_at = math.inf

    def _compute_start_costs(self, schedules: Ints) -> Floats:
        """Infinite where a switching rule is broken."""
        automata = self._automata
        total = np.zeros(len(schedules))
        for rule, max_starts in enumerate(automata.max_starts):
            counts = automata.counts[schedules + self._first_mode, rule].max(axis=2)
            state, starts = np.zeros((2, len(schedules)), np.int64)
            for step, count in enumerate(counts.T, 1):
                due = slice(2 if step == self._problem.steps else 1)  # the last step closes the cycle
                move = automata.moves[rule, state, count]
                total += np.where(
                    move[:, 0] < 0, np.inf, automata.move_costs[rule, state, count, due].sum(axis=1)
                )
                state = move[:, 0].clip(0)
                starts = starts + move[:, 1:][:, due].sum(axis=1)
            total[starts > max_starts] = np.inf
        return total

    def keeps_switching_rules(self, chosen: Ints) -> bool:
        return bool(np.isfinite(self._compute_start_costs(chosen[None])[0]))

    def _score(self, schedules: Ints) -> Floats:
        """Schedules share their steps for as long as they are the same."""
        problem = self._problem
        cost = self._compute_start_costs(schedules)
        penalty = np.zeros(len(schedules))
        volume_m3 = problem.initial_m3[None]
        valves = problem.simulator.initial_valves[None]
        branch = np.zeros(len(schedules), np.int64)
        for step in range(problem.steps):
            keys, branch = np.unique(
                np.column_stack([schedules[:, step], branch]), axis=0, return_inverse=True
            )
            batch = Batch(problem.look_up_settings(keys[:, :-1]), volume_m3[keys[:, -1]], valves[keys[:, -1]])
            self._budget.spend_nodes(len(keys))
            chunk = min(choose_chunk_size(problem), -(-len(keys) // 2))
            volume_m3, valves, peak_kw, power_kw, faults, _ = take_exact_steps(
                problem, step, batch, chunk, self._budget
            )
            branch = branch.ravel()
            cost += problem.cost_step(step, power_kw)[branch]
            penalty += count_penalty_steps(
                measure_violations(problem, step, volume_m3, peak_kw, faults), faults
            )[branch]
        return cost + self._incumbent.step_cost * penalty

    def _apply(self, changes: Ints) -> Ints:
        """The incumbent's schedule under each row of changes."""
        schedules = np.repeat(self._incumbent.modes[None], len(changes), axis=0)
        step, station, mode = np.moveaxis(changes, -1, 0)
        schedules[np.arange(len(changes))[:, None], step, station] = mode
        return schedules

    def _draw_changes(self) -> Ints:
        """Rows of two changes that keep the switching rules: a sample of single ones, twice over, and of shifts."""
        problem = self._problem
        found = []
        by_pool = []
        for station, (modes, now) in enumerate(zip(problem.modes, self._incumbent.modes.T, strict=True)):
            change = modes.counts - modes.counts[now, None]
            small = (np.abs(change).sum(axis=2) <= 2) & (np.abs(change.sum(axis=2)) <= 1)
            small[np.arange(problem.steps), now] = False
            step, mode = np.nonzero(small & problem.available(modes.settings))
            found.append(np.column_stack([step, np.full(len(step), station), mode]))
            by_pool.append(change[step, mode])
        some = self._rng.permutation(sum(map(len, found)))[:DRAWN_SINGLES]
        singles = np.vstack(found)[some]
        change = np.vstack(by_pool)[some]
        shifts = self._rng.permutation(np.argwhere(np.triu(~(change[:, None] + change).any(axis=2), 1)))
        samples = (
            (singles[:, None].repeat(2, axis=1), MAX_SINGLES),
            (singles[shifts[:DRAWN_SHIFTS]], MAX_SHIFTS),
        )
        return np.vstack(
            [rows[np.isfinite(self._compute_start_costs(self._apply(rows)))][:most] for rows, most in samples]
        )

    def _improve(self) -> None:
        incumbent = self._incumbent
        changes = self._draw_changes()
        if not len(changes):
            return
        score = self._score(self._apply(changes))
        gaining = np.argsort(score)[: min(MAX_STACKED, int((score < incumbent.score).sum()))]
        schedules = self._apply(changes[gaining])
        score = score[gaining]
        # Gains in different places often add up: the best with each other, and all so far.
        if len(gaining) > 1:
            steps = np.arange(1, len(gaining))[:, None]
            rows = np.vstack(
                [np.minimum(np.arange(len(gaining)), steps), (np.arange(len(gaining)) > 0) * steps]
            )
            stacked = self._apply(changes[gaining][rows].reshape(len(rows), -1, 3))
            schedules = np.vstack([schedules, stacked])
            score = np.r_[score, self._score(stacked)]
        hopeful = [schedules[k] for k in np.argsort(score) if incumbent.might_lose_to(schedules[k], score[k])]
        for chosen in hopeful[:MAX_TRIALS]:
            if incumbent.offer(chosen):
                return

    def descend(self) -> Iterator[bool]:
        """It pauses after each sample of changes, and says if the incumbent has gained."""
        incumbent = self._incumbent
        in_vain = 0
        beams_do_better = not incumbent.keeps_limits and self._problem.network.tanks
        if beams_do_better or incumbent.score >= self._settled_at:
            return
        while in_vain < SAMPLES_IN_VAIN:
            before = incumbent.score
            self._improve()
            in_vain = in_vain + 1 if incumbent.score >= before - WORTH_GOING_ON * abs(before) else 0
            yield incumbent.score < before
        self._settled_at = incumbent.score
