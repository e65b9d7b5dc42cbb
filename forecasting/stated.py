"""An error model that the user states, for series without a history.

Behind each series stands a standard normal process g with corr(g_s, g_t) = exp(-|s - t| / τ):

    normal:      x = mean + sd · g
    lognormal:   x = mean · exp(s · g - s² / 2),   s² = ln(1 + sd² / mean²)
    Student:     x = mean + sd · g · √((n - 2) / χ²),   with one χ² of n degrees of freedom for a whole path

All have the stated mean and standard deviation. Series are correlated through their innovations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby

import numpy as np

from forecasting.forecast import Floats, PredictiveDistribution, find_student_scale


@dataclass(frozen=True)
class StatedError:
    mean: Floats
    sd: Floats
    correlation_steps: float
    """τ; zero makes the steps independent."""
    lognormal: bool = False
    degrees_of_freedom: float | None = None


def _build_autoregression_factor(steps: int, correlation_steps: float) -> Floats:
    """The lower-triangular map from independent innovations to the process g."""
    persistence = np.exp(-1 / correlation_steps) if correlation_steps > 0 else 0.0
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    factor: Floats = np.tril(persistence ** np.abs(lag))
    factor[:, 1:] *= np.sqrt(1 - persistence**2)
    return factor


class StatedForecast(PredictiveDistribution):
    """Series of one length, whose innovations have the correlation `between_series` (0 to 1)."""

    def __init__(self, errors: Sequence[StatedError], between_series: float = 0.0) -> None:
        self._between = between_series
        build_factor = cache(_build_autoregression_factor)  # many series share one
        self._factors = [build_factor(e.mean.size, e.correlation_steps) for e in errors]
        self.mean = np.concatenate([e.mean for e in errors])
        self._sd = np.concatenate([e.sd for e in errors])
        self._skewed = np.concatenate([e.lognormal & (e.mean != 0) for e in errors])
        self._log_sd = np.sqrt(np.log1p((self._sd[self._skewed] / self.mean[self._skewed]) ** 2))
        self._freedom = np.concatenate([np.full(e.mean.size, e.degrees_of_freedom or 0.0) for e in errors])
        self.gaussian = not (self._skewed.any() or self._freedom.any())

    @cached_property
    def covariance(self) -> Floats:  # type: ignore[override]
        """Worked out when it is asked for, since paths can be drawn of more series than it could hold."""
        factors = list(enumerate(self._factors))
        correlation = np.block(
            [[(1 if i == j else self._between) * a @ b.T for j, b in factors] for i, a in factors]
        )
        slope = self._sd.copy()  # E[dx/dg], which gives the covariance with any normal entry
        slope[self._skewed] = self.mean[self._skewed] * self._log_sd
        covariance: Floats = np.outer(slope, slope) * correlation
        both = np.ix_(self._skewed, self._skewed)
        log_covariance = np.outer(self._log_sd, self._log_sd) * correlation[both]
        covariance[both] = np.outer(self.mean, self.mean)[both] * np.expm1(log_covariance)
        return covariance

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        steps = len(self._factors[0])
        shared = np.sqrt(self._between) * rng.standard_normal((count, steps)) if self._between else None
        innovations = rng.standard_normal((len(self._factors), count, steps))
        if shared is not None:
            innovations = shared + np.sqrt(1 - self._between) * innovations
        for _, run in groupby(range(len(self._factors)), lambda series: id(self._factors[series])):
            first, *others = run  # one product serves all that share a factor
            alike = innovations[first : first + 1 + len(others)].reshape(-1, steps)
            alike[:] = alike @ self._factors[first].T
        g: Floats = innovations.swapaxes(0, 1).reshape(count, self.mean.size)
        uniform = rng.random((count, 1)) if self._freedom.any() else np.empty(0)
        for freedom in np.unique(self._freedom[self._freedom > 0]):
            g[:, self._freedom == freedom] *= find_student_scale(freedom, uniform)
        factors = np.exp(self._log_sd * g[:, self._skewed] - self._log_sd**2 / 2)
        g *= self._sd  # in place, since fresh memory costs as much as the draws
        g += self.mean
        g[:, self._skewed] = self.mean[self._skewed] * factors
        return g
