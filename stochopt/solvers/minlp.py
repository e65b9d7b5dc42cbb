"""The full nonlinear model as a solver."""

from formulations.errors import InputError
from formulations.pumping.features import FEATURES
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.contract import OPTIMALITY_GAP, Solution, Solver
from stochopt.solvers.cutting import improve_extremes, pursues_extremes, solve_with_cuts
from stochopt.solvers.engines.base import Engine, engine_named
from stochopt.solvers.engines.ipopt import Ipopt
from stochopt.solvers.incumbent import Incumbent
from stochopt.solvers.milp import Milp
from stochopt.solvers.polish import polish

MOST_LINK_STEPS = 20_000


def too_large(problem: Problem) -> str | None:
    size = problem.steps * (problem.network.links + sum(map(len, problem.modes)))
    if size > MOST_LINK_STEPS:
        return f"its steps times its links and modes come to {size:,}, and the limit is {MOST_LINK_STEPS:,}"
    return None


def nonlinear_engine(name: str) -> Engine:
    if "highs" in name:
        raise InputError("HiGHS takes linear models only; name scip, or another engine for nonlinear ones")
    return engine_named(name)


def solve_nonlinear(stated: MinlpModel, engine: Engine, incumbent: Incumbent, budget: Budget) -> float:
    """Returns the model's bound."""
    if stated.can_exclude:
        if stated.model.envelopes.active:
            engine = engine.leaning_on_linear_constraints(
                [] if stated.changed_by_user else stated.scheduled_binaries()
            )
        return solve_with_cuts(stated, engine, incumbent, budget, OPTIMALITY_GAP / 2)
    bound = solve_with_cuts(stated, engine, incumbent, budget.share(0.85), OPTIMALITY_GAP / 2)
    # An engine's speeds keep the limits only to its own tolerance, and may not be the best for its pumps.
    if incumbent.nearest:
        polish(stated, Ipopt(), incumbent.nearest.run.settings, incumbent, budget)
    return bound


class Minlp(Solver):
    """The papers' deterministic equivalent in full, solved globally."""

    features = FEATURES

    def __init__(self, engine: str = "scip") -> None:
        self._engine = nonlinear_engine(engine)

    def unsupported(self, problem: Problem) -> str | None:
        return too_large(problem)

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        stated, incumbent = MinlpModel(problem), Incumbent(problem, budget)
        notes = []
        if stated.can_exclude:
            stated.break_symmetry()
        # With continuous settings the relaxations are too loose to lead SCIP to good choices of pumps.
        elif (start := Milp().solve(problem, budget.share(0.2)).settings) is not None:
            notes.append(f"It started from milp's schedule of {incumbent.offer(start).cost:,.2f}.")
            polish(stated, Ipopt(), start, incumbent, budget)
        extremes = pursues_extremes(problem)
        bound = solve_nonlinear(stated, self._engine, incumbent, budget.share(0.9 if extremes else 1))
        if extremes:
            improve_extremes(stated, self._engine, incumbent, budget)
        solution = Solution(incumbent.settings, bound, notes=tuple(notes))
        return solution if self._engine.is_global else solution.unproved()
