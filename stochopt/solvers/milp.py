"""The linear model as a solver: solved once over the whole horizon, then repaired and improved."""

import math

from formulations.pumping.features import FEATURES
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.planes import fit_planes
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.contract import OPTIMALITY_GAP, Solution, Solver, among_discrete_settings
from stochopt.solvers.cutting import improve_extremes, pursues_extremes, solve_with_cuts
from stochopt.solvers.engines.base import engine_named
from stochopt.solvers.incumbent import Incumbent
from stochopt.solvers.repair import repair

APPROXIMATE_GAP = 1e-3  # about the error of the planes themselves
ROUGH_GAP = 0.05
FIRST_S = 3.0  # for the whole model; after that the small ones make faster progress
MOST_BINARIES = 200_000


class Milp(Solver):
    """A mixed-integer linear model on fitted planes, repaired on the nonlinear hydraulics."""

    features = FEATURES

    def __init__(self, engine: str = "highs") -> None:
        self.engine = engine_named(engine)

    def unsupported(self, problem: Problem) -> str | None:
        if (binaries := problem.steps * sum(map(len, problem.modes))) > MOST_BINARIES:
            return f"it would need {binaries:,} binaries, and its limit is {MOST_BINARIES:,}"
        return None

    def _find_any(self, problem: Problem, incumbent: Incumbent, budget: Budget) -> None:
        """A schedule to begin with, which may break the level limits."""
        soft = MilpModel(problem)
        soft.soften_limits()
        seconds = FIRST_S
        while incumbent.nearest is None and not budget.spent:
            if (
                solve_with_cuts(soft, self.engine, incumbent, budget.at_most(seconds), ROUGH_GAP, attempts=1)
                == math.inf
            ):
                return
            seconds *= 3

    def _search(self, stated: MilpModel, incumbent: Incumbent, budget: Budget) -> float:
        """Returns the bound of the model."""
        engine = self.engine
        if stated.level_free:
            return solve_with_cuts(stated, engine, incumbent, budget, OPTIMALITY_GAP / 2)
        bound = solve_with_cuts(
            stated, engine, incumbent, budget.share(0.3).at_most(FIRST_S), APPROXIMATE_GAP, attempts=1
        )
        if incumbent.nearest is None and not budget.spent:  # any schedule will do to start the repair from
            self._find_any(stated.problem, incumbent, budget)
        repair(
            incumbent,
            engine,
            budget,
            bound + APPROXIMATE_GAP * abs(bound) if math.isfinite(bound) else -math.inf,
        )
        return bound

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        stated, incumbent = MilpModel(problem), Incumbent(problem, budget)
        extremes = pursues_extremes(problem)
        bound = self._search(stated, incumbent, budget.share(0.8 if extremes else 1))
        if extremes and incumbent.best:
            about = MilpModel(problem, fit_planes(problem, incumbent.best.run.volume_m3))
            improve_extremes(about, self.engine, incumbent, budget)
        solution = Solution(incumbent.settings, bound)
        return among_discrete_settings(problem, solution if stated.level_free else solution.unproved())
