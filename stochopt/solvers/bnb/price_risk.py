"""The least CVaR of cost under uncertain prices, by column generation and then by tracking.

The risk premium of a profile of energy E is the greatest q · d E over weights q on the price scenarios d, with
0 ≤ q ≤ 1 / ((1 - level) S) and Σ q = 1. So for any such weights, the least cost at prices that are tilted by q · d is
a lower bound. A linear programme chooses the weights that are worst for the schedules found so far, and a search at
those prices adds another.

That converges on a mixture of schedules, each of which may stake too much on a few steps. So beams then look for one
schedule near the mixture.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.bnb.bounds.refinement import choose_bounds
from stochopt.solvers.bnb.restricted_modes import RestrictedModes
from stochopt.solvers.bnb.search import FEW_CHOICES, FIRST_WIDTH
from stochopt.solvers.bnb.strategy import has_whole_tree
from stochopt.solvers.contract import Solution
from stochopt.solvers.tree.passes import run_beam
from stochopt.solvers.tree.trackers.choice import make_tree
from stochopt.solvers.tree.trackers.energy import EnergyProfile
from stochopt.solvers.tree.tree import Tree
from stochopt.solvers.tree.water_values import compute_water_values

MAX_COLUMNS = 40
# Of the time that is left.
COLUMNS_SHARE = 0.4
FULL_SEARCH_SHARE = 0.5
# The premium curves less than its quadratic stand-in far from the profile, and more near a kink.
CURVATURE_FACTORS = (1.0, 0.3, 3.0)
PEAK_CUT = 0.05  # more than the levels change a peak by, and less than a pump does
TRACKING_ROUNDS = 3  # each twice as wide as the last

Searcher = Callable[[Problem, Budget], Solution]


class _Column(NamedTuple):
    settings: Floats
    mean_cost: float
    energy_kwh: Floats
    step_peak_kw: Floats
    cost: float
    """With the premium."""


class PriceRiskSearch:
    """One run of the search. It is given a quick and a full search of a problem at certain prices."""

    def __init__(
        self, problem: Problem, budget: Budget, search_quickly: Searcher, search_fully: Searcher
    ) -> None:
        assert problem.price_risk
        self._problem = problem
        self._risk = problem.price_risk
        self._budget = budget
        self._search_quickly = search_quickly
        self._search_fully = search_fully
        self._columns: list[_Column] = []
        self._lower = -math.inf

    @property
    def _best(self) -> _Column:
        return min(self._columns, key=lambda column: column.cost)

    def _add_column(self, settings: Floats) -> _Column:
        run = simulate(self._problem, settings)
        cost = float(run.cost[0])
        column = _Column(settings, cost - run.risk_premium[0], run.market_kwh[0], run.step_peak_kw[0], cost)
        self._columns.append(column)
        if self._best is column:
            self._budget.found(cost)
        self._budget.progress(f"Searching over prices: cost {self._best.cost:,.2f}")
        return column

    def _search_at(self, tilt: Floats, search: Searcher, budget: Budget) -> Solution:
        """The costs at tilted prices are not the problem's, so the user does not hear of them."""
        tilted = self._problem.with_tilted_prices(tilt).with_price_risk(None).without_extremes()
        solution = search(tilted, budget.silence())
        self._lower = max(self._lower, solution.bound)
        if solution.settings is not None:
            self._add_column(solution.settings)
        return solution

    def _solve_master(self) -> tuple[Floats, Floats, float]:
        """The worst tilt for the columns, and the energy and the cost of their best mixture."""
        from scipy.optimize import linprog

        errors = self._risk.error_per_kwh
        energy_kwh = np.array([column.energy_kwh for column in self._columns])
        found = linprog(  # over the weights, and the least cost of any column under them
            c=np.r_[np.zeros(len(errors)), -1],
            A_ub=np.column_stack([-energy_kwh @ errors.T, np.ones(len(energy_kwh))]),
            b_ub=[column.mean_cost for column in self._columns],
            A_eq=np.r_[np.ones(len(errors)), 0][None],
            b_eq=[1],
            bounds=[(0, 1 / ((1 - self._risk.level) * len(errors)))] * len(errors) + [(None, None)],
        )
        if found.x is None or found.fun is None:
            return self._risk.find_tilt(self._best.energy_kwh), self._best.energy_kwh, self._best.cost
        return found.x[:-1] @ errors, -found.ineqlin.marginals @ energy_kwh, -found.fun

    def _generate_columns(self, budget: Budget) -> tuple[Floats, Floats]:
        tilt, mixed_kwh, mixed_cost = self._solve_master()
        while len(self._columns) < MAX_COLUMNS and not budget.spent:
            if self._search_at(tilt, self._search_quickly, budget.renew()).settings is None:
                break
            newest = self._columns[-1]
            if (
                compute_relative_gap(mixed_cost, newest.mean_cost + float(tilt @ newest.energy_kwh))
                <= OPTIMALITY_GAP
            ):
                break
            tilt, mixed_kwh, mixed_cost = self._solve_master()
        return tilt, mixed_kwh

    def _track(self, tilt: Floats, profile_kwh: Floats, width: int, peak_kw: Floats | float) -> None:
        """For normal errors the premium is κ √(Eᵀ Σ E), which curves by at most κ Σ / √(Eᵀ Σ E)."""
        errors = self._risk.error_per_kwh
        covariance = errors.T @ errors / len(errors)
        variance = max(float(profile_kwh @ covariance @ profile_kwh), 1e-12)
        curvature = float(self._risk.premium(profile_kwh)) / variance * covariance / 2
        problem = self._problem.with_tilted_prices(tilt).with_power_limit(peak_kw)
        budget = self._budget.renew()
        if problem.choices > FEW_CHOICES:
            problem = RestrictedModes(problem, budget).restrict_to(FEW_CHOICES)
        bound = choose_bounds(Tree(problem, budget), compute_water_values(problem, budget)).refine(width)
        for factor in CURVATURE_FACTORS:
            tree = make_tree(problem, budget).with_tracker(
                EnergyProfile(problem, profile_kwh, factor * curvature, tilt)
            )
            if (
                settings := run_beam(tree, bound, math.inf, width, True).find_cheapest().settings
            ) is not None:
                self._add_column(settings)

    def _list_peak_limits_kw(self) -> list[Floats | float]:
        """A beam does not see the peak's charge, so it is held to the best one's peak, below that, and not at all."""
        if not self._problem.billing.peaks:
            return [math.inf]
        held_kw = self._problem.with_peaks_held(self._best.step_peak_kw).power_limit_kw
        return [held_kw * (1 + 1e-9), held_kw * (1 - PEAK_CUT), math.inf]

    def solve(self) -> Solution:
        budget = self._budget
        tilt = np.zeros(self._problem.steps)
        first = self._search_at(tilt, self._search_quickly, budget.renew())
        if first.settings is None:
            return first
        tilt, mixed_kwh = self._generate_columns(budget.share(COLUMNS_SHARE))
        self._search_at(tilt, self._search_fully, budget.share(FULL_SEARCH_SHARE))
        with suppress(OutOfBudget):
            for round_ in range(TRACKING_ROUNDS if has_whole_tree(self._problem) else 0):
                if compute_relative_gap(self._best.cost, self._lower) <= OPTIMALITY_GAP:
                    break
                width = FIRST_WIDTH * 2**round_ // 2
                for peak_kw in self._list_peak_limits_kw():
                    self._track(tilt, mixed_kwh, width, peak_kw)
                    best_kwh = self._best.energy_kwh
                    self._track(self._risk.find_tilt(best_kwh), best_kwh, width, peak_kw)
        return Solution(self._best.settings, self._lower, notes=first.notes)
