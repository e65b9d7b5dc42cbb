"""The choice between the two papers' algorithms, by the shape of the network."""

from dataclasses import replace

from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.contract import Solution, Solver
from stochopt.solvers.published.sewage import enumerate_marginal_band
from stochopt.solvers.published.water_main import fill_and_thin_out


class Published(Solver):
    def unsupported(self, problem: Problem) -> str | None:
        if problem.switching_rules:
            return "the papers' algorithms have no start limits or minimum run and rest times; use bnb"
        if problem.case.rules.conditions or problem.network.switches > problem.network.pumps:
            return "the papers' algorithms have no gates or logical conditions; use bnb"
        return None

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        if problem.network.tanks == 1 and len(problem.pools) == 1:
            solution, paper = enumerate_marginal_band(problem, budget), "sewage"
        else:
            solution, paper = fill_and_thin_out(problem, budget), "water main"
        return replace(solution, notes=(f"This is the {paper} paper's algorithm.", *solution.notes))
