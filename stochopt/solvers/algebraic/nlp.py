"""Relax and round: Ipopt on the relaxation, whole pumps that follow it, and a polish."""

from contextlib import suppress

import numpy as np

from formulations.pumping.models.added import AddedConstraints
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.models.nlp import NlpModel
from formulations.pumping.problem.problem import Problem
from stochopt.engines.ipopt import Ipopt
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.algebraic.incumbent import Incumbent
from stochopt.solvers.algebraic.minlp import explain_size_limit
from stochopt.solvers.algebraic.polish import describe_full_solve, polish
from stochopt.solvers.algebraic.rounding import follow
from stochopt.solvers.algebraic.stand_in import explain_lack_of_stand_in, make_stand_in
from stochopt.solvers.bnb.search import MAX_CHOICES
from stochopt.solvers.bnb.strategy import explain_search_limit
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import Solution, Solver
from stochopt.solvers.tree.trackers.choice import make_tree

WIDTHS = (16, 128, 1_024, 8_192)
MAX_CHILDREN = 5_000_000  # of one step
# Of the time that is left, so that each later stage has some.
RELAXATION_SHARE = 0.6
ROUNDING_SHARE = 0.7
MIN_FULL_S = 2.0


class Nlp(Solver):
    """Relax and round, with continuous speeds and openings."""

    _capability = SOLVERS["nlp"]

    def __init__(self, engine: str | None = None, in_full: bool = False) -> None:
        """`in_full` solves the full model for the rounded states, even if they leave nothing to tune."""
        self._in_full = in_full
        self._ipopt = Ipopt(engine)

    def unsupported(self, problem: Problem) -> str | None:
        if reason := explain_lack_of_stand_in(problem):
            return reason
        if problem.choices > MAX_CHOICES:
            return f"rounding would choose among {problem.choices:,} ways a step, and its limit is {MAX_CHOICES:,}"
        return explain_size_limit(problem) or explain_search_limit(problem)

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        incumbent = Incumbent(problem, budget, make_stand_in(problem))
        return self.round_off(NlpModel(incumbent.problem), incumbent, budget)

    def round_off(
        self, stated: NlpModel, incumbent: Incumbent, budget: Budget, added: AddedConstraints | None = None
    ) -> Solution:
        """Solve the relaxation and round it, without the choices that `added` constraints rule out."""
        problem = stated.problem
        budget.progress("Ipopt: solving the relaxation")
        converged = self._ipopt.run(stated.model, budget.share(RELAXATION_SHARE), tolerance=1e-6) is not None
        notes = [self._ipopt.note]
        if not converged:
            notes.append("It did not converge on the relaxation, so its last iterate was rounded.")
        target_m3 = stated.volumes_m3()
        allowed = added.allowed_choices() if added else None
        with suppress(OutOfBudget):
            tree = make_tree(problem, budget.share(ROUNDING_SHARE))
            for width in np.unique(np.minimum(WIDTHS, MAX_CHILDREN // problem.choices)).tolist():
                budget.progress(f"Rounding: {width:,} candidates a step")
                for settings in follow(tree, target_m3, width, allowed):
                    if incumbent.offer(settings).run.acceptable or budget.spent:
                        break
        is_polynomial = not any(link.empirical for link in problem.case.links)
        if (
            incumbent.settings is not None
            and (self._in_full or problem.network.adjustable.any())
            and is_polynomial
        ):
            budget.progress("Ipopt: tuning speeds and openings")
            full = MinlpModel(problem, envelopes=False)
            converged = polish(
                full, self._ipopt, incumbent.settings, incumbent, budget.at_least(self._in_full * MIN_FULL_S)
            )
            notes += [describe_full_solve(converged)] * self._in_full
        return Solution(incumbent.settings, notes=tuple(notes))
