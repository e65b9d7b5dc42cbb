"""What every forecast offers.

A forecast is a random vector with one entry a step; several series are laid end to end. Level errors
are sums of flow errors, so it always carries the full covariance and can draw whole paths.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class ForecastError(ValueError):
    """The history cannot support the forecast that was asked for."""


class PredictiveDistribution(ABC):
    """The joint distribution of a series' future values: a mean, a covariance and sample paths."""

    mean: Floats
    covariance: Floats
    gaussian: bool
    """Whether mean and covariance describe the distribution completely."""

    @abstractmethod
    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` independent paths, one a row."""


def factorise_covariance(covariance: Floats) -> Floats:
    """Return F with F Fᵀ = covariance. Unlike Cholesky's method, this accepts a singular matrix."""
    variances, directions = np.linalg.eigh(covariance)
    factor: Floats = directions * np.sqrt(np.maximum(variances, 0.0))
    return factor


class GaussianForecast(PredictiveDistribution):
    """A multivariate normal distribution."""

    gaussian = True

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        self.mean = mean
        self.covariance = covariance
        self._factor = factorise_covariance(covariance)

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from the normal law."""
        return self.mean + rng.standard_normal((count, self.mean.size)) @ self._factor.T


class EnsembleForecast(PredictiveDistribution):
    """Equally likely paths, one a row. They keep the skew and the heavy tails of past errors."""

    gaussian = False

    def __init__(self, members: Floats) -> None:
        self.members = members
        self.mean = members.mean(axis=0)
        errors = members - self.mean
        self.covariance = errors.T @ errors / len(members)

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw members, with replacement."""
        return self.members[rng.integers(len(self.members), size=count)]


class MappedForecast(PredictiveDistribution):
    """A linear map of another forecast, such as its means over other steps."""

    def __init__(self, weights: Floats, source: PredictiveDistribution) -> None:
        self._weights = weights
        self._source = source
        self.gaussian = source.gaussian
        self.mean = weights @ source.mean
        self.covariance = weights @ source.covariance @ weights.T

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from the source, and map each path."""
        return self._source.paths(count, rng) @ self._weights.T


class JoinedForecast(PredictiveDistribution):
    """Forecasts that are independent of each other, end to end."""

    def __init__(self, parts: Sequence[PredictiveDistribution]) -> None:
        self._parts = parts
        self.mean = np.concatenate([np.empty(0), *(part.mean for part in parts)])
        self.gaussian = all(part.gaussian for part in parts)

    @cached_property
    def covariance(self) -> Floats:  # type: ignore[override]
        """The block-diagonal matrix of the parts' covariances."""
        covariance = np.zeros((self.mean.size, self.mean.size))
        first = 0
        for part in self._parts:
            block = slice(first, first + part.mean.size)
            covariance[block, block] = part.covariance
            first = block.stop
        return covariance

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from each part apart."""
        return np.hstack([np.empty((count, 0)), *(part.paths(count, rng) for part in self._parts)])
