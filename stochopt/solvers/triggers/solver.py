"""The solver `triggers`: a search for one table of levels that is cheap in the long run."""

import itertools
from contextlib import suppress

import numpy as np

from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.long_run.demand import LongRunDemand
from formulations.pumping.long_run.setting import LongRunSetting
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import Solution, Solver
from stochopt.solvers.triggers.own_levels import find_own_levels
from stochopt.solvers.triggers.search import TriggerSearch

GENERATIONS_A_PUMP = 150  # by then a search has settled


def start_search(problem: Problem, demand: LongRunDemand, budget: Budget) -> TriggerSearch | None:
    """None if no pump follows a tank."""
    own_levels = find_own_levels(problem)
    if not own_levels.switches:
        return None
    return TriggerSearch(LongRunSetting(problem, demand, rough=True), own_levels, budget)


def improve(search: TriggerSearch, budget: Budget, share: float = 1.0) -> None:
    """Until the budget is spent, or for that share of a whole search's generations."""
    search.budget = budget
    with suppress(OutOfBudget):
        for _ in itertools.islice(search.evolve(), round(share * GENERATIONS_A_PUMP * search.switches)):
            budget.progress(f"Searching: trigger levels that save about {max(search.saving, 0):.1%}")


def tune_table(problem: Problem, budget: Budget) -> TriggerTable:
    """The search alone, for the case's stated errors. Without a gain it is the file's own controls."""
    if search := start_search(problem, LongRunDemand(problem.case), budget):
        improve(search, budget)
    is_better = search and search.is_promising and search.more_days_in_service > -1
    return search.table if search and is_better else TriggerTable()


class Triggers(Solver):
    """Trigger levels that repeat every day, for an .inp file. They are never worse than its own controls."""

    _capability = SOLVERS["triggers"]

    def unsupported(self, problem: Problem) -> str | None:
        case = problem.case
        if not case.epanet:
            return (
                "it starts from the controls of an .inp file; for a case file, see the controller threshold"
            )
        if not case.tanks:
            return "there is no tank whose level a pump could follow"
        if case.rules.groups:
            return "it counts starts pump by pump"
        if np.isfinite(problem.network.limits.flow_range_m3s).any():
            return "it takes no limits on flows"
        return None

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        return Solution(np.zeros(problem.in_service.shape), _triggers=tune_table(problem, budget))
