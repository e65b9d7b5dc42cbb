"""Solving the linear model with HiGHS, and repairing its schedule until the nonlinear hydraulics accept it."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.arrays import Floats, Ints
from formulations.pumping.milp import build_milp, is_exact, set_limits
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.simulation.replay import Replay, replay
from stochopt.solvers.contract import OPTIMALITY_GAP, Solution, Solver
from stochopt.solvers.highs import run_highs

APPROXIMATE_GAP = 1e-3  # about the error of the planes themselves
MOST_BINARIES = 200_000


def _chosen_modes(model: Any, problem: Problem) -> Ints:
    chosen = np.zeros((problem.steps, len(problem.zones)), np.int64)
    for (t, z, m), y in model.y.items():
        if y.value > 0.5:
            chosen[t, z] = m
    return chosen


def _model_volumes_m3(model: Any, problem: Problem) -> Floats:
    fill = np.array([[model.fill[t, k].value for k in model.tanks] for t in model.steps])
    return np.asarray(problem.min_m3 + fill * (problem.max_m3 - problem.min_m3))


def _improve_extremes(model: Any, problem: Problem, run: Replay, budget: Budget) -> Replay:
    allowance = (problem.case.rules.extremes_cost_allowance + 1e-9) * abs(run.cost)
    weights = problem.extreme_weights * (problem.max_m3 - problem.min_m3)
    model.cost_limit = pyo.Constraint(
        expr=model.cost.expr + 0 * model.fill[0, 0] <= pyo.value(model.cost) + allowance
    )
    model.cost.deactivate()
    model.extremes = pyo.Objective(expr=sum(float(weights[key]) * fill for key, fill in model.fill.items()))
    if run_highs(model, budget, APPROXIMATE_GAP).objective is None:
        return run
    other = replay(problem, problem.schedule_of(_chosen_modes(model, problem)))
    better = ((other.volume_m3 - run.volume_m3) * problem.extreme_weights).sum() < 0
    return other if better and other.acceptable and other.cost <= run.cost + allowance else run


class Milp(Solver):
    def unsupported(self, problem: Problem) -> str | None:
        binaries = problem.steps * sum(len(modes) for modes in problem.modes)
        return (
            f"it would need {binaries:,} binaries, and its limit is {MOST_BINARIES:,}"
            if binaries > MOST_BINARIES
            else None
        )

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        model, exact = build_milp(problem), is_exact(problem)
        model.failed = pyo.ConstraintList()
        low_m3, high_m3 = problem.low_m3, problem.high_m3
        bound, run, share = -math.inf, None, 0.9 if exact else 0.4
        while not budget.spent:
            budget.progress(f"HiGHS: attempt {len(model.failed) + 1}")
            result = run_highs(model, budget.share(share), OPTIMALITY_GAP / 2 if exact else APPROXIMATE_GAP)
            tightened = low_m3 is not problem.low_m3
            bound = bound if tightened else max(bound, result.bound)
            if result.objective is None:
                if result.bound < math.inf:
                    share = 1.0
                elif tightened:  # too far, so go on with the cuts alone
                    low_m3, high_m3 = problem.low_m3, problem.high_m3
                    set_limits(model, problem, low_m3, high_m3)
                else:
                    break
                continue
            chosen = _chosen_modes(model, problem)
            trial = replay(problem, problem.schedule_of(chosen))
            if trial.first_bad_step is None:
                run = trial
                break
            # Forbid this beginning, and move the limits in by the error that the planes made.
            beginning = [
                model.y[t, z, int(m)] for (t, z), m in np.ndenumerate(chosen[: trial.first_bad_step + 1])
            ]
            model.failed.add(sum(beginning) <= len(beginning) - 1)
            error_m3 = 1.2 * (trial.volume_m3 - _model_volumes_m3(model, problem))
            low_m3 = np.maximum(low_m3, problem.low_m3 - error_m3)
            high_m3 = np.maximum(np.minimum(high_m3, problem.high_m3 - error_m3), low_m3)
            set_limits(model, problem, low_m3, high_m3)

        # Without an allowance only exact ties count, and the planes cannot tell those.
        if run and problem.extreme_weights.any() and (exact or problem.case.rules.extremes_cost_allowance):
            run = _improve_extremes(model, problem, run, budget)
        on = run.on if run else None
        if exact:
            return Solution(on, bound)
        if bound == math.inf:
            return Solution(
                on, notes=("The linear model is infeasible. That is no proof for the case; try bnb.",)
            )
        return Solution(on, approximate_bound=bound if math.isfinite(bound) else None)
