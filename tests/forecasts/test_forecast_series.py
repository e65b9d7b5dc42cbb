"""Forecasts of pandas series, their backtests, and their way into a plan."""

import numpy as np
import pandas as pd
import pytest
from histories import Yesterday, series, using, wave, with_showers
from networks import bucket
from scipy import stats

import stochopt
from formulations.common.margin_rules import QuantileRule
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.problem import Problem
from stochopt import Forecast, InputError
from stochopt.forecasts.backtest import compute_crps
from stochopt.systems.pumping.inputs import with_forecast, with_prices

START = "2024-02-01"
HOURS = pd.date_range(START, periods=4, freq="h")
OFF = pd.DataFrame({"P1": [0] * 4})


def same(first, second):
    return all(
        np.array_equal(part(first), part(second))
        for part in (lambda f: f.mean, lambda f: f.covariance, lambda f: f.paths(50))
    )


@pytest.mark.parametrize("model", ["combined", Yesterday()], ids=["combined", "own"])
def test_nothing_from_the_start_on_changes_a_forecast(model):
    flow, weather = with_showers(series(36))
    before = flow.index < START
    finer = pd.Series(-1e6, pd.date_range(START, periods=5_000, freq="min"))
    found = [
        stochopt.forecast(history, START, settings=using(model, weather=table))
        for history, table in (
            (flow, weather),
            (flow[before], weather[before]),
            (pd.concat([flow[before], finer]), weather.mul(np.where(before, 1, 99), axis=0)),
            (flow + 50 * (flow.index == "2024-01-31 23:00"), weather),
        )
    ]
    assert [same(found[0], other) for other in found[1:]] == [True, True, False]


def test_nothing_from_the_start_on_changes_a_plan_or_a_backtest():
    case, flow = bucket([1] * 24).starting(START), series(36)
    spoilt = flow.where(flow.index < START, 1e6)
    assert with_forecast(case, flow, using(), None)[0] == with_forecast(case, spoilt, using(), None)[0]
    first, second = (stochopt.backtest_forecast(f, START, days=3, settings=using()) for f in (flow, spoilt))
    assert first.summary() == second.summary()


def test_rain_counts_only_as_a_weather_forecast():
    flow, weather = with_showers(series(90))
    start = weather["Rain (mm)"][-600:-24].idxmax().normalize()
    mae = {}
    for role in ("weather", "weather_forecast"):
        found = stochopt.forecast(flow, start, settings=using("regression", **{role: weather}))
        mae[role] = (found.mean - flow[found.time]).abs().mean()
    assert mae["weather_forecast"] < 8 < 20 < mae["weather"]


def test_rain_in_coarser_rows_keeps_its_amount():
    flow, weather = with_showers(series(60))
    start, dry = "2024-02-25", weather.assign(**{"Rain (mm)": 0.0})
    ahead = [dry.assign(**{"Rain (mm)": 1.0}), dry[::3].assign(**{"Rain (mm)": 3.0})]
    hourly, coarse = (
        stochopt.forecast(flow, start, settings=using("regression", weather=weather, weather_forecast=table))
        for table in ahead
    )
    assert hourly.mean.mean() == pytest.approx(coarse.mean.mean(), rel=0.01)
    assert hourly.mean.mean() == pytest.approx(100 + 80, rel=0.1)


@pytest.mark.parametrize(("holidays", "level"), [((), 100), ("DK", 60), (["2024-03-28"], 60), ("de-BY", 100)])
def test_a_holiday_is_forecast_like_a_sunday(holidays, level):
    flow = series(90)
    flow -= 40 * (flow.index.day_of_week == 6)
    maundy_thursday = "2024-03-28"
    found = stochopt.forecast(flow, maundy_thursday, settings=using("regression", holidays=holidays))
    assert found.mean.mean() == pytest.approx(level, abs=6)


def test_the_profile_follows_the_local_clock():
    found = stochopt.forecast(series(100, zone="Europe/Copenhagen"), "2024-03-31", 48, settings=using())
    assert (found.time[2].hour, found.time[-1].hour) == (3, 0)
    assert np.abs(found.mean - wave(found.time)).mean() < 3  # an hour's shift gives 5


def test_an_index_with_a_fixed_offset_keeps_its_clock():
    found = stochopt.forecast(series(20).tz_localize("+02:00"), "2024-01-20", settings=using())
    assert found.time[0].isoformat() == "2024-01-20T00:00:00+02:00"


@pytest.mark.parametrize(("minutes", "days"), [(15, 20), (180, 40), (1440, 120)])
def test_other_steps_are_forecast_from_the_end(minutes, days):
    times = pd.date_range("2024-03-01", periods=days * 1440 // minutes, freq=f"{minutes}min", tz="UTC")
    flow = pd.Series(wave(times) + np.random.default_rng(0).normal(0, 1, len(times)), times)
    found = stochopt.forecast(flow)
    assert (found.time[0], len(found.time)) == (times[-1] + times.freq, 1440 // minutes)
    assert np.abs(found.mean - wave(found.time)).mean() < 1
    assert len(found.weights["flow"]) == 4


def test_a_meter_that_is_silent_at_night_still_gives_error_bars():
    flow = series(40)
    found = stochopt.forecast(flow[flow.index.hour >= 7], START, 6, settings=using())
    assert any("another stand in" in note for note in found.notes)
    assert (np.diag(found.covariance) > 1).all()


def test_a_meter_fault_is_left_out_and_noted():
    flow = series(31)
    faulty = flow.index == "2024-01-29 05:00"
    found = stochopt.forecast(flow.mask(faulty, 65535), settings=using())
    assert found.mean.to_numpy() == pytest.approx(stochopt.forecast(flow.mask(faulty), settings=using()).mean)
    assert any("at 2024-01-29 05:00" in note for note in found.notes)


def test_a_model_that_is_left_out_is_noted():
    flow = series(31)
    flow.iloc[-3] = np.nan
    found = stochopt.forecast(flow, START, settings=using(["profile", Yesterday()]))
    assert any(note.startswith("The model Yesterday is left out") for note in found.notes)


WEATHER = with_showers(series(31))[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"history": [1, 2]}, "should be a pandas Series"),
        ({"history": series(31).astype(str) + "x"}, "should hold numbers"),
        ({"history": pd.concat([series(31)] * 2, axis=1, keys=["a", "a"])}, "2 series are named 'a'"),
        ({"start": "06:00"}, "needs a date"),
        ({"start": "2025-01-01"}, "less than 2 days of data"),
        ({"start": "2023-01-01"}, "too few values before the start"),
        ({"horizon": 0}, "horizon should be a whole number"),
        ({"horizon": 10**9}, "may hold 4032 values"),
        ({"step_minutes": 15}, "too coarse"),
        ({"settings": using("prophet")}, "no model 'prophet'"),
        ({"settings": using(Yesterday)}, "an instance"),
        ({"settings": using(holidays="Atlantis")}, "no known code"),
        ({"settings": using(weather=WEATHER)}, "only regression and combined use the weather"),
        ({"settings": using(weather=WEATHER[:100])}, "less than half of the 28 days"),
        ({"settings": using(weather=WEATHER, rain_column="snow")}, "which column is the rain"),
        ({"settings": using(weather_forecast=WEATHER)}, "must cover the horizon"),
        ({"settings": using(weather=WEATHER, weather_forecast=WEATHER[["temp"]])}, "lacks the column 'Rain"),
    ],
)
def test_bad_input_names_its_cause(keys, message):
    with pytest.raises(InputError, match=message):
        stochopt.forecast(**{"history": series(31), "start": START} | keys)


def test_crps_of_a_normal_law():
    z = np.array([0.0, 1.5])
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
    assert compute_crps(np.random.default_rng(0).normal(size=(200_000, 2)), z) == pytest.approx(
        exact, abs=0.005
    )


@pytest.mark.slow
def test_margins_hold_on_heavy_tails_and_skew_out_of_sample():
    flow = with_showers(series(260, 3), 3)[0]
    found = stochopt.backtest_forecast(flow, horizon=4, days=200, alpha=0.9, settings=using()).summary()
    assert found["days"] == 200
    assert 0.85 < found["coverage"]["individual"] < 0.95
    assert 0.85 < found["coverage"]["joint"] < 0.96
    assert found["crps"] < found["mae"]


def test_a_backtest_scores_the_margins_that_solve_uses():
    flow, case = series(40), bucket([1] * 24).starting("2024-02-09")
    tested = stochopt.backtest_forecast(flow, days=1, settings=using())
    case, flows, _ = with_forecast(case, flow, using(), None)
    problem = Problem(case)
    errors = VolumeErrors(
        problem, Uncertainty(problem, flows), np.zeros((24, 1), bool), np.random.default_rng(0)
    )
    assert tested.margins[0, 0] == pytest.approx(QuantileRule().margins(errors, 0.97)[..., 0], rel=1e-4)
    assert tested.margins[0, 1] == pytest.approx(errors.find_band(0.97)[..., 0], rel=1e-4)
    assert tested.errors[0] == pytest.approx(flow[-24:].to_numpy() - flows.forecast.mean)


def test_coverage_counts_each_side_apart():
    errors = np.array([[1.0, 1], [-1, -3], [0, 0], [-1, -3]])  # volumes of 2, -4, 0 and -4 at the end
    margins = np.broadcast_to(np.array([[3.0, 5], [9, 1]])[:, :, None], (4, 2, 2, 2))
    found = stochopt.ForecastBacktest("flow", 0.9, 3600, HOURS, errors, abs(errors), margins)
    assert found.summary()["coverage"] == {"individual": 0.5, "individual_mean": 14 / 16, "joint": 0.75}
    assert found.only([True, False, True, False]).summary()["coverage"]["individual"] == 1


def test_a_forecast_from_elsewhere_gives_the_normal_law():
    # The last volume is N(900, 100²) against a limit of 1,000.
    given = Forecast.from_moments(pd.Series(100.0, HOURS), 2500 * np.eye(4))
    found = stochopt.check(bucket([1] * 4, inflow_m3h=0).starting(START), OFF, forecast=given).validation
    assert found.individual.estimate == pytest.approx(stats.norm.cdf(1), abs=0.008)


def test_given_paths_are_averaged_onto_the_steps_of_the_case():
    times = pd.date_range("2024-01-31 23:30", periods=10, freq="30min")
    given = Forecast.from_paths(pd.DataFrame(np.add.outer(np.arange(10.0), [-1, 1] * 10), times))
    case, flows, _ = with_forecast(bucket([1] * 4).starting(START, "Europe/Kyiv"), None, None, given)
    assert case.inflows[0].flow_m3h == pytest.approx([1.5, 3.5, 5.5, 7.5])
    assert flows.forecast.covariance == pytest.approx(np.ones((4, 4)))
    assert stats.kurtosis(given.paths(5_000, gaussian=True)[:, 0]) == pytest.approx(0, abs=0.3)
    with pytest.raises(InputError, match="covers 2024-01-31 23:30 to 2024-02-01 04:30"):
        with_forecast(bucket([1] * 5).starting(START), None, None, given)


@pytest.mark.parametrize(
    ("mean", "covariance", "message"),
    [
        (pd.Series(1.0, HOURS), np.ones(4), "variances alone"),
        (pd.Series(1.0, HOURS), 1 - np.eye(4), "positive semidefinite"),
        (pd.Series([1, np.nan, 1, 1], HOURS), np.eye(4), "finite number"),
        (pd.Series(1.0, HOURS.delete(1)), np.eye(3), "steps of one length"),
        (np.ones(4), np.eye(4), "time index"),
    ],
)
def test_a_faulty_forecast_is_refused(mean, covariance, message):
    with pytest.raises(InputError, match=message):
        Forecast.from_moments(mean, covariance)


def test_prices_are_averaged_over_steps_and_gaps_are_refused():
    prices = pd.Series(np.arange(12.0), pd.date_range("2024-01-01", periods=12, freq="15min"))
    case = bucket([1, 1]).starting("2024-01-01T00:30")
    assert with_prices(case, prices)[0].tariff.price_per_kwh == (3.5, 7.5)
    with pytest.raises(stochopt.InputError, match="no price for 2024-01-01 01:30"):
        with_prices(case, prices.drop(prices.index[7]))
