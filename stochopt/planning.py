"""From a problem and its uncertainty to a validated schedule: margins, solve, Monte Carlo, and again."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from formulations.arrays import Bools, Floats
from formulations.compiled import clock_s
from formulations.pumping.margins import VolumeErrors
from formulations.pumping.problem import Problem
from formulations.pumping.uncertainty import Uncertainty
from stochopt.budget import Budget
from stochopt.diagnosis import Diagnosis, diagnose
from stochopt.simulation.monte_carlo import CONFIDENCE, Validation, validate
from stochopt.simulation.replay import Replay, replay
from stochopt.solvers.bnb.solver import first_solution
from stochopt.solvers.contract import Solution, Solver

MOST_ROUNDS = 6
BUFFER_STANDARD_ERRORS = 3.5  # margins aim this far above alpha, so that the interval's lower end clears it
DIAGNOSIS_S = 10.0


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
        return self.solution.bound == math.inf

    def noting(self, note: str) -> "Outcome":
        return replace(self, notes=(*self.notes, note))


def _solved(problem: Problem, solver: Solver, budget: Budget) -> Outcome:
    if (problem.low_m3 > problem.high_m3).any():
        return Outcome(problem, Solution(None, math.inf))
    solution = solver.solve(problem, budget)
    if solution.on is None:
        return Outcome(problem, solution)
    if solution.boundaries_s is not None:
        problem = problem.retimed(solution.boundaries_s)
    run = replay(problem, solution.on)
    if not run.acceptable:
        raise RuntimeError(
            f"the solver returned a schedule that breaks a limit: {run.violations or 'a margin'}"
        )
    return Outcome(problem, solution, run)


def _overtime(budget: Budget) -> Budget:
    """Explaining a failure is worth a few seconds past the limit."""
    return replace(budget, deadline_s=clock_s() + DIAGNOSIS_S, node_limit=math.inf)


def _explained(outcome: Outcome, budget: Budget) -> Outcome:
    if not outcome.infeasible:
        return outcome
    budget.progress("Looking for the cause")
    return replace(outcome, diagnosis=diagnose(outcome.problem, _overtime(budget)))


def plan_without_risk(problem: Problem, solver: Solver, budget: Budget) -> Outcome:
    return _explained(_solved(problem, solver, budget), budget)


class RiskPlanner:
    def __init__(
        self, problem: Problem, uncertainty: Uncertainty, samples: int, seed: int, budget: Budget
    ) -> None:
        self._problem, self._uncertainty, self._samples, self._budget = problem, uncertainty, samples, budget
        self._seeds = np.random.SeedSequence(seed)
        self._alpha, self._joint = problem.case.risk.alpha, problem.case.risk.kind == "joint"

    def plan(self, solver: Solver) -> Outcome:
        problem, budget = self._problem, self._budget
        # Every solver gets the same margins: those about the search's first schedule without any.
        reference = first_solution(problem, budget.afresh())
        if reference.on is None:
            outcome = _explained(Outcome(problem, reference), budget)
            note = "Even the mean flows leave no schedule, so no alpha can be met."
            return outcome.noting(note) if outcome.infeasible else outcome
        budget.progress("Working out the level margins")
        errors = VolumeErrors(
            problem, self._uncertainty, reference.on, np.random.default_rng(self._fresh_seed())
        )

        aim = self._aim(self._alpha)
        margins_m3 = errors.margins_m3(aim, self._joint)
        outcome = _solved(problem.with_margins(margins_m3), solver, budget.share(0.5))
        if outcome.infeasible:  # only the margins for alpha itself can prove that
            margins_m3 = errors.margins_m3(self._alpha, self._joint)
            outcome = _solved(problem.with_margins(margins_m3), solver, budget.share(0.5))
        if outcome.run is None and not outcome.infeasible and not budget.spent:
            outcome = _solved(outcome.problem, solver, budget)
        if outcome.run is None:
            return self._with_highest_alpha(_explained(outcome, budget), errors)
        return self._widened_until_it_holds(outcome, outcome.run, solver, aim, margins_m3)

    def _widened_until_it_holds(
        self, outcome: Outcome, run: Replay, solver: Solver, aim: float, margins_m3: Floats
    ) -> Outcome:
        for round_ in range(MOST_ROUNDS):
            # Halving the error rate each round keeps the chance of any false "holds" under 5%.
            validation = self.validate(run.on, outcome.problem, 1 - (1 - CONFIDENCE) / 2**round_)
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
                if not wider.infeasible:
                    break
            if wider.run is None:
                return outcome.noting("No schedule was found within wider margins.")
            outcome, run, margins_m3 = wider, wider.run, trial * margins_m3
        return outcome.noting("Time or rounds ran out before the margins were wide enough.")

    def validate(self, on: Bools, timed: Problem | None = None, confidence: float = CONFIDENCE) -> Validation:
        self._budget.progress(f"Simulating {self._samples:,} scenarios")
        began_s, seed = clock_s(), self._fresh_seed()
        found = validate(timed or self._problem, self._uncertainty, on, self._samples, seed, confidence)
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
        if outcome.diagnosis is None:
            return outcome
        budget, safest = _overtime(self._budget), None
        met, missed = 499, math.ceil(self._alpha * 1000)  # in thousandths
        while missed - met > 1 and not budget.spent:
            middle = (met + missed) // 2
            budget.progress(f"Trying alpha {middle / 1000}")
            margins_m3 = errors.margins_m3(self._aim(middle / 1000), self._joint)
            on = first_solution(self._problem.with_margins(margins_m3), budget.share(0.3)).on
            met, missed, safest = (met, middle, safest) if on is None else (middle, missed, on)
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
