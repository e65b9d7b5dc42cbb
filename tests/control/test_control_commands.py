"""`stochopt backtest` and `stochopt validate`."""

import json

import pandas as pd
import pytest
from command import run, run_json
from histories import series
from networks import bucket

import stochopt


@pytest.fixture
def flags(tmp_path):
    error = {"sd_m3h": 10, "correlation_hours": 2}
    case = bucket([1] * 24, pumps=2, error=error, tariff={"price_per_kwh": {"daily": [0.1, 0.3, 0.2]}})
    stochopt.save(
        case.changed(pumps=[case.pumps[0].changed(id="=P1"), case.pumps[1]]), tmp_path / "case.toml"
    )
    flow = series(24)
    pd.DataFrame({"flow (m3/h)": flow, "EUR/MWh": 2 * flow}).rename_axis("time").to_csv(tmp_path / "data.csv")
    data = [
        "--history",
        tmp_path / "data.csv",
        "--column",
        "flow",
        "--model",
        "profile",
        "--start",
        "2024-01-22",
    ]
    return [tmp_path / "case.toml", *data]


@pytest.mark.slow
def test_backtest_runs_every_controller_until_the_data_end_and_saves_it_all(flags, tmp_path):
    prices = ["--prices", tmp_path / "data.csv", "--price-column", "EUR"]
    code, result = run_json("backtest", *flags, *prices, "--out", out := tmp_path / "out")
    assert code == 0 and list(result["controllers"]) == [
        "threshold",
        "open-loop",
        "mpc",
        "policy",
        "foresight",
    ]
    assert {(got["days"], got["days_within_limits"]) for got in result["controllers"].values()} == {(3, 3)}
    assert min(result["controllers"], key=lambda name: result["controllers"][name]["cost"]) == "foresight"
    saved = json.loads((out / "backtest.json").read_text())
    assert saved["format_version"] == 1 and saved["controllers"] == result["controllers"]
    steps = pd.read_csv(out / "controller_steps.csv").groupby("controller")
    assert steps["energy_cost"].sum()["mpc"] == pytest.approx(
        result["controllers"]["mpc"]["cost_parts"]["energy"]
    )
    assert "'=P1 + P2 on" in pd.read_csv(out / "policy.csv")
    assert all((out / name).read_bytes().startswith(b"\x89PNG") for name in ("backtest.png", "policy.png"))

    code, text, _ = run("backtest", *flags, "--days", 1, "--controller", "mpc", "--out", out)
    assert code == 0 and "1 of 1" in text
    assert (out / "policy.previous.csv").exists() and not (out / "policy.csv").exists()


@pytest.mark.slow
def test_a_forecasts_backtest_sets_aside_the_files_of_a_controllers(flags, tmp_path):
    mixed, clean = tmp_path / "mixed", tmp_path / "clean"
    assert run("backtest", *flags, "--days", 1, "--controller", "threshold", "--out", mixed)[0] == 0
    for out in (mixed, clean):
        history = (tmp_path / "data.csv", "--column", "flow", "--model", "profile")
        assert run("forecast", *history, "--backtest", 2, "--out", out)[0] == 0
    names = {path.name for path in mixed.iterdir()}
    assert {name for name in names if ".previous" not in name} == {path.name for path in clean.iterdir()}
    assert "controllers.previous.csv" in names


@pytest.mark.slow
def test_validate_gives_reliabilities_and_repeats_for_a_seed(flags, tmp_path):
    def validated(*more):
        return run_json("validate", *flags, "--controller", "policy", "--samples", 300, *more)[1][
            "controllers"
        ]["policy"]

    first = validated("--out", tmp_path / "out")
    assert first["validation"]["holds"] and first["validation"]["samples"] == 300
    assert first["cost"] == pytest.approx(first["validation"]["expected_cost"]["estimate"])
    assert validated()["cost"] == first["cost"] != validated("--seed", 1)["cost"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["backtest", "--days", 1.5], "whole number"),
        (["backtest", "--samples", 500], "No such option"),
        (["backtest", "--prices-published", "ahead"], "needs --prices"),
        (["validate", "--controller", "foresight"], "reference of a backtest"),
        (["validate", "--risk", "none"], "nothing random"),
        (["validate", "--samples", 1_000_000], "may have 250,000 samples"),
    ],
)
def test_bad_flags_are_named(flags, arguments, message):
    code, result = run_json(arguments[0], *flags, *arguments[1:])
    assert code == 2 and message in result["error"]


def test_a_backtest_needs_a_history_and_a_date(flags):
    assert "needs --history" in run_json("backtest", flags[0])[1]["error"]
    assert "give one with --start" in run_json("backtest", *flags[:-2])[1]["error"]
