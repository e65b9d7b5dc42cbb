"""Sample average approximation of the chance constraint: plan on scenarios, validate on others, and tighten.

The solver lets a share of its scenarios, the tail, cross a limit; or, with CVaR, keeps the limits on average over
that share. Tightening shrinks the tail, and narrowing lets it grow.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.pumping.chance.backoffs import Backoffs
from formulations.pumping.chance.limits import mark_shared_levels
from formulations.pumping.chance.sampled import Sample
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.statistics import Validation
from stochopt.planning.replication import ChooseTail
from stochopt.planning.tightening import CannotTighten, misses_shared_alpha
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.contract import SamplingSolver
from stochopt.systems.pumping.outcome import Outcome
from stochopt.systems.pumping.solving import solve_for_fine_hydraulics
from stochopt.systems.pumping.tightening import PumpingTightening

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem

USUAL_SAMPLE_TERMS = 200_000  # scenarios times steps times modes times tanks, which solves in seconds
MAX_SAMPLE_TERMS = 3_000_000
MIN_TAIL_SCENARIOS = 3  # fewer say nothing of the tail
MAX_TAIL_SCENARIOS = 15  # each is a binary choice that the solver must make
REFERENCE_SHARE = 0.2  # of the time, for the schedule that the back-offs are worked out about
SOLVE_SHARE = 0.6  # of the time that is left; the rest is kept for a further round
TAIL_CAUTION = 0.85  # the tail shrinks by more than the miss, since a schedule is fitted to its sample


def _choose_count(problem: Problem, asked: int | None) -> int:
    terms = problem.steps * sum(len(modes) * max(len(modes.zone.tanks), 1) for modes in problem.modes)
    fewest, most = np.array([MIN_TAIL_SCENARIOS, MAX_TAIL_SCENARIOS]) / (1 - problem.case.risk.alpha)
    count = asked or round(float(np.clip(USUAL_SAMPLE_TERMS / terms, fewest, most)))
    if count * terms > MAX_SAMPLE_TERMS:
        raise InputError(
            f"{count:,} scenarios are too many for this case; "
            f"give {name_option('--scenarios')} {MAX_SAMPLE_TERMS // terms} or fewer"
        )
    return count


def bound_on_a_sample(
    system: "PumpingSystem", count: int | None, seed: int, choose_tail: ChooseTail, budget: Budget
) -> float:
    """Without margins of any other kind, so that no schedule that holds is ruled out by those."""
    from stochopt.solvers.algebraic.scenarios import SampleAverage

    problem = system.problem.without_extremes()
    risk = problem.case.risk
    count = _choose_count(problem, count)
    counted = mark_shared_levels(problem)
    limits = 1 if risk.kind == "joint" else problem.steps * int(counted.sum())
    scenarios = system.model_uncertainty().draw(count, np.random.default_rng(seed))
    sample = Sample(scenarios, choose_tail(risk.alpha, count, limits), risk.kind == "joint", counted=counted)
    return SampleAverage().solve_sampled(problem, sample, budget).approximate_bound


class ScenarioTightening(PumpingTightening):
    """Tightens by letting fewer of the sample's scenarios cross a limit."""

    ran_out_note = "Time or rounds ran out before the schedule held."

    def __init__(
        self, system: "PumpingSystem", solver: SamplingSolver, count: int | None, budget: Budget
    ) -> None:
        super().__init__(system, system.make_margin_rule(None), budget)
        self._solver = solver
        self._sample = self._draw_sample(count)
        self._backoffs: Backoffs | None = None
        self._errors: VolumeErrors | None = None

    def _draw_sample(self, count: int | None) -> Sample:
        problem = self._problem
        count = _choose_count(problem, count)
        tail = 1 - self._target
        if not self._solver.cvar:
            # A schedule is fitted to its sample, so the sample is held to a standard error more than the target.
            tail = max(tail - math.sqrt(tail * (1 - tail) / count), tail / 3)
        scenarios = self._uncertainty.draw(count, np.random.default_rng(self._spawn_seed()))
        return Sample(scenarios, tail, self._joint, self._solver.cvar, counted=mark_shared_levels(problem))

    def _state_problem(self) -> tuple[Problem, Sample]:
        """The problem within the margins of its flows, pressures and step error, and the sample with that error."""
        if self._backoffs is None:
            return self._problem, self._sample
        towards_lower_m3, towards_upper_m3 = self._backoffs.step_error_m3
        sample = replace(self._sample, step_error_m3=(towards_upper_m3 - towards_lower_m3) / 2)
        if self._errors is None:
            margins_m3 = self._backoffs.find_margins_m3(self._problem)
            return self._backoffs.tighten_limits(self._problem).with_margins(margins_m3), sample
        # The sample is for the shared alpha. A limit with its own gets margins.
        return self._backoffs.tighten(self._problem, self._errors, self._aim.with_shared(0.5)), sample

    def _linearise_about(self, reference: Floats) -> None:
        self._backoffs = self._find_backoffs(reference)
        if self._aim.own:
            self._errors = self._find_volume_errors(reference)

    def state_first_problem(self, reference: Floats) -> tuple[Problem, Sample]:
        """What `plan` first hands to a solver."""
        self._linearise_about(reference)
        return self._state_problem()

    def _describe_sample(self) -> str:
        sample = self._sample
        if sample.cvar:
            return (
                f"{sample.count:,} scenarios, of which the worst {sample.tail:.2%} kept the limits on average"
            )
        return f"{sample.count:,} scenarios, of which {sample.may_fail} might cross a limit"

    def _solve(self) -> Outcome:
        problem, sample = self._state_problem()
        outcome = solve_for_fine_hydraulics(
            problem,
            lambda one, budget: self._solver.solve_sampled(one, sample, budget),
            self._budget.share(SOLVE_SHARE),
        )
        what = "It was planned on" if outcome.has_plan else "No schedule was found for"
        return outcome.with_notes(f"{what} {self._describe_sample()}.")

    def plan(self) -> Outcome:
        reference = find_first_solution(self._problem, self._budget.share(REFERENCE_SHARE)).settings
        if reference is not None:
            self._linearise_about(reference)
        outcome = self._solve()
        return self._adjust_until_it_holds(outcome) if outcome.has_plan else outcome

    def _shrink_tail(self, validation: Validation) -> None:
        sample = self._sample
        if sample.may_fail == 0:
            raise CannotTighten(
                f"None can be allowed to fail, so more scenarios are needed; give {name_option('--scenarios')}."
            )
        shrink = (1 - self._target) / max(1 - validation.reliability.estimate, 1e-9)
        one_fewer = (sample.may_fail - 0.5) / sample.count
        self._sample = replace(sample, tail=min(TAIL_CAUTION * shrink * sample.tail, one_fewer))

    def _tighten(self, found: Outcome, validation: Validation) -> Outcome:
        assert found.run
        needed = self._find_backoffs(found.run.settings)
        self._backoffs = needed._replace(limit_margins=needed.cover(self._backoffs or needed).limit_margins)
        self._backoffs = self._widen_own_stated_limits(self._backoffs, validation)
        self._aim = self._widen_own_limits(self._aim, validation)
        if misses_shared_alpha(validation) and validation._level_is_weakest:
            self._shrink_tail(validation)
        elif misses_shared_alpha(validation):
            self._backoffs = self._backoffs.with_limit_margins_times(
                math.sqrt(self._find_widening(validation))
            )
        tighter = self._solve()
        if not tighter.has_plan:
            raise CannotTighten(tighter.notes[-1])
        return tighter

    def _narrow(self, found: Outcome, validation: Validation) -> Outcome | None:
        """CVaR is meant to be more cautious than alpha, so it is left as it is."""
        sample = self._sample
        growth = TAIL_CAUTION * (1 - self._target) / (1 - validation.reliability.low)
        self._sample = replace(sample, tail=min(growth * sample.tail, 1 - self._alpha))
        return None if sample.cvar or self._sample.may_fail <= sample.may_fail else self._solve()
