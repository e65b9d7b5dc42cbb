"""The best schedule so far. A solver's candidates count only once the nonlinear hydraulics accept them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from formulations.arrays import Floats
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.simulation.replay import Replay, replay


class Verdict(NamedTuple):
    problem: Problem
    """With the margins that the schedule was held to."""
    run: Replay
    cost: float

    @property
    def breach(self) -> float:
        """How far the schedule is from acceptable: fills beyond their limits, and a little for any other fault."""
        if self.run.acceptable:
            return 0.0
        problem, volume_m3 = self.problem, self.run.volume_m3
        beyond_m3 = np.maximum(problem.low_m3 - volume_m3, 0) + np.maximum(volume_m3 - problem.high_m3, 0)
        return float(
            (beyond_m3 / (problem.max_m3 - problem.min_m3)).sum() + 0.1 * self.run.faulty.sum() + 1e-4
        )


class Incumbent:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self._budget = problem, budget
        self.further_faults: Callable[[Replay], Sequence[str]] = lambda _: ()
        """What else a schedule breaks, such as constraints that a user has added."""
        self.best: Verdict | None = None
        self.nearest: Verdict | None = None
        """The best, or else the schedule that comes nearest to acceptable."""

    @property
    def settings(self) -> Floats | None:
        return self.best.run.settings if self.best else None

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else math.inf

    def judge(self, settings: Floats) -> Verdict:
        run = self._replay(self.problem, settings)
        return Verdict(self.problem, run, run.cost)

    def _replay(self, problem: Problem, settings: Floats) -> Replay:
        run = replay(problem, settings)
        return replace(run, violations=tuple(self.further_faults(run))) if run.acceptable else run

    def offer(self, settings: Floats) -> Verdict:
        verdict = self.judge(settings)
        if self.nearest is None or (verdict.breach, verdict.cost) < (self.nearest.breach, self.nearest.cost):
            self.nearest = verdict
            if verdict.run.acceptable:
                self.best = verdict
                self._budget.found(verdict.cost)
        return verdict
