"""Histories whose steps are longer than a day: weeks, months or years."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting import ForecastError
from forecasting.periodic import PeriodicForecast
from formulations.common.arrays import Ints
from formulations.common.errors import InputError
from formulations.common.timeline import DAY_S
from stochopt.forecasts.result import Forecast, check_size
from stochopt.forecasts.settings import DEFAULT_MODEL, ForecastSettings

YEAR_DAYS = 365.25
FEWEST_STEPS_AHEAD = 4  # by default, where a year has fewer


class LongStep(NamedTuple):
    """So many days or so many months, counted from a first time."""

    first: pd.Timestamp
    days: int = 0
    months: int = 0

    def locate(self, times: pd.DatetimeIndex) -> Ints:
        """The step that each time lies in."""
        if self.months:
            return np.asarray(
                (12 * (times.year - self.first.year) + times.month - self.first.month) // self.months
            )
        return np.asarray((times.normalize() - self.first).days // self.days)

    def list_starts(self, steps: int) -> pd.DatetimeIndex:
        return pd.date_range(
            self.first,
            periods=steps,
            freq=f"{self.months}MS" if self.months else f"{self.days}D",
            name="time",
        )


def _read_clock(series: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(series.index).tz_localize(None)


def find_long_step(named: dict[str, pd.Series]) -> LongStep | None:
    """None unless the rows lie whole numbers of some such step apart."""
    if not all(isinstance(getattr(series, "index", None), pd.DatetimeIndex) for series in named.values()):
        return None
    times = pd.DatetimeIndex(np.concatenate([_read_clock(series) for series in named.values()])).dropna()
    times = times.normalize().unique().sort_values()
    if len(times) < 3 or any(len(series) > len(times) + 1 for series in named.values()):
        return None
    days = np.diff((times - times[0]).days)
    if (usual := int(days.min())) > 1 and usual < 365 and not (days % usual).any():
        return LongStep(times[0], days=usual)
    months = np.diff(12 * times.year + times.month)
    if usual < 25 or not months.min() or (months % months.min()).any():
        return None
    # A row that is stamped with the last day of a quarter or a year stands for the time up to it.
    back = int(months.min() - 1) * bool(times.is_month_end.all())
    return LongStep(times[0].replace(day=1) - pd.DateOffset(months=back), months=int(months.min()))


def forecast_long_steps(
    named: dict[str, pd.Series],
    step: LongStep,
    start: pd.Timestamp | None,
    steps: int | None,
    settings: ForecastSettings,
) -> Forecast:
    """`start` is by the history's clock, and the forecast begins with the step that it lies in."""
    has_weather = settings.weather is not None or settings.weather_forecast is not None
    if settings.model not in (DEFAULT_MODEL, [DEFAULT_MODEL]) or has_weather or settings.holidays:
        raise InputError(
            "a history of less than one value a day has a model of its own, without weather or holidays"
        )
    places = {name: step.locate(_read_clock(series)) for name, series in named.items()}
    origin = (
        max(map(max, places.values())) + 1
        if start is None
        else int(step.locate(pd.DatetimeIndex([start]))[0])
    )
    step_days = step.days or step.months * YEAR_DAYS / 12
    steps = steps or max(round(YEAR_DAYS / step_days), FEWEST_STEPS_AHEAD)
    check_size(len(named), steps + max(origin - min(map(max, places.values())) - 1, 0))
    values = np.full((len(named), max(origin, 0)), np.nan)
    for row, (name, series) in zip(values, named.items(), strict=True):
        if len(set(places[name])) < len(series):
            raise InputError(f"{name} has two values for one step; keep one")
        try:
            row[places[name][places[name] < origin]] = series.to_numpy(float, na_value=np.nan)[
                places[name] < origin
            ]
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} should hold numbers ({error})") from None
    values[~np.isfinite(values)] = np.nan
    if np.isfinite(values).sum(axis=1).min() < 4:
        raise InputError("the history has too few values before the start")
    times = step.list_starts(origin + steps)
    try:
        law = PeriodicForecast(values, np.asarray((times - times[0]).days) / YEAR_DAYS)
    except ForecastError as error:
        raise InputError(f"the history is too short: {error}") from None
    notes = [note for series in named.values() for note in series.attrs.get("notes", ())]
    notes.append(
        f"The history has less than one value a day, so the forecast is an autoregression with any yearly season and "
        f"trend that it shows. Its errors are those of {law.innovations} past steps."
    )
    if missing := int(np.isnan(values).sum()):
        notes.append(
            f"{missing:,} of the {values.size:,} steps before the start have no value, and were left out."
        )
    zone = next(iter(named.values())).index.tz  # type: ignore[attr-defined]
    times = (
        times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        if zone
        else times
    )
    recent = pd.DataFrame(values.T, times[:origin], list(named)).iloc[-3 * steps :]
    return Forecast(
        times[origin:], round(step_days * DAY_S), tuple(named), law, notes=tuple(notes), _recent=recent
    )
