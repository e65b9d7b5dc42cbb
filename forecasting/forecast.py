"""What every forecast offers.

A forecast is a random vector with one entry a step; several series are laid end to end. Level errors
are sums of flow errors, so it always carries the full covariance and can draw whole paths.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

FEWEST_TO_RESAMPLE = 80  # fewer paths have no tail to speak of


class ForecastError(ValueError):
    """The history cannot support the forecast that was asked for."""


class PredictiveDistribution(ABC):
    """The joint distribution of a series' future values: a mean, a covariance and sample paths."""

    mean: Floats
    covariance: Floats
    gaussian: bool
    """Whether mean and covariance describe the distribution completely."""
    given_paths: float = math.inf
    """How many paths it is known by. However many are drawn, they are evidence of no more than these."""

    @abstractmethod
    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` independent paths, one a row."""

    def halve(self) -> "tuple[PredictiveDistribution, PredictiveDistribution]":
        """Give one law to plan on and one to judge the plan on, which share no given path. Both keep this mean."""
        return self, self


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

    def __init__(self, members: Floats, mean: Floats | None = None) -> None:
        self.members = members
        self.given_paths = len(members)
        self.mean = members.mean(axis=0) if mean is None else mean
        errors = members - self.mean
        self.covariance = errors.T @ errors / len(members)

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw members, with replacement."""
        return self.members[rng.integers(len(self.members), size=count)]

    def halve(self) -> tuple[PredictiveDistribution, PredictiveDistribution]:
        """Deal the members out at random, since they may be sorted. A small first half is smoothed to a normal law."""
        dealt = np.random.default_rng(0).permutation(self.members)
        seen, unseen = (EnsembleForecast(half, self.mean) for half in (dealt[1::2], dealt[::2]))
        if seen.given_paths >= FEWEST_TO_RESAMPLE:
            return seen, unseen
        smoothed = GaussianForecast(self.mean, seen.covariance)
        smoothed.gaussian = False  # nothing may be proved by the normal law
        smoothed.given_paths = seen.given_paths
        return smoothed, unseen


class MappedForecast(PredictiveDistribution):
    """A linear map of another forecast, such as its means over other steps."""

    def __init__(self, weights: Floats, source: PredictiveDistribution) -> None:
        self._weights = weights
        self._source = source
        self.gaussian = source.gaussian
        self.given_paths = source.given_paths
        self.mean = weights @ source.mean
        self.covariance = weights @ source.covariance @ weights.T

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from the source, and map each path."""
        return self._source.paths(count, rng) @ self._weights.T

    def halve(self) -> tuple[PredictiveDistribution, PredictiveDistribution]:
        """Map each half of the source."""
        seen, unseen = self._source.halve()
        if seen is unseen:
            return self, self
        return MappedForecast(self._weights, seen), MappedForecast(self._weights, unseen)


class JoinedForecast(PredictiveDistribution):
    """Forecasts that are independent of each other, end to end."""

    def __init__(self, parts: Sequence[PredictiveDistribution]) -> None:
        self._parts = parts
        self.mean = np.concatenate([np.empty(0), *(part.mean for part in parts)])
        self.gaussian = all(part.gaussian for part in parts)
        self.given_paths = min((part.given_paths for part in parts), default=math.inf)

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
