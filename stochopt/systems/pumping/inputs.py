"""Bringing measured prices and forecast flows into a pumping case."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from forecasting import MappedForecast, PredictiveDistribution
from formulations.common.case import SystemCase
from formulations.common.errors import InputError
from formulations.common.prices import build_stated_prices
from formulations.common.random_flows import FlowForecast
from formulations.common.schema import require_known
from formulations.common.site import SITE_KEYS
from formulations.common.streams import Stream
from formulations.common.timeline import DAY_S, Repeating, Series, average_per_step
from formulations.pumping.case.case import Case
from formulations.pumping.long_run.demand import FittedFlow, fit_flow
from stochopt.forecasts.grid import History, HistoryGrid
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.scenario_set import ScenarioSet
from stochopt.forecasts.settings import ForecastSettings
from stochopt.planning.inputs import forecast_flows, require_one_currency, resample_prices
from stochopt.planning.options import Inputs, Records

FITTED_PATHS = 200
MIN_FITTED_WEEKS = 4  # for each weekday to have a mean course of its own


def with_prices(case: Case, prices: pd.Series, steps: int | None = None) -> tuple[Case, list[str]]:
    """The case with its prices of energy replaced by a series, and notes. Fewer `steps` of it repeat."""
    horizon = case.horizon
    given, own_notes = resample_prices(prices, horizon, min(steps or horizon.steps, horizon.steps))
    price_per_kwh = np.resize(given, horizon.steps)
    case, notes = _with_market_prices(case, price_per_kwh.tolist(), prices.attrs.get("currency"))
    return case, [*own_notes, *notes]


def _with_market_prices(
    case: Case, price_per_kwh: Sequence[float], currency: str | None
) -> tuple[Case, list[str]]:
    notes = []
    case = case.with_energy_prices(price_per_kwh=price_per_kwh)
    if own := [pump.id for pump in case.pumps if pump.tariff]:
        notes.append(f"These pumps keep their own tariffs in place of the prices given: {', '.join(own)}.")
    if case.tariff.rates:
        notes.append("The tariff's rates are added to the prices given.")
    tariff_has_more = case.tariff.peak_price_per_kw or case.tariff.rates or case.tariff.has_monthly_terms
    other_money = own or tariff_has_more or any(pump.cost_per_start for pump in case.pumps)
    if other_money:
        require_one_currency(case.tariff.currency, currency)
    tariff = case.tariff.changed(currency=currency)
    return case.changed(tariff=tariff), notes


def _share_out(case: Case, total: FlowForecast) -> tuple[FlowForecast, str]:
    """Share a forecast of a network's whole demand out as its file does, step by step. Also returns a note."""
    stated_m3h = np.array([average_per_step(demand.flow_m3h, case.horizon) for demand in case.demands])
    shares = np.maximum(stated_m3h, 1e-12)
    shared = MappedForecast(np.vstack([np.diag(row) for row in shares / shares.sum(axis=0)]), total.forecast)
    return FlowForecast([demand.id for demand in case.demands], shared), (
        f"The forecast is taken as the whole network's demand: {total.forecast.mean.mean():,.1f} m3/h on average, "
        f"where the file has {stated_m3h.sum(axis=0).mean():,.1f}."
    )


def with_forecast(
    case: Case,
    history: History | None,
    settings: ForecastSettings | None,
    forecast: Forecast | ScenarioSet | None,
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
        measured, note = _share_out(case, measured)
        notes.append(note)
    mean_m3h = measured.mean_m3h
    tables = {
        table: [f.changed(flow_m3h=mean_m3h[f.id], error=None) if f.id in mean_m3h else f for f in flows]
        for table, flows in (("inflows", case.inflows), ("demands", case.demands))
    }
    return case.changed(**tables), measured, notes


def fit_long_run_flows(
    case: Case, inputs: Inputs, flows: FlowForecast | None
) -> dict[tuple[str, ...], FittedFlow]:
    """What a history's weeks or days, or else a forecast's paths, say of the flows over months."""
    if flows is None:
        return {}
    if inputs.history is None:
        paths_m3h = flows.forecast.paths(FITTED_PATHS, Stream.SCENARIOS.start(inputs.seed))
        by_flow = paths_m3h.reshape(FITTED_PATHS, len(flows.flow_ids), -1).swapaxes(0, 1)
        return {
            (name,): fit_flow(own, case.horizon.step_hours)
            for name, own in zip(flows.flow_ids, by_flow, strict=True)
        }
    grid = HistoryGrid(inputs.history, case.horizon, least_step_s=3600)
    length = DAY_S // grid.step_s
    length *= 7 if grid.origin >= MIN_FITTED_WEEKS * 7 * length else 1
    is_whole = len(grid.names) < len(flows.flow_ids)
    return {
        ids: fit_flow(values[grid.origin % length :].reshape(-1, length), grid.step_s / 3600)
        for ids, values in zip(
            [tuple(flows.flow_ids)] if is_whole else zip(flows.flow_ids), grid.values, strict=True
        )
    }


def with_uncertain_prices(
    case: Case, history: pd.Series | None, mean_is_given: bool
) -> tuple[Case, PredictiveDistribution | None, list[str]]:
    """The case with the mean of its prices, their law if they are uncertain, and notes.

    A history gives a forecast, in place of any stated error. Of that, only the errors are used if the mean is given.
    """
    if history is None:
        return case, build_stated_prices(case.tariff, case.horizon), []
    if not isinstance(history, pd.Series):
        raise InputError("price_history should be a pandas Series of prices per kWh, with a time index")
    history = history.rename("price")
    history.attrs.setdefault("currency", None)
    try:
        forecast, notes = forecast_flows(["price"], case.horizon, history, None, None)
    except InputError as error:
        raise InputError(f"the price history: {error}") from None
    assert forecast
    if case.tariff.error:
        notes.append("The price history takes the place of the tariff's stated error.")
    if mean_is_given:
        notes.append("The prices that were given are the mean, and the price history gives their errors.")
    else:
        case, own_notes = _with_market_prices(case, forecast.mean_m3h["price"], history.attrs.get("currency"))
        notes += ["The prices are forecast from their history.", *own_notes]
    return case.changed(tariff=case.tariff.changed(error=None)), forecast.forecast, notes


def require_pumping(case: object) -> None:
    if isinstance(case, SystemCase):
        raise InputError(f"this works on pumping cases only, and {case.name} is a {case.kind} case")
    if not isinstance(case, Case):
        raise InputError("give a Case; stochopt.load turns a name or a file into one")


def _with_site(case: Case, site: Records, steps: int | None) -> tuple[Case, list[str]]:
    """Over other `steps` than the case's own, a series becomes a pattern that begins at the start."""
    horizon = case.horizon
    series: dict[str, Series] = {}
    notes = []
    for key, given in dict(site).items():
        require_known(str(key), SITE_KEYS, "site", "series")
        values, own_notes = resample_prices(given, horizon, steps, str(key))
        require_one_currency(case.tariff.currency, given.attrs.get("currency"))
        pattern = Repeating(
            repeating=values, period_minutes=horizon.step_minutes, at=horizon.time_at(0).time()
        )
        series[str(key)] = values if steps is None else pattern
        notes += own_notes
    return case.changed(tariff=case.tariff.changed(**series)), notes


def apply_prices(
    case: Case, prices: pd.Series | None, site: Records | None, steps: int | None = None
) -> tuple[Case, list[str]]:
    """The case with those prices and series of its site, if any are given, and the notes of all their files."""
    notes = list(case.epanet.notes) if case.epanet else []
    if prices is not None:
        case, price_notes = with_prices(case, prices, steps)
        notes += price_notes
    if site is not None:
        case, site_notes = _with_site(case, site, steps)
        notes += site_notes
    if case.tariff.export_price_per_kwh is not None and not case.tariff.has_site:
        notes.append("The site has no generation, so the price of export has no effect.")
    return case, notes
