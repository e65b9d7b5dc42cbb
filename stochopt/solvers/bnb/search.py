"""Rounds of growing width: a tighter bound, a beam for schedules, and an attempt at a proof."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

from formulations.arrays import Floats
from formulations.pumping.dynamics import simulate
from formulations.pumping.power_ranges import pump_power_ranges_kw
from formulations.pumping.problem import Problem
from stochopt.budget import Budget, OutOfBudget
from stochopt.solvers.bnb.bounds import CellBounds, bounds_for
from stochopt.solvers.bnb.caution import Caution
from stochopt.solvers.bnb.passes import CostToGo, Found, beam_pass, extremes_pass, proof_pass
from stochopt.solvers.bnb.shortlist import Shortlist
from stochopt.solvers.bnb.tree import Tree
from stochopt.solvers.bnb.water_values import water_values
from stochopt.solvers.contract import OPTIMALITY_GAP, relative_gap

FIRST_WIDTH, FIRST_CHILDREN = 400, 1_600_000
QUICK_WIDTHS = (12, 32, 100)
CAUTIOUS_BEAMS = 4  # in the first round, and one fewer in each later one
EXTREMES_PASSES = 3  # each twice as wide as the last, for as long as they gain
EXTREMES_CELLS = 500  # of each tank's range
FEW_CHOICES = 300  # with more ways to run the network, the search begins on a shortlist
MOST_CHOICES = 100_000
MOST_LAYER_BYTES = 150_000_000  # the children of one step, before they are thinned
MOST_STORED_NODES = 20_000_000


def _widths(tree: Tree) -> Iterator[int]:
    problem = tree.problem
    child_bytes = 32 + 8 * problem.network.tanks + 4 * len(tree.timers.states)
    widest = min(2 * MOST_LAYER_BYTES // child_bytes // problem.choices, MOST_STORED_NODES // problem.steps)
    width = max(min(FIRST_WIDTH, FIRST_CHILDREN // problem.choices // problem.steps), 20)
    while width < widest:
        yield width
        width *= 2
    yield max(widest, 20)


class Search:
    """Its costs leave out the peak charge."""

    def __init__(
        self, problem: Problem, budget: Budget, gap: float = OPTIMALITY_GAP, quiet: bool = False
    ) -> None:
        self._problem, self._budget, self._gap, self._quiet = problem, budget, gap, quiet
        self.best, self.lower = Found(), -math.inf
        self._guide: tuple[Problem, CostToGo] | None = None
        pump_prices = problem.cost_per_kw[:, problem.network.tariff_of, None]
        self._dearest = float((pump_prices * pump_power_ranges_kw(problem)).max(axis=2).sum())
        self._dearest += problem.steps * sum(pump.cost_per_start for pump in problem.case.pumps)

    @property
    def closed(self) -> bool:
        if self.best.settings is None:
            return self.lower == math.inf
        return relative_gap(self.best.cost, self.lower) <= self._gap

    def _note(self, found: Found, proves: bool = True) -> None:
        if found.cost < self.best.cost:
            self.best = found
            if not self._quiet:
                self._budget.found(found.cost)
        if proves:  # a bound above the cost of running everything leaves no schedule at all
            bound = math.inf if found.bound > 1.001 * self._dearest + 1e-6 else found.bound
            self.lower = max(self.lower, bound)
        best = f"cost {self.best.cost:,.2f}" if self.best.settings is not None else "no schedule yet"
        if not self._quiet:
            self._budget.progress(
                f"Searching: {best}" + f", bound {self.lower:,.2f}" * (self.lower > -math.inf)
            )

    def _short_of_starts(self) -> bool:
        """Whether start limits seem to bind: no schedule has been found, or the best uses up some limit."""
        settings = self.best.settings
        return any(
            settings is None
            or rule.count_starts((settings[:, list(rule.pumps)] > 0).sum(axis=1)) == rule.max_starts
            for rule in self._problem.switching_rules
            if rule.max_starts is not None
        )

    def _quick_beams(self, tree: Tree, water_value: Floats) -> None:
        """With one or two tanks the value of the water guides a narrow beam well, long before a bound is ready."""
        for width in QUICK_WIDTHS:
            self._note(
                beam_pass(
                    tree, lambda at, nodes: -nodes.volume_m3 @ water_value[at - 1], math.inf, width, False
                )
            )

    def _passes(self, problem: Problem, rounds: float = math.inf) -> Iterator[bool]:
        """Search `problem`, which may lack some modes. It pauses after each piece, and says if a round has ended."""
        tree, whole = Tree(problem, self._budget), problem.choices == self._problem.choices
        values, few_tanks = water_values(problem, self._budget), problem.network.tanks <= 2
        if few_tanks and self.best.settings is None:
            self._quick_beams(tree, values.per_m3)
            yield False
        bounds, frugal, attempts = bounds_for(tree, values), False, itertools.count()
        for round_, width in enumerate(_widths(tree)):
            if round_ >= rounds:
                return
            bound = bounds.refined(width)
            self._guide = problem, bound
            self._note(Found(bound=float(bound(0, tree.root())[0])), whole)
            yield False
            for _ in range(0 if few_tanks else max(CAUTIOUS_BEAMS - round_, 1)):
                caution = Caution.drawn(values.per_m3, next(attempts))
                self._note(beam_pass(tree, bound, self.best.cost, width, False, caution=caution))
                yield False
            # Every third round merges in the other way, which suits some problems better.
            by_switches = bounds.by_switches != (round_ % 3 == 2)
            self._note(beam_pass(tree, bound, self.best.cost, width, by_switches, frugal))
            if isinstance(bounds, CellBounds) and not frugal and (frugal := self._short_of_starts()):
                bounds.remember_starts()
            yield not whole
            if whole:
                slack = 0.0 if self.best.settings is None else 0.1 * self._gap * abs(self.best.cost)
                self._note(proof_pass(tree, bound, self.best.cost - slack, width))
                yield True

    def _work(self) -> Iterator[bool]:
        problem = self._problem
        if problem.choices > FEW_CHOICES:
            shortlist = Shortlist(problem, self._budget)
            self._note(Found(bound=shortlist.bound))
            yield False
            choices = FEW_CHOICES // 2
            while 2 * choices < min(problem.choices, MOST_CHOICES):
                if (fewer := shortlist.problem_with(choices)).choices <= MOST_CHOICES:
                    yield from self._passes(fewer, rounds=3)
                choices *= 4
        if problem.choices <= MOST_CHOICES:
            yield from self._passes(problem)

    def run(self, rounds: float = math.inf, first_only: bool = False) -> bool:
        """Go on for that many rounds, or until OutOfBudget is raised. Returns whether no more can be done."""
        for round_ended in self._work():
            rounds -= round_ended
            if self.closed:
                break
            if rounds <= 0 or (first_only and self.best.settings is not None):
                return False
        return True

    def improve_extremes(self, budget: Budget) -> bool:
        """Spend the cost allowance on the level extremes. Returns whether a pass reached the last step."""
        weights = self._problem.extreme_weights
        if self.best.settings is None or self._guide is None or not weights.any():
            return False
        problem, bound = self._guide
        allowance = problem.case.rules.extremes_cost_allowance
        allowed = self.best.cost + (allowance + 1e-9) * abs(self.best.cost) + 1e-9
        best_score = (simulate(problem, self.best.settings).volume_m3[0] * weights).sum()
        tree = Tree(problem, budget)
        finished = False
        with suppress(OutOfBudget):
            for width in itertools.islice(_widths(tree), EXTREMES_PASSES):
                found, score = extremes_pass(tree, bound, allowed, width, EXTREMES_CELLS)
                gained = score < best_score - 1e-9
                if gained:
                    self.best = found
                    best_score = score
                finished |= found.settings is not None
                if not allowance or (finished and not gained):
                    # Without an allowance only ties count, and a pass may lose even those.
                    return True
        return finished
