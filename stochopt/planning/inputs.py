"""Bringing measured prices and forecast flows into a case."""

from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from forecasting import EnsembleForecast, MappedForecast
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.random_flows import FlowForecast
from formulations.common.spelling import name_option
from formulations.common.tariff import is_same_currency
from formulations.common.timeline import Horizon, Timed, describe_duration
from formulations.kinds import AnyCase
from stochopt.forecasts.grid import History, HistoryGrid, name_series
from stochopt.forecasts.result import Forecast, check_size
from stochopt.forecasts.scenario_set import ScenarioSet
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.resampling import TimeSeries

OneCase = TypeVar("OneCase", bound=AnyCase)
Stepped = TypeVar("Stepped", bound=Timed)

FINEST_PRICE_STEP_S = 900
COARSEST_WANTED_STEP_S = 3600  # a case's longer steps are forecast by the hour, if the history allows


def require_one_currency(of_case: str | None, of_prices: str | None) -> None:
    """Charges in two currencies add up to no cost."""
    if not is_same_currency(of_case, of_prices):
        raise InputError(
            f"the prices are in {of_prices} and the case's other charges in {of_case}; "
            f"state those charges, and the case's currency, in {of_prices}"
        )


def resample_prices(
    prices: pd.Series, horizon: Horizon, steps: int | None = None, what: str = "prices"
) -> tuple[tuple[float, ...], list[str]]:
    """The mean price of each step, and notes. Any other series without gaps may take the prices' place."""
    samples = TimeSeries(prices, horizon, what)
    price_per_kwh, covered = samples.means(np.arange((steps or horizon.steps) + 1.0) * horizon.step_s)
    if covered.min() < 1 - 1e-6:
        time = horizon.label(int((covered < 1 - 1e-6).argmax()))
        raise InputError(
            f"{samples.source} has no {'price' if 'price' in what else 'value'} for {time}; {samples.span}. "
            f"Fill the gap or change {name_option('--start')}"
        )
    return tuple(price_per_kwh.round(10)), samples.notes


def find_price_step_s(step_s: int, change_s: Floats, least_s: int, multiple_of_s: int = 60) -> int:
    """The longest part of a step within which the price never changes, or the shortest of at least `least_s`."""
    parts_s = [s for s in range(multiple_of_s, step_s, multiple_of_s) if s >= least_s and not step_s % s]
    fitting = (s for s in [step_s, *reversed(parts_s)] if not (np.round(change_s) % s).any())
    return next(fitting, min(parts_s, default=step_s))


def list_price_changes_s(prices: pd.Series, horizon: Horizon, steps: int | None = None) -> Floats:
    """From the start, within so many steps."""
    samples = TimeSeries(prices, horizon, "prices")
    change_s = samples.time_s[1:][np.abs(np.diff(samples.values)) > 0]
    return change_s[(change_s > 0) & (change_s < (steps or horizon.steps) * horizon.step_s)]


def follow_prices(
    case: Stepped, prices: pd.Series | None, steps: int | None = None, multiple_of_s: int = 60
) -> tuple[Stepped, list[str]]:
    """The case on the step of prices that change within its own, unless that is stated; and a note."""
    if prices is None or case.step_is_stated:
        return case, []
    change_s = list_price_changes_s(prices, case.horizon, steps)
    step_s = find_price_step_s(case.horizon.step_s, change_s, FINEST_PRICE_STEP_S, multiple_of_s)
    if step_s == case.horizon.step_s:
        return case, []
    try:
        finer = case.with_step(step_s / 60)
    except InputError as error:
        return case, [
            f"The prices are averaged over each step, since the case cannot take a shorter one: {error}."
        ]
    stating = name_option("--step-minutes or horizon.step_minutes", "`case.with_step`")
    return finer, [
        f"The step follows the prices, and is {describe_duration(step_s)}; {stating} sets another."
    ]


def _match_flow_ids(ids: list[str], names: Sequence[str], what: str, lone: bool) -> list[str]:
    """The flow that each series stands for. A `lone` one may have any name if the case has only one flow."""
    if lone and len(ids) == 1:
        return ids
    if lone and (what == "history" or names[0] not in ids):
        fix = "add one to the case"
        if ids:
            fix = "say which with " + name_option(
                f"--column {ids[0]}=COLUMN", f"a name such as {ids[0]!r} for it"
            )
        raise InputError(f"a {what} belongs to one inflow or demand, and the case has {len(ids)}; {fix}")
    if unknown := [name for name in names if name not in ids]:
        raise InputError(
            f"{what}: there is no inflow or demand {unknown[0]!r}; the case has {', '.join(ids)}"
        )
    return list(names)


def match_history_flow_ids(flow_ids: list[str], history: History) -> list[str]:
    lone = not isinstance(history, Mapping | pd.DataFrame)
    return _match_flow_ids(flow_ids, list(name_series(history)), "history", lone)


def _resample_forecast(forecast: Forecast, horizon: Horizon) -> MappedForecast:
    if not horizon.dated:
        raise InputError(
            f"the case has no date to look up in the forecast; give one with {name_option('--start')}"
        )
    check_size(len(forecast.names), horizon.steps)
    times = forecast.time if forecast.time.tz else forecast.in_zone(horizon.timezone).time
    starts_s = np.asarray((times - horizon.time_at(0)).total_seconds())
    own_s = np.r_[starts_s, starts_s[-1] + forecast.step_s]
    edges_s = np.arange(horizon.steps + 1) * horizon.step_s
    if own_s[0] > 0 or own_s[-1] < edges_s[-1]:
        covered = " to ".join(horizon.label(edge_s / horizon.step_s) for edge_s in own_s[[0, -1]])
        raise InputError(
            f"the forecast covers {covered}, but the plan runs from {horizon.label(0)} to "
            f"{horizon.label(horizon.steps)}; lengthen it or change {name_option('--start')}"
        )
    overlap_s = np.minimum.outer(edges_s[1:], own_s[1:]) - np.maximum.outer(edges_s[:-1], own_s[:-1])
    weights = np.kron(np.eye(len(forecast.names)), np.maximum(overlap_s, 0) / horizon.step_s)
    return MappedForecast(weights, forecast.distribution)


def forecast_flows(
    flow_ids: list[str],
    horizon: Horizon,
    history: History | None,
    settings: ForecastSettings | None,
    forecast: Forecast | ScenarioSet | None,
) -> tuple[FlowForecast | None, list[str]]:
    """Some of those flows over the horizon's steps, in m3/h, and notes.

    They come from what was measured before the start, from a forecast that was made elsewhere, or from neither.
    """
    if history is not None and forecast is not None:
        raise InputError("give a history or a forecast, not both")
    if history is not None:
        ids = match_history_flow_ids(flow_ids, history)
        grid = HistoryGrid(history, horizon, least_step_s=min(horizon.step_s, COARSEST_WANTED_STEP_S))
        steps = -(-horizon.steps * horizon.step_s // grid.step_s)
        forecast = grid.forecast(steps, settings or ForecastSettings())
    elif settings is not None:
        raise InputError("forecast settings need a history to forecast from")
    elif forecast is None:
        return None, []
    elif isinstance(forecast, ScenarioSet):
        forecast._require_fit(flow_ids, horizon)
        law = EnsembleForecast(forecast.flow_m3h.reshape(len(forecast), -1), weights=forecast.weights)
        return FlowForecast(flow_ids, law), ["Of the scenarios, the flows alone are the forecast."]
    elif isinstance(forecast, Forecast):
        ids = _match_flow_ids(flow_ids, forecast.names, "forecast", len(forecast.names) == 1)
    else:
        raise InputError("forecast should be a stochopt.Forecast; see its from_moments and from_paths")
    return FlowForecast(ids, _resample_forecast(forecast, horizon)), list(forecast.notes)


def with_risk(case: OneCase, **asked: object) -> OneCase:
    """The case with whichever of those keys of its risk are given."""
    risk = case.risk.changed(**{key: value for key, value in asked.items() if value is not None})
    return cast(OneCase, case.changed(risk=risk))
