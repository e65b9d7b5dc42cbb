"""Series whose best forecast is known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import stochopt
from forecasting import Calendar, Past, Weather


def wave(times):
    return 100 + 30 * np.sin(np.asarray(times.hour + times.minute / 60) / 24 * 2 * np.pi)


def series(days, seed=0, start="2024-01-01", zone=None):
    """A daily wave by the local clock, plus an autoregression with coefficient 0.8 and innovations of sd 3."""
    times = pd.date_range(start, periods=24 * days, freq="h", tz=zone)
    noise = lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(0, 3, len(times)))
    return pd.Series(wave(times) + noise, times)


def with_showers(flow, seed=0):
    """The flow with 40 more for each mm of rain, draining by half each hour; and that weather."""
    rng = np.random.default_rng(seed)
    rain_mm = rng.exponential(2, len(flow)) * (rng.random(len(flow)) < 0.05)
    weather = pd.DataFrame({"Rain (mm)": rain_mm, "temp": rng.normal(10, 3, len(flow))}, flow.index)
    return flow + lfilter([40], [1, -0.5], rain_mm), weather


def past_of(flow, weather=None, known_ahead=True):
    step_s = int((flow.index[1] - flow.index[0]).total_seconds())
    calendar = Calendar.of(flow.index.tz_localize(None).to_numpy(), step_s)
    if weather is not None:
        weather = Weather(weather.to_numpy()[:, :1], weather.to_numpy()[:, 1:], known_ahead)
    return Past(flow.to_numpy(), calendar, weather)


def using(model="profile", **keys):
    """Settings with one quick model."""
    return stochopt.ForecastSettings(model=model, **keys)


class Yesterday(stochopt.Forecaster):
    def predict(self, past, steps):
        return np.resize(past.values[-past.calendar.steps_a_day :], steps)
