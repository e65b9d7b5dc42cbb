"""The papers' second objective: among schedules within the allowance of the least cost, the best level extremes."""

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem


def choose_by_extremes(problem: Problem, costs: Floats, scores: Floats) -> int:
    allowed = problem.case.rules.allow_for_extremes(costs.min())
    return int(np.lexsort([costs, scores, costs > allowed])[0])


def pick_schedule(problem: Problem, schedules: list[Floats]) -> Floats:
    runs = simulate(problem, np.array(schedules))
    scores = (runs.volume_m3 * problem.extreme_weights).sum(axis=(1, 2))
    return schedules[choose_by_extremes(problem, runs.cost, scores)]
