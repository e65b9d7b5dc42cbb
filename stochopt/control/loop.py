"""A controller and the plant in closed loop.

The settings hold for a step, or until the controller is asked again, and so do the flows unless the plant is
fine. What would cross a tank's upper limit overflows, and what would cross its lower limit is short,
unless a cut-out stops the pumps.
"""

from collections.abc import Callable

import numpy as np

from formulations.common.arrays import Bools, Floats
from stochopt.control.builtin import BuiltIn
from stochopt.control.command import Command, ask_controller
from stochopt.control.contract import Controller, InformationSet, Observation
from stochopt.control.limit_switch import OVER_CAP, find_settings_within_limits, grade_faults
from stochopt.control.plant import Plant, Span
from stochopt.control.record import Record
from stochopt.control.scoring import RuleScorer
from stochopt.control.trajectories import Disturbances, State

MAX_EVENTS_A_STEP = 1_000


def _time_next_event_s(plant: Plant, state: State, gain_m3s: Floats, answer: Command) -> Floats:
    """How long each run goes before the controller wants to be asked again."""
    wait_s = answer.wait_s
    if answer.low_m is not None and answer.high_m is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            ahead_m = np.where(gain_m3s > 0, answer.high_m, answer.low_m)
            ahead_m3 = plant.network.volume_m3(ahead_m) - state.volume_m3
            crossing_s = ahead_m3 / gain_m3s + 1e-3  # just past the level, whatever the rounding
        wait_s = np.minimum(wait_s, np.where(crossing_s > 0, crossing_s, np.inf).min(axis=1))
    return np.asarray(np.maximum(wait_s, plant.step_s / MAX_EVENTS_A_STEP))


def _time_next_decision(
    plant: Plant, state: State, answer: Command, disturbances: Disturbances, step: int, most_s: Floats
) -> tuple[Floats, Span]:
    """How long each run keeps its settings, and what they do meanwhile."""
    span = plant.response(state.settings, state.volume_m3, disturbances, step)
    span_s = np.minimum(most_s, _time_next_event_s(plant, state, span.gain_m3s, answer))
    if plant.substeps is not None:
        span = plant.run_for(span_s, state.settings, state.volume_m3, disturbances, step)
    return span_s, span


def _breaks_conditions(plant: Plant, settings: Floats) -> Bools:
    if not plant.case.rules.conditions:
        return np.zeros(len(settings), bool)
    distinct, same_as = np.unique(settings > 0, axis=0, return_inverse=True)
    return np.array([bool(plant.network.logic.broken(on)) for on in distinct])[same_as.ravel()]


def run_loop(
    plant: Plant,
    controller: Controller,
    disturbances: Disturbances,
    information: InformationSet,
    state: State | None = None,
    on_step: Callable[[int], None] = lambda _: None,
) -> Record:
    problem = plant.problem
    record = Record.blank(plant, disturbances)
    pumps = slice(plant.network.pumps)
    state = plant.interlocks.initial_state(disturbances) if state is None else state
    is_built_in = isinstance(controller, BuiltIn)
    scorer = RuleScorer(problem, disturbances)
    for step in range(disturbances.steps):
        on_step(step)
        state = state.with_fresh_starts() if disturbances.fresh_starts[step] else state
        left_s = np.full(disturbances.runs, float(plant.step_s))
        in_service = disturbances.in_service[step]
        pumped_m3, running_h = np.zeros((2, disturbances.runs, plant.network.pumps))
        most_kw = np.zeros(disturbances.runs)
        path_m3 = []
        while (going := left_s > 0).any():
            seen = Observation(
                step,
                plant.step_s - left_s,
                plant,
                state,
                in_service,
                information,
                disturbances.flow_m3h[:step],
            )
            answer = ask_controller(plant, controller, seen)
            before = state
            wanted = np.where(going[:, None], answer.settings, state.settings)
            state = plant.interlocks.switch(state, wanted, in_service)
            span_s, span = _time_next_decision(plant, state, answer, disturbances, step, left_s)
            if (faults := going * grade_faults(span, disturbances, step, is_built_in)).any():
                within = find_settings_within_limits(
                    plant, before, wanted, span, disturbances, step, span_s, is_built_in
                )
                record.limited[step] |= (within != wanted).any(axis=1)
                wanted = within
                state = plant.interlocks.switch(before, wanted, in_service, shedding=faults >= OVER_CAP)
                span_s, span = _time_next_decision(plant, state, answer, disturbances, step, span_s)
            most_kw = np.maximum(most_kw, going * span.power_kw.sum(axis=1))
            uncut_m3s = span.gain_m3s
            gain_m3s, power_kw, faulty, broken, flow_m3h = plant.apply_cut_outs(
                span, span_s, state, disturbances, step
            )
            record.cut_out[step] |= going & (gain_m3s != uncut_m3s).any(axis=1)
            unbounded_m3 = state.volume_m3 + span_s[:, None] * gain_m3s
            state = state._replace(
                volume_m3=unbounded_m3.clip(problem.min_m3, problem.max_m3),
                in_state_s=state.in_state_s + span_s[:, None],
            )
            started = (state.starts - before.starts)[:, pumps]
            record.overflow_m3[step] += np.maximum(unbounded_m3 - problem.max_m3, 0)
            record.shortfall_m3[step] += np.maximum(problem.min_m3 - unbounded_m3, 0)
            record.energy_kwh[step] += power_kw.sum(axis=1) * span_s / 3600
            record.market_kwh[step] += plant.select_market_kw(power_kw) * span_s / 3600
            record.energy_cost[step] += (
                disturbances.cost_per_hour(step, power_kw, problem.market) * span_s / 3600
            )
            record.starts[step] += started.sum(axis=1)
            record.start_cost[step] += started @ plant.cost_per_start
            record.faulty[step] |= going & (faulty | _breaks_conditions(plant, state.settings))
            record.broken[step] |= going[:, None] & broken
            record.cornered[step] |= going & answer.cornered
            record.overruled[step] |= (state.settings != wanted).any(axis=1)
            record.settings[step] += state.settings[0] * span_s[0] / plant.step_s
            pumped_m3 += flow_m3h * span_s[:, None] / 3600
            running_h += (state.settings[:, pumps] > 0) * span_s[:, None] / 3600
            path_m3.append(state.volume_m3)
            left_s = left_s - span_s
        record.volume_m3[step] = state.volume_m3
        record.reach(np.array(path_m3))
        state = state.with_power(
            record.energy_kwh[step] * 3600 / plant.step_s,
            disturbances.billing.weights[disturbances.index[step]],
        )
        if record.breaches.size:
            mean_m3h = pumped_m3 * 3600 / plant.step_s
            memory, record.breaches[step] = scorer.score(
                step, state.memory, mean_m3h, running_h, np.array(path_m3), most_kw
            )
            state = state._replace(memory=memory)
            record.pumped_m3h[step] = mean_m3h.sum(axis=1)
    return record
