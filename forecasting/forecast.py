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
    """Paths, one a row, which keep the skew and the heavy tails of past errors.

    Without `weights` they are a sample of the law. With those probabilities they are the whole law.
    """

    gaussian = False

    def __init__(self, members: Floats, mean: Floats | None = None, weights: Floats | None = None) -> None:
        self.members = members
        self.weights = weights
        self.given_paths = len(members) if weights is None else math.inf
        self.mean = np.average(members, axis=0, weights=weights) if mean is None else mean
        errors = members - self.mean
        self.covariance = errors.T @ (self.probabilities[:, None] * errors)

    @property
    def probabilities(self) -> Floats:
        """By member."""
        return np.full(len(self.members), 1 / len(self.members)) if self.weights is None else self.weights

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw members, with replacement."""
        return self.members[rng.choice(len(self.members), count, p=self.weights)]

    def halve(self) -> tuple[PredictiveDistribution, PredictiveDistribution]:
        """Deal the members out at random, since they may be sorted. A small first half is smoothed to a normal law."""
        if self.weights is not None:
            return self, self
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


class SelectedForecast(PredictiveDistribution):
    """Some entries of another forecast, in a given order."""

    def __init__(self, source: PredictiveDistribution, entries: NDArray[np.int64]) -> None:
        self._source = source
        self._entries = entries
        self.gaussian = source.gaussian
        self.given_paths = source.given_paths
        self.mean = source.mean[entries]

    @cached_property
    def covariance(self) -> Floats:  # type: ignore[override]
        """Those rows and columns of the source's."""
        return self._source.covariance[np.ix_(self._entries, self._entries)]

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from the source, and keep those entries."""
        return self._source.paths(count, rng)[:, self._entries]


def find_student_scale(degrees_of_freedom: float, uniform: Floats) -> Floats:
    """A random factor of mean square 1, by which a normal vector becomes one of Student's law."""
    from scipy.special import chdtri

    return np.asarray(np.sqrt((degrees_of_freedom - 2) / chdtri(degrees_of_freedom, uniform)))


class DistortedForecast(PredictiveDistribution):
    """Another forecast with a bias, a factor on its errors, and heavier tails. A whole path has one scale."""

    def __init__(
        self, source: PredictiveDistribution, bias: float, spread: float, degrees_of_freedom: float | None
    ) -> None:
        self._source = source
        self._spread = spread
        self._freedom = degrees_of_freedom
        self.gaussian = source.gaussian and not degrees_of_freedom
        self.given_paths = source.given_paths
        self.mean = (1 + bias) * source.mean

    @cached_property
    def covariance(self) -> Floats:  # type: ignore[override]
        """The tails leave it as it is."""
        return self._spread**2 * self._source.covariance

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from the source, and scale each path's errors."""
        errors = self._spread * (self._source.paths(count, rng) - self._source.mean)
        if self._freedom:  # from a stream of its own, so that all else is drawn as without it
            errors *= find_student_scale(self._freedom, rng.spawn(1)[0].random((count, 1)))
        return self.mean + errors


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
        parts = [part.paths(count, rng) for part in self._parts]
        return parts[0] if len(parts) == 1 else np.hstack([np.empty((count, 0)), *parts])
