"""Running schedules through the nonlinear hydraulics: one, or a batch of them or of scenarios."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.hydraulics.newton import breaks_limits
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch, Extremes, Step
from formulations.pumping.problem.switching import cost_starts


@dataclass(frozen=True)
class Scenarios:
    flow_m3h: Floats
    """Indexed by (scenario, inflow or demand, step of the case)."""
    loss_terms: Floats
    """Indexed by (scenario, link, term); one row serves all scenarios."""
    price_error_per_kwh: Floats | None = None
    """By (scenario, step of the case): what is added to the prices of the case's tariff."""

    def take(self, rows: Ints) -> "Scenarios":
        parts: list[Any] = [x if x is None or len(x) == 1 else x[rows] for x in vars(self).values()]
        return Scenarios(*parts)


@dataclass(frozen=True)
class Trajectories:
    volume_m3: Floats
    """At the end of each step, indexed by (scenario, step, tank). Nothing is clamped at the limits."""
    turning_m3: Floats
    """By (lowest or highest, scenario, step, tank): the same, or the volume at which a level turns within the step."""
    limit_excess: Floats
    """By (scenario, step, stated limit), if those were watched: how far beyond it a pressure or flow goes."""
    energy_cost: Floats
    water_cost: Floats
    market_kwh: Floats
    """By (scenario, step of the case): the energy that is bought on the case's tariff."""
    risk_premium: Floats
    """Zero but at the mean flows, where the objective is the CVaR of the cost."""
    start_cost: Floats
    step_peak_kw: Floats
    """By (scenario, step): the highest total power."""
    peak_charge: Floats
    faults: NDArray[np.uint8]
    """By (scenario, step)."""
    states: list[States]
    """Each step's steady states, if details were asked for."""
    extremes: list[Extremes]
    """Likewise."""

    @property
    def peak_kw(self) -> Floats:
        return np.asarray(self.step_peak_kw.max(axis=1, initial=0.0))

    @property
    def faulty(self) -> Bools:
        """Whether a scenario breaks a flow or pressure limit."""
        return np.asarray(breaks_limits(self.faults).any(axis=1))

    @property
    def cost(self) -> Floats:
        return self.energy_cost + self.water_cost + self.start_cost + self.peak_charge + self.risk_premium


def simulate(
    problem: Problem,
    settings: Floats,
    scenarios: Scenarios | None = None,
    details: bool = False,
    watch_limits: bool = False,
) -> Trajectories:
    """Run one schedule by (step, switch), or a schedule for each scenario along a first axis.

    Without `scenarios`, each has the mean flows and the nominal parameters.
    """
    schedules = settings if settings.ndim == 3 else settings[None]
    case = problem.case
    network = problem.network
    price_risk = None if scenarios else problem.price_risk
    scenarios = scenarios or Scenarios(problem.flow_m3h[None], network.loss_terms[None])
    count = max(len(scenarios.flow_m3h), len(schedules))
    watched = len(problem.stated_limits) if watch_limits else 0
    volumes_m3 = np.empty((count, problem.steps, network.tanks))
    turns: dict[int, Floats] = {}
    limit_excess = np.empty((count, problem.steps, watched))
    faults = np.zeros((count, problem.steps), np.uint8)
    energy_cost, water_cost = np.zeros((2, count))
    market_kwh = np.zeros((count, problem.flow_m3h.shape[1]))
    step_kwh = np.zeros((count, problem.steps))
    peak_kw = np.zeros((count, problem.steps))
    kept: list[Step] = []
    volume_m3 = np.tile(problem.initial_m3, (count, 1))
    valves = np.tile(problem.simulator.initial_valves, (count, 1))
    for step in range(problem.steps):
        flow_m3h = scenarios.flow_m3h[:, :, problem.case_step[step]]
        batch = Batch(
            schedules[:, step], volume_m3, valves, flow_m3h, scenarios.loss_terms, continued=step > 0
        )
        after = problem.simulator.advance(problem, step, batch, details or watched > 0)
        volume_m3 = volumes_m3[:, step] = after.volume_m3
        valves = after.valves
        power_kw = after.states.power_kw
        energy_cost += problem.cost_step(step, power_kw)
        if network.metered:
            water_cost += power_kw[:, network.water_meters] @ problem.cost_per_kw[step, network.water_meters]
        if problem.market is not None:
            step_kwh[:, step] = power_kw[:, problem.market] * problem.step_s[step] / 3600
            own_kwh = problem.find_own_kw(step, power_kw) * problem.step_s[step] / 3600
            market_kwh[:, problem.case_step[step]] += step_kwh[:, step] - own_kwh
        peak_kw[:, step] = after.peak_kw
        faults[:, step] = after.states.faults
        if after.turning_m3 is not None:
            turns[step] = after.turning_m3
        if watched:
            limit_excess[:, step] = problem.stated_limits.excess(batch.settings, after.extremes)
        if details:
            kept.append(after)
    energy_cost += problem.billing.correct_for_tiers(step_kwh).sum(axis=1)
    if scenarios.price_error_per_kwh is not None:
        energy_cost += (scenarios.price_error_per_kwh * market_kwh).sum(axis=1)
    turning_m3 = np.broadcast_to(volumes_m3, (2, *volumes_m3.shape))
    if turns:
        turning_m3 = turning_m3.copy()
        turning_m3[:, :, list(turns)] = np.stack(list(turns.values()), axis=2)
    return Trajectories(
        volume_m3=volumes_m3,
        turning_m3=turning_m3,
        limit_excess=limit_excess,
        energy_cost=energy_cost - water_cost,
        water_cost=water_cost,
        market_kwh=market_kwh,
        risk_premium=price_risk.premium(market_kwh) if price_risk else np.zeros(count),
        start_cost=cost_starts(case, schedules > 0),
        step_peak_kw=peak_kw,
        peak_charge=problem.billing.charge_power(peak_kw),
        faults=faults,
        states=[after.states for after in kept],
        extremes=[after.extremes for after in kept],
    )
