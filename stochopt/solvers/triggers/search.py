"""An evolution strategy on the squeeze, with credit by tank.

A child changes the squeeze of one tank or of many. Each pump and each limit belongs to the nearest followed tank,
so one run shows which of many changes have helped. The best change of every tank then makes one further child.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.common.streams import Stream
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.problem.followed_tanks import measure_distances
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.stored_water import value_stored_water
from stochopt.runtime.budget import Budget
from stochopt.solvers.triggers.own_levels import find_own_levels
from stochopt.solvers.triggers.squeeze import Squeeze, SqueezedLevels
from stochopt.solvers.triggers.trial import Trials, TriggerTrial

CHILDREN = 6
STRIDES = (0.03, 0.1, 0.3, 0.7)
REPAIR_SHARE = 0.5  # of the children, in which a tank that ends low gets higher levels in the last periods
SHIFT_SHARE = 0.2  # of the changes
# The first squeezes, as in the cheapest period, in the dearest, and in the last ones.
FIRST_SQUEEZES = tuple(itertools.product((0.4, 0.9), (0.0, -0.4), (0.4, 0.9)))
MISS_COSTS = 1.0  # what a miss of 1 counts for, in mean costs of a followed tank
MIN_MISS = 0.005  # any miss at all counts for this much more
# From one generation to the next, an owner's misses count for more while it has any, and otherwise for less.
MISS_GROWTH = 1.2
MISS_DECAY = 0.93
MISS_FACTOR_RANGE = (1.0, 1e3)
# After so many generations without a gain the search begins again, from another squeeze.
IDLE_GENERATIONS = 150
IDLE_GENERATIONS_UNTIL_FOUND = 15


class Candidate(NamedTuple):
    squeeze: Squeeze
    table: TriggerTable
    trial: TriggerTrial


class TriggerSearch:
    """The search on one problem.

    Attributes:
        own: The trial of the file's own controls.
        found: The tables that keep the limits, each cheaper than the one before.
        backoff: By entry of a trial's `slack`: what it must keep in hand.
    """

    def __init__(self, problem: Problem, budget: Budget) -> None:
        script = Script(problem.case, problem.own and problem.own.roles)
        own_levels = find_own_levels(problem, script)
        self._problem = problem
        self._budget = budget
        self._rng = Stream.TRIGGERS.start(budget.seed)
        self._levels = levels = SqueezedLevels(problem, own_levels)
        self.own_trials = Trials(problem, script, TriggerTable())
        self.trials = Trials(problem, script, levels.tabulate(levels.squeeze_all(0.0)))
        self.own = self.own_trials.run(TriggerTable())
        self.found: list[Candidate] = []
        self.backoff = np.zeros(len(self.own.slack))
        self._tolerated = np.zeros(len(self.own.slack) + len(self.own.miss))
        self.nodes_spent = 0
        # The last owner is the whole network.
        self._owners = owners = len(levels.tanks) + 1
        distances = np.vstack(
            [measure_distances(problem)[levels.tanks], np.full(problem.network.nodes, 1e99)]
        )
        owner_of_node = np.r_[distances.argmin(axis=0), owners - 1]
        self._limit_owner: Ints = owner_of_node[np.concatenate(self.trials.locate_limits())]
        self._pump_owner: Ints = owner_of_node[problem.network.ends[: problem.network.pumps, 1]]
        self._pump_owner[[switch.pump for switch in own_levels.switches]] = levels.place_of
        self._miss_factor = np.ones(owners)
        self._miss_cost = MISS_COSTS * (abs(self.own.cost) or 1.0) / max(owners - 1, 1)
        # Ending low must never pay, however large the tank.
        assert problem.own
        water_cost = abs(value_stored_water(problem, problem.own.run)) * (problem.max_m3 - problem.min_m3)
        self._final_misses = len(self.own.slack) + np.arange(problem.network.tanks)
        self._miss_weight = np.ones(len(self._tolerated))
        self._miss_weight[self._final_misses] += water_cost / self._miss_cost

    @property
    def has_choices(self) -> bool:
        return self._owners > 1

    def _measure_misses(self, trial: TriggerTrial) -> Floats:
        return np.asarray((np.r_[self.backoff - trial.slack, trial.miss] - self._tolerated).clip(0))

    def keeps_limits(self, trial: TriggerTrial, with_backoff: bool = True) -> bool:
        held = trial if with_backoff else trial._replace(slack=trial.slack + self.backoff)
        return not self._measure_misses(held).any()

    @property
    def tolerates_misses(self) -> bool:
        return bool(self._tolerated.any())

    def tolerate_own_misses(self) -> None:
        """From now on a limit may be missed by as much as the file's own controls miss it."""
        self._tolerated = np.r_[-self.own.slack, self.own.miss].clip(0)
        self._miss_factor[:] = 1.0

    def _score_by_owner(self, trial: TriggerTrial) -> Floats:
        worst = np.zeros(self._owners)
        misses = self._measure_misses(trial) * self._miss_weight
        # Neighbouring junctions miss their pressures together, so only an owner's worst counts in full.
        np.maximum.at(worst, self._limit_owner, misses)
        missed = np.bincount(self._limit_owner, misses > 0, self._owners)
        penalty = (
            worst
            + np.bincount(self._limit_owner, misses, self._owners) / np.maximum(missed, 1)
            + MIN_MISS * (missed > 0)
        )
        score = (
            np.bincount(self._pump_owner, trial.pump_cost, self._owners)
            + self._miss_cost * self._miss_factor * penalty
        )
        score[-1] += trial.peak_charge
        return np.asarray(score)

    def _score(self, candidate: Candidate) -> float:
        return float(self._score_by_owner(candidate.trial).sum())

    def _try(self, squeezes: list[Squeeze]) -> list[Candidate]:
        def run(squeeze: Squeeze) -> Candidate:
            self._budget.check()
            table = self._levels.tabulate(squeeze)
            return Candidate(squeeze, table, self.trials.run(table))

        self._budget.spend_nodes(len(squeezes) * self._problem.steps)
        self.nodes_spent += len(squeezes) * self._problem.steps
        tried = map_in_parallel(run, squeezes)
        for candidate in tried:
            is_cheaper = not self.found or candidate.trial.cost < self.found[-1].trial.cost
            if is_cheaper and self.keeps_limits(candidate.trial):
                self.found.append(candidate)
                self._budget.found(candidate.trial.cost)
        return tried

    def _list_first_squeezes(self) -> list[Squeeze]:
        dearness = self._levels.dearness
        squeezes = [self._levels.squeeze_all(0.0)]
        for cheap, dear, last in FIRST_SQUEEZES:
            by_period = cheap + dearness * (dear - cheap)
            by_period[-1] = last
            by_period[-2:-1] = np.maximum(by_period[-2:-1], last / 2)
            squeezes.append(self._levels.squeeze_all(by_period))
        return squeezes

    def _change(self, squeeze: Squeeze, place: int) -> None:
        """Move one tank's squeeze in some periods, or the levels of one of its pumps."""
        rng = self._rng
        move = rng.choice(STRIDES) * rng.standard_normal()
        if rng.random() < SHIFT_SHARE:
            switch = rng.choice(np.flatnonzero(self._levels.place_of == place))
            squeeze.shift[switch] = np.clip(squeeze.shift[switch] + move / 2, -1, 1)
            return
        own = squeeze.by_period[place]
        first = rng.integers(len(own))
        own[first : first + rng.geometric(0.6)] += move
        if rng.random() < 0.5:  # what is pumped less in one period must often be made up in another
            own[rng.integers(len(own))] += rng.choice(STRIDES) * rng.standard_normal()
        own.clip(-1, 1, out=own)

    def _draw_child(self, parent: Candidate) -> tuple[Squeeze, Ints]:
        """Also returns the places of the tanks that it has changed."""
        rng = self._rng
        tanks = self._owners - 1
        places = rng.permutation(tanks)[: rng.integers(1, tanks // 2 + 2)]
        child = Squeeze(parent.squeeze.by_period.copy(), parent.squeeze.shift.copy())
        ends_low = np.zeros(self._owners)
        np.maximum.at(
            ends_low,
            self._limit_owner[self._final_misses],
            self._measure_misses(parent.trial)[self._final_misses],
        )
        repaired = np.flatnonzero(ends_low[:-1] * (rng.random(tanks) < REPAIR_SHARE))
        for place in np.setdiff1d(places, repaired).tolist():
            self._change(child, place)
        for place in repaired.tolist():
            last = child.by_period[place, -rng.geometric(0.5) :]
            last[:] = np.minimum(last + rng.choice(STRIDES) * rng.exponential() + ends_low[place], 1)
        return child, np.union1d(places, repaired)

    def _combine(self, parent: Candidate, children: list[Candidate], changed: list[Ints]) -> list[Squeeze]:
        """The parent with each tank's best change, and with the better half of those."""
        gain = np.zeros((len(children), self._owners))
        before = self._score_by_owner(parent.trial)
        for row, child, places in zip(gain, children, changed, strict=True):
            # A run that fails has low costs, which mean nothing.
            if child.trial.miss[-1] <= parent.trial.miss[-1]:
                row[places] = (before - self._score_by_owner(child.trial))[places]
        best = gain.max(axis=0)
        gaining = [place for place in np.argsort(-best).tolist() if best[place] > 0]
        combined = []
        for taken in (gaining, gaining[: len(gaining) // 2]):
            squeeze = Squeeze(parent.squeeze.by_period.copy(), parent.squeeze.shift.copy())
            for place in taken:
                giver = children[gain[:, place].argmax()].squeeze
                squeeze.by_period[place] = giver.by_period[place]
                np.copyto(squeeze.shift, giver.shift, where=self._levels.place_of == place)
            combined += [squeeze] * bool(taken and self._owners > 2)
        return combined

    def evolve(self) -> Iterator[None]:
        """It pauses after each generation, and ends only with its budget."""
        first = self._try(self._list_first_squeezes())
        for start in itertools.count():
            parent = sorted(first, key=self._score)[start % len(first)]
            idle = 0
            while idle < (IDLE_GENERATIONS if self.found else IDLE_GENERATIONS_UNTIL_FOUND):
                yield
                squeezes, changed = zip(*(self._draw_child(parent) for _ in range(CHILDREN)), strict=True)
                children = self._try(list(squeezes))
                children += self._try(self._combine(parent, children, list(changed)))
                best = min([*children, parent], key=self._score)  # a tie moves on, across a plateau
                idle = (
                    0
                    if self._score(best) < self._score(parent) - 1e-4 * abs(self._score(parent))
                    else idle + 1
                )
                parent = best
                missing = np.bincount(self._limit_owner, self._measure_misses(parent.trial), self._owners) > 0
                self._miss_factor *= np.where(missing, MISS_GROWTH, MISS_DECAY)
                self._miss_factor.clip(*MISS_FACTOR_RANGE, out=self._miss_factor)
            self._miss_factor[:] = 1.0
