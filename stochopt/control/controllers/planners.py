"""Model predictive control, and its two references: a daily open loop, and perfect foresight.

Each builds a value function over its prediction horizon by dynamic programming, within margins for the forecast's
errors, and then finds its next steps by beam search on the exact state.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from stochopt.control.controllers.beam import Lookout, Steps, plan_steps
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.controllers.margins import (
    discretise_errors,
    find_corrected_margins,
    find_fixed_plan_margins,
)
from stochopt.control.controllers.ruled_steps import RuledLookout
from stochopt.control.controllers.value_function import LookAheadProblem, ValueFunction
from stochopt.control.loop.contract import Decision, InformationSet, Observation, Prediction
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Disturbances, State

NODES = {1: 201, 2: 41}  # of each tank's grid, by the number of tanks
NODES_OF_MANY = 61
NODES_FOR_PEAKS = 41  # where the plain tables only choose those
MAX_BEAM_STEPS = 48
TIMERS_AHEAD = 4
OUTCOMES = 4
MIN_ALARM_DISTANCE = 0.001  # of a tank's range
EXPOSED_SHARE = 1 / 12  # of the day: a plan that follows prices touches each limit about once


class _Planner(BuiltIn):
    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._ahead = 0
        self._rule_nodes = NODES[1]
        self._nodes = NODES.get(plant.network.tanks, NODES_OF_MANY)
        # Without timers and start limits, one table over all tanks leaves nothing for a beam to find out.
        exact = plant.network.tanks in NODES and not (plant.interlocks.has_rules or plant.problem.path_rules)
        self._beam_steps = 0 if exact else min(plant.steps_a_day, MAX_BEAM_STEPS)
        if plant.problem.path_rules:
            # The rules' own tables steer the beam, so that need only see past the timers.
            self._nodes = min(self._nodes, NODES_FOR_PEAKS)
            if plant.network.tanks == 1 and not (
                plant.interlocks.limits_starts or plant.case.rules.even_hours
            ):
                timer_steps = math.ceil(plant.interlocks.longest_timer_s / plant.step_s)
                self._beam_steps = min(self._beam_steps, TIMERS_AHEAD * max(timer_steps, 2))

    def _predict(self, information: InformationSet, step: int, steps: int, run: int) -> Prediction:
        return information.predict(step, steps, run)

    @abstractmethod
    def _solve_look_ahead(self, prediction: Prediction, look_ahead: LookAheadProblem) -> ValueFunction: ...

    def _prepare(self, seen: Observation, run: int, kept: int) -> tuple[Lookout, State, int]:
        """What `plan_steps` needs, for a plan of which `kept` steps will be carried out."""
        self._ahead = self._ahead or self._count_steps_ahead(seen._information, seen.step)
        prediction = self._predict(seen._information, seen.step, kept - 1 + self._ahead, run)
        state = seen._state.take([run])
        depth = max(kept + self._beam_steps // 2, self._beam_steps)
        value_function = self._solve_look_ahead(prediction, LookAheadProblem(self._plant, prediction, state))
        lookout = Lookout(self._plant, value_function, prediction.disturbances, kept)
        if self._plant.problem.path_rules:
            lookout = RuledLookout(self._plant, value_function, prediction, seen, run, self._rule_nodes, kept)
        return lookout, state, min(depth, prediction.disturbances.steps)


class _Reading(NamedTuple):
    into_step_s: Floats
    volume_m3: Floats


class Mpc(_Planner):
    """Model predictive control: it forecasts and plans again at every step, with margins that allow for correction.

    It also plans again within a step, at the rate just measured, if a level has used up half its margin.
    """

    plans_each_run = True

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._last = _Reading(np.empty(0), np.empty(0))

    def _solve_look_ahead(self, prediction: Prediction, look_ahead: LookAheadProblem) -> ValueFunction:
        plant = self._plant
        errors = prediction.fill_errors
        margins = find_corrected_margins(
            errors, look_ahead.gain_range, plant.problem, EXPOSED_SHARE * plant.steps_a_day
        )
        if plant.network.tanks > 1:
            return look_ahead.solve(margins, self._nodes)
        # Where it is cheap to, the tables expect small errors, and so count on no exact fit of pump-hours.
        return look_ahead.solve(
            margins, self._nodes, discretise_errors(errors[:, :1], OUTCOMES, prediction.disturbances.steps)
        )

    def decide(self, seen: Observation) -> Decision:
        plant = self._plant
        state = seen._state
        into_step_s = seen.into_step_s
        choice = np.zeros(len(state.on), np.int64)
        cornered = np.zeros(len(state.on), bool)
        room = np.zeros((2, *state.volume_m3.shape))
        for run in np.flatnonzero(into_step_s < plant.step_s).tolist():
            lookout, own, depth = self._prepare(seen, run, 1)
            surprise_m3s = np.zeros(plant.network.tanks)
            if into_step_s[run] > 0:
                before_m3 = self._last.volume_m3[[run]]
                since_s = into_step_s[run] - self._last.into_step_s[run]
                expected_m3s = plant.response(own.settings, before_m3, lookout.disturbances, 0).gain_m3s
                surprise_m3s = ((own.volume_m3 - before_m3) / since_s - expected_m3s)[0]
            steps = plan_steps(plant, lookout, own, depth, into_step_s[run], surprise_m3s)
            choice[run] = steps.choice[0]
            cornered[run] = steps.cornered[0]
            room[:, run] = lookout.value_function.room[:, 0]
        self._last = _Reading(into_step_s, state.volume_m3)
        fill = plant.problem.fill(state.volume_m3)
        # From within a margin, the alarm is half way to the limit. Right at a limit nothing is left to save.
        distance = np.minimum([room[0], 1 - room[1]], [fill, 1 - fill]) / 2
        distance[distance < MIN_ALARM_DISTANCE] = -1
        if plant.problem.path_rules:  # those are stated for whole steps
            return Decision(plant.choose_settings(state, choice), cornered=cornered)
        low_m, high_m = plant.network.level_m(plant.volume_m3(np.stack([distance[0], 1 - distance[1]])))
        return Decision(plant.choose_settings(state, choice), (low_m, high_m), cornered=cornered)


class OpenLoop(_Planner):
    """Open-loop control: a plan a day, with the margins that a fixed plan needs, kept to whatever happens."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._plans: list[Steps] = []

    def _solve_look_ahead(self, prediction: Prediction, look_ahead: LookAheadProblem) -> ValueFunction:
        margins = find_fixed_plan_margins(
            prediction.fill_errors, self._plant.problem, prediction.disturbances.steps
        )
        return look_ahead.solve(margins, self._nodes)

    def decide(self, seen: Observation) -> Decision:
        plant = self._plant
        runs = len(seen.into_step_s)
        if (at := seen.step % plant.steps_a_day) == 0:
            differing = range(runs if seen.step else 1)  # all runs begin alike
            self._plans = [
                plan_steps(plant, *self._prepare(seen, run, plant.steps_a_day)) for run in differing
            ]
        choice = np.resize([plan.choice[at] for plan in self._plans], runs)
        cornered = np.resize([plan.cornered[at] for plan in self._plans], runs)
        return Decision(plant.choose_settings(seen._state, choice), cornered=cornered)


class Foresight(OpenLoop):
    """Perfect foresight, the reference: it knows every flow and price to come, and so needs no margins."""

    def __init__(self, plant: Plant, truth: Disturbances) -> None:
        super().__init__(plant)
        self._truth = truth
        self._water_value = plant.water_value(truth.price_per_kwh)
        self._nodes = 2 * self._nodes - 1
        self._rule_nodes = 2 * self._rule_nodes - 1

    def _predict(self, information: InformationSet, step: int, steps: int, run: int) -> Prediction:
        disturbances = self._truth.at(slice(step, step + steps)).with_peaks_weighed()
        return Prediction(disturbances, np.zeros((1, 1, self._plant.network.tanks)), self._water_value)

    def _count_steps_ahead(self, information: InformationSet, step: int) -> int:
        return 2 * super()._count_steps_ahead(information, step)

    def _solve_look_ahead(self, prediction: Prediction, look_ahead: LookAheadProblem) -> ValueFunction:
        return look_ahead.solve(
            np.zeros((2, prediction.disturbances.steps, self._plant.network.tanks)), self._nodes
        )
