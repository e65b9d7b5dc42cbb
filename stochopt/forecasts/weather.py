"""Weather tables on the steps of a forecast."""

import re

import numpy as np
import pandas as pd

from forecasting import Weather
from formulations.common.arrays import Floats
from formulations.common.errors import InputError, quote_names
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S, Horizon
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.resampling import TimeSeries, localise_index
from stochopt.io.tables.cells import find_matches, fold_text

RAIN = re.compile(
    r"(?<![a-z])(rain|regen|regn)|pr[eé]cip|prcp|niederschl|neerslag|nedb[øo]r|nederbörd|piogg|plui|lluvia|chuva"
    r"|opad|опад|осад|дощ"
)
MAX_COLUMNS = 10
RECENT_DAYS = 28


def _require_table(table: object, what: str) -> pd.DataFrame:
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    if not isinstance(frame, pd.DataFrame) or not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(f"{what} should be a pandas DataFrame with a time index")
    if frame.columns.empty or frame.columns.has_duplicates:
        raise InputError(f"{what} should have one or more columns, each with its own name")
    return frame.rename(columns=str)


def _find_rain_column(columns: list[str], asked: str | None) -> str | None:
    found = [columns[k] for k in find_matches(columns, asked)] if asked else []
    if not asked:
        found = [column for column in columns if RAIN.search(fold_text(column))]
    if len(found) > 1 or (asked and not found):
        raise InputError(
            f"say which column is the rain: give {name_option('--rain-column')} one of {quote_names(found or columns)}"
        )
    return found[0] if found else None


def _resample(column: pd.Series, horizon: Horizon, edges_s: Floats, is_rain: bool) -> Floats:
    samples = TimeSeries(column, horizon, "weather", before_start=edges_s[-1] <= 0)
    means, covered = samples.means(edges_s)
    # As an intensity, rain from a forecast in 3-hour rows compares with hourly measurements.
    return np.where(covered >= 0.5, means * (3600 / samples.spacing_s if is_rain else 1), np.nan)


def _resample_ahead(
    table: pd.DataFrame, names: list[str], rain: str | None, horizon: Horizon, edges_s: Floats
) -> Floats:
    source = table.attrs.get("source", "the weather forecast")
    if absent := [name for name in names if name not in table]:
        raise InputError(
            f"{source} lacks the column {absent[0]!r}; add it, or "
            + name_option("choose with --weather-column", "leave it out of `weather`")
        )
    rows = np.column_stack([_resample(table[name], horizon, edges_s, name == rain) for name in names])
    for name, unknown in zip(names, np.isnan(rows).T, strict=True):
        if unknown.mean() > (0 if name == rain else 0.5):  # other quantities change slowly enough to hold
            time = horizon.time_at(float(edges_s[unknown.argmax()]))
            raise InputError(
                f"{source} has no {name!r} for {time:%Y-%m-%d %H:%M}; a weather forecast must cover the horizon"
            )
    return rows


def resample_weather(
    settings: ForecastSettings, horizon: Horizon, past_edges_s: Floats, ahead_edges_s: Floats | None
) -> tuple[Weather | None, list[str]]:
    """The weather before the start and, unless `ahead_edges_s` is None, any forecast of it; and notes."""
    given = settings.weather if settings.weather is not None else settings.weather_forecast
    if given is None:
        if settings.rain_column:
            raise InputError(
                name_option("--rain-column needs --weather FILE", "`rain_column` needs `weather`")
            )
        return None, []
    measured = _require_table(given, "weather")
    source = measured.attrs.get("source", "the weather")
    notes = list(measured.attrs.get("notes", ()))
    times = localise_index(measured.iloc[:, 0], horizon.timezone, "weather")
    earlier = measured[times < pd.Timestamp(horizon.time_at(0))]
    columns = list(map(str, measured.columns))
    names = [name for name in columns if earlier[name].count() > 1]
    if not names:
        raise InputError(
            f"{source} has no values before the start; give measured weather with {name_option('--weather')}"
        )
    if len(names) > MAX_COLUMNS:
        raise InputError(
            f"{source} has {len(names)} columns; choose up to {MAX_COLUMNS} "
            + name_option("with --weather-column", "of them")
        )
    if empty := [name for name in columns if name not in names]:
        notes.append(f"{source}: left out {quote_names(empty)}, with no values before the start.")
    rain = _find_rain_column(names, settings.rain_column)
    rows = np.column_stack([_resample(measured[name], horizon, past_edges_s, name == rain) for name in names])
    if np.isnan(rows[past_edges_s[:-1] >= -RECENT_DAYS * DAY_S]).all(axis=1).mean() > 0.5:
        raise InputError(f"{source} covers less than half of the {RECENT_DAYS} days before the start")

    role = (
        f"{rain!r} is taken as rain"
        if rain
        else f"none is taken as rain ({name_option('--rain-column')} names it)"
    )
    notes.append(f"The weather's columns are {quote_names(names)}; {role}.")
    if missing := int(np.isnan(rows).sum()):
        notes.append(f"{source}: {missing:,} of {rows.size:,} values are missing, and count as usual or dry.")
    if settings.weather_forecast is None:
        notes.append(
            f"Weather from the start on is not used; {name_option('--weather-forecast')} supplies it."
        )
    else:
        exact = (
            "allow for an error in the amount and the time of the rain, and take the rest of"
            if rain
            else "take"
        )
        notes.append(f"The error bars {exact} the weather forecast as exact, since past ones are not known.")
        if ahead_edges_s is not None:
            expected = _require_table(settings.weather_forecast, "weather_forecast")
            rows = np.vstack([rows, _resample_ahead(expected, names, rain, horizon, ahead_edges_s)])
            notes += expected.attrs.get("notes", ())
    is_rain = np.array([name == rain for name in names])
    return Weather(rows[:, is_rain], rows[:, ~is_rain], settings.weather_forecast is not None), notes
