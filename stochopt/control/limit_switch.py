"""A safety filter that keeps any controller within a power cap, and the built-in ones within the hydraulic limits.

They plan on expected flows, and a table or a day's plan cannot see the present ones at all. Pressure, flow and power
switches can, so they exchange a setting that would break a limit for the most similar one that would not.
"""

import numpy as np

from formulations.common.arrays import Floats
from stochopt.control.plant import Plant, Span
from stochopt.control.trajectories import Disturbances, State
from stochopt.evaluation.operation import POWER_TOLERANCE_KW

MAX_STATES = 200_000  # solved at once
# How grave each fault is. A switching rule gives way to a cap alone.
HYDRAULIC, BARRED, OVER_CAP, OUT_OF_SERVICE = 1, 2, 4, 8


def grade_faults(span: Span, disturbances: Disturbances, step: int, hydraulic: bool) -> np.ndarray:
    """By run: the sum of the grades above, without the flow and pressure limits unless those are watched."""
    cap_kw = disturbances.whole_calendar.cap_kw[disturbances.index[step]]
    over_cap = span.power_kw.sum(axis=1) > cap_kw + POWER_TOLERANCE_KW
    return np.asarray(OVER_CAP * over_cap + HYDRAULIC * (span.faulty & hydraulic))


def find_settings_within_limits(
    plant: Plant,
    state: State,
    wanted: Floats,
    foreseen: Span,
    disturbances: Disturbances,
    step: int,
    left_s: Floats,
    hydraulic: bool,
) -> Floats:
    """The `wanted` settings, but for the runs in which they are `foreseen` to break a limit and others would not."""
    settings = wanted.copy()
    grades = grade_faults(foreseen, disturbances, step, hydraulic)
    breaking = np.flatnonzero(grades * (left_s > 0))
    choices = plant.problem.choices
    in_service = disturbances.in_service[step]
    lacking = plant.choices.pool_counts > [
        in_service[list(pool.switches)].sum() for pool in plant.problem.pools
    ]
    for runs in np.array_split(breaking, -(-len(breaking) * choices // MAX_STATES)):
        own = state.take(runs)
        rows = runs.repeat(choices)
        now = disturbances.at(slice(step, step + 1)).of(rows)
        arguments = np.tile(plant.choices.settings, (len(runs), 1)), state.volume_m3[rows], now, 0
        tried = plant.run_for(left_s[rows], *arguments)
        # The new settings may hold for a shorter time, so they must keep the limits from its start on.
        grade = grade_faults(tried, now, 0, hydraulic) | grade_faults(
            plant.response(*arguments), now, 0, hydraulic
        )
        grade = grade.reshape(len(runs), choices) + BARRED * plant.mark_barred(own, in_service)
        grade += OUT_OF_SERVICE * lacking.any(axis=1)
        difference = np.abs((tried.gain_m3s - foreseen.gain_m3s[rows]) / plant.range_m3).sum(axis=1)
        nearest = np.lexsort([difference.reshape(grade.shape), grade])[:, 0]
        better = grade.min(axis=1) < grades[runs]
        settings[runs[better]] = plant.choose_settings(own, nearest)[better]
    return settings
