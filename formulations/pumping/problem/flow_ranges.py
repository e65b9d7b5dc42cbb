"""A relaxation of variable speeds, in which a station's modes are ranges of its total flow.

Given that flow, the rest of the zone does not depend on which pumps deliver it, and the head that they must give rises
with it. `station_power` bounds the power for that flow and head over all speeds. Switching rules, outages, and limits
on pressures and on other flows are left out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.constants import GRAVITY_M_S2
from formulations.pumping.hydraulics import newton
from formulations.pumping.hydraulics.zones import States, Zone
from formulations.pumping.problem.enclosure import BoxGrid, Enclosure, RelaxedModes
from formulations.pumping.problem.parallel_pumps import follow_branch, group_parallel_pumps
from formulations.pumping.problem.power_ranges import find_power_range_kw, find_pump_power_ranges_kw
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.station_power import bound_station_power, price_pump

RATED_CELLS = 2_000
HEADS = 600
# On flow, as shares of the power that lifts it by the shut-off head.
PRICES = np.r_[0, np.geomspace(0.05, 30, 127)]


class Station(NamedTuple):
    """Pumps in parallel, each with any pipes and valves of its own."""

    branches: list[tuple[int, ...]]
    suction: int
    delivery: int


def find_station(problem: Problem, zone: Zone) -> Station | None:
    """A zone's switches as one station with a tank or a source at one end, if they are that."""
    network = problem.network
    branches = [branch for pool in problem.pools for branch in pool.branches if branch[0] in zone.switches]
    pumps = [problem.case.pumps[branch[0]] for branch in branches]
    is_one_station = (
        any({branch[0] for branch in branches} <= set(station) for station in group_parallel_pumps(problem))
        and set(zone.switches) <= {link for branch in branches for link in branch}
        and all(pump.head_m_by_flow_m3s for pump in pumps)
        and len({network.tariff_of[branch[0]] for branch in branches}) == 1
        and not any(
            link >= network.switches for links in network.logic.links for link in links if link in zone.links
        )
    )
    if not (branches and is_one_station):
        return None
    ends = [follow_branch(problem, branches[0], side) for side in (0, 1)]
    if min(ends) >= network.fixed_nodes:
        return None
    return Station(branches, *ends) if max(ends) not in zone.circuit(_stop_pumps(problem)).cut_off else None


def _stop_pumps(problem: Problem) -> Floats:
    network = problem.network
    return np.where(network.closable, 0.0, network.setting_range[:, 1])


def _force_flow(
    problem: Problem, zone: Zone, station: Station, steps: Ints, fixed_head_m: Floats, flows_m3s: Floats
) -> tuple[Floats, Floats]:
    """By (flow, row of heads): the inflows of the zone's tanks, and the heads at the station's two ends."""
    network = problem.network
    forced_m3s = np.zeros((len(flows_m3s) * len(steps), network.nodes))
    forced_m3s[:, station.suction] -= flows_m3s.repeat(len(steps))
    forced_m3s[:, station.delivery] += flows_m3s.repeat(len(steps))
    heads_m = np.tile(fixed_head_m, (len(flows_m3s), 1))
    injection_m3s = np.tile(problem.injection_m3s[steps], (len(flows_m3s), 1)) + forced_m3s
    states = zone.solve(
        _stop_pumps(problem), heads_m, injection_m3s, States.blank(network, len(heads_m), True)
    )
    states.node_head_m[:, : network.fixed_nodes] = heads_m
    inflow_m3s = (states.tank_inflow_m3s + forced_m3s[:, : network.tanks])[:, zone.tanks]
    ends_m = states.node_head_m[:, [station.suction, station.delivery]]
    return inflow_m3s.reshape(len(flows_m3s), len(steps), -1), ends_m.reshape(len(flows_m3s), len(steps), 2)


def _tabulate_pump(problem: Problem, branch: tuple[int, ...]) -> tuple[Floats, Floats, Floats, float, Floats]:
    """The first arguments of `price_pump`. A throttle of its own counts as wide open."""
    network = problem.network
    pump = problem.case.pumps[branch[0]]
    edges_m3s = np.linspace(*pump.rated_range_m3s, RATED_CELLS + 1)
    low_m3s = np.maximum(edges_m3s[:-1] - newton.FLOW_TOLERANCE_M3S, 0)
    high_m3s = edges_m3s[1:] + newton.FLOW_TOLERANCE_M3S
    linear, quadratic = network.loss_terms[list(branch[1:])][:, [newton.LINEAR, newton.QUADRATIC]].sum(axis=0)
    # Over s², the loss at the flow s r is at least this.
    lost_m = linear * low_m3s / pump.max_speed + quadratic * low_m3s**2
    most_head_m = np.polyval(pump.head_coefficients[::-1], low_m3s) - lost_m + newton.HEAD_TOLERANCE_M
    least_kw, _ = find_power_range_kw(
        pump, network.loss_terms[branch[0], newton.POWER_FACTOR], (low_m3s, high_m3s)
    )
    within_limit = (pump.stated_range_m3s[1] + newton.FLOW_TOLERANCE_M3S) / np.maximum(low_m3s, 1e-12)
    return high_m3s, most_head_m, least_kw, pump.min_speed, np.minimum(pump.max_speed, within_limit)


@dataclass(frozen=True)
class FlowRanges(RelaxedModes):
    """Mode 0 is the station at rest, and mode k delivers between `flows_m3s[k - 1]` and `flows_m3s[k]`."""

    station: Station
    flows_m3s: Floats
    heads_m: Floats
    least_kw: Floats
    """By (head, mode): for that head or more."""
    most_kw: float

    @classmethod
    def of(cls, problem: Problem, zone: Zone, station: Station, count: int) -> "FlowRanges":
        network = problem.network
        curves = [_tabulate_pump(problem, branch) for branch in station.branches]
        steps = np.arange(problem.steps).repeat(2)
        limits_m3 = np.tile([problem.min_m3 - 1e-3, problem.max_m3 + 1e-3], (problem.steps, 1))
        fixed_head_m = network.fixed_heads_m(limits_m3, problem.source_head_m[steps])
        at_rest_m = _force_flow(problem, zone, station, steps, fixed_head_m, np.zeros(1))[1][0]
        lowest_m = float((at_rest_m[::2, 1] - at_rest_m[1::2, 0]).min())
        highest_m = max(float((head_m * speed**2).max()) for _, head_m, _, _, speed in curves)
        heads_m = np.linspace(lowest_m, max(highest_m, lowest_m) + 1e-3, HEADS)
        most_m3s = sum(
            (flow_m3s * speed).max(where=(head_m * speed**2 >= lowest_m) | (lowest_m <= 0), initial=0.0)
            for flow_m3s, head_m, _, _, speed in curves
        )
        flows_m3s = np.linspace(0, most_m3s, count + 1)
        prices = PRICES * GRAVITY_M_S2 * highest_m
        sums = np.sort([price_pump(*curve, heads_m, prices) for curve in curves], axis=0).cumsum(axis=0)
        running_kw = bound_station_power(sums, prices, flows_m3s[:-1])
        most_kw = find_pump_power_ranges_kw(problem)[[branch[0] for branch in station.branches], 1].sum()
        no_switches = np.zeros((count + 1, 0))
        return cls(
            zone,
            no_switches.astype(np.int64),
            no_switches,
            no_switches,
            station,
            flows_m3s,
            heads_m,
            least_kw=np.column_stack([np.zeros(HEADS), running_kw]),
            most_kw=float(most_kw),
        )

    def enclose(self, problem: Problem, grid: BoxGrid, step_of: Ints, fixed_head_m: Floats) -> Enclosure:
        """At one corner each tank's inflow moves one way with the station's flow, so its extremes are at the ends."""
        inflow_m3s, ends_m = _force_flow(
            problem, self.zone, self.station, step_of, fixed_head_m, self.flows_m3s
        )
        total_m3s = inflow_m3s.sum(axis=2)
        least_m3s, most_m3s = (
            np.stack(
                [*(inflow_m3s[:, rows, k] for k, rows in enumerate(alone)), total_m3s[:, together]], axis=2
            )
            for alone, together in ((grid.alone_high, grid.highest), (grid.alone_low, grid.lowest))
        )
        modes = np.arange(len(self))
        below = np.maximum(modes - 1, 0)
        needed_m = (ends_m[:, grid.lowest, 1] - ends_m[:, grid.highest, 0])[below]
        least_kw = self.least_kw[
            np.maximum(np.searchsorted(self.heads_m, needed_m, "right") - 1, 0), modes[:, None]
        ]
        possible = least_kw <= self.most_kw
        on_tariff = np.eye(problem.network.meters)[problem.network.tariff_of[self.station.branches[0][0]]]
        return Enclosure(
            np.minimum(least_m3s[below], least_m3s),
            np.maximum(most_m3s[below], most_m3s),
            np.where(possible, least_kw, 0)[..., None] * on_tariff,
            (self.most_kw * (modes[:, None] > 0) * possible)[..., None] * on_tariff,
            possible,
        )


def list_adjustable_zones(problem: Problem) -> list[int]:
    return [z for z, zone in enumerate(problem.zones) if problem.network.adjustable[zone.switches].any()]


def relax_speeds(problem: Problem, ranges: int) -> Problem | None:
    """The problem with that many ranges of flow in each adjustable zone, for bounds. None if one is no station."""
    relaxed = problem.replace(modes=list(problem.modes), switching_rules=[])
    for z in list_adjustable_zones(problem):
        if (station := find_station(problem, problem.zones[z])) is None:
            return None
        relaxed.modes[z] = FlowRanges.of(problem, problem.zones[z], station, ranges)
    return relaxed
