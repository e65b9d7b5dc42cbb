"""The joint law of a case's uncertain flows: a forecast for some, and stated errors for the rest."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasting import JoinedForecast, PredictiveDistribution, SelectedForecast, StatedError, StatedForecast
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.flow_case import FlowCase, StatedFlow
from formulations.common.flows import FlowError
from formulations.common.timeline import MAX_STEPS, Horizon

MAX_FACTOR_VALUES = 30_000_000  # each stated flow has a matrix of steps × steps
MAX_RANDOM_FLOW_VALUES = MAX_STEPS


class FlowForecast(NamedTuple):
    """A joint forecast, in m3/h, that takes the place of some flows' stated errors."""

    flow_ids: Sequence[str]
    forecast: PredictiveDistribution

    @property
    def mean_m3h(self) -> dict[str, list[float]]:
        return dict(
            zip(self.flow_ids, self.forecast.mean.reshape(len(self.flow_ids), -1).tolist(), strict=True)
        )

    def halve(self) -> "tuple[FlowForecast, FlowForecast]":
        """For margins, and for validation: given paths serve only one of the two."""
        seen, unseen = self.forecast.halve()
        return self._replace(forecast=seen), self._replace(forecast=unseen)

    def select(self, flow_ids: Sequence[str]) -> "FlowForecast":
        if list(flow_ids) == list(self.flow_ids):
            return self
        entries = np.arange(self.forecast.mean.size).reshape(len(self.flow_ids), -1)
        rows = [self.flow_ids.index(name) for name in flow_ids]
        return FlowForecast(flow_ids, SelectedForecast(self.forecast, entries[rows].ravel()))

    def overlay(self, other: "FlowForecast") -> "FlowForecast":
        """The other's flows, and those of these that it lacks."""
        rest = self.select([name for name in self.flow_ids if name not in other.flow_ids])
        if not rest.flow_ids:
            return other
        return FlowForecast(
            [*rest.flow_ids, *other.flow_ids], JoinedForecast([rest.forecast, other.forecast])
        )


def build_stated_error(error: FlowError, mean_m3h: Floats, horizon: Horizon) -> StatedError:
    return StatedError(
        mean=mean_m3h,
        sd=error.relative_sd * np.abs(mean_m3h) + error.sd_m3h,
        correlation_steps=error.correlation_hours / horizon.step_hours,
        lognormal=error.distribution == "lognormal",
        degrees_of_freedom=error.degrees_of_freedom if error.distribution == "student" else None,
    )


def state_flows(flows: Sequence[StatedFlow], horizon: Horizon, correlation: float) -> FlowForecast:
    """Their joint law, be they certain or not."""
    errors = [
        build_stated_error(error, mean_m3h, horizon) if error else StatedError(mean_m3h, 0 * mean_m3h, 0.0)
        for _, mean_m3h, error in flows
    ]
    law = JoinedForecast([StatedForecast(errors, correlation)] if errors else [])
    return FlowForecast([flow.id for flow in flows], law)


class RandomFlows:
    def __init__(self, case: FlowCase, measured: FlowForecast | None) -> None:
        self._given = measured
        self._measured = measured.halve()[0] if measured else None
        self._steps = case.horizon.steps
        self._between = case.risk.flow_correlation
        self._stated = {
            flow.id: build_stated_error(flow.error, flow.mean_m3h, case.horizon)
            for flow in case.list_stated_flows()
            if flow.error
        }
        self.ids = [*(measured.flow_ids if measured else ()), *self._stated]
        if len(self._stated) * self._steps**2 > MAX_FACTOR_VALUES:
            raise InputError(
                f"{len(self._stated):,} uncertain flows × {self._steps:,} steps squared exceed the limit of "
                f"{MAX_FACTOR_VALUES:,}; use fewer or longer steps, or plan without risk"
            )

    def _join(self, ids: Sequence[str]) -> PredictiveDistribution:
        parts: list[PredictiveDistribution] = []
        if self._measured and (taken := [name for name in self._measured.flow_ids if name in ids]):
            parts.append(self._measured.select(taken).forecast)
        if stated := [self._stated[name] for name in ids if name in self._stated]:
            parts.append(StatedForecast(stated, self._between))
        return JoinedForecast(parts)

    def among(self, ids: Sequence[str], where: str) -> PredictiveDistribution:
        """Some of the flows, in the order of `self.ids`: few enough to have a covariance."""
        if len(ids) * self._steps > MAX_RANDOM_FLOW_VALUES:
            raise InputError(
                f"{len(ids)} uncertain flows {where} over {self._steps} steps exceed the limit of "
                f"{MAX_RANDOM_FLOW_VALUES} random values; use fewer or longer steps, or plan without risk"
            )
        return self._join(ids)

    @cached_property
    def _whole(self) -> PredictiveDistribution:
        return self._join(self.ids)

    @property
    def gaussian(self) -> bool:
        return self._whole.gaussian

    @cached_property
    def unseen(self) -> PredictiveDistribution:
        """The law of all the flows, as a validation is to draw them."""
        other = copy.copy(self)
        other._measured = self._given.halve()[1] if self._given else None
        return other._join(self.ids)

    def errors_m3h(
        self, count: int, rng: np.random.Generator, law: PredictiveDistribution | None = None
    ) -> Floats:
        """By (scenario, flow, step): draws less the means that are planned for. By default, the margins' own law."""
        paths = (law or self._whole).paths(count, rng)
        return (paths - self._whole.mean).reshape(count, len(self.ids), self._steps)
