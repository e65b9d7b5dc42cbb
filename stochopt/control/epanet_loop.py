"""A controller and EPANET in closed loop. It is asked once a step; the file's controls and rules act at any time."""

from collections.abc import Callable

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.pumping.epanet.stepping import RUNNING_S, RUNS_FIRST, RUNS_LAST, STARTS
from formulations.pumping.problem.steps import Batch
from stochopt.control.command import ask_controller
from stochopt.control.contract import Controller, InformationSet, Observation
from stochopt.control.epanet_controllers import OwnControls
from stochopt.control.epanet_plant import EpanetPlant
from stochopt.control.record import Record
from stochopt.control.trajectories import Disturbances


def run_epanet_loop(
    plant: EpanetPlant,
    controller: Controller,
    disturbances: Disturbances,
    information: InformationSet,
    on_step: Callable[[int], None],
) -> Record:
    problem = plant.problem
    runs = disturbances.runs
    record = Record.blank(plant, disturbances)
    state = plant.interlocks.initial_state(disturbances)
    link_states: dict[int, Floats] = {}
    was_running = np.array([pump.initially_on is not False for pump in plant.case.pumps])
    for step in range(disturbances.steps):
        on_step(step)
        state = state.with_fresh_starts() if disturbances.fresh_starts[step] else state
        in_service = disturbances.in_service[step]
        answer = ask_controller(
            plant,
            controller,
            Observation(
                step, np.zeros(runs), plant, state, in_service, information, disturbances.flow_m3h[:step]
            ),
        )
        if answer.low_m is not None or (answer.wait_s < plant.step_s).any():
            raise InputError(
                "with EPANET as the plant, a controller is asked once a step; choose a shorter step"
            )
        operated = controller.operated if isinstance(controller, OwnControls) else problem
        wanted = answer.settings * ~operated.own_control
        state = plant.interlocks.switch(state, wanted, in_service)
        batch = Batch(state.settings, state.volume_m3, np.zeros((1, 0)), disturbances.flow_m3h[step])
        span = plant.advance(operated, step, batch, link_states)
        started = span.activity[..., STARTS] + (span.activity[..., RUNS_FIRST] > was_running)
        was_running = span.activity[..., RUNS_LAST] > 0
        record.overflow_m3[step] = np.maximum(span.volume_m3 - problem.max_m3, 0)
        record.shortfall_m3[step] = np.maximum(problem.min_m3 - span.volume_m3, 0)
        record.volume_m3[step] = span.volume_m3.clip(problem.min_m3, problem.max_m3)
        record.reach(record.volume_m3[step, None])
        record.energy_kwh[step] = span.power_kw.sum(axis=1) * plant.step_s / 3600
        record.market_kwh[step] = plant.select_market_kw(span.power_kw) * plant.step_s / 3600
        record.energy_cost[step] = (
            disturbances.cost_per_hour(step, span.power_kw, problem.market) * plant.step_s / 3600
        )
        record.starts[step] = started.sum(axis=1)
        record.start_cost[step] = started @ plant.cost_per_start
        record.faulty[step] = span.faulty
        record.broken[step] = span.broken
        record.cornered[step] = answer.cornered
        record.overruled[step] = (state.settings != wanted).any(axis=1) & ~operated.own_control.all()
        running_share = span.activity[0, :, RUNNING_S] / plant.step_s
        record.settings[step] = np.where(operated.own_control, running_share, state.settings[0])
        state = state._replace(
            volume_m3=record.volume_m3[step],
            in_state_s=state.in_state_s + plant.step_s,
        ).with_power(span.power_kw.sum(axis=1), disturbances.billing.weights[disturbances.index[step]])
    return record
