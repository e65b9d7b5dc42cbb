"""The joint law of a case's uncertain flows: a forecast for some, and stated errors for the rest."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from forecasting import Forecast, JoinedForecast, MappedForecast, StatedForecast
from formulations.arrays import Floats
from formulations.errors import InputError
from formulations.flow_case import FlowCase
from formulations.pumping.uncertainty import MOST_RANDOM_FLOW_VALUES, FlowForecast, stated_error

MOST_FACTOR_VALUES = 30_000_000  # each stated flow has a matrix of steps × steps
MOST_SAMPLED_PROBABILITY = 0.999


def within_sample(probability: float) -> tuple[float, float]:
    """The nearest probability whose quantile a sample can show, and a normal tail's factor from there on."""
    shown = min(probability, MOST_SAMPLED_PROBABILITY)
    return shown, 1.0 if shown == probability else float(ndtri(probability) / ndtri(shown))


class RandomFlows:
    def __init__(self, case: FlowCase, measured: FlowForecast | None) -> None:
        self._measured, self._steps, self._between = measured, case.horizon.steps, case.risk.flow_correlation
        self._stated = {
            flow.id: stated_error(flow.error, flow.mean_m3h, case.horizon)
            for flow in case.stated_flows()
            if flow.error
        }
        self.ids = [*(measured.flow_ids if measured else ()), *self._stated]
        if len(self._stated) * self._steps**2 > MOST_FACTOR_VALUES:
            raise InputError(
                f"{len(self._stated):,} uncertain flows × {self._steps:,} steps squared exceed the limit of "
                f"{MOST_FACTOR_VALUES:,}; use fewer or longer steps, or plan without risk"
            )

    def _joined(self, ids: Sequence[str]) -> Forecast:
        parts: list[Forecast] = []
        if self._measured and (taken := np.isin(self._measured.flow_ids, ids)).any():
            selection = np.eye(taken.size * self._steps)[taken.repeat(self._steps)]
            forecast = self._measured.forecast
            parts.append(forecast if taken.all() else MappedForecast(selection, forecast))
        if stated := [self._stated[name] for name in ids if name in self._stated]:
            parts.append(StatedForecast(stated, self._between))
        return JoinedForecast(parts)

    def among(self, ids: Sequence[str], where: str) -> Forecast:
        """Some of the flows, in the order of `self.ids`: few enough to have a covariance."""
        if len(ids) * self._steps > MOST_RANDOM_FLOW_VALUES:
            raise InputError(
                f"{len(ids)} uncertain flows {where} over {self._steps} steps exceed the limit of "
                f"{MOST_RANDOM_FLOW_VALUES} random values; use fewer or longer steps, or plan without risk"
            )
        return self._joined(ids)

    @cached_property
    def _whole(self) -> Forecast:
        return self._joined(self.ids)

    def errors_m3h(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws less their means, by (scenario, flow, step)."""
        return (self._whole.paths(count, rng) - self._whole.mean).reshape(count, len(self.ids), self._steps)
