"""The controllers that plan: once a day, at every step, or knowing the future."""

import numpy as np

from formulations.arrays import Floats
from stochopt.simulation.control.beam import Steps, plan_steps
from stochopt.simulation.control.builtin import BuiltIn
from stochopt.simulation.control.contract import Decision, Knowledge, Outlook
from stochopt.simulation.control.course import Course, State
from stochopt.simulation.control.guide import Prospects
from stochopt.simulation.control.margins import corrected_margins, fixed_plan_margins
from stochopt.simulation.control.plant import Plant

NODES = {1: 201, 2: 41}  # of each tank's grid, by the number of tanks
NODES_OF_MANY = 61
MOST_BEAM_STEPS = 48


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

    def _margins(self, outlook: Outlook, prospects: Prospects) -> Floats:
        plant = self._plant
        return corrected_margins(
            outlook.fill_errors, prospects.gain_range, plant.case.risk, plant.steps_a_day
        )

    def _plan(self, step: int, state: State, knowledge: Knowledge, run: int, kept: int) -> Steps:
        """For at least the `kept` steps that will be carried out."""
        self._ahead = self._ahead or self._steps_ahead(knowledge, step)
        outlook, own = knowledge.outlook(step, kept - 1 + self._ahead, run), state.take([run])
        prospects = Prospects(self._plant, outlook, own)
        guide = prospects.guide(self._margins(outlook, prospects), self._nodes)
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

    def _margins(self, outlook: Outlook, prospects: Prospects) -> Floats:
        return fixed_plan_margins(outlook.fill_errors, self._plant.case.risk, outlook.course.steps)

    def _decide(self, step: int, state: State, in_service: np.ndarray, knowledge: Knowledge) -> Decision:
        a_day, runs = self._plant.steps_a_day, len(state.on)
        if step % a_day == 0:
            alike = step == 0 and not self.plans_each_run
            self._plans = [
                self._plan(step, state, knowledge, run, a_day) for run in range(1 if alike else runs)
            ]
        choice, cornered = (
            np.resize([column[step % a_day] for column in part], runs)
            for part in zip(*self._plans, strict=True)
        )
        return Decision(self._plant.settings_for(state, choice), cornered=cornered)


class Foresight(OpenLoop):
    """The reference: it knows every flow, price and parameter to come, and so needs no margins."""

    plans_each_run = True

    def __init__(self, plant: Plant, truth: Course) -> None:
        super().__init__(plant)
        self._truth, self._water_value = truth, plant.water_value(truth.price_per_kwh)
        self._nodes = 2 * self._nodes - 1

    def outlook(self, step: int, steps: int, run: int | None) -> Outlook:
        course = self._truth.at(slice(step, step + steps)).of(np.array([run or 0]))
        return Outlook(course, np.zeros((1, 1, self._plant.network.tanks)), self._water_value)

    def _steps_ahead(self, knowledge: Knowledge, step: int) -> int:
        return 2 * super()._steps_ahead(knowledge, step)

    def _margins(self, outlook: Outlook, prospects: Prospects) -> Floats:
        return np.zeros((2, outlook.course.steps, self._plant.network.tanks))

    def _plan(self, step: int, state: State, knowledge: Knowledge, run: int, kept: int) -> Steps:
        return super()._plan(step, state, self, run, kept)  # type: ignore[arg-type]
