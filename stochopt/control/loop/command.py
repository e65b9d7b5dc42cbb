"""Asking a controller, which may be anyone's, and checking what it says."""

import numpy as np
from numpy.typing import ArrayLike

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from stochopt.control.loop.contract import Controller, Decision, Observation
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Command


def ask_controller(plant: Plant, controller: Controller, seen: Observation) -> Command:
    network = plant.network
    name = type(controller).__name__
    decision = controller.decide(seen)
    runs = len(seen.into_step_s)

    def make_error(what: str) -> InputError:
        return InputError(f"the controller {name} should return a stochopt.Decision with {what}")

    def shaped(values: ArrayLike, field: str, *shape: int) -> Floats:
        try:
            return np.broadcast_to(np.asarray(values, float), shape)
        except (TypeError, ValueError):
            raise make_error(f"{field} of shape {shape}") from None

    if not isinstance(decision, Decision):
        raise make_error(f"settings of shape {(runs, network.switches)}")
    settings = shaped(decision.settings, "settings", runs, network.switches)
    least, most = network.setting_range.T
    allowed = ((least <= settings) & (settings <= most)) | ((settings == 0) & network.closable)
    if not allowed.all():
        run, switch = np.argwhere(~allowed)[0]
        raise InputError(
            f"the controller {name} sets {plant.case.switches[switch].id} to {settings[run, switch]:g} at "
            f"{plant.case.horizon.label(seen.step)}; its range is {least[switch]:g} to {most[switch]:g}"
        )
    wait_s = shaped(decision.ask_again_in_s, "ask_again_in_s", runs)
    if np.isnan(wait_s).any():
        raise make_error("a number as ask_again_in_s, or math.inf for never")
    low_m = high_m = None
    if decision.ask_again_outside_m is not None:
        try:
            low, high = decision.ask_again_outside_m
        except (TypeError, ValueError):
            raise make_error("a pair (low, high) as ask_again_outside_m") from None
        low_m = shaped(low, "levels in ask_again_outside_m", runs, network.tanks)
        high_m = shaped(high, "levels in ask_again_outside_m", runs, network.tanks)
    cornered = shaped(decision.cornered, "cornered", runs) != 0
    return Command(settings, low_m, high_m, wait_s, cornered, controller._is_guarded, controller._operated)
