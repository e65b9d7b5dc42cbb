"""The level controls that back a schedule in plan.inp, in case the forecast is wrong.

The pumps that fill a tank stop as it is full, and start when it is nearly empty; those that empty one do the reverse.
Both levels lie beyond those of the plan, so at the mean demands they never act.
"""

from collections import defaultdict

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.epanet.runs import EpanetRun
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.triggers import Guard
from formulations.pumping.problem.followed_tanks import find_followed_tanks
from formulations.pumping.problem.problem import Problem

# As shares of the tank's range, from the limit.
STOP_SHARE = 0.01
START_SHARE = 0.05
CLEARANCE_M = 0.001
EARLY_S = 2  # EPANET's controls act up to a second before their level is reached


def _place_guard(room_m: Floats, watched: np.ndarray, wanted_m: float, early_m: float) -> float | None:
    """Its distance from a limit, given the run's at each moment. None if the run reaches it in a `watched` spell."""
    nearest_m = float(np.minimum(room_m[:-1], room_m[1:]).min(where=watched, initial=np.inf))
    if nearest_m <= CLEARANCE_M:
        return None
    return max(min(wanted_m, nearest_m - early_m - CLEARANCE_M), CLEARANCE_M)


def list_guards(problem: Problem, run: EpanetRun) -> list[Guard]:
    """For the run of a schedule. Where that itself pumps at a limit, it does no harm, and there is no guard."""
    case = problem.case
    if case.rules.service == "none" or not (case.tanks and run.speeds):
        return []
    guards = []
    stations = defaultdict(list)
    for pump, followed in enumerate(
        find_followed_tanks(problem, Script(case, problem.own and problem.own.roles).file)
    ):
        if followed and not problem.own_control[pump]:
            stations[followed].append(pump)
    conditioned = {name for condition in case.rules.conditions for name in condition.weights}
    speeds = np.array(run.speeds)
    for (index, fills), pumps in stations.items():
        tank = case.tanks[index]
        limits_m = (tank.min_level_m, tank.max_level_m)
        depth_m = limits_m[1] - limits_m[0]
        level_m = np.array(run.levels_m)[:, index]
        early_m = EARLY_S * float(np.abs(np.diff(level_m) / np.diff(run.times_s)).max())
        free = [k for k in pumps if problem.in_service[:, k].all() and case.pumps[k].id not in conditioned]
        starting = [k for k in free if speeds[:, k].any()] or free[:1]
        for side, own, starts in ((int(fills), pumps, False), (int(not fills), starting, True)):
            watched = ((speeds[:, own] > 0) != starts).any(axis=1)
            wanted_m = (START_SHARE if starts else STOP_SHARE) * depth_m
            if inset_m := _place_guard(np.abs(level_m - limits_m[side]), watched, wanted_m, early_m):
                at_m = limits_m[side] + (inset_m, -inset_m)[side]
                for k in own:
                    speed = starts * (speeds[:, k].max() or case.pumps[k].max_speed)
                    guards.append(Guard(k, float(speed), index, bool(side), at_m))
    return guards
