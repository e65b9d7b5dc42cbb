"""Constraint tightening: solve, validate by Monte Carlo on fresh samples, tighten, and repeat until the plan holds.

A plan holds if the lower confidence limit of its reliability reaches alpha. Each round is another chance of a
false "holds", so round k is tested at an error rate of (1 - CONFIDENCE) / 2^k. The lower limit takes half of that,
and the halves sum to less than 1 - CONFIDENCE over any number of rounds.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Generic

import numpy as np

from formulations.common.compiled import read_clock_s
from stochopt.evaluation.statistics import CONFIDENCE, Validation
from stochopt.planning.contract import System
from stochopt.planning.finding import Found
from stochopt.runtime.budget import Budget

MAX_BUFFER_SHARE = 0.9  # of the accepted risk, so that the target stays below 1 however few the samples


def find_target_reliability(alpha: float, samples: int, standard_errors: float) -> float:
    """What the constraints aim at: so far above alpha that the lower confidence limit is likely to clear it."""
    buffer = standard_errors * math.sqrt(alpha * (1 - alpha) / samples)
    return float(alpha + min(buffer, MAX_BUFFER_SHARE * (1 - alpha)))


class CannotTighten(Exception):
    """No tighter plan was found. The message becomes a note of the last plan."""


class Tightening(ABC, Generic[Found]):
    """One run of the loop. A subclass finds the first plan, and says how to tighten one that has failed."""

    max_rounds: ClassVar[int]
    ran_out_note: ClassVar[str] = "Time or rounds ran out before the margins were wide enough."

    def __init__(self, system: System[Any, Found], budget: Budget) -> None:
        assert system.samples
        self._system = system
        self._budget = budget
        self._samples = system.samples
        self._alpha: float = system.case.risk.alpha
        self._joint: bool = system.case.risk.kind == "joint"
        self._seeds = np.random.SeedSequence(system.inputs.seed)

    @abstractmethod
    def _tighten(self, found: Found, validation: Validation) -> Found:
        """A plan within tighter constraints than one that has failed that validation. Raises CannotTighten."""

    def _describe_rounds(self, rounds: int) -> list[str]:
        """The notes of a plan that holds after it was tightened that often."""
        return []

    def _spawn_seed(self) -> np.random.SeedSequence:
        return self._seeds.spawn(1)[0]

    def validate(self, found: Found, confidence: float = CONFIDENCE) -> Validation:
        """Monte Carlo on samples that nothing has seen yet."""
        self._budget.progress(f"Simulating {self._samples:,} scenarios")
        began_s = read_clock_s()
        validation = self._system.validate(found, self._spawn_seed(), confidence)
        # The time limit is for the search, which may yet have to be repeated.
        self._budget = replace(self._budget, deadline_s=self._budget.deadline_s + read_clock_s() - began_s)
        return validation

    def _tighten_until_it_holds(self, found: Found) -> Found:
        for round_ in range(self.max_rounds):
            validation = self.validate(found, confidence=1 - (1 - CONFIDENCE) / 2**round_)
            found = replace(found, validation=validation)
            if validation.holds:
                return found.with_notes(*self._describe_rounds(round_)) if round_ else found
            if self._budget.spent or round_ == self.max_rounds - 1:
                break
            try:
                found = self._tighten(found, validation)
            except CannotTighten as reason:
                return found.with_notes(str(reason))
        return found.with_notes(self.ran_out_note)
