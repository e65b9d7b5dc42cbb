"""Sample average approximation, as a solver.

The sampled model is too large for a solver to find schedules in quickly. So the linear model first finds
one, with margins read off the sample for the schedule at hand, and the sampled model starts from that.
"""

from formulations.common.arrays import Floats
from formulations.pumping.chance.sampled import Sample
from formulations.pumping.models.planes import is_level_free
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.incumbent import Incumbent, Verdict
from stochopt.solvers.algebraic.milp import APPROXIMATE_GAP, Milp
from stochopt.solvers.algebraic.no_good_cuts import improve_extremes, pursues_extremes, solve_with_cuts
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import SamplingSolver, Solution

START_SHARE = 0.6  # of the time, for the linear model to find a starting schedule
COST_SHARE = 0.8  # of the rest, if level extremes are to follow


class SampledIncumbent(Incumbent):
    """Accepts what meets the sampled constraints on the nonlinear hydraulics, and ranks it by its mean cost."""

    def __init__(self, problem: Problem, sample: Sample, budget: Budget) -> None:
        super().__init__(problem, budget)
        self._sample = sample

    def judge(self, settings: Floats) -> Verdict:
        margins_m3, cost = self._sample.margins_and_cost(self.problem, settings)
        within = self.problem.with_margins(margins_m3)
        return Verdict(within, self._replay(within, settings), cost)


class SampleAverage(Milp, SamplingSolver):
    """Least expected cost under sampled chance constraints."""

    _capability = SOLVERS["scenarios"]

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        return (
            super()
            .solve(problem, budget)
            .with_notes("With the mean as the only scenario, this is milp's model.")
        )

    def solve_sampled(self, problem: Problem, sample: Sample, budget: Budget) -> Solution:
        incumbent = SampledIncumbent(problem, sample, budget)
        self._find_any(problem, incumbent, budget)
        if incumbent.nearest is None:
            return Solution(None)
        self._search(incumbent.nearest.problem, incumbent, budget.share(START_SHARE))
        if budget.spent:
            return Solution(incumbent.settings, notes=("No time was left for the sampled model itself.",))
        stated = ScenarioModel(problem, sample, incumbent.nearest.run.settings)
        extremes = pursues_extremes(problem)
        gap = OPTIMALITY_GAP / 2 if is_level_free(problem) else APPROXIMATE_GAP
        bound = solve_with_cuts(
            stated, self.engine, incumbent, budget.share(COST_SHARE if extremes else 1), gap
        )
        pursued = not extremes or improve_extremes(stated, self.engine, incumbent, budget)
        return Solution(incumbent.settings, approximate_bound=bound, extremes_pursued=pursued)


class Cvar(SampleAverage):
    """Least expected cost with the conditional value at risk in place of the chance constraints."""

    _capability = SOLVERS["cvar"]
    cvar = True
