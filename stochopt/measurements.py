"""Bringing measured prices and forecast flows into a case."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from forecasting import MappedForecast
from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.pumping.uncertainty import FlowForecast
from formulations.timeline import Horizon, per_step
from stochopt.forecasts.grid import Grid, History, named_series
from stochopt.forecasts.result import Forecast, check_size
from stochopt.forecasts.settings import ForecastSettings
from stochopt.samples import Samples

COARSEST_WANTED_STEP_S = 3600  # a case's longer steps are forecast by the hour, if the history allows


def prices_on_steps(prices: pd.Series, horizon: Horizon, steps: int | None = None) -> tuple[float, ...]:
    samples = Samples(prices, horizon, "prices")
    price_per_kwh, covered = samples.means(np.arange((steps or horizon.steps) + 1.0) * horizon.step_s)
    if covered.min() < 1 - 1e-6:
        time = horizon.label(int((covered < 1 - 1e-6).argmax()))
        raise InputError(
            f"{samples.source} has no price for {time}; {samples.span}. Fill the gap or change --start"
        )
    return tuple(price_per_kwh.round(10))


def with_prices(case: Case, prices: pd.Series) -> tuple[Case, list[str]]:
    """The case with its prices of energy replaced by a series, per kWh, and notes."""
    price_per_kwh = prices_on_steps(prices, case.horizon)
    currency, notes = prices.attrs.get("currency"), list(prices.attrs.get("notes", ()))
    case = case.with_energy_prices(price_per_kwh=price_per_kwh)
    if own := [pump.id for pump in case.pumps if pump.tariff]:
        notes.append(f"These pumps keep their own tariffs in place of the prices given: {', '.join(own)}.")
    other_money = own or case.tariff.peak_price_per_kw or any(pump.cost_per_start for pump in case.pumps)
    if other_money and currency and case.tariff.currency not in (None, currency):
        notes.append(
            f"The case's other charges, in {case.tariff.currency}, are counted as {currency} unconverted."
        )
    tariff = case.tariff.changed(currency=currency)
    return case.changed(tariff=tariff), notes


def _flow_ids(ids: list[str], names: Sequence[str], what: str, lone: bool) -> list[str]:
    """The flow that each series stands for. A `lone` one may have any name if the case has only one flow."""
    if lone and len(ids) == 1:
        return ids
    if lone and (what == "history" or names[0] not in ids):
        fix = f"say which with --column {ids[0]}=COLUMN" if ids else "add one to the case"
        raise InputError(f"a {what} belongs to one inflow or demand, and the case has {len(ids)}; {fix}")
    if unknown := [name for name in names if name not in ids]:
        raise InputError(
            f"{what}: there is no inflow or demand {unknown[0]!r}; the case has {', '.join(ids)}"
        )
    return list(names)


def history_flow_ids(flow_ids: list[str], history: History) -> list[str]:
    lone = not isinstance(history, Mapping | pd.DataFrame)
    return _flow_ids(flow_ids, list(named_series(history)), "history", lone)


def _onto_steps(forecast: Forecast, horizon: Horizon) -> MappedForecast:
    if not horizon.dated:
        raise InputError("the case has no date to look up in the forecast; give one with --start")
    check_size(len(forecast.names), horizon.steps)
    times = forecast.time if forecast.time.tz else forecast.in_zone(horizon.timezone).time
    first_s = (times[0] - horizon.time_at(0)).total_seconds()
    own_s = first_s + np.arange(len(times) + 1) * forecast.step_s
    edges_s = np.arange(horizon.steps + 1) * horizon.step_s
    if own_s[0] > 0 or own_s[-1] < edges_s[-1]:
        covered = " to ".join(horizon.label(edge_s / horizon.step_s) for edge_s in own_s[[0, -1]])
        raise InputError(
            f"the forecast covers {covered}, but the plan runs from {horizon.label(0)} to "
            f"{horizon.label(horizon.steps)}; lengthen it or change --start"
        )
    overlap_s = np.minimum.outer(edges_s[1:], own_s[1:]) - np.maximum.outer(edges_s[:-1], own_s[:-1])
    weights = np.kron(np.eye(len(forecast.names)), np.maximum(overlap_s, 0) / horizon.step_s)
    return MappedForecast(weights, forecast.distribution)


def forecast_flows(
    flow_ids: list[str],
    horizon: Horizon,
    history: History | None,
    settings: ForecastSettings | None,
    forecast: Forecast | None,
) -> tuple[FlowForecast | None, list[str]]:
    """Some of those flows over the horizon's steps, in m3/h, and notes.

    They come from what was measured before the start, from a forecast that was made elsewhere, or from neither.
    """
    if history is not None and forecast is not None:
        raise InputError("give a history or a forecast, not both")
    if history is not None:
        ids = history_flow_ids(flow_ids, history)
        grid = Grid(history, horizon, least_step_s=min(horizon.step_s, COARSEST_WANTED_STEP_S))
        steps = -(-horizon.steps * horizon.step_s // grid.step_s)
        forecast = grid.forecast(steps, settings or ForecastSettings())
    elif settings is not None:
        raise InputError("forecast settings need a history to forecast from")
    elif forecast is None:
        return None, []
    elif isinstance(forecast, Forecast):
        ids = _flow_ids(flow_ids, forecast.names, "forecast", len(forecast.names) == 1)
    else:
        raise InputError("forecast should be a stochopt.Forecast; see its from_moments and from_paths")
    return FlowForecast(ids, _onto_steps(forecast, horizon)), list(forecast.notes)


def _shared_out(case: Case, total: FlowForecast) -> tuple[FlowForecast, str]:
    """Share a forecast of a network's whole demand out as its file does, step by step. Also returns a note."""
    stated_m3h = np.array([per_step(demand.flow_m3h, case.horizon) for demand in case.demands])
    shares = np.maximum(stated_m3h, 1e-12)
    shared = MappedForecast(np.vstack([np.diag(row) for row in shares / shares.sum(axis=0)]), total.forecast)
    return FlowForecast([demand.id for demand in case.demands], shared), (
        f"The forecast is taken as the whole network's demand: {total.forecast.mean.mean():,.1f} m3/h on average, "
        f"where the file has {stated_m3h.sum(axis=0).mean():,.1f}."
    )


def with_forecast(
    case: Case, history: History | None, settings: ForecastSettings | None, forecast: Forecast | None
) -> tuple[Case, FlowForecast | None, list[str]]:
    """The case with the means of `forecast_flows` in it, that forecast, and notes."""
    unnamed = (
        isinstance(forecast, Forecast) and len(forecast.names) == 1 and forecast.names[0] not in case.flow_ids
    )
    whole = case.epanet and case.demands and (unnamed or isinstance(history, pd.Series))
    measured, notes = forecast_flows(
        ["demand"] if whole else case.flow_ids, case.horizon, history, settings, forecast
    )
    if measured is None:
        return case, None, notes
    if whole:
        measured, note = _shared_out(case, measured)
        notes.append(note)
    mean_m3h = measured.mean_m3h
    tables = {
        table: [f.changed(flow_m3h=mean_m3h[f.id], error=None) if f.id in mean_m3h else f for f in flows]
        for table, flows in (("inflows", case.inflows), ("demands", case.demands))
    }
    return case.changed(**tables), measured, notes
