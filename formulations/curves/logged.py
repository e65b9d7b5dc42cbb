"""A pump's curves from its station's log, where the lift is known well and the flow scatters.

The lift moves little from row to row, so the flow is regressed on it, and not the reverse. By the affinity laws,

    (q/n)² = α + β · h/n²      which is      H(q) = -α/β + q²/β

Behind a pipe, the part S·q² of the lift that a pump's own flow causes has that flow's error in it. So it is left out
of the regression, and added to H afterwards. Pumps that share a rising main lift h + S·Q², for their total flow Q, so

    q² = α·n² + β · (h + S · (Q² - q²))

and the rows in which several run give S.

The power is a line or a concave parabola in the flow, scaled to give the logged energy at the logged lifts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.curves.regression import Curve, Points, fit_curve

FALLING_LEVEL = 0.3  # about one standard error: every pump's flow falls, and the covariance holds the doubt
SLOPE_LEVEL = 0.05
NEGLIGIBLE_LOSS_SHARE = 0.002  # of the static lift


class LoggedPoints(NamedTuple):
    flow_m3s: Floats
    head_m: Floats
    power_kw: Floats
    speed: Floats
    own_loss_m: Floats
    """The part of the head that the pump's flow alone would lose in the pipes."""


class LoggedCurves(NamedTuple):
    head_m: Floats
    """Three terms, the constant first."""
    head_covariance: Floats
    power_kw: Curve

    def rated_flow_m3s(self, rated_head_m: Floats) -> Floats:
        return np.asarray(np.sqrt(np.maximum((rated_head_m - self.head_m[0]) / self.head_m[2], 0)))


def _fit_power(points: Points, most_m3s: float) -> Curve:
    """A term that is not borne out, or that would bring the power to zero, is no guide beyond the logged flows."""
    for degree in (2, 1):
        curve = fit_curve(points, tuple(range(degree + 1)))
        is_concave = degree == 1 or curve.coefficients[2] < 0
        if (
            is_concave
            and curve.is_evident(degree, SLOPE_LEVEL)
            and curve(np.array([0.0, most_m3s])).min() > 0
        ):
            return curve
    return fit_curve(points, (0,))


def fit_rising_main(static_m: Floats, flow_m3s: Floats, speed: Floats) -> float:
    """S in s2/m5, or zero if it is too small to matter. By (row, pump), from rows in which no pump starts or stops."""
    from scipy.optimize import minimize_scalar

    total_m3s = flow_m3s.sum(axis=1)

    def misfit(resistance_s2_m5: float) -> float:
        found = 0.0
        for own_m3s, own_speed in zip(flow_m3s.T, speed.T, strict=True):
            if (rows := own_m3s > 0).sum() > 2:
                outer_m = static_m + resistance_s2_m5 * (total_m3s**2 - own_m3s**2)
                # Divided by q², since a meter's error is a share of its reading.
                basis = np.column_stack([own_speed**2, outer_m])[rows] / own_m3s[rows, None] ** 2
                found += float(((basis @ np.linalg.lstsq(basis, np.ones(len(basis)))[0] - 1) ** 2).sum())
        return found

    scale_s2_m5 = static_m.mean() / total_m3s.max() ** 2  # the main then loses as much as the static lift
    best = minimize_scalar(lambda x: misfit(scale_s2_m5 * np.exp(x)), bounds=(-9, 4), options={"xatol": 1e-4})
    return float(scale_s2_m5 * np.exp(best.x)) if np.exp(best.x) > NEGLIGIBLE_LOSS_SHARE else 0.0


def fit_logged_pump(points: LoggedPoints) -> LoggedCurves:
    """Raises InputError if the points show no curve."""
    rated_m3s = points.flow_m3s / points.speed
    own_s2_m5 = points.own_loss_m.sum() / (points.flow_m3s**2).sum()
    outer_m = (points.head_m - points.own_loss_m) / points.speed**2
    squares = fit_curve(Points(outer_m, rated_m3s**2), (0, 1)) if np.ptp(outer_m) > 1e-3 else None
    if not squares or squares.coefficients[1] >= 0 or not squares.is_evident(1, FALLING_LEVEL):
        raise InputError(
            f"the flow does not clearly fall as the lift grows, over the {np.ptp(outer_m):.2f} m logged"
        )
    if own_s2_m5 * squares.coefficients[1] <= -1:
        raise InputError("the flow falls faster with the lift than the resistance of the case's pipes allows")
    # The root of a mean square exceeds the mean, and the pumped volume should come out right.
    factor = (rated_m3s.mean() / np.sqrt(squares(outer_m).clip(0)).mean()) ** 2
    alpha, beta = factor * squares.coefficients
    slopes = np.array([[-1 / beta, alpha / beta**2], [0, 0], [0, -1 / beta**2]]) * factor
    covariance = slopes @ squares.covariance @ slopes.T
    head_m = np.array([-alpha / beta, 0.0, 1 / beta + own_s2_m5])
    curves = LoggedCurves(head_m, (covariance + covariance.T) / 2, squares)
    power = _fit_power(
        Points(rated_m3s, points.power_kw / points.speed**3), float(curves.rated_flow_m3s(np.zeros(1))[0])
    )
    scale = points.power_kw.sum() / (power(np.sqrt(factor * squares(outer_m).clip(0))) @ points.speed**3)
    return curves._replace(
        power_kw=replace(
            power, coefficients=scale * power.coefficients, covariance=scale**2 * power.covariance
        )
    )
