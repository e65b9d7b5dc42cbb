"""No-good cuts: a schedule that the nonlinear hydraulics refuse is cut off, and the Pyomo model is solved again."""

import math

from formulations.pumping.models.base import ScheduleModel
from formulations.pumping.models.planes import is_level_free
from formulations.pumping.problem.problem import Problem
from stochopt.engines.base import Engine
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.incumbent import Incumbent

EXTREMES_GAP = 1e-3


def solve_with_cuts(
    stated: ScheduleModel,
    engine: Engine,
    incumbent: Incumbent,
    budget: Budget,
    gap: float,
    attempts: float = math.inf,
) -> float:
    """Returns the model's bound."""

    def hear() -> bool:
        if stated.changed_by_user and engine.completes:  # only the engine can say whether this is a solution
            verdict = incumbent.judge(stated.schedule())
        elif (verdict := incumbent.offer(stated.schedule())) is not incumbent.best:
            return False
        if engine.completes and verdict.run.acceptable:
            stated.assign(verdict.run.settings)
        return verdict.run.acceptable

    bound = -math.inf
    attempt = 0
    while attempt < attempts and not budget.spent:
        attempt += 1
        budget.progress(f"{engine.name}: attempt {attempt}")
        if (start := incumbent.settings) is not None:
            stated.assign(start)
        result = engine.run(stated.model, budget, gap, warm=start is not None, listener=hear)
        # An engine that cuts off the schedules that it has shown bounds only the rest.
        bound = max(bound, min(result.bound, incumbent.cost) if engine.cuts_off_heard else result.bound)
        if result.objective is None:
            break
        verdict = incumbent.offer(stated.schedule())
        if verdict.run.acceptable or not stated.can_exclude:
            break
        first_bad_step = verdict.run.first_bad_step
        stated.exclude(
            verdict.run.settings, stated.problem.steps if first_bad_step is None else first_bad_step + 1
        )
    return bound


def pursues_extremes(problem: Problem) -> bool:
    """Without a cost allowance only exact ties count, and flows that feel the levels leave none."""
    ties = is_level_free(problem)
    return bool(problem.extreme_weights.any() and (ties or problem.case.rules.extremes_cost_allowance))


def improve_extremes(stated: ScheduleModel, engine: Engine, incumbent: Incumbent, budget: Budget) -> bool:
    """Among the schedules within the cost allowance, look for the best level extremes. Returns whether it finished."""
    if (first := incumbent.best) is None or budget.spent:
        return False
    weights = stated.problem.extreme_weights
    allowance = stated.problem.case.rules.allow_for_extremes(first.cost) - first.cost

    def hear() -> bool:
        verdict = incumbent.judge(stated.schedule())
        best = incumbent.best or first
        better = ((verdict.run.volume_m3 - best.run.volume_m3) * weights).sum() < -1e-9
        if better and verdict.run.acceptable and verdict.cost <= first.cost + allowance:
            incumbent.best = verdict
            stated.assign(verdict.run.settings)
        return incumbent.best is verdict

    stated.assign(first.run.settings)
    stated.pursue_extremes(first.cost + allowance + 1e-9)
    if engine.run(stated.model, budget, EXTREMES_GAP, warm=True, listener=hear).objective is None:
        return False
    hear()
    # The hydraulics may have refused the model's best.
    return not budget.spent and incumbent.judge(stated.schedule()).run.acceptable
