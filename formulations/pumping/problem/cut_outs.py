"""Low-level cut-outs: the pumps that draw from a tank stop at its lower limit, and start again as it rises.

Within a step they thus run for a share θ of the time, which just holds the tank there:

    outcome = θ · outcome with those pumps running + (1 - θ) · outcome with them stopped
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.network import Network
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.steps import Batch, HydraulicSimulator, Step

if TYPE_CHECKING:
    from formulations.pumping.problem.problem import Problem


class CutOut(NamedTuple):
    tank: int
    stops: Bools
    """By switch."""
    least_m3: float


def list_cut_outs(case: Case, network: Network) -> list[CutOut]:
    least_m3 = network.volume_m3(np.array([tank.min_level_m for tank in case.tanks]))
    ids = [link.id for link in case.switches]
    return [
        CutOut(index, np.isin(ids, case.list_pumps_drawing_from(tank.id)), float(least_m3[index]))
        for index, tank in enumerate(case.tanks)
        if tank.low_cut_out
    ]


def stop_at_cut_outs(
    cut_outs: Sequence[CutOut], settings: Floats, run: Callable[[Floats], list[Floats]]
) -> list[Floats]:
    """What `run` gives, blended. Its arrays have a row a state, and the first holds the final volumes."""
    if not cut_outs:
        return run(settings)
    *others, (tank, stops, least_m3) = cut_outs
    running = stop_at_cut_outs(others, settings, run)
    running_m3 = running[0][:, tank]
    if (running_m3 >= least_m3).all():
        return running
    stopped = stop_at_cut_outs(others, settings * ~stops, run)
    stopped_m3 = stopped[0][:, tank]
    share = ((stopped_m3 - least_m3) / np.maximum(stopped_m3 - running_m3, 1e-12)).clip(0, 1)
    share = np.where(running_m3 < least_m3, share, 1.0)[:, None]
    return [
        share * on + (1 - share) * off if len(on) else on for on, off in zip(running, stopped, strict=True)
    ]


class CutOutSteps(HydraulicSimulator):
    """Another simulator's steps, with the cut-outs. Faults, heads and the peak are those of the running pumps."""

    def __init__(self, inner: HydraulicSimulator, cut_outs: Sequence[CutOut]) -> None:
        self._inner = inner
        self._cut_outs = cut_outs
        self.initial_valves, self.is_unstable = inner.initial_valves, inner.is_unstable

    def replace(self, **members: Any) -> Self:
        return type(self)(self._inner.replace(**members), self._cut_outs)

    def with_hydraulic_step(self, step_s: float) -> HydraulicSimulator:
        """Without the cut-outs, which `Problem.with_simulator` puts back."""
        return self._inner.with_hydraulic_step(step_s)

    def advance(self, problem: "Problem", step: int, batch: Batch, details: bool = False) -> Step:
        tried: list[Step] = []

        def run(settings: Floats) -> list[Floats]:
            tried.append(
                after := self._inner.advance(problem, step, batch._replace(settings=settings), details)
            )
            states = after.states
            return [
                after.volume_m3,
                states.tank_inflow_m3s,
                states.power_kw,
                states.link_flow_m3s,
                states.pump_power_kw,
            ]

        volume_m3, inflow_m3s, power_kw, flow_m3s, pump_kw = stop_at_cut_outs(
            self._cut_outs, batch.settings, run
        )
        running = tried[0]
        states = States(
            inflow_m3s, power_kw, running.states.faults, flow_m3s, running.states.node_head_m, pump_kw
        )
        turning_m3 = running.turning_m3
        if turning_m3 is not None:
            was_stopped = (np.abs(volume_m3 - running.volume_m3) > 1e-9).any(axis=1, keepdims=True)
            turning_m3 = np.where(was_stopped, volume_m3, turning_m3)
        return running._replace(volume_m3=volume_m3, states=states, turning_m3=turning_m3)
