"""The curves of pumps, pipes, valves and stations, from measurements. Flows are in m3/s.

By the affinity laws a pump at relative speed n has, with its curves at rated speed on the right,

    head = n² · H(q/n),      power = n³ · P(q/n),      efficiency = η(q/n).

These are fitted as they stand, so that dividing by a low speed does not magnify a point's error.
"""

from dataclasses import replace

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.curves.regression import Curve, Points, fit_curve

_CURVATURE_LEVEL = 0.05
_EXTRA_TERM_LEVEL = 0.01


def _apply_affinity(speed: Floats, exponent: int) -> Floats:
    return speed[:, None] ** (exponent - np.arange(4.0))


def _falls(curve: Curve, flow_m3s: float) -> bool:
    shutoff, slope, curvature = curve.coefficients
    return bool(shutoff > 0 and curvature <= 0 and slope + 2 * curvature * flow_m3s < 0)


def fit_head(points: Points, speed: Floats) -> Curve:
    """H = a + b q + c q², if that clearly bends down; otherwise the likelier of a + c q² and a + b q.

    The model needs a curve that falls and never turns upwards, and so do the curves drawn from its covariance.
    """
    factors = _apply_affinity(speed, 2)
    simple = [fit_curve(points, powers, factors, terms=3) for powers in ((0, 2), (0, 1))]
    usual_m3s = float(np.median(points.flow_m3s / speed))
    try:
        full = fit_curve(points, (0, 1, 2), factors)
        if _falls(full, usual_m3s) and full.is_evident(2, _CURVATURE_LEVEL):
            return full
    except InputError:  # too few points or flows for a third term
        pass
    falling = [
        curve
        for curve, power in zip(simple, (2, 1), strict=True)
        if _falls(curve, usual_m3s) and curve.is_evident(power, _CURVATURE_LEVEL)
    ]
    if not falling:
        raise InputError(
            "the head does not clearly fall as the flow grows; measure over a wider range of flows, "
            "and give the speed if it varied"
        )
    return min(falling, key=lambda curve: curve.residual_sd)


def _with_evident_terms(points: Points, factors: Floats, fewest: tuple[int, ...]) -> Curve:
    """The highest degree, up to 3, whose last term the data bear out."""
    simplest = fit_curve(points, fewest, factors)
    for degree in range(3, max(fewest), -1):
        try:
            curve = fit_curve(points, tuple(range(degree + 1)), factors)
        except InputError:  # too few points or flows for this degree
            continue
        if curve.is_evident(degree, _EXTRA_TERM_LEVEL):
            return curve
    return simplest


def fit_power(points: Points, speed: Floats) -> Curve:
    return _with_evident_terms(points, _apply_affinity(speed, 3), (0, 1))


def fit_efficiency(points: Points, speed: Floats) -> Curve:
    return _with_evident_terms(points, _apply_affinity(speed, 0), (0, 1, 2))


def fit_resistance(points: Points, opening: Floats, linear: bool) -> Curve:
    """loss = S · q|q| / opening², or R · q / opening². The curve is that of forward flow, fully open."""
    forward = replace(
        points, flow_m3s=np.abs(points.flow_m3s), value=np.where(points.flow_m3s < 0, -1, 1) * points.value
    )
    power = 1 if linear else 2
    curve = fit_curve(forward, (power,), np.tile(opening[:, None] ** -2.0, 3), terms=3)
    if curve.coefficients[power] <= np.sqrt(curve.covariance[power, power]):
        raise InputError(
            "the loss does not clearly grow with the flow; it should be the head upstream less the head downstream"
        )
    return curve


def fit_station(points: Points) -> Curve:
    """P = a + b q + c q², for a whole station while it runs."""
    return fit_curve(points, (0, 1, 2))
