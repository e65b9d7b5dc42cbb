"""Tightening under joint risk. The aim's shared probability is that of keeping all the level limits together.

`bnb` takes the joint constraint itself, on sample paths. Any other solver gets margins that allocate the risk:

1. Quick searches find the one probability for every limit at which a plan loses as many paths as it may. Limits that
   the plan stays away from then take none of the risk.
2. The paths that are worst for the solver's plan are given up, and the margins cover the rest. Any schedule within
   those meets the constraint.
"""

import math
from dataclasses import replace

import numpy as np

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.joint import JointConstraint
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.statistics import Validation
from stochopt.planning.tightening import CannotTighten, misses_shared_alpha
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.bnb.strategy import explain_search_limit
from stochopt.systems.pumping.margins import WIDER_SOLVE_SHARE, MarginTightening
from stochopt.systems.pumping.outcome import Outcome
from stochopt.systems.pumping.solving import solve_for_fine_hydraulics

MAX_PILOTS = 7
# The share of its paths that a pilot plan must lose, or the ratio of two risks, to end the search.
NEAR_ENOUGH = 0.85
PILOT_SHARE = 0.3  # of a solve's time
PASS_SHARE = 0.6  # likewise, for a solver's first pass within margins
FIRST_SEARCH_SHARE = 0.25  # likewise, for the joint search about the reference
MIN_NARROWING = 1.15  # of the risk; less gains little
MAX_CORRECTION = 5.0  # of the risk in one round
# Of the paths that may be lost: a plan's own errors make less difference than validation sees.
CHANGED_SHARE = 0.04
ALLOCATED_NOTE = "On simulated steps the joint risk is shared out among the limits before the search."


class JointTightening(MarginTightening):
    """Adjusts the number of sample paths that a schedule may lose."""

    def _state_constraint(self, aim: Aim) -> JointConstraint:
        errors = self._errors.with_normal_law() if aim.takes_as_normal(self._errors.normal) else self._errors
        return self._backoffs.state_joint_constraint(self._problem, errors, aim.shared)

    def _state_without_shared_margins(self, aim: Aim) -> Problem:
        """Within the margins of the limits that have their own alpha, and those of pressures and flows."""
        return self._state_problem(aim.with_shared(0.5))

    def _allocate(self, aim: Aim, constraint: JointConstraint, volume_m3: Floats) -> Problem:
        problem = self._state_without_shared_margins(aim)
        return problem.with_margins(np.maximum(problem.margins_m3, constraint.allocate_risk(volume_m3)))

    def _find_volumes_m3(self, outcome: Outcome) -> Floats:
        """At the ends of the case's steps, even if pumps switch between those."""
        assert outcome.run
        return outcome.run.volume_m3[np.isin(outcome.problem.boundaries_s[1:], self._problem.boundaries_s)]

    def _run_pilots(self, aim: Aim, constraint: JointConstraint, budget: Budget) -> tuple[Aim, Floats | None]:
        """The aim for each limit alone at which a quick plan just meets the constraint, and the safest plan found."""
        risk = too_much = 1 - aim.shared
        too_little = 0.0
        enough: tuple[float, Floats] | None = None
        for _ in range(0 if explain_search_limit(self._problem) else MAX_PILOTS):
            if budget.spent or too_little > NEAR_ENOUGH * too_much:
                break
            pilot = find_first_solution(self._state_problem(aim.with_shared(1 - risk)), budget.renew())
            lost = 0
            if pilot.settings is not None:
                lost = constraint.count_lost(simulate(self._problem, pilot.settings).volume_m3[0])
            if lost > constraint.may_lose:
                too_much = risk
            else:
                too_little = risk
                enough = enough if pilot.settings is None else (risk, pilot.settings)
                if lost >= NEAR_ENOUGH * constraint.may_lose:
                    break
            risk = math.sqrt(too_little * too_much) or NEAR_ENOUGH * risk * (constraint.may_lose + 0.5) / lost
        risk, settings = enough or (too_much if too_little else risk, None)
        return aim.with_shared(1 - risk), settings

    def state_first_problem(self, reference: Floats) -> Problem:
        self._linearise_about(reference)
        constraint = self._state_constraint(self._aim)
        each, settings = self._run_pilots(self._aim, constraint, self._budget)
        settings = super()._find_any(each, self._budget.renew()) if settings is None else settings
        volume_m3 = simulate(self._problem, reference if settings is None else settings).volume_m3[0]
        return self._allocate(self._aim, constraint, volume_m3)

    def _solve_by_allocation(self, budget: Budget) -> Outcome:
        constraint = self._state_constraint(self._aim)
        each, _ = self._run_pilots(self._aim, constraint, budget.share(PILOT_SHARE))
        first = solve_for_fine_hydraulics(
            self._state_problem(each), self._solver.solve, budget.share(PASS_SHARE)
        )
        if not first.has_plan:
            return first
        volume_m3 = self._find_volumes_m3(first)
        second = solve_for_fine_hydraulics(
            self._allocate(self._aim, constraint, volume_m3), self._solver.solve, budget.renew()
        )
        if second.cost is None or first.cost is None:
            return first
        meets_it = constraint.count_lost(volume_m3) <= constraint.may_lose
        return first if meets_it and first.cost <= second.cost else second

    def _search_jointly(self, budget: Budget) -> Outcome:
        """The outcome's margins are those that its own plan allocates, for the tables and the plot."""
        constraint = self._state_constraint(self._aim)
        problem = self._state_without_shared_margins(self._aim).with_joint_constraint(constraint)
        outcome = solve_for_fine_hydraulics(problem, self._solver.solve, budget)
        if outcome.run:
            return replace(outcome, problem=self._allocate(self._aim, constraint, outcome.run.volume_m3))
        if budget.spent or outcome.infeasible:
            return outcome
        # The search has given up, which a further try with more time would not change.
        return replace(outcome, solution=replace(outcome.solution, approximate_bound=math.inf))

    def _count_own_losses(self, outcome: Outcome) -> tuple[int, JointConstraint]:
        """Take the errors about a plan's own schedule from here on, and count the paths that it then loses."""
        assert outcome.run
        if outcome.problem.steps == self._problem.steps:
            self._errors = self._find_volume_errors(outcome.run.settings)
        own = self._find_backoffs(outcome.run.settings, outcome.problem)
        self._backoffs = own._replace(limit_margins=own.cover(self._backoffs).limit_margins)
        constraint = self._state_constraint(self._aim)
        return constraint.count_lost(self._find_volumes_m3(outcome)), constraint

    def _solve(self, share: float) -> Outcome:
        """A plan's errors are not quite the reference's. If that matters, it is solved once more about the plan."""
        budget = self._budget.share(share)
        if not self._solver._is_the_search:
            return self._solve_by_allocation(budget)
        if self._problem.case.extended_period:
            return self._solve_by_allocation(budget).with_notes(ALLOCATED_NOTE)
        first_budget = budget.share(FIRST_SEARCH_SHARE)
        first = self._search_jointly(first_budget)
        cut_short = first_budget.spent
        if first.run is None:
            return self._search_jointly(budget.renew()) if cut_short else first
        planned = self._state_constraint(self._aim).count_lost(first.run.volume_m3)
        lost, constraint = self._count_own_losses(first)
        slack = CHANGED_SHARE * constraint.may_lose
        meets_it = lost <= constraint.may_lose + slack
        if meets_it and lost >= planned - slack and not cut_short:
            return first
        second = self._search_jointly(budget.renew())
        if second.run is None or (meets_it and first.run.cost <= second.run.cost):
            return first
        return second

    def _find_any(self, aim: Aim, budget: Budget) -> Floats | None:
        constraint = self._state_constraint(aim)
        if self._problem.case.extended_period:
            return self._run_pilots(aim, constraint, budget)[1]
        problem = self._state_without_shared_margins(aim).with_joint_constraint(constraint)
        return find_first_solution(problem, budget).settings

    def _correct_aim(self, found: Outcome, reliability: float) -> Aim:
        """The aim that would reach the target, if the model understates every risk as it does this plan's."""
        lost, constraint = self._count_own_losses(found)
        modelled = (1 - self._aim.shared) * max(lost, 1) / constraint.may_lose
        correction = np.clip(modelled / max(1 - reliability, 1e-9), 1 / MAX_CORRECTION, MAX_CORRECTION)
        return self._aim.with_shared(1 - (1 - self._target) * correction)

    def _widen(self, found: Outcome, validation: Validation, keeps_aim: bool) -> Outcome:
        before = self._aim.shared
        corrected = self._correct_aim(found, validation.reliability.estimate).shared
        self._aim = self._widen_own_limits(self._aim, validation)
        self._backoffs = self._widen_own_stated_limits(self._backoffs, validation)
        if keeps_aim or not misses_shared_alpha(validation):
            corrected = before
        elif not validation._level_is_weakest:
            self._backoffs = self._backoffs.with_limit_margins_times(self._find_widening(validation))
            corrected = (before + corrected) / 2
        for shared in dict.fromkeys(
            [corrected, (before + corrected) / 2]
        ):  # less, if that leaves no schedule
            self._aim = self._aim.with_shared(shared)
            wider = self._solve(WIDER_SOLVE_SHARE)
            if not wider.ruled_out:
                break
        if not wider.has_plan:
            raise CannotTighten("No schedule was found within wider margins.")
        return wider

    def _find_narrower_aim(self, found: Outcome, validation: Validation) -> Aim | None:
        if 1 - validation.reliability.low > (1 - self._target) / MIN_NARROWING:
            return None
        aim = self._correct_aim(found, validation.reliability.low)
        return aim if 1 - aim.shared >= MIN_NARROWING * (1 - self._aim.shared) else None
