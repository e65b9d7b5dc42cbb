"""The search tree on simulated steps, with a surrogate that screens the children.

Exact steps are expensive. So the tables predict every child, and only the promising ones take the exact step. A node
that is kept always holds the exact step's volumes and cost.
"""

from collections.abc import Callable, Collection

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.pumping.hydraulics.newton import breaks_limits
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.problem.steps import Batch
from stochopt.runtime.budget import Budget
from stochopt.solvers.simulated.cost_to_go import HeuristicCostToGo
from stochopt.solvers.simulated.symmetry import SymmetryBreaking
from stochopt.solvers.tree.merging import select_best_by_key
from stochopt.solvers.tree.nodes import Nodes, Tracker
from stochopt.solvers.tree.passes import Diversity
from stochopt.solvers.tree.trackers.choice import list_trackers
from stochopt.solvers.tree.tree import Effects, Tree

CHUNK_LINK_STEPS = 20_000  # fixed, so that results do not depend on the number of cores
# With one group the heuristic ranks well, and near nodes differ in which limits they touch.
NODES_A_CELL_IN_ONE_GROUP = 1.2
PREDICTIONS_A_STEP = 20
VIOLATION_STEPS = 100.0  # what missing a limit by a whole tank costs, in steps of running everything
VIOLATION_FILL = 0.1  # what any broken limit counts for, however slight the miss
CHUNK_RANGE = (4, 512)  # of the states that one core takes at a time


def choose_chunk_size(problem: Problem) -> int:
    return int(np.clip(CHUNK_LINK_STEPS // problem.network.links, *CHUNK_RANGE))


def take_exact_steps(
    problem: Problem, step: int, batch: Batch, chunk: int, budget: Budget
) -> list[np.ndarray]:
    """Each state's volumes, valves, peak, power, faults and any flows that rules need, in chunks on all cores."""
    details = bool(problem.path_rules)

    def advance(first: int) -> tuple[np.ndarray, ...]:
        budget.check()
        after = problem.simulator.advance(problem, step, batch.part(slice(first, first + chunk)), details)
        states = after.states
        flow_m3s = states.link_flow_m3s if details else np.zeros((len(after.peak_kw), problem.network.pumps))
        return after.volume_m3, after.valves, after.peak_kw, states.power_kw, states.faults, flow_m3s

    parts = map_in_parallel(advance, range(0, len(batch.volume_m3), chunk))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def measure_violations(
    problem: Problem, step: int, volume_m3: Floats, peak_kw: Floats, faults: np.ndarray
) -> Floats:
    """For each state: VIOLATION_FILL for each limit that the step breaks, and the fills by which levels miss theirs."""
    miss_m3 = problem.measure_miss_m3(volume_m3, step)
    levels = (miss_m3 > VOLUME_TOLERANCE_M3) * (VIOLATION_FILL + miss_m3 / (problem.max_m3 - problem.min_m3))
    return np.asarray(
        levels.sum(axis=1)
        + VIOLATION_FILL * (breaks_limits(faults) | (peak_kw > problem.power_limit_kw[step]))
    )


def count_penalty_steps(violation: Floats, faults: np.ndarray) -> Floats:
    """A schedule without a warning of EPANET's is preferred."""
    return np.asarray(VIOLATION_STEPS * violation + (faults > 0))


class _Valves(Tracker):
    """The states of the links that controls work. The exact step gives each child its own."""

    def __init__(self, problem: Problem) -> None:
        self._initial = problem.simulator.initial_valves

    def root(self) -> dict[str, np.ndarray]:
        return {"valves": self._initial[None]}


class SimulatedTree(Tree):
    """The tree of one pass."""

    def __init__(
        self,
        heuristic: HeuristicCostToGo,
        symmetry: SymmetryBreaking,
        width: int,
        banned: Collection[tuple[int, int]],
        budget: Budget,
    ) -> None:
        problem = heuristic.problem
        trackers = [_Valves(problem), *list_trackers(problem, VIOLATION_STEPS * heuristic.step_cost)]
        super().__init__(problem, budget, trackers, False, heuristic.automata, heuristic.available)
        self._heuristic = heuristic
        self._tables = heuristic.tables
        self._symmetry = symmetry
        self._banned = banned
        if len(self._tables.groups) == 1:
            self.nodes_a_cell = NODES_A_CELL_IN_ONE_GROUP
        self._quota = width
        self._screening = Diversity(self, width, by_rule_states=False, by_start_count=False)
        self._single_file = True
        self._settled[:] = False  # predicted volumes are not held to the limits

    def _compute_effects(self, step: int, nodes: Nodes) -> Effects:
        """Without the power, so that the children's costs leave out this step's energy."""
        groups = self._tables.groups
        gains, power_kw, _ = np.split(
            self._tables.effects(step, groups.fill(nodes.volume_m3)), [len(groups), -1], axis=2
        )
        faults: Bools = ~self._available[step, :, None] | self._symmetry.mark_redundant_modes(
            nodes.rule_states
        )
        return Effects(
            nodes.volume_m3, groups.share_out_m3(gains), np.zeros(power_kw.shape), faults.astype(np.uint8)
        )

    def _predict(self, step: int, parents: Nodes) -> Nodes:
        problem = self.problem
        groups = self._tables.groups
        heuristic = self._heuristic
        effects = self._tables.effects(step, groups.fill(parents.volume_m3))
        mode_cost = effects @ heuristic.prices[step]
        mode_kw = problem.network.add_up_kw(effects[..., len(groups) :])
        for_drawn = heuristic.price_drawn(step, parents)
        banned = [choice for at, choice in self._banned if at == step]

        def ranked(nodes: Nodes) -> Nodes:
            if banned:
                nodes = nodes.take(np.flatnonzero(~np.isin(nodes.choice, banned)))
            nodes = nodes._replace(volume_m3=problem.without_overfill(nodes.volume_m3))
            places = self._locate_modes(nodes)
            rank = (
                nodes.cost
                + mode_cost[places].sum(axis=1)
                + heuristic(step + 1, nodes)
                + for_drawn[nodes.parent]
            )
            if problem.power_limit_kw[step] < np.inf:
                rank += heuristic.step_cost * (mode_kw[places].sum(axis=1) > problem.power_limit_kw[step])
            nodes = nodes._replace(rank=rank)
            most = PREDICTIONS_A_STEP * self._quota
            return nodes.take(np.sort(np.argpartition(rank, most)[:most])) if nodes.size > most else nodes

        return self._branch_in_chunks(step, parents, ranked)

    def _compute_keys(self, parents: Nodes, nodes: Nodes) -> Ints:
        """A state key for each child. Those that take the same exact step share one, and keys run by configuration."""
        _, state = np.unique(
            np.column_stack([parents.volume_m3, np.nan_to_num(parents.state["valves"], nan=-1.0)]),
            axis=0,
            return_inverse=True,
        )
        _, choice = np.unique(self._symmetry.find_first_alike(nodes.choice), return_inverse=True)
        return np.asarray(choice * parents.size + state.ravel()[nodes.parent])

    def _screen(self, nodes: Nodes, keys: Ints) -> tuple[Nodes, Ints]:
        best = select_best_by_key(keys[:, None], nodes.rank)
        if len(best) > self._quota:
            kept = self._screening.select(nodes.take(best).with_state(key=keys[best])).state["key"]
            rows = np.flatnonzero(np.isin(keys, kept))
            nodes = nodes.take(rows)
            keys = keys[rows]
        return self._symmetry.drop_symmetric(nodes, keys)

    def _advance(self, step: int, parents: Nodes, nodes: Nodes) -> list[np.ndarray]:
        # As long as there is no choice, the steps are those of an unbroken run.
        self._single_file &= nodes.size == 1
        start = parents.take(nodes.parent)
        settings = self.problem.decode_settings(nodes.choice)
        batch = Batch(
            settings, start.volume_m3, start.state["valves"], continued=self._single_file and step > 0
        )
        return take_exact_steps(self.problem, step, batch, choose_chunk_size(self.problem), self.budget)

    def expand(self, step: int, nodes: Nodes, sift: Callable[[Nodes], Nodes], limits: bool = True) -> Nodes:
        """If no child keeps the limits, all go on at a price, so that a pass ends with the nearest miss."""
        problem = self.problem
        parents = nodes
        nodes = self._predict(step, nodes)
        if not nodes.size:
            return nodes
        nodes, keys = self._screen(nodes, self._compute_keys(parents, nodes))
        _, firsts, keys = np.unique(keys, return_index=True, return_inverse=True)
        advanced = self._advance(step, parents, nodes.take(firsts))
        volume_m3, valves, peak_kw, power_kw, faults, flow_m3s = (column[keys] for column in advanced)
        violation = measure_violations(problem, step, volume_m3, peak_kw, faults)
        cost = (
            nodes.cost
            + problem.cost_step(step, power_kw)
            + self._heuristic.step_cost * count_penalty_steps(violation, faults)
        )
        nodes = Nodes(nodes.origin, volume_m3, cost, nodes.rule_states, cost, {})
        nodes = nodes.with_state(valves=valves, link_flow_m3s=flow_m3s, power_kw=power_kw)
        return self._track(
            step, parents, nodes if violation.all() else nodes.take(np.flatnonzero(violation == 0)), sift
        )
