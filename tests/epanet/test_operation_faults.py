"""The inputs of tests/faults/operation, each with its right result."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from command import run_json
from epanet_files import at_stated_power, run_file, written
from places import FAULTS
from verdicts import BANDS

CAP = 'rules.power_caps=[{max_kw=0,during={start="03:00",end="06:00"}}]'


def answer(command, *more):
    with contextlib.chdir(FAULTS / "operation"):
        return run_json(*command.split(), *more)


@pytest.mark.slow
def test_the_files_controls_are_the_result_if_no_schedule_is_as_good(tmp_path):
    code, result = answer("solve full_tank.inp --time-limit 5 --out", tmp_path)
    own, planned = (
        run_file(written(tmp_path, at_stated_power(path.read_bytes()).decode()))
        for path in (FAULTS / "operation/full_tank.inp", tmp_path / "plan.inp")
    )
    assert (code, result["status"]) == (0, "feasible") and result["saving"] >= 0
    assert planned.cost == pytest.approx(result["cost"], rel=1e-3)
    assert result["cost"] <= result["baseline"]["cost"] == pytest.approx(own.cost, rel=0.01)


def test_a_solver_that_is_named_gives_its_own_result():
    assert answer("solve full_tank.inp --node-limit 1")[1]["triggers"] == []
    assert "triggers" not in answer("solve full_tank.inp --node-limit 1 --solver bnb")[1]


@pytest.mark.slow
def test_a_cap_of_nothing_leaves_a_schedule():
    code, result = answer(f"solve ../verdicts/town.inp {BANDS} --node-limit 20000 --set", CAP)
    given = answer(f"check ../verdicts/town.inp town-cap-schedule.csv {BANDS} --set", CAP)[1]
    assert code == 0 and result["cost"] <= given["cost"] == pytest.approx(77.12, abs=0.005)


@pytest.mark.slow
def test_a_drive_takes_any_speed():
    flags = "--speed-range 0.6:1 --min-pressure 25"
    code, result = answer(f"solve ../verdicts/no-tank-drive.inp {flags}")
    given = answer(f"check ../verdicts/no-tank-drive.inp no-tank-drive-speeds.csv {flags}")[1]
    assert code == 0 and result["cost"] <= given["cost"] == pytest.approx(29.77, abs=0.005)
    assert result["epanet"]["lowest_pressure_m"] > 25 - 1e-3


@pytest.mark.slow
def test_controllers_plan_for_a_demand_charge():
    data = "--history town-demand.csv --tariff town-tariff.csv --start 2024-06-01 --days 2"
    found = answer(f"backtest two-pumps.inp {data}")[1]["controllers"]
    for name in ("triggers", "mpc"):
        assert found[name]["cost"] < found["baseline"]["cost"] and found[name]["days_within_limits"] == 2
        assert found[name]["peak_kw"] < 1.05 * found["baseline"]["peak_kw"]


def test_a_level_below_its_limit_gets_a_plan_that_returns_at_once():
    code, result = answer("solve district-tank --level hill=0.9 --samples 2000")
    assert code == 0 and result["validation"]["holds"]
    assert any(
        "below its limit of 1 m. That limit holds again from 01:00" in note for note in result["notes"]
    )


def test_a_well_with_minutes_of_storage_is_told_so(tmp_path):
    times = pd.date_range("2024-03-01", periods=480, freq="h")
    flow_m3h = np.random.default_rng(0).normal(400, 20, len(times))
    pd.DataFrame({"time": times, "inflow m3/h": flow_m3h}).to_csv(tmp_path / "in.csv", index=False)
    code, result = answer(
        "backtest tiny-well.toml --days 1 --controller threshold --history", tmp_path / "in.csv"
    )
    assert code == 2 and "stores 4.86 min" in result["error"] and "nothing to shift" in result["error"]
