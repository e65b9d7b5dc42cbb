"""The search tree of a time-ordered search: a layer is a step, and a branch is a configuration of the network.

A node holds the exact volumes, cost and timer states that its branches lead to; nothing is ever rounded.
Whatever else its future depends on is kept by trackers.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.problem.steps import Batch
from stochopt.runtime.budget import Budget
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.branching import branch
from stochopt.solvers.tree.nodes import Nodes, Tracker, join_nodes

CHUNK_NODES = 2_048  # fixed, so that results do not depend on the number of cores
CHUNK_CHILDREN = 1_000_000
MIN_CHUNK_NODES = 256  # fewer are not worth a second core


class Effects(NamedTuple):
    """What a step does. All but the first are indexed by (mode of any zone, node)."""

    idle_m3: Floats
    """Each node's volumes before any zone's share is added."""
    gain_m3: Floats
    power_kw: Floats
    faults: NDArray[np.uint8]


def make_root(problem: Problem, automata: SwitchingAutomata) -> Nodes:
    rule_states = np.zeros((1, 2 * len(automata.states)), np.int16)
    return Nodes(
        np.zeros((1, 2), np.int64), problem.initial_m3[None], np.zeros(1), rule_states, np.zeros(1), {}
    )


class Tree:
    """The branching of one problem: from the nodes of a layer to their children."""

    nodes_a_cell = 2.5
    """How many a beam merges into one, on average."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        trackers: Sequence[Tracker] = (),
        exact: bool = False,
        automata: SwitchingAutomata | None = None,
        available: Bools | None = None,
    ) -> None:
        """In an `exact` tree each child also takes the evaluator's own step, with its cut-outs and its flows."""
        self.trackers = trackers
        self._exact = exact
        self.problem = problem
        self.budget = budget
        self.automata = automata or SwitchingAutomata(problem)
        self._sizes = [len(modes) for modes in problem.modes]
        self._available = problem.modes_in_service if available is None else available
        self._zone_start = np.cumsum([0, *self._sizes])
        by_zone = np.add.reduceat(self._available.astype(np.int64), self._zone_start[:-1], axis=1)
        self._most_children = max(int(by_zone.prod(axis=1).max()), 1)
        # A tank's limits are tested as soon as the last zone that feeds it has been chosen.
        self._settled = np.ones((len(self._sizes), problem.network.tanks), bool)
        for index, zone in enumerate(problem.stations):
            self._settled[:index, zone.tanks] = False
        if exact and problem.cut_outs:  # what one holds back also fails to reach the next tank
            self._settled[:] = False

    def with_tracker(self, tracker: Tracker) -> Self:
        other = copy.copy(self)
        other.trackers = [*self.trackers, tracker]
        return other

    @property
    def strata(self) -> int:
        return math.prod(tracker.strata for tracker in self.trackers)

    def root(self) -> Nodes:
        columns = {name: column for tracker in self.trackers for name, column in tracker.root().items()}
        return make_root(self.problem, self.automata).with_state(**columns)

    def stratify(self, nodes: Nodes) -> Ints:
        stratum = np.zeros(nodes.size, np.int64)
        for tracker in self.trackers:
            stratum = stratum * tracker.strata + tracker.stratify(nodes)
        return stratum

    def identify(self, nodes: Nodes) -> np.ndarray:
        """A row a node: what two of equal volumes must share, for their futures to be the same."""
        return np.column_stack([nodes.rule_states, *(c for t in self.trackers for c in t.identify(nodes))])

    def _locate_modes(self, nodes: Nodes) -> tuple[Ints, Ints]:
        """The places in `Effects` of the modes that led to each node, by (node, zone)."""
        return self.problem.decode_modes(nodes.choice) + self._zone_start[:-1], nodes.parent[:, None]

    def expand(self, step: int, nodes: Nodes, sift: Callable[[Nodes], Nodes], limits: bool = True) -> Nodes:
        """The children that keep the rules and, if asked, the level limits. `sift` thins each batch."""
        for tracker in self.trackers:
            tracker.enter(step, nodes)
        return self._branch_in_chunks(
            step, nodes, lambda batch: self._track(step, nodes, batch, sift), limits
        )

    def _track(self, step: int, parents: Nodes, children: Nodes, sift: Callable[[Nodes], Nodes]) -> Nodes:
        for costly in (False, True):
            children = sift(children) if costly and children.size else children
            for tracker in self.trackers:
                if tracker.is_costly == costly and children.size:
                    children = tracker.advance(step, parents, children)
        return children

    def _branch_in_chunks(
        self, step: int, nodes: Nodes, finish: Callable[[Nodes], Nodes], limits: bool = True
    ) -> Nodes:
        self.budget.spend_nodes(nodes.size)
        chunk = int(np.clip(CHUNK_CHILDREN // self._most_children, 1, CHUNK_NODES))
        chunk = min(chunk, max(-(-nodes.size // 2), MIN_CHUNK_NODES))

        def expand(first: int) -> Nodes:
            self.budget.check()
            parents = nodes.between(first, first + chunk)
            effects = self._compute_effects(step, parents)
            children = self._branch(step, parents, effects, limits)
            if self._exact or self.problem.has_site or any(tracker.needs_power for tracker in self.trackers):
                power_kw = effects.power_kw[self._locate_modes(children)].sum(axis=1)
                children = children.with_state(power_kw=power_kw)
            if self.problem.has_site:  # the zones share the surplus, so it counts only once all are chosen
                cost = children.cost - self.problem.own_saving_per_kw[step] * self.problem.find_own_kw(
                    step, power_kw
                )
                children = children._replace(cost=cost, rank=cost)
            if self._exact and children.size:
                children = self._step_exactly(step, parents, children)
            children.parent[:] += first
            return finish(children)

        return join_nodes(map_in_parallel(expand, range(0, nodes.size, chunk)))

    def _step_exactly(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        problem = self.problem
        children = children.take(np.argsort(children.choice, kind="stable"))
        batch = Batch(problem.decode_settings(children.choice), parents.volume_m3[children.parent])
        after = problem.simulator.advance(problem, step, batch, details=True)
        power_kw = after.states.power_kw
        cost = (
            children.cost
            + problem.cost_step(step, power_kw)
            - problem.cost_step(step, children.state["power_kw"])
        )
        children = children._replace(volume_m3=after.volume_m3, cost=cost, rank=cost)
        children = children.with_state(power_kw=power_kw, link_flow_m3s=after.states.link_flow_m3s)
        miss_m3 = problem.measure_miss_m3(after.volume_m3, step).max(axis=1)
        return children.take(np.flatnonzero(miss_m3 <= VOLUME_TOLERANCE_M3))

    def _compute_effects(self, step: int, nodes: Nodes) -> Effects:
        problem = self.problem
        network = self.problem.network
        automata = self.automata
        fixed_head_m = network.fixed_heads_m(nodes.volume_m3, problem.source_head_m[step])
        injection_m3s = problem.injection_m3s[step : step + 1]
        modes = len(automata.counts)
        inflow_m3s = np.zeros((modes, nodes.size, network.tanks))
        power_kw = np.zeros((modes, nodes.size, network.meters))
        faults = np.repeat(~self._available[step, :, None], nodes.size, axis=1).astype(np.uint8)
        no_details = np.empty((0, 0))
        limits = problem.limits_at(step)
        ways = (
            (zone_modes.zone, settings) for zone_modes in problem.modes for settings in zone_modes.settings
        )
        for mode, (zone, settings) in enumerate(ways):
            into = States(inflow_m3s[mode], power_kw[mode], faults[mode], no_details, no_details, no_details)
            zone.solve(settings, fixed_head_m, injection_m3s, into, limits=limits)
        idle_m3 = nodes.volume_m3 + problem.step_s[step] * injection_m3s[:, : network.tanks]
        return Effects(idle_m3, problem.step_s[step] * inflow_m3s, power_kw, faults)

    def _branch(self, step: int, nodes: Nodes, effects: Effects, limits: bool) -> Nodes:
        problem = self.problem
        network = self.problem.network
        automata = self.automata
        idle_m3, gain_m3, power_kw, faults = effects
        most = nodes.size * self._most_children
        origin = np.empty((most, 2), np.int64)
        volume_m3 = np.empty((most, network.tanks))
        cost = np.empty(most)
        rule_states = np.empty((most, nodes.rule_states.shape[1]), np.int16)
        count = branch(
            idle_m3,
            nodes.cost,
            nodes.rule_states,
            self._zone_start,
            gain_m3,
            power_kw,
            problem.cost_per_kw[step],
            len(network.tariffs),
            problem.power_limit_kw[step],
            faults,
            automata.counts,
            automata.moves,
            automata.move_costs,
            automata.max_starts,
            step == problem.steps - 1,
            np.where(self._settled & limits, problem.low_m3[step] - VOLUME_TOLERANCE_M3, -np.inf),
            np.where(self._settled & limits, problem.high_m3[step] + VOLUME_TOLERANCE_M3, np.inf),
            origin,
            volume_m3,
            cost,
            rule_states,
        )
        return Nodes(origin, volume_m3, cost, rule_states, cost, {}).between(0, count)
