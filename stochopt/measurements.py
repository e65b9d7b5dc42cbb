"""Bringing measured prices and forecast flows into a case."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from forecasting import MappedForecast
from formulations.arrays import Floats
from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.pumping.uncertainty import FlowForecast
from formulations.timeline import Horizon, per_step
from stochopt.forecasts.grid import Grid, History, check_size, named_series
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.samples import Samples

COARSEST_WANTED_STEP_S = 3600  # a case's longer steps are forecast by the hour, if the history allows


def prices_by_step(samples: Samples, horizon: Horizon, steps: int) -> Floats:
    price_per_kwh, covered = samples.means(np.arange(steps + 1.0) * horizon.step_s)
    if covered.min() < 1 - 1e-6:
        time = horizon.label(int((covered < 1 - 1e-6).argmax()))
        raise InputError(
            f"{samples.source} has no price for {time}; {samples.span}. Fill the gap or change --start"
        )
    return price_per_kwh.round(10)


def with_prices(case: Case, prices: pd.Series) -> tuple[Case, list[str]]:
    """The case with its prices of energy replaced by a series, per kWh, and notes."""
    horizon = case.horizon
    price_per_kwh = prices_by_step(Samples(prices, horizon, "prices"), horizon, horizon.steps)
    currency, notes = prices.attrs.get("currency"), list(prices.attrs.get("notes", ()))
    case = case.with_energy_prices(price_per_kwh=tuple(price_per_kwh))
    if own := [pump.id for pump in case.pumps if pump.tariff]:
        notes.append(f"These pumps keep their own tariffs in place of the prices given: {', '.join(own)}.")
    other_money = own or case.tariff.peak_price_per_kw or any(pump.cost_per_start for pump in case.pumps)
    if other_money and currency and case.tariff.currency not in (None, currency):
        notes.append(
            f"The case's other charges, in {case.tariff.currency}, are counted as {currency} unconverted."
        )
    tariff = case.tariff.changed(currency=currency)
    return case.changed(tariff=tariff), notes


def _flow_ids(case: Case, names: Sequence[str], what: str, lone: bool) -> list[str]:
    """The flow that each series stands for. A `lone` one may have any name if the case has only one flow."""
    ids = [flow.id for flow in case.flows]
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


def history_flow_ids(case: Case, history: History) -> list[str]:
    return _flow_ids(
        case, list(named_series(history)), "history", not isinstance(history, Mapping | pd.DataFrame)
    )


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


def _with_flows(
    case: Case, ids: list[str], on_steps: MappedForecast, notes: Sequence[str]
) -> tuple[Case, FlowForecast, list[str]]:
    mean_m3h = dict(zip(ids, on_steps.mean.reshape(len(ids), -1).tolist(), strict=True))
    tables = {
        table: [f.changed(flow_m3h=mean_m3h[f.id], error=None) if f.id in ids else f for f in flows]
        for table, flows in (("inflows", case.inflows), ("demands", case.demands))
    }
    return case.changed(**tables), FlowForecast(ids, on_steps), list(notes)


def _with_total_demand(case: Case, total: Forecast) -> tuple[Case, FlowForecast, list[str]]:
    """Share a forecast of a network's whole demand out as its file does, step by step."""
    stated_m3h = np.array([per_step(demand.flow_m3h, case.horizon) for demand in case.demands])
    shares = np.maximum(stated_m3h, 0) + 1e-12
    on_steps = _onto_steps(total, case.horizon)
    shared = MappedForecast(np.vstack([np.diag(row) for row in shares / shares.sum(axis=0)]), on_steps)
    note = (
        f"The forecast is taken as the whole network's demand: {on_steps.mean.mean():,.1f} m3/h on average, "
        f"where the file has {stated_m3h.sum(axis=0).mean():,.1f}."
    )
    return _with_flows(case, [demand.id for demand in case.demands], shared, [*total.notes, note])


def with_history(
    case: Case, history: History, settings: ForecastSettings | None = None
) -> tuple[Case, FlowForecast, list[str]]:
    """The case with flows forecast from what was measured before its start, that forecast, and notes."""
    whole = bool(case.epanet and case.demands) and not isinstance(history, Mapping | pd.DataFrame)
    ids, horizon = [] if whole else history_flow_ids(case, history), case.horizon
    grid = Grid(history, horizon, least_step_s=min(horizon.step_s, COARSEST_WANTED_STEP_S))
    steps = -(-horizon.steps * horizon.step_s // grid.step_s)
    found = grid.forecast(steps, settings or ForecastSettings())
    return (
        _with_total_demand(case, found)
        if whole
        else _with_flows(case, ids, _onto_steps(found, horizon), found.notes)
    )


def with_forecast(
    case: Case, history: History | None, settings: ForecastSettings | None, forecast: Forecast | None
) -> tuple[Case, FlowForecast | None, list[str]]:
    """As `with_history`, from a history, from a forecast in m3/h that was made elsewhere, or from neither."""
    if history is not None and forecast is not None:
        raise InputError("give a history or a forecast, not both")
    if history is not None:
        return with_history(case, history, settings)
    if settings is not None:
        raise InputError("forecast settings need a history to forecast from")
    if forecast is None:
        return case, None, []
    if not isinstance(forecast, Forecast):
        raise InputError("forecast should be a stochopt.Forecast; see its from_moments and from_paths")
    lone = len(forecast.names) == 1
    if lone and case.epanet and case.demands and forecast.names[0] not in [flow.id for flow in case.flows]:
        return _with_total_demand(case, forecast)
    ids = _flow_ids(case, forecast.names, "forecast", lone)
    return _with_flows(case, ids, _onto_steps(forecast, case.horizon), forecast.notes)
