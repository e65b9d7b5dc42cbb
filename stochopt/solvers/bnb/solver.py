"""Rounds of growing effort: a tighter bound, a wider search for schedules, and an attempt at a proof."""

import itertools
import math
from contextlib import suppress

import numpy as np

from formulations.pumping.dynamics import simulate
from formulations.pumping.pools import MOST_TIMER_STATES, timer_states
from formulations.pumping.problem import Problem
from stochopt.budget import Budget, OutOfBudget
from stochopt.solvers.bnb.cell_bound import CellBound
from stochopt.solvers.bnb.passes import CostToGo, Found, beam_pass, extremes_pass, proof_pass
from stochopt.solvers.bnb.tree import Tree
from stochopt.solvers.contract import OPTIMALITY_GAP, Solution, Solver, relative_gap

MOST_CHOICES = 1_000_000
MOST_TABLE_CELLS = 100_000_000
MOST_STORED_NODES = 30_000_000


def _cell_bound(problem: Problem, choices: int, effort: int, budget: Budget) -> CellBound:
    tanks = sorted(np.argsort(problem.min_m3 - problem.max_m3)[:2].tolist())
    cells = min(effort * 2_000 // choices, MOST_TABLE_CELLS) // problem.steps
    boxes = effort * 50 // choices // problem.steps
    blocks = max(int(boxes ** (1 / len(tanks))), 4)
    stride = max(int(cells ** (1 / len(tanks))) // blocks, 1)
    return CellBound(problem, tanks, blocks, stride, budget)


class _Search:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget, self.tree = problem, budget, Tree(problem, budget)
        self.best, self.lower = Found(), -math.inf
        self.bound: CostToGo

    @property
    def closed(self) -> bool:
        return self.lower == math.inf or (
            self.best.on is not None and relative_gap(self.best.cost, self.lower) <= OPTIMALITY_GAP
        )

    def _note(self, found: Found) -> None:
        self.best = min(self.best, found, key=lambda candidate: candidate.cost)
        self.lower = min(max(self.lower, found.bound), self.best.cost)
        best = f"cost {self.best.cost:,.2f}" if self.best.on is not None else "no schedule yet"
        self.budget.progress(f"Searching: {best}, bound {self.lower:,.2f}")

    def run(self, first_only: bool = False) -> None:
        problem, tree = self.problem, self.tree
        for round_ in itertools.count():
            width = min(1_000 * 4**round_, MOST_STORED_NODES // problem.steps)
            self.bound = _cell_bound(problem, tree.choices, width, self.budget)
            root = float(self.bound(0, problem.initial_m3[None])[0])
            self._note(Found(bound=root))
            if self.closed:
                return
            cells = max(round((width / 2) ** (1 / problem.network.tanks)), 4)
            self._note(beam_pass(tree, self.bound, self.best.cost, width // 4, cells, 1e-3 * abs(root)))
            if self.closed or (first_only and self.best.on is not None):
                return
            cutoff = (
                self.best.cost - 0.99 * OPTIMALITY_GAP * abs(self.best.cost)
                if self.best.on is not None
                else math.inf
            )
            self._note(proof_pass(tree, self.bound, cutoff, width))
            if self.closed or tree.nodes_expanded >= self.budget.node_limit:
                return

    def improve_extremes(self) -> None:
        problem, on = self.problem, self.best.on
        if on is None or not problem.extreme_weights.any():
            return
        allowed = (
            self.best.cost + (problem.case.rules.extremes_cost_allowance + 1e-9) * abs(self.best.cost) + 1e-9
        )
        found, score = extremes_pass(self.tree, self.bound, allowed, width=2_000, cells=500)
        if score < (simulate(problem, on).volume_m3[0] * problem.extreme_weights).sum() - 1e-9:
            self.best = found


class BranchAndBound(Solver):
    def unsupported(self, problem: Problem) -> str | None:
        choices = math.prod(len(modes) for modes in problem.modes)
        if choices > MOST_CHOICES:
            return f"the pumps can run in {choices:,} ways at each step, and its limit is {MOST_CHOICES:,}"
        for rule in problem.switching_rules:
            if timer_states(rule, problem.step_s[0], problem.steps) > MOST_TIMER_STATES:
                return (
                    f"the run and rest times of the group {rule.name} span too many steps; use longer steps"
                )
        return None

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        search = _Search(problem, budget.share(0.9) if problem.extreme_weights.any() else budget)
        with suppress(OutOfBudget):
            search.run()
        search.tree.budget = budget
        with suppress(OutOfBudget):
            search.improve_extremes()
        return Solution(search.best.on, search.lower)


def first_solution(problem: Problem, budget: Budget) -> Solution:
    """The first schedule that the search finds, which is usually close to the best."""
    if (problem.low_m3 > problem.high_m3).any():
        return Solution(None, math.inf)
    search = _Search(problem, budget)
    with suppress(OutOfBudget):
        search.run(first_only=True)
    return Solution(search.best.on, search.lower)
