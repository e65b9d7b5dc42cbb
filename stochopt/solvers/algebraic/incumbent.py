"""The incumbent, which is the best schedule so far. A candidate counts only once the nonlinear hydraulics accept it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.replay import Replay, replay
from stochopt.runtime.budget import Budget

FAULTY_STEP_FILL = 0.1  # what a step with a broken flow or pressure limit counts for, in fills of a tank


class Verdict(NamedTuple):
    problem: Problem
    """With the margins that the schedule was held to."""
    run: Replay
    cost: float

    @property
    def violation(self) -> float:
        """How far the schedule is from acceptable: fills beyond their limits, and a little for any other fault."""
        if self.run.acceptable:
            return 0.0
        problem = self.problem
        volume_m3 = self.run.volume_m3
        beyond_m3 = np.maximum(problem.low_m3 - volume_m3, 0) + np.maximum(volume_m3 - problem.high_m3, 0)
        return float(
            (beyond_m3 / (problem.max_m3 - problem.min_m3)).sum()
            + FAULTY_STEP_FILL * self.run.faulty.sum()
            + 1e-4
        )


class Incumbent:
    def __init__(self, problem: Problem, budget: Budget, stand_in: Problem | None = None) -> None:
        self.problem = stand_in or problem
        """The one that the models state."""
        self._judge = problem
        self._budget = budget
        self.amend: Callable[[Replay], Replay] = lambda run: run
        """Adds what else an acceptable schedule breaks or costs, where a user has changed the model."""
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
        run = self._replay(self._judge, settings)
        return Verdict(self.problem, run, run.cost)

    def _replay(self, problem: Problem, settings: Floats) -> Replay:
        run = replay(problem, settings)
        return self.amend(run) if run.acceptable else run

    def offer(self, settings: Floats) -> Verdict:
        verdict = self.judge(settings)
        if self.nearest is None or (verdict.violation, verdict.cost) < (
            self.nearest.violation,
            self.nearest.cost,
        ):
            self.nearest = verdict
            if verdict.run.acceptable:
                self.best = verdict
                self._budget.found(verdict.cost)
        return verdict
