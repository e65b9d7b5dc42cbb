"""Tightening for every kind but pumping: one probability for every limit, found by validation.

Under joint risk that probability is raised until the whole plan holds. A limit that the plan stays away from is
never crossed, so the risk goes to those that it comes near.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from formulations.common.aim import Aim
from formulations.common.margin_rules import MarginRule, SampleAverageMargins
from stochopt.evaluation.gap import contradicts
from stochopt.evaluation.statistics import Validation
from stochopt.planning.answer import Answer, Solve
from stochopt.planning.finding import UNPROVED_NOTE
from stochopt.planning.tightening import (
    MIN_PROOF_S,
    REFUTED_NOTE,
    CannotTighten,
    Tightening,
    misses_shared_alpha,
)
from stochopt.runtime.budget import Budget

if TYPE_CHECKING:
    from stochopt.planning.chance_system import ChanceSystem

SOLVE_SHARE = 0.7  # of the time that is left; the rest is kept for a further round
MAX_RISK_FACTOR = 0.9  # a round cuts each limit's risk by a tenth at least, so that the rounds get somewhere
NARROWING_RANGE = (1.15, 10)  # of the factor on each limit's risk: less gains little, and more is guesswork


class ProbabilityTightening(Tightening[Answer]):
    """Adjusts the probability with which each limit is to be kept."""

    max_rounds = 8

    def __init__(
        self,
        system: "ChanceSystem[Any]",
        solver: str,
        rule: MarginRule,
        budget: Budget,
        solve: Solve | None = None,
    ) -> None:
        super().__init__(system, rule, budget)
        self._chance_system = system
        self._solver = solver
        self._solve_for = solve or system.solve_by_name
        # CVaR is meant to be more cautious than alpha.
        self.may_narrow = not (isinstance(rule, SampleAverageMargins) and rule.cvar)

    def _solve(self, share: float) -> Answer:
        return self._solve_for(self._solver, self._budget.share(share), self._aim)

    def plan(self) -> Answer:
        return self._prove(self.find_plan())

    def find_plan(self) -> Answer:
        """With the bound that holds within its margins."""
        answer = self._solve(SOLVE_SHARE)
        if self._aim.tuned and (answer.infeasible or (not answer.has_plan and not self._budget.spent)):
            self._aim = Aim.at_alpha(self._aim.rule, self._aim.risk)
            answer = self._solve(1.0)
        return self._adjust_until_it_holds(answer) if answer.has_plan else answer

    def _prove(self, answer: Answer) -> Answer:
        """The answer with a bound for the chance constraint, in place of its bound within the margins."""
        system = self._chance_system
        unproved = replace(answer, bound=-math.inf, approximate_bound=answer.bound)
        if answer.infeasible:
            proof = system.relax(system.name_engine(self._solver), self._budget.at_least(MIN_PROOF_S))
            if proof.infeasible:
                return replace(proof, solver=answer.solver, bound_rests_on=system.describe_relaxation())
            return unproved.with_notes(UNPROVED_NOTE)
        holds = answer.validation and answer.validation.holds
        if answer.cost is None or answer.bound == -math.inf or not holds:
            return unproved
        proof = system.relax(system.name_engine(self._solver), self._budget.at_least(MIN_PROOF_S))
        if contradicts(proof.bound, answer.cost):
            return unproved.with_notes(REFUTED_NOTE)
        if not proof.has_plan:
            return unproved
        return replace(unproved, bound=proof.bound, bound_rests_on=system.describe_relaxation())

    def _find_risk_factor(self, validation: Validation, reliability: float) -> float:
        """The logarithm of a reliability is about proportional to the risk that each limit is given."""
        wanted = self._system.find_target(self._alpha, (1 + validation.confidence) / 2)
        return math.log(wanted) / math.log(np.clip(reliability, 1 / self._samples, 1 - 1e-12))

    def _tighten(self, found: Answer, validation: Validation) -> Answer:
        aim = self._widen_own_limits(self._aim, validation)
        factors = [1.0]
        if misses_shared_alpha(validation):
            factor = min(self._find_risk_factor(validation, validation.reliability.estimate), MAX_RISK_FACTOR)
            factors = [factor, factor**0.75, factor**0.5]  # a smaller cut, if the whole one leaves no plan
        for factor in factors:
            self._aim = aim.with_shared(1 - (1 - aim.shared) * factor)
            tighter = self._solve(SOLVE_SHARE)
            if tighter.has_plan:
                return tighter
            if self._budget.spent:
                break
        cause = f" {tighter.diagnosis.message}" if tighter.diagnosis else ""
        raise CannotTighten(f"No plan was found within wider margins.{cause}")

    def _narrow(self, found: Answer, validation: Validation) -> Answer | None:
        factor = self._find_risk_factor(validation, validation.reliability.low)
        if factor < NARROWING_RANGE[0]:
            return None
        self._aim = self._aim.with_shared(1 - (1 - self._aim.shared) * min(factor, NARROWING_RANGE[1]))
        return self._solve(SOLVE_SHARE)

    def _describe_aim(self) -> str:
        return f", to {self._aim.shared:.6g} for each limit"
