"""What the ways of tightening a pumping problem share: a reference schedule, and the errors about it."""

import math
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.margin_rules import MarginRule, QuantileRule
from formulations.common.streams import Stream
from formulations.pumping.chance.backoffs import FEW_SAMPLES, Backoffs, find_backoffs
from formulations.pumping.chance.service_days import ServiceDays
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.statistics import Validation
from stochopt.planning.tightening import Tightening, find_widening
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.contract import Solution, Solver
from stochopt.systems.pumping.outcome import Outcome
from stochopt.systems.pumping.solving import run_solver_once

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem

REFERENCE_SHARE = 0.3  # of the time, for a solver that has to find its own reference schedule


class PumpingTightening(Tightening[Outcome]):
    """Constraint tightening about a reference schedule, which shows how errors in the flows reach the limits."""

    max_rounds = 6
    _system: "PumpingSystem"

    def __init__(self, system: "PumpingSystem", rule: MarginRule, budget: Budget) -> None:
        super().__init__(system, rule, budget)
        assert system.uncertainty
        self._problem = system.problem
        self._uncertainty = system.uncertainty
        self._target = system.find_target(self._alpha)
        self.sd_ratios: Floats | None = None
        """By (step, tank): the factors by which a reader has changed the levels' standard deviations."""
        self._backoff_rng = Stream.MARGINS.start(system.inputs.seed)

    def find_reference(self, solver: Solver) -> Solution:
        """The search's first schedule without margins, so that every solver gets the same margins about it."""
        problem = self._problem
        found = find_first_solution(problem, self._budget.renew())
        if found.settings is None and found.bound < math.inf and not solver._is_the_search:
            return run_solver_once(
                problem, solver.solve, self._budget.share(REFERENCE_SHARE).silence()
            ).solution
        return found

    def _find_volume_errors(self, reference: Floats) -> VolumeErrors:
        """The paths have the same seed about every schedule, so that they differ by the schedule alone."""
        self._budget.progress("Working out the level margins")
        rng = Stream.LEVEL_ERRORS.start(self._system.inputs.seed)
        errors = VolumeErrors(self._problem, self._uncertainty, reference, rng)
        return errors if self.sd_ratios is None else errors.scaled(self.sd_ratios)

    def _find_backoffs(self, settings: Floats, timed: Problem | None = None) -> Backoffs:
        """Pressures and flows always get quantiles. A rule that is not tuned is given no step error to add."""
        aim = self._system.choose_first_aim(QuantileRule())
        backoffs = find_backoffs(timed or self._problem, self._uncertainty, settings, aim, self._backoff_rng)
        return backoffs if self._aim.tuned else backoffs.without_step_error()

    def _mend_service(self, found: Outcome, validation: Validation) -> bool:
        """If a plan for an .inp file is often out of service, guard against the cause. Returns whether one was new."""
        if found.relies_on_stops or validation._out_of_service_share <= (1 - self._target) / 2:
            return False
        assert found.run
        before = self._problem
        days = ServiceDays(refine(found.problem, found.run.settings), found.run.settings)
        self._problem = days.tighten(before, self._uncertainty.draw(FEW_SAMPLES, self._backoff_rng))
        is_same = np.array_equal(before.head_range_m(0), self._problem.head_range_m(0))
        return not (is_same and np.array_equal(before.safe_at_limit, self._problem.safe_at_limit))

    def _find_widening(self, validation: Validation) -> float:
        return find_widening(self._target, validation.reliability.estimate)

    def _widen_own_stated_limits(self, backoffs: Backoffs, validation: Validation) -> Backoffs:
        """The back-offs with wider margins for those pressures and flows of their own alpha that have failed."""
        factors = {
            (check.id, check.limit): find_widening(
                self._system.find_target(check.alpha), check.reliability.estimate
            )
            for check in validation.own_limits
            if not check.holds
        }
        by_limit = np.array([factors.get(key, 1.0) for key in self._problem.stated_limits.keys])
        return backoffs.with_limit_margins_times(by_limit)
