"""An .inp file's own operation, rounded to the steps of a schedule, for a search to begin from."""

from collections.abc import Iterator

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem

# The share of a step by which a pump may fall behind its own running time before it is switched on.
ALLOWED_ARREARS = (0.5, 0.1, 1e-6)


def round_own_operation(problem: Problem) -> Iterator[Floats]:
    """Sum-up rounding (Sager, 2005), from the nearest to one that never falls behind."""
    run = problem.own and problem.own.run
    if run is None or run.halted or problem.case.rules.service == "none":
        return
    share = run.average_per_step(np.array(run.speeds) > 0, problem.boundaries_s)
    speed = run.average_per_step(run.speeds, problem.boundaries_s) / np.maximum(share, 1e-12)
    speed = np.where(share > 0, speed, 1.0).round(6).clip(*problem.network.setting_range.T)
    for allowed in ALLOWED_ARREARS:
        steps_run = np.ceil(share.cumsum(axis=0) - allowed)
        yield (
            np.diff(steps_run, axis=0, prepend=0).clip(0, 1)
            * speed
            * ~problem.own_control
            * problem.in_service
        )
