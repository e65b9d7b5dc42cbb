"""The default solver: time-ordered branch-and-bound, or beam and local search where steps must be simulated."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.evaluation.replay import replay
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.bnb.bounds.all_speeds import bound_over_all_speeds
from stochopt.solvers.bnb.peaks import PeakSearch
from stochopt.solvers.bnb.price_risk import PriceRiskSearch
from stochopt.solvers.bnb.search import Search
from stochopt.solvers.bnb.speeds import tune_settings
from stochopt.solvers.bnb.strategy import explain_search_limit, make_search
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import Solution, Solver, limit_to_discrete_settings
from stochopt.solvers.published.solver import Published
from stochopt.solvers.simulated.coarse import find_coarse_schedules
from stochopt.solvers.simulated.search import SimulatedSearch
from stochopt.solvers.tree.sweep import PassResult

SLOW_SIMULATION_NOTE = (
    "Hydraulic steps of seconds make each simulation slow; lengthen hydraulic_step_minutes."
)
UNPROVED_NOTE = (
    "No bound is known for EPANET's hydraulics or for shorter hydraulic steps, so nothing is proved."
)
# Of the time. An allowance lets far more schedules through than ties do.
TIES_SHARE = 0.1
ALLOWANCE_SHARE = 0.35
DISCRETE_SHARE = 0.5
PUBLISHED_SHARE = 0.15
MIN_PUBLISHED_S = 2.0
TUNING_SHARE = 0.7  # of the rest
DISCRETE_GAP = 2e-3  # tuning gains more than a longer search would
FINER_SPEEDS = (31, 16, 10, 7)
MAX_FINER_CHOICES = 100
UNBOUNDED_SPEEDS_NOTE = (
    "Nothing is proved, since a bound over all speeds and openings needs each adjustable zone to be one station of "
    "parallel pumps."
)


class BranchAndBound(Solver):
    """Time-ordered branch-and-bound on the nonlinear hydraulics."""

    _capability = SOLVERS["bnb"]
    _is_the_search = True

    def unsupported(self, problem: Problem) -> str | None:
        return explain_search_limit(problem)

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        if problem.price_risk:
            return PriceRiskSearch(problem, budget, find_first_solution, self.solve).solve()
        if problem.case.extended_period:
            is_tuned = problem.network.adjustable.any()
            solution = _solve_by_simulation(problem, budget.share(DISCRETE_SHARE) if is_tuned else budget)
            if solution.settings is None or not is_tuned:
                return solution
            return replace(solution, settings=tune_settings(problem, solution.settings, budget.renew()))
        if problem.network.adjustable.any():
            return _solve_with_free_settings(problem, budget)
        return search_discrete_settings(problem, budget)


def _find_published(problem: Problem, budget: Budget) -> PassResult:
    """The papers' schedule, so that the search is never behind it."""
    has_other_limits = problem.joint_constraint or np.isfinite(problem.power_limit_kw).any()
    if has_other_limits or budget._wants == "bound" or SOLVERS["published"].explain_refusal(problem):
        return PassResult()
    own_budget = budget.at_most(max(PUBLISHED_SHARE * budget.left_s, MIN_PUBLISHED_S)).silence()
    with suppress(OutOfBudget):
        settings = Published().solve(problem, own_budget).settings
        if settings is not None and (run := replay(problem, settings)).acceptable:
            return PassResult(run.settings, run.cost)
    return PassResult()


def search_discrete_settings(problem: Problem, budget: Budget, gap: float = OPTIMALITY_GAP) -> Solution:
    """The best schedule of the problem's own modes, and a bound for those alone."""
    own_budget = budget.share(1 - _choose_share_for_extremes(problem))
    plain = make_search(problem, own_budget, gap)
    assert isinstance(plain, Search)
    plain.find_start = partial(_find_published, problem, own_budget)
    search = PeakSearch(problem, own_budget) if problem.billing.peaks and not plain.counts_peaks else plain
    with suppress(OutOfBudget):
        search.run()
    pursued = search.improve_extremes(budget.renew())
    # Without such rules, an infeasible problem has a better diagnosis than its nearest schedule.
    nearest = search.nearest if problem.path_rules or search.lower < math.inf else None
    return Solution(
        search.best.settings, search.lower, nearest=nearest, extremes_pursued=pursued, _covers_cut_outs=True
    )


def _choose_finer_speeds(problem: Problem) -> Problem:
    """As many speeds as the search takes in its stride, so that it chooses the pumps for nearly their best speeds."""
    for count in FINER_SPEEDS if problem.network.tanks == 1 else ():
        finer = problem.with_more_speeds(count)
        if math.prod(len(pool.ways) for pool in finer.pools) <= MAX_FINER_CHOICES:
            return finer
    return problem


def _solve_with_free_settings(problem: Problem, budget: Budget) -> Solution:
    """Choose the pumps at some speeds and openings, tune those freely, and bound the cost over all of them."""
    finer = _choose_finer_speeds(problem)
    solution = search_discrete_settings(finer, budget.share(DISCRETE_SHARE), DISCRETE_GAP).without_proof()
    if solution.settings is not None:
        tuned = tune_settings(finer, solution.settings, budget.share(TUNING_SHARE))
        solution = replace(solution, settings=tuned, approximate_bound=-math.inf)
    if problem.cut_outs or problem.network.water_per_m3.any():
        other = "a cut-out" if problem.cut_outs else "priced water"
        return solution.with_notes(f"With both speeds and {other} no bound is known, so nothing is proved.")
    with suppress(OutOfBudget):
        budget.progress("Bounding the cost over all speeds")
        if (bound := bound_over_all_speeds(finer, budget.renew())) > -math.inf:
            return replace(solution, bound=bound)
        return solution.with_notes(UNBOUNDED_SPEEDS_NOTE)
    return solution.with_notes(
        "Time ran out before the cost was bounded over all speeds, so nothing is proved."
    )


def _choose_share_for_extremes(problem: Problem) -> float:
    """The share of the time that is kept for the level extremes."""
    if not problem.extreme_weights.any():
        return 0.0
    return ALLOWANCE_SHARE if problem.case.rules.extremes_cost_allowance else TIES_SHARE


def _solve_by_simulation(problem: Problem, budget: Budget, first_only: bool = False) -> Solution:
    search = SimulatedSearch(problem, budget, quiet=first_only, seeds=find_coarse_schedules(problem, budget))
    by_peaks = bool(problem.billing.peaks) and not first_only
    with suppress(OutOfBudget):
        search.run(first_only=first_only or by_peaks)
    settings = search.best.settings
    if settings is not None and by_peaks:
        peaks = PeakSearch(problem, budget.renew())
        with suppress(OutOfBudget):
            peaks.run()
        settings = peaks.best.settings if peaks.best.cost < replay(problem, settings).cost else settings
    notes = () if settings is None else (UNPROVED_NOTE,)
    if search.incumbent.found.settings is None and problem.case.hydraulic_step_s < 60:
        notes = (SLOW_SIMULATION_NOTE,)
    return Solution(settings, notes=notes, nearest=search.incumbent.found.settings)


def find_first_solution(problem: Problem, budget: Budget) -> Solution:
    """The first schedule that the search finds, which is usually close to the best. None if it is too large."""
    if explain_search_limit(problem):
        return Solution(None)
    if (problem.low_m3 > problem.high_m3).any():
        return Solution(None, math.inf)
    if problem.case.extended_period:
        return _solve_by_simulation(problem, budget, first_only=True)
    search = make_search(problem, budget, quiet=True)
    assert isinstance(search, Search)
    with suppress(OutOfBudget):
        search.run(first_only=True)
    return limit_to_discrete_settings(
        problem, Solution(search.best.settings, search.lower, nearest=search.nearest, _covers_cut_outs=True)
    )
