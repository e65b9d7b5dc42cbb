"""Whether a case's hydraulic step is stable.

Holding the levels for a step Δt maps an error e of the volumes to (I + Δt · J) e, with J = ∂ inflow / ∂ volume.
The eigenvalues λ of J are real and not positive, and the error grows, with alternating sign, if Δt · λ < -2. Two
tanks joined by a short pipe do that: each step carries far more water across than would level them.

A pipe's flow goes as the root of its head, so J is infinite where two heads meet. It is therefore taken by
differences over a share of each tank's range, and a step is unstable if it sustains a swing of that size.
"""

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.case.links import Valve
from formulations.pumping.hydraulics.zones import States, Zone, split_into_zones
from formulations.pumping.problem.problem import Problem

UNSTABLE_SWING = 0.05  # of a tank's range; a smaller one is left to the fine replay
# Others will run an .inp file on its own step, so that is changed only if it is grossly unstable.
UNSTABLE_EPANET_SWING = 0.25
REFINED_SWING = 0.01  # a refined step does not even overshoot at this size
MAX_EPANET_LINKS = 500  # the built-in solver's matrices are dense


def _find_zones(problem: Problem) -> list[Zone]:
    """Of an EPANET network, those that the built-in solver can stand in for."""
    if problem.zones or problem.network.links > MAX_EPANET_LINKS:
        return problem.zones
    foreign = {
        k for k, link in enumerate(problem.case.links) if isinstance(link, Valve) and link.kind == "epanet"
    }
    return [zone for zone in split_into_zones(problem.network) if foreign.isdisjoint(zone.links)]


def find_probes_m3(problem: Problem, zone: Zone) -> Floats:
    """The initial volumes, and those at which the zone's tanks come as near as they can to one head."""
    network = problem.network
    fills = np.array([[0.2], [0.5], [0.8]])
    heads_m = network.fixed_heads_m(
        problem.min_m3 + fills * (problem.max_m3 - problem.min_m3), problem.source_head_m[0]
    )
    common_m = np.unique(heads_m[:, [*zone.tanks, *zone.sources]])
    level_m = common_m[:, None] - [tank.bottom_m for tank in problem.case.tanks]
    return np.vstack([problem.initial_m3, network.volume_m3(level_m).clip(problem.min_m3, problem.max_m3)])


def _estimate_zone_rate_per_s(problem: Problem, zone: Zone, swing: float) -> float:
    network = problem.network
    tanks = len(zone.tanks)
    nudge_m3 = swing * np.diag(problem.max_m3 - problem.min_m3)[zone.tanks]
    probes_m3 = find_probes_m3(problem, zone)
    volume_m3 = (probes_m3[:, None] + np.vstack([nudge_m3, -nudge_m3])).reshape(-1, network.tanks)
    heads_m = network.fixed_heads_m(volume_m3, problem.source_head_m[0])
    all_on = network.setting_range[:, 1]
    pumps_off = np.where(np.arange(network.switches) < network.pumps, 0.0, all_on)
    rate_per_s = 0.0
    for settings in (pumps_off, all_on):
        states = States.blank(network, len(heads_m))
        try:
            zone.solve(settings, heads_m, problem.injection_m3s[:1], states)
        except ArithmeticError:  # no schedule need ever come here
            continue
        inflow_m3s = states.tank_inflow_m3s[:, zone.tanks].reshape(-1, 2, tanks, tanks)
        jacobian = (inflow_m3s[:, 0] - inflow_m3s[:, 1]) / (2 * nudge_m3.sum(axis=1))[:, None]
        # A pump that is driven off its curve says nothing of a schedule that keeps the limits.
        counts = (states.faults.reshape(len(probes_m3), -1) == 0).any(axis=1) | (settings is pumps_off)
        rate_per_s = max(rate_per_s, -np.linalg.eigvals(jacobian).real[counts].min(initial=0.0))
    return float(rate_per_s)


def _find_fastest_rate_per_s(problem: Problem, zones: list[Zone], swing: float) -> tuple[float, list[int]]:
    """The largest -λ, and the tanks of the zone that has it."""
    return max(
        ((_estimate_zone_rate_per_s(problem, zone, swing), zone.tanks) for zone in zones), default=(0.0, [])
    )


def find_stable_step(problem: Problem) -> tuple[int, list[str]] | None:
    """If the hydraulic step is unstable: a stable one in seconds that divides it, and the tanks that swing."""
    step_s = problem.case.hydraulic_step_s
    zones = [zone for zone in _find_zones(problem) if zone.tanks]
    rate_per_s, tanks = _find_fastest_rate_per_s(
        problem, zones, UNSTABLE_EPANET_SWING if problem.case.epanet else UNSTABLE_SWING
    )
    if step_s * rate_per_s <= 2:
        return None
    rate_per_s = max(rate_per_s, _find_fastest_rate_per_s(problem, zones, REFINED_SWING)[0])
    # Shorter steps than this would make the search too slow, and stop EPANET's rules.
    shortest_s = min(10, step_s)
    divisors_s = [s for s in range(shortest_s, step_s + 1) if step_s % s == 0]
    stable_s = max((s for s in divisors_s if s * rate_per_s <= 1), default=divisors_s[0])
    return stable_s, [problem.case.tanks[tank].id for tank in tanks]
