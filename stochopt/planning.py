"""From a problem and its uncertainty to a validated schedule: margins, solve, Monte Carlo, and again."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from formulations.arrays import Floats
from formulations.compiled import clock_s
from formulations.errors import InputError
from formulations.pumping.margins import VolumeErrors
from formulations.pumping.problem import Problem
from formulations.pumping.sampled import Sample
from formulations.pumping.uncertainty import Uncertainty
from stochopt.budget import Budget
from stochopt.diagnosis import Diagnosis, diagnose
from stochopt.simulation.monte_carlo import CONFIDENCE, Validation, validate
from stochopt.simulation.replay import Replay, replay
from stochopt.solvers.bnb.solver import BranchAndBound, first_solution
from stochopt.solvers.contract import SamplingSolver, Solution, Solver, schedule_fault

MOST_ROUNDS = 6
BUFFER_STANDARD_ERRORS = 3.5  # margins aim this far above alpha, so that the interval's lower end clears it
DIAGNOSIS_S = 10.0
USUAL_SAMPLE_TERMS, MOST_SAMPLE_TERMS = 200_000, 3_000_000  # scenarios times steps times modes times tanks


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    """With the margins that were used."""
    solution: Solution
    run: Replay | None = None
    validation: Validation | None = None
    diagnosis: Diagnosis | None = None
    notes: tuple[str, ...] = ()

    @property
    def infeasible(self) -> bool:
        return self.run is None and self.solution.bound == math.inf

    @property
    def ruled_out(self) -> bool:
        """Whether the problem, or at least the solver's approximation of it, has no schedule."""
        return self.infeasible or (self.run is None and self.solution.approximate_bound == math.inf)

    def noting(self, note: str) -> "Outcome":
        return replace(self, notes=(*self.notes, note))


def outcome_of(problem: Problem, solution: Solution) -> Outcome:
    """A schedule that the evaluator does not accept is dropped, whichever solver it came from."""
    if solution.settings is None:
        return Outcome(problem, solution)
    if fault := schedule_fault(problem, solution):
        return Outcome(problem, Solution(None, notes=solution.notes)).noting(
            f"The solver's answer was dropped: {fault}."
        )
    if solution.boundaries_s is not None:
        problem = problem.retimed(solution.boundaries_s)
    return Outcome(problem, solution, replay(problem, solution.settings))


def _solved(problem: Problem, solver: Solver, budget: Budget) -> Outcome:
    if (problem.low_m3 > problem.high_m3).any():
        return Outcome(problem, Solution(None, math.inf))
    return outcome_of(problem, solver.solve(problem, budget))


def _overtime(budget: Budget) -> Budget:
    """Explaining a failure is worth a few seconds past the limit."""
    return replace(budget, deadline_s=clock_s() + DIAGNOSIS_S, node_limit=math.inf)


def _explained(outcome: Outcome, budget: Budget) -> Outcome:
    if not outcome.ruled_out:
        return outcome
    budget.progress("Looking for the cause")
    diagnosis = diagnose(outcome.problem, _overtime(budget))
    if outcome.infeasible:
        unknown = Diagnosis("No schedule keeps the limits; the place where they fail was not found in time.")
        return replace(outcome, diagnosis=diagnosis or unknown)
    return replace(outcome, diagnosis=diagnosis).noting(
        "The solver's own model has no schedule. That is no proof for the case."
    )


def plan_without_risk(problem: Problem, solver: Solver, budget: Budget) -> Outcome:
    return _explained(_solved(problem, solver, budget), budget)


class RiskPlanner:
    def __init__(
        self, problem: Problem, uncertainty: Uncertainty, samples: int, seed: int, budget: Budget
    ) -> None:
        self._problem, self._uncertainty, self._samples, self._budget = problem, uncertainty, samples, budget
        self._seeds = np.random.SeedSequence(seed)
        self._alpha, self._joint = problem.case.risk.alpha, problem.case.risk.kind == "joint"

    def reference(self, solver: Solver) -> Solution:
        """Every solver gets the same margins: those about the search's first schedule without any."""
        problem, found = self._problem, Solution(None)
        if not BranchAndBound().unsupported(problem):
            found = first_solution(problem, self._budget.afresh())
        if found.settings is None and found.bound < math.inf and not isinstance(solver, BranchAndBound):
            return _solved(problem, solver, self._budget.share(0.3)).solution
        return found

    def _errors(self, reference: Floats) -> VolumeErrors:
        self._budget.progress("Working out the level margins")
        return VolumeErrors(
            self._problem, self._uncertainty, reference, np.random.default_rng(self._fresh_seed())
        )

    def within_margins(self, reference: Floats) -> Problem:
        """The problem as `plan` first hands it to a solver."""
        return self._problem.with_margins(
            self._errors(reference).margins_m3(self._aim(self._alpha), self._joint)
        )

    def plan(self, solver: Solver) -> Outcome:
        problem, budget, reference = self._problem, self._budget, self.reference(solver)
        if reference.settings is None:
            outcome = _explained(Outcome(problem, reference), budget)
            note = "Even the mean flows leave no schedule, so no alpha can be met."
            return outcome.noting(note) if outcome.infeasible else outcome
        errors = self._errors(reference.settings)
        aim = self._aim(self._alpha)
        margins_m3 = errors.margins_m3(aim, self._joint)
        outcome = _solved(problem.with_margins(margins_m3), solver, budget.share(0.5))
        if outcome.ruled_out:  # only the margins for alpha itself can prove that
            margins_m3 = errors.margins_m3(self._alpha, self._joint)
            outcome = _solved(problem.with_margins(margins_m3), solver, budget.share(0.5))
        if outcome.run is None and not outcome.ruled_out and not budget.spent:
            outcome = _solved(outcome.problem, solver, budget)
        if outcome.run is None:
            return self._with_highest_alpha(_explained(outcome, budget), errors)
        return self._widened_until_it_holds(outcome, outcome.run, solver, aim, margins_m3)

    def _widened_until_it_holds(
        self, outcome: Outcome, run: Replay, solver: Solver, aim: float, margins_m3: Floats
    ) -> Outcome:
        for round_ in range(MOST_ROUNDS):
            # Halving the error rate each round keeps the chance of any false "holds" under 5%.
            validation = self.validate(run.settings, outcome.problem, 1 - (1 - CONFIDENCE) / 2**round_)
            outcome = replace(outcome, validation=validation)
            if validation.holds:
                return outcome.noting(f"The margins were widened {round_} time(s).") if round_ else outcome
            if self._budget.spent or round_ == MOST_ROUNDS - 1:
                break
            reached = np.clip(validation.reliability.estimate, 0.55, 1 - 1e-9)
            factor = float(np.clip(ndtri(aim) / ndtri(reached), 1.04, 2.0))
            for trial in (factor, math.sqrt(factor)):
                wider = _solved(
                    self._problem.with_margins(trial * margins_m3),
                    solver,
                    self._budget.share(0.8),
                )
                if not wider.ruled_out:
                    break
            if wider.run is None:
                return outcome.noting("No schedule was found within wider margins.")
            outcome, run, margins_m3 = wider, wider.run, trial * margins_m3
        return outcome.noting("Time or rounds ran out before the margins were wide enough.")

    def first_sample(self, count: int | None, cvar: bool) -> Sample:
        problem, risk = self._problem, 1 - self._aim(self._alpha)
        terms = problem.steps * sum(len(modes) * max(len(modes.zone.tanks), 1) for modes in problem.modes)
        count = count or round(
            np.clip(USUAL_SAMPLE_TERMS / terms, 3 / (1 - self._alpha), 15 / (1 - self._alpha))
        )
        if count * terms > MOST_SAMPLE_TERMS:
            most = MOST_SAMPLE_TERMS // terms
            raise InputError(
                f"{count:,} scenarios are too many for this case; give --scenarios {most} or fewer"
            )
        # A schedule is fitted to its sample, so the sample is held to a standard error more than the aim.
        tail = risk if cvar else max(risk - math.sqrt(risk * (1 - risk) / count), risk / 3)
        scenarios = self._uncertainty.draw(count, np.random.default_rng(self._fresh_seed()))
        return Sample(scenarios, tail, self._joint, cvar)

    def plan_on_samples(self, solver: SamplingSolver, count: int | None) -> Outcome:
        """Solve on a sample, validate on other scenarios, and let fewer of the sample fail until that holds."""
        problem, sample, outcome = self._problem, self.first_sample(count, solver.cvar), None
        for round_ in range(MOST_ROUNDS):
            found = outcome_of(problem, solver.solve_sampled(problem, sample, self._budget.share(0.6)))
            kept = (
                f"the worst {sample.tail:.2%} kept the limits on average"
                if sample.cvar
                else f"{sample.may_fail} might cross a limit"
            )
            if found.run is None:
                return (outcome or found).noting(
                    f"No schedule was found for {sample.count:,} scenarios of which {kept}."
                )
            validation = self.validate(found.run.settings, confidence=1 - (1 - CONFIDENCE) / 2**round_)
            outcome = replace(found, validation=validation).noting(
                f"It was planned on {sample.count:,} scenarios, of which {kept}."
            )
            if validation.holds or self._budget.spent:
                break
            if sample.may_fail == 0:
                return outcome.noting(
                    "None can be allowed to fail, so more scenarios are needed; give --scenarios."
                )
            shrink = (1 - self._aim(self._alpha)) / max(1 - validation.reliability.estimate, 1e-9)
            sample = replace(
                sample, tail=min(0.85 * shrink * sample.tail, (sample.may_fail - 0.5) / sample.count)
            )
        assert outcome
        return outcome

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

    def _with_highest_alpha(self, outcome: Outcome, errors: VolumeErrors) -> Outcome:
        """Bisect for the widest margins that leave a schedule, and see what that schedule really reaches."""
        if outcome.diagnosis is None or BranchAndBound().unsupported(self._problem):
            return outcome
        budget, safest = _overtime(self._budget), None
        met, missed = 499, math.ceil(self._alpha * 1000)  # in thousandths
        while missed - met > 1 and not budget.spent:
            middle = (met + missed) // 2
            budget.progress(f"Trying alpha {middle / 1000}")
            margins_m3 = errors.margins_m3(self._aim(middle / 1000), self._joint)
            settings = first_solution(self._problem.with_margins(margins_m3), budget.share(0.3)).settings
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
