"""The controllers `tree` and `affine` of a backtest, which state and solve their model anew each day."""

from abc import abstractmethod

import numpy as np

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.limit_errors import LimitErrors, PathErrors
from formulations.common.margin_rules import QuantileRule, SdMargins
from formulations.pumping.problem.problem import Problem
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.loop.contract import Decision, Observation
from stochopt.control.loop.plant import Plant
from stochopt.control.recourse.policies import AffinePolicy, RecoursePolicy, TreePolicy
from stochopt.control.recourse.statement import (
    choose_aim,
    solve_recourse,
    state_affine_rules,
    state_tree,
)
from stochopt.runtime.budget import Budget

DAY_LIMIT_S = 20.0


class _DailyRecourse(BuiltIn):
    """Each day ends by the case's final-level rule."""

    tabulates = False

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._policy: RecoursePolicy | None = None

    @abstractmethod
    def _make_policy(
        self, problem: Problem, errors: LimitErrors, aim: Aim, fill: Floats
    ) -> RecoursePolicy: ...

    def _plan_day(self, seen: Observation) -> RecoursePolicy:
        plant = self._plant
        prediction = seen._information.predict(seen.step, plant.steps_a_day, 0)
        ahead = prediction.disturbances
        volume_m3 = seen._state.volume_m3[0]
        room = np.arange(2.0)[:, None, None] * np.ones((ahead.steps, plant.network.tanks))
        problem = plant.look_ahead(
            ahead, seen._state, room, ahead.calendar.with_waivers(plant.case, ahead.flow_m3h[:, 0])
        )
        paths_m3 = prediction.fill_errors.cumsum(axis=1) * plant.range_m3
        errors = PathErrors([tank.id for tank in plant.case.tanks], range(ahead.steps), paths_m3)
        rule = SdMargins(0) if plant.case.risk.kind == "none" else QuantileRule()
        aim = choose_aim(problem, rule, samples=10**12)  # no validation follows, so it needs no buffer
        policy = self._make_policy(problem, errors, aim, np.tile(problem.fill(volume_m3), (ahead.steps, 1)))
        policy._first_step = seen.step
        return policy

    def decide(self, seen: Observation) -> Decision:
        if self._policy is None or (seen.step % self._plant.steps_a_day == 0 and not seen.into_step_s.any()):
            self._policy = self._plan_day(seen)
        return self._policy.decide(seen)


class DailyTree(_DailyRecourse):
    """A multistage programme on a scenario tree."""

    def _make_policy(self, problem: Problem, errors: LimitErrors, aim: Aim, fill: Floats) -> RecoursePolicy:
        stated = state_tree(problem, errors, aim, fill)
        return TreePolicy(stated, solve_recourse(stated, "highs", Budget().at_most(DAY_LIMIT_S)))


class DailyAffine(_DailyRecourse):
    """Affine decision rules."""

    def _make_policy(self, problem: Problem, errors: LimitErrors, aim: Aim, fill: Floats) -> RecoursePolicy:
        stated = state_affine_rules(problem, errors, aim, fill)
        return AffinePolicy(stated, solve_recourse(stated, "clarabel", Budget().at_most(DAY_LIMIT_S)))
