"""A plan as a controller, so that it meets the same samples as the others, and is costed as they are."""

import numpy as np
import pandas as pd

from formulations.common.errors import InputError
from stochopt.control.loop.contract import Controller, Decision, Observation
from stochopt.systems.pumping.plan import Plan


class FixedPlan(Controller):
    """It keeps to its schedule, whatever happens."""

    def __init__(self, plan: Plan) -> None:
        self.name = plan.solver or "schedule"
        if plan.cost is None:
            cause = f" {plan.diagnosis.message}" if plan.diagnosis else ""
            raise InputError(f"there is no plan to run in closed loop: its status is {plan.status}.{cause}")
        self._ids = [link.id for link in plan.case.switches]
        self._length_s = plan.case.horizon.steps * plan.case.horizon.step_s
        self._settings = plan.schedule.reindex(columns=self._ids, fill_value=0.0).to_numpy(float)
        times = pd.DatetimeIndex(plan.schedule.index)
        self._edges_s = np.r_[(times - times[0]).total_seconds(), self._length_s]

    def decide(self, seen: Observation) -> Decision:
        now_s = seen.step * seen._plant.step_s + seen.into_step_s
        if now_s.min() >= self._length_s or self._ids != [link.id for link in seen._plant.case.switches]:
            raise InputError(f"the plan {self.name} was made for other pumps, or for a shorter time")
        rows = np.searchsorted(self._edges_s[:-1], now_s + 1e-6, "right") - 1
        return Decision(self._settings[rows], ask_again_in_s=self._edges_s[rows + 1] - now_s)
