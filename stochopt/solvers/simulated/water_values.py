"""The LP relaxation on the tabled modes. Its duals are the water values, and its solution is a path of the fills.

Each station mixes its modes, each at sampled levels, so that the mixed levels are the tank groups' own. Water may
appear or vanish at a high price, so that there are values even if the limits cannot be met.
"""

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.licences import LicencePrices
from stochopt.engines.array_lp import LinearProgramme
from stochopt.runtime.budget import Budget
from stochopt.solvers.simulated.tables import MIN_FILLS, StepTables
from stochopt.solvers.tree.water_values import LicenceRows

# One programme over a long horizon would take quadratic time.
WINDOW = 24
LOOK_AHEAD = 12
LIMIT_PENALTY_STEPS = (
    4.0  # the price of missing a limit by one step's pumping, in steps of running everything
)
FAULT_STEPS = 0.5  # likewise, of a broken pressure or flow limit
LICENCE_STEPS = 100.0  # and of missing a licence by its whole volume
SMALL_GROUP = 0.25  # of the largest; missing a smaller one's limit costs less in proportion
MIN_SWING = 0.02  # of a fill in one step, so that a group that pumps hardly move has a finite penalty


class LpRelaxation:
    """The solved relaxation. Arrays are by (step, tank group), and in fills."""

    def __init__(self, tables: StepTables, step_cost: float, budget: Budget) -> None:
        problem = tables.problem
        groups = tables.groups
        self.tables = tables
        self.step_cost = step_cost
        self.low = groups.fill(problem.low_m3)
        self.high = groups.fill(problem.high_m3)
        swing = np.max(
            [np.ptp(tables.own[:, rows, : len(groups)], axis=1).mean(axis=0) for rows in tables.rows], axis=0
        )
        size = np.minimum(groups.range_m3 / (SMALL_GROUP * groups.range_m3.max()), 1)
        self.limit_penalties: Floats = LIMIT_PENALTY_STEPS * step_cost * size / np.maximum(swing, MIN_SWING)
        """By group: the price of a fill beyond a limit."""
        self.value = np.zeros(self.low.shape)
        """Of the water at a step's end."""
        self.path = np.tile(groups.fill(problem.initial_m3), (problem.steps + 1, 1))
        """At a step's start."""
        self._licence_per_m3 = np.zeros((problem.steps, len(problem.network.licence_meters)))
        self.licences = LicencePrices(problem, self._licence_per_m3)
        for first in range(0, max(problem.steps - LOOK_AHEAD, 1), WINDOW):
            self._solve(slice(first, first + WINDOW + LOOK_AHEAD), budget)
        self.licences = LicencePrices(problem, self._licence_per_m3)
        self.limit_penalties = np.maximum(self.limit_penalties, 2 * np.abs(self.value).max(axis=0))
        self.effects = np.array(
            [tables.effects(step, self.path[step, None])[:, 0] for step in range(problem.steps)]
        )
        """On the path, by (step, mode, effect)."""

    def prices(self, fault_steps: float = FAULT_STEPS) -> Floats:
        """By (step, effect), with nothing for the water."""
        fault_price = np.full(len(self.value), fault_steps * self.step_cost)
        priced = self.licences.problem
        return np.column_stack(
            [np.zeros(self.value.shape), priced.cost_per_kw, -priced.own_saving_per_kw, fault_price]
        )

    def _solve(self, span: slice, budget: Budget) -> None:
        tables = self.tables
        groups = len(self.limit_penalties)
        lp = LinearProgramme()
        problem = tables.problem
        own = tables.own[span]
        prices = self.prices()[span]
        initial = self.path[span.start] * (np.arange(len(own)) == 0)[:, None]
        balance = lp.add_rows(initial)
        fill = lp.add_columns(
            0.0, *(np.vstack([limit[span][:-1], limit[-1]]) for limit in (self.low, self.high))
        )
        lp.put(balance, fill, 1)
        lp.put(balance[1:], fill[:-1], -1)
        limit_penalties = np.broadcast_to(self.limit_penalties, balance.shape)
        lp.put(balance, lp.add_columns(limit_penalties), -1)
        lp.put(balance, lp.add_columns(limit_penalties * ~self.tables.groups.may_fill), 1)
        share = lp.add_columns(
            np.einsum("tme,te->tm", own, prices), 0.0, problem.modes_in_service[span].astype(float)
        )
        lp.put(balance[:, None], share[..., None], -own[..., :groups])
        licences = LicenceRows(lp, problem, span, LICENCE_STEPS * self.step_cost)
        drawn = groups + problem.network.licence_meters
        licences.draw(share, own[..., drawn])
        for rows in tables.rows:
            lp.put(lp.add_rows(np.ones((len(own), 1))), share[:, rows], 1)
        some = np.linspace(0, len(tables.fills) - 1, MIN_FILLS).astype(np.int64)
        for group, table in enumerate(table[span][:, :, some] for table in tables.by_level):
            weight = lp.add_columns(np.einsum("tmfe,te->tmf", table, prices))
            gains = table[..., :groups]
            lp.put(balance[:, None, None], weight[..., None], -gains * (np.abs(gains) > 1e-3))
            licences.draw(weight, table[..., drawn])
            by_mode = lp.add_rows(np.zeros(weight.shape[:2]))
            lp.put(by_mode[..., None], weight, 1)
            lp.put(by_mode, share[:, tables.rows[tables.groups.station[group]]], -1)
            level = lp.add_rows(initial[:, group])
            lp.put(level[:, None, None], weight, np.r_[0, tables.fills[some[1:]]])
            lp.put(level[1:], fill[:-1, group], -1)
        if solution := lp.solve(budget):
            self.value[span] = -solution.duals[balance]
            self._licence_per_m3[span] = licences.price_per_m3(solution.duals)
            self.path[1:][span] = solution.values[fill]
