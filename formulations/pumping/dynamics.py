"""Running a schedule through the nonlinear hydraulics, once or for a batch of scenarios."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Bools, Floats
from formulations.pumping.hydraulics import States
from formulations.pumping.newton import breaks_limits
from formulations.pumping.problem import Problem
from formulations.pumping.steps import Batch
from formulations.pumping.switching import count_starts


@dataclass(frozen=True)
class Scenarios:
    flow_m3h: Floats
    """Indexed by (scenario, inflow or demand, step of the case)."""
    laws: Floats
    """Indexed by (scenario, link, term); one row serves all scenarios."""


@dataclass(frozen=True)
class Trajectories:
    volume_m3: Floats
    """At the end of each step, indexed by (scenario, step, tank). Nothing is clamped at the limits."""
    energy_cost: Floats
    start_cost: float
    peak_kw: Floats
    peak_charge: Floats
    faults: NDArray[np.uint8]
    """By (scenario, step)."""
    states: list[States]
    """Each step's steady states, if details were asked for."""

    @property
    def faulty(self) -> Bools:
        """Whether a scenario breaks a flow or pressure limit."""
        return np.asarray(breaks_limits(self.faults).any(axis=1))

    @property
    def cost(self) -> Floats:
        return self.energy_cost + self.start_cost + self.peak_charge


def simulate(
    problem: Problem, settings: Floats, scenarios: Scenarios | None = None, details: bool = False
) -> Trajectories:
    """Without `scenarios`, run the mean flows and the nominal parameters."""
    network = problem.network
    scenarios = scenarios or Scenarios(problem.flow_m3h[None], network.laws[None])
    count = len(scenarios.flow_m3h)
    volumes_m3 = np.empty((count, problem.steps, network.tanks))
    volume_m3 = np.tile(problem.initial_m3, (count, 1))
    energy_cost, peak_kw, kept = np.zeros(count), np.zeros(count), []
    faults = np.zeros((count, problem.steps), np.uint8)
    valves = np.tile(problem.source.initial_valves, (count, 1))
    for step in range(problem.steps):
        flow_m3h = scenarios.flow_m3h[:, :, problem.case_step[step]]
        batch = Batch(settings[step, None], volume_m3, valves, flow_m3h, scenarios.laws, step > 0)
        volume_m3, valves, step_peak_kw, states = problem.source.advance(problem, step, batch, details)
        volumes_m3[:, step] = volume_m3
        energy_cost += states.power_kw @ problem.cost_per_kw[step]
        peak_kw = np.maximum(peak_kw, step_peak_kw)
        faults[:, step] = states.faults
        if details:
            kept.append(states)
    case = problem.case
    start_cost = float(count_starts(case, settings > 0) @ [pump.cost_per_start for pump in case.pumps])
    return Trajectories(
        volumes_m3, energy_cost, start_cost, peak_kw, case.tariff.peak_charge(peak_kw), faults, kept
    )
