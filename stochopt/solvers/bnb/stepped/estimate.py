"""An estimate of the cost to go. It steers a beam, and proves nothing.

Each store gets a dynamic programme over its own fill and its station's starts, with the other stores' water
priced at its value. Limits are soft, since the tables are not exact.
"""

from typing import NamedTuple, Self

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from stochopt.budget import Budget
from stochopt.solvers.bnb.stepped.grid import CELL, GRID, least_over_modes, looked_up
from stochopt.solvers.bnb.stepped.neighbourhoods import with_few_choices
from stochopt.solvers.bnb.stepped.shares import FAULT_STEPS, Shares
from stochopt.solvers.bnb.timers import Memory, Timers
from stochopt.solvers.bnb.tree import Nodes

MOST_MEMORIES = 400
MOST_TABLE_VALUES = 30_000_000


class Temper(NamedTuple):
    """The best schedules run close to the limits, where the tables are least exact. So each pass has its own."""

    trust: float = 1.0
    """In the programmes; with less, the estimate leans towards the plain value of the water."""
    fault_steps: float = FAULT_STEPS

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> Self:
        return cls(rng.choice([0.2, 0.4, 0.7, 1.0]), FAULT_STEPS * rng.choice([0.04, 0.2, 1.0]))


class Estimate:
    def __init__(
        self, shares: Shares, timers: Timers, available: Bools, temper: Temper, budget: Budget
    ) -> None:
        self.tables = tables = shares.tables
        self.problem, self.timers, self.step_cost = tables.problem, timers, shares.step_cost
        self._shares, self._trust, stores = shares, temper.trust, range(len(tables.stores))
        self.prices = shares.prices(temper.fault_steps)
        self._with_water = np.hstack([-shares.value, self.prices[:, len(stores) :]])
        cost = np.einsum("tme,te->tm", shares.effects, self._with_water)
        reduced = np.hstack(
            [cost[:, rows] - cost[:, rows].min(axis=1, keepdims=True) for rows in tables.rows]
        )
        self.available = with_few_choices(self.problem, available, reduced)
        self._memories = [self._memory(store) for store in stores]
        self._values = [self._programme(store, budget) for store in stores]

    def _memory(self, store: int) -> Memory:
        """Of the widest rule on the store's station."""
        problem, stores = self.problem, self.tables.stores
        rules, station = problem.switching_rules, problem.stations[stores.station[store]]
        own = [index for index, rule in enumerate(rules) if rule.pumps[0] in station.switches]
        most = min(MOST_MEMORIES, MOST_TABLE_VALUES // (problem.steps * len(GRID) * len(stores)))
        return (
            self.timers.memory(max(own, key=lambda index: len(rules[index].pumps)), most) if own else Memory()
        )

    def _following(self, memory: Memory, modes: slice, last: bool) -> Ints:
        """By (memory, mode): the next memory, or -1. Starts that are counted around midnight fall due at the end."""
        if memory.rule is None:
            return np.zeros((1, modes.stop - modes.start), np.int64)
        counts, allowed = self.timers.counts[modes, memory.rule], memory.start_counts
        after = memory.after[:, counts]
        if last and allowed > 1:
            owed = self.timers.moves[memory.rule, np.arange(len(after)) // allowed][:, counts, 2]
            after = np.where(after % allowed + owed < allowed, after, -1)
        return np.ascontiguousarray(after)

    def _programme(self, store: int, budget: Budget) -> Floats:
        """By (boundary, memory, fill)."""
        tables, shares, memory, steps = self.tables, self._shares, self._memories[store], self.problem.steps
        own, closes = tables.rows[tables.stores.station[store]], tables.stores.may_fill[store]
        unchanged = np.repeat(np.arange(len(memory.after))[:, None], self.available.shape[1], axis=1)
        values = np.zeros((steps + 1, len(memory.after), len(GRID)))
        for step in reversed(range(steps)):
            budget.check()
            inside = GRID.clip(shares.low[step, store], shares.high[step, store])
            wall = shares.walls[store] * np.abs((np.minimum(GRID, 1) if closes else GRID) - inside)
            ahead = values[step + 1] = least_over_modes(values[step + 1], unchanged, inside[None], wall[None])
            prices, effects = self._with_water[step].copy(), shares.effects[step]
            prices[store] = 0.0
            cost, drift = np.where(self.available[step], effects @ prices, np.inf), 0.0
            for rows in (rows for rows in tables.rows if rows != own):  # they may draw from it
                gain, extra = effects[rows, store, None], (cost[rows] - cost[rows].min())[:, None]
                if np.ptp(gain[np.isfinite(extra)]) < CELL:
                    drift += gain[extra.argmin(), 0]
                else:
                    ahead = least_over_modes(
                        ahead, unchanged, GRID + gain, np.repeat(extra, len(GRID), axis=1)
                    )
            table = tables.by_level[store][step]
            fills = np.r_[GRID, shares.path[step, store]]
            moved = tables.interpolated(np.dstack([table[..., store], table @ prices]), fills)
            gain, extra = np.ascontiguousarray((moved[:, :-1] - moved[:, -1:]).transpose(2, 0, 1))
            after, reached = (
                self._following(memory, own, step == steps - 1),
                GRID + drift + effects[own, store, None] + gain,
            )
            least = least_over_modes(ahead, after, reached, cost[own, None] + extra)
            ceiling = steps * self.step_cost + 2 * shares.walls[store]
            values[step] = np.minimum(least - np.nan_to_num(least.min(), posinf=0), ceiling)
        return values

    def __call__(self, boundary: int, nodes: Nodes) -> Floats:
        fill = self.tables.stores.fill(nodes.volume_m3)
        parts = zip(self._values, self._memories, fill.T.copy(), strict=True)
        total = sum(
            looked_up(values[boundary], memory.of(nodes.switches), own) for values, memory, own in parts
        )
        return np.asarray(self._trust * total - (1 - self._trust) * fill @ self._shares.value[boundary - 1])
