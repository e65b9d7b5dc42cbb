"""A linear programme over shares of the tabled modes: what water is worth in each store, and how full they run.

Each station mixes its modes, each at sampled levels, so that the mixed levels are the stores' own. Water may
appear or vanish at a high price, so that there are values even if the limits cannot be met.
"""

import numpy as np

from formulations.arrays import Floats
from stochopt.budget import Budget
from stochopt.solvers.bnb.stepped.tables import FEWEST_FILLS, StepTables
from stochopt.solvers.linear import LinearProgramme

WINDOW, LOOK_AHEAD = 24, 12  # one programme over a long horizon would take quadratic time
WALL_STEPS = 4.0  # the price of missing a limit by one step's pumping, in steps of running everything
FAULT_STEPS = 0.5  # likewise, of a broken pressure or flow limit
SMALL_STORE = 0.25  # of the largest; missing a smaller one's limit costs less in proportion


class Shares:
    """Arrays are by (step, store), and in fills."""

    def __init__(self, tables: StepTables, step_cost: float, budget: Budget) -> None:
        problem, stores = tables.problem, tables.stores
        self.tables, self.step_cost = tables, step_cost
        self.low, self.high = stores.fill(problem.low_m3), stores.fill(problem.high_m3)
        swing = np.max(
            [np.ptp(tables.own[:, rows, : len(stores)], axis=1).mean(axis=0) for rows in tables.rows], axis=0
        )
        size = np.minimum(stores.range_m3 / (SMALL_STORE * stores.range_m3.max()), 1)
        self.walls: Floats = WALL_STEPS * step_cost * size / np.maximum(swing, 0.02)
        """By store: the price of a fill beyond a limit."""
        self.value = np.zeros(self.low.shape)
        """Of the water at a step's end."""
        self.path = np.tile(stores.fill(problem.initial_m3), (problem.steps + 1, 1))
        """At a step's start."""
        for first in range(0, max(problem.steps - LOOK_AHEAD, 1), WINDOW):
            self._solve(slice(first, first + WINDOW + LOOK_AHEAD), budget)
        self.walls = np.maximum(self.walls, 2 * np.abs(self.value).max(axis=0))
        self.effects = np.array(
            [tables.effects(step, self.path[step, None])[:, 0] for step in range(problem.steps)]
        )
        """On the path, by (step, mode, effect)."""

    def prices(self, fault_steps: float = FAULT_STEPS) -> Floats:
        """By (step, effect), with nothing for the water."""
        fault_price = np.full(len(self.value), fault_steps * self.step_cost)
        return np.column_stack([np.zeros(self.value.shape), self.tables.problem.cost_per_kw, fault_price])

    def _solve(self, span: slice, budget: Budget) -> None:
        tables, stores, lp = self.tables, len(self.walls), LinearProgramme()
        problem, own, prices = tables.problem, tables.own[span], self.prices()[span]
        initial = self.path[span.start] * (np.arange(len(own)) == 0)[:, None]
        balance = lp.add_rows(initial)
        fill = lp.add_columns(
            0.0, *(np.vstack([limit[span][:-1], limit[-1]]) for limit in (self.low, self.high))
        )
        lp.put(balance, fill, 1)
        lp.put(balance[1:], fill[:-1], -1)
        walls = np.broadcast_to(self.walls, balance.shape)
        lp.put(balance, lp.add_columns(walls), -1)
        lp.put(balance, lp.add_columns(walls * ~self.tables.stores.may_fill), 1)
        share = lp.add_columns(
            np.einsum("tme,te->tm", own, prices), 0.0, problem.modes_in_service[span].astype(float)
        )
        lp.put(balance[:, None], share[..., None], -own[..., :stores])
        for rows in tables.rows:
            lp.put(lp.add_rows(np.ones((len(own), 1))), share[:, rows], 1)
        some = np.linspace(0, len(tables.fills) - 1, FEWEST_FILLS).astype(np.int64)
        for store, table in enumerate(table[span][:, :, some] for table in tables.by_level):
            weight, gains = lp.add_columns(np.einsum("tmfe,te->tmf", table, prices)), table[..., :stores]
            lp.put(balance[:, None, None], weight[..., None], -gains * (np.abs(gains) > 1e-3))
            by_mode = lp.add_rows(np.zeros(weight.shape[:2]))
            lp.put(by_mode[..., None], weight, 1)
            lp.put(by_mode, share[:, tables.rows[tables.stores.station[store]]], -1)
            level = lp.add_rows(initial[:, store])
            lp.put(level[:, None, None], weight, np.r_[0, tables.fills[some[1:]]])
            lp.put(level[1:], fill[:-1, store], -1)
        if solution := lp.solve(budget):
            self.value[span], self.path[1:][span] = -solution.duals[balance], solution.values[fill]
