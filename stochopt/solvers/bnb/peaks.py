"""The charges on peaks of power, by branching on limits to them.

Let E(L) be the least cost without the charges when no peak may exceed its limit in L. It falls as any limit rises, so
no schedule whose peaks lie in the box between L₁ ≤ L₂ costs less than E(L₂) + charge(L₁).
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.evaluation.replay import Replay, replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.ruled import RuledSearch
from stochopt.solvers.bnb.search import Search
from stochopt.solvers.bnb.strategy import AnySearch, make_search
from stochopt.solvers.tree.sweep import PassResult

LIMITS_A_ROUND = 10
GAP_SHARE = 0.8  # of the optimality gap; the rest is left to the searches at each limit
INNER_GAP = OPTIMALITY_GAP / 10
MIN_SPLIT_GAIN = 0.3  # of a limit's own gap; with less to gain, searching it further does more than a split


@dataclass(frozen=True)
class _PeakTrial:
    """What is known of E at one limit."""

    lower: float = -math.inf
    run: Replay | None = None
    rounds: float = 0
    """How far it has been searched; infinite if it can be searched no further."""

    @property
    def upper(self) -> float:
        return self.run.cost - self.run.peak_charge if self.run else math.inf


Limits = tuple[float, ...]
"""In kW, by peak."""


class PeakSearch:
    """Branch-and-bound over boxes of peaks, with a search of the schedules at each upper corner that it tries."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem = problem
        self._budget = budget
        self._billing = billing = problem.billing
        unlimited = (math.inf,) * len(billing.peaks)
        self._boxes: dict[Limits, Floats] = {unlimited: billing.paid_kw}
        """From each one's upper corner to its lower."""
        self._trials = {unlimited: _PeakTrial()}
        self._winner: AnySearch | None = None
        self.best = PassResult()
        self.nearest: Floats | None = None
        """As that of a `Search`."""

    def _list_boxes(self) -> list[tuple[float, Limits]]:
        """The bound of each box, and its upper corner; the least bound first."""
        tried_kw = np.array(list(self._trials))
        lowers = np.array([trial.lower for trial in self._trials.values()])
        return sorted(
            (float(lowers[(tried_kw >= high_kw).all(axis=1)].max() + self._billing.charge(low_kw)), high_kw)
            for high_kw, low_kw in self._boxes.items()
        )

    @property
    def lower(self) -> float:
        return self._list_boxes()[0][0]

    def _split(self, high_kw: Limits, room: float, halve: bool) -> Limits | None:
        """Cut a box across its most doubtful peak, if that can raise its bound much. Returns the new corner."""
        trial = self._trials[high_kw]
        if trial.run is None:
            return None
        peaks = self._billing.peaks
        low_kw = self._boxes[high_kw]
        # No higher peak can improve on the best.
        paying_kw = low_kw + room / np.maximum([peak.price_per_kw.min() for peak in peaks], 1e-12)
        top_kw = np.minimum(self._billing.measure_peaks_kw(trial.run._step_peak_kw), paying_kw)
        doubt = np.array(
            [
                peak.charge(top) - peak.charge(low)
                for peak, low, top in zip(peaks, low_kw, top_kw, strict=True)
            ]
        )
        if doubt.clip(0).sum() <= MIN_SPLIT_GAIN * (trial.upper - trial.lower) + 1e-9:
            return None
        k = int(doubt.argmax())
        limit_kw = float((low_kw[k] + top_kw[k]) / 2 if halve else top_kw[k] * (1 - 1e-6))
        corner = (*high_kw[:k], limit_kw, *high_kw[k + 1 :])
        if not low_kw[k] < limit_kw < high_kw[k]:
            return None
        self._boxes[corner] = low_kw
        self._boxes[high_kw] = np.where(np.arange(len(peaks)) == k, limit_kw, low_kw)
        self._trials[corner] = _PeakTrial()
        return corner

    def _choose_limits_kw(self, rounds: int, halve: bool) -> Limits | None:
        """Split the most promising box or, failing that, search its upper corner again."""
        wanted = (
            self.best.cost - GAP_SHARE * OPTIMALITY_GAP * abs(self.best.cost) if self._winner else math.inf
        )
        for bound, high_kw in self._list_boxes():
            if bound >= wanted:
                break
            if corner := self._split(high_kw, wanted - bound, halve):
                return corner
            if self._trials[high_kw].rounds < rounds:
                return high_kw
        return None

    def _try(self, limits_kw: Limits, rounds: int) -> None:
        limited = self._problem.with_power_limit(self._billing.spread_limits_kw(np.array(limits_kw)))
        search = make_search(limited, self._budget, INNER_GAP, quiet=True)
        finished = False
        try:
            finished = search.run(rounds)
        finally:
            settings = search.best.settings
            run = None if settings is None else replay(self._problem, settings)
            self._trials[limits_kw] = _PeakTrial(search.lower, run, math.inf if finished else rounds)
            if run and run.cost < self.best.cost:
                self.best = PassResult(settings, run.cost)
                self._winner = search
                self.nearest = None
                self._budget.found(run.cost)
            elif isinstance(search, RuledSearch) and not self._winner and self.nearest is None:
                self.nearest = search.nearest
            self._budget.progress(
                f"Searching over peaks: cost {self.best.cost:,.2f}, bound {self.lower:,.2f}"
            )

    def run(self) -> None:
        for rounds in count(1):
            for attempt in range(LIMITS_A_ROUND):
                if (limits_kw := self._choose_limits_kw(rounds, halve=attempt % 2 == 0)) is None:
                    if attempt == 0:
                        return
                    break
                self._try(limits_kw, rounds)

    def improve_extremes(self, budget: Budget) -> bool:
        """As `Search.improve_extremes`, within the best schedule's limit on the power."""
        if not isinstance(self._winner, Search):
            return False
        finished = self._winner.improve_extremes(budget)
        settings = self._winner.best.settings
        assert settings is not None
        cost = replay(self._problem, settings).cost
        if cost > self._problem.case.rules.allow_for_extremes(self.best.cost):  # its peak is higher
            return False
        self.best = PassResult(settings, cost)
        return finished
