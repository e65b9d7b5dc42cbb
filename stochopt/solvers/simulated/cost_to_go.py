"""A heuristic cost-to-go, by approximate dynamic programming. It steers a beam search, and proves nothing.

Each tank group gets a dynamic programme over its own fill and its station's starts, with the other groups' water
priced at its value. Limits are soft constraints, since the tables are not exact.
"""

from typing import NamedTuple, Self

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from stochopt.runtime.budget import Budget
from stochopt.solvers.simulated.grid import CELL, GRID, look_up, minimise_over_modes
from stochopt.solvers.simulated.neighbourhoods import with_few_choices
from stochopt.solvers.simulated.water_values import FAULT_STEPS, LpRelaxation
from stochopt.solvers.tree.automata import DiscreteState, SwitchingAutomata
from stochopt.solvers.tree.nodes import Nodes

MAX_MEMORIES = 400
MAX_TABLE_VALUES = 30_000_000
# What a pass's weights are drawn from.
TRUSTS = (0.2, 0.4, 0.7, 1.0)
FAULT_FACTORS = (0.04, 0.2, 1.0)


class HeuristicWeights(NamedTuple):
    """The heuristic's weights, which are drawn at random for each pass.

    The best schedules run close to the limits, where the tables are least exact, so no one setting suits all.
    """

    trust: float = 1.0
    """In the programmes; with less, the estimate leans towards the plain value of the water."""
    fault_steps: float = FAULT_STEPS

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Self:
        return cls(rng.choice(TRUSTS), FAULT_STEPS * rng.choice(FAULT_FACTORS))


class HeuristicCostToGo:
    """The heuristic cost from a boundary to the end, as a function of the nodes."""

    def __init__(
        self,
        relaxation: LpRelaxation,
        automata: SwitchingAutomata,
        available: Bools,
        weights: HeuristicWeights,
        budget: Budget,
    ) -> None:
        self.tables = tables = relaxation.tables
        self.problem = tables.problem
        self.automata = automata
        self.step_cost = relaxation.step_cost
        self._relaxation = relaxation
        self._trust = weights.trust
        groups = range(len(tables.groups))
        self.prices = relaxation.prices(weights.fault_steps)
        self._with_water = np.hstack([-relaxation.value, self.prices[:, len(groups) :]])
        cost = np.einsum("tme,te->tm", relaxation.effects, self._with_water)
        reduced = np.hstack(
            [cost[:, rows] - cost[:, rows].min(axis=1, keepdims=True) for rows in tables.rows]
        )
        self.available = with_few_choices(self.problem, available, reduced)
        self._memories = [self._choose_memory(group) for group in groups]
        self._values = [self._recurse_backwards(group, budget) for group in groups]

    def _choose_memory(self, group: int) -> DiscreteState:
        """Of the widest rule on the group's station."""
        problem = self.problem
        groups = self.tables.groups
        rules = problem.switching_rules
        station = problem.stations[groups.station[group]]
        own = [index for index, rule in enumerate(rules) if rule.pumps[0] in station.switches]
        most = min(MAX_MEMORIES, MAX_TABLE_VALUES // (problem.steps * len(GRID) * len(groups)))
        return (
            self.automata.memory(max(own, key=lambda index: len(rules[index].pumps)), most)
            if own
            else DiscreteState()
        )

    def _tabulate_next(self, memory: DiscreteState, modes: slice, last: bool) -> Ints:
        """By (memory, mode): the next memory, or -1. Starts that are counted around midnight fall due at the end."""
        if memory.rule is None:
            return np.zeros((1, modes.stop - modes.start), np.int64)
        counts = self.automata.counts[modes, memory.rule]
        allowed = memory.start_counts
        after = memory.after[:, counts]
        if last and allowed > 1:
            owed = self.automata.moves[memory.rule, np.arange(len(after)) // allowed][:, counts, 2]
            after = np.where(after % allowed + owed < allowed, after, -1)
        return np.ascontiguousarray(after)

    def _recurse_backwards(self, group: int, budget: Budget) -> Floats:
        """By (boundary, memory, fill)."""
        tables = self.tables
        relaxation = self._relaxation
        memory = self._memories[group]
        steps = self.problem.steps
        own = tables.rows[tables.groups.station[group]]
        closes = tables.groups.may_fill[group]
        unchanged = np.repeat(np.arange(len(memory.after))[:, None], self.available.shape[1], axis=1)
        values = np.zeros((steps + 1, len(memory.after), len(GRID)))
        for step in reversed(range(steps)):
            budget.check()
            inside = GRID.clip(relaxation.low[step, group], relaxation.high[step, group])
            limit_penalty = relaxation.limit_penalties[group] * np.abs(
                (np.minimum(GRID, 1) if closes else GRID) - inside
            )
            ahead = values[step + 1] = minimise_over_modes(
                values[step + 1], unchanged, inside[None], limit_penalty[None]
            )
            prices = self._with_water[step].copy()
            effects = relaxation.effects[step]
            prices[group] = 0.0
            cost = np.where(self.available[step], effects @ prices, np.inf)
            drift = 0.0
            for rows in (rows for rows in tables.rows if rows != own):  # they may draw from it
                gain = effects[rows, group, None]
                extra = (cost[rows] - cost[rows].min())[:, None]
                if np.ptp(gain[np.isfinite(extra)]) < CELL:
                    drift += gain[extra.argmin(), 0]
                else:
                    ahead = minimise_over_modes(
                        ahead, unchanged, GRID + gain, np.repeat(extra, len(GRID), axis=1)
                    )
            table = tables.by_level[group][step]
            fills = np.r_[GRID, relaxation.path[step, group]]
            moved = tables.interpolate(np.dstack([table[..., group], table @ prices]), fills)
            gain, extra = np.ascontiguousarray((moved[:, :-1] - moved[:, -1:]).transpose(2, 0, 1))
            after = self._tabulate_next(memory, own, step == steps - 1)
            reached = GRID + drift + effects[own, group, None] + gain
            least = minimise_over_modes(ahead, after, reached, cost[own, None] + extra)
            ceiling = steps * self.step_cost + 2 * relaxation.limit_penalties[group]
            values[step] = np.minimum(least - np.nan_to_num(least.min(), posinf=0), ceiling)
        return values

    def price_drawn(self, boundary: int, nodes: Nodes) -> Floats:
        """By node: for the licences that it has used. A child that is only predicted has no memory yet."""
        if "memory" not in nodes.state:
            return np.zeros(nodes.size)
        return self._relaxation.licences.correct(boundary, nodes.state["memory"])

    def __call__(self, boundary: int, nodes: Nodes) -> Floats:
        fill = self.tables.groups.fill(nodes.volume_m3)
        parts = zip(self._values, self._memories, fill.T.copy(), strict=True)
        total = sum(
            look_up(values[boundary], memory.of(nodes.rule_states), own) for values, memory, own in parts
        )
        return np.asarray(
            self._trust * total
            - (1 - self._trust) * fill @ self._relaxation.value[boundary - 1]
            + self.price_drawn(boundary, nodes)
        )
