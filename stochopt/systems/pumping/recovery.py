"""How soon a tank that begins outside a limit can be back within it.

A limit with the least grace holds from step k on, where k is the first that leaves a schedule. A later k leaves all
the schedules of an earlier one, so k is found by doubling and bisection. Limits take their turns in the case's order.
"""

from collections.abc import Callable, Mapping

import numpy as np

from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.rule_calendar import build_rule_calendar
from stochopt.evaluation.fine_replay import needs_fine_replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import find_first_solution

TRIAL_S = 3.0
HEADROOM = 0.005  # of the tank's range, so that the step error leaves a schedule too


def list_waiting_limits(case: Case) -> list[int]:
    return [k for k, limit in enumerate(case.rules.level_limits) if limit.grace_minutes == "least"]


def with_grace(case: Case, steps: Mapping[int, int]) -> Case:
    """`steps` is by the number of a level limit."""
    limits = [
        limit.changed(grace_minutes=steps[k] * case.horizon.step_minutes) if k in steps else limit
        for k, limit in enumerate(case.rules.level_limits)
    ]
    return case.changed(rules=case.rules.changed(level_limits=limits))


def _find_first(holds: Callable[[int], bool], last: int) -> int:
    """The least number from 1 on that holds, or else `last`."""
    failed, held = 0, 1
    while held < last and not holds(held):
        failed, held = held, min(2 * held, last)
    while held - failed > 1:
        middle = (failed + held) // 2
        failed, held = (failed, middle) if holds(middle) else (middle, held)
    return held


def find_least_grace(relaxed: Problem, waiting: list[int]) -> dict[int, int]:
    """In steps, by limit. In `relaxed`, which has the plan's margins, those limits hold only at the end."""
    steps: dict[int, int] = {}
    horizon = relaxed.case.horizon
    headroom_m3 = HEADROOM * (relaxed.max_m3 - relaxed.min_m3) * needs_fine_replay(relaxed)

    def tighten(tried: Mapping[int, int]) -> Problem:
        calendar = build_rule_calendar(with_grace(relaxed.case, tried), relaxed.network, horizon.steps)
        insets_m3 = (calendar.limits_m3 - relaxed.calendar.limits_m3) * np.array([1, -1])[:, None, None]
        begins = np.diff(insets_m3, axis=1, prepend=0) > 0
        return relaxed.with_margins(relaxed.margins_m3 + insets_m3 + begins * headroom_m3)

    for k in waiting:

        def leaves_a_schedule(count: int, k: int = k) -> bool:
            found = find_first_solution(tighten(steps | {k: count}), Budget().at_most(TRIAL_S))
            return found.settings is not None

        steps[k] = _find_first(leaves_a_schedule, horizon.steps)
    return steps


def describe_way_back(case: Case, steps: Mapping[int, int]) -> list[str]:
    notes = []
    for k, count in steps.items():
        limit = case.rules.level_limits[k]
        (level_m,) = (tank.initial_level_m for tank in case.tanks if tank.id == limit.tank)
        is_low = level_m < (limit.min_level_m or 0)
        if is_low or level_m > (limit.max_level_m or np.inf):
            notes.append(
                f"{limit.tank} begins at {level_m:g} m, {'below' if is_low else 'above'} its limit of "
                f"{limit.min_level_m if is_low else limit.max_level_m:g} m. That limit holds again from "
                f"{case.horizon.label(count)}, since no schedule was found that gets back within it sooner."
            )
    return notes
