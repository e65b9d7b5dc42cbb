"""The deterministic problem that every solver gets.

minimise     Σ_t  price_t · Δt · power(on_t, V_t)
subject to   V_{t+1} = V_t + Δt · inflow(on_t, V_t)       a steady state at the step's first levels
             low_t ≤ V_{t+1} ≤ high_t                     tank limits less margins; the final-level rule
             flow and pressure limits in each steady state, and the pumps' switching rules
"""

import copy
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.pumping.hydraulics import Zone, split_into_zones
from formulations.pumping.network import Network
from formulations.pumping.pools import assign_pumps, find_pools
from formulations.timeline import DAY_S, per_step, seconds_of_day

VOLUME_TOLERANCE_M3 = 1e-5
MOST_ZONE_MODES = 4_096


@dataclass(frozen=True)
class Modes:
    """The ways to run one zone: a row a mode."""

    zone: Zone
    counts: Ints
    """Running pumps in each of the problem's pools; zero for those of other zones."""
    on: Bools
    """One choice of pumps with those counts."""
    pools: list[int]

    def __len__(self) -> int:
        return len(self.counts)


class Problem:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.network = network = Network(case)
        self.steps, self.step_s = case.horizon.steps, case.horizon.step_s
        self.pools = find_pools(case)
        self.zones = split_into_zones(network, [pool.pumps for pool in self.pools])

        self.price_per_kwh = case.tariff.prices_per_kwh(case.horizon)
        self.cost_per_kw = self.price_per_kwh * case.horizon.step_hours
        self.source_head_m = np.zeros((self.steps, len(case.sources)))
        for column, source in enumerate(case.sources):
            self.source_head_m[:, column] = per_step(source.head_m, case.horizon)
        self.flow_m3h = np.array([per_step(f.flow_m3h, case.horizon) for f in case.flows]).reshape(
            -1, self.steps
        )
        self._flow_to_node = np.zeros((len(case.flows), network.nodes))
        for row, flow in enumerate(case.flows):
            self._flow_to_node[row, network.node_index[flow.node]] = 1 if row < len(case.inflows) else -1
        self.injection_m3s = self.injections_m3s(self.flow_m3h.T)

        levels_m = [(k.initial_level_m, k.min_level_m, k.max_level_m, *k.final_range_m) for k in case.tanks]
        self.initial_m3, self.min_m3, self.max_m3, self.final_min_m3, self.final_max_m3 = network.volume_m3(
            np.array(levels_m).T
        )
        self._set_limits(np.zeros((2, self.steps, network.tanks)))

    def injections_m3s(self, flow_m3h: Floats) -> Floats:
        """What enters at each node, given the case's inflows and demands on the last axis."""
        return flow_m3h @ self._flow_to_node / 3600

    def _set_limits(self, margins_m3: Floats) -> None:
        self.margins_m3 = margins_m3
        self.low_m3, self.high_m3 = self.min_m3 + margins_m3[0], self.max_m3 - margins_m3[1]
        self.low_m3[-1] = np.maximum(self.low_m3[-1], self.final_min_m3)
        self.high_m3[-1] = np.minimum(self.high_m3[-1], self.final_max_m3)

    def with_margins(self, margins_m3: Floats) -> Self:
        """The problem with other margins, indexed by (lower or upper, step, tank)."""
        other = copy.copy(self)
        other._set_limits(margins_m3)
        return other

    def is_steady(self, zone: Zone) -> bool:
        """Whether a zone has the same demands and source heads at every step."""
        heads_m = self.source_head_m[:, [node - self.network.tanks for node in zone.sources]]
        inputs = np.hstack([self.injection_m3s[:, zone.junctions], heads_m])
        return bool((inputs == inputs[0]).all())

    @cached_property
    def modes(self) -> list[Modes]:
        """One entry a zone."""
        return [self._modes_of(zone) for zone in self.zones]

    def _modes_of(self, zone: Zone) -> Modes:
        pools = [index for index, pool in enumerate(self.pools) if pool.pumps[0] in zone.pumps]
        choices = [range(len(self.pools[index].pumps) + 1) for index in pools]
        if (total := math.prod(map(len, choices))) > MOST_ZONE_MODES:
            names = ", ".join(self.case.pumps[pump].id for pump in zone.pumps)
            raise InputError(
                f"the pumps {names} act on each other and can run in {total} ways; the limit is "
                f"{MOST_ZONE_MODES}. Pumps count as one pool if their data and pipework are equal"
            )
        counts = np.zeros((total, len(self.pools)), np.int64)
        counts[:, pools] = list(itertools.product(*choices))
        return Modes(zone, counts, np.vstack([assign_pumps(self.pools, row[None]) for row in counts]), pools)

    def schedule_of(self, chosen: Ints) -> Bools:
        """The schedule that runs zone z in mode chosen[t, z] at step t."""
        counts = np.sum([modes.counts[column] for modes, column in zip(self.modes, chosen.T, strict=True)], 0)
        return assign_pumps(self.pools, counts)

    @cached_property
    def extreme_weights(self) -> Floats:
        """The secondary objective: minimise Σ weights[t, tank] · V_{t+1}. Each tank's range counts as one."""
        weights = np.zeros((self.steps, self.network.tanks))
        if not self.case.rules.level_extremes:
            return weights
        ends_s = np.array([seconds_of_day(moment) for moment in self.case.horizon.boundaries()[1:]])
        for extreme in self.case.rules.level_extremes:
            tank = self.network.node_index[extreme.tank]
            nearest = (ends_s - seconds_of_day(extreme.at) + self.step_s / 2) % DAY_S < self.step_s
            weights[nearest, tank] += 1 if extreme.aim == "lowest" else -1
        return np.asarray(weights / (self.max_m3 - self.min_m3))
