"""Uncertain prices, the CVaR of cost, and scenarios as data."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from networks import bucket
from scipy import stats

import stochopt
from formulations.common.prices import compute_cvar

KAPPA = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05  # the CVaR of a standard normal variable
ERROR = {"sd_m3h": 30, "correlation_hours": 1}


def spread_out(prices=(1.0, 1.02, 1.04, 1.06), hours=0, **keys):
    """Four pump-hours of 10 kWh are needed, at any steps."""
    well = {"max_level_m": 100, "initial_level_m": 50, "final_level": "at_most_initial"}
    case = bucket(prices, inflow_m3h=800 / len(prices), pumps=4, well=well, **keys)
    return case.with_price_error(0.3, correlation_hours=hours)


def test_the_cvar_of_a_sample():
    assert compute_cvar(np.arange(10.0), 0.75) == pytest.approx((9 + 8 + 0.5 * 7) / 2.5)


def test_the_expected_cost_is_that_at_the_mean_prices():
    plan = stochopt.solve(spread_out())
    assert list(plan.steps["pumps_on"]) == [4, 0, 0, 0] and plan.cost == pytest.approx(40)
    assert plan.validation.expected_cost.low < 40 < plan.validation.expected_cost.high
    assert plan.validation.cost_cvar.low < 40 + KAPPA * 12 < plan.validation.cost_cvar.high


@pytest.mark.sweep
@pytest.mark.parametrize("solver", ["bnb", "milp", "minlp", "scenarios"])
def test_cvar_spreads_the_pumping(solver):
    plan = stochopt.solve(spread_out(), solver=solver, objective="cvar", time_limit_s=20)
    premium = KAPPA * 3 * np.linalg.norm([1.0, 1.02, 1.04, 1.06])
    assert list(plan.steps["pumps_on"]) == [1, 1, 1, 1]
    assert plan.cost_parts["risk_premium"] == pytest.approx(premium, rel=0.06)
    assert plan.cost == pytest.approx(sum(plan.cost_parts.values()))
    assert plan.validation.cost_cvar.estimate == pytest.approx(41.2 + premium, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_the_least_cvar_of_enumeration(seed):
    rng = np.random.default_rng(seed)
    case = spread_out(rng.uniform(1, 1.4, 5), hours=seed % 3, risk={"kind": "none", "objective": "cvar"})
    if seed == 5:
        case = case.changed(tariff=case.tariff.changed(peak_price_per_kw=0.1))
    plan = stochopt.solve(case)
    counts = (n for n in itertools.product(range(5), repeat=5) if sum(n) == 4)
    least = min(stochopt.replay(plan._problem, np.arange(4) < np.array(n)[:, None]).cost for n in counts)
    assert plan.bound <= least + 1e-9 and plan.cost == pytest.approx(least)


@pytest.mark.slow
def test_a_price_history_gives_the_mean_and_the_errors(tmp_path):
    times = pd.date_range("2024-01-01", periods=24 * 70, freq="h", tz="UTC")
    usual = 0.2 + 0.1 * np.sin(2 * np.pi * times.hour.to_numpy() / 24)
    history = pd.Series(usual + 0.02 * np.random.default_rng(0).standard_normal(len(times)), times)
    case = stochopt.load("district-tank").starting("2024-03-11T00:00", "UTC")
    drawn = stochopt.draw_scenarios(case, 2_000, price_history=history)
    assert drawn.price_per_kwh.mean(axis=0) == pytest.approx(usual[:24], abs=0.015)
    assert drawn.price_per_kwh.std(axis=0).mean() == pytest.approx(0.02, rel=0.25)
    history.rename("price per kWh").rename_axis("time").to_csv(path := tmp_path / "past.csv")
    flags = "--start", "2024-03-11T00:00", "--timezone", "UTC", "--price-history", path, "--objective", "cvar"
    _, printed = run_json("solve", "district-tank", *flags, "--time-limit", 4)
    assert printed["validation"]["holds"] and printed["cost_parts"]["risk_premium"] > 0
    assert printed["cost"] == pytest.approx(printed["validation"]["cost_cvar"]["estimate"], rel=0.02)


def test_closed_loop_pays_the_sampled_prices():
    found = stochopt.validate_controllers(spread_out(error=ERROR), "open-loop", samples=500).validation[
        "open-loop"
    ]
    assert found.cost_cvar.estimate > found.expected_cost.estimate + 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "district-tank", "--objective", "cvar"], "needs uncertain prices"),
        (["solve", "district-tank", "--price-error-hours", 2], "needs --price-error"),
        (["solve", "district-tank", "--cvar-level", 95], "less than or equal to 0.99"),
        (["solve", "city-sewers", "--price-error", 0.2], "does not apply to a routing case"),
        (["solve", "frost-protection", "--set", "risk.objective=cvar"], "certain prices"),
        (["scenarios", "district-tank"], "give --out"),
        (["scenarios", "city-sewers"], "pumping cases only"),
    ],
)
def test_what_cannot_apply_is_refused(arguments, message):
    code, _, err = run(*arguments)
    assert code == 2 and message in err


def test_scenarios_follow_the_stated_laws():
    case = bucket([1, 2], error=ERROR, pump={"power_relative_sd": 0.1}).with_price_error(0.2)
    drawn = stochopt.draw_scenarios(case, 20_000, seed=1)
    assert np.cov(drawn.flow_m3h[:, 0].T) == pytest.approx(
        900 * np.exp(-np.array([[0, 1], [1, 0]])), rel=0.06
    )
    assert drawn.price_per_kwh.std(axis=0) == pytest.approx([0.2, 0.4], rel=0.03)
    assert list(drawn.parameters) == ["P1 power"] and len(drawn.table) == 40_000
    assert np.array_equal(drawn.flow_m3h, stochopt.draw_scenarios(case, 20_000, seed=1).flow_m3h)


def test_schedules_are_costed_on_scenarios_of_ones_own():
    drawn = stochopt.draw_scenarios(bucket([1, 2], error=ERROR), 2)
    own = replace(drawn, flow_m3h=[[[100, 100]], [[400, 200]]], price_per_kwh=[[1, 2], [3, 5]])
    found = stochopt.cost_schedules({"off": np.zeros((2, 1)), "late": pd.DataFrame({"P1": [0, 1]})}, own)
    assert found.cost.to_numpy() == pytest.approx(np.array([[0, 20], [0, 50]]))
    assert found.within_limits.to_numpy().tolist() == [[True, True], [False, True]]
    assert found.level_m["late"][1, :, 0] == pytest.approx([9, 9])
    with pytest.raises(stochopt.InputError, match=r"shape \(2, 1, 2\)"):
        replace(drawn, flow_m3h=np.zeros((2, 2)))
    with pytest.raises(stochopt.InputError, match="schedule 1"):
        stochopt.cost_schedules([np.zeros((2, 1)), np.zeros((3, 2))], drawn)


@pytest.mark.slow
def test_scenarios_agree_with_validation_on_the_command_line(tmp_path):
    plan = stochopt.solve(stochopt.load("sewage-station"))
    plan.save(tmp_path)
    schedule = tmp_path / "schedule.csv"
    _, printed = run_json(
        "scenarios", "sewage-station", "--count", 3000, "--schedule", schedule, "--out", tmp_path / "s"
    )
    (figures,) = printed["schedules"].values()
    assert figures["joint"] == pytest.approx(plan.validation.joint.estimate, abs=0.02)
    assert figures["expected_cost"] == pytest.approx(plan.validation.expected_cost.estimate, rel=1e-3)
    assert len(pd.read_csv(tmp_path / "s/scenarios.csv")) == 3000 * 24
    assert len(pd.read_csv(tmp_path / "s/costs.csv")) == 3000
