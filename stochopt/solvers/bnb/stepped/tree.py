"""The tree of a stepped problem.

Exact steps are dear. So the tables predict every child, and only the promising ones take the exact step. A node
that is kept always holds the exact step's volumes and cost.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from formulations.compiled import in_parallel
from formulations.pumping.newton import breaks_limits
from formulations.pumping.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.steps import Batch
from stochopt.budget import Budget
from stochopt.solvers.bnb.merging import best_of_each_kind
from stochopt.solvers.bnb.passes import Diversity
from stochopt.solvers.bnb.stepped.estimate import Estimate
from stochopt.solvers.bnb.stepped.tables import settings_of
from stochopt.solvers.bnb.stepped.twins import Twins
from stochopt.solvers.bnb.tree import Effects, Nodes, Tree

CHUNK_LINK_STEPS = 20_000  # fixed, so that results do not depend on the number of cores
NODES_A_CELL_IN_ONE_STORE = (
    1.2  # there the estimate ranks well, and near nodes differ in which limits they touch
)
PREDICTIONS_A_STEP = 20
BREACH_STEPS = 100.0  # what missing a limit by a whole tank costs, in steps of running everything
FINISHERS = 100


def chunk_size(problem: Problem) -> int:
    return int(np.clip(CHUNK_LINK_STEPS // problem.network.links, 4, 512))


def exact_steps(problem: Problem, step: int, batch: Batch, chunk: int, budget: Budget) -> list[np.ndarray]:
    """Each state's volumes, valves, peak, power and faults, worked out in chunks on all cores."""

    def advance(first: int) -> tuple[np.ndarray, ...]:
        budget.check()
        after = problem.source.advance(problem, step, batch.part(slice(first, first + chunk)))
        return after.volume_m3, after.valves, after.peak_kw, after.states.power_kw, after.states.faults

    parts = in_parallel(advance, range(0, len(batch.volume_m3), chunk))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def breaches(problem: Problem, step: int, volume_m3: Floats, peak_kw: Floats, faults: np.ndarray) -> Floats:
    """For each state: a tenth for each limit that the step breaks, and the fills by which levels miss theirs."""
    miss_m3 = np.maximum(problem.low_m3[step] - volume_m3, volume_m3 - problem.high_m3[step])
    levels = (miss_m3 > VOLUME_TOLERANCE_M3) * (0.1 + miss_m3 / (problem.max_m3 - problem.min_m3))
    return np.asarray(levels.sum(axis=1) + 0.1 * (breaks_limits(faults) | (peak_kw > problem.power_limit_kw)))


def penalty_steps(breach: Floats, faults: np.ndarray) -> Floats:
    """A schedule without a warning of EPANET's is preferred."""
    return np.asarray(BREACH_STEPS * breach + (faults > 0))


class SteppedTree(Tree):
    """For one pass. A third column of a node's origin numbers the state of the links that controls work."""

    def __init__(
        self,
        estimate: Estimate,
        twins: Twins,
        width: int,
        banned: Collection[tuple[int, int]],
        budget: Budget,
    ) -> None:
        super().__init__(estimate.problem, budget, estimate.timers, estimate.available)
        self._estimate, self._tables, self._twins, self._banned = estimate, estimate.tables, twins, banned
        if len(self._tables.stores) == 1:
            self.nodes_a_cell = NODES_A_CELL_IN_ONE_STORE
        self._quota = width
        self._shortlist = Diversity(self, width, by_switches=False, frugal=False)
        self._valves, self._single_file = self.problem.source.initial_valves[None], True
        self._settled[:] = False  # predicted volumes are not held to the limits
        self.finishers: list[tuple[float, Ints]] = []
        """The cost and modes of the last layer's best schedules, the best first."""

    def root(self) -> Nodes:
        return super().root()._replace(origin=np.zeros((1, 3), np.int64))

    def _effects(self, step: int, nodes: Nodes) -> Effects:
        """Without the power, so that the children's costs leave out this step's energy."""
        stores = self._tables.stores
        gains, power_kw, _ = np.split(
            self._tables.effects(step, stores.fill(nodes.volume_m3)), [len(stores), -1], axis=2
        )
        faults: Bools = ~self._available[step, :, None] | self._twins.mirrored(nodes.switches)
        return Effects(
            nodes.volume_m3, stores.shared_out_m3(gains), np.zeros(power_kw.shape), faults.astype(np.uint8)
        )

    def _modes(self, nodes: Nodes) -> Ints:
        return np.column_stack(np.unravel_index(nodes.origin[:, 1], self._sizes))

    def _predicted(self, step: int, parents: Nodes) -> Nodes:
        problem, stores, estimate = self.problem, self._tables.stores, self._estimate
        effects = self._tables.effects(step, stores.fill(parents.volume_m3))
        mode_cost, mode_kw = effects @ estimate.prices[step], effects[..., len(stores) : -1].sum(axis=2)
        banned = [choice for at, choice in self._banned if at == step]

        def ranked(nodes: Nodes) -> Nodes:
            if banned:
                nodes = nodes.take(np.flatnonzero(~np.isin(nodes.origin[:, 1], banned)))
            nodes = nodes._replace(volume_m3=problem.without_overfill(nodes.volume_m3))
            places = self._modes(nodes) + self._zone_start[:-1], nodes.origin[:, :1]
            rank = nodes.cost + mode_cost[places].sum(axis=1) + estimate(step + 1, nodes)
            if problem.power_limit_kw < np.inf:
                rank += estimate.step_cost * (mode_kw[places].sum(axis=1) > problem.power_limit_kw)
            nodes, most = nodes._replace(rank=rank), PREDICTIONS_A_STEP * self._quota
            return nodes.take(np.sort(np.argpartition(rank, most)[:most])) if nodes.size > most else nodes

        return super().children(step, parents, ranked)

    def _kinds(self, parents: Nodes, nodes: Nodes) -> Ints:
        """Children that take the same exact step are of one kind. Those of one choice are numbered together."""
        _, state = np.unique(
            np.column_stack([parents.volume_m3, parents.origin[:, 2]]), axis=0, return_inverse=True
        )
        _, choice = np.unique(self._twins.first_alike(nodes.origin[:, 1]), return_inverse=True)
        return np.asarray(choice * parents.size + state.ravel()[nodes.origin[:, 0]])

    def _shortlisted(self, nodes: Nodes, kinds: Ints) -> tuple[Nodes, Ints]:
        best = best_of_each_kind(kinds[:, None], nodes.rank)
        if len(best) > self._quota:
            kept = self._shortlist.select(nodes.take(best)._replace(origin=kinds[best, None])).origin
            rows = np.flatnonzero(np.isin(kinds, kept))
            nodes, kinds = nodes.take(rows), kinds[rows]
        return self._twins.distinct(nodes, kinds)

    def _advanced(self, step: int, parents: Nodes, nodes: Nodes) -> list[np.ndarray]:
        origin = nodes.origin[:, 0]
        # As long as there is no choice, the steps are those of an unbroken run.
        self._single_file &= nodes.size == 1
        settings, valves = (
            settings_of(self.problem, self._modes(nodes)),
            self._valves[parents.origin[origin, 2]],
        )
        batch = Batch(settings, parents.volume_m3[origin], valves, continued=self._single_file and step > 0)
        return exact_steps(self.problem, step, batch, chunk_size(self.problem), self.budget)

    def children(self, step: int, nodes: Nodes, sift: Callable[[Nodes], Nodes], limits: bool = True) -> Nodes:
        """If no child keeps the limits, all go on at a price, so that a pass ends with the nearest miss."""
        problem, parents, nodes = self.problem, nodes, self._predicted(step, nodes)
        if not nodes.size:
            return nodes
        nodes, kinds = self._shortlisted(nodes, self._kinds(parents, nodes))
        _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        advanced = self._advanced(step, parents, nodes.take(firsts))
        volume_m3, valves, peak_kw, power_kw, faults = (column[kinds] for column in advanced)
        breach = breaches(problem, step, volume_m3, peak_kw, faults)
        cost = (
            nodes.cost
            + power_kw @ problem.cost_per_kw[step]
            + self._estimate.step_cost * penalty_steps(breach, faults)
        )
        self._valves, valve_state = np.unique(valves, axis=0, return_inverse=True)
        nodes = Nodes(
            np.column_stack([nodes.origin, valve_state.ravel()]), volume_m3, cost, nodes.switches, cost
        )
        return sift(nodes if breach.all() else nodes.take(np.flatnonzero(breach == 0)))

    def cheapest(self, origins: Sequence[Ints], nodes: Nodes) -> tuple[Floats, float]:
        self.finishers = [
            (float(nodes.cost[row]), self.chosen(origins, row)) for row in np.argsort(nodes.cost)[:FINISHERS]
        ]
        return super().cheapest(origins, nodes)
