"""What was measured before a start, on equal steps that end there."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting import MODELS, Calendar, ForecastError, MappedForecast, Past, RollingForecast
from forecasting.direct import FITTED_DAYS
from forecasting.rolling import TRIAL_DAYS, Calibrated
from forecasting.short_history import SHORT_MODEL
from formulations.common.arrays import Bools, Floats
from formulations.common.errors import InputError
from formulations.common.timeline import DAY_S, Horizon
from stochopt.forecasts.result import Forecast, check_size, require_distinct_names
from stochopt.forecasts.settings import ForecastSettings
from stochopt.forecasts.weather import resample_weather
from stochopt.io.resampling import TimeSeries

History = pd.Series | pd.DataFrame | Mapping[str, pd.Series]

STEPS_S = (300, 600, 900, 1200, 1800, 3600, 7200, 10800, 14400, 21600, 28800, 43200, DAY_S)
FEW_TRIALS = 60  # fewer days say little about a 3% tail
SHORT_SILENCE_H = 2
LONGEST_SILENCE_DAYS = 2  # errors hardly grow beyond that lead
FAULT_RANGES = 10
STORM_EXCESS = 0.3  # of the usual day, on one day in twenty


def name_series(history: History) -> dict[str, pd.Series]:
    if isinstance(history, pd.Series):
        return {"flow" if history.name is None else str(history.name): history}
    if not isinstance(history, Mapping | pd.DataFrame):
        raise InputError("history should be a pandas Series with a time index, or a table or mapping of them")
    if not (names := require_distinct_names(history.keys())):
        raise InputError("history names no inflow or demand")
    return {name: history[key] for name, key in zip(names, history.keys(), strict=True)}


def _find_meter_faults(values: Floats, usual: Floats) -> Bools:
    """Values many times further from the middle than the whole range of the rest, such as a logger's 65535."""
    ordered = np.sort(usual[np.isfinite(usual)])
    rest = ordered[1 + ordered.size // 100 : -1 - ordered.size // 100]
    if not rest.size or np.ptp(rest) <= 1e-6 * abs(rest[0]):  # a flow that is mostly constant has no scale
        return np.zeros(values.size, bool)
    return np.asarray(np.abs(values - np.median(rest)) > FAULT_RANGES * max(np.ptp(rest), abs(rest[-1])))


def _is_flow(series: pd.Series) -> bool:
    """Prices have a currency, if only an unknown one. They may spike or stand still at any time."""
    return "currency" not in series.attrs


def _has_storms(values: Floats, steps_a_day: int) -> bool:
    """Whether some days bring far more than the weeks around them, while none bring as much less."""
    daily = pd.DataFrame(values[values.size % steps_a_day :].reshape(-1, steps_a_day)).dropna().mean(axis=1)
    usual = daily.rolling(29, center=True, min_periods=1).median()
    low, high = (daily / usual[usual > 0] - 1).quantile([0.05, 0.95])
    return bool(high > max(STORM_EXCESS, -1.5 * low))


class HistoryGrid:
    def __init__(
        self,
        history: History,
        horizon: Horizon,
        least_step_s: float = 0,
        more_days: int = 0,
        causal: bool = False,
    ) -> None:
        """Only the horizon's start and zone count. `more_days` keeps history for origins that much earlier.

        With `causal`, those days have no say in what counts as a meter fault.
        """
        self._horizon = horizon
        named = name_series(history)
        samples = [
            TimeSeries(series, horizon, "history", before_start=True, is_meter=_is_flow(series))
            for series in named.values()
        ]
        self.names = list(named)
        self.source = samples[0].source
        self.span = samples[0].span
        finest_s = max(*(0.99 * series.spacing_s for series in samples), least_step_s)
        if finest_s > DAY_S:
            raise InputError(f"{self.source} has less than one value a day; give a finer history")
        self.step_s = next(step_s for step_s in STEPS_S if step_s >= finest_s)
        first_s = min(series.time_s[0] for series in samples)
        self.origin = math.ceil(min(-first_s, (FITTED_DAYS + TRIAL_DAYS + more_days) * DAY_S) / self.step_s)
        """The index of the step that begins at the start."""
        self._edges_s = np.arange(-self.origin, 1.0) * self.step_s
        means, covered = np.stack([series.means(self._edges_s) for series in samples], axis=1)
        self.values = np.where(covered >= 0.5, means, np.nan)
        self.notes = [note for series in samples for note in series.notes]
        judged = max(self.origin - causal * more_days * DAY_S // self.step_s, 0)
        if missing := int(np.isnan(self.values[:, :judged]).sum()):
            self.notes.append(
                f"{self.source}: {missing:,} of the {judged * len(self.names):,} steps before the start have no value "
                "and were left out."
            )
        for name, values in zip(self.names, self.values, strict=True):
            if (faults := _find_meter_faults(values, values[:judged])).any():
                self.notes.append(
                    f"{name}: left out {faults.sum():,} step(s) far beyond all others as meter faults, the first "
                    f"being {values[faults][0]:.4g} at {self.times(0)[faults][0]:%Y-%m-%d %H:%M}."
                )
                values[faults] = np.nan
        self._stormy = [
            name
            for name, values in zip(self.names, self.values, strict=True)
            if _is_flow(named[name]) and _has_storms(values[:judged], DAY_S // self.step_s)
        ]

    def times(self, steps: int) -> pd.DatetimeIndex:
        """The start of each step of the history, and of that many more."""
        elapsed = pd.to_timedelta(np.arange(-self.origin, steps) * self.step_s, unit="s")
        return pd.Timestamp(self._horizon.time_at(0)) + elapsed

    def pasts(self, steps: int, settings: ForecastSettings, from_start: bool = True) -> list[Past]:
        """For forecasts of `steps`. Only one that runs on `from_start` needs the weather after the start."""
        if not isinstance(settings, ForecastSettings):
            raise InputError(f"settings should be a stochopt.ForecastSettings (found {settings!r})")
        check_size(len(self.names), steps)
        # Long steps straddle days once the clocks have changed, so their middles place them.
        local = (self.times(steps) + pd.Timedelta(seconds=self.step_s // 2 - 1)).tz_localize(None)
        holidays = settings.list_holidays(range(local[0].year, local[-1].year + 1), self.notes)
        calendar = Calendar.of(local.to_numpy(), self.step_s, holidays)
        ahead_edges_s = np.arange(steps + 1.0) * self.step_s if from_start else None
        weather, notes = resample_weather(settings, self._horizon, self._edges_s, ahead_edges_s)
        if weather and all(
            model in MODELS.values() and model.name != "regression" for model in settings.models()
        ):
            raise InputError(
                "of the built-in models only regression and combined use the weather; choose one"
            )
        self.notes += notes
        if not (weather and weather.known_ahead and weather.rain.size):
            self.notes += [
                f"{name} has storms. Without a forecast of the rain, a probability is over wet and dry days together, "
                "and is lower on the wet ones."
                for name in self._stormy
            ]
        return [Past(values, calendar, weather) for values in self.values]

    @contextmanager
    def explain_errors(self) -> Iterator[None]:
        try:
            yield
        except ForecastError as error:
            raise InputError(f"{self.source}: {error} ({self.span})") from None

    def forecast(self, steps: int, settings: ForecastSettings) -> Forecast:
        pasts = self.pasts(steps, settings)
        with self.explain_errors():
            found = self._forecast_across_silence(settings, pasts, steps)
        notes = tuple(dict.fromkeys([*self.notes, *self._describe(found)]))
        weights = dict(zip(self.names, found.weights, strict=True))
        time = self.times(steps)[self.origin :].rename("time")
        shown = slice(max(self.origin - max(2 * steps, 2 * DAY_S // self.step_s), 0), self.origin)
        recent = pd.DataFrame(self.values[:, shown].T, self.times(0)[shown], self.names)
        return Forecast(time, self.step_s, tuple(self.names), found.forecast, weights, notes, recent)

    def _forecast_across_silence(
        self, settings: ForecastSettings, pasts: list[Past], steps: int
    ) -> Calibrated:
        """After a silence the last measurement is further away, and the errors are those of that longer lead."""
        silent = int(np.isfinite(self.values[:, ::-1]).argmax(axis=1).max())
        if (silent_h := silent * self.step_s / 3600) > SHORT_SILENCE_H:
            back = min(silent, LONGEST_SILENCE_DAYS * DAY_S // self.step_s)
            note = f"{self.source} ends {silent_h:.0f} hours before the start"
            try:
                check_size(len(pasts), back + steps)
                found = RollingForecast(settings.models(), pasts, back + steps).at(self.origin - back)
            except (ForecastError, InputError):  # too short a history, or too long a horizon
                self.notes.append(f"{note}, so the error bars may be too narrow.")
            else:
                self.notes.append(f"{note}, so the error bars are those of a forecast from further back.")
                later = np.kron(np.eye(len(pasts)), np.eye(back + steps)[back:]).astype(float)
                return replace(found, forecast=MappedForecast(later, found.forecast))
        return RollingForecast(settings.models(), pasts, steps).at(self.origin)

    def _describe(self, found: Calibrated) -> Iterator[str]:
        if SHORT_MODEL in found.weights[0]:
            yield (
                f"With only {found.trials} days of history, no model can be tried. The forecast is their mean day, "
                "corrected by the last hours, without weather or holidays. Its error bars are widened, and are rough."
            )
            return
        for name, left_out in zip(self.names, found.left_out, strict=True):
            for model, reason in left_out.items():
                yield f"The model {model} is left out of the forecast of {name}: {reason}."
        few = (
            " That is few, so the error bars are widened, and are rough." if found.trials < FEW_TRIALS else ""
        )
        yield f"The forecast's errors are those of {found.trials} past days.{few}"
        if not found.same_time_of_day:
            yield "Gaps leave too few errors at the start's time of day, so those of another stand in."
        if found.filled_share > 0.05:
            yield f"{found.filled_share:.0%} of those errors fall in gaps, and were interpolated."
