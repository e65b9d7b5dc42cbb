"""Rounds of growing width: new tables, a beam over all modes, and beams near the best schedule.

EPANET's answer depends a little on the flows that it starts from, and tanks that fill up can magnify that. So a
schedule counts only as it comes out of an unbroken run.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from formulations.arrays import Bools, Ints
from formulations.pumping.dynamics import simulate
from formulations.pumping.newton import DIVERGED
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.simulation.replay import replay
from stochopt.solvers.bnb.passes import Found, beam_pass
from stochopt.solvers.bnb.stepped.estimate import Estimate, Temper
from stochopt.solvers.bnb.stepped.neighbourhoods import near, with_few_modes
from stochopt.solvers.bnb.stepped.shares import Shares
from stochopt.solvers.bnb.stepped.stores import Stores
from stochopt.solvers.bnb.stepped.tables import StepTables, followed, settings_of
from stochopt.solvers.bnb.stepped.tree import SteppedTree, breaches, penalty_steps
from stochopt.solvers.bnb.stepped.twins import Twins
from stochopt.solvers.bnb.timers import Timers

LEAST_WIDTH, FIRST_WIDTH, MOST_WIDTH = 30, 250, 40_000
FIRST_LINK_NODES = 8_000  # a network of many links begins narrower
NEAR_PASSES = 5  # in a round
LEAST_GAIN = 1e-6
# Round by round, the range to which the tables' reference is held. Each hides other effects of tanks that fill up.
REFERENCE_FILLS = ((0.6, 0.6), (0.15, 0.75), (0.15, 1.0))
MOST_TRIALS = 8  # of a pass's schedules in an unbroken run
IDLE_ROUNDS, WIDE = 3, 4_000  # so many wide rounds without a better schedule end the search
FLOOR_CLEARANCE_M = 0.01


def clear_of_floors(problem: Problem) -> Problem:
    """A tank that is planned down to its last drop is empty to anyone who reads the levels."""
    clear_m3 = problem.network.volume_m3(np.full(problem.network.tanks, FLOOR_CLEARANCE_M))
    margins_m3 = problem.margins_m3.copy()
    margins_m3[0] = np.maximum(margins_m3[0], np.minimum(clear_m3, problem.initial_m3) - problem.min_m3)
    return problem.with_margins(margins_m3)


class SteppedSearch:
    """Its costs leave out the peak charge."""

    def __init__(self, problem: Problem, budget: Budget, gap: float = 0.0, quiet: bool = False) -> None:
        self._problem = problem = with_few_modes(clear_of_floors(problem))
        self._budget, self._gap, self._quiet = budget, gap, quiet
        self._timers, self._twins, self._rng = Timers(problem), Twins(problem), np.random.default_rng(0)
        self._in_service = problem.modes_in_service
        self._leader: Ints = np.tile([min(1, len(modes) - 1) for modes in problem.modes], (problem.steps, 1))
        self._score, self._step_cost = math.inf, 0.0
        self._banned, self._tried = set[tuple[int, int]](), set[bytes]()
        self.best, self.nearest = Found(), Found()
        """The best that keeps every limit, and the best once breaches have a price."""

    @property
    def lower(self) -> float:
        """What a search over peaks takes for a bound. It is only a belief."""
        return (
            self.best.cost - self._gap * abs(self.best.cost) if self.best.settings is not None else math.inf
        )

    def _try(self, chosen: Ints) -> None:
        problem, settings = self._problem, self._problem.schedule_of(chosen)
        run = simulate(problem, settings, details=True)
        faults = np.array([states.faults for states in run.states])
        breach = np.array(
            [breaches(problem, t, run.volume_m3[:, t], run.peak_kw, faults[t]) for t in range(problem.steps)]
        )
        for step in np.flatnonzero(faults & DIVERGED)[:1].tolist():
            self._banned.add(
                (step, int(np.ravel_multi_index(chosen[step], [len(modes) for modes in problem.modes])))
            )
        cost = float(run.cost[0] - run.peak_charge[0])
        score = cost + self._step_cost * float(penalty_steps(breach, faults).sum())
        if score >= self._score or (breach.any() and self.best.settings is not None):
            return
        if not breach.any():
            if not replay(problem, settings).acceptable:
                return
            self.best = Found(settings, cost)
            if not self._quiet:
                self._budget.found(cost)
        self._leader, self._score, self.nearest = chosen, score, Found(settings, cost)

    def _pass(self, shares: Shares, available: Bools, width: int, temper: Temper) -> None:
        budget = self._budget
        estimate = Estimate(shares, self._timers, available & self._in_service, temper, budget)
        tree = SteppedTree(estimate, self._twins, width, self._banned, budget)
        beam_pass(tree, estimate, math.inf, width, by_switches=True)
        untried = ((cost, chosen) for cost, chosen in tree.finishers if chosen.tobytes() not in self._tried)
        for cost, chosen in itertools.islice(untried, MOST_TRIALS):
            if cost < self._score - LEAST_GAIN * abs(cost):
                self._tried.add(chosen.tobytes())
                self._try(chosen)
                budget.check()
        if not self._quiet:
            best = f"cost {self.best.cost:,.2f}" if self.best.settings is not None else "no schedule yet"
            budget.progress(f"Searching: {best}")

    def _shares(self, stores: Stores, round_: int) -> Shares:
        reference = followed(self._problem, self._leader, *REFERENCE_FILLS[round_ % len(REFERENCE_FILLS)])
        tables = StepTables(self._problem, stores, reference, self._budget)
        self._step_cost = self._step_cost or tables.step_cost
        return Shares(tables, self._step_cost, self._budget)

    def _work(self) -> Iterator[bool]:
        """It pauses after each pass, and says if a round has ended."""
        problem, stores = self._problem, Stores(self._problem, settings_of(self._problem, self._leader)[0])
        width, idle_rounds = min(max(FIRST_LINK_NODES // problem.network.links, LEAST_WIDTH), FIRST_WIDTH), 0
        # With many stores, a beam gains less from width than from other tables.
        few_stores = len(stores) <= 2
        for round_ in itertools.count():
            before, shares = self._score, self._shares(stores, round_)
            self._pass(
                shares,
                self._in_service,
                width,
                Temper.drawn(self._rng) if few_stores and round_ else Temper(),
            )
            yield False
            for _ in range(NEAR_PASSES):
                available, temper = near(problem, self._leader, self._rng), Temper.drawn(self._rng)
                self._pass(
                    shares,
                    available,
                    max(width // 4, LEAST_WIDTH),
                    temper if few_stores else temper._replace(trust=1.0),
                )
                yield False
            idle_rounds = 0 if self._score < before else idle_rounds + (width >= WIDE)
            if idle_rounds == IDLE_ROUNDS:
                return
            yield True
            width = min(round(width * (2 if few_stores else 1.25)), MOST_WIDTH)

    def run(self, rounds: float = math.inf, first_only: bool = False) -> bool:
        """Go on for that many rounds, or until OutOfBudget is raised. Returns whether no more can be done."""
        for round_ended in self._work():
            rounds -= round_ended
            if rounds <= 0 or (first_only and self.best.settings is not None):
                return False
        return True
