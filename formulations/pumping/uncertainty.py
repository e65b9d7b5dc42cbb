"""What is random: the inflows and demands, and the estimated parameters of pumps, pipes and valves.

Parameters are drawn once a scenario, independently of each other and of the flows, as functions of
standard normal variables. Head curves are normal. Resistances and power factors are lognormal, which
keeps them positive, with the stated mean and standard deviation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forecasting import Forecast, JoinedForecast, StatedError, StatedForecast
from forecasting.forecast import covariance_factor
from formulations.arrays import Floats
from formulations.errors import InputError
from formulations.pumping.dynamics import Scenarios
from formulations.pumping.links import Pipe, Valve
from formulations.pumping.network import head_curve_law
from formulations.pumping.newton import FACTOR, LINEAR, OFFSET, POWER_FACTOR, QUADRATIC, SHIFT
from formulations.pumping.nodes import FlowError
from formulations.pumping.problem import Problem
from formulations.pumping.pump import Pump
from formulations.timeline import MOST_STEPS, Horizon

MOST_RANDOM_FLOW_VALUES = MOST_STEPS


class FlowForecast(NamedTuple):
    """A joint forecast, in m3/h, that takes the place of some flows' stated errors."""

    flow_ids: Sequence[str]
    forecast: Forecast

    @property
    def mean_m3h(self) -> dict[str, list[float]]:
        return dict(
            zip(self.flow_ids, self.forecast.mean.reshape(len(self.flow_ids), -1).tolist(), strict=True)
        )


def stated_error(error: FlowError, mean_m3h: Floats, horizon: Horizon) -> StatedError:
    return StatedError(
        mean=mean_m3h,
        sd=error.relative_sd * np.abs(mean_m3h) + error.sd_m3h,
        correlation_steps=error.correlation_hours / horizon.step_hours,
        lognormal=error.distribution == "lognormal",
    )


class Uncertainty:
    def __init__(self, problem: Problem, measured: FlowForecast | None = None) -> None:
        self._problem = problem
        self._model_flows(measured)
        self._head_terms: list[
            tuple[int, Floats]
        ] = []  # (link, change of its law for one standard deviation)
        self._factors: list[tuple[int, list[int], float]] = []  # (link, the terms scaled, relative sd)
        for index, link in enumerate(problem.case.links):
            if isinstance(link, Pump):
                self._model_pump(index, link)
            elif isinstance(link, Pipe | Valve) and link.resistance_relative_sd:
                terms = [LINEAR, QUADRATIC, FACTOR] if link.empirical else [LINEAR, QUADRATIC]
                self._factors.append((index, terms, link.resistance_relative_sd))
        self.parameters = len(self._head_terms) + len(self._factors)

    def _model_flows(self, measured: FlowForecast | None) -> None:
        case = self._problem.case
        ids = [flow.id for flow in case.flows]
        given = [ids.index(name) for name in measured.flow_ids] if measured else []
        stated = {
            row: stated_error(flow.error, mean_m3h, case.horizon)
            for row, (flow, mean_m3h) in enumerate(zip(case.flows, self._problem.flow_m3h, strict=True))
            if flow.error and row not in given
        }
        self._random_rows = [*given, *stated]
        if len(self._random_rows) * case.horizon.steps > MOST_RANDOM_FLOW_VALUES:
            raise InputError(
                f"{len(self._random_rows)} uncertain flows over {case.horizon.steps} steps exceed the limit of "
                f"{MOST_RANDOM_FLOW_VALUES} random values; use fewer or longer steps, or plan without risk"
            )
        parts = [measured.forecast] if measured else []
        if stated:
            parts.append(StatedForecast(list(stated.values()), case.risk.flow_correlation))
        self.flows: Forecast = JoinedForecast(parts)

    def _model_pump(self, index: int, pump: Pump) -> None:
        changes = [pump.head_relative_sd * np.array(pump.head_coefficients)]
        if pump.head_covariance:
            changes.extend(covariance_factor(np.array(pump.head_covariance)).T)
        shift_m3s = self._problem.network.laws[index, SHIFT]
        self._head_terms += [(index, head_curve_law(change, shift_m3s)) for change in changes if change.any()]
        if pump.power_relative_sd:
            self._factors.append((index, [POWER_FACTOR], pump.power_relative_sd))

    def __bool__(self) -> bool:
        return bool(self.flows.mean.size or self.parameters)

    def scenarios(self, paths_m3h: Floats, normals: Floats) -> Scenarios:
        """The scenarios for given paths of the random flows and given standard normal parameters."""
        problem, count = self._problem, len(paths_m3h)
        flow_m3h = np.repeat(problem.flow_m3h[None], count, axis=0)
        flow_m3h[:, self._random_rows] = paths_m3h.reshape(
            count, len(self._random_rows), problem.case.horizon.steps
        )
        laws = np.repeat(problem.network.laws[None], count if self.parameters else 1, axis=0)
        columns = iter(normals.T)
        for link, change in self._head_terms:
            laws[:, link, [OFFSET, LINEAR, QUADRATIC]] += np.outer(next(columns), change)
        laws[:, :, QUADRATIC] = np.maximum(laws[:, :, QUADRATIC], 0)  # a head curve never turns upwards
        for link, terms, relative_sd in self._factors:
            log_sd = np.sqrt(np.log1p(relative_sd**2))
            laws[:, link, terms] *= np.exp(log_sd * next(columns) - log_sd**2 / 2)[:, None]
        return Scenarios(flow_m3h, laws)

    def draw(self, count: int, rng: np.random.Generator) -> Scenarios:
        return self.scenarios(self.flows.paths(count, rng), rng.standard_normal((count, self.parameters)))

    @property
    def batch_size(self) -> int:
        """How many scenarios to hold at once."""
        problem = self._problem
        by_step = len(problem.flow_m3h) + problem.network.tanks + len(problem.stated_limits)
        numbers = problem.steps * by_step + problem.network.laws.size
        return int(np.clip(2_000_000 // numbers, 50, 250 if problem.case.stepped else 5_000))
