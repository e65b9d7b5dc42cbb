"""Constraint tightening: solve, validate by Monte Carlo on fresh samples, adjust the margins, and repeat.

A plan holds if the lower confidence limit of its reliability reaches alpha. Margins are widened until one does, and
narrowed if it holds with much to spare. Each round is another chance of a false "holds", so round k is tested at an
error rate of (1 - CONFIDENCE) / 2^k. The lower limit takes half of that, and the halves sum to less than
1 - CONFIDENCE over any number of rounds.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Generic

import numpy as np
from scipy.special import ndtri

from formulations.common.aim import Aim, scale_quantile
from formulations.common.compiled import read_clock_s
from formulations.common.margin_rules import MarginRule
from formulations.common.risk import Limit
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.evaluation.statistics import CONFIDENCE, Validation, count_fewest_samples
from stochopt.planning.contract import System
from stochopt.planning.finding import Found
from stochopt.runtime.budget import Budget

MIN_WIDENING = 1.04  # less would often leave the same plan
MAX_WIDENING = 2.0  # the normal law is a poor guide further out
MIN_RELIABILITY = 0.55  # the normal quantile vanishes at one half, and with it any ratio
PROOF_SHARE = 0.3  # of the time that is left
MIN_PROOF_S = 1.0  # enough for a first bound, which is worth a little overtime
REFUTED_NOTE = "The plan holds although the linear error model says that it cannot, so nothing is proved."


def find_widening(target: float, reached: float) -> float:
    """The factor on the margins that would reach the target, if the errors were normal."""
    factor = ndtri(target) / ndtri(np.clip(reached, MIN_RELIABILITY, 1 - 1e-9))
    return float(np.clip(factor, MIN_WIDENING, MAX_WIDENING))


def misses_shared_alpha(validation: Validation) -> bool:
    """If not, a plan that does not hold has failed only at limits with an alpha of their own."""
    return validation.reliability.low < validation.alpha


class CannotTighten(Exception):
    """No tighter plan was found. The message becomes a note of the last plan."""


class Tightening(ABC, Generic[Found]):
    """One run of the loop. A subclass finds the first plan, and says how to adjust the margins."""

    max_rounds: ClassVar[int]
    ran_out_note: ClassVar[str] = "Time or rounds ran out before the margins were wide enough."
    may_widen = may_narrow = True
    """Not where a reader has set the margins, or what they rest on."""

    def __init__(self, system: System[Any, Found], rule: MarginRule, budget: Budget) -> None:
        assert system.samples
        self._system = system
        self._budget = budget
        self._samples = system.samples
        self._alpha: float = system.case.risk.alpha
        self._joint: bool = system.case.risk.kind == "joint"
        self._seeds = np.random.SeedSequence(system.inputs.seed)
        self._aim = system.choose_first_aim(rule)
        self._rounds = itertools.count()

    @abstractmethod
    def _tighten(self, found: Found, validation: Validation) -> Found:
        """A plan within tighter constraints than one that has failed that validation. Raises CannotTighten."""

    @abstractmethod
    def _narrow(self, found: Found, validation: Validation) -> Found | None:
        """A try within narrower margins, if that validation shows those of a plan that holds to be too wide."""

    def _describe_aim(self) -> str:
        """For the note of a plan whose margins were adjusted."""
        return ""

    def _spawn_seed(self) -> np.random.SeedSequence:
        return self._seeds.spawn(1)[0]

    def _widen_own_limits(self, aim: Aim, validation: Validation) -> Aim:
        """The aim with wider margins for those limits of their own alpha that have failed."""
        own = dict(aim.own)
        for check in validation.own_limits:
            if not check.holds:
                limit = Limit(check.id, check.limit)
                factor = find_widening(self._system.find_target(check.alpha), check.reliability.estimate)
                own[limit] = scale_quantile(own[limit], factor)
        return replace(aim, own=own)

    def validate(self, found: Found, confidence: float = CONFIDENCE, is_round: bool = False) -> Validation:
        """Monte Carlo on samples that nothing has seen yet."""
        self._budget.progress(f"Simulating {self._samples:,} scenarios")
        began_s = read_clock_s()
        validation = self._system.validate(
            found, self._spawn_seed(), self._samples, confidence, self._budget.progress, is_round
        )
        # The time limit is for the search, which may yet have to be repeated.
        self._budget = replace(self._budget, deadline_s=self._budget.deadline_s + read_clock_s() - began_s)
        return validation

    def _validate_next_round(self, found: Found) -> Validation:
        return self.validate(found, 1 - (1 - CONFIDENCE) / 2 ** next(self._rounds), is_round=True)

    def _find_cheaper(self, held: Found, validation: Validation) -> Found | None:
        narrower = self._narrow(held, validation) if self.may_narrow else None
        if narrower is None or narrower.cost is None or held.cost is None:
            return None
        return narrower if compute_relative_gap(held.cost, narrower.cost) > OPTIMALITY_GAP else None

    def _adjust_until_it_holds(self, found: Found) -> Found:
        """The cheapest plan that has held, or else the last. Only a tuned rule's margins are adjusted."""
        if not (self._aim.tuned and self.may_widen):
            return replace(found, validation=self.validate(found))
        held = None
        changes = {"widened": 0, "narrowed": 0}
        for round_ in range(self.max_rounds):
            validation = self._validate_next_round(found)
            found = replace(found, validation=validation)
            if validation.samples < count_fewest_samples(self._alpha):  # no margin could help
                return found
            if validation.holds:
                done = " and ".join(f"{word} {count} time(s)" for word, count in changes.items() if count)
                held = found.with_notes(f"The margins were {done}{self._describe_aim()}.") if done else found
            if self._budget.spent or round_ == self.max_rounds - 1 or (held and not validation.holds):
                break
            if validation.holds:
                if (cheaper := self._find_cheaper(found, validation)) is None:
                    break
                found = cheaper
            else:
                try:
                    found = self._tighten(found, validation)
                except CannotTighten as reason:
                    return found.with_notes(str(reason))
            changes["narrowed" if validation.holds else "widened"] += 1
        return held or found.with_notes(self.ran_out_note)
