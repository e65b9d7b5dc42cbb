"""Guaranteed ranges of flows and heads, from which the nonlinear model takes its bounds and big-M values.

First from the laws alone. Water never runs uphill, so a link lies either on a path between two fixed heads
with no pump on it, and then loses at most their difference; or all its flow is pumped or drawn somewhere.
Then, in zones with few modes and nothing to adjust, from enclosures of each mode over a grid of levels.
Those also give planes that no steady state strays from by more than a known amount.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.hydraulics.newton import LINEAR, OFFSET, QUADRATIC
from formulations.pumping.models.planes import Planes, fit_weighted_planes
from formulations.pumping.problem.enclosure import Enclosure, ModeRanges, find_flow_at, solve_each_mode
from formulations.pumping.problem.modes import Modes
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem

MAX_STATES = 60_000  # solved for a zone's enclosures
MAX_BOXES = 256
# A variable whose range is no wider than an engine's tolerance, 1e-6, gets fixed at an arbitrary point of it.
# Equations between such variables then fail, and the engine calls a feasible model infeasible. So every range
# that is derived here is widened far beyond that tolerance.
FLOW_SLACK_M3S = 1e-4
HEAD_SLACK_M = 1e-2
PLANE_SLACK = 1e-5


@dataclass(frozen=True)
class Envelope:
    planes: Planes
    error: Floats
    """By (step, mode, least or most, output): how far the truth can be from the plane."""


class Ranges:
    def __init__(self, problem: Problem, by_modes: bool = True) -> None:
        self._problem = problem
        network = problem.network
        limits_m3 = np.array([problem.min_m3, problem.max_m3])
        fixed_m = np.array([network.fixed_heads_m(limits_m3, heads).T for heads in problem.source_head_m])
        self.idle_head_m = float(fixed_m.min())
        """Stands for the head of junctions that shut links have cut off."""
        self.flow_m3s = np.array([self._bound_flows_m3s(t, np.ptp(fixed_m[t])) for t in range(problem.steps)])
        """By (step, link, least or most), while the link is open."""
        self.head_m = np.empty((problem.steps, network.nodes, 2))
        self.head_m[:, : network.fixed_nodes] = fixed_m
        self._alike_links = [group for pool in problem.pools for group in np.transpose(pool.branches)]
        self._alike_nodes = [group for links in self._alike_links for group in network.ends[links].T]
        self.envelopes: dict[int, Envelope] = {}
        for z, modes in enumerate(problem.modes):
            zone = modes.zone
            reach_m = self._bound_drops_m()[:, zone.links].sum(axis=1)
            self.head_m[:, zone.junctions] = np.column_stack(
                [fixed_m.min() - reach_m, fixed_m.max() + reach_m]
            )[:, None]
            corners = MAX_STATES / len(modes) / len(problem.find_distinct_steps(zone)[0])
            root = 1 / max(len(zone.tanks), 1)
            blocks = min(math.floor(corners**root) - 1, round(MAX_BOXES**root))
            if by_modes and blocks >= 1 and not network.adjustable[zone.switches].any():
                self.envelopes[z] = self._enclose(modes, blocks)

    def _bound_flows_m3s(self, t: int, fall_m: float) -> Floats:
        network = self._problem.network
        pumped_m3s = network.rated_range_m3s * network.setting_range[: network.pumps]
        driven_m3s = (
            pumped_m3s[:, 1].sum() + np.abs(self._problem.injection_m3s[t, network.fixed_nodes :]).sum()
        )
        most_m3s = np.array(
            [
                max(find_flow_at(law, np.array(fall_m)), driven_m3s)
                for law in network.loss_terms[network.pumps :]
            ]
        )
        flows_m3s = np.vstack([pumped_m3s, np.outer(most_m3s + FLOW_SLACK_M3S, [-1, 1])])
        return flows_m3s.clip(network.stated_range_m3s[:, :1], network.stated_range_m3s[:, 1:])

    def _bound_drops_m(self) -> Floats:
        """By (step, link): the most head that an open link can lose or add."""
        network = self._problem.network
        flow = np.abs(self.flow_m3s).max(axis=2)
        factors = network.apply_settings(network.setting_range[:, 0]).law_factors
        loss_terms = network.loss_terms if factors is None else network.loss_terms * factors
        drop_m = loss_terms[:, LINEAR] * flow + loss_terms[:, QUADRATIC] * flow**2
        drop_m[:, : network.pumps] = (
            -network.loss_terms[: network.pumps, OFFSET] * network.setting_range[: network.pumps, 1] ** 2
        )
        return np.asarray(drop_m)

    def _enclose(self, modes: Modes, blocks: int) -> Envelope:
        problem = self._problem
        zone = modes.zone
        tanks = modes.zone.tanks
        steps, same_as = problem.find_distinct_steps(zone)
        limits_m3 = problem.min_m3 - VOLUME_TOLERANCE_M3, problem.max_m3 + VOLUME_TOLERANCE_M3
        edges_m3 = np.tile(np.linspace(*limits_m3, blocks + 1), (len(steps), 1, 1))
        edges_m3[0] = problem.initial_m3
        index = np.indices([blocks] * len(tanks)).reshape(len(tanks), blocks ** len(tanks)).T
        edges = problem.fill(edges_m3)
        low, high = (edges[:, index + side, np.array(tanks, int)] for side in (0, 1))

        def summarise(ranges: ModeRanges, found: Enclosure) -> tuple[Any, ...]:
            possible = found.possible.reshape(len(steps), -1, 1)

            def hull(least: Floats, most: Floats) -> Floats:
                """Over the possible boxes: by (step, least or most, column)."""
                shape = (*possible.shape[:2], least.shape[-1])
                least = least.reshape(shape).min(axis=1, where=possible, initial=np.inf)
                return np.stack(
                    [least, most.reshape(shape).max(axis=1, where=possible, initial=-np.inf)], axis=1
                )

            flows = np.tile(np.array([np.inf, -np.inf])[:, None, None], (1, possible.size, len(zone.links)))
            for link in zone.circuit(ranges.settings).open_links:
                flows[:, :, zone.links.index(link)] = ranges.flow_range_m3s(link)
            heads = np.nan_to_num(ranges.states.node_head_m[:, zone.junctions], nan=self.idle_head_m)
            least = np.hstack([found.least_inflow_m3s[:, :-1], found.least_power_kw]).reshape(
                *low.shape[:2], -1
            )
            most = np.hstack([found.most_inflow_m3s[:, :-1], found.most_power_kw]).reshape(least.shape)
            terms = fit_weighted_planes((low + high) / 2, (least + most) / 2, possible[..., 0].astype(float))
            middle = terms[:, :1] + (low + high) / 2 @ terms[:, 1:]
            swing = (high - low) / 2 @ np.abs(terms[:, 1:])
            error = hull(least - middle - swing, most - middle + swing)
            heads_m = hull(heads[ranges.grid.lowest], heads[ranges.grid.highest])
            return terms, hull(low, high), possible.any(axis=(1, 2)), error, hull(*flows), heads_m

        results = solve_each_mode(
            summarise, problem, modes, steps, edges_m3, np.ones([blocks] * len(tanks), bool)
        )
        terms, box, usable, error, flows, heads = (
            np.stack(part, axis=1)[same_as] for part in zip(*results, strict=True)
        )
        self._narrow(self.flow_m3s, zone.links, flows, FLOW_SLACK_M3S, self._alike_links)
        self._narrow(self.head_m, zone.junctions, heads, HEAD_SLACK_M, self._alike_nodes)
        error = np.nan_to_num(error, posinf=0, neginf=0) + PLANE_SLACK * (1 + np.abs(terms[:, :, :1])) * [
            [-1],
            [1],
        ]
        return Envelope(Planes(terms, box, usable.astype(bool)), error)

    @staticmethod
    def _narrow(known: Floats, columns: list[int], by_mode: Floats, slack: float, alike: list[Ints]) -> None:
        """`by_mode` is indexed by (step, mode, least or most, one of `columns`)."""
        least = np.full(known.shape[:2], np.inf)
        most = np.full(known.shape[:2], -np.inf)
        least[:, columns] = by_mode[:, :, 0].min(axis=1) - slack
        most[:, columns] = by_mode[:, :, 1].max(axis=1) + slack
        for group in alike:  # a mode runs the first pumps of a pool, but a schedule may run any
            least[:, group] = least[:, group].min(axis=1)[:, None]
            most[:, group] = most[:, group].max(axis=1)[:, None]
        narrowed = np.stack([np.maximum(known[..., 0], least), np.minimum(known[..., 1], most)], axis=-1)
        # An empty range belongs to another zone, or to a link that no usable mode opens.
        np.copyto(known, narrowed, where=narrowed[..., :1] <= narrowed[..., 1:])
