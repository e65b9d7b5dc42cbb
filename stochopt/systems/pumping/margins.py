"""Constraint tightening by back-offs: margins on the tank levels, adjusted until the schedule holds.

A rule makes the margins from the volume errors about a reference schedule, so the solver gets a deterministic problem.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from formulations.common.aim import Aim, scale_quantile
from formulations.common.arrays import Floats
from formulations.common.compiled import read_clock_s
from formulations.common.margin_rules import MarginRule
from formulations.common.risk import SHARED
from formulations.common.streams import Stream
from formulations.pumping.chance.backoffs import Backoffs
from formulations.pumping.chance.limits import LEVEL_LIMITS, LimitGroups
from formulations.pumping.chance.unavoidable import UnavoidableErrors
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap, contradicts
from stochopt.evaluation.statistics import MAX_SAMPLES, Validation
from stochopt.planning.finding import UNPROVED_NOTE
from stochopt.planning.tightening import (
    MAX_WIDENING,
    MIN_PROOF_S,
    MIN_WIDENING,
    PROOF_SHARE,
    REFUTED_NOTE,
    CannotTighten,
    misses_shared_alpha,
)
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.search import FEW_CHOICES
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.bnb.strategy import explain_search_limit
from stochopt.solvers.contract import Solution, Solver
from stochopt.systems.pumping.outcome import (
    Outcome,
    add_diagnosis,
    evaluate_solution,
    extend_for_diagnosis,
)
from stochopt.systems.pumping.own_errors import OwnErrorSearch, list_extreme_laws
from stochopt.systems.pumping.relaxation import relax_chance_constraint, relax_within_own_margins
from stochopt.systems.pumping.solving import explain_lack_at_the_mean, solve_for_fine_hydraulics
from stochopt.systems.pumping.tightening import PumpingTightening

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem

CLEAR_GROWTH = 0.1  # as a share of the widest margin
FIRST_SOLVE_SHARE = 0.5  # of the time that is left; the rest is kept for other margins, and for the bound
WIDER_SOLVE_SHARE = 0.8  # more, since a second widening is rare
BISECTION_SHARE = 0.3  # for each alpha that is tried
LOWEST_ALPHA_THOUSANDTHS = 500  # below one half, margins would be negative
CLOSE_CALL_SAMPLES = 6  # times the usual number
MIN_CLOSE_CALL_GAIN = 0.004  # of the cost; less is not worth those samples
MAX_CLOSE_CALL_SIZE = 500  # links times steps, for which they take a few seconds
# The factor by which they raise some level's deviation, where the choice of pumps matters.
NOTABLE_PARAMETERS = 1.1
MIN_OWN_GAIN = 0.01  # of the cost, if there were no margins at all
OWN_MARGIN_ROUNDS = 3
STOPS_NOTE = (
    "No schedule was found that stays clear of full tanks by itself. Its reliability is that of plan.inp, whose "
    "controls stop a pump at a full tank."
)
OWN_MARGINS_NOTE = (
    "This schedule has smaller errors than the cheapest one at the mean, and its margins are its own."
)


def _have_grown(before: Backoffs, after: Backoffs, margins_m3: Floats, of_levels: bool) -> bool:
    """Whether a new schedule needs clearly more than the last, which may by itself be why it failed."""
    if of_levels:
        growth_m3 = after.step_error_m3 - before.step_error_m3
        return bool((growth_m3 > CLEAR_GROWTH * margins_m3.max(axis=1, keepdims=True)).any())
    growth = after.limit_margins - before.limit_margins
    return bool((growth > CLEAR_GROWTH * after.limit_margins.max(axis=0)).any())


def _add_highest_alpha(outcome: Outcome, thousandths: int, timed_out: bool) -> Outcome:
    if outcome.diagnosis is None:
        return outcome
    highest = thousandths / 1000 if thousandths >= LOWEST_ALPHA_THOUSANDTHS else None
    if highest:
        verdict = f"The highest alpha found to be met is {highest:g}."
    elif timed_out:
        verdict = "Time ran out before an alpha was found that can be met; try a lower one."
    else:
        verdict = "No alpha of 0.5 or more was found to be met; plan without risk, or add storage."
    message = f"{outcome.diagnosis.message} {verdict}"
    return replace(outcome, diagnosis=replace(outcome.diagnosis, message=message, highest_alpha=highest))


class MarginTightening(PumpingTightening):
    """Adjusts the margins on levels, pressures and flows."""

    _errors: VolumeErrors
    _backoffs: Backoffs
    _own_proof: Outcome | None = None
    _proof_s = MIN_PROOF_S

    def __init__(self, system: "PumpingSystem", solver: Solver, rule: MarginRule, budget: Budget) -> None:
        super().__init__(system, rule, budget)
        self._solver = solver

    def _linearise_about(self, settings: Floats) -> None:
        self._errors = self._find_volume_errors(settings)
        self._backoffs = self._find_backoffs(settings)

    def _state_problem(self, aim: Aim) -> Problem:
        return self._backoffs.tighten(self._problem, self._errors, aim)

    def state_first_problem(self, reference: Floats) -> Problem:
        """The problem as `plan` first hands it to a solver that takes margins."""
        self._linearise_about(reference)
        return self._state_problem(self._aim)

    def _solve(self, share: float) -> Outcome:
        """For the present aim, in that share of the time that is left."""
        budget = replace(self._budget.share(share), _wants="schedule")
        return solve_for_fine_hydraulics(self._state_problem(self._aim), self._solver.solve, budget)

    def _find_any(self, aim: Aim, budget: Budget) -> Floats | None:
        """Some schedule that meets that aim, quickly."""
        return find_first_solution(self._state_problem(aim), budget).settings

    def _solve_first(self) -> Outcome:
        self._aim = self._system.choose_first_aim(self._aim.rule)
        outcome = self._solve(FIRST_SOLVE_SHARE)
        if outcome.ruled_out and self._aim.tuned:
            self._aim = Aim.at_alpha(self._aim.rule, self._aim.risk)
            outcome = self._solve(FIRST_SOLVE_SHARE)
        if not outcome.has_plan and self._backoffs.limit_margins.any():
            # Those margins depend on which pumps run, so another schedule may not need them.
            self._backoffs = self._backoffs.with_limit_margins_times(0)
            outcome = self._solve(FIRST_SOLVE_SHARE)
        if not (outcome.has_plan or outcome.ruled_out or self._budget.spent):
            outcome = self._solve(1.0)
        return outcome

    @property
    def volume_sd_m3(self) -> Floats:
        """By (step, tank), about the last reference."""
        return self._errors.sd

    def plan_about(self, reference: Floats) -> Outcome:
        """By the solver alone, and without a proof, as a model that a reader may have changed needs it."""
        self._linearise_about(reference)
        outcome = self._solve_first()
        return self._adjust_until_it_holds(outcome) if outcome.has_plan else outcome

    def plan(self) -> Outcome:
        began_s = read_clock_s()
        reference = self.find_reference(self._solver)
        if reference.bound > -math.inf and (reference_s := read_clock_s() - began_s) > MIN_PROOF_S:
            # A first bound takes about as long as a first schedule, so that time is set aside.
            self._proof_s = min(reference_s, PROOF_SHARE * self._budget.left_s + MIN_PROOF_S)
            self._budget = self._budget.at_most(self._budget.left_s - self._proof_s + MIN_PROOF_S)
        if reference.settings is None:
            outcome = explain_lack_at_the_mean(Outcome(self._problem, reference), self._budget)
            note = "Even the mean flows leave no schedule, so no alpha can be met."
            return outcome.with_notes(note) if outcome.infeasible else outcome
        self._linearise_about(reference.settings)
        outcome = self._solve_first()
        if outcome.has_plan:
            outcome = self._adjust_until_it_holds(outcome)
        if other := self._search_within_own_margins(reference.settings, outcome):
            return self._add_bound(other)
        if outcome.has_plan:
            return self._add_bound(outcome) if outcome.solution.bound > -math.inf else outcome
        if not outcome.ruled_out:
            return add_diagnosis(outcome, self._budget)
        return self._try_about_the_safest(outcome)

    def _search_within_own_margins(self, reference: Floats, outcome: Outcome) -> Outcome | None:
        """A plan that holds and is better, where much of the error depends on which pumps run."""
        problem = self._problem
        of_flows = self._errors.of_flows_alone()
        holds = outcome.validation and outcome.validation.holds
        to_beat = outcome.cost if holds and outcome.cost is not None else math.inf
        may_gain = (
            not holds
            or compute_relative_gap(to_beat, float(simulate(problem, reference).cost[0])) > MIN_OWN_GAIN
        )
        takes_it = self._solver._is_the_search and self._aim.tuned and not problem.case.extended_period
        may_gain &= not (holds and problem.extreme_weights.any())  # it would not pursue those
        if not (takes_it and may_gain and (self._errors.sd > NOTABLE_PARAMETERS * of_flows.sd + 1e-9).any()):
            return None
        self._budget.progress("Searching among schedules with smaller errors")
        aim = self._system.choose_first_aim(self._aim.rule)
        starts = [reference, *([outcome.run.settings] if outcome.run else [])]
        self._own_proof = proof = relax_within_own_margins(
            self._system.problem, *self._model_unavoidable(), reference, self._budget.share(PROOF_SHARE)
        )
        if proof and (
            proof.infeasible or compute_relative_gap(to_beat, proof.solution.bound) <= OPTIMALITY_GAP
        ):
            return None
        starts += (
            [np.asarray(proof.solution.settings)] if proof and proof.solution.settings is not None else []
        )
        for _ in range(OWN_MARGIN_ROUNDS):
            within = self._backoffs.without_step_error().tighten(problem, of_flows, aim)
            laws = list_extreme_laws(self._uncertainty, aim)
            search = OwnErrorSearch(within, reference, laws, aim.find_margins(of_flows, LEVEL_LIMITS))
            found = search.run(starts, self._budget.share(FIRST_SOLVE_SHARE))
            if not (found and found.run) or (
                holds and compute_relative_gap(to_beat, found.run.cost) <= OPTIMALITY_GAP
            ):
                break
            if (validation := self._validate_next_round(found)).holds:
                return replace(found, validation=validation).with_notes(OWN_MARGINS_NOTE)
            aim = self._widen_own_limits(aim, validation)
            aim = aim.with_shared(scale_quantile(aim.shared, self._find_widening(validation)))
            starts = [found.run.settings, *starts]
        return None

    def _tighten(self, found: Outcome, validation: Validation) -> Outcome:
        """A schedule for an .inp file should hold by itself. If its tanks are too small, it may rely on the stops."""
        before = self._aim, self._backoffs
        try:
            wider = self._widen(found, validation, keeps_aim=self._mend_service(found, validation))
        except CannotTighten:
            if np.array_equal(self._problem.safe_at_limit, self._system.problem.safe_at_limit):
                raise
            self._aim, self._backoffs = before
            self._problem = self._system.problem
            return replace(found, relies_on_stops=True).with_notes(STOPS_NOTE)
        return replace(wider, relies_on_stops=True).with_notes(STOPS_NOTE) if found.relies_on_stops else wider

    def _widen(self, found: Outcome, validation: Validation, keeps_aim: bool) -> Outcome:
        assert found.run
        aim = self._widen_own_limits(self._aim, validation)
        level_is_weakest = validation._level_is_weakest
        needed = self._backoffs.cover(self._find_backoffs(found.run.settings, found.problem))
        if keeps_aim or not misses_shared_alpha(validation):
            factor = 1.0
        elif _have_grown(
            self._backoffs, needed, aim.find_margins(self._errors, LEVEL_LIMITS), level_is_weakest
        ):
            factor = MIN_WIDENING
        else:
            factor = self._find_widening(validation)
        needed = self._widen_own_stated_limits(needed, validation)
        for tried in dict.fromkeys(
            [factor, math.sqrt(factor)]
        ):  # less, if the whole widening leaves no schedule
            self._aim = aim.with_shared(scale_quantile(aim.shared, tried)) if level_is_weakest else aim
            self._backoffs = needed.with_limit_margins_times(1.0 if level_is_weakest else tried)
            wider = self._solve(WIDER_SOLVE_SHARE)
            if not wider.ruled_out:
                break
        if not wider.has_plan:
            raise CannotTighten("No schedule was found within wider margins.")
        return wider

    def _narrow(self, found: Outcome, validation: Validation) -> Outcome | None:
        if found.relies_on_stops:
            return None
        if aim := self._find_narrower_aim(found, validation):
            self._aim = aim
            return self._solve(FIRST_SOLVE_SHARE)
        return self._try_close_call(found)

    def _try_close_call(self, found: Outcome) -> Outcome | None:
        """A much cheaper schedule may lie between alpha and the aim. More samples can then show that it holds."""
        problem = self._problem
        is_small = (
            problem.steps * problem.network.links <= MAX_CLOSE_CALL_SIZE and not problem.case.extended_period
        )
        is_quick = is_small and problem.network.tanks <= 2 and problem.choices <= FEW_CHOICES
        by_default = self._system.inputs.samples is None and self._samples == self._system.samples
        if not (is_quick and by_default and self._solver._is_the_search):
            return None
        self._samples = min(CLOSE_CALL_SAMPLES * self._samples, MAX_SAMPLES)
        buffer = (self._target - self._alpha) * (1 - CLOSE_CALL_SAMPLES**-0.5)
        self._target -= buffer
        self._aim = self._aim.with_shared(
            1 - (1 - self._aim.shared) * (1 + buffer / (1 - self._target - buffer))
        )
        pilot = self._find_any(self._aim, self._budget.share(PROOF_SHARE))
        if pilot is None or found.cost is None:
            return None
        gain = compute_relative_gap(found.cost, float(simulate(problem, pilot).cost[0]))
        return self._solve(FIRST_SOLVE_SHARE) if gain >= MIN_CLOSE_CALL_GAIN else None

    def _find_narrower_aim(self, found: Outcome, validation: Validation) -> Aim | None:
        """Whole pumps may leave a plan clear of its margins. It must be safer than that explains."""
        assert found.run
        problem = found.problem
        if problem.steps != self._problem.steps or not validation._level_is_weakest:
            return None
        margins_m3 = self._aim.find_margins(self._errors, LEVEL_LIMITS)
        room_m3 = np.array(
            [
                found.run.volume_m3 - problem.calendar.floor_m3,
                problem.calendar.ceiling_m3 - found.run.volume_m3,
            ]
        )
        counted = (LimitGroups.of(problem).levels == SHARED)[:, None] & (margins_m3 > 0)
        counted &= ~problem.safe_at_limit[:, None]
        clearance = ((room_m3 - self._backoffs.step_error_m3)[counted] / margins_m3[counted]).min(
            initial=np.inf
        )
        factor = clearance * ndtri(self._target) / ndtri(validation.reliability.low)
        if factor > 1 / MIN_WIDENING:
            return None
        return self._aim.with_shared(scale_quantile(self._aim.shared, max(factor, 1 / MAX_WIDENING)))

    def _model_unavoidable(self) -> tuple[UnavoidableErrors, Uncertainty]:
        uncertainty = self._system.model_uncertainty()
        rng = Stream.LEVEL_ERRORS.start(self._system.inputs.seed)
        return UnavoidableErrors(self._system.problem, uncertainty, rng), uncertainty

    def _relax(self, budget: Budget) -> Outcome:
        budget.progress("Working out the bound")
        proof = relax_chance_constraint(
            self._system.problem, self._model_unavoidable()[0], self._solver, budget
        )
        own = self._own_proof
        return own if own and own.solution.bound > proof.solution.bound else proof

    def _add_bound(self, outcome: Outcome) -> Outcome:
        """The outcome with a bound for the chance constraint, in place of its bound within the margins."""
        assert outcome.run and outcome.validation
        unproved = replace(outcome, solution=outcome.solution.without_proof())
        if not outcome.validation.holds:
            return unproved
        proof = self._relax(
            self._budget.share(PROOF_SHARE).extend(self._proof_s - MIN_PROOF_S).at_least(self._proof_s)
        )
        if contradicts(proof.solution.bound, outcome.run.cost):
            return unproved.with_notes(REFUTED_NOTE)
        solution = replace(unproved.solution, bound=proof.solution.bound)
        return replace(unproved, solution=solution, bound_rests_on=proof.bound_rests_on)

    def _find_safest(self, budget: Budget) -> tuple[int, Floats | None]:
        """Bisect for the highest alpha, in thousandths, whose margins leave a schedule. Also returns that schedule."""
        safest = None
        met = LOWEST_ALPHA_THOUSANDTHS - 1
        missed = math.ceil(self._alpha * 1000)
        first_aim = self._system.choose_first_aim(self._aim.rule)
        while missed - met > 1 and not budget.spent:
            middle = (met + missed) // 2
            budget.progress(f"Trying alpha {middle / 1000}")
            aim = first_aim.with_shared(self._system.find_target(middle / 1000))
            if (settings := self._find_any(aim, budget.share(BISECTION_SHARE))) is None:
                missed = middle
            else:
                met = middle
                safest = settings
        return met, safest

    def _try_about_the_safest(self, outcome: Outcome) -> Outcome:
        """For margins that leave no schedule: a plan after all, a proof that there is none, or neither.

        The cheapest schedule may have larger errors than a safe one, so margins about others are tried too.
        """
        budget = extend_for_diagnosis(self._budget)
        proof = self._relax(budget.share(PROOF_SHARE))
        searches = self._aim.tuned and not explain_search_limit(self._problem)
        met, safest = self._find_safest(budget.share(1 - PROOF_SHARE)) if searches else (0, None)
        for settings in (proof.solution.settings if searches else None, safest):
            if settings is not None:
                self._linearise_about(settings)
                if not self._budget.spent and (retried := self._solve_first()).has_plan:
                    return self._add_bound(self._adjust_until_it_holds(retried))
        if safest is not None:
            candidate = evaluate_solution(self._problem, Solution(safest))
            validation = self.validate(candidate)
            if validation.holds:
                return replace(candidate, validation=validation).with_notes(
                    *[REFUTED_NOTE] * proof.infeasible
                )
            reached = validation.reliability
            # With room for the next validation's own sampling error.
            met = min(met, math.floor(1000 * (2 * reached.low - reached.estimate)))
            proof = candidate if reached.estimate >= self._alpha else proof
        if proof.infeasible:
            outcome = add_diagnosis(proof, self._budget)
        else:
            outcome = add_diagnosis(outcome, self._budget)
            outcome = outcome.with_notes(UNPROVED_NOTE) if outcome.infeasible else outcome
            outcome = replace(outcome, solution=outcome.solution.without_proof())
        return _add_highest_alpha(outcome, met, budget.spent) if searches else outcome
