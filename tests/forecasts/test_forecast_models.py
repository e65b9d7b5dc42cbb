"""The array-level models and their error bars."""

import numpy as np
import pandas as pd
import pytest
from histories import Yesterday, past_of, series, wave, with_showers

from forecasting import MODELS, Forecaster, ForecastError, RollingForecast, StatedError, StatedForecast
from forecasting.averages import fit_daily_profile, fit_median_profile, fit_seasonal_profile
from forecasting.classical import ArmaErrors, ExponentialSmoothing, compute_filtered_forecasts
from forecasting.combination import compute_combination_weights
from forecasting.direct import fit_robust_ridge

ALONE = {name: [model] for name, model in MODELS.items()} | {"own": [Yesterday()]}
EVERY = ALONE | {"combined": list(MODELS.values())}


def last_day(models, *flows):
    pasts = [past_of(flow) for flow in flows]
    return RollingForecast(models, pasts, 24).at(len(flows[0]) - 24)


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


@pytest.mark.parametrize("name", EVERY)
def test_every_model_keeps_the_contract(name):
    first, other = series(60, 1), series(60, 2)
    forecast = last_day(EVERY[name], first, first + 0.3 * other).forecast
    assert np.abs(forecast.mean[:24] - wave(first.index[-24:])).mean() < 7
    assert np.linalg.eigvalsh(forecast.covariance)[0] > 0
    paths, sd = forecast.paths(60_000, np.random.default_rng(0)), np.sqrt(np.diag(forecast.covariance))
    assert (paths.mean(axis=0) - forecast.mean) / sd == pytest.approx(0, abs=0.03)
    assert (np.cov(paths.T) - forecast.covariance) / np.outer(sd, sd) == pytest.approx(0, abs=0.05)
    assert forecast.covariance[5, 29] / sd[5] / sd[29] > 0.85  # 0.96 between the series themselves
    assert len(np.unique(paths[:, 0])) == len(paths)


@pytest.mark.parametrize("name", ALONE)
@pytest.mark.parametrize(("minutes", "known_ahead"), [(60, True), (30, False), (360, True)])
def test_a_batch_of_origins_reads_nothing_ahead(name, minutes, known_ahead):
    """Each row equals the forecast from a past that ends there, with gaps and a repeated hour too."""
    rng, steps = np.random.default_rng(minutes), 1800 // minutes
    times = pd.date_range("2024-10-12", "2024-10-31", freq=f"{minutes}min", tz="Europe/Rome")
    flow, weather = with_showers(pd.Series(wave(times) + rng.normal(0, 3, len(times)), times))
    past = past_of(flow.mask(rng.random(len(flow)) < 0.1), weather, known_ahead)
    change = times.searchsorted(pd.Timestamp("2024-10-27T01:00Z"))
    origins = np.unique(np.r_[change + np.arange(-3, 4), rng.integers(change - 5, len(flow) - steps, 8)])
    model = type(ALONE[name][0])().fit(past.before(origins[0], steps), steps)
    singly = [model.predict(past.before(origin, steps), steps) for origin in origins]
    np.testing.assert_allclose(model.predict_each(past, origins, steps), singly, rtol=1e-9)


def test_a_kept_forecaster_gives_what_a_fresh_one_does():
    past, models = past_of(series(40)), [MODELS["regression"], MODELS["smoothing"]]
    kept = RollingForecast(models, [past], 24)
    kept.expect(np.arange(400, 930))
    for origin in (925, 500, 701):
        fresh = RollingForecast(models, [past.before(origin, 24)], 24).at(origin).forecast
        assert kept.at(origin).forecast.mean == pytest.approx(fresh.mean, rel=1e-9)
        assert kept.at(origin).forecast.covariance == pytest.approx(fresh.covariance, rel=1e-6)


def test_profiles_match_pandas():
    flow = series(40)
    past, last = past_of(flow), np.array([len(flow) - 1])  # 23:00 on a Friday
    earlier = flow[:-1][(flow.index.hour == 23)[:-1] & (flow.index.day_of_week < 5)[:-1]]
    medians = fit_median_profile(
        past.values, past.calendar, "kind", 6, fit_daily_profile(past.values, past.calendar, 9)
    )
    assert medians(last, last) == pytest.approx(earlier[-6:].median())
    discounted = earlier.ewm(halflife="9D", times=earlier.index).mean().iloc[-1]
    assert fit_seasonal_profile(past.values, past.calendar, 9)(last, last) == pytest.approx(
        discounted, abs=0.02
    )


def test_the_arma_filter_matches_statsmodels_across_gaps():
    from statsmodels.tsa.arima.model import ARIMA

    errors = np.random.default_rng(0).normal(size=300)
    errors[[100, 101, 298, 299]] = np.nan
    expected = ARIMA(errors, order=(2, 0, 1), trend="n").filter([1.1, -0.2, -0.5, 1]).forecast(12)
    found = compute_filtered_forecasts(
        errors, np.array([1, -1.1, 0.2]), np.array([1, -0.5]), np.array([300]), 12
    )
    assert found[0] == pytest.approx(expected)


def test_arma_finds_an_autoregression():
    flow = series(60)
    ar, ma = ArmaErrors().estimate((flow - wave(flow.index)).to_numpy() / 4, 24)
    after_an_impulse = compute_filtered_forecasts(np.ones(1), ar, ma, np.array([1]), 3)[0]
    assert after_an_impulse == pytest.approx([0.8, 0.64, 0.512], abs=0.06)


def test_the_smoothing_filter_matches_statsmodels():
    from statsmodels.tsa import holtwinters

    rng = np.random.default_rng(0)
    errors = (0.3 * rng.normal(size=(60, 6)).cumsum(axis=0)).ravel() + rng.normal(0, 0.3, 360).cumsum()
    start = {"initialization_method": "known", "initial_level": 0, "initial_seasonal": np.zeros(6)}
    model = holtwinters.ExponentialSmoothing(errors, seasonal="add", seasonal_periods=6, **start)
    found = compute_filtered_forecasts(
        errors, *ExponentialSmoothing().estimate(errors, 6), np.array([360]), 5
    )
    assert found[0] == pytest.approx(model.fit(use_brute=False).forecast(5), abs=1e-6)


def test_robust_ridge_resists_outliers():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(2000), 1000 * rng.normal(size=2000), np.zeros(2000)])
    observed = design @ [2, 0.003, 0] + rng.normal(0, 0.2, 2000) + 20 * (rng.random(2000) < 0.03)
    assert fit_robust_ridge(design, observed, 1, 1.5) == pytest.approx(
        [2, 0.003, 0], rel=0.03
    )  # least squares: 2.6


def test_weights_favour_the_accurate_and_share_among_equals():
    noise = np.random.default_rng(0).normal(size=(3, 200, 30))
    errors = noise * np.array([1, 1, 4])[:, None, None]
    errors[0, :, 24:] *= 10
    weights = compute_combination_weights(errors, 3600)
    assert weights.sum(axis=0) == pytest.approx(1)
    assert weights[:, 10] == pytest.approx([0.5, 0.5, 0], abs=0.06)
    assert weights[:, 26] == pytest.approx([0, 1, 0], abs=0.06)


def test_the_default_finds_the_error_structure_of_an_autoregression():
    flow = series(300)
    forecast = last_day(EVERY["combined"], flow).forecast
    last_noise = (flow - wave(flow.index)).iloc[-25]
    best = wave(flow.index[-24:]) + last_noise * 0.8 ** np.arange(1, 25)
    assert np.abs(forecast.mean - best).mean() < 1.5
    sd = np.sqrt(np.diag(forecast.covariance))
    assert (sd[0], sd[-1]) == pytest.approx((3, 5), rel=0.25)
    assert forecast.covariance[20, 21] / sd[20] / sd[21] == pytest.approx(0.8, abs=0.07)


def test_error_bars_follow_the_recent_errors():
    flow = series(200)
    noise, late = flow - wave(flow.index), np.arange(len(flow)) >= 170 * 24
    sizes = [
        np.sqrt(np.diag(last_day(ALONE["profile"], flow + factor * late * noise).forecast.covariance)).mean()
        for factor in (0, 2)
    ]
    assert sizes[1] / sizes[0] == pytest.approx(3, rel=0.25)


def test_paths_keep_skew_and_stay_positive_with_their_moments():
    flow = with_showers(series(150) / 10)[0]
    forecast = last_day(ALONE["profile"], flow).forecast
    paths = forecast.paths(100_000, np.random.default_rng(0))
    low, high = np.quantile(paths.sum(axis=1) - forecast.mean.sum(), [0.03, 0.97])
    assert high > -1.4 * low > 0
    assert paths.min() == 0
    assert paths.mean() == pytest.approx(forecast.mean.mean(), rel=0.02)
    assert paths.std(axis=0).mean() == pytest.approx(np.sqrt(np.diag(forecast.covariance)).mean(), rel=0.05)


@pytest.mark.parametrize("level", [0, 7])
def test_a_constant_is_forecast_exactly(level):
    forecast = last_day(EVERY["combined"], 0 * series(20) + level).forecast
    assert forecast.mean == pytest.approx(level)
    assert forecast.covariance == pytest.approx(0)


class Fussy(Forecaster):
    def fit(self, past, steps):
        raise ForecastError("it needs a year")

    def predict(self, past, steps):
        return np.zeros(steps)


class Short(Forecaster):
    def predict(self, past, steps):
        return np.zeros(steps - 1)


def test_a_model_that_fails_is_named():
    found = last_day([Fussy(), Yesterday()], series(20))
    assert (found.left_out, found.weights) == ([{"Fussy": "it needs a year"}], [{"Yesterday": 1}])
    with pytest.raises(ForecastError, match="Fussy failed: it needs a year"):
        last_day([Fussy()], series(20))
    with pytest.raises(ForecastError, match="Short should give 24 values"):
        last_day([Short(), Yesterday()], series(20))


def test_the_least_history_that_is_asked_for_suffices():
    with pytest.raises(ForecastError, match=r"has 6 days of values before the start, .* at least 7"):
        last_day(EVERY["combined"], series(7))
    assert last_day(EVERY["combined"], series(8)).weights == [{"daily mean": 1}]
    assert last_day(EVERY["combined"], series(15)).left_out == [{}]
