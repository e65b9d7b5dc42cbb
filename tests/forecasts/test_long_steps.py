"""Weekly, monthly and yearly histories."""

import numpy as np
import pandas as pd
import pytest
from command import run_json

import stochopt


def river(seed, freq="MS", years=15):
    """A lognormal flow with a season, and a memory of some months."""
    times = pd.date_range("2000-01-01", f"{1999 + years}-12-31", freq=freq)
    rng = np.random.default_rng(seed)
    keep = np.exp(-12 * years / len(times) / 3)
    noise = [0.0]
    for shock in rng.standard_normal(len(times) - 1):
        noise.append(keep * noise[-1] + 0.3 * np.sqrt(1 - keep**2) * shock)
    return pd.Series(100 * np.exp(0.6 * np.sin(2 * np.pi * times.day_of_year / 365.25) + noise), times)


@pytest.mark.parametrize(("freq", "steps"), [("MS", 12), ("W", 26)])
@pytest.mark.slow
def test_the_error_bars_cover_as_often_as_they_say(freq, steps):
    ranks = []
    for seed in range(120):
        flow = river(seed, freq, 10)
        paths = stochopt.forecast(flow.iloc[:-steps], horizon=steps).paths(500)
        ranks.append((paths.cumsum(axis=1) < flow.iloc[-steps:].cumsum().to_numpy()).mean(axis=0))
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.45) == pytest.approx(0.9, abs=0.06)
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.25) == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_a_monthly_forecast_has_the_season_and_the_calendars_months(freq):
    found = stochopt.forecast(river(0, freq, 40))
    assert list(found.time) == list(pd.date_range("2040-01-01", periods=12, freq="MS"))
    assert 2.4 < found.mean.iloc[2:4].max() / found.mean.iloc[8:10].min() < 4


def test_only_rows_before_the_start_are_read_and_a_gap_widens_the_errors():
    flow = river(1)
    found = stochopt.forecast(flow, "2012-01-01")
    assert found.mean.equals(stochopt.forecast(flow[:"2011-12"]).mean)
    late = stochopt.forecast(flow[:"2011-06"], "2012-01-01")
    assert (
        late.time.equals(found.time)
        and (late.table["sd"] / late.mean).iloc[0] > 1.1 * (found.table["sd"] / found.mean).iloc[0]
    )


def test_two_rivers_keep_their_correlation():
    covariance = stochopt.forecast({"a": river(0), "b": river(0) + 0.3 * river(1)}, horizon=2).covariance
    assert covariance[0, 2] / np.sqrt(covariance[0, 0] * covariance[2, 2]) > 0.8


@pytest.mark.parametrize("freq", ["MS", "W", "YS"])
def test_a_file_is_forecast_saved_and_read_again(freq, tmp_path):
    (flow := river(2, freq, 25).rename("flow m3/h").rename_axis("time")).to_csv(tmp_path / "river.csv")
    code, found = run_json("forecast", tmp_path / "river.csv", "--out", tmp_path / "out")
    assert (code, found["mean"]) == (0, pytest.approx(stochopt.forecast(flow).mean.tolist()))
    assert stochopt.read_forecast(tmp_path / "out/forecast.json").mean.tolist() == pytest.approx(
        found["mean"]
    )


def test_what_cannot_be_done_is_refused():
    with pytest.raises(stochopt.InputError, match="it takes 24 values"):
        stochopt.forecast(river(0).iloc[:20])
    with pytest.raises(stochopt.InputError, match="a model of its own"):
        stochopt.forecast(river(0), settings=stochopt.ForecastSettings(model="arma"))
    with pytest.raises(stochopt.InputError, match="a backtest scores days"):
        stochopt.backtest_forecast(river(0))
