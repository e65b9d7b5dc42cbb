"""The controllers that plan: once a day, at every step, or knowing the future."""

import numpy as np

from stochopt.simulation.control.beam import Steps, plan_steps
from stochopt.simulation.control.builtin import BuiltIn
from stochopt.simulation.control.contract import Decision, Knowledge, Outlook
from stochopt.simulation.control.course import Course, State
from stochopt.simulation.control.guide import Guide, Prospects
from stochopt.simulation.control.margins import corrected_margins, fixed_plan_margins, outcomes
from stochopt.simulation.control.plant import Plant

NODES = {1: 201, 2: 41}  # of each tank's grid, by the number of tanks
NODES_OF_MANY = 61
MOST_BEAM_STEPS = 48
OUTCOMES = 4
EXPOSED_SHARE = 1 / 6  # of the day: a plan that follows prices nears each limit once or twice


class Mpc(BuiltIn):
    """Forecasts and plans again at every step, with margins that allow for later correction."""

    plans_each_run = True

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._ahead = 0
        self._nodes = NODES.get(plant.network.tanks, NODES_OF_MANY)
        # Without timers and start limits, one table over all tanks leaves nothing for a beam to find out.
        exact = plant.network.tanks in NODES and not plant.switchgear.has_rules
        self._beam_steps = 0 if exact else min(plant.steps_a_day, MOST_BEAM_STEPS)

    def _outlook(self, knowledge: Knowledge, step: int, steps: int, run: int) -> Outlook:
        return knowledge.outlook(step, steps, run)

    def _guide(self, outlook: Outlook, prospects: Prospects) -> Guide:
        plant, errors = self._plant, outlook.fill_errors
        margins = corrected_margins(
            errors, prospects.gain_range, plant.case.risk, EXPOSED_SHARE * plant.steps_a_day
        )
        if plant.network.tanks > 1:
            return prospects.guide(margins, self._nodes)
        # Where it is cheap to, the tables expect small errors, and so count on no exact fit of pump-hours.
        return prospects.guide(margins, self._nodes, outcomes(errors[:, :1], OUTCOMES, outlook.course.steps))

    def _plan(self, step: int, state: State, knowledge: Knowledge, run: int, kept: int) -> Steps:
        """For at least the `kept` steps that will be carried out."""
        self._ahead = self._ahead or self._steps_ahead(knowledge, step)
        outlook, own = self._outlook(knowledge, step, kept - 1 + self._ahead, run), state.take([run])
        prospects = Prospects(self._plant, outlook, own)
        guide = self._guide(outlook, prospects)
        depth = min(max(kept + self._beam_steps // 2, self._beam_steps), outlook.course.steps)
        return plan_steps(self._plant, guide, outlook.course, own, depth)

    def _decide(self, step: int, state: State, in_service: np.ndarray, knowledge: Knowledge) -> Decision:
        plans = [self._plan(step, state, knowledge, run, 1) for run in range(len(state.on))]
        choice, cornered = (np.array([column[0] for column in part]) for part in zip(*plans, strict=True))
        return Decision(self._plant.settings_for(state, choice), cornered=cornered)


class OpenLoop(Mpc):
    """Makes a plan a day, with the margins that a fixed plan needs, and keeps to it whatever happens."""

    plans_each_run = False

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._plans: list[Steps] = []

    def _guide(self, outlook: Outlook, prospects: Prospects) -> Guide:
        margins = fixed_plan_margins(outlook.fill_errors, self._plant.case.risk, outlook.course.steps)
        return prospects.guide(margins, self._nodes)

    def _decide(self, step: int, state: State, in_service: np.ndarray, knowledge: Knowledge) -> Decision:
        a_day, runs = self._plant.steps_a_day, len(state.on)
        if step % a_day == 0:
            differing = range(runs if step else 1)  # all runs begin alike
            self._plans = [self._plan(step, state, knowledge, run, a_day) for run in differing]
        choice, cornered = (
            np.resize([column[step % a_day] for column in part], runs)
            for part in zip(*self._plans, strict=True)
        )
        return Decision(self._plant.settings_for(state, choice), cornered=cornered)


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
