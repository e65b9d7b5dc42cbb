"""A safety filter that keeps the built-in controllers within the flow and pressure limits.

They plan on expected flows, and a table or a day's plan cannot see the present ones at all. Pressure and flow
switches can, so they exchange a setting that would break a limit for the most similar one that would not.
"""

import numpy as np

from formulations.common.arrays import Bools, Floats
from stochopt.control.plant import Plant, Span
from stochopt.control.trajectories import Disturbances, State

MAX_STATES = 200_000  # solved at once


def find_settings_within_limits(
    plant: Plant,
    state: State,
    wanted: Floats,
    foreseen: Span,
    disturbances: Disturbances,
    step: int,
    left_s: Floats,
) -> Floats:
    """The `wanted` settings, but for the runs in which they are `foreseen` to break a limit and others would not."""
    settings = wanted.copy()
    breaking = np.flatnonzero(foreseen.faulty & (left_s > 0))
    choices = plant.problem.choices
    for runs in np.array_split(breaking, -(-len(breaking) * choices // MAX_STATES)):
        own = state.take(runs)
        rows = runs.repeat(choices)
        each = np.tile(plant.choices.settings, (len(runs), 1))
        tried = plant.run_for(
            left_s[rows], each, state.volume_m3[rows], disturbances.at(slice(step, step + 1)).of(rows), 0
        )
        usable: Bools = ~tried.faulty.reshape(len(runs), choices) & ~plant.mark_barred(
            own, disturbances.in_service[step]
        )
        difference = np.abs((tried.gain_m3s - foreseen.gain_m3s[rows]) / plant.range_m3).sum(axis=1)
        nearest = np.where(usable, difference.reshape(usable.shape), np.inf).argmin(axis=1)
        found = usable.any(axis=1)
        settings[runs[found]] = plant.choose_settings(own, nearest)[found]
    return settings
