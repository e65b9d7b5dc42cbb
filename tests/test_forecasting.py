import numpy as np
import pandas as pd
import pytest
from networks import bucket

import stochopt
from forecasting import ForecastError, StatedError, StatedForecast, profile_forecast
from stochopt.measurements import with_history, with_prices


def series(days, seed=0, start="2024-01-01", zone=None):
    """A daily wave by the local clock, plus an autoregression with coefficient 0.8 and innovations of sd 3."""
    times = pd.date_range(start, periods=24 * days, freq="h", tz=zone)
    noise = np.convolve(np.random.default_rng(seed).normal(0, 3, len(times)), 0.8 ** np.arange(60))[
        : len(times)
    ]
    return pd.Series(100 + 30 * np.sin(times.hour / 24 * 2 * np.pi) + noise, times)


def test_stated_paths_have_the_stated_moments():
    mean = np.array([10.0, 20, 0, 30])
    forecast = StatedForecast(
        [StatedError(mean, 0.3 * mean + 1, 2, lognormal) for lognormal in (True, False)], 0.5
    )
    paths = forecast.paths(400_000, np.random.default_rng(0))
    assert paths.mean(axis=0) == pytest.approx(np.tile(mean, 2), abs=0.06)
    assert np.cov(paths.T) == pytest.approx(forecast.covariance, rel=0.02, abs=0.15)
    assert np.sqrt(np.diag(forecast.covariance)) == pytest.approx(np.tile(0.3 * mean + 1, 2))
    assert forecast.covariance[4, 5] == pytest.approx(4 * 7 * np.exp(-1 / 2))


def test_profile_finds_the_error_structure_of_an_autoregression():
    flow = series(400)
    forecast = profile_forecast(flow.to_numpy()[:-24], flow.index.to_numpy(), 3600)
    sd = np.sqrt(np.diag(forecast.covariance))
    assert (sd[0], sd[-1]) == pytest.approx((3, 5), rel=0.15)
    assert forecast.covariance[20, 21] / sd[20] / sd[21] == pytest.approx(0.8, abs=0.07)
    assert np.abs(forecast.mean - flow.to_numpy()[-24:]).mean() < 7


def test_day_totals_are_covered_out_of_sample():
    covered = []
    for seed in range(60):
        flow = series(25, seed)
        forecast = profile_forecast(flow.to_numpy()[:-24], flow.index.to_numpy(), 3600)
        covered.append(
            abs(flow.iloc[-24:].sum() - forecast.mean.sum()) < 1.645 * np.sqrt(forecast.covariance.sum())
        )
    assert 0.8 <= np.mean(covered) < 1


def test_series_forecast_together_keep_their_correlation():
    a, b = series(120, 1), series(120, 2)
    forecast = profile_forecast(np.array([a, a + 0.2 * b])[:, :-24], a.index.to_numpy(), 3600)
    assert np.corrcoef(forecast.members[:, 5], forecast.members[:, 29])[0, 1] > 0.9


def test_a_short_history_is_refused():
    flow = series(8)
    with pytest.raises(ForecastError, match="at least 14 days"):
        profile_forecast(flow.to_numpy()[:-24], flow.index.to_numpy(), 3600)


def test_nothing_from_the_start_on_is_used():
    case, flow = bucket([1] * 24).starting("2024-03-15"), series(90)
    spoilt = flow.where(flow.index < "2024-03-15", 1e6)
    forecasts = [with_history(case, history)[1].forecast for history in (flow, spoilt, flow[:"2024-03-14"])]
    assert all(np.array_equal(forecast.members, forecasts[0].members) for forecast in forecasts)


def test_the_profile_follows_the_local_clock():
    case = bucket([1] * 24).starting("2024-04-02", "Europe/Copenhagen")
    mean = with_history(case, series(100, zone="Europe/Copenhagen"))[1].forecast.mean
    phase = np.angle(mean @ np.exp(2j * np.pi * np.arange(24) / 24)) / (2 * np.pi) * 24
    assert phase == pytest.approx(6, abs=0.3)


def test_prices_are_averaged_over_steps_and_gaps_are_refused():
    prices = pd.Series(np.arange(12.0), pd.date_range("2024-01-01", periods=12, freq="15min"))
    case = bucket([1, 1]).starting("2024-01-01T00:30")
    assert with_prices(case, prices).tariff.price_per_kwh == (3.5, 7.5)
    with pytest.raises(stochopt.InputError, match="no price for 2024-01-01 01:30"):
        with_prices(case, prices.drop(prices.index[7]))
