"""Switching more often, where a tank of an .inp file is too small for the step.

The file's own controls stop a pump the moment that its tank is full. A schedule cannot, and it may not run the
pump against the full tank, so steps in which a tank turns over may leave no schedule at all.
"""

from formulations.common.timeline import describe_duration
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import finds_schedule_at_once

MIN_STEP_S = 300
STEPS_A_TURNOVER = 3  # so that the level can be held near the middle of the tank
TRIAL_SHARE = 0.2  # of the time limit


def find_shorter_step(problem: Problem, budget: Budget) -> tuple[int, str] | None:
    """A step in seconds and a note, if a tank turns over within the case's own and a first search finds nothing."""
    step_s = problem.case.horizon.step_s
    if not problem.own_run or problem.case.rules.service == "none" or problem.own_run.turnover_s >= step_s:
        return None
    turnover_s = problem.own_run.turnover_s
    shorter_s = [s for s in range(MIN_STEP_S, step_s, 60) if step_s % s == 0]
    if not shorter_s or finds_schedule_at_once(problem, budget.share(TRIAL_SHARE)):
        return None
    new_step_s = max((s for s in shorter_s if STEPS_A_TURNOVER * s <= turnover_s), default=shorter_s[0])
    note = (
        f"A tank can fill or empty in {describe_duration(turnover_s)}, and a first search on steps of "
        f"{describe_duration(step_s)} found no schedule. So the pumps may switch every {describe_duration(new_step_s)}."
    )
    return new_step_s, note
