"""Margins that follow the schedule.

A pump's error enters a tank only while that pump runs. So each parameter is moved to its quantile on either side, and
what that has done to a volume so far adds in squares to the margin for the flows:

    margin = √(margin for the flows² + Σ effect of a parameter²)
"""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.problem.steps import HydraulicSimulator

TOWARDS = np.array([-1, 1])  # the lower limit, and the upper one


def combine_effects(moved_m3: Floats, for_flows_m3: Floats | float) -> Floats:
    """From what each law adds to the volumes, by (..., law), to the margins by (lower or upper, ...)."""
    effect_m3 = np.multiply.outer(TOWARDS, moved_m3).clip(0)
    return np.asarray(np.sqrt(for_flows_m3**2 + (effect_m3**2).sum(axis=-1)))


class OwnMargins(NamedTuple):
    """The constraint that a schedule's volumes on the fine hydraulics keep those margins."""

    simulator: HydraulicSimulator
    laws: Floats
    """By (law, link, term). The first is the nominal one."""
    for_flows_m3: Floats
    """By (lower or upper, step, tank)."""
    counted: Bools
    """By (lower or upper, tank)."""
