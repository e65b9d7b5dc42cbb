"""What a solver is given and what it returns. The evaluator, not the solver, costs the schedule."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from formulations.arrays import Bools, Ints
from formulations.pumping.problem import Problem
from stochopt.budget import Budget

OPTIMALITY_GAP = 1e-4


@dataclass(frozen=True)
class Solution:
    on: Bools | None
    """The best schedule found, by (step, pump). It must meet every limit on the nonlinear hydraulics."""
    bound: float = -math.inf
    """A proved lower bound on the cost of the nonlinear problem. Infinity proves it infeasible."""
    approximate_bound: float | None = None
    """A bound that holds only for the solver's own approximation."""
    notes: tuple[str, ...] = ()
    boundaries_s: Ints | None = None
    """Where the rows of `on` begin and end, if not at the problem's own steps."""


class Solver(ABC):
    def unsupported(self, problem: Problem) -> str | None:
        """Why the solver cannot take this problem, if it cannot."""
        return None

    @abstractmethod
    def solve(self, problem: Problem, budget: Budget) -> Solution:
        """Return the best found once `budget.spent` turns true."""


def relative_gap(cost: float, bound: float) -> float:
    return max(cost - bound, 0.0) / max(abs(cost), 1e-6)
