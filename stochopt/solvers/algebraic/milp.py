"""Mixed-integer linear programming on a linear surrogate of the hydraulics, followed by large-neighbourhood search."""

import math
from contextlib import suppress

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.planes import fit_planes, is_level_free
from formulations.pumping.problem.problem import Problem
from stochopt.engines.registry import make_engine
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.algebraic.incumbent import Incumbent
from stochopt.solvers.algebraic.no_good_cuts import improve_extremes, pursues_extremes, solve_with_cuts
from stochopt.solvers.algebraic.repair import repair
from stochopt.solvers.algebraic.stand_in import explain_lack_of_stand_in, make_stand_in
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import Solution, Solver, limit_to_discrete_settings
from stochopt.solvers.tree.water_values import compute_water_values

APPROXIMATE_GAP = 1e-3  # about the error of the planes themselves
ROUGH_GAP = 0.05
FIRST_S = 3.0  # for the whole model; after that the small ones make faster progress
MAX_BINARIES_AT_ONCE = 5_000  # a larger model yields nothing in that time
MAX_BINARIES = 200_000
FIRST_SHARE = 0.3  # of the time, for the whole model; repairs gain more from the rest
COST_SHARE = 0.8  # of the time, if level extremes are to follow


def _count_binaries(problem: Problem) -> int:
    return problem.steps * sum(map(len, problem.modes))


def _build_priced_schedule(problem: Problem, budget: Budget) -> Floats:
    """Each zone's cheapest modes at the value of water. Under switching rules, one mode throughout."""
    middle_m3 = (problem.low_m3 + problem.high_m3) / 2
    value = compute_water_values(problem, budget).per_m3
    chosen = []
    for zone, planes in zip(problem.zones, fit_planes(problem, middle_m3), strict=True):
        outputs = planes.terms[:, :, 0] + planes.terms[:, :, 1:].sum(axis=2) / 2
        prices = np.hstack([-value[:, zone.tanks] * problem.step_s[:, None], problem.cost_per_kw])
        cost = np.einsum("tmo,to->tm", outputs, prices)
        cost[~planes.usable] = problem.steps * (2 * np.abs(cost).max() + 1)
        chosen.append(
            np.full(problem.steps, cost.sum(axis=0).argmin())
            if problem.switching_rules
            else cost.argmin(axis=1)
        )
    return problem.build_schedule(np.transpose(chosen))


class Milp(Solver):
    """A mixed-integer linear model on fitted planes, repaired on the nonlinear hydraulics."""

    _capability = SOLVERS["milp"]

    def __init__(self, engine: str = "highs") -> None:
        self.engine = make_engine(engine)

    def unsupported(self, problem: Problem) -> str | None:
        if reason := explain_lack_of_stand_in(problem):
            return reason
        if (binaries := _count_binaries(problem)) > MAX_BINARIES:
            return f"it would need {binaries:,} binaries, and its limit is {MAX_BINARIES:,}"
        return None

    def _find_any(self, problem: Problem, incumbent: Incumbent, budget: Budget) -> None:
        """A schedule to begin with, which may break the level limits."""
        if _count_binaries(problem) <= MAX_BINARIES_AT_ONCE:
            soft = MilpModel(problem)
            soft.soften_limits()
            bound = solve_with_cuts(
                soft, self.engine, incumbent, budget.at_most(FIRST_S), ROUGH_GAP, attempts=1
            )
            if bound == math.inf:
                return
        if incumbent.nearest is None:
            with suppress(OutOfBudget):
                incumbent.offer(_build_priced_schedule(problem, budget))

    def _search(self, problem: Problem, incumbent: Incumbent, budget: Budget) -> float:
        """Returns the bound of the whole model."""
        engine = self.engine
        bound = -math.inf
        if is_level_free(problem):
            return solve_with_cuts(MilpModel(problem), engine, incumbent, budget, OPTIMALITY_GAP / 2)
        if _count_binaries(problem) <= MAX_BINARIES_AT_ONCE:
            stated = MilpModel(problem)
            bound = solve_with_cuts(
                stated,
                engine,
                incumbent,
                budget.share(FIRST_SHARE).at_most(FIRST_S),
                APPROXIMATE_GAP,
                attempts=1,
            )
        if incumbent.nearest is None and not budget.spent:
            self._find_any(problem, incumbent, budget)
        repair(
            incumbent,
            engine,
            budget,
            bound + APPROXIMATE_GAP * abs(bound) if math.isfinite(bound) else -math.inf,
        )
        return bound

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        incumbent = Incumbent(problem, budget, make_stand_in(problem))
        is_exact = incumbent.problem is problem and is_level_free(problem)
        problem = incumbent.problem
        extremes = pursues_extremes(problem)
        bound = self._search(problem, incumbent, budget.share(COST_SHARE if extremes else 1))
        pursued = not extremes  # then there is nothing to gain
        if extremes and incumbent.best:
            about = MilpModel(problem, fit_planes(problem, incumbent.best.run.volume_m3))
            pursued = improve_extremes(about, self.engine, incumbent, budget)
        solution = Solution(incumbent.settings, bound, extremes_pursued=pursued)
        return limit_to_discrete_settings(problem, solution if is_exact else solution.without_proof())
