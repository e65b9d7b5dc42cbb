"""What a solver is given and what it returns. The evaluator, not the solver, costs the schedule."""

import math
from abc import ABC, abstractmethod
from collections.abc import Set
from dataclasses import dataclass, replace

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.spelling import name_option
from formulations.pumping.chance.sampled import Sample
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.problem.features import EVALUATED_FEATURES
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import (
    warn_of_false_bound,
)
from stochopt.evaluation.replay import replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.capabilities import Capability


@dataclass(frozen=True)
class Solution:
    """What a solver returns: its best schedule, and what it has proved.

    Attributes:
        settings: The schedule, by (step, pump or valve of `case.switches`): 0 for off, else a relative speed or an
            opening. None if it found none.
        bound: A proved lower bound on the cost of the nonlinear problem. Infinity proves it infeasible.
        approximate_bound: A bound that holds only for the solver's own approximation.
        notes: For the user.
        boundaries_s: Where the rows of `settings` begin and end, if not at the problem's own steps.
        nearest: If there is no schedule, the one that came nearest to the limits. It helps to say why.
        extremes_pursued: Whether the search for the case's level extremes ran to its end. If not, the plan says so.
    """

    settings: Floats | None
    bound: float = -math.inf
    approximate_bound: float = -math.inf
    notes: tuple[str, ...] = ()
    boundaries_s: Ints | None = None
    nearest: Floats | None = None
    extremes_pursued: bool = False
    _triggers: TriggerTable | None = None
    _covers_cut_outs: bool = False  # any other bound is for schedules that never run into one

    def with_notes(self, *notes: str) -> "Solution":
        """The same, with further notes."""
        return replace(self, notes=(*self.notes, *notes))

    def without_proof(self) -> "Solution":
        """The same without its proof, for a problem that differs from the one that was solved."""
        return replace(self, bound=-math.inf, approximate_bound=max(self.bound, self.approximate_bound))


class Solver(ABC):
    """A method for the deterministic pump-scheduling problem. Subclass it, and write `solve`.

    stochopt works out the margins before, and costs and validates the schedule after.

    Attributes:
        features: Which of `FEATURES` it takes. A case that has any other is refused before the solver starts.
    """

    features: Set[str] = frozenset()
    _capability: Capability | None = None  # a built-in solver's row of the table
    _first: "Solver | None" = None  # for a stage, the solver whose schedule it improves
    _is_the_search = False  # if so, it takes a joint constraint, and is quick to run again

    def unsupported(self, problem: Problem) -> str | None:
        """Say why the solver cannot take a problem for some other reason than its features, such as its size.

        Args:
            problem: The one that `solve` would get.

        Returns:
            The reason, or None if it can.
        """
        return None

    @abstractmethod
    def solve(self, problem: Problem, budget: Budget) -> Solution:
        """Search for the cheapest schedule.

        Args:
            problem: The case as arrays, with the volumes that the margins leave.
            budget: Return the best schedule found once `budget.spent` turns true.

        Returns:
            The schedule, and any bound.
        """


class SamplingSolver(Solver):
    """A solver that, under uncertainty, gets a sample of scenarios in place of level margins."""

    cvar = False

    @abstractmethod
    def solve_sampled(self, problem: Problem, sample: Sample, budget: Budget) -> Solution:
        """Search for the schedule of least mean cost that keeps the sampled constraints."""


def find_schedule_fault(problem: Problem, solution: Solution) -> str | None:
    """Why the evaluator does not accept a solver's schedule, if it does not."""
    if solution.boundaries_s is not None:
        problem = problem.retime(solution.boundaries_s)
    settings = np.asarray(solution.settings, float)
    shape = (problem.steps, problem.network.switches)
    if settings.shape != shape or not np.isfinite(settings).all() or (settings < 0).any():
        return f"the schedule should be a {shape[0]} × {shape[1]} array of numbers from 0 up, not {settings.shape}"
    run = replay(problem, settings)
    return (
        None
        if run.acceptable
        else f"the schedule breaks a limit: {next(iter(run.violations), 'a level margin')}"
    )


def explain_refusal(solver: Solver, problem: Problem) -> str | None:
    """Why a solver cannot take a problem, if it cannot."""
    capability = solver._capability or Capability(EVALUATED_FEATURES | set(solver.features))
    first = solver._first and explain_refusal(solver._first, problem)
    return first or capability.explain_refusal(problem) or solver.unsupported(problem)


def describe_discrete_settings() -> str:
    """The note of a plan whose speeds and openings were chosen from a few."""
    return (
        "Only some speeds and openings were tried, so nothing is proved; "
        f"{name_option('--polish')} tunes them freely."
    )


def limit_to_discrete_settings(problem: Problem, solution: Solution) -> Solution:
    """The solution without its proof, if there are speeds or openings between those that were tried."""
    if not problem.network.adjustable.any():
        return solution
    return solution.without_proof().with_notes(describe_discrete_settings())


def withdraw_bound(solution: Solution, cost: float, claimant: str) -> Solution:
    """The solution without a bound that a schedule of that cost has refuted."""
    return replace(solution, bound=-math.inf).with_notes(warn_of_false_bound(solution.bound, cost, claimant))
