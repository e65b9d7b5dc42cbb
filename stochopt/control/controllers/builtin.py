"""What the built-in controllers share."""

import math
from typing import ClassVar

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.timeline import DAY_S
from stochopt.control.loop.contract import Controller, InformationSet, Observation
from stochopt.control.loop.plant import Plant

LOOK_AHEAD_FILLINGS = 3
MIN_STEPS_AHEAD = 12
MAX_DAYS_AHEAD = 7


class BuiltIn(Controller):
    """The base of the controllers that come with stochopt."""

    plans_each_run: ClassVar[bool] = False
    """If so, it takes fewer samples by default."""
    tabulates: ClassVar[bool] = True
    """Whether it chooses among configurations of the whole network, of which a large one has too many."""
    _is_guarded = True

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.notes: list[str] = []

    @classmethod
    def unsupported(cls, plant: Plant) -> str | None:
        """As `Solver.unsupported`: any reason to refuse but the features."""
        return None

    def _count_steps_ahead(self, information: InformationSet, step: int) -> int:
        """Far enough for the flows to fill the storage a few times, after which the end hardly matters."""
        plant = self._plant
        flow_m3h = np.abs(information.predict(step, plant.steps_a_day, None).disturbances.flow_m3h).mean(
            axis=0
        )
        filling_s = 3600 * plant.range_m3.sum() / max(flow_m3h.sum(), 1e-9)
        steps: int = math.ceil(min(LOOK_AHEAD_FILLINGS * filling_s, MAX_DAYS_AHEAD * DAY_S) / plant.step_s)
        return max(
            steps,
            plant.steps_a_day if plant.interlocks.has_rules or plant.problem.path_rules else 0,
            min(MIN_STEPS_AHEAD, plant.steps_a_day),
        )

    def _choose_nearest(self, seen: Observation, distance: Floats) -> Ints:
        """Each run's least distant choice among those that the rules allow."""
        return np.asarray(
            np.where(self._plant.mark_barred(seen._state, seen._in_service), np.inf, distance).argmin(axis=1)
        )
