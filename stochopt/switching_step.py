"""Switching more often, where a tank of an .inp file is too small for the step.

The file's own controls stop a pump the moment that its tank is full. A schedule cannot, and it may not run the
pump against the full tank, so steps in which a tank turns over may leave no schedule at all.
"""

from dataclasses import replace

from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.timeline import describe_duration
from stochopt.budget import Budget
from stochopt.solvers.bnb.solver import finds_schedule_at_once
from stochopt.task import Inputs, Task, prepare

SHORTEST_STEP_S = 300
STEPS_A_TURNOVER = 3  # so that the level can be held near the middle of the tank
TRIAL_SHARE = 0.2  # of the time limit


def with_workable_step(case: Case, task: Task, inputs: Inputs, budget: Budget) -> Task:
    """The task as it is, or on shorter steps if a tank turns over within one and a first search finds nothing."""
    problem = task.problem
    step_s = case.horizon.step_s
    if not problem.own_run or case.rules.service == "none" or problem.own_run.turnover_s >= step_s:
        return task
    turnover_s = problem.own_run.turnover_s
    shorter_s = [s for s in range(SHORTEST_STEP_S, step_s, 60) if step_s % s == 0]
    if not shorter_s or finds_schedule_at_once(problem, budget.share(TRIAL_SHARE)):
        return task
    new_step_s = max((s for s in shorter_s if STEPS_A_TURNOVER * s <= turnover_s), default=shorter_s[0])
    try:
        finer = prepare(case.with_step(new_step_s / 60), **inputs)
    except InputError:  # it has a value a step, or would have too many steps
        return task
    note = (
        f"A tank can fill or empty in {describe_duration(turnover_s)}, and a first search on steps of "
        f"{describe_duration(step_s)} found no schedule. So the pumps may switch every {describe_duration(new_step_s)}."
    )
    return replace(finer, notes=(*finer.notes, note))
