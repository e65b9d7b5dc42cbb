"""Weather tables on the steps of a forecast."""

import re

import numpy as np
import pandas as pd

from forecasting import Weather
from formulations.arrays import Floats
from formulations.errors import InputError, quoted
from formulations.timeline import DAY_S, Horizon
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.tables import folded, matching
from stochopt.samples import Samples, times_of

RAIN = re.compile(
    r"(?<![a-z])(rain|regen|regn)|pr[eé]cip|prcp|niederschl|neerslag|nedb[øo]r|nederbörd|piogg|plui|lluvia|chuva"
    r"|opad|опад|осад|дощ"
)
MOST_COLUMNS = 10
RECENT_DAYS = 28


def _table(table: object, what: str) -> pd.DataFrame:
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    if not isinstance(frame, pd.DataFrame) or not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(f"{what} should be a pandas DataFrame with a time index")
    if frame.columns.empty or frame.columns.has_duplicates:
        raise InputError(f"{what} should have one or more columns, each with its own name")
    return frame.rename(columns=str)


def _rain_column(columns: list[str], asked: str | None) -> str | None:
    found = [columns[k] for k in matching(columns, asked)] if asked else []
    if not asked:
        found = [column for column in columns if RAIN.search(folded(column))]
    if len(found) > 1 or (asked and not found):
        raise InputError(
            f"say which column is the rain: give --rain-column one of {quoted(found or columns)}"
        )
    return found[0] if found else None


def _on_steps(column: pd.Series, horizon: Horizon, edges_s: Floats, is_rain: bool) -> Floats:
    samples = Samples(column, horizon, "weather", before_start=edges_s[-1] <= 0)
    means, covered = samples.means(edges_s)
    # As an intensity, rain from a forecast in 3-hour rows compares with hourly measurements.
    return np.where(covered >= 0.5, means * (3600 / samples.spacing_s if is_rain else 1), np.nan)


def _ahead(
    table: pd.DataFrame, names: list[str], rain: str | None, horizon: Horizon, edges_s: Floats
) -> Floats:
    source = table.attrs.get("source", "the weather forecast")
    if absent := [name for name in names if name not in table]:
        raise InputError(f"{source} lacks the column {absent[0]!r}; add it, or choose with --weather-column")
    rows = np.column_stack([_on_steps(table[name], horizon, edges_s, name == rain) for name in names])
    for name, unknown in zip(names, np.isnan(rows).T, strict=True):
        if unknown.mean() > (0 if name == rain else 0.5):  # other quantities change slowly enough to hold
            time = horizon.time_at(float(edges_s[unknown.argmax()]))
            raise InputError(
                f"{source} has no {name!r} for {time:%Y-%m-%d %H:%M}; a weather forecast must cover the horizon"
            )
    return rows


def weather_on_steps(
    settings: ForecastSettings, horizon: Horizon, past_edges_s: Floats, ahead_edges_s: Floats | None
) -> tuple[Weather | None, list[str]]:
    """The weather before the start and, unless `ahead_edges_s` is None, any forecast of it; and notes."""
    given = settings.weather if settings.weather is not None else settings.weather_forecast
    if given is None:
        if settings.rain_column:
            raise InputError("--rain-column needs --weather FILE")
        return None, []
    measured = _table(given, "weather")
    source, notes = measured.attrs.get("source", "the weather"), list(measured.attrs.get("notes", ()))
    times = times_of(measured.iloc[:, 0], horizon.timezone, "weather")
    earlier, columns = measured[times < pd.Timestamp(horizon.time_at(0))], list(map(str, measured.columns))
    names = [name for name in columns if earlier[name].count() > 1]
    if not names:
        raise InputError(f"{source} has no values before the start; give measured weather with --weather")
    if len(names) > MOST_COLUMNS:
        raise InputError(
            f"{source} has {len(names)} columns; choose up to {MOST_COLUMNS} with --weather-column"
        )
    if empty := [name for name in columns if name not in names]:
        notes.append(f"{source}: left out {quoted(empty)}, with no values before the start.")
    rain = _rain_column(names, settings.rain_column)
    rows = np.column_stack([_on_steps(measured[name], horizon, past_edges_s, name == rain) for name in names])
    if np.isnan(rows[past_edges_s[:-1] >= -RECENT_DAYS * DAY_S]).all(axis=1).mean() > 0.5:
        raise InputError(f"{source} covers less than half of the {RECENT_DAYS} days before the start")

    role = f"{rain!r} is taken as rain" if rain else "none is taken as rain (--rain-column names it)"
    notes.append(f"The weather's columns are {quoted(names)}; {role}.")
    if missing := int(np.isnan(rows).sum()):
        notes.append(f"{source}: {missing:,} of {rows.size:,} values are missing, and count as usual or dry.")
    if settings.weather_forecast is None:
        notes.append("Weather from the start on is not used; --weather-forecast supplies it.")
    else:
        notes.append("The error bars take the weather forecast as exact, since past ones are not known.")
        if ahead_edges_s is not None:
            expected = _table(settings.weather_forecast, "weather_forecast")
            rows = np.vstack([rows, _ahead(expected, names, rain, horizon, ahead_edges_s)])
            notes += expected.attrs.get("notes", ())
    is_rain = np.array([name == rain for name in names])
    return Weather(rows[:, is_rain], rows[:, ~is_rain], settings.weather_forecast is not None), notes
