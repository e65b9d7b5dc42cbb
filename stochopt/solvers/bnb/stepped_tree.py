"""The tree of a problem whose steps come whole from a source.

Such steps are dear. So the tables predict every child, and only the promising ones take the exact step. A node
that is kept always holds the exact step's volumes and cost.
"""

from collections.abc import Callable, Sequence

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from formulations.compiled import in_parallel
from formulations.pumping.newton import WARNED
from formulations.pumping.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.steps import Batch, Step
from stochopt.budget import Budget
from stochopt.solvers.bnb.estimate import Estimate
from stochopt.solvers.bnb.merging import best_of_each_kind
from stochopt.solvers.bnb.passes import Diversity
from stochopt.solvers.bnb.step_tables import StepTables, settings_of
from stochopt.solvers.bnb.timers import Timers
from stochopt.solvers.bnb.tree import Effects, Nodes, Tree
from stochopt.solvers.bnb.twins import Twins

CHUNK_LINK_STEPS = 20_000  # fixed, so that results do not depend on the number of cores
BREACH_STEPS = 100.0  # what breaking a limit costs, in steps of running everything


class SteppedTree(Tree):
    """A third column of a node's origin numbers the state of the links that the file's controls work."""

    def __init__(self, problem: Problem, budget: Budget, tables: StepTables, timers: Timers, estimate: Estimate, available: Bools, quota: int) -> None:
        super().__init__(problem, budget, timers)
        self._source, self._tables, self._estimate, self._available = problem.source, tables, estimate, available
        self._quota, self._shortlist = quota, Diversity(problem, quota, by_switches=False, frugal=False)
        self._twins, self._valves = Twins(problem), problem.source.initial_valves[None]
        self._settled[:] = False
        self.finishers: list[tuple[float, Ints]] = []

    def root(self) -> Nodes:
        return super().root()._replace(origin=np.zeros((1, 3), np.int64))

    def _effects(self, step: int, nodes: Nodes) -> Effects:
        effects, tanks = self._tables.effects(step, self._tables.stores.fill(nodes.volume_m3)), len(self._tables.stores)
        faults = ~self._available[step, :, None] | self._twins.mirrored(nodes.switches)
        gain_m3 = self._tables.stores.shared_out_m3(effects[..., :tanks])
        return Effects(nodes.volume_m3, gain_m3, np.zeros(effects[..., tanks:-1].shape), faults.astype(np.uint8))

    def _modes(self, nodes: Nodes) -> Ints:
        return np.column_stack(np.unravel_index(nodes.origin[:, 1], self._sizes))

    def _predicted(self, step: int, parents: Nodes) -> Nodes:
        """Children whose costs leave out this step's energy."""
        problem, tables, estimate = self.problem, self._tables, self._estimate
        mode_cost = tables.effects(step, tables.stores.fill(parents.volume_m3)) @ estimate.prices[step]

        def ranked(nodes: Nodes) -> Nodes:
            if problem.case.rules.full_tank == "closes":
                nodes = nodes._replace(volume_m3=np.minimum(nodes.volume_m3, problem.max_m3))
            cost = mode_cost[self._modes(nodes) + self._zone_start[:-1], nodes.origin[:, :1]].sum(axis=1)
            nodes = nodes._replace(rank=nodes.cost + cost + estimate(step + 1, nodes))
            most = 20 * self._quota
            return nodes.take(np.sort(np.argpartition(nodes.rank, most)[:most])) if nodes.size > most else nodes

        return super().children(step, parents, ranked)

    def _advanced(self, step: int, batch: Batch) -> list[Step]:
        chunk = int(np.clip(CHUNK_LINK_STEPS // self.problem.network.links, 4, 512))

        def advance(first: int) -> Step:
            self.budget.check()
            rows = slice(first, first + chunk)
            return self._source.advance(self.problem, step, Batch(batch.settings[rows], batch.volume_m3[rows], batch.valves[rows]))

        return in_parallel(advance, range(0, len(batch.settings), chunk))

    def _kinds(self, parents: Nodes, nodes: Nodes) -> tuple[Ints, Ints]:
        """Children that take the same exact step are of one kind. Returns a child of each kind, and each child's."""
        state = np.column_stack([parents.volume_m3, parents.origin[:, 2]])
        _, same_state = np.unique(state, axis=0, return_inverse=True)
        # Sorted by the choice first, since each state starts from the last one's flows.
        key = self._twins.first_alike(nodes.origin[:, 1]) * parents.size + same_state.ravel()[nodes.origin[:, 0]]
        _, firsts, kinds = np.unique(key, return_index=True, return_inverse=True)
        return firsts, kinds

    def _shortlisted(self, parents: Nodes, nodes: Nodes) -> Nodes:
        firsts, kinds = self._kinds(parents, nodes)
        if len(firsts) <= self._quota:
            return nodes
        best = best_of_each_kind(kinds[:, None], nodes.rank)
        labelled = nodes.take(best)._replace(origin=kinds[best, None])
        return nodes.take(np.flatnonzero(np.isin(kinds, self._shortlist.select(labelled).origin)))

    def children(self, step: int, nodes: Nodes, sift: Callable[[Nodes], Nodes], limits: bool = True) -> Nodes:
        """If no child keeps the limits, all go on at a price, so that a pass ends with the nearest miss."""
        problem, parents, step_cost = self.problem, nodes, self._estimate.step_cost
        nodes = self._predicted(step, parents)
        if not nodes.size:
            return nodes
        nodes = self._shortlisted(parents, nodes)
        firsts, kinds = self._kinds(parents, nodes)
        nodes, kinds = self._twins.distinct(nodes, kinds)
        _, firsts = np.unique(kinds, return_index=True)
        rows = nodes.origin[firsts, 0]
        settings = settings_of(problem, self._modes(nodes.take(firsts)))
        steps = self._advanced(step, Batch(settings, parents.volume_m3[rows], self._valves[parents.origin[rows, 2]]))
        volume_m3, valves, peak_kw, power_kw, faults = (
            np.concatenate(part)[kinds]
            for part in zip(*((*after[:3], after.states.power_kw, after.states.faults) for after in steps), strict=True)
        )
        miss_m3 = np.maximum(problem.low_m3[step] - volume_m3, volume_m3 - problem.high_m3[step])
        breach = ((miss_m3 > VOLUME_TOLERANCE_M3) * (0.01 + miss_m3 / (problem.max_m3 - problem.min_m3))).sum(axis=1)
        breach += 0.1 * ((faults & ~np.uint8(WARNED) > 0) | (peak_kw > problem.power_limit_kw))
        cost = nodes.cost + power_kw @ problem.cost_per_kw[step] + step_cost * (BREACH_STEPS * breach + (faults > 0))
        self._valves, valve_state = np.unique(valves, axis=0, return_inverse=True)
        nodes = Nodes(np.column_stack([nodes.origin, valve_state.ravel()]), volume_m3, cost, nodes.switches, cost)
        self.clean = not breach.all()
        return sift(nodes if breach.all() else nodes.take(np.flatnonzero(breach == 0)))

    def cheapest(self, origins: Sequence[Ints], nodes: Nodes) -> tuple[Floats, float]:
        self.finishers = [(float(nodes.cost[row]), self.chosen(origins, row)) for row in np.argsort(nodes.cost)[:200]]
        return super().cheapest(origins, nodes)
