"""Forecasting a measured series, and testing such forecasts on its past."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta, tzinfo

import pandas as pd

from formulations.errors import InputError, require_whole
from formulations.timeline import DAY_S, Horizon, time_zone
from stochopt.forecasts.backtest import ForecastBacktest, run_backtest
from stochopt.forecasts.grid import STEPS_S, Grid, History, named_series
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.samples import Samples, times_of


def _zone_name(zone: tzinfo | None) -> str:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None) if zone else None
    hours = offset / timedelta(hours=1) if offset else 0
    return (
        f"Etc/GMT{-int(hours):+}" if hours and hours in range(-12, 15) else "UTC"
    )  # their signs are reversed


def _starting(history: History, start: date | str | None, timezone: str | None) -> Horizon:
    named = named_series(history)
    first = next(iter(named.values()))
    if timezone is None:
        timezone = _zone_name(times_of(first, "UTC", "history").tz)
    if start is None:
        epoch = Horizon.from_keys({"start": "1970-01-01T00:00Z", "timezone": timezone})
        end_s = max(Samples(series, epoch, "history").end_s for series in named.values())
        start = pd.Timestamp(round(end_s), unit="s", tz=time_zone(timezone))
    if isinstance(start, pd.Timestamp):
        start = start.isoformat()
    horizon = Horizon.from_keys({"start": start, "timezone": timezone})
    if not horizon.dated:
        raise InputError(f"start needs a date, such as 2024-06-12T06:00 (found {start!r})")
    return horizon


def _grid(history: History, start: Horizon, step_minutes: float | None, more_days: int = 0) -> Grid:
    if step_minutes is not None and step_minutes * 60 not in STEPS_S:
        raise InputError(f"the step should be one of {', '.join(str(s // 60) for s in STEPS_S)} minutes")
    grid = Grid(history, start, 60 * (step_minutes or 0), more_days)
    if step_minutes and grid.step_s > 60 * step_minutes:
        raise InputError(f"the history is too coarse for that step; use {grid.step_s // 60} minutes or more")
    return grid


def _steps(horizon: int | None, grid: Grid) -> int:
    require_whole("horizon", horizon, 1)
    return int(horizon or DAY_S // grid.step_s)


def _like(history: History, timezone: str | None, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """If nothing named a zone, UTC only stood in, and the times must not claim it."""
    zoned = timezone or any(getattr(series.index, "tz", None) for series in named_series(history).values())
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
    """Forecast `horizon` steps (a day's) from `start` (the history's end), from the rows before the start alone.

    `history` is a Series with a time index, or a table or mapping of them to forecast jointly. The step is the
    history's unless given. Days follow the clock of `timezone`, by default the index's own.
    """
    grid = _grid(history, _starting(history, start, timezone), step_minutes)
    found = grid.forecast(_steps(horizon, grid), settings or ForecastSettings())
    return replace(found, time=_like(history, timezone, found.time))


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
    """Make that forecast from the same time on each of the last `days` that end before `start`, and score it.

    With a weather forecast in `settings`, each day gets the weather that was measured as its forecast.
    """
    if not 0.5 <= alpha < 1:
        raise InputError(f"alpha should be at least 0.5 and below 1 (found {alpha})")
    require_whole("days", days, 1)
    require_whole("seed", seed, 0)
    grid = _grid(history, _starting(history, start, timezone), step_minutes, days)
    steps, settings = _steps(horizon, grid), settings or ForecastSettings()
    found = run_backtest(grid, steps, days, alpha, settings, seed, progress or (lambda _: None))
    return replace(found, starts=_like(history, timezone, found.starts))
