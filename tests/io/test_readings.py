"""What a meter's or a market's rows mean: how long each holds, which are gaps, and how they are laid out."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from histories import series, using, with_showers
from places import TESTS

import stochopt
from stochopt.io.readings import judge_rows

DATA = TESTS / "faults/data"
MEAN = ("--risk", "none")


def judged(values):
    return judge_rows(pd.DatetimeIndex(values.index), values.to_numpy(), values.attrs, True)


def held_mean(values):
    found = judged(values)
    return np.average(values[~found.dead], weights=found.held_s[~found.dead])


def test_a_log_that_is_written_on_change_holds_each_value():
    _, found = run_json("forecast", DATA / "on-change.csv", "--start", "2025-03-21", "--step-minutes", 60)
    assert found["mean"] == pytest.approx([100] * 24, abs=1)
    assert any("written on change" in note for note in found["notes"])
    assert stochopt.inspect_table(DATA / "on-change.csv").gaps.empty


def thin_by_dead_band(truth, band):
    kept = [0]
    for row, value in enumerate(values := truth.tolist()):
        if abs(value - values[kept[-1]]) >= band:
            kept.append(row)
    return truth.iloc[kept]


@pytest.mark.parametrize("seed", range(4))
def test_silences_are_steady_in_a_log_on_change_and_gaps_in_a_periodic_one(seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-01-01", periods=20 * 288, freq="5min", tz="UTC")
    by_day = np.maximum(np.sin(2 * np.pi * np.arange(len(times)) / 288), 0)
    smooth = pd.Series(20 + by_day * (150 + rng.normal(0, 3, len(times))), times)
    steps = pd.Series(
        np.repeat(rng.uniform(20, 200, 2_000), rng.geometric(1 / 20, 2_000))[: len(times)], times
    )
    outage = (times >= "2024-01-08") & (times < "2024-01-11")
    for truth, log in ((smooth, thin_by_dead_band(smooth, 4)), (steps, thin_by_dead_band(steps, 1e-9))):
        assert held_mean(log) == pytest.approx(truth.mean(), rel=0.04)
        assert not judged(log).dead.any()
        broken = log[~log.index.isin(times[outage])]
        assert 15.5 < judged(broken).held_s.sum() / 86_400 < 17.1  # the nights beside the outage go with it
    noisy = smooth + rng.normal(0, 1, len(times))
    for lost in (rng.random(len(times)) < 0.1, times.hour < 6, outage):
        assert not judged(noisy[~lost]).on_change


def test_a_total_gives_the_volume_across_a_silence(tmp_path):
    _, found = run_json("forecast", DATA / "total-on-change.csv", "--start", "2025-03-21")
    assert found["mean"] == pytest.approx([1] * 6 + [30] * 16 + [1] * 2, abs=0.01)
    rows = [f"2025-01-01 {hour:02}:00,{'' if 3 < hour < 7 else 10 * hour + 5}" for hour in range(12)]
    (path := tmp_path / "total.csv").write_text("\n".join(["time,Meter reading (m3)", *rows]))
    assert stochopt.read_flows(path).tolist() == pytest.approx([10] * 11)


def test_a_row_holds_to_its_own_end():
    flags = ("--prices", DATA / "price-blocks.csv", "--start", "2025-11-03")
    assert run_json("solve", "district-tank", *MEAN, *flags)[1]["cost"] == pytest.approx(94.02, abs=0.005)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("start,end", "2025-11-03 {:02}:00,2025-11-03 {:02}:00"),
        ("Date,From,To", "03.11.2025,{:02}:00,{:02}:00"),
        ("MTU", "03.11.2025 {:02}:00 - 03.11.2025 {:02}:00"),
        ("Date,Time", "2025-11-03,{:02}:00 - {:02}:00"),
    ],
)
def test_a_stated_end_is_read_in_each_layout_and_leaves_a_true_gap(tmp_path, header, row):
    spans = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 9), (9, 10), (12, 13), (13, 14), (14, 24)]
    rows = [f"{row.format(*span)},{30 * (span[1] - span[0])}" for span in spans]
    (path := tmp_path / "table.csv").write_text("\n".join([f"{header},Consumption (m3)", *rows]))
    found = stochopt.inspect_table(path)
    assert found.values.iloc[:, 0].tolist() == [30] * 9
    assert [(start.hour, end.hour) for _, start, end in found.gaps.itertuples(index=False)] == [(10, 12)]
    assert judged(stochopt.read_flows(path)).held_s.sum() == 22 * 3600


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.slow
def test_a_plan_from_a_dead_meter_holds_on_the_true_demand(frozen):
    dead, good = (stochopt.read_flows(DATA / f"meter-{name}.csv") for name in ("dead", "good"))
    dead = dead.mask(dead == 0).ffill() if frozen else dead
    case = stochopt.load("district-tank").starting("2024-05-14 13:00")
    plan = stochopt.solve(case, history=dead, samples=4_000)
    assert any("17 values of a dead meter" in note for note in plan.notes)
    assert stochopt.check(case, plan.schedule, history=good, samples=4_000).validation.holds


def test_inspect_shows_a_dead_meter():
    _, out, err = run("inspect", DATA / "meter-dead.csv")
    assert "from 2024-05-13 20:00 to 2024-05-14 13:00" in out and "dead meter" in err


def test_what_a_record_often_does_is_no_dead_meter():
    flow = series(40)
    for usual in (
        flow.where(flow.index.hour >= 8, 0),
        flow.where(flow.index.day_of_week < 5, 0),
        flow.round(-1),
    ):
        assert not judged(usual).dead.any()
    nightly = flow.where(flow.index.hour >= 8, 0)
    assert judged(nightly.mask(nightly.index >= "2024-02-08", 0)).dead.sum() == 48
    storm = flow.mask(flow.index.date == flow.index[500].date(), 900)
    assert not judged(storm).dead.any()
    assert judged(flow.mask(flow.index == flow.index[500], 0)).dead.sum() == 1


def test_error_bars_after_a_silence_are_those_of_the_longer_lead():
    walk = series(60) + np.random.default_rng(1).normal(0, 4, 60 * 24).cumsum() + 500
    end = walk.index[-1] + pd.Timedelta("1h")
    fresh, stale = (
        stochopt.forecast(own, end, 24, settings=using("smoothing")) for own in (walk, walk[:-17])
    )
    assert stale.covariance[0, 0] > 3 * fresh.covariance[0, 0]


@pytest.mark.slow
def test_few_measured_values_are_taken_for_a_dead_meter(data):
    columns = stochopt.read_columns(data / "series/bwdf/InflowData.xlsx", timezone="Europe/Rome")
    sewage = stochopt.read_flows(data / "series/dhi_wwtp_inflow/wwtp.csv", timezone="Europe/Copenhagen")
    tunnel = stochopt.read_flows(data / "series/helsinki_tunnel/Hackathon_HSY_data.xlsx", "Inflow")
    found = [judged(own) for own in (*(columns[name] for name in columns), tunnel, sewage)]
    pumps = stochopt.read_log(data / "series/helsinki_tunnel/Hackathon_HSY_data.xlsx").flow_m3h
    assert not any(judged(pumps[name]).dead.any() for name in pumps)
    assert not any(own.on_change for own in found) and not any(own.dead.any() for own in found[:-1])
    assert set(sewage[found[-1].dead].round(1)) == {0, 856.4} and found[-1].dead.sum() <= 10


def test_margins_widen_with_the_rain_that_is_expected():
    flow, weather = with_showers(series(61))
    start = flow.index[-24]
    sds = []
    for rain_mm in (0, 2, 8):
        weather.iloc[-48:, 0] = np.where(np.arange(48) == 34, rain_mm, 0)
        found = stochopt.forecast(flow, start, 24, settings=using("regression", weather_forecast=weather))
        paths = found.paths(20_000)
        assert paths.sum(axis=1).var() == pytest.approx(found.covariance.sum(), rel=0.1)
        sds.append(paths.sum(axis=1).std())
    # Each mm brings 80 in all, and its forecast is taken to be wrong by about half.
    assert sds[0] < sds[1] < sds[2] and sds[2] > 0.4 * 8 * 80


def test_without_a_rain_forecast_a_result_says_what_its_probability_is_over():
    dry = series(40)
    wet = dry * np.repeat(np.where(np.random.default_rng(0).random(40) < 0.2, 1.8, 1), 24)
    case = stochopt.load("town-sewage-station").starting(dry.index[-24].to_pydatetime())
    for flow in (dry, wet):
        plan = stochopt.solve(case, history=flow, forecast_settings=using(), node_limit=5_000, samples=500)
        assert any("over wet and dry days together" in note for note in plan.notes) == (flow is wet)


@pytest.mark.parametrize("days", [(), ("--days", 1)])
@pytest.mark.parametrize(
    ("name", "start", "steps", "cost"),
    [("spring", "2026-03-29", 23, 113.24), ("autumn", "2025-10-26", 25, 118.07)],
)
def test_a_day_is_one_of_the_local_clock(name, start, steps, cost, days, tmp_path):
    flags = ("--prices", DATA / f"{name}-day.csv", "--start", start, "--timezone", "Europe/Berlin", *days)
    _, found = run_json("solve", "district-tank", *MEAN, *flags, "--out", tmp_path)
    assert (len(pd.read_csv(tmp_path / "schedule.csv")), round(found["cost"], 2)) == (steps, cost)


def test_whole_days_stay_whole_however_the_case_is_changed():
    case = stochopt.load("district-tank").starting("2026-03-29", "Europe/Berlin")
    assert [own.horizon.steps for own in (case, case.lasting(2), case.with_step(30), case.lasting(0.5))] == [
        23,
        47,
        46,
        12,
    ]
    assert case.starting("2026-03-30").horizon.steps == 24
    assert (
        len(
            stochopt.forecast(
                series(30).tz_localize(None).shift(freq="788D"),
                "2026-03-29",
                timezone="Europe/Berlin",
                settings=using(),
            ).mean
        )
        == 23
    )


@pytest.mark.parametrize("name", ["district-tank", DATA.parent / "verdicts/town.inp"])
@pytest.mark.slow
def test_a_backtest_may_begin_on_a_day_on_which_the_clocks_change(name):
    case = stochopt.load(name).with_energy_prices(price_per_kwh=0.1).starting("2024-03-31", "Europe/Berlin")
    times = pd.date_range("2024-03-10", "2024-04-03", freq="h", tz="Europe/Berlin")
    history = pd.Series(np.random.default_rng(0).normal(50, 2, len(times)), times)
    controller = "baseline" if case.epanet else "threshold"
    found = stochopt.backtest(case, controller, history=history, days=2, forecast_settings=using())
    assert len(found.steps(controller)) == 47


@pytest.mark.slow
def test_the_step_follows_the_prices_unless_it_is_stated(tmp_path):
    prices = stochopt.read_prices(DATA / "quarter.csv")
    case = stochopt.load(DATA.parent / "verdicts/one.inp").starting("2025-11-03")
    followed, stated = (
        stochopt.solve(own, prices=prices, node_limit=30_000) for own in (case, case.with_step(60))
    )
    assert (followed.case.horizon.step_minutes, round(followed.cost, 2)) == (15, 18.18)
    assert stated.case.horizon.step_minutes == 60 and stated.cost > 24
    for own in (case, case.with_step(60)):
        assert stochopt.check(own, followed.schedule, prices=prices).cost == pytest.approx(followed.cost)
    assert stochopt.check(case, stated.schedule.reset_index(drop=True), prices=prices).cost == pytest.approx(
        stated.cost
    )
    stochopt.save(stochopt.load("district-tank").with_step(60), tmp_path / "case.toml")
    assert tomllib.loads((tmp_path / "case.toml").read_text())["horizon"]["step_minutes"] == 60


def test_free_switch_times_are_billed_at_the_files_prices():
    prices = stochopt.read_prices(DATA / "quarter.csv")
    case = stochopt.load("district-tank").starting("2025-11-03").with_step(60).lasting(0.25)
    plan = stochopt.solve(case, prices=prices, risk="none", off_grid=True, node_limit=20_000)
    paid = plan.steps["energy_kwh"] @ prices.reindex(plan.steps.index, method="ffill")
    assert plan.cost == pytest.approx(paid)


def test_a_band_that_begins_within_a_step_is_billed_from_then():
    bands = [{"start": "00:00", "price_per_kwh": 0.1}, {"start": "00:30", "price_per_kwh": 0.3}]
    case = (
        stochopt.load("district-tank").with_energy_prices(bands=bands).starting("2025-11-03").lasting(1 / 24)
    )
    times = pd.to_datetime(["2025-11-03 00:00", "2025-11-03 00:20"], utc=True)
    plan = stochopt.check(case, pd.DataFrame({"P1": [1, 0], "P2": 0, "P3": 0}, times), risk="none")
    assert plan.cost == pytest.approx(0.1 * plan.energy_kwh)


def test_prices_that_begin_a_second_late_are_half_hours():
    case = stochopt.load("district-tank").starting("2025-11-18", "Australia/Sydney")
    prices = stochopt.read_prices(DATA / "second-late.csv", timezone="Australia/Sydney")
    plan = stochopt.solve(case, prices=prices, risk="none", node_limit=20_000)
    assert plan.steps["price_per_kwh"].tolist() == pytest.approx(prices.tolist()) and len(prices) == 48


@pytest.mark.parametrize(
    ("name", "start", "first", "rows", "step_s"),
    [
        ("per-mwhr.csv", "2025-07-15", 0.0305, 24, 3600),
        ("hours-across.txt", "2025-07-15", 0.0605, 24, 3600),
        ("no-header.txt", "2025-11-03", 0.05125, 96, 900),
        ("h1q1.csv", "2025-11-03", 0.08, 8, 900),
    ],
)
def test_markets_layouts_are_read(name, start, first, rows, step_s):
    found = stochopt.inspect_table(DATA / name, kind="price", timezone="Europe/Madrid")
    assert (found.values.index[0], len(found.values), found.step_s) == (
        pd.Timestamp(start, tz="Europe/Madrid"),
        rows,
        step_s,
    )
    assert found.values.iloc[0, 0] == pytest.approx(first)


def test_a_time_may_be_an_hour_alone():
    found = stochopt.inspect_table(DATA / "hour-only.csv", day_first=True)
    assert found.values.index.strftime("%d %b %H:%M").tolist() == [
        "06 Jan 00:00",
        "06 Jan 01:00",
        "06 Jan 02:00",
    ]


def test_a_typical_year_takes_its_months_from_different_years():
    _, found = run_json(
        "solve", DATA / "frost-main.toml", *MEAN, "--records", f"air={DATA / 'typical-year.csv'}"
    )
    assert found["cost"] == pytest.approx(1_998.97, abs=0.01)


def test_holidays_are_those_that_most_of_a_country_keeps_and_a_lack_is_said():
    notes = []
    british = stochopt.ForecastSettings(holidays="GB").list_holidays(range(2025, 2026), notes)
    assert british == stochopt.ForecastSettings(holidays="GB-ENG").list_holidays(range(2025, 2026))
    assert len(british) == 8 and "most of its regions" in notes[0]
    flow = series(30).shift(freq="400D")
    found = stochopt.forecast(flow, settings=using(holidays="UA"))
    assert any("UA has no official days off in 2025" in note for note in found.notes)


def test_a_refusal_of_the_weather_names_the_weathers_flag(tmp_path):
    (path := tmp_path / "weather.csv").write_text(
        "time,station,rain\n2024-05-01 00:00,A,0\n2024-05-01 00:00,B,1\n"
    )
    assert "choose one with --weather-zone" in run("forecast", DATA / "meter-good.csv", "--weather", path)[2]


def test_other_formats_are_named_and_an_old_pump_line_is_restated(tmp_path):
    assert "this is a SWMM model" in run("solve", DATA / "sewer.inp")[2]
    line, point = run("solve", DATA / "old-pump-line.inp")[2].split('"')[1::2]
    text = (DATA / "old-pump-line.inp").read_text().replace("P1 R J1 54 32", line)
    (path := tmp_path / "new.inp").write_text(text.replace("[CURVES]", f"[CURVES]\n{point}"))
    own = stochopt.solve(stochopt.load(path), node_limit=2_000).baseline
    assert own._run.energy_kwh.sum() == pytest.approx(234.5, abs=0.1)  # as EPANET 2.2 runs the old line
    assert own.lowest_levels_m["T"] == pytest.approx(2.4, abs=0.01) and own.highest_levels_m[
        "T"
    ] == pytest.approx(3.5, abs=0.01)


def test_a_profile_without_a_closing_row_begins_with_its_first(tmp_path):
    run("convert", DATA / "open-profile", "--day", 1, "--out", tmp_path / "case.toml")
    case = stochopt.load(tmp_path / "case.toml")
    assert case.horizon.label(0) == "2013-01-01 00:00" and set(case.tariff.price_per_kwh) == {0.05}


def test_points_for_the_head_go_with_a_polynomial_for_the_power():
    plan = stochopt.solve(stochopt.load(DATA / "points-and-power.toml"))
    hours, pumped_m3 = plan.schedule["P"].sum(), 24 * 40 + 200 * (plan.levels_m["t"].iloc[-1] - 2)
    assert plan.status == "optimal" and plan.energy_kwh == pytest.approx(10 * hours + 200 * pumped_m3 / 3600)
