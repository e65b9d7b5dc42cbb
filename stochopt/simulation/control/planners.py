"""The controllers that plan: at every step, once a day, or knowing the future."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from formulations.arrays import Floats
from stochopt.simulation.control.beam import Steps, plan_steps
from stochopt.simulation.control.builtin import BuiltIn
from stochopt.simulation.control.contract import Decision, Knowledge, Observation, Outlook
from stochopt.simulation.control.course import Course, State
from stochopt.simulation.control.guide import Guide, Prospects
from stochopt.simulation.control.margins import corrected_margins, fixed_plan_margins, outcomes
from stochopt.simulation.control.plant import Plant

NODES = {1: 201, 2: 41}  # of each tank's grid, by the number of tanks
NODES_OF_MANY = 61
MOST_BEAM_STEPS = 48
OUTCOMES = 4
LEAST_ALARM_DISTANCE = 0.001  # of a tank's range
EXPOSED_SHARE = 1 / 12  # of the day: a plan that follows prices touches each limit about once


class _Planner(BuiltIn):
    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._ahead = 0
        self._nodes = NODES.get(plant.network.tanks, NODES_OF_MANY)
        # Without timers and start limits, one table over all tanks leaves nothing for a beam to find out.
        exact = plant.network.tanks in NODES and not plant.switchgear.has_rules
        self._beam_steps = 0 if exact else min(plant.steps_a_day, MOST_BEAM_STEPS)

    def _outlook(self, knowledge: Knowledge, step: int, steps: int, run: int) -> Outlook:
        return knowledge.outlook(step, steps, run)

    @abstractmethod
    def _guide(self, outlook: Outlook, prospects: Prospects) -> Guide: ...

    def _prepared(self, seen: Observation, run: int, kept: int) -> tuple[Guide, Course, State, int]:
        """What `plan_steps` needs, for a plan of which `kept` steps will be carried out."""
        self._ahead = self._ahead or self._steps_ahead(seen._knowledge, seen.step)
        outlook = self._outlook(seen._knowledge, seen.step, kept - 1 + self._ahead, run)
        state, depth = seen._state.take([run]), max(kept + self._beam_steps // 2, self._beam_steps)
        guide = self._guide(outlook, Prospects(self._plant, outlook, state))
        return guide, outlook.course, state, min(depth, outlook.course.steps)


class _Reading(NamedTuple):
    into_step_s: Floats
    volume_m3: Floats


class Mpc(_Planner):
    """Forecasts and plans again at every step, with margins that allow for later correction.

    It also plans again within a step, at the rate just measured, if a level has used up half its margin.
    """

    plans_each_run = True

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._last = _Reading(np.empty(0), np.empty(0))

    def _guide(self, outlook: Outlook, prospects: Prospects) -> Guide:
        plant, errors = self._plant, outlook.fill_errors
        margins = corrected_margins(
            errors, prospects.gain_range, plant.case.risk, EXPOSED_SHARE * plant.steps_a_day
        )
        if plant.network.tanks > 1:
            return prospects.guide(margins, self._nodes)
        # Where it is cheap to, the tables expect small errors, and so count on no exact fit of pump-hours.
        return prospects.guide(margins, self._nodes, outcomes(errors[:, :1], OUTCOMES, outlook.course.steps))

    def decide(self, seen: Observation) -> Decision:
        plant, state, into_step_s = self._plant, seen._state, seen.into_step_s
        choice, cornered = np.zeros(len(state.on), np.int64), np.zeros(len(state.on), bool)
        room = np.zeros((2, *state.volume_m3.shape))
        for run in np.flatnonzero(into_step_s < plant.step_s).tolist():
            guide, course, own, depth = self._prepared(seen, run, 1)
            surprise_m3s = np.zeros(plant.network.tanks)
            if into_step_s[run] > 0:
                before_m3 = self._last.volume_m3[[run]]
                since_s = into_step_s[run] - self._last.into_step_s[run]
                expected_m3s = plant.response(own.settings, before_m3, course, 0).gain_m3s
                surprise_m3s = ((own.volume_m3 - before_m3) / since_s - expected_m3s)[0]
            steps = plan_steps(plant, guide, course, own, depth, into_step_s[run], surprise_m3s)
            choice[run], cornered[run], room[:, run] = steps.choice[0], steps.cornered[0], guide.room[:, 0]
        self._last, fill = _Reading(into_step_s, state.volume_m3), plant.problem.fill(state.volume_m3)
        # From within a margin, the alarm is half way to the limit. Right at a limit nothing is left to save.
        distance = np.minimum([room[0], 1 - room[1]], [fill, 1 - fill]) / 2
        distance[distance < LEAST_ALARM_DISTANCE] = -1
        low_m, high_m = plant.network.level_m(plant.volume_m3(np.stack([distance[0], 1 - distance[1]])))
        return Decision(plant.settings_for(state, choice), (low_m, high_m), cornered=cornered)


class OpenLoop(_Planner):
    """Makes a plan a day, with the margins that a fixed plan needs, and keeps to it whatever happens."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._plans: list[Steps] = []

    def _guide(self, outlook: Outlook, prospects: Prospects) -> Guide:
        margins = fixed_plan_margins(outlook.fill_errors, self._plant.case.risk, outlook.course.steps)
        return prospects.guide(margins, self._nodes)

    def decide(self, seen: Observation) -> Decision:
        plant, runs = self._plant, len(seen.into_step_s)
        if (at := seen.step % plant.steps_a_day) == 0:
            differing = range(runs if seen.step else 1)  # all runs begin alike
            self._plans = [
                plan_steps(plant, *self._prepared(seen, run, plant.steps_a_day)) for run in differing
            ]
        choice = np.resize([plan.choice[at] for plan in self._plans], runs)
        cornered = np.resize([plan.cornered[at] for plan in self._plans], runs)
        return Decision(plant.settings_for(seen._state, choice), cornered=cornered)


class Foresight(OpenLoop):
    """The reference: it knows every flow and price to come, and so needs no margins."""

    def __init__(self, plant: Plant, truth: Course) -> None:
        super().__init__(plant)
        self._truth, self._water_value = truth, plant.water_value(truth.price_per_kwh)
        self._nodes = 2 * self._nodes - 1

    def _outlook(self, knowledge: Knowledge, step: int, steps: int, run: int) -> Outlook:
        course = self._truth.at(slice(step, step + steps))
        return Outlook(course, np.zeros((1, 1, self._plant.network.tanks)), self._water_value)

    def _steps_ahead(self, knowledge: Knowledge, step: int) -> int:
        return 2 * super()._steps_ahead(knowledge, step)

    def _guide(self, outlook: Outlook, prospects: Prospects) -> Guide:
        return prospects.guide(np.zeros((2, outlook.course.steps, self._plant.network.tanks)), self._nodes)
