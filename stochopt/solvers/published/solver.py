"""The choice between the two papers' algorithms, by the shape of the network."""

from dataclasses import replace

from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import Solution, Solver
from stochopt.solvers.published.sewage import enumerate_marginal_band
from stochopt.solvers.published.water_main import fill_and_thin_out


class Published(Solver):
    """The algorithm of the sewage paper or of the water main paper."""

    _capability = SOLVERS["published"]

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        any_may_run = problem.in_service.all() and not problem.case.rules.conditions
        if problem.network.tanks == 1 and len(problem.pools) == 1 and any_may_run:
            solution = enumerate_marginal_band(problem, budget)
            paper = "sewage"
        else:
            solution = fill_and_thin_out(problem, budget)
            paper = "water main"
        notes = (f"This is the {paper} paper's algorithm.", *solution.notes)
        return replace(solution, notes=notes, extremes_pursued=True)
