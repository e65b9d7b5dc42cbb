"""An estimate of the cost to go, from step tables. It steers a beam, and proves nothing.

A linear programme over shares of modes gives the value of the water in each store. Then each store gets a dynamic
programme over its own level and its station's starts, with the other stores' water priced at those values.
Limits are soft, since the tables are not exact.
"""

import numpy as np

from formulations.arrays import Bools, Floats
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.bnb.stepped.grid import CELL, GRID, least_over_modes, looked_up
from stochopt.solvers.bnb.stepped.neighbourhoods import with_few_choices
from stochopt.solvers.bnb.stepped.tables import FEWEST_FILLS, StepTables
from stochopt.solvers.bnb.timers import Memory, Timers
from stochopt.solvers.bnb.tree import Nodes
from stochopt.solvers.linear import LinearProgramme

MOST_MEMORIES = 400
WALL = 4.0  # what crossing a limit costs, in the dearest prices of that water
WINDOW, LOOK_AHEAD = 24, 12


class Estimate:
    """With less `trust`, it leans from the programmes towards the plain value of the water."""

    def __init__(
        self,
        problem: Problem,
        tables: StepTables,
        timers: Timers,
        available: Bools,
        trust: float,
        step_cost: float,
        budget: Budget,
    ) -> None:
        self.problem, self.tables, self.timers, self.available = problem, tables, timers, available
        self._trust, self.step_cost = trust, step_cost
        self._stores = stores = len(tables.stores)
        self._closes = problem.case.rules.full_tank == "closes"
        self._low, self._high = tables.stores.fill(problem.low_m3), tables.stores.fill(problem.high_m3)
        self.prices = np.column_stack(
            [
                np.zeros((problem.steps, stores)),
                problem.cost_per_kw,
                np.full(problem.steps, self.step_cost / 2),
            ]
        )
        """By (step, effect)."""
        self._per_fill, self._path = (
            np.zeros((problem.steps, stores)),
            np.full((problem.steps + 1, stores), 0.5),
        )
        self._path[0], self._walls = (
            tables.stores.fill(problem.initial_m3),
            np.array([self._wall(k) for k in range(stores)]),
        )
        for first in range(0, max(problem.steps - LOOK_AHEAD, 1), WINDOW):
            self._value_water(slice(first, first + WINDOW + LOOK_AHEAD), budget)
        self._walls = np.maximum(self._walls, 2 * np.abs(self._per_fill).max(axis=0))
        self._with_water = np.hstack([-self._per_fill, self.prices[:, stores:]])
        self._on_path = np.array([tables.effects(t, self._path[t, None])[:, 0] for t in range(problem.steps)])
        cost = np.einsum("tme,te->tm", self._on_path, self._with_water)
        reduced = np.hstack(
            [cost[:, rows] - cost[:, rows].min(axis=1, keepdims=True) for rows in tables.rows]
        )
        self.available = with_few_choices(problem, available, reduced)
        self._memories = [self._memory(store) for store in range(stores)]
        self._values = [self._programme(store, budget) for store in range(stores)]

    def _wall(self, store: int) -> float:
        """The price of a fill beyond a limit, from how long the pumps take to move that much."""
        tables = self.tables
        swing = max(np.ptp(tables.own[:, rows, store], axis=1).mean() for rows in tables.rows)
        return float(
            WALL
            * self.step_cost
            / max(swing, 0.02)
            * min(tables.stores.range_m3[store] / tables.stores.range_m3.max() * 4, 1)
        )

    def _value_water(self, span: slice, budget: Budget) -> None:
        """Each station mixes its modes, each at sampled levels, so that the mixed levels are the stores' own."""
        tables, stores, lp = self.tables, self._stores, LinearProgramme()
        own, prices, start = tables.own[span], self.prices[span], self._path[span.start]
        steps = len(own)
        balance = lp.add_rows(start * (np.arange(steps) == 0)[:, None])
        low, high = (np.vstack([limit[span][:-1], limit[-1]]) for limit in (self._low, self._high))
        fill = lp.add_columns(0.0, low, high)
        lp.put(balance, fill, 1)
        lp.put(balance[1:], fill[:-1], -1)
        lp.put(balance, lp.add_columns(np.tile(self._walls, (steps, 1))), -1)
        lp.put(balance, lp.add_columns(np.tile(self._walls * (not self._closes), (steps, 1))), 1)
        share = lp.add_columns(np.einsum("tme,te->tm", own, prices), 0.0, self.available[span].astype(float))
        lp.put(balance[:, None], share[..., None], -own[..., :stores])
        for rows in tables.rows:
            lp.put(lp.add_rows(np.ones((steps, 1))), share[:, rows], 1)
        some = np.linspace(0, len(tables.fills) - 1, FEWEST_FILLS).astype(np.int64)
        for store, table in enumerate(table[:, :, some] for table in tables.by_level):
            weight = lp.add_columns(np.einsum("tmfe,te->tmf", table[span], prices))
            gains = table[span][..., :stores]
            lp.put(balance[:, None, None], weight[..., None], -gains * (np.abs(gains) > 1e-3))
            by_mode = lp.add_rows(np.zeros(weight.shape[:2]))
            lp.put(by_mode[..., None], weight, 1)
            lp.put(by_mode, share[:, tables.rows[tables.stores.station[store]]], -1)
            level = lp.add_rows(start[store] * (np.arange(steps) == 0))
            lp.put(level[:, None, None], weight, np.r_[0, tables.fills[some[1:]]])
            lp.put(level[1:], fill[:-1, store], -1)
        if solution := lp.solve(budget):
            self._per_fill[span], self._path[1:][span] = -solution.duals[balance], solution.values[fill]

    def _memory(self, store: int) -> Memory:
        """Of the widest rule on the store's station."""
        rules, switches = (
            self.problem.switching_rules,
            self.problem.stations[self.tables.stores.station[store]].switches,
        )
        own = [index for index, rule in enumerate(rules) if rule.pumps[0] in switches]
        widest = max(own, key=lambda index: len(rules[index].pumps), default=None)
        return Memory() if widest is None else self.timers.memory(widest, MOST_MEMORIES)

    def _programme(self, store: int, budget: Budget) -> Floats:
        """By (boundary, memory, fill)."""
        tables, memory, steps = self.tables, self._memories[store], self.problem.steps
        own = tables.rows[tables.stores.station[store]]
        counts = (
            np.zeros(own.stop - own.start, np.int64)
            if memory.rule is None
            else self.timers.counts[own, memory.rule]
        )
        unchanged = np.repeat(np.arange(len(memory.after))[:, None], len(self.available[0]), axis=1)
        values = np.zeros((steps + 1, len(memory.after), len(GRID)))
        for step in reversed(range(steps)):
            budget.check()
            inside = GRID.clip(self._low[step, store], self._high[step, store])
            wall = self._walls[store] * np.abs((np.minimum(GRID, 1) if self._closes else GRID) - inside)
            ahead = values[step + 1] = least_over_modes(values[step + 1], unchanged, inside[None], wall[None])
            prices, effects = self._with_water[step].copy(), self._on_path[step]
            prices[store] = 0.0
            cost, drift = np.where(self.available[step], effects @ prices, np.inf), 0.0
            for rows in (rows for rows in tables.rows if rows != own):  # the stations that draw from it
                gain, extra = effects[rows, store, None], (cost[rows] - cost[rows].min())[:, None]
                if np.ptp(gain[np.isfinite(extra)]) < CELL:
                    drift += gain[extra.argmin(), 0]
                else:
                    ahead = least_over_modes(
                        ahead, unchanged, GRID + gain, np.repeat(extra, len(GRID), axis=1)
                    )
            table = tables.by_level[store][step]
            moved = tables.interpolated(
                np.dstack([table[..., store], table @ prices]), np.r_[GRID, self._path[step, store]]
            )
            gain, extra = (moved[:, :-1] - moved[:, -1:]).transpose(2, 0, 1)
            after = np.ascontiguousarray(self._following(memory, counts, last=step == steps - 1))
            reached = GRID + drift + effects[own, store, None] + gain
            least = least_over_modes(
                ahead, after, *map(np.ascontiguousarray, (reached, cost[own, None] + extra))
            )
            ceiling = steps * self.step_cost + 2 * self._walls[store]
            values[step] = np.minimum(least - min(least.min(), 1e300), ceiling)
        return values

    def _following(self, memory: Memory, counts: np.ndarray, last: bool) -> np.ndarray:
        """By (memory, mode): the next memory, or -1. Starts that are counted around midnight fall due at the end."""
        after = memory.after[:, counts]
        if not last or memory.rule is None or memory.start_counts == 1:
            return after
        state = np.arange(len(after)) // memory.start_counts
        owed = self.timers.moves[memory.rule, state][:, counts, 2]
        return np.where(after % memory.start_counts + owed < memory.start_counts, after, -1)

    def __call__(self, boundary: int, nodes: Nodes) -> Floats:
        fill = self.tables.stores.fill(nodes.volume_m3)
        parts = zip(self._values, self._memories, fill.T.copy(), strict=True)
        total = sum(
            looked_up(values[boundary], memory.of(nodes.switches), own) for values, memory, own in parts
        )
        return np.asarray(self._trust * total - (1 - self._trust) * fill @ self._per_fill[boundary - 1])
