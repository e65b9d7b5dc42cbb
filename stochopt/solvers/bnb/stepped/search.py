"""Rounds of growing width: new tables, a beam over all modes, beams near the best schedule, and a descent."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from formulations.arrays import Bools
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.bnb.passes import Found, beam_pass
from stochopt.solvers.bnb.stepped.descent import Descent
from stochopt.solvers.bnb.stepped.estimate import Estimate, Temper
from stochopt.solvers.bnb.stepped.leader import Leader
from stochopt.solvers.bnb.stepped.neighbourhoods import near, with_few_modes
from stochopt.solvers.bnb.stepped.shares import Shares
from stochopt.solvers.bnb.stepped.stores import Stores
from stochopt.solvers.bnb.stepped.tables import StepTables, followed, settings_of
from stochopt.solvers.bnb.stepped.tree import SteppedTree
from stochopt.solvers.bnb.stepped.twins import Twins
from stochopt.solvers.bnb.timers import Timers

LEAST_WIDTH, FIRST_WIDTH, MOST_WIDTH = 30, 250, 40_000
FIRST_LINK_NODES = 8_000  # a network of many links begins narrower
NEAR_PASSES = 5  # in a round
CHEAP_TABLES_WIDTH = 100  # from here on, new tables cost less than a beam
# Round by round, the range to which the tables' reference is held. Full tanks would hide what a pump does.
REFERENCE_FILLS = ((0.6, 0.6), (0.15, 0.75), (0.15, 0.85), (0.15, 0.65))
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
        self.leader = Leader(problem)

    @property
    def best(self) -> Found:
        return self.leader.found if self.leader.keeps_limits else Found()

    @property
    def lower(self) -> float:
        """What a search over peaks takes for a bound. It is only a belief."""
        return self.best.cost - self._gap * abs(self.best.cost) if self.leader.keeps_limits else math.inf

    def _pass(self, shares: Shares, available: Bools, width: int, temper: Temper) -> None:
        leader, budget = self.leader, self._budget
        estimate = Estimate(shares, self._timers, available & self._problem.modes_in_service, temper, budget)
        tree = SteppedTree(estimate, self._twins, width, leader.unbalanced, budget)
        beam_pass(tree, estimate, math.inf, width, by_switches=True)
        hopeful = (chosen for score, chosen in tree.finishers if leader.might_lose_to(chosen, score))
        for chosen in itertools.islice(hopeful, MOST_TRIALS):
            if leader.offer(chosen) and leader.keeps_limits and not self._quiet:
                budget.found(self.best.cost)
            budget.check()
        if not self._quiet:
            budget.progress(
                "Searching: " + (f"cost {self.best.cost:,.2f}" if leader.keeps_limits else "no schedule yet")
            )

    def _work(self) -> Iterator[bool]:
        """It pauses after each pass, and says if a round has ended."""
        problem, leader, rng = self._problem, self.leader, self._rng
        one_pump_each = np.tile([min(1, len(modes) - 1) for modes in problem.modes], (problem.steps, 1))
        stores, idle_rounds = Stores(problem, settings_of(problem, one_pump_each)[0]), 0
        width = int(np.clip(FIRST_LINK_NODES // problem.network.links, LEAST_WIDTH, FIRST_WIDTH))
        # With many stores, a beam cannot do without the programmes, and gains less from width than from new tables.
        few_stores = len(stores) <= 2
        descent = Descent(problem, self._timers, leader, self._budget)
        for round_, fills in enumerate(itertools.cycle(REFERENCE_FILLS)):
            before, reference = (
                leader.score,
                followed(problem, leader.modes if round_ else one_pump_each, *fills),
            )
            shares = Shares(
                StepTables(problem, stores, reference, self._budget), leader.step_cost, self._budget
            )
            temper = Temper.drawn(rng) if few_stores and round_ else Temper()
            self._pass(shares, problem.modes_in_service, width, temper)
            yield False
            for _ in range(NEAR_PASSES if few_stores or width < CHEAP_TABLES_WIDTH else 1):
                available = near(problem, leader.modes, rng)
                # A beam with few free steps can afford to be wider.
                free_share = max((available.sum(axis=1) > len(problem.modes)).mean(), 0.2)
                near_width = max(width / (4 if few_stores else 1), LEAST_WIDTH) / free_share
                self._pass(shares, available, round(near_width), Temper.drawn(rng))
                yield False
            for gained in descent.steps() if round_ else ():  # the second round gains more, and sooner
                if gained and not self._quiet:
                    self._budget.found(self.best.cost)
                yield False
            idle_rounds = 0 if leader.score < before else idle_rounds + (width >= WIDE)
            if idle_rounds == IDLE_ROUNDS:
                return
            yield True
            width = min(round(width * (2 if few_stores else 1.08)), MOST_WIDTH)

    def run(self, rounds: float = math.inf, first_only: bool = False) -> bool:
        """Go on for that many rounds, or until OutOfBudget is raised. Returns whether no more can be done."""
        for round_ended in self._work():
            rounds -= round_ended
            if rounds <= 0 or (first_only and self.leader.keeps_limits):
                return False
        return True
