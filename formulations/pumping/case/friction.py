"""Friction formulas and pump curves, as EPANET states them. Its constants are for feet and seconds."""

import math
from collections.abc import Sequence

FOOT_M = 0.3048
GRAVITY_M_S2 = 32.2 * FOOT_M
HAZEN_WILLIAMS_EXPONENT = 1.852
WATER_VISCOSITY_M2_S = 1.1e-5 * FOOT_M**2
SHUTOFF_OVER_DESIGN_HEAD = 1.33334

Points = Sequence[tuple[float, float]]


def compute_hazen_williams_resistance(length_m: float, diameter_m: float, coefficient: float) -> float:
    """r in head loss = r · q^1.852."""
    constant = 4.727 * FOOT_M ** (4.871 - 3 * HAZEN_WILLIAMS_EXPONENT)
    return float(constant * length_m / (coefficient**HAZEN_WILLIAMS_EXPONENT * diameter_m**4.871))


def compute_manning_resistance(length_m: float, diameter_m: float, coefficient: float) -> float:
    """r in head loss = r · q²."""
    diameter_ft = diameter_m / FOOT_M
    slope_per_cfs2 = (4 * coefficient / (1.49 * math.pi * diameter_ft**2)) ** 2 * (diameter_ft / 4) ** -1.333
    return float(slope_per_cfs2 * length_m / FOOT_M**6)


def compute_velocity_head(diameter_m: float) -> float:
    """r in v² / 2g = r · q²."""
    return 8 / (GRAVITY_M_S2 * math.pi**2 * diameter_m**4)


def fit_power_function(points: Points) -> tuple[float, float, float] | None:
    """(a, b, c) in head = a - b · q^c, for one point, or three that begin at no flow. Others are joined by lines."""
    if len(points) == 1:
        ((flow, head),) = points
        points = [(0.0, SHUTOFF_OVER_DESIGN_HEAD * head), (flow, head), (2 * flow, 0.0)]
    if len(points) != 3 or points[0][0] > 0:
        return None
    (_, shutoff), (design_flow, design_head), (last_flow, last_head) = points
    exponent = math.log((shutoff - last_head) / (shutoff - design_head)) / math.log(last_flow / design_flow)
    return shutoff, (shutoff - design_head) / design_flow**exponent, exponent


def find_curve_flow_range(points: Points) -> tuple[float, float]:
    if (function := fit_power_function(points)) is None:
        return points[0][0], points[-1][0]
    shutoff, factor, exponent = function
    return 0.0, float((shutoff / factor) ** (1 / exponent))
