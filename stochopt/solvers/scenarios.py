"""The stochastic problem on a sample, as a solver.

The sampled model is too large for a solver to find schedules in quickly. So the linear model first finds
one, with margins read off the sample for the schedule at hand, and the sampled model starts from that.
"""

from formulations.arrays import Floats
from formulations.pumping.models.planes import is_level_free
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem import Problem
from formulations.pumping.sampled import Sample
from stochopt.budget import Budget
from stochopt.solvers.contract import OPTIMALITY_GAP, SamplingSolver, Solution
from stochopt.solvers.cutting import improve_extremes, pursues_extremes, solve_with_cuts
from stochopt.solvers.incumbent import Incumbent, Verdict
from stochopt.solvers.milp import APPROXIMATE_GAP, Milp


class SampledIncumbent(Incumbent):
    """Accepts what meets the sampled constraints on the nonlinear hydraulics, and ranks it by its mean cost."""

    def __init__(self, problem: Problem, sample: Sample, budget: Budget) -> None:
        super().__init__(problem, budget)
        self._sample = sample

    def judge(self, settings: Floats) -> Verdict:
        margins_m3, cost = self._sample.margins_and_cost(self.problem, settings)
        within = self.problem.with_margins(margins_m3)
        return Verdict(within, self._replay(within, settings), cost)


class Scenarios(Milp, SamplingSolver):
    """Least expected cost under sampled chance constraints."""

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        return (
            super().solve(problem, budget).noting("With the mean as the only scenario, this is milp's model.")
        )

    def solve_sampled(self, problem: Problem, sample: Sample, budget: Budget) -> Solution:
        incumbent = SampledIncumbent(problem, sample, budget)
        self._find_any(problem, incumbent, budget)
        if incumbent.nearest is None:
            return Solution(None)
        self._search(incumbent.nearest.problem, incumbent, budget.share(0.6))
        if budget.spent:
            return Solution(incumbent.settings, notes=("No time was left for the sampled model itself.",))
        stated = ScenarioModel(problem, sample, incumbent.nearest.run.settings)
        extremes = pursues_extremes(problem)
        gap = OPTIMALITY_GAP / 2 if is_level_free(problem) else APPROXIMATE_GAP
        bound = solve_with_cuts(stated, self.engine, incumbent, budget.share(0.8 if extremes else 1), gap)
        pursued = not extremes or improve_extremes(stated, self.engine, incumbent, budget)
        return Solution(incumbent.settings, approximate_bound=bound, extremes_pursued=pursued)


class Cvar(Scenarios):
    """Least expected cost with the conditional value at risk in place of the chance constraints."""

    cvar = True
