"""Planning on a sample of scenarios in place of level margins: solve, validate on others, and tighten."""

import math
from dataclasses import replace

import numpy as np

from formulations.arrays import Floats
from formulations.errors import InputError
from formulations.pumping.backoffs import Backoffs
from formulations.pumping.problem import Problem
from formulations.pumping.sampled import Sample
from stochopt.outcome import Outcome, outcome_of
from stochopt.planning import MOST_ROUNDS, RiskPlanner
from stochopt.simulation.monte_carlo import CONFIDENCE
from stochopt.solvers.bnb.solver import BranchAndBound, first_solution
from stochopt.solvers.contract import SamplingSolver

# Scenarios times steps times modes times tanks.
USUAL_SAMPLE_TERMS, MOST_SAMPLE_TERMS = 200_000, 3_000_000


class SamplePlanner(RiskPlanner):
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

    def _about(self, sample: Sample, backoffs: Backoffs) -> tuple[Problem, Sample]:
        """The problem within the margins of its flows and pressures, and the sample with the step error."""
        towards_lower_m3, towards_upper_m3 = backoffs.step_error_m3
        return backoffs.tighten_limits(self._problem), replace(
            sample, step_error_m3=(towards_upper_m3 - towards_lower_m3) / 2
        )

    def sampled_problem(self, reference: Floats, count: int | None, cvar: bool) -> tuple[Problem, Sample]:
        """What `plan_on_samples` first hands to a solver."""
        return self._about(self.first_sample(count, cvar), self._backoffs(reference))

    def plan_on_samples(self, solver: SamplingSolver, count: int | None) -> Outcome:
        """Solve on a sample, validate on other scenarios, and let fewer of the sample fail until that holds."""
        problem, sample, outcome = self._problem, self.first_sample(count, solver.cvar), None
        quick = not BranchAndBound().unsupported(problem)
        reference = first_solution(problem, self._budget.share(0.2)).settings if quick else None
        backoffs = None if reference is None else self._backoffs(reference)
        for round_ in range(MOST_ROUNDS):
            if backoffs:
                problem, sample = self._about(sample, backoffs)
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
            needed = self._backoffs(found.run.settings)
            backoffs = needed._replace(limit_margins=needed.covering(backoffs or needed).limit_margins)
            if not validation._level_is_weakest:
                backoffs = backoffs.with_limit_margins_times(math.sqrt(self._widening(validation)))
                continue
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
