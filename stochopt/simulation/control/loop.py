"""A controller and the plant in closed loop.

As for a schedule, a steady state holds for a step, or until the controller is asked again. What would
cross a tank's upper limit overflows, and what would cross its lower limit is short.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from formulations.errors import InputError
from stochopt.simulation.control.contract import Controller, Decision, Knowledge, Observation
from stochopt.simulation.control.course import Course, State
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.replay import REPLAY_TOLERANCE_M3

MOST_EVENTS_A_STEP = 1_000


@dataclass(frozen=True)
class Record:
    """By (step, run), and by tank where that applies."""

    volume_m3: Floats
    """At the step's end."""
    overflow_m3: Floats
    shortfall_m3: Floats
    energy_kwh: Floats
    energy_cost: Floats
    starts: Floats
    start_cost: Floats
    faulty: Bools
    """Whether a flow or pressure limit, or a condition, was broken."""
    cornered: Bools
    overruled: Bools
    """Whether an interlock kept the settings from being made."""
    settings: Floats
    """By (step, switch): the first run's means."""

    @classmethod
    def blank(cls, plant: Plant, course: Course) -> Self:
        shape = course.steps, course.runs
        by_tank = (np.zeros((*shape, plant.network.tanks)) for _ in range(3))
        sums, flags = (np.zeros(shape) for _ in range(4)), (np.zeros(shape, bool) for _ in range(3))
        columns: list[np.ndarray] = [
            *by_tank,
            *sums,
            *flags,
            np.zeros((course.steps, plant.network.switches)),
        ]
        return cls(*columns)

    @property
    def crossed(self) -> Bools:
        """By (lower or upper limit, step, run, tank)."""
        return np.stack([self.shortfall_m3, self.overflow_m3]) > REPLAY_TOLERANCE_M3

    def days_within_limits(self, day: Ints) -> Bools:
        """By (day, run), given each step's day."""
        firsts = np.flatnonzero(np.diff(day, prepend=-1))
        return np.asarray(~np.logical_or.reduceat(self.crossed.any(axis=(0, 3)), firsts))

    def peak_kw(self, plant: Plant) -> Floats:
        return np.asarray(self.energy_kwh.max(axis=0) * 3600 / plant.step_s)

    def cost_parts(self, plant: Plant, water_value: Floats, initial_m3: Floats) -> dict[str, Floats]:
        """For each run. Pumping that was left undone is charged, be it by the final level or by crossing a limit."""
        undone_m3 = np.where(water_value > 0, self.shortfall_m3.sum(axis=0), self.overflow_m3.sum(axis=0))
        return {
            "energy": self.energy_cost.sum(axis=0),
            "starts": self.start_cost.sum(axis=0),
            "peak": plant.case.tariff.peak_charge(self.peak_kw(plant)),
            "stored_water": (initial_m3 - self.volume_m3[-1]) @ water_value,
            "unpumped_water": undone_m3 @ np.abs(water_value),
        }


def _wanted(plant: Plant, decision: Decision, seen: Observation, name: str) -> Floats:
    network, shape = plant.network, seen.settings.shape
    try:
        settings = np.broadcast_to(np.asarray(decision.settings, float), shape)
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"the controller {name} should return a stochopt.Decision with settings of shape {shape}"
        ) from None
    least, most = network.setting_range.T
    if not (
        allowed := ((least <= settings) & (settings <= most)) | ((settings == 0) & network.closable)
    ).all():
        run, switch = np.argwhere(~allowed)[0]
        raise InputError(
            f"the controller {name} sets {plant.case.switches[switch].id} to {settings[run, switch]:g} at "
            f"{plant.case.horizon.label(seen.step)}; its range is {least[switch]:g} to {most[switch]:g}"
        )
    return settings


def _until_event_s(plant: Plant, state: State, gain_m3s: Floats, decision: Decision) -> Floats:
    """How long each run goes before the controller wants to be asked again."""
    wait_s = np.broadcast_to(np.asarray(decision.ask_again_in_s, float), len(gain_m3s))
    if decision.ask_again_outside_m is not None:
        low_m, high_m = (np.asarray(side, float) for side in decision.ask_again_outside_m)
        with np.errstate(divide="ignore", invalid="ignore"):
            ahead_m3 = plant.network.volume_m3(np.where(gain_m3s > 0, high_m, low_m)) - state.volume_m3
            crossing_s = ahead_m3 / gain_m3s + 1e-3  # just past the level, whatever the rounding
        wait_s = np.minimum(wait_s, np.where(crossing_s > 0, crossing_s, np.inf).min(axis=1))
    return np.asarray(np.maximum(wait_s, plant.step_s / MOST_EVENTS_A_STEP))


def _breaks_conditions(plant: Plant, settings: Floats) -> Bools:
    if not plant.case.rules.conditions:
        return np.zeros(len(settings), bool)
    distinct, same_as = np.unique(settings > 0, axis=0, return_inverse=True)
    return np.array([bool(plant.network.logic.broken(on)) for on in distinct])[same_as.ravel()]


def run_loop(
    plant: Plant,
    controller: Controller,
    course: Course,
    knowledge: Knowledge,
    state: State | None = None,
    on_step: Callable[[int], None] = lambda _: None,
) -> Record:
    problem, record, pumps = plant.problem, Record.blank(plant, course), slice(plant.network.pumps)
    state = plant.switchgear.initial_state(course.runs) if state is None else state
    for step in range(course.steps):
        on_step(step)
        state = state.with_fresh_starts() if course.fresh_starts[step] else state
        left_s, in_service = np.full(course.runs, float(plant.step_s)), course.in_service[step]
        while (going := left_s > 0).any():
            seen = Observation(step, plant.step_s - left_s, plant, state, in_service, knowledge)
            decision, before = controller.decide(seen), state
            wanted = np.where(
                going[:, None], _wanted(plant, decision, seen, type(controller).__name__), state.settings
            )
            state = plant.switchgear.switched(state, wanted, in_service)
            gain_m3s, power_kw, faulty = plant.response(state.settings, state.volume_m3, course, step)
            span_s = np.minimum(left_s, _until_event_s(plant, state, gain_m3s, decision))
            unbounded_m3 = state.volume_m3 + span_s[:, None] * gain_m3s
            state = state._replace(
                volume_m3=unbounded_m3.clip(problem.min_m3, problem.max_m3),
                in_state_s=state.in_state_s + span_s[:, None],
            )
            started = (state.starts - before.starts)[:, pumps]
            record.overflow_m3[step] += np.maximum(unbounded_m3 - problem.max_m3, 0)
            record.shortfall_m3[step] += np.maximum(problem.min_m3 - unbounded_m3, 0)
            record.energy_kwh[step] += power_kw.sum(axis=1) * span_s / 3600
            record.energy_cost[step] += power_kw @ course.price_per_kwh[step] * span_s / 3600
            record.starts[step] += started.sum(axis=1)
            record.start_cost[step] += started @ plant.cost_per_start
            record.faulty[step] |= going & (faulty | _breaks_conditions(plant, state.settings))
            record.cornered[step] |= going & np.asarray(decision.cornered, bool)
            record.overruled[step] |= (state.settings != wanted).any(axis=1)
            record.settings[step] += state.settings[0] * span_s[0] / plant.step_s
            left_s = left_s - span_s
        record.volume_m3[step] = state.volume_m3
        state = state._replace(
            peak_kw=np.maximum(state.peak_kw, record.energy_kwh[step] * 3600 / plant.step_s)
        )
    return record
