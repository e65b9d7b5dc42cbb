"""Running a schedule through the nonlinear hydraulics, once or for a batch of scenarios."""

from dataclasses import dataclass

import numpy as np

from formulations.arrays import Bools, Floats
from formulations.pumping.hydraulics import States
from formulations.pumping.problem import Problem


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
    cost: Floats
    faulty: Bools
    """Whether a scenario breaks a flow or pressure limit."""
    states: list[States]
    """Each step's steady states, if details were asked for."""


def simulate(
    problem: Problem, on: Bools, scenarios: Scenarios | None = None, details: bool = False
) -> Trajectories:
    """Without `scenarios`, run the mean flows and the nominal parameters."""
    network = problem.network
    scenarios = scenarios or Scenarios(problem.flow_m3h[None], network.laws[None])
    count = len(scenarios.flow_m3h)
    volumes_m3 = np.empty((count, problem.steps, network.tanks))
    volume_m3 = np.tile(problem.initial_m3, (count, 1))
    cost, faulty, kept = np.zeros(count), np.zeros(count, bool), []
    for step in range(problem.steps):
        fixed_head_m = network.fixed_heads_m(volume_m3, problem.source_head_m[step])
        injection_m3s = problem.injections_m3s(scenarios.flow_m3h[:, :, problem.case_step[step]])
        states = States.blank(network, count, details)
        for zone in problem.zones:
            zone.solve(on[step], fixed_head_m, injection_m3s, states, scenarios.laws)
        volume_m3 = volume_m3 + problem.step_s[step] * (
            states.tank_inflow_m3s + injection_m3s[:, : network.tanks]
        )
        volumes_m3[:, step] = volume_m3
        cost += problem.cost_per_kw[step] * states.power_kw
        faulty |= states.faults > 0
        if details:
            states.node_head_m[:, : network.fixed_nodes] = fixed_head_m
            kept.append(states)
    return Trajectories(volumes_m3, cost, faulty, kept)
