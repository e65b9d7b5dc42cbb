"""The branch-and-bound as a solver."""

import math
from contextlib import suppress

from formulations.pumping.features import ALL_FEATURES
from formulations.pumping.pools import MOST_TIMER_STATES, timer_states
from formulations.pumping.problem import Problem
from stochopt.budget import Budget, OutOfBudget
from stochopt.simulation.replay import replay
from stochopt.solvers.bnb.peaks import PeakSearch
from stochopt.solvers.bnb.search import Search
from stochopt.solvers.bnb.stepped.search import SteppedSearch
from stochopt.solvers.contract import Solution, Solver, among_discrete_settings

MOST_ZONE_TANKS = 12  # an enclosure visits every corner of their levels
MOST_PUMPED_ZONES = 14  # a node has a child for every mix of their modes
MOST_STEPPED_SWITCHES = 62  # a mix of modes is one 64-bit number
UNPROVED_NOTE = (
    "No bound is known for EPANET's hydraulics or for shorter hydraulic steps, so nothing is proved."
)


class BranchAndBound(Solver):
    """Time-ordered branch-and-bound on the nonlinear hydraulics."""

    features = ALL_FEATURES

    def unsupported(self, problem: Problem) -> str | None:
        if problem.case.stepped:
            if problem.network.switches > MOST_STEPPED_SWITCHES:
                return f"it has {problem.network.switches} pumps and valves, and its limit is {MOST_STEPPED_SWITCHES}"
        elif (tanks := max(len(zone.tanks) for zone in problem.zones)) > MOST_ZONE_TANKS:
            return f"{tanks} tanks float on one zone, and its limit is {MOST_ZONE_TANKS}"
        elif (zones := sum(bool(zone.switches) for zone in problem.zones)) > MOST_PUMPED_ZONES:
            return f"{zones} separate zones have pumps, and its limit is {MOST_PUMPED_ZONES}"
        for rule in problem.switching_rules:
            if timer_states(rule, problem.step_s[0], problem.steps) > MOST_TIMER_STATES:
                return (
                    f"the run and rest times of the group {rule.name} span too many steps; use longer steps"
                )
        return None

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        if problem.case.stepped:
            return _stepped_solution(problem, budget)
        kind = PeakSearch if problem.case.tariff.peak_price_per_kw else Search
        search = kind(problem, budget.share(1 - _share_for_extremes(problem)))
        with suppress(OutOfBudget):
            search.run()
        pursued = search.improve_extremes(budget.afresh())
        solution = Solution(search.best.settings, search.lower, extremes_pursued=pursued)
        return among_discrete_settings(problem, solution)


def _share_for_extremes(problem: Problem) -> float:
    """Of the time. An allowance lets far more schedules through than ties do."""
    if not problem.extreme_weights.any():
        return 0.0
    return 0.35 if problem.case.rules.extremes_cost_allowance else 0.1


def _stepped_solution(problem: Problem, budget: Budget, first_only: bool = False) -> Solution:
    search = SteppedSearch(problem, budget, quiet=first_only)
    by_peaks = bool(problem.case.tariff.peak_price_per_kw) and not first_only
    with suppress(OutOfBudget):
        search.run(first_only=first_only or by_peaks)
    settings = search.best.settings
    if settings is not None and by_peaks:
        peaks = PeakSearch(problem, budget.afresh())
        with suppress(OutOfBudget):
            peaks.run()
        settings = peaks.best.settings if peaks.best.cost < replay(problem, settings).cost else settings
    return Solution(
        settings, notes=(UNPROVED_NOTE,) * (settings is not None), nearest=search.leader.found.settings
    )


def first_solution(problem: Problem, budget: Budget) -> Solution:
    """The first schedule that the search finds, which is usually close to the best."""
    if (problem.low_m3 > problem.high_m3).any():
        return Solution(None, math.inf)
    if problem.case.stepped:
        return _stepped_solution(problem, budget, first_only=True)
    search = Search(problem, budget, quiet=True)
    with suppress(OutOfBudget):
        search.run(first_only=True)
    return among_discrete_settings(problem, Solution(search.best.settings, search.lower))


def finds_schedule_at_once(problem: Problem, budget: Budget) -> bool:
    """Whether the first rounds of a stepped search find a schedule, or run out of time before they can tell."""
    search = SteppedSearch(problem, budget, quiet=True)
    try:
        search.run(rounds=2, first_only=True)
    except OutOfBudget:
        return True
    return search.leader.keeps_limits
