"""Constraint tightening by back-offs: margins on the tank levels, widened until the schedule holds.

The margins are quantiles of the volume errors about a reference schedule, so the solver gets a deterministic problem.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.chance.backoffs import Backoffs
from formulations.pumping.chance.margins import VolumeErrors
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.statistics import Validation
from stochopt.planning.tightening import CannotTighten
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import BranchAndBound, find_first_solution
from stochopt.solvers.contract import Solution, Solver
from stochopt.systems.pumping.outcome import Outcome, add_diagnosis, extend_for_diagnosis, run_solver_once
from stochopt.systems.pumping.tightening import MIN_WIDENING, PumpingTightening

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem

CLEAR_GROWTH = 0.1  # as a share of the widest margin
FIRST_SOLVE_SHARE = 0.5  # of the time that is left; the rest is kept for wider margins
WIDER_SOLVE_SHARE = 0.8  # more, since a second widening is rare
BISECTION_SHARE = 0.3  # for each alpha that is tried
LOWEST_ALPHA_THOUSANDTHS = 500  # below one half, margins would be negative


def _have_grown(before: Backoffs, after: Backoffs, margins_m3: Floats, of_levels: bool) -> bool:
    """Whether a new schedule needs clearly more than the last, which may by itself be why it failed."""
    if of_levels:
        return bool(
            (
                after.step_error_m3 - before.step_error_m3
                > CLEAR_GROWTH * margins_m3.max(axis=1, keepdims=True)
            ).any()
        )
    return bool(
        (after.limit_margins - before.limit_margins > CLEAR_GROWTH * after.limit_margins.max(axis=0)).any()
    )


class MarginTightening(PumpingTightening):
    """Tightens by widening the margins on levels, pressures and flows."""

    _margins_m3: Floats
    _backoffs: Backoffs

    def __init__(self, system: "PumpingSystem", solver: Solver, budget: Budget) -> None:
        super().__init__(system, budget)
        self._solver = solver

    def _find_volume_errors(self, reference: Floats) -> VolumeErrors:
        self._budget.progress("Working out the level margins")
        rng = np.random.default_rng(self._spawn_seed())
        return VolumeErrors(self._problem, self._uncertainty, reference, rng)

    def state_first_problem(self, reference: Floats) -> Problem:
        """The problem as `plan` first hands it to a solver."""
        margins_m3 = self._find_volume_errors(reference).margins_m3(
            self._find_target(self._alpha), self._joint
        )
        return self._find_backoffs(reference).tighten(self._problem, margins_m3)

    def _solve_within_margins(self, share: float) -> Outcome:
        tightened = self._backoffs.tighten(self._problem, self._margins_m3)
        return run_solver_once(tightened, self._solver, self._budget.share(share))

    def plan(self) -> Outcome:
        budget = self._budget
        reference = self.find_reference(self._solver)
        if reference.settings is None:
            outcome = add_diagnosis(Outcome(self._problem, reference), budget)
            note = "Even the mean flows leave no schedule, so no alpha can be met."
            return outcome.with_notes(note) if outcome.infeasible else outcome
        errors = self._find_volume_errors(reference.settings)
        self._backoffs = self._find_backoffs(reference.settings)
        self._margins_m3 = errors.margins_m3(self._find_target(self._alpha), self._joint)
        outcome = self._solve_within_margins(FIRST_SOLVE_SHARE)
        if outcome.ruled_out:  # only the margins for alpha itself can prove that
            self._margins_m3 = errors.margins_m3(self._alpha, self._joint)
            outcome = self._solve_within_margins(FIRST_SOLVE_SHARE)
        if not outcome.has_plan and self._backoffs.limit_margins.any():
            # Those margins depend on which pumps run, so they prove nothing of other schedules.
            self._backoffs = self._backoffs.with_limit_margins_times(0)
            outcome = self._solve_within_margins(FIRST_SOLVE_SHARE)
        if not (outcome.has_plan or outcome.ruled_out or budget.spent):
            outcome = run_solver_once(outcome.problem, self._solver, budget)
        if not outcome.has_plan:
            return self._add_highest_alpha(add_diagnosis(outcome, budget), errors)
        return self._tighten_until_it_holds(outcome)

    def _tighten(self, found: Outcome, validation: Validation) -> Outcome:
        assert found.run
        margins_m3 = self._margins_m3
        level_is_weakest = validation._level_is_weakest
        needed = self._backoffs.cover(self._find_backoffs(found.run.settings, found.problem))
        if _have_grown(self._backoffs, needed, margins_m3, level_is_weakest):
            factor = MIN_WIDENING
        else:
            factor = self._find_widening(validation)
        for tried in (factor, math.sqrt(factor)):  # less, if the whole widening leaves no schedule
            of_levels = tried if self._joint or level_is_weakest else 1.0
            of_limits = tried if self._joint or not level_is_weakest else 1.0
            self._margins_m3 = of_levels * margins_m3
            self._backoffs = needed.with_limit_margins_times(of_limits)
            wider = self._solve_within_margins(WIDER_SOLVE_SHARE)
            if not wider.ruled_out:
                break
        if not wider.has_plan:
            raise CannotTighten("No schedule was found within wider margins.")
        return wider

    def _describe_rounds(self, rounds: int) -> list[str]:
        return [f"The margins were widened {rounds} time(s)."]

    def _add_highest_alpha(self, outcome: Outcome, errors: VolumeErrors) -> Outcome:
        """Bisect for the widest margins that leave a schedule, and see what that schedule really reaches."""
        problem = self._problem
        if outcome.diagnosis is None or BranchAndBound().unsupported(problem):
            return outcome
        budget = extend_for_diagnosis(self._budget)
        safest = None
        met = LOWEST_ALPHA_THOUSANDTHS - 1
        missed = math.ceil(self._alpha * 1000)
        while missed - met > 1 and not budget.spent:
            middle = (met + missed) // 2
            budget.progress(f"Trying alpha {middle / 1000}")
            margins_m3 = errors.margins_m3(self._find_target(middle / 1000), self._joint)
            tightened = self._backoffs.tighten(problem, margins_m3)
            settings = find_first_solution(tightened, budget.share(BISECTION_SHARE)).settings
            if settings is None:
                missed = middle
            else:
                met = middle
                safest = settings
        if safest is not None:  # with room for the next validation's own sampling error
            reached = self.validate(Outcome(problem, Solution(safest))).reliability
            met = min(met, math.floor(1000 * (2 * reached.low - reached.estimate)))
        highest = met / 1000 if met >= LOWEST_ALPHA_THOUSANDTHS else None
        if highest:
            verdict = f"The highest alpha found to be met is {highest:g}."
        elif budget.spent:
            verdict = "Time ran out before an alpha was found that can be met; try a lower one."
        else:
            verdict = "No alpha of 0.5 or more was found to be met; plan without risk, or add storage."
        message = f"{outcome.diagnosis.message} {verdict}"
        return replace(outcome, diagnosis=replace(outcome.diagnosis, message=message, highest_alpha=highest))
