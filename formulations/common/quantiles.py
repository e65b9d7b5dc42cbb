"""Quantiles of errors that are linear in random flows and parameters: the margins of a chance constraint."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from forecasting.forecast import PredictiveDistribution, factorise_covariance
from formulations.common.arrays import Floats

MAX_PATHS = 20_000
MAX_PATH_VALUES = 10_000_000


class LinearErrors:
    """e = by_flowᵀ (flows - mean) + by_parameterᵀ z, with a column a (step, tank), and its margins."""

    def __init__(
        self,
        flows: PredictiveDistribution,
        by_flow: Floats,
        by_parameter: Floats,
        rng: np.random.Generator,
        tanks: int = 1,
        quantiles: str = "auto",
    ) -> None:
        self._flows = flows
        self._by_flow = by_flow
        self._by_parameter = by_parameter
        self._rng = rng
        self._shape = (2, -1, tanks)
        variance = ((flows.covariance @ by_flow) * by_flow).sum(axis=0)
        self.sd_m3: Floats = np.sqrt(np.maximum(variance, 0) + (by_parameter**2).sum(axis=0))
        self.normal = quantiles == "normal" or (quantiles == "auto" and flows.gaussian)

    @cached_property
    def _samples_m3(self) -> Floats:
        count = int(np.clip(MAX_PATH_VALUES // max(self._by_flow.shape), 2_000, MAX_PATHS))
        if self.normal:
            normals = self._rng.standard_normal((count, self._flows.mean.size))
            flow_errors = normals @ factorise_covariance(self._flows.covariance).T
        else:
            flow_errors = self._flows.paths(count, self._rng) - self._flows.mean
        parameters = self._rng.standard_normal((count, len(self._by_parameter)))
        return flow_errors @ self._by_flow + parameters @ self._by_parameter

    @cached_property
    def _ordered_m3(self) -> Floats:
        return np.sort(self._samples_m3, axis=0)

    def _find_share_inside(self, left_out: int) -> float:
        """The share of paths that stay in the band which leaves that many out on each side of each step."""
        low, high = self._ordered_m3[[left_out, -1 - left_out]]
        return float(((self._samples_m3 >= low) & (self._samples_m3 <= high)).all(axis=1).mean())

    def margins_m3(self, probability: float, joint: bool) -> Floats:
        """Indexed by (lower or upper, step, tank)."""
        if self.normal:
            multiplier = ndtri(probability)
            if joint:
                worst = (np.abs(self._samples_m3) / np.maximum(self.sd_m3, 1e-9)).max(axis=1)
                multiplier = max(multiplier, np.quantile(worst, probability))
            return np.tile(multiplier * self.sd_m3, 2).reshape(self._shape)
        left_out = int((1 - probability) * len(self._samples_m3))
        if joint:
            enough = 0
            too_many = left_out + 1
            while too_many - enough > 1:
                middle = (enough + too_many) // 2
                enough, too_many = (
                    (middle, too_many) if self._find_share_inside(middle) >= probability else (enough, middle)
                )
            left_out = enough
        low, high = self._ordered_m3[[left_out, -1 - left_out]]
        return np.asarray(np.maximum([-low, high], 0.0)).reshape(self._shape)
