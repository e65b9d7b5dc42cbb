"""The errors of the quantities that have limits, about their planned values. Margins are made from them."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from forecasting import PredictiveDistribution
from forecasting.forecast import GaussianForecast, factorise_covariance
from formulations.common.arrays import Floats
from formulations.common.streams import Stream

MAX_PATHS = 40_000
MIN_PATHS = 2_000
FEW_PATHS = 500
MAX_PATH_VALUES = 10_000_000


class LimitErrors(ABC):
    """The random errors of some limited quantities: their true values less the planned ones.

    They are the volumes of tanks or of a cascade's sections in m3, or the loads of a sewer's structures in m3/h.
    Frost protection has one standard normal error, so its margin is a number of standard deviations.

    Attributes:
        ids: The tanks, sections or structures. They may be only some of the case's.
        steps: The numbers of the steps, from 0. Likewise.
        sd: The standard deviations, by (step, id).
        normal: Whether the errors are jointly normal.
    """

    def __init__(
        self, ids: Sequence[str], steps: range, sd: Floats, normal: bool, given_paths: float = math.inf
    ) -> None:
        self._given_paths = given_paths
        self.ids = tuple(ids)
        self.steps = steps
        self.sd = sd.reshape(len(steps), len(ids))
        self.normal = normal

    @cached_property
    def covariance(self) -> Floats:
        """The covariance matrix, with its rows in the order of `sd.ravel()`."""
        return self._compute_covariance()

    @cached_property
    def paths(self) -> Floats:
        """Some thousands of sampled errors, by (path, step, id)."""
        drawn = self._draw_paths()
        return drawn.reshape(len(drawn), *self.sd.shape)

    @property
    def distinct_paths(self) -> int:
        """How many different ones `paths` stands for: fewer than it holds, if they are drawn from a few given ones."""
        return int(min(len(self.paths), self._given_paths))

    @abstractmethod
    def _compute_covariance(self) -> Floats: ...

    @abstractmethod
    def _draw_paths(self) -> Floats: ...


class LinearErrors(LimitErrors):
    """e = by_flowᵀ (flows - mean) + by_parameterᵀ z, with a column a (step, id) and standard normal z."""

    def __init__(
        self,
        flows: PredictiveDistribution,
        by_flow: Floats,
        by_parameter: Floats,
        rng: np.random.Generator,
        ids: Sequence[str] = ("",),
        steps: int | None = None,
    ) -> None:
        """`steps` is needed only where there are no ids to tell their number by."""
        self._flows = flows
        self._by_flow = by_flow
        self._by_parameter = by_parameter
        self._rng = rng
        variance = ((flows.covariance @ by_flow) * by_flow).sum(axis=0)
        sd = np.sqrt(np.maximum(variance, 0) + (by_parameter**2).sum(axis=0))
        super().__init__(
            ids,
            range(steps or len(sd) // len(ids)),
            sd,
            flows.gaussian or not by_flow.any(),
            flows.given_paths,
        )

    def _compute_covariance(self) -> Floats:
        of_flows = self._by_flow.T @ self._flows.covariance @ self._by_flow
        return np.asarray(of_flows + self._by_parameter.T @ self._by_parameter)

    def _count_paths(self) -> int:
        return int(np.clip(MAX_PATH_VALUES // max(1, *self._by_flow.shape), MIN_PATHS, MAX_PATHS))

    def _draw_paths(self) -> Floats:
        count = self._count_paths()
        if self.normal:
            factor = factorise_covariance(self._flows.covariance)
            of_flows = self._rng.standard_normal((count, len(factor))) @ (factor.T @ self._by_flow)
        else:
            of_flows = (self._flows.paths(count, self._rng) - self._flows.mean) @ self._by_flow
        return of_flows + self._rng.standard_normal((count, len(self._by_parameter))) @ self._by_parameter

    def with_normal_law(self) -> Self:
        """Normal errors of the same covariance."""
        if self.normal:
            return self
        other = copy.copy(self)
        other.normal = True
        vars(other).pop("paths", None)
        return other

    def scaled(self, factors: Floats) -> Self:
        """The errors times those factors, by (step, id)."""
        other = copy.copy(self)
        other._by_flow, other._by_parameter = (
            self._by_flow * factors.ravel(),
            self._by_parameter * factors.ravel(),
        )
        other.sd = self.sd * factors
        return other

    def of_flows_alone(self) -> "LinearErrors":
        """The errors that are left if the parameters are known."""
        return LinearErrors(
            self._flows, self._by_flow, self._by_parameter[:0], self._rng, self.ids, len(self.steps)
        )

    def find_band(self, probability: float) -> Floats:
        """By (lower or upper, step, id): the band that whole paths stay in, with the same risk at each of its edges."""
        paths = self.paths.reshape(len(self.paths), -1)
        if self.normal:
            worst = (np.abs(paths) / np.maximum(self.sd.ravel(), 1e-9)).max(axis=1)
            return np.stack([max(ndtri(probability), np.quantile(worst, probability)) * self.sd] * 2)
        ordered = np.sort(paths, axis=0)
        enough = 0
        too_many = int((1 - probability) * len(paths)) + 1
        while too_many - enough > 1:  # bisect for the number of paths that each edge leaves out
            middle = (enough + too_many) // 2
            inside = ((paths >= ordered[middle]) & (paths <= ordered[-1 - middle])).all(axis=1)
            if inside.mean() >= probability:
                enough = middle
            else:
                too_many = middle
        return np.maximum([-ordered[enough], ordered[-1 - enough]], 0.0).reshape(2, *self.sd.shape)


class PathErrors(LimitErrors):
    """Errors that are known by some sampled paths alone. Too few to show a tail are taken to be normal."""

    def __init__(self, ids: Sequence[str], steps: range, paths: Floats) -> None:
        self._given = paths.reshape(len(paths), -1)
        super().__init__(ids, steps, np.sqrt((self._given**2).mean(axis=0)), normal=len(paths) < FEW_PATHS)

    def _compute_covariance(self) -> Floats:
        return self._given.T @ self._given / len(self._given)

    def _draw_paths(self) -> Floats:
        return self._given


def make_standard_error(name: str, seed: int) -> LinearErrors:
    """One standard normal error. A rule's margin for it is the rule's number of standard deviations."""
    unit = GaussianForecast(np.zeros(1), np.eye(1))
    return LinearErrors(unit, np.eye(1), np.zeros((0, 1)), Stream.MARGINS.start(seed), [name])
