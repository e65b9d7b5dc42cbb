"""From a station's log to its case and its backtest: on a log made from known pumps, and on Helsinki's."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from places import TOP
from station_logs import CASE, PUMPS, VOLUMES, make_log

import stochopt


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    folder = tmp_path_factory.mktemp("station")
    make_log().to_csv(folder / "log.csv")
    (folder / "volumes.csv").write_text(VOLUMES)
    (folder / "case.toml").write_text(CASE)
    out = folder / "fitted/case.toml"
    code, _, err = run(
        "fit",
        "log",
        folder / "log.csv",
        "--case",
        folder / "case.toml",
        "--until",
        "2024-03-08",
        "--out",
        out,
    )
    assert code == 0, err
    return folder


def test_the_fit_finds_the_pumps_behind_a_shared_main(station):
    case = stochopt.load(station / "fitted/case.toml")
    for pump, (shutoff_m, fall, idle_kw, slope) in zip(case.pumps, PUMPS.values(), strict=True):
        assert pump.head_coefficients == pytest.approx((shutoff_m, 0, -fall), rel=0.02)
        flow_m3s = np.sqrt((shutoff_m - 24) / fall)
        assert np.polyval(pump.power_kw_by_flow_m3s[::-1], flow_m3s) == pytest.approx(
            idle_kw + slope * flow_m3s, rel=0.003
        )
    assert (station / "fitted/case-fit.png").stat().st_size > 10_000


def test_the_copy_keeps_its_comments_in_their_places(station):
    text = (station / "fitted/case.toml").read_text()
    assert re.findall("#.*", text) == re.findall("#.*", CASE)
    assert all(f'\n\n# Pump {name}.\n[[pumps]]\nid = "{name}"' in text for name in PUMPS)


def test_a_pump_with_few_rows_shares_its_kinds_curves(station):
    fitted = stochopt.fit_log(stochopt.read_log(station / "log.csv"), stochopt.load(station / "case.toml"))
    assert fitted.pumps["fitted_to"].tolist() == ["P1", "P1 + P2", "P3"]
    assert any(
        "P2 shares the curves of its kind, since it has 2 whole-run rows" in note for note in fitted.notes
    )


def test_a_case_is_drafted_from_the_log_alone(tmp_path):
    make_log(resistance=0, days=4).to_csv(tmp_path / "log.csv", sep=";", decimal=",")
    (tmp_path / "volumes.csv").write_text(VOLUMES)
    flags = ("fit", "log", tmp_path / "log.csv", "--volumes", tmp_path / "volumes.csv")
    assert "a new case needs --volumes and --outlet-head" in run(*flags)[2]
    assert run(*flags, "--outlet-head", 25, "--out", tmp_path / "new.toml")[0] == 0
    _, result = run_json("check", tmp_path / "new.toml", "--recorded", tmp_path / "log.csv")
    assert len(result["days"]) == 4 and result["worst_energy_error"] < 0.005


def test_the_replay_follows_the_log_on_fresh_days_and_shows_a_wrong_model(station, tmp_path):
    log = stochopt.read_log(station / "log.csv")
    found = stochopt.check_log(stochopt.load(station / "fitted/case.toml").starting("2024-03-08"), log)
    assert len(found.days) == 2
    assert found.days[["energy_error", "pumped_error"]].abs().max().max() < 0.005
    assert found.days["level_rmse_m"].max() < 0.03
    assert (
        stochopt.check_log(stochopt.load(station / "case.toml"), log, days=1).days["level_rmse_m"].item()
        > 0.3
    )
    found.save(tmp_path)
    assert "Logged kWh" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_log_is_costed_and_scored_beside_the_controllers(station, tmp_path):
    rule = 'rules.level_visits=[{tank="well", below_m=0.5}]'
    flags = (
        "--recorded",
        station / "log.csv",
        "--start",
        "2024-03-08",
        "--days",
        1,
        "--set",
        rule,
        "--out",
        tmp_path,
    )
    code, result = run_json("backtest", station / "fitted/case.toml", "--controller", "foresight", *flags)
    day = pd.read_csv(station / "log.csv", index_col=0, parse_dates=True).loc["2024-03-08"]
    recorded, foresight = result["controllers"].values()
    assert code == 0 and recorded["energy_kwh"] == pytest.approx(day.filter(like="power").sum().sum() / 4)
    assert recorded["starts"] == pytest.approx(
        (day.filter(like="power").gt(0).astype(int).diff() > 0).sum().sum(), abs=1
    )
    assert (recorded["rule_breaches"], foresight["rule_breaches"]) == ({"visit of well below 0.5 m": 1}, {})
    assert "saving" not in foresight and "recorded breaks an operators' rule" in result["notes"][-1]
    saved = json.loads((tmp_path / "backtest.json").read_text())
    assert saved["input"]["tanks"][0]["initial_level_m"] == day["Level (m)"].iloc[0]
    assert "Days within rules" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: log.drop(columns="Level (m)"), "say which column is the level"),
        (
            lambda log: log.drop(columns=log.filter(like="power")),
            "name the power with --log-column power=NAME",
        ),
        (lambda log: log.drop(columns=log.filter(like="P3")), "no columns for pump P3"),
        (lambda log: log.drop(log.index[50]), "has a gap at 2024-03-01 12:15"),
        (lambda log: log.rename(columns=lambda name: name.replace("Hz", "rpm")), "not a relative speed"),
        (lambda log: log.rename(columns={"Level (m)": "Level (%)"}), "is in %"),
    ],
)
def test_a_log_that_will_not_do_says_why(station, tmp_path, change, words):
    change(pd.read_csv(station / "log.csv", index_col=0)).to_csv(tmp_path / "log.csv")
    code, _, err = run("check", station / "fitted/case.toml", "--recorded", tmp_path / "log.csv")
    assert code == 2 and words in err


@pytest.mark.slow
def test_the_how_to_runs_on_helsinkis_files(data, tmp_path, monkeypatch):
    """Its backtest is cut to the first day on which the tunnel must be emptied."""
    monkeypatch.chdir(tmp_path)
    for path in (*(data / "series/helsinki_tunnel").iterdir(), TOP / "benchmarks"):
        Path(path.name).symlink_to(path)
    script = "".join(re.findall(r"```sh\n(.*?)```", (TOP / "docs/station.md").read_text("utf-8"), re.DOTALL))
    fit, check, backtest, solve = (shlex.split(line)[1:] for line in script.replace("\\\n", "").splitlines())
    assert run(*fit)[0] == 0
    fitted, kept = (
        stochopt.load(path) for path in ("tunnel.toml", TOP / "benchmarks/cases/helsinki-tunnel.toml")
    )
    assert fitted.tanks == kept.tanks
    assert [p.head_coefficients for p in fitted.pumps] == [
        pytest.approx(p.head_coefficients, rel=1e-4) for p in kept.pumps
    ]
    _, replayed = run_json(*check)
    assert len(replayed["days"]) == 9 and replayed["worst_energy_error"] < 0.05
    _, result = run_json(*backtest, "--start", "2024-11-24", "--days", 1)
    recorded, foresight, mpc = result["controllers"].values()
    assert [own["days_within_rules"] for own in (recorded, foresight, mpc)] == [0, 1, 1]
    assert foresight["cost"] < recorded["cost"] and mpc["cost"] < recorded["cost"]
    code, plan = run_json(*solve, "--node-limit", 40_000, "--time-limit", 200, "--samples", 1_000)
    assert (code, plan["violations"]) == (0, [])


@pytest.mark.slow
def test_a_saving_on_the_log_needs_the_same_water(station):
    log = stochopt.read_log(station / "log.csv")
    case = stochopt.load(station / "fitted/case.toml").starting("2024-03-08")
    found = stochopt.backtest(case, ["foresight"], recorded=log, days=1)
    cost = found.table["cost"]
    assert found.table["saving"]["foresight"] == pytest.approx(1 - cost["foresight"] / cost["recorded"])
    less = stochopt.backtest(case, ["foresight"], history=0.9 * log.inflow_m3h, recorded=log, days=1)
    assert "saving" not in less.table and "where the history needs" in less.notes[-1]


@pytest.mark.slow
def test_mpc_keeps_a_stations_most_flow_although_the_level_moves_within_a_step(data):
    case = stochopt.load(TOP / "benchmarks/cases/helsinki-tunnel.toml").starting("2024-11-22")
    path, zone = data / "series/helsinki_tunnel/Hackathon_HSY_data.xlsx", case.horizon.timezone
    prices = stochopt.read_prices(path, "normal", unit="ct/kWh", timezone=zone)
    found = stochopt.backtest(case, ["mpc"], recorded=stochopt.read_log(path, timezone=zone), prices=prices)
    assert "most flow of all pumps" not in found.summary()["controllers"]["mpc"]["rule_breaches"]
