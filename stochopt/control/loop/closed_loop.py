"""A controller and a plant in closed loop.

The settings hold for a step, or until the controller is asked again. What would cross a tank's upper limit overflows,
and what would cross its lower limit is short, unless a cut-out stops the pumps.
"""

from collections.abc import Callable

import numpy as np

from stochopt.control.loop.command import ask_controller
from stochopt.control.loop.contract import Controller, InformationSet, Observation
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.record import Record
from stochopt.control.loop.scoring import RuleScorer
from stochopt.control.loop.trajectories import Disturbances, State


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
    pumps = plant.network.pumps
    state = plant.interlocks.initial_state(disturbances) if state is None else state
    scorer = RuleScorer(problem, disturbances)
    for step in range(disturbances.steps):
        on_step(step)
        state = state.with_fresh_starts() if disturbances.fresh_starts[step] else state
        left_s = np.full(disturbances.runs, float(plant.step_s))
        known = disturbances.in_service[step], information, disturbances.flow_m3h[:step]
        pumped_m3, running_h = np.zeros((2, disturbances.runs, pumps))
        most_kw = np.zeros(disturbances.runs)
        metered = np.zeros((disturbances.runs, plant.network.meters))
        path_m3 = []
        while (going := left_s > 0).any():
            command = ask_controller(
                plant, controller, Observation(step, plant.step_s - left_s, plant, state, *known)
            )
            state, move = plant.carry_out(command, state, disturbances, step, left_s)
            span = move.span
            hours = move.span_s / 3600
            unbounded_m3 = state.volume_m3 + move.span_s[:, None] * span.gain_m3s
            state = state._replace(
                volume_m3=unbounded_m3.clip(problem.min_m3, problem.max_m3),
                in_state_s=state.in_state_s + move.span_s[:, None],
            )
            record.overflow_m3[step] += np.maximum(unbounded_m3 - problem.max_m3, 0)
            record.shortfall_m3[step] += np.maximum(problem.min_m3 - unbounded_m3, 0)
            metered += span.power_kw * hours[:, None]
            record.starts[step] += move.starts.sum(axis=1)
            record.start_cost[step] += move.starts @ plant.cost_per_start
            record.faulty[step] |= going & span.faulty
            record.broken[step] |= going[:, None] & span.broken
            record.cornered[step] |= going & command.cornered
            record.overruled[step] |= move.overruled
            record.limited[step] |= move.limited
            record.cut_out[step] |= move.cut_out
            record.settings[step] += move.settings[0] * move.span_s[0] / plant.step_s
            most_kw = np.maximum(most_kw, going * move.peak_kw)
            pumped_m3 += span.flow_m3h * hours[:, None]
            running_h += move.running * hours[:, None]
            path_m3.append(state.volume_m3)
            left_s = left_s - move.span_s
        record.volume_m3[step] = state.volume_m3
        record.reach(np.array(path_m3))
        record.read_meters(plant, step, metered)
        state = state.with_power(record.energy_kwh[step] * 3600 / plant.step_s, disturbances, step)
        if record.excess.size:
            mean_m3h = pumped_m3 * 3600 / plant.step_s
            memory, record.excess[step] = scorer.score(
                step,
                state.memory,
                mean_m3h,
                running_h,
                np.array(path_m3),
                most_kw,
                metered[:, plant.network.licence_meters],
            )
            state = state._replace(memory=memory)
            record.pumped_m3h[step] = mean_m3h.sum(axis=1)
    return record
