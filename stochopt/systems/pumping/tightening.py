"""What the two ways of tightening a pumping problem share: the target, and back-offs from pressures and flows."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from formulations.common.arrays import Floats
from formulations.pumping.chance.backoffs import Backoffs, find_backoffs
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.statistics import Validation
from stochopt.planning.tightening import Tightening, find_target_reliability
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import BranchAndBound, find_first_solution
from stochopt.solvers.contract import Solution, Solver
from stochopt.systems.pumping.outcome import Outcome, run_solver_once

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem

BUFFER_STANDARD_ERRORS = 3.5  # margins aim this far above alpha, so that the interval's lower end clears it
MIN_WIDENING = 1.04  # less would often leave the same schedule
MAX_WIDENING = 2.0  # the normal law is a poor guide further out
MIN_RELIABILITY = 0.55  # the normal quantile vanishes at one half, and with it any ratio
REFERENCE_SHARE = 0.3  # of the time, for a solver that has to find its own reference schedule


class PumpingTightening(Tightening[Outcome]):
    """Constraint tightening about a reference schedule, which shows how errors in the flows reach the limits."""

    max_rounds = 6

    def __init__(self, system: "PumpingSystem", budget: Budget) -> None:
        super().__init__(system, budget)
        assert system.uncertainty
        self._problem = system.problem
        self._uncertainty = system.uncertainty
        self._backoff_rng = np.random.default_rng([system.inputs.seed, 2])

    def find_reference(self, solver: Solver) -> Solution:
        """The search's first schedule without margins, so that every solver gets the same margins about it."""
        problem = self._problem
        found = Solution(None)
        if not BranchAndBound().unsupported(problem):
            found = find_first_solution(problem, self._budget.renew())
        if found.settings is None and found.bound < math.inf and not isinstance(solver, BranchAndBound):
            return run_solver_once(problem, solver, self._budget.share(REFERENCE_SHARE)).solution
        return found

    def _find_target(self, alpha: float) -> float:
        return find_target_reliability(alpha, self._samples, BUFFER_STANDARD_ERRORS)

    def _find_backoffs(self, settings: Floats, timed: Problem | None = None) -> Backoffs:
        target = self._find_target(self._alpha)
        return find_backoffs(timed or self._problem, self._uncertainty, settings, target, self._backoff_rng)

    def _find_widening(self, validation: Validation) -> float:
        """The factor on the margins that would reach the target, if the errors were normal."""
        reached = np.clip(validation.reliability.estimate, MIN_RELIABILITY, 1 - 1e-9)
        factor = ndtri(self._find_target(self._alpha)) / ndtri(reached)
        return float(np.clip(factor, MIN_WIDENING, MAX_WIDENING))
