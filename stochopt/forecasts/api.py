"""Forecasting a measured series, and testing such forecasts on its past."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta, tzinfo

import pandas as pd

from formulations.common.errors import InputError, require_whole
from formulations.common.timeline import DAY_S, Horizon, find_time_zone
from stochopt.forecasts.backtest import ForecastBacktest, run_backtest
from stochopt.forecasts.grid import STEPS_S, History, HistoryGrid, name_series
from stochopt.forecasts.long_steps import find_long_step, forecast_long_steps
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.resampling import TimeSeries, localise_index


def _name_zone(zone: tzinfo | None) -> str:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None) if zone else None
    hours = offset / timedelta(hours=1) if offset else 0
    return (
        f"Etc/GMT{-int(hours):+}" if hours and hours in range(-12, 15) else "UTC"
    )  # their signs are reversed


def _make_horizon(history: History, start: date | str | None, timezone: str | None) -> Horizon:
    named = name_series(history)
    first = next(iter(named.values()))
    if timezone is None:
        timezone = _name_zone(localise_index(first, "UTC", "history").tz)
    if start is None:
        epoch = Horizon.from_keys({"start": "1970-01-01T00:00Z", "timezone": timezone})
        end_s = max(TimeSeries(series, epoch, "history").end_s for series in named.values())
        start = pd.Timestamp(round(end_s), unit="s", tz=find_time_zone(timezone))
    if isinstance(start, pd.Timestamp):
        start = start.isoformat()
    horizon = Horizon.from_keys({"start": start, "timezone": timezone})
    if not horizon.dated:
        raise InputError(f"start needs a date, such as 2024-06-12T06:00 (found {start!r})")
    return horizon


def _make_grid(
    history: History, start: Horizon, step_minutes: float | None, more_days: int = 0
) -> HistoryGrid:
    if step_minutes is not None and step_minutes * 60 not in STEPS_S:
        raise InputError(f"the step should be one of {', '.join(str(s // 60) for s in STEPS_S)} minutes")
    grid = HistoryGrid(history, start, 60 * (step_minutes or 0), more_days)
    if step_minutes and grid.step_s > 60 * step_minutes:
        raise InputError(f"the history is too coarse for that step; use {grid.step_s // 60} minutes or more")
    return grid


def _count_steps(horizon: int | None, grid: HistoryGrid, start: Horizon | None = None) -> int:
    require_whole("horizon", horizon, 1)
    return int(horizon or (start.count_steps(1, grid.step_s) if start else DAY_S // grid.step_s))


def _match_zone(history: History, timezone: str | None, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """If nothing named a zone, UTC only stood in, and the times must not claim it."""
    zoned = timezone or any(getattr(series.index, "tz", None) for series in name_series(history).values())
    return times if zoned else times.tz_localize(None)


def forecast(
    history: History,
    start: date | str | None = None,
    horizon: int | None = None,
    *,
    timezone: str | None = None,
    step_minutes: float | None = None,
    settings: ForecastSettings | None = None,
) -> Forecast:
    """Forecast a measured series, with error bars that are calibrated on its own past forecasts.

    Args:
        history: A series with a time index, or a table or mapping of several to forecast jointly. It may be weekly,
            monthly or yearly too.
        start: When the forecast begins. Only the rows before it are read. By default, the history's end.
        horizon: The number of steps to forecast. By default, a day's, or a year's if the steps are longer.
        timezone: The zone whose clock the days follow. By default, the index's own.
        step_minutes: The length of a step. By default, the history's.
        settings: The models, weather and holidays to use.

    Returns:
        The joint distribution of the steps' mean values, in the history's unit.

    Raises:
        InputError: If an argument is wrong, or the history is too short.

    Examples:
        >>> import numpy as np, pandas as pd, stochopt
        >>> time = pd.date_range("2024-04-01", periods=30 * 24, freq="h")
        >>> flow_m3h = pd.Series(np.random.default_rng(0).normal(100, 5, len(time)), time)
        >>> found = stochopt.forecast(flow_m3h, settings=stochopt.ForecastSettings(model="profile"))
        >>> found.covariance.shape
        (24, 24)
    """
    if step := find_long_step(named := name_series(history)):
        require_whole("horizon", horizon, 1)
        if step_minutes:
            raise InputError(
                "a history of less than one value a day is forecast at its own step; leave out the step"
            )
        first = (
            None
            if start is None
            else pd.Timestamp(_make_horizon(history, start, timezone).time_at(0)).tz_localize(None)
        )
        return forecast_long_steps(named, step, first, horizon, settings or ForecastSettings())
    origin = _make_horizon(history, start, timezone)
    grid = _make_grid(history, origin, step_minutes)
    found = grid.forecast(_count_steps(horizon, grid, origin), settings or ForecastSettings())
    return replace(found, time=_match_zone(history, timezone, found.time))


def backtest_forecast(
    history: History,
    start: date | str | None = None,
    horizon: int | None = None,
    *,
    days: int = 365,
    alpha: float = 0.97,
    timezone: str | None = None,
    step_minutes: float | None = None,
    settings: ForecastSettings | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> ForecastBacktest:
    """Score rolling-origin forecasts: one from the same time on each past day, against what was then measured.

    With a weather forecast in `settings`, each day gets the weather that was measured as its forecast.

    Args:
        history: A series with a time index.
        start: The days end before this, and begin at its time of day. By default, the history's end.
        horizon: The number of steps to forecast. By default, a day's.
        days: How many days to score, if the history has that many.
        alpha: The probability whose margins are tested.
        timezone: The zone whose clock the days follow. By default, the index's own.
        step_minutes: The length of a step. By default, the history's.
        settings: The models, weather and holidays to use.
        seed: Seeds the sample paths.
        progress: Called with a line of text as the work goes on.

    Returns:
        Each day's errors, scores and margins.

    Raises:
        InputError: If an argument is wrong, or no day can be scored.
    """
    if not 0.5 <= alpha < 1:
        raise InputError(f"alpha should be at least 0.5 and below 1 (found {alpha})")
    require_whole("days", days, 1)
    require_whole("seed", seed, 0)
    if find_long_step(name_series(history)):
        raise InputError("a backtest scores days, and the history has less than one value a day")
    grid = _make_grid(history, _make_horizon(history, start, timezone), step_minutes, days)
    steps = _count_steps(horizon, grid)
    settings = settings or ForecastSettings()
    found = run_backtest(grid, steps, days, alpha, settings, seed, progress or (lambda _: None))
    return replace(found, starts=_match_zone(history, timezone, found.starts))
