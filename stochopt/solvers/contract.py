"""What a solver is given and what it returns. The evaluator, not the solver, costs the schedule."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Set
from dataclasses import dataclass, replace

import numpy as np

from formulations.arrays import Floats, Ints
from formulations.pumping.features import features_of
from formulations.pumping.problem import Problem
from formulations.pumping.sampled import Sample
from stochopt.budget import Budget
from stochopt.simulation.replay import replay

OPTIMALITY_GAP = 1e-4
BOUND_ROUNDING = 1e-5  # the share by which an engine's tolerances may lift a true bound above a cost
DISCRETE_NOTE = "Only some speeds and openings were tried, so nothing is proved; --polish tunes them freely."


@dataclass(frozen=True)
class Solution:
    settings: Floats | None
    """The best schedule found, by (step, pump or valve of `case.switches`): 0 for off, else a speed or opening."""
    bound: float = -math.inf
    """A proved lower bound on the cost of the nonlinear problem. Infinity proves it infeasible."""
    approximate_bound: float = -math.inf
    """A bound that holds only for the solver's own approximation."""
    notes: tuple[str, ...] = ()
    boundaries_s: Ints | None = None
    """Where the rows of `settings` begin and end, if not at the problem's own steps."""
    nearest: Floats | None = None
    """If there is no schedule, the one that came nearest to the limits. It helps to say why."""
    extremes_pursued: bool = False
    """Whether the search for the case's level extremes ran to its end. If not, the plan says so."""

    def noting(self, *notes: str) -> "Solution":
        return replace(self, notes=(*self.notes, *notes))

    def unproved(self) -> "Solution":
        """The same, for a problem that differs from the one that was solved."""
        return replace(self, bound=-math.inf, approximate_bound=max(self.bound, self.approximate_bound))


class Solver(ABC):
    features: Set[str] = frozenset()
    """Which of FEATURES it takes. A case that has any other is refused before the solver starts."""

    def unsupported(self, problem: Problem) -> str | None:
        """Why the solver cannot take this problem for some other reason, such as its size."""
        return None

    @abstractmethod
    def solve(self, problem: Problem, budget: Budget) -> Solution:
        """Return the best found once `budget.spent` turns true."""


class SamplingSolver(Solver):
    """Under uncertainty it gets a sample of scenarios in place of level margins."""

    cvar = False

    @abstractmethod
    def solve_sampled(self, problem: Problem, sample: Sample, budget: Budget) -> Solution: ...


def schedule_fault(problem: Problem, solution: Solution) -> str | None:
    """Why the evaluator does not accept a solver's schedule, if it does not."""
    if solution.boundaries_s is not None:
        problem = problem.retimed(solution.boundaries_s)
    settings, shape = np.asarray(solution.settings, float), (problem.steps, problem.network.switches)
    if settings.shape != shape or not np.isfinite(settings).all() or (settings < 0).any():
        return f"the schedule should be a {shape[0]} × {shape[1]} array of numbers from 0 up, not {settings.shape}"
    run = replay(problem, settings)
    return (
        None
        if run.acceptable
        else f"the schedule breaks a limit: {next(iter(run.violations), 'a level margin')}"
    )


def refusal(solver: Solver, problem: Problem) -> str | None:
    """Why a solver cannot take a problem, if it cannot."""
    if missing := [feature for feature in features_of(problem) if feature not in solver.features]:
        return f"it takes no {' and no '.join(missing)}"
    return solver.unsupported(problem)


def among_discrete_settings(problem: Problem, solution: Solution) -> Solution:
    """What was proved for a few speeds and openings is not proved for those between."""
    if not problem.network.adjustable.any():
        return solution
    return solution.unproved().noting(DISCRETE_NOTE)


def relative_gap(cost: float, bound: float) -> float:
    return max(cost - bound, 0.0) / max(abs(cost), 1e-6)


def contradicts(bound: float, cost: float) -> bool:
    """Whether a lower bound is above the cost of a schedule, by more than rounding."""
    return bound > cost + BOUND_ROUNDING * abs(cost) + 1e-7


def warn_of_false_bound(bound: float, cost: float, claimant: str) -> str:
    """Warn that a replayed schedule has refuted a bound, which is a fault. Returns the message, for a note."""
    claim = "that there is no schedule" if bound == math.inf else f"a bound of {bound:,.6g}"
    message = (
        f"{claimant} claimed {claim}, but a schedule costs {cost:,.6g}. That is a fault; nothing is proved."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return message


def withdraw_bound(solution: Solution, cost: float, claimant: str) -> Solution:
    """The solution without a bound that a schedule of that cost has refuted."""
    return replace(solution, bound=-math.inf).noting(warn_of_false_bound(solution.bound, cost, claimant))
