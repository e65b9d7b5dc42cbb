"""The file's own operation as trigger levels: which tank each pump follows, and where it starts and stops."""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.controls import SHUT, Trigger, read_triggers
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.triggers import LevelSwitch
from formulations.pumping.problem.followed_tanks import find_followed_tanks
from formulations.pumping.problem.problem import Problem

# Start and stop, beyond the tank's limits.
ALWAYS_ON = (1.01, 1.02)
NEVER_ON = (-0.02, -0.01)


class OwnLevels(NamedTuple):
    switches: tuple[LevelSwitch, ...]
    progress: Floats
    """By (switch, start or stop), as shares of the tank's range in the direction in which the pump moves it."""


def _read_thresholds(triggers: list[Trigger], link: int) -> tuple[bool, Floats] | None:
    """Whether the pump fills its tank, and its levels in the file's unit, if it has just such a pair of controls."""
    starts, stops = (
        {t.threshold for t in triggers if (t.states[link] == SHUT) == shut} for shut in (False, True)
    )
    if len({trigger.sensed for trigger in triggers}) != 1 or not len(starts) == len(stops) == 1:
        return None
    start = starts.pop()
    stop = stops.pop()
    if start is None or stop is None or start[0] == stop[0]:
        return None
    return start[0], np.array([start[1], stop[1]])


def _infer_thresholds(running: np.ndarray, progress: Floats) -> Floats:
    """From where the file's own run started and stopped a pump."""
    if running.all() or not running.any():
        return np.array(ALWAYS_ON if running.any() else NEVER_ON)
    change = np.diff(running.astype(int))
    at_change = progress[1 : len(running)]
    start = at_change[change > 0].mean() if (change > 0).any() else progress.min()
    stop = at_change[change < 0].mean() if (change < 0).any() else progress.max()
    return np.array([start, stop]) if start < stop else np.quantile(progress, [0.25, 0.75])


def find_own_levels(problem: Problem) -> OwnLevels:
    """For each pump that a schedule would set. One whose bypass follows other pumps too is left to the file."""
    assert problem.own
    script = Script(problem.case, problem.own.roles)
    file = script.file
    run = problem.own.run
    assert run
    tank_nodes = list(file.nodes_of(en.TANK))
    low_m, high_m = problem.network.level_m(np.array([problem.min_m3, problem.max_m3]))
    speeds = np.reshape(run.speeds or np.zeros(len(file.pumps)), (-1, len(file.pumps)))
    fill = (np.array(run.levels_m) - low_m) / (high_m - low_m)
    all_triggers = read_triggers(file)
    followed_tanks = find_followed_tanks(problem, file)
    sharing = {pump for f in script.roles.followers.values() if len(f.leaders) > 1 for pump in f.leaders}
    switches = []
    progress = []
    for index, (link, pump) in enumerate(zip(file.pumps, problem.case.pumps, strict=True)):
        triggers = [trigger for trigger in all_triggers if link in trigger.states]
        sensed = any(node in trigger.sensed for trigger in triggers for node in tank_nodes)
        followed = followed_tanks[index]
        if problem.own_control[index] or link in sharing or followed is None:
            continue
        tank, fills = followed
        running = speeds[:, index] > 0
        if sensed and (stated := _read_thresholds(triggers, link)):
            fills = stated[0]
            shares = (stated[1] * file.length_m - low_m[tank]) / (high_m[tank] - low_m[tank])
            progress.append(shares if fills else 1 - shares)
        else:
            progress.append(_infer_thresholds(running, fill[:, tank] if fills else 1 - fill[:, tank]))
        usual_speed = np.median(speeds[running, index]) if running.any() else 1.0
        speed = float(np.clip(usual_speed, pump.min_speed, pump.max_speed))
        is_on = bool(running[:1].any()) if pump.initially_on is None else pump.initially_on
        switches.append(LevelSwitch(index, tank, fills, speed, is_on))
    return OwnLevels(tuple(switches), np.reshape(progress, (-1, 2)))
