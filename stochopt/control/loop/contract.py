"""What a controller is told, and what it answers.

A backtest is one run and a Monte Carlo validation is many. Arrays have a row a run, so one rule serves both.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from formulations.common.arrays import Bools, Floats
from formulations.common.errors import require_whole
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from stochopt.control.loop.known_inputs import KnownInputs
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Disturbances, State


@dataclass(frozen=True)
class Prediction:
    """The forecast over a prediction horizon: the steps from the present one on, as they are expected to be."""

    disturbances: Disturbances
    fill_errors: Floats
    """By (path, step, tank), for a day at most: what the errors of that step add, as a share of the tank's range."""
    water_value: Floats
    """Of a m3 that is left in each tank at the end."""


class InformationSet(ABC):
    """The information set: all that a controller may know of the world outside the plant."""

    def __init__(self, plant: Plant, known_inputs: KnownInputs) -> None:
        self._plant = plant
        self._known_inputs = known_inputs

    @abstractmethod
    def predict(self, step: int, steps: int, run: int | None) -> Prediction:
        """The prediction for that many steps from `step` on. Without a `run`, from what all runs know alike."""

    @abstractmethod
    def earlier_flows_m3h(self) -> Floats:
        """Flows to tune a rule on, by (step, piece, inflow or demand). Each piece begins at the start's time of day."""

    @property
    def case(self) -> Case:
        """The case, with the prices that were known at the start."""
        return self._known_inputs.known_case

    def has_news(self, step: int) -> bool:
        """Whether a day begins, or prices are published."""
        return bool(self._known_inputs.news[step])

    def mark_usually_in_service(self) -> Bools:
        """By (step of a day, switch): in service on at least half of the days."""
        a_day = self._plant.steps_a_day
        days = max(self._known_inputs.steps // a_day, 1)
        by_day = self._known_inputs.stated.in_service[: days * a_day].reshape(days, a_day, -1)
        return np.asarray(by_day.mean(axis=0) >= 0.5)


@dataclass(frozen=True)
class Observation:
    """What a controller knows at one moment. Nothing here depends on a later flow, or on a price not yet published.

    Arrays have a row a run: one in a backtest, and one a sample in a validation.

    Attributes:
        step: The number of the present step, from 0.
        into_step_s: For each run: 0, unless it is asked again within the step. The answer for a run that has
            finished the step is ignored.
    """

    step: int
    into_step_s: Floats
    _plant: Plant
    _state: State
    _in_service: Bools
    _information: InformationSet
    _past_m3h: Floats

    @property
    def case(self) -> Case:
        """The case, with the prices as they were known at the start. `expected` has the latest."""
        return self._information.case

    @property
    def time(self) -> datetime:
        """The start of the step."""
        return self._plant.case.horizon.time_at(self.step * self._plant.step_s)

    @property
    def level_m(self) -> Floats:
        """The tanks' levels, by (run, tank)."""
        return self._plant.network.level_m(self._state.volume_m3)

    @property
    def settings(self) -> Floats:
        """The settings in force, by (run, pump or valve of `case.switches`)."""
        return self._state.settings.copy()

    @property
    def minutes_in_state(self) -> Floats:
        """How long each pump has run or rested, by (run, pump)."""
        return self._state.in_state_s[:, : len(self.case.pumps)] / 60

    @property
    def starts_used(self) -> np.ndarray:
        """The starts that count against the present start limit, by (run, pump)."""
        return self._state.starts[:, : len(self.case.pumps)].copy()

    @property
    def peak_kw(self) -> Floats:
        """The highest total power so far, by run."""
        return self._state.peak_kw.copy()

    def expected(self, steps: int, run: int = 0) -> tuple[Floats, Floats]:
        """Forecast the prices and flows from this step on.

        Args:
            steps: How far ahead.
            run: The run whose past the forecast rests on.

        Returns:
            Prices per kWh by (step, pump), and flows in m3/h by (step, flow of `case.flows`).
        """
        require_whole("steps", steps, 1)
        disturbances = self._information.predict(self.step, steps, run).disturbances
        return disturbances.price_per_kwh[:, self._plant.network.tariff_of], disturbances.flow_m3h[
            :, 0
        ].copy()


@dataclass(frozen=True)
class Decision:
    """A controller's answer: the settings from now on, and when it wants to be asked again.

    Attributes:
        settings: By (run, pump or valve of `case.switches`); one row serves all runs. 0 is off, and any other value
            is a relative speed or an opening.
        ask_again_outside_m: Lower and upper levels by (run, tank). When one is crossed within the step, the
            controller is asked again.
        ask_again_in_s: For each run, a time after which it is asked again.
        cornered: For each run, whether the controller expects a violation in this step, having found no way round.
    """

    settings: ArrayLike
    ask_again_outside_m: tuple[ArrayLike, ArrayLike] | None = None
    ask_again_in_s: ArrayLike = math.inf
    cornered: ArrayLike = False


class Controller(ABC):
    """A feedback rule that sets the pumps from what it observes. Subclass it, and write `decide`.

    Each backtest works on its own copy, which may remember what it likes.
    """

    _is_guarded = False
    _operated: Problem | None = None

    @abstractmethod
    def decide(self, seen: Observation) -> Decision:
        """Choose the settings from now until the step ends.

        Args:
            seen: The levels, timers and forecasts of every run.

        Returns:
            The settings. The plant's interlocks overrule any that break a switching rule.
        """
