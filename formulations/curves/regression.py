"""Maximum likelihood for a curve of the flow, when both the flow and the value are measured with error.

    value_i = Σ_k β_k · factor_ik · q_i^k + ε_i,     measured flow_i = q_i + δ_i

ε and δ are normal and independent. The standard deviation of δ must be known, since data cannot tell the two
apart; that of ε is estimated. Given both, the likelihood is greatest at the β and true flows q that minimise
Σ (ε/σ)² + (δ/σ_q)². Linearised about q, that is weighted least squares with the variance σ² + (slope · σ_q)²,
which is repeated until it settles (Britt and Luecke's method). With exact flows it is ordinary least squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from formulations.common.arrays import Floats
from formulations.common.errors import InputError

MAX_ROUNDS = 200
SETTLED_SDS = 0.01
MIN_POINTS_FOR_CORRELATION = 30
# Below this ratio of the flows' spread to their error, the true flows cannot be told from one another.
MIN_SPREAD_PER_ERROR = 3.0


@dataclass(frozen=True)
class Points:
    flow_m3s: Floats
    value: Floats
    flow_relative_sd: float = 0.0
    flow_sd_m3s: float = 0.0
    """The two errors of the flow add, as those of a case's flows do."""

    def flow_error_m3s(self, flow_m3s: Floats) -> Floats:
        return self.flow_relative_sd * np.abs(flow_m3s) + self.flow_sd_m3s


@dataclass(frozen=True)
class Curve:
    coefficients: Floats
    """Constant term first, with zeros for the powers that were left out."""
    covariance: Floats
    residual_sd: float
    """The estimated error of one measured value."""
    degrees_of_freedom: int
    scores: Floats
    """Each point's distance from the curve, in its own standard deviations."""
    serial_correlation: float
    """Of successive residuals, where it is evident. The covariance allows for it."""

    def __call__(self, flow_m3s: Floats) -> Floats:
        return np.asarray(np.polyval(self.coefficients[::-1], flow_m3s))

    def relative_sd(self, flow_m3s: Floats) -> float:
        """The error of the curve at these flows over its size there, both as root mean squares."""
        basis = np.vander(flow_m3s, len(self.coefficients), increasing=True)
        return float(np.sqrt(((basis @ self.covariance) * basis).sum() / (self(flow_m3s) ** 2).sum()))

    def is_evident(self, power: int, level: float) -> bool:
        """Whether a term differs from zero, by Student's two-sided test."""
        least = stdtrit(self.degrees_of_freedom, 1 - level / 2) * np.sqrt(self.covariance[power, power])
        return bool(abs(self.coefficients[power]) > least)


def _solve_least_squares(basis: Floats, target: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients, the residuals, and the triangle R with RᵀR the inverse of their covariance."""
    weight = variance**-0.5
    orthogonal, triangle = np.linalg.qr(basis * weight[:, None])
    coefficients = np.asarray(np.linalg.solve(triangle, orthogonal.T @ (target * weight)), float)
    return coefficients, target - basis @ coefficients, np.asarray(triangle, float)


def _estimate_value_variance(basis: Floats, target: Floats, flow_variance: Floats) -> float:
    """σ² by restricted maximum likelihood, which allows for the coefficients having been fitted."""
    least = 1e-18 * float(np.mean(target**2)) + 1e-100  # exact data still need finite weights
    residuals = _solve_least_squares(basis, target, np.ones(len(target)))[1]
    plain = max(float(residuals @ residuals / (len(target) - basis.shape[1])), least)
    if not flow_variance.any() or plain == least:
        return plain

    def deviance(log_variance: float) -> float:
        variance = np.exp(log_variance) + flow_variance
        _, residuals, triangle = _solve_least_squares(basis, target, variance)
        # Without this, σ often comes out as zero and a point on a flat stretch passes for exact.
        penalty = np.log(variance.mean()) - log_variance
        spread = np.log(variance).sum() + 2 * np.log(np.abs(np.diag(triangle))).sum()
        return float((residuals**2 / variance).sum() + spread + penalty)

    bounds = (np.log(plain) - 20, np.log(plain) + 3)
    return float(np.exp(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-3}).x))


def _estimate_serial_correlation(scores: Floats) -> float:
    if len(scores) < MIN_POINTS_FOR_CORRELATION or scores @ scores < 1e-3:
        return 0.0
    correlation = float(scores[1:] @ scores[:-1] / (scores @ scores))
    return correlation if correlation > 3 / np.sqrt(len(scores)) else 0.0


def _check(points: Points, basis: Floats, powers: tuple[int, ...]) -> None:
    count, terms = basis.shape
    if count <= terms:
        raise InputError(
            f"{count} usable points cannot give {terms} coefficient{'s' if terms > 1 else ''} and an error; "
            f"measure at least {terms + 1}"
        )
    if np.linalg.matrix_rank(basis, rtol=1e-7) < terms:
        raise InputError(
            f"the flows are too alike to give {terms} coefficients; measure at more different flows"
        )
    spread_m3s = np.std(points.flow_m3s) if len(powers) > 1 else np.sqrt(np.mean(points.flow_m3s**2))
    if spread_m3s < MIN_SPREAD_PER_ERROR * points.flow_error_m3s(points.flow_m3s).mean():
        raise InputError(
            "the flows differ by little more than their stated error; measure over a wider range"
        )


def fit_curve(
    points: Points, powers: tuple[int, ...], factors: Floats | None = None, terms: int = 0
) -> Curve:
    """Fit the given powers of the flow. `factors` has a row a point and a column a power from 0 up.

    The result has at least `terms` coefficients.
    """
    exponents = np.array(powers)
    unit_m3s = float(np.abs(points.flow_m3s).max(initial=0)) or 1.0  # keeps the columns of like size
    measured = points.flow_m3s / unit_m3s
    scale = np.ones((len(measured), len(powers))) if factors is None else factors[:, exponents]
    _check(points, scale * measured[:, None] ** exponents, powers)

    flow = measured
    coefficients = np.zeros(len(powers))
    for done in range(MAX_ROUNDS):
        basis = scale * flow[:, None] ** exponents
        slope = (scale * exponents * flow[:, None] ** np.maximum(exponents - 1, 0)) @ coefficients
        flow_sd = points.flow_error_m3s(flow * unit_m3s) / unit_m3s
        target = points.value - slope * (measured - flow)
        value_variance = _estimate_value_variance(basis, target, (slope * flow_sd) ** 2)
        variance = value_variance + (slope * flow_sd) ** 2
        earlier = coefficients
        coefficients, residuals, triangle = _solve_least_squares(basis, target, variance)
        step = measured + slope * flow_sd**2 * residuals / variance - flow
        moved = np.linalg.norm(triangle @ (coefficients - earlier))
        if moved < SETTLED_SDS and (np.abs(step) <= SETTLED_SDS * flow_sd + 1e-12).all():
            break
        flow = flow + (step if done < 10 else step / 2)  # half steps end an oscillation
    else:
        raise InputError(
            "the fit does not settle; check the stated error of the flow, and look for stray points"
        )

    scores = residuals / np.sqrt(variance)
    correlation = _estimate_serial_correlation(scores)
    to_m3s = np.eye(max(terms, max(powers) + 1))[:, exponents] / unit_m3s**exponents
    root = to_m3s @ np.linalg.inv(triangle)
    # Points that repeat their neighbours' errors count for fewer, as in a first-order autoregression.
    covariance = root @ root.T * (1 + correlation) / (1 - correlation)
    return Curve(
        to_m3s @ coefficients,
        (covariance + covariance.T) / 2,
        float(np.sqrt(value_variance)),
        len(measured) - len(powers),
        scores,
        correlation,
    )
