"""From a problem and its uncertainty to a validated schedule: margins, solve, Monte Carlo, and again."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from formulations.arrays import Floats
from formulations.compiled import clock_s
from formulations.pumping.backoffs import Backoffs, find_backoffs
from formulations.pumping.margins import VolumeErrors
from formulations.pumping.problem import Problem
from formulations.pumping.uncertainty import Uncertainty
from stochopt.budget import Budget
from stochopt.outcome import Outcome, explained, overtime, solved
from stochopt.simulation.monte_carlo import CONFIDENCE, Validation, validate
from stochopt.solvers.bnb.solver import BranchAndBound, first_solution
from stochopt.solvers.contract import Solution, Solver

MOST_ROUNDS = 6
LEAST_WIDENING = 1.04
MOST_WIDENING = 2.0
CLEAR_GROWTH = 0.1  # as a share of the widest margin
BUFFER_STANDARD_ERRORS = 3.5  # margins aim this far above alpha, so that the interval's lower end clears it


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


class RiskPlanner:
    def __init__(
        self, problem: Problem, uncertainty: Uncertainty, samples: int, seed: int, budget: Budget
    ) -> None:
        self._problem, self._uncertainty, self._samples, self._budget = problem, uncertainty, samples, budget
        self._seeds = np.random.SeedSequence(seed)
        self._backoff_rng = np.random.default_rng([seed, 2])
        self._alpha, self._joint = problem.case.risk.alpha, problem.case.risk.kind == "joint"

    def reference(self, solver: Solver) -> Solution:
        """Every solver gets the same margins: those about the search's first schedule without any."""
        problem, found = self._problem, Solution(None)
        if not BranchAndBound().unsupported(problem):
            found = first_solution(problem, self._budget.afresh())
        if found.settings is None and found.bound < math.inf and not isinstance(solver, BranchAndBound):
            return solved(problem, solver, self._budget.share(0.3)).solution
        return found

    def _errors(self, reference: Floats) -> VolumeErrors:
        self._budget.progress("Working out the level margins")
        return VolumeErrors(
            self._problem, self._uncertainty, reference, np.random.default_rng(self._fresh_seed())
        )

    def _backoffs(self, settings: Floats, timed: Problem | None = None) -> Backoffs:
        aim = self._aim(self._alpha)
        return find_backoffs(timed or self._problem, self._uncertainty, settings, aim, self._backoff_rng)

    def within_margins(self, reference: Floats) -> Problem:
        """The problem as `plan` first hands it to a solver."""
        margins_m3 = self._errors(reference).margins_m3(self._aim(self._alpha), self._joint)
        return self._backoffs(reference).tighten(self._problem, margins_m3)

    def plan(self, solver: Solver) -> Outcome:
        problem, budget, reference = self._problem, self._budget, self.reference(solver)
        if reference.settings is None:
            outcome = explained(Outcome(problem, reference), budget)
            note = "Even the mean flows leave no schedule, so no alpha can be met."
            return outcome.noting(note) if outcome.infeasible else outcome
        errors = self._errors(reference.settings)
        backoffs = self._backoffs(reference.settings)
        margins_m3 = errors.margins_m3(self._aim(self._alpha), self._joint)
        outcome = solved(backoffs.tighten(problem, margins_m3), solver, budget.share(0.5))
        if outcome.ruled_out:  # only the margins for alpha itself can prove that
            margins_m3 = errors.margins_m3(self._alpha, self._joint)
            outcome = solved(backoffs.tighten(problem, margins_m3), solver, budget.share(0.5))
        if outcome.run is None and backoffs.limit_margins.any():
            # Those margins depend on which pumps run, so they prove nothing of other schedules.
            backoffs = backoffs.with_limit_margins_times(0)
            outcome = solved(backoffs.tighten(problem, margins_m3), solver, budget.share(0.5))
        if outcome.run is None and not outcome.ruled_out and not budget.spent:
            outcome = solved(outcome.problem, solver, budget)
        if outcome.run is None:
            return self._with_highest_alpha(explained(outcome, budget), errors, backoffs)
        return self._widened_until_it_holds(outcome, solver, margins_m3, backoffs)

    def _widening(self, validation: Validation) -> float:
        """The factor on the margins that would reach the aim, if the errors were normal."""
        reached = np.clip(validation.reliability.estimate, 0.55, 1 - 1e-9)
        return float(np.clip(ndtri(self._aim(self._alpha)) / ndtri(reached), LEAST_WIDENING, MOST_WIDENING))

    def _widened_until_it_holds(
        self, outcome: Outcome, solver: Solver, margins_m3: Floats, backoffs: Backoffs
    ) -> Outcome:
        for round_ in range(MOST_ROUNDS):
            assert outcome.run
            # Halving the error rate each round keeps the chance of any false "holds" under 5%.
            validation = self.validate(
                outcome.run.settings, outcome.problem, 1 - (1 - CONFIDENCE) / 2**round_
            )
            outcome = replace(outcome, validation=validation)
            if validation.holds:
                return outcome.noting(f"The margins were widened {round_} time(s).") if round_ else outcome
            if self._budget.spent or round_ == MOST_ROUNDS - 1:
                break
            assert outcome.run
            needed = backoffs.covering(self._backoffs(outcome.run.settings, outcome.problem))
            explained_by_backoffs = _have_grown(backoffs, needed, margins_m3, validation._level_is_weakest)
            factor = LEAST_WIDENING if explained_by_backoffs else self._widening(validation)
            for trial in (factor, math.sqrt(factor)):
                of_levels = trial if self._joint or validation._level_is_weakest else 1.0
                of_limits = trial if self._joint or not validation._level_is_weakest else 1.0
                backoffs = needed.with_limit_margins_times(of_limits)
                wider = solved(
                    backoffs.tighten(self._problem, of_levels * margins_m3), solver, self._budget.share(0.8)
                )
                if not wider.ruled_out:
                    break
            if wider.run is None:
                return outcome.noting("No schedule was found within wider margins.")
            outcome = wider
            margins_m3 = of_levels * margins_m3
        return outcome.noting("Time or rounds ran out before the margins were wide enough.")

    def validate(
        self, settings: Floats, timed: Problem | None = None, confidence: float = CONFIDENCE
    ) -> Validation:
        self._budget.progress(f"Simulating {self._samples:,} scenarios")
        began_s, seed = clock_s(), self._fresh_seed()
        found = validate(timed or self._problem, self._uncertainty, settings, self._samples, seed, confidence)
        # The time limit is for the search, which may yet have to be repeated.
        self._budget = replace(self._budget, deadline_s=self._budget.deadline_s + clock_s() - began_s)
        return found

    def _fresh_seed(self) -> np.random.SeedSequence:
        return self._seeds.spawn(1)[0]

    def _aim(self, alpha: float) -> float:
        buffer = BUFFER_STANDARD_ERRORS * math.sqrt(alpha * (1 - alpha) / self._samples)
        return alpha + min(buffer, 0.9 * (1 - alpha))

    def _with_highest_alpha(self, outcome: Outcome, errors: VolumeErrors, backoffs: Backoffs) -> Outcome:
        """Bisect for the widest margins that leave a schedule, and see what that schedule really reaches."""
        if outcome.diagnosis is None or BranchAndBound().unsupported(self._problem):
            return outcome
        budget, safest = overtime(self._budget), None
        met, missed = 499, math.ceil(self._alpha * 1000)  # in thousandths
        while missed - met > 1 and not budget.spent:
            middle = (met + missed) // 2
            budget.progress(f"Trying alpha {middle / 1000}")
            margins_m3 = errors.margins_m3(self._aim(middle / 1000), self._joint)
            settings = first_solution(backoffs.tighten(self._problem, margins_m3), budget.share(0.3)).settings
            met, missed, safest = (met, middle, safest) if settings is None else (middle, missed, settings)
        if safest is not None:  # with room for the next validation's own sampling error
            reached = self.validate(safest).reliability
            met = min(met, math.floor(1000 * (2 * reached.low - reached.estimate)))
        highest = met / 1000 if met >= 500 else None
        if highest:
            verdict = f"The highest alpha found to be met is {highest:g}."
        elif budget.spent:
            verdict = "Time ran out before an alpha was found that can be met; try a lower one."
        else:
            verdict = "No alpha of 0.5 or more was found to be met; plan without risk, or add storage."
        message = f"{outcome.diagnosis.message} {verdict}"
        return replace(outcome, diagnosis=replace(outcome.diagnosis, message=message, highest_alpha=highest))
