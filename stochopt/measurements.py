"""Bringing measured prices and flows into a case."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from forecasting import EnsembleForecast, Forecast, ForecastError, GaussianForecast, profile_forecast
from forecasting.profile_old import MOST_PAST_DAYS, PROFILE_DAYS
from formulations.arrays import Floats
from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.pumping.tariff import Tariff
from formulations.pumping.uncertainty import MOST_RANDOM_FLOW_VALUES, FlowForecast
from formulations.timeline import DAY_S, Horizon
from stochopt.io.times import localised

FORECAST_STEPS_S = (300, 600, 900, 1200, 1800, 3600, 7200, 10800, 14400, 21600, 28800, 43200, DAY_S)


class _Samples:
    """A measured series, with times in seconds from the horizon's start."""

    def __init__(self, series: pd.Series, horizon: Horizon, what: str, before_start: bool = False) -> None:
        self.source = series.attrs.get("source", f"the {what}")
        if not isinstance(series, pd.Series) or not isinstance(series.index, pd.DatetimeIndex):
            raise InputError(f"{what} should be a pandas Series with a time index")
        if not horizon.dated:
            raise InputError(f"{self.source}: the case has no date to look up; give one with --start")
        times = series.index if series.index.tz else localised(series.index, horizon.timezone)
        time_s = np.asarray((times - horizon.time_at(0)).total_seconds())
        kept = np.flatnonzero(time_s < (0 if before_start else np.inf))
        kept = kept[np.argsort(time_s[kept], kind="stable")]
        self.time_s, self.values = time_s[kept], series.to_numpy(float, na_value=np.nan)[kept]
        self.span = (
            f"it runs from {times.min():%Y-%m-%d %H:%M} to {times.max():%Y-%m-%d %H:%M}"
            if len(times)
            else "it is empty"
        )
        if np.isfinite(self.values).sum() < 2:
            raise InputError(
                f"{self.source} has too few values{' before the start' * before_start}; {self.span}"
            )
        gaps_s = np.diff(self.time_s)
        if not gaps_s.all():
            raise InputError(f"{self.source} has two values for {times[kept[gaps_s.argmin()]]}; keep one")
        self.spacing_s = float(np.median(gaps_s))
        # A value holds until the next, unless that is twice the usual spacing away or more.
        usual_s = pd.Series(gaps_s).rolling(9, center=True, min_periods=1).median().to_numpy()
        self._held_s = np.r_[np.where(gaps_s < 2 * usual_s, gaps_s, usual_s), usual_s[-1]]

    def means(self, edges_s: Floats) -> tuple[Floats, Floats]:
        """The mean between each pair of edges, and the share of that time which has a value."""
        known = np.isfinite(self.values)
        knots_s = np.column_stack([self.time_s, self.time_s + self._held_s]).ravel()

        def integral(values: Floats) -> Floats:
            total = np.r_[0.0, np.cumsum(values * self._held_s)]
            return np.diff(np.interp(edges_s, knots_s, np.column_stack([total[:-1], total[1:]]).ravel()))

        covered_s = integral(known.astype(float))
        return integral(np.where(known, self.values, 0)) / np.maximum(covered_s, 1e-9), covered_s / np.diff(
            edges_s
        )


def with_prices(case: Case, prices: pd.Series) -> Case:
    """The case with its tariff replaced by a series of prices per kWh."""
    horizon = case.horizon
    samples = _Samples(prices, horizon, "prices")
    price_per_kwh, covered = samples.means(np.arange(horizon.steps + 1.0) * horizon.step_s)
    if covered.min() < 1 - 1e-6:
        time = horizon.label(int((covered < 1 - 1e-6).argmax()))
        raise InputError(
            f"{samples.source} has no price for {time}; {samples.span}. Fill the gap or change --start"
        )
    tariff = Tariff(price_per_kwh=tuple(price_per_kwh.round(10)), currency=prices.attrs.get("currency"))
    return case.changed(tariff=tariff)


def _onto_steps(forecast: Forecast, series: int, forecast_step_s: int, horizon: Horizon) -> Forecast:
    edges_s = np.arange(horizon.steps + 1) * horizon.step_s
    own_s = np.arange(forecast.mean.size // series + 1) * forecast_step_s
    overlap_s = np.minimum.outer(edges_s[1:], own_s[1:]) - np.maximum.outer(edges_s[:-1], own_s[:-1])
    weights = np.kron(np.eye(series), np.maximum(overlap_s, 0) / horizon.step_s)
    if isinstance(forecast, EnsembleForecast):
        return EnsembleForecast(forecast.members @ weights.T)
    return GaussianForecast(weights @ forecast.mean, weights @ forecast.covariance @ weights.T)


def _by_flow(case: Case, history: pd.Series | Mapping[str, pd.Series]) -> Mapping[str, pd.Series]:
    ids = [flow.id for flow in case.flows]
    if isinstance(history, pd.Series):
        if len(ids) == 1:
            return {ids[0]: history}
        fix = f"say which with --column {ids[0]}=COLUMN" if ids else "add one to the case"
        raise InputError(f"a history belongs to one inflow or demand, and the case has {len(ids)}; {fix}")
    named = dict(history.items())
    if unknown := [name for name in named if name not in ids]:
        raise InputError(
            f"history: there is no inflow or demand {unknown[0]!r}; the case has {', '.join(ids)}"
        )
    if not named:
        raise InputError("history names no inflow or demand")
    return named


def with_history(
    case: Case, history: pd.Series | Mapping[str, pd.Series]
) -> tuple[Case, FlowForecast, list[str]]:
    """The case with flows forecast from what was measured before its start, that forecast, and notes."""
    horizon, named = case.horizon, _by_flow(case, history)
    samples = [_Samples(series, horizon, "history", before_start=True) for series in named.values()]
    source = samples[0].source
    finest_s = max(*(0.99 * series.spacing_s for series in samples), min(horizon.step_s, 3600))
    if finest_s > DAY_S:
        raise InputError(f"{source} has less than one value a day; give a finer history")
    step_s = next(step_s for step_s in FORECAST_STEPS_S if step_s >= finest_s)
    past_s = min(-min(series.time_s[0] for series in samples), (MOST_PAST_DAYS + PROFILE_DAYS) * DAY_S)
    past, future = math.ceil(past_s / step_s), math.ceil(horizon.steps * horizon.step_s / step_s)
    if len(named) * max(future, horizon.steps) > MOST_RANDOM_FLOW_VALUES:
        raise InputError(f"a forecast may hold {MOST_RANDOM_FLOW_VALUES} values; use fewer steps or series")
    means, covered = np.stack([series.means(np.arange(-past, 1.0) * step_s) for series in samples], axis=1)
    values = np.where(covered >= 0.5, means, np.nan)
    times = pd.Timestamp(horizon.time_at(0)) + pd.to_timedelta(np.arange(-past, future) * step_s, unit="s")
    try:
        forecast = profile_forecast(values, times.tz_localize(None).to_numpy(), step_s)
    except ForecastError as error:
        raise InputError(f"{source}: {error} ({samples[0].span})") from None

    notes = [note for series in named.values() for note in series.attrs.get("notes", ())]
    if isinstance(forecast, EnsembleForecast):
        notes.append(f"The forecast's errors are those of {len(forecast.members)} past days.")
    else:
        notes.append(
            "The history is too short to show the tails of forecast errors, so they are taken as normal."
        )
    if missing := int(np.isnan(values).sum()):
        notes.append(
            f"{source}: {missing:,} of the {values.size:,} steps before the start have no value and were left out."
        )
    if (silent := np.isfinite(values[:, ::-1]).argmax(axis=1).max() * step_s) > 6 * 3600:
        notes.append(
            f"{source} ends {silent / 3600:.0f} hours before the start, so the error bars may be too narrow."
        )

    forecast = _onto_steps(forecast, len(named), step_s, horizon)
    mean_m3h = dict(zip(named, forecast.mean.reshape(len(named), -1).tolist(), strict=True))
    tables = {
        table: [f.changed(flow_m3h=mean_m3h[f.id], error=None) if f.id in named else f for f in flows]
        for table, flows in (("inflows", case.inflows), ("demands", case.demands))
    }
    return case.changed(**tables), FlowForecast(list(named), forecast), notes
