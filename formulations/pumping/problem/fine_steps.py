"""Hydraulics that follow the levels within a step, finely enough that refining them no longer matters.

A case's own model holds each level fixed for a hydraulic step, which is Euler's method. With the built-in
solver, the fine model is Heun's method, of second order, on substeps of length h:

    V* = V + h · inflow(V)        V ← V + h · (inflow(V) + inflow(V*)) / 2

With EPANET it is EPANET's own method on shorter steps. Either way h is halved until the error of the levels,
estimated from the change that halving makes (Richardson), is a negligible share of each tank's range.
"""

import math
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.built_in_steps import solve_steady_states
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch, Extremes, HydraulicSimulator, Step

# As shares of a tank's range. EPANET's error falls only in proportion to its step, so it is given more room.
KERNEL_TOLERANCE = 5e-4
EPANET_TOLERANCE = 2e-3
SHORTEST_KERNEL_STEP_S = 10
SHORTEST_EPANET_STEP_S = 55
# Controls that chatter can keep a large network from ever settling, and its samples are expensive.
LARGE_NETWORK_LINKS = 200
SHORTEST_LARGE_NETWORK_STEP_S = 220

_last_refined: WeakKeyDictionary[HydraulicSimulator, tuple[bytes, float, float]] = WeakKeyDictionary()


class HeunSteps(HydraulicSimulator):
    """Steps of the built-in solver, each cut into equal substeps of at most `substep_s`."""

    def __init__(self, substep_s: float) -> None:
        self._substep_s = substep_s

    def advance(self, problem: Problem, step: int, batch: Batch, details: bool = False) -> Step:
        def solve(volume_m3: Floats) -> States:
            return solve_steady_states(problem, step, batch._replace(volume_m3=volume_m3), details)

        span_s = batch.find_spans_s(problem, step)[:, None]
        substeps = max(math.ceil(span_s.max() / self._substep_s - 1e-9), 1)
        length_s = span_s / substeps
        volume_m3 = batch.volume_m3
        mean = States.blank(problem.network, len(volume_m3), details)
        extremes = Extremes.blank(mean)
        peak_kw = np.zeros(len(volume_m3))
        path_m3 = []
        for _ in range(substeps):
            first = solve(volume_m3)
            second = solve(volume_m3 + length_s * first.tank_inflow_m3s)
            volume_m3 = volume_m3 + length_s * (first.tank_inflow_m3s + second.tank_inflow_m3s) / 2
            path_m3.append(volume_m3)
            peak_kw = np.maximum(peak_kw, problem.network.add_up_kw(first.power_kw + second.power_kw) / 2)
            for states in (first, second):
                for name in ("tank_inflow_m3s", "power_kw", "link_flow_m3s", "pump_power_kw")[
                    : 4 if details else 2
                ]:
                    getattr(mean, name)[:] += getattr(states, name) / (2 * substeps)
                mean.faults[:] |= states.faults
                extremes.include(states)
        mean.node_head_m[:] = extremes.head_m[..., 0]
        turning_m3 = None
        if substeps > 1:
            lowest_m3, highest_m3 = np.min(path_m3, axis=0), np.max(path_m3, axis=0)
            # A level that only leaves the last step's behind has been judged there.
            turned = [lowest_m3 < batch.volume_m3, highest_m3 > batch.volume_m3]
            turning_m3 = np.where(turned, [lowest_m3, highest_m3], volume_m3)
        return Step(volume_m3, batch.valves, peak_kw, mean, extremes, turning_m3)


class Refined(NamedTuple):
    problem: Problem
    """On the fine hydraulics, with no margins on flows and pressures."""
    substep_s: float
    error: float
    """The estimated error that is left in the levels, as a share of a tank's range."""
    tolerance: float
    """The error that is negligible."""


def refine(problem: Problem, settings: Floats) -> Refined:
    """The problem on hydraulics that are fine enough for one schedule, or on its own if it is defined by them."""
    substep_s = float(problem.case.hydraulic_step_s)
    if problem.case.defined_by_its_step:
        return Refined(problem.without_hydraulic_margins(), substep_s, 0.0, 0.0)
    source_for: Callable[[float], HydraulicSimulator] = HeunSteps
    order = 2
    tolerance = KERNEL_TOLERANCE
    shortest_s = SHORTEST_KERNEL_STEP_S
    if not problem.zones:
        source_for = problem.simulator.with_hydraulic_step
        large = problem.network.links > LARGE_NETWORK_LINKS
        order = 1
        tolerance = EPANET_TOLERANCE
        shortest_s = SHORTEST_LARGE_NETWORK_STEP_S if large else SHORTEST_EPANET_STEP_S

    def run(step_s: float) -> Floats:
        return problem.fill(simulate(problem.with_simulator(source_for(step_s)), settings).volume_m3)

    # Margins, validation and warnings all ask about one schedule, each with a copy of the problem.
    inputs = settings, problem.boundaries_s, problem.initial_m3, problem.flow_m3h, problem.source_head_m
    key = b"".join(np.asarray(x).tobytes() for x in (*inputs, problem.network.loss_terms))
    known = _last_refined.get(problem.simulator)
    if not known or known[0] != key:
        coarser_fill = run(substep_s)
        while True:
            finer_fill = run(substep_s / 2)
            error = float(np.abs(finer_fill - coarser_fill).max(initial=0) / (1 - 0.5**order))
            if error <= tolerance or substep_s / 2 < shortest_s:
                break
            substep_s /= 2
            coarser_fill = finer_fill
        known = _last_refined[problem.simulator] = key, substep_s, error
    _, substep_s, error = known
    return Refined(problem.with_simulator(source_for(substep_s)), substep_s, error, tolerance)
