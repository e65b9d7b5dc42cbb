"""Whether the tanks hold enough to move any pumping to a cheaper time."""

import numpy as np

from formulations.common.timeline import describe_duration
from formulations.pumping.problem.problem import Problem

SHORTEST_PRICE_S = 900


def measure_storage_s(problem: Problem) -> float:
    """How long the case's mean flows take to fill or empty all its tanks."""
    flow_m3h = float(np.abs(problem.flow_m3h).sum(axis=0).mean())
    stored_m3 = float((problem.max_m3 - problem.min_m3).sum())
    return 3600 * stored_m3 / flow_m3h if flow_m3h and stored_m3 else np.inf


def describe_lack_of_storage(problem: Problem) -> str | None:
    if (storage_s := measure_storage_s(problem)) >= SHORTEST_PRICE_S:
        return None
    return (
        f"{problem.case.name} stores {describe_duration(storage_s)} of its mean flow, which is less than any price "
        "lasts, so there is nothing to shift"
    )
