"""Statuses and exit codes that a script can act on, judged on fine hydraulics and on unseen paths."""

import errno
import itertools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import run
from scipy.stats import beta
from verdicts import BANDS, FOLDER, HISTORY, answer, load

import stochopt


def simulate_well(on, inflow_m3h, step_s=3600):
    """The well of coarse-step.toml on steps of 10 s: its highest and lowest level, and what spills, in m3."""
    level_m, levels_m, spilled_m3 = 2.0, [], 0.0
    for running, arriving_m3h in np.repeat(np.c_[on, inflow_m3h], step_s // 10, axis=0):
        level_m += 10 * (arriving_m3h / 3600 - running * np.sqrt((1 + level_m) / 500)) / 150
        levels_m.append(level_m)
        spilled_m3 += 150 * max(level_m - 4, 0)
        level_m = min(level_m, 4)
    return min(levels_m), max(levels_m), spilled_m3


@pytest.mark.slow
def test_a_plan_without_risk_keeps_its_limits_between_the_steps():
    plan = stochopt.solve(load("coarse-step.toml"))
    lowest_m, _, spilled_m3 = simulate_well(plan.schedule["P1"], np.repeat([90, 150, 170, 130], 6))
    assert (plan.status, lowest_m > 0.498, spilled_m3 < 0.3) == ("feasible", True, True)


def test_a_schedule_that_crosses_a_limit_between_the_steps_exits_with_5(tmp_path):
    _, kept = answer("solve coarse-step.toml --set rules.unstable_steps=keep --out", tmp_path)
    code, checked = answer("check coarse-step.toml", tmp_path / "schedule.csv")
    assert (kept["status"], code, checked["status"]) == ("optimal", 5, "violates_limits")
    assert "on fine hydraulics, tank well rises to 4.4" in checked["violations"][0]


@pytest.mark.parametrize("controller", ["open-loop", "mpc"])
@pytest.mark.slow
def test_a_backtest_spills_what_a_simulation_of_ten_seconds_spills(controller):
    history = stochopt.read_flows(FOLDER / "coarse-step-inflow.csv")
    case = load("coarse-step.toml").starting("2024-01-22")
    steps = stochopt.backtest(case, [controller], history=history, days=5).steps(controller)
    *_, spilled_m3 = simulate_well(steps["P1 setting"], steps["sewage flow_m3h"])
    assert steps["overflow_m3"].sum() == pytest.approx(spilled_m3, abs=1) and spilled_m3 < 5


def test_a_plan_that_fails_its_validation_does_not_hold():
    code, result = answer("solve fails-exit-0.toml --solver milp")
    assert (code, result["status"], result["validation"]["holds"]) == (5, "does_not_hold", False)


@pytest.mark.slow
def test_the_search_proves_that_no_schedule_holds_there():
    case = load("fails-exit-0.toml")
    assert stochopt.solve(case).status == "infeasible"
    every = np.reshape(list(itertools.product([0.0, 1.0], repeat=12)), (-1, 6, 2))
    kept = every[stochopt.replay_many(stochopt.Problem(case), every).acceptable]
    inflow_m3 = 3 * (kept @ [112.228, 181.204]).cumsum(axis=1)
    mean_m3 = 3 * np.array(case.demands[0].flow_m3h)
    errors = case.demands[0].error
    correlation = np.exp(-3 * abs(np.subtract.outer(range(6), range(6))) / errors.correlation_hours)
    normal = np.random.default_rng(0).multivariate_normal(np.zeros(6), correlation, 20_000)
    level_m = (
        2.268 + (inflow_m3[:, None] - (mean_m3 * (1 + errors.relative_sd * normal)).cumsum(axis=1)) / 334.8
    )
    assert 0.94 < ((level_m >= 0.5) & (level_m <= 5)).all(axis=2).mean(axis=1).max() < 0.96


def test_triggers_that_empty_a_tank_exit_with_5():
    code, result = answer(f"solve town-short.inp {BANDS} --solver triggers --node-limit 300")
    assert (code, result["status"]) == (5, "violates_limits")


@pytest.mark.slow
def test_the_terminal_says_what_alpha_is_for():
    shown = " ".join(run("solve", "district-tank")[1].split())
    assert "for each limit at each step" in shown and "no limit is crossed at any time" in shown


def given_paths(case, count):
    paths = stochopt.draw_scenarios(case, 2000, seed=1).flow_m3h[:count, 0]
    times = pd.date_range("2024-05-14", periods=24, freq="h", tz=case.horizon.timezone)
    return stochopt.Forecast.from_paths(pd.DataFrame(paths.T, times))


@pytest.fixture(scope="module")
def district():
    return stochopt.load("district-tank").with_demand_error(0.15).starting("2024-05-14")


def test_few_given_paths_show_no_more_than_so_many_can(district):
    forecast = given_paths(district, 25)
    plan = stochopt.solve(district, alpha=0.95, forecast=forecast, samples=4000, node_limit=5000)
    assert (plan.status, plan.validation.samples) == ("does_not_hold", 13)
    assert plan.validation.individual.low <= beta.ppf(0.025, 13, 1) + 1e-9
    assert "13 of the given paths" in plan._repr_html_()


@pytest.mark.slow
def test_many_given_paths_give_a_plan_that_holds_on_their_law(district):
    forecast = given_paths(district, 1200)
    plan = stochopt.solve(district, alpha=0.95, forecast=forecast, node_limit=5000)
    assert (plan.validation.holds, plan.validation.samples) == (True, 600)
    assert stochopt.check(district, plan.schedule, alpha=0.95).validation.holds
    # No margin has seen any of them.
    assert stochopt.check(district, plan.schedule, forecast=forecast).validation.samples == 1200


@pytest.mark.slow
def test_an_interlock_keeps_a_power_cap_under_every_controller():
    _, result = answer(f"backtest cap.toml {HISTORY} --days 3 --controller threshold,mpc")
    threshold, mpc = result["controllers"].values()
    assert (threshold["rule_breaches"], mpc["rule_breaches"]) == ({}, {})
    assert mpc["saving"] == pytest.approx(1 - mpc["cost"] / threshold["cost"]) and mpc["saving"] > 0


@pytest.mark.slow
def test_no_saving_is_given_against_a_controller_that_breaks_a_rule():
    visit = 'rules.level_visits=[{tank="well",below_m=0.55,start="12:00",end="13:00"}]'
    _, result = answer(
        f"backtest coarse-step.toml {HISTORY} --days 2 --controller threshold,mpc --set {visit}"
    )
    assert result["controllers"]["threshold"]["rule_breaches"]
    assert not any("saving" in figures for figures in result["controllers"].values())


@pytest.mark.slow
def test_a_suite_finds_its_cases_table_and_runs_again_after_an_edit(tmp_path):
    for path in (FOLDER / "suite").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())

    def cost():
        return stochopt.run_suite(tmp_path / "suite.toml", tmp_path / "out").table["cost"].item()

    before = cost()
    (tmp_path / "vol.csv").write_text("Level (m),Volume (m3)\n0,0\n7,700\n")
    assert before < cost() == pytest.approx(stochopt.solve(stochopt.load(tmp_path / "case.toml")).cost)


def test_a_full_disk_exits_with_1(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    code, _, error = run("solve", FOLDER / "tier.toml", "--out", tmp_path)
    assert (code, "No space left" in error, list(tmp_path.iterdir())) == (1, True, [])


@pytest.mark.sweep
@pytest.mark.parametrize("locked", ["schedule.csv", "plan.inp", "result.json"])
def test_a_locked_file_leaves_all_the_old_ones(locked, tmp_path, monkeypatch):
    flags = ("--solver", "bnb", "--node-limit", 500, "--out", tmp_path)
    assert run("solve", FOLDER / "one.inp", *flags)[0] == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    replace = Path.replace

    def replace_unless_locked(path, target):
        if target.name == locked:
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", replace_unless_locked)
    code, _, error = run("solve", FOLDER / "one.inp", "--start", "12:00", *flags)
    assert (code, locked in error) == (2, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
