import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from histories import series, using, with_showers
from networks import bucket

import stochopt

START = ("--start", "2024-01-25")
QUICK = (*START, "--model", "profile")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flow, weather = with_showers(series(27))
    table = pd.DataFrame({"north (L/s)": series(27, 1) / 3.6, "south (m3/h)": flow}).rename_axis("time")
    table.to_csv("flow.csv")
    weather.rename_axis("time").to_csv("weather.csv")
    stochopt.save(bucket([1] * 4), "case.toml")
    pd.DataFrame({"P1": [0] * 4}).to_csv("off.csv", index=False)


def test_json_is_the_python_forecast_in_the_unit_of_the_file():
    code, found = run_json("forecast", "flow.csv", "--column", "north", "--horizon", 5, *QUICK)
    expected = stochopt.forecast(series(27, 1) / 3.6, START[1], 5, settings=using())
    assert (code, found["time"][1], found["series"]) == (0, "2024-01-25T01:00:00+00:00", ["north (L/s)"])
    assert found["mean"] == pytest.approx(expected.mean.tolist())
    assert np.array(found["covariance"]) == pytest.approx(expected.covariance)


@pytest.mark.slow
def test_saved_forecasts_give_the_plan_that_the_history_does(monkeypatch):
    monkeypatch.setattr("stochopt.forecasts.result.SAVED_PATHS", 200)
    code, out, _ = run(
        "forecast", "flow.csv", "--column", "south", "--column", "north", *QUICK, "--out", "out"
    )
    assert (code, out.count("2024-01-25")) == (0, 24)
    check = ("check", "case.toml", "off.csv", "--column", "north")
    inflows = []
    for source in (
        ("--history", "flow.csv", *QUICK),
        ("--forecast", "out/forecast.json", *START),
        ("--forecast", "out/paths.csv", *START),
    ):
        assert run(*check, *source, "--out", "plan")[0] == 0
        inflows.append(pd.read_csv("plan/steps.csv")["inflow_m3h"].tolist())
    assert inflows[1] == pytest.approx(inflows[0])
    assert inflows[2] == pytest.approx(inflows[0], abs=1.5)


def test_weather_flags_say_what_is_used():
    command = (
        "forecast",
        "flow.csv",
        "--column",
        "south",
        *START,
        "--model",
        "regression",
        "--holidays",
        "DK",
    )
    measured, ahead = (
        run_json(*command, flag, "weather.csv")[1] for flag in ("--weather", "--weather-forecast")
    )
    assert "Weather from the start on is not used" in " ".join(measured["notes"])
    assert "'Rain (mm)' is taken as rain" in " ".join(ahead["notes"])
    assert np.trace(ahead["covariance"]) < np.trace(measured["covariance"]) / 4


@pytest.mark.slow
def test_a_backtest_is_shown_and_saved(tmp_path):
    code, out, err = run(
        "forecast", "flow.csv", "--column", "north", *QUICK, "--backtest", 30, "--out", "out"
    )
    saved, days = json.loads((tmp_path / "out/backtest.json").read_text()), pd.read_csv("out/backtest.csv")
    assert (code, days["time"].iloc[-1][:10]) == (0, "2024-01-24")
    assert f"MAE {days['mae'].mean():.4g}" in out
    assert f"{len(days)} of 30 days were scored" in err
    assert saved["coverage"]["joint"] == pytest.approx(days["joint_held"].mean())
    assert (tmp_path / "out/backtest.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("forecast flow.csv", "name one of its columns with --column"),
        ("forecast flow.csv --column north --alpha 0.9", "needs --backtest"),
        ("forecast flow.csv --column north --rain-column rain", "needs --weather"),
        ("forecast flow.csv --column north --column south --backtest 5", "one series at a time"),
        ("forecast flow.csv --column north --start 2024-01-06 --backtest 5", "at least 7"),
        ("solve case.toml --model arma", "--model needs --history"),
        ("solve case.toml --history flow.csv --forecast flow.csv", "not both"),
        ("solve case.toml --forecast weather.csv", "20 or more sample paths"),
        ("solve case.toml --forecast flow.csv", "in different units"),
    ],
)
def test_bad_flags_give_code_2(arguments, message):
    code, _, err = run(*arguments.split())
    assert (code, message in err) == (2, True), err


TIMES = ["2024-01-25 00:00", "2024-01-25 01:00"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not valid JSON"),
        pytest.param("1" * 5_000, "not valid JSON", id="digits"),
        (
            {"time": TIMES, "series": ["a", "a"], "mean": [1] * 4, "covariance": np.eye(4).tolist()},
            "named 'a'",
        ),
        ([], "one JSON object"),
        ({}, "a list 'time'"),
        ({"format_version": 2}, "upgrade"),
        ({"time": TIMES, "mean": [1], "covariance": [[1]]}, "1 means for 2 times"),
        ({"time": TIMES, "mean": [1, "x"], "covariance": [[1, 0], [0, 1]]}, "table of numbers"),
        ({"time": TIMES, "mean": [1, 1], "covariance": [[1, 0], [0]]}, "table of numbers"),
        ({"time": ["soon", 2], "mean": [1, 1], "covariance": [[1, 0], [0, 1]]}, "not a time"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, content, message):
    (tmp_path / "given.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(stochopt.InputError, match=rf"given\.json.*{message}"):
        stochopt.read_forecast("given.json")


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ([f"{name} {figure}" for name in "abc" for figure in ("mean", "sd", *"12345")], "not paths"),
        ([f"path {k} (kg/s)" for k in range(20)], "is in kg/s"),
        (["a (l/s)", "b (m3/h)", *(f"path {k}" for k in range(20))], "different units"),
    ],
)
def test_columns_that_are_not_paths_of_one_flow(headers, message):
    pd.DataFrame(1.0, pd.Index(TIMES, name="time"), headers).to_csv("given.csv")
    with pytest.raises(stochopt.InputError, match=message):
        stochopt.read_forecast("given.csv")


def test_the_gappy_start_of_the_sewage_record_gives_a_forecast(data):
    record = data / "series/dhi_wwtp_inflow/wwtp.csv"
    code, found = run_json("forecast", record, "--timezone", "Europe/Copenhagen", "--start", "2024-01-22")
    measured = stochopt.read_flows(record, timezone="Europe/Copenhagen")["2024-01-22":"2024-01-22"]
    assert (code, any("interpolated" in note for note in found["notes"])) == (0, True)
    assert abs(measured.sum() - sum(found["mean"])) < 2 * np.sqrt(np.sum(found["covariance"]))


def read_scenarios(headers, first, second):
    Path("paths.csv").write_text(f"time,{headers}\n2024-01-01 00:00,{first}\n2024-01-01 01:00,{second}\n")
    return stochopt.read_forecast("paths.csv")


@pytest.mark.parametrize("headers", ["a p=0.25,b p=0.75", "a (p = 25%),b (p = 75%)", "a p=0.25,b p=0.74"])
def test_a_files_scenarios_are_weighted(headers):
    assert read_scenarios(headers, "400,0", "0,400").mean.tolist() == pytest.approx([100, 300], abs=1.1)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (("dry p=0.7,storm p=0.3", "1,", "1,"), "add up to 0.7"),
        (("dry p=0.7,storm p=0.3", "1,9", "1,"), "'storm p=0.3' has no value at 2024-01-01 01:00"),
        (("N #1 p=0.2,N #2 p=0.8,S #1 p=0.8,S #2 p=0.2", "1,2,3,4", "1,2,3,4"), "different weights"),
    ],
)
def test_no_scenario_and_no_weight_is_passed_over(table, cause):
    with pytest.raises(stochopt.InputError, match=cause):
        read_scenarios(*table)
