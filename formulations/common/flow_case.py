"""A case whose uncertain inputs are flows over a horizon, and which may pay for energy."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from formulations.common.arrays import Floats
from formulations.common.case import SystemCase
from formulations.common.flows import FlowError
from formulations.common.site import SITE_KEYS
from formulations.common.tariff import Tariff
from formulations.common.timeline import Daily, Repeating, Series, Timed

FLOW_CASE_TAKES = frozenset(
    {"history", "forecast", "prices", "start", "days", "out_of_service", "scenarios", "replications"}
)
MAX_FLOW = 1e7  # far beyond any system, and short of what upsets the solvers


class StatedFlow(NamedTuple):
    """A flow as its case gives it: the mean of each step, and any error."""

    id: str
    mean_m3h: Floats
    error: FlowError | None


class FlowCase(SystemCase, Timed):
    """The base of the cascade and of routing, whose uncertain inputs are flows over a horizon."""

    tariff: Tariff | None = None

    @property
    def has_other_prices(self) -> bool:
        """Whether anything beside energy has a price."""
        return True

    @abstractmethod
    def list_stated_flows(self) -> list[StatedFlow]:
        """Each flow that the case gives, with its mean and error."""

    @abstractmethod
    def with_forecast_means(self, mean_m3h: Mapping[str, list[float]]) -> Self:
        """The case with those flows replaced, and without their stated errors."""

    def require_flows(self, series: Mapping[str, Series | None]) -> None:
        """Raise ValueError for a flow that is negative or absurd. `series` are by their places in the case."""
        self.require_one_a_step(series)
        for place, values in series.items():
            stated = values.daily if isinstance(values, Daily) else values
            flows = np.array(stated.repeating if isinstance(stated, Repeating) else stated or 0)
            if flows.min() < 0 or flows.max() > MAX_FLOW:
                raise ValueError(f"{place}: a flow should not be negative, nor above {MAX_FLOW:g}")

    @model_validator(mode="after")
    def _check_tariff(self) -> Self:
        if tariff := self.tariff:
            self.require_one_a_step({"tariff.price_per_kwh": tariff.price_per_kwh})
            if tariff.peak_price_per_kw or tariff.peak_so_far_kw:
                raise ValueError(f"tariff: a {self.kind} case has no charge on the peak; remove it")
            if tariff.has_monthly_terms:
                raise ValueError(
                    f"tariff: a {self.kind} case has no demand charges, tiers or fixed charge; remove them"
                )
            if stated := [key for key in SITE_KEYS if getattr(tariff, key) is not None]:
                raise ValueError(
                    f"tariff.{stated[0]}: a {self.kind} case has no site behind its meter; remove it"
                )
            if tariff.error:
                raise ValueError(f"tariff.error: a {self.kind} case has certain prices; remove it")
            if tariff.currency not in (None, self.currency):
                raise ValueError(f'tariff.currency: write currency = "{tariff.currency}" at the top instead')
        return self
