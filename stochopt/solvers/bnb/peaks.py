"""The charge on the peak power, by branching on a limit to it.

Let E(L) be the least cost without the charge when the total power may not exceed L. It falls as L rises, so
no schedule whose peak lies between two limits L₁ < L₂ costs less than E(L₂) + charge(L₁).
"""

import math
from dataclasses import dataclass
from itertools import count, pairwise

from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.evaluation.replay import Replay, replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.search import Search
from stochopt.solvers.simulated.search import SimulatedSearch
from stochopt.solvers.tree.passes import PassResult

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


class PeakSearch:
    """Branch-and-bound over the peak power, with a search of the schedules at each limit that it tries."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem = problem
        self._budget = budget
        self._tariff = problem.case.tariff
        self._trials = {math.inf: _PeakTrial()}
        self._kind = SimulatedSearch if problem.case.extended_period else Search
        self._winner: Search | SimulatedSearch | None = None
        self.best = PassResult()

    def _list_spans(self) -> list[tuple[float, float, float]]:
        """The bound for each span of peaks, and its ends in kW; the least bound first."""
        limits_kw = sorted(self._trials, reverse=True)
        spans = []
        lower = -math.inf
        for high_kw, low_kw in pairwise([*limits_kw, 0.0]):
            lower = max(lower, self._trials[high_kw].lower)
            spans.append((lower + float(self._tariff.peak_charge(low_kw)), low_kw, high_kw))
        return sorted(spans)

    @property
    def lower(self) -> float:
        return self._list_spans()[0][0]

    def _choose_limit_kw(self, rounds: int, halve: bool) -> float | None:
        """Split the most promising span or, if that cannot raise its bound much, search its upper end again."""
        price = self._tariff.peak_price_per_kw
        paid_kw = self._tariff.peak_so_far_kw
        wanted = (
            self.best.cost - GAP_SHARE * OPTIMALITY_GAP * abs(self.best.cost) if self._winner else math.inf
        )
        for bound, low_kw, high_kw in self._list_spans():
            trial = self._trials[high_kw]
            low_kw = max(low_kw, paid_kw)
            if bound >= wanted:
                break
            if trial.run:
                paying_kw = low_kw + (wanted - bound) / price  # no higher peak can improve on the best
                top_kw = min(trial.run.peak_kw, paying_kw)
                if price * (top_kw - low_kw) > MIN_SPLIT_GAIN * (trial.upper - trial.lower) + 1e-9:
                    limit_kw = (low_kw + top_kw) / 2 if halve else top_kw * (1 - 1e-6)
                    if limit_kw not in self._trials and limit_kw > low_kw:
                        return limit_kw
            if trial.rounds < rounds:
                return high_kw
        return None

    def _try(self, limit_kw: float, rounds: int) -> None:
        search = self._kind(self._problem.with_power_limit(limit_kw), self._budget, INNER_GAP, quiet=True)
        finished = False
        try:
            finished = search.run(rounds)
        finally:
            settings = search.best.settings
            run = None if settings is None else replay(self._problem, settings)
            self._trials[limit_kw] = _PeakTrial(search.lower, run, math.inf if finished else rounds)
            if run and run.cost < self.best.cost:
                self.best = PassResult(settings, run.cost)
                self._winner = search
                self._budget.found(run.cost)
            self._budget.progress(
                f"Searching over peaks: cost {self.best.cost:,.2f}, bound {self.lower:,.2f}"
            )

    def run(self) -> None:
        for rounds in count(1):
            for attempt in range(LIMITS_A_ROUND):
                if (limit_kw := self._choose_limit_kw(rounds, halve=attempt % 2 == 0)) is None:
                    if attempt == 0:
                        return
                    break
                self._try(limit_kw, rounds)

    def improve_extremes(self, budget: Budget) -> bool:
        """As `Search.improve_extremes`, within the best schedule's limit on the power."""
        if not isinstance(self._winner, Search):
            return False
        finished = self._winner.improve_extremes(budget)
        settings = self._winner.best.settings
        assert settings is not None
        cost = replay(self._problem, settings).cost
        allowance = self._problem.case.rules.extremes_cost_allowance
        if cost > self.best.cost + (allowance + 1e-9) * abs(self.best.cost):  # its peak is higher
            return False
        self.best = PassResult(settings, cost)
        return finished
