"""What a controller is told, and what it answers.

A backtest is one run and a Monte Carlo validation is many. Arrays have a row a run, so one rule serves both.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from formulations.arrays import Bools, Floats
from formulations.errors import require_whole
from formulations.pumping.case import Case
from stochopt.simulation.control.course import Course, State
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.control.timetable import Timetable


@dataclass(frozen=True)
class Outlook:
    """The steps from the present one on, as they are expected to be."""

    course: Course
    fill_errors: Floats
    """By (path, step, tank), for a day at most: what the errors of that step add, as a share of the tank's range."""
    water_value: Floats
    """Of a m3 that is left in each tank at the end."""


class Knowledge(ABC):
    """All that a controller may know of the world outside the plant."""

    def __init__(self, plant: Plant, timetable: Timetable) -> None:
        self._plant, self._timetable = plant, timetable

    @abstractmethod
    def outlook(self, step: int, steps: int, run: int | None) -> Outlook:
        """Without a `run`, from what all runs know alike."""

    @abstractmethod
    def earlier_flows_m3h(self) -> Floats:
        """Flows to tune a rule on, by (step, piece, inflow or demand). Each piece begins at the start's time of day."""

    @property
    def case(self) -> Case:
        return self._timetable.known_case

    def has_news(self, step: int) -> bool:
        """Whether a day begins, or prices are published."""
        return bool(self._timetable.news[step])

    def usually_in_service(self) -> Bools:
        """By (step of a day, switch): in service on at least half of the days."""
        a_day = self._plant.steps_a_day
        days = max(self._timetable.steps // a_day, 1)
        by_day = self._timetable.stated.in_service[: days * a_day].reshape(days, a_day, -1)
        return np.asarray(by_day.mean(axis=0) >= 0.5)


@dataclass(frozen=True)
class Observation:
    """What is known at one moment. Nothing here depends on a later flow, or on a price not yet published."""

    step: int
    into_step_s: Floats
    """For each run: 0, unless it is asked again. The answer for a run that has finished the step is ignored."""
    _plant: Plant
    _state: State
    _in_service: Bools
    _knowledge: Knowledge

    @property
    def case(self) -> Case:
        """With the prices as they were known at the start; `expected` has the latest."""
        return self._knowledge.case

    @property
    def time(self) -> datetime:
        """The start of the step."""
        return self._plant.case.horizon.time_at(self.step * self._plant.step_s)

    @property
    def level_m(self) -> Floats:
        """By (run, tank)."""
        return self._plant.network.level_m(self._state.volume_m3)

    @property
    def settings(self) -> Floats:
        """By (run, pump or valve of `case.switches`): those in force."""
        return self._state.settings.copy()

    @property
    def minutes_in_state(self) -> Floats:
        """By (run, pump): how long it has run or rested."""
        return self._state.in_state_s[:, : len(self.case.pumps)] / 60

    @property
    def starts_used(self) -> np.ndarray:
        """By (run, pump), against the present start limit."""
        return self._state.starts[:, : len(self.case.pumps)].copy()

    @property
    def peak_kw(self) -> Floats:
        return self._state.peak_kw.copy()

    def expected(self, steps: int, run: int = 0) -> tuple[Floats, Floats]:
        """From this step on: prices per kWh by (step, pump), and flows in m3/h by (step, flow of `case.flows`)."""
        require_whole("steps", steps, 1)
        course = self._knowledge.outlook(self.step, steps, run).course
        return course.price_per_kwh[:, self._plant.network.tariff_of], course.flow_m3h[:, 0].copy()


@dataclass(frozen=True)
class Decision:
    settings: ArrayLike
    """By (run, pump or valve of `case.switches`); one row serves all runs. 0 is off."""
    ask_again_outside_m: tuple[ArrayLike, ArrayLike] | None = None
    """Lower and upper levels by (run, tank). When one is crossed within the step, the controller is asked again."""
    ask_again_in_s: ArrayLike = math.inf
    """For each run, likewise."""
    cornered: ArrayLike = False
    """For each run, whether the controller expects to cross a limit in this step, having found no way not to."""


class Controller(ABC):
    """Each backtest works on its own copy, which may remember what it likes."""

    @abstractmethod
    def decide(self, seen: Observation) -> Decision:
        """The settings from now until the step ends."""
