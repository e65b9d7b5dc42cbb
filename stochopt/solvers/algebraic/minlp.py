"""Global mixed-integer nonlinear programming, by an engine's spatial branch-and-bound on the full model."""

import math
from dataclasses import replace

from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.problem.problem import Problem
from stochopt.engines.base import Engine
from stochopt.engines.ipopt import Ipopt
from stochopt.engines.registry import make_engine
from stochopt.evaluation.gap import OPTIMALITY_GAP, contradicts
from stochopt.evaluation.replay import replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.incumbent import Incumbent
from stochopt.solvers.algebraic.milp import Milp
from stochopt.solvers.algebraic.no_good_cuts import improve_extremes, pursues_extremes, solve_with_cuts
from stochopt.solvers.algebraic.polish import polish
from stochopt.solvers.algebraic.stand_in import FITTED_NOTE, explain_lack_of_stand_in, make_stand_in
from stochopt.solvers.bnb.solver import BranchAndBound
from stochopt.solvers.capabilities import SOLVERS
from stochopt.solvers.contract import Solution, Solver, withdraw_bound

MAX_LINK_STEPS = 20_000
CHECK_SHARE = 0.1  # of the time limit, for checking the engine's bound
MAX_CHECK_S = 3.0  # by then bnb has usually found its best schedule
START_SHARE = 0.2  # of the time, for the linear model to find a starting schedule
ENGINE_SHARE = 0.85  # the rest is kept for the polish
COST_SHARE = 0.9  # if level extremes are to follow


def explain_size_limit(problem: Problem) -> str | None:
    size = problem.steps * (problem.network.links + sum(map(len, problem.modes)))
    if size > MAX_LINK_STEPS:
        return f"its steps times its links and modes come to {size:,}, and the limit is {MAX_LINK_STEPS:,}"
    return None


def make_nonlinear_engine(name: str) -> Engine:
    if "highs" in name:
        raise InputError("HiGHS takes linear models only; name scip, or another engine for nonlinear ones")
    return make_engine(name)


def solve_nonlinear(stated: MinlpModel, engine: Engine, incumbent: Incumbent, budget: Budget) -> float:
    """Returns the model's bound."""
    if stated.can_exclude:
        if stated.model.envelopes.active:
            engine = engine.with_linear_emphasis(
                [] if stated.changed_by_user else stated.scheduled_binaries()
            )
        return solve_with_cuts(stated, engine, incumbent, budget, OPTIMALITY_GAP / 2)
    bound = solve_with_cuts(stated, engine, incumbent, budget.share(ENGINE_SHARE), OPTIMALITY_GAP / 2)
    # An engine's speeds keep the limits only to its own tolerance, and may not be the best for its pumps.
    if incumbent.nearest:
        polish(stated, Ipopt(), incumbent.nearest.run.settings, incumbent, budget)
    return bound


def check_against_search(problem: Problem, solution: Solution, engine_name: str, budget: Budget) -> Solution:
    """The solution, once `bnb` has tried to refute its bound. A floating-point engine can lose schedules."""
    if solution.bound == -math.inf:
        return solution
    search = BranchAndBound()
    if reason := search.unsupported(problem):
        return solution.without_proof().with_notes(
            f"bnb cannot check the bound, so that is no proof: {reason}."
        )
    budget.progress(f"Checking the bound of {engine_name} against bnb")
    other = search.solve(problem, budget.silence())
    if other.settings is None:
        if other.bound == math.inf or not budget.spent:
            return solution
        return solution.without_proof().with_notes(
            "Time ran out before bnb could check the bound, so that is no proof."
        )
    cost = replay(problem, other.settings).cost
    if not contradicts(solution.bound, cost):
        return solution
    solution = withdraw_bound(solution, cost, engine_name)
    if solution.settings is not None and replay(problem, solution.settings).cost <= cost:
        return solution
    solution = replace(solution, settings=other.settings, extremes_pursued=other.extremes_pursued)
    return solution.with_notes("The schedule is the one that bnb found as it checked the claim.")


class Minlp(Solver):
    """The papers' deterministic equivalent in full, solved globally."""

    _capability = SOLVERS["minlp"]

    def __init__(self, engine: str = "scip") -> None:
        self._engine = make_nonlinear_engine(engine)

    def unsupported(self, problem: Problem) -> str | None:
        return explain_lack_of_stand_in(problem) or explain_size_limit(problem)

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        stand_in = make_stand_in(problem, polynomial=True)
        if stand_in is not problem or not self._engine.is_global:
            solution = self._solve_model(problem, stand_in, budget).without_proof()
            return solution.with_notes(*[FITTED_NOTE] * any(link.empirical for link in problem.case.links))
        check_s = min(CHECK_SHARE * budget.left_s, MAX_CHECK_S)
        solution = self._solve_model(problem, stand_in, budget.at_most(budget.left_s - check_s))
        # An engine that overruns its time must not escape the check.
        checking = replace(budget.renew(), deadline_s=read_clock_s() + check_s, found=lambda _: None)
        return check_against_search(problem, solution, self._engine.name, checking)

    def _solve_model(self, problem: Problem, stand_in: Problem, budget: Budget) -> Solution:
        stated = MinlpModel(stand_in)
        incumbent = Incumbent(problem, budget, stand_in)
        notes = []
        if stated.can_exclude:
            stated.break_symmetry()
        # With continuous settings the relaxations are too loose to lead SCIP to good choices of pumps.
        elif (start := Milp().solve(problem, budget.share(START_SHARE)).settings) is not None:
            notes.append(f"It started from milp's schedule of {incumbent.offer(start).cost:,.2f}.")
            polish(stated, Ipopt(), start, incumbent, budget)
        extremes = pursues_extremes(stand_in)
        bound = solve_nonlinear(stated, self._engine, incumbent, budget.share(COST_SHARE if extremes else 1))
        pursued = not extremes or improve_extremes(stated, self._engine, incumbent, budget)
        return Solution(incumbent.settings, bound, notes=tuple(notes), extremes_pursued=pursued)
