"""Scenario trees, affine decision rules, and the value of information."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from networks import bucket
from scipy import stats

import stochopt
from benchmarks.pump_well import read_pump_well, solve_robustly


def waiting(prices=(1.2, 2.0), **keys):
    """The volume is 800 + e after one step and 990 + e after two, with e normal and of 50 m3.

    A pump-hour takes 200 m3, and costs 12 in the first step and 20 in the second.
    """
    inflows = [
        {
            "id": "rain",
            "node": "T",
            "flow_m3h": [200, 0],
            "error": {"relative_sd": 0.25, "correlation_hours": 0},
        },
        {"id": "sure", "node": "T", "flow_m3h": [0, 190]},
    ]
    return bucket(prices, well={"initial_level_m": 6}, inflows=inflows, **keys)


def loss(beyond_m3):
    """E max(e - beyond, 0)"""
    z = beyond_m3 / 50
    return 50 * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def test_value_on_a_case_worked_by_hand(tmp_path):
    # At 1 a m3, the mean-value plan never pumps and spills e - 10. A policy pumps late once that exceeds 20, and
    # foresight pumps early once it exceeds 12.
    eev, rp, ws = loss(10), loss(10) - loss(30), loss(10) - loss(22)
    stochopt.save(waiting(), path := tmp_path / "case.toml")
    _, printed = run_json(
        "value", path, "--violation-price", 1, "--samples", 40_000, "--out", tmp_path / "out"
    )
    for name, exact in {"eev": eev, "rp": rp, "ws": ws, "vss": eev - rp, "evpi": rp - ws}.items():
        figure = printed[name]
        width = figure["high"] - figure["low"]
        assert abs(figure["estimate"] - exact) < width < 0.06 * exact, name
    assert json.loads((tmp_path / "out/value.json").read_text())["vss"] == printed["vss"]
    assert (tmp_path / "out/value.png").stat().st_size > 5_000


def test_a_policy_learns_from_an_error_that_persists():
    # One error of the prices lasts throughout, so after a step it is known. Pumping is then done if it is paid for.
    case = bucket([0.0] * 3, inflow_m3h=0).changed(
        tariff={"price_per_kwh": 0.0, "error": {"sd_per_kwh": 1, "correlation_hours": 1e9}}
    )
    found = stochopt.value(case, 100.0, samples=5_000)
    assert found.rp.estimate == pytest.approx(-20 * stats.norm.pdf(0), rel=0.08)
    assert found.ws.estimate == pytest.approx(found.rp.estimate, rel=0.02)


def test_without_uncertainty_to_speak_of_nothing_has_a_value():
    well = {"final_level": "at_most_initial"}
    case = bucket(
        [3, 1, 2, 1.5, 4], inflow_m3h=110, pumps=2, well=well, error={"sd_m3h": 1e-3, "correlation_hours": 0}
    )
    found = stochopt.value(case.with_max_starts(1), 5.0, samples=50)
    cost = stochopt.solve(case.with_max_starts(1), risk="none").cost
    assert list(found.table["estimate"]) == pytest.approx([cost, cost, cost, 0, 0], abs=1e-6)


@pytest.mark.slow
def test_the_three_costs_are_in_order_with_two_tanks():
    found = stochopt.value(stochopt.generate(2, steps=12, seed=1), 1.0, samples=100)
    assert found.evpi.low > 0 and found.vss.low > 0
    assert (found.costs["ws"] <= found.costs[["eev", "rp"]].min(axis=1) + 1e-9).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["value", "district-tank"], "--violation-price"),
        (["value", "district-tank", "--violation-price", -1], "from 0 up"),
        (["value", "district-tank", "--violation-price", 1, "--alpha", 0.9], "No such option"),
        (["value", "city-sewers", "--violation-price", 1], "pumping cases only"),
        (["validate", "district-tank", "--branching", "2"], "belongs to tree"),
        (["validate", "district-tank", "--controller", "tree", "--branching", "50,50"], "branch less"),
        (["validate", "district-tank", "--controller", "tree", "--branch-steps", "9,3"], "rising order"),
        (["validate", "district-tank", "--controller", "affine", "--max-starts", 2], "start limits"),
    ],
)
def test_what_cannot_apply_is_refused(arguments, message):
    code, _, err = run(*arguments)
    assert code == 2 and message in err


def test_a_two_stage_tree_worked_by_hand():
    # The halves of a normal law have means of ±50 √(2/π). Only the wet one pumps, for what would spill, at 0.1 a m3.
    policy = stochopt.formulate_tree(waiting((2.4, 2.0)), [2], margins="sd=0").solve()
    assert policy.expected_cost == pytest.approx(0.5 * 0.1 * (50 * np.sqrt(2 / np.pi) - 10), rel=0.03)
    assert list(policy.table["P1 setting"] > 0) == [False, False, True]


def test_an_affine_rule_worked_by_hand():
    # The share s + r w keeps 2 r from 0, and the volume 990 - 200 s keeps 2 (50 - 200 r) from 1,000.
    case = waiting((2.4, 2.0))
    adjustable, fixed = (
        stochopt.formulate_affine(case, memory_steps=k, margins="sd=2").solve() for k in (None, 0)
    )
    assert (adjustable.expected_cost, fixed.expected_cost) == pytest.approx((20 * 0.225, 20 * 0.45), abs=1e-4)
    found = stochopt.validate_controllers(case, adjustable, samples=5_000)
    assert found.validation["affine"].individual.estimate == pytest.approx(stats.norm.cdf(2), abs=0.006)
    assert found.summary()["controllers"]["affine"]["cost_parts"]["energy"] == pytest.approx(4.5, rel=0.03)
    by_scip = stochopt.formulate_affine(case, margins="sd=2").solve(engine="scip")
    assert by_scip.expected_cost == pytest.approx(4.5, abs=0.01)


@pytest.mark.parametrize("whole_steps", [False, True])
def test_a_tree_has_the_same_optimum_through_mpisppy(whole_steps):
    from mpisppy.opt.ef import ExtensiveForm

    case = bucket([1, 3, 2, 4, 1, 2], inflow_m3h=160, pumps=2, error={"sd_m3h": 40, "correlation_hours": 2})
    case = case.with_max_starts(1) if whole_steps else case
    formulation = stochopt.formulate_tree(case, [2, 3])
    formulation.solve()
    extensive = ExtensiveForm({"solver": "appsi_highs"}, **formulation.split_for_mpisppy())
    extensive.solve_extensive_form()
    assert extensive.get_objective_value() == pytest.approx(formulation.model.cost(), rel=1e-6)
    assert len(extensive.all_scenario_names) == 6


def test_progressive_hedging_decomposes_a_tree():
    from mpisppy.opt.ph import PH

    formulation = stochopt.formulate_tree(waiting(), [3], margins="sd=1", violation_price=0.5)
    formulation.solve()
    options = {
        "solver_name": "highs",
        "PHIterLimit": 60,
        "defaultPHrho": 20,
        "convthresh": 1e-7,
        "verbose": False,
    }
    options |= {
        "display_progress": False,
        "display_timing": False,
        "iter0_solver_options": {},
        "iterk_solver_options": {},
    }
    _, cost, wait_and_see = PH(options, **formulation.split_for_mpisppy()).ph_main()
    assert wait_and_see < cost == pytest.approx(formulation.model.cost(), rel=1e-3)


@pytest.mark.slow
def test_recourse_is_validated_on_the_nonlinear_hydraulics():
    _, printed = run_json(
        "validate", "district-tank", "--controller", "open-loop,tree,affine", "--branching", "3,3"
    )
    found = printed["controllers"]
    assert found["affine"]["cost"] < found["tree"]["cost"] < found["open-loop"]["cost"]
    assert found["tree"]["validation"]["holds"] and found["affine"]["validation"]["holds"]


@pytest.mark.slow
def test_a_tree_keeps_start_limits():
    case = stochopt.load("district-tank").with_max_starts(1)
    found = stochopt.validate_controllers(
        case, stochopt.formulate_tree(case, [2]).solve(time_limit_s=10), samples=200
    )
    assert found.table.loc["tree", "steps_overruled"] == 0
    assert found.validation["tree"].individual.estimate > 0.95


@pytest.mark.slow
def test_a_model_with_recourse_is_extended_and_written(tmp_path):
    formulation = stochopt.formulate_affine(waiting(), margins="sd=2")
    assert formulation.solve().expected_cost == pytest.approx(4.5, abs=1e-4)
    formulation.model.share[1, 0, 1].fix(0)  # so all must be done early, before anything is known
    assert formulation.solve().expected_cost == pytest.approx(12 * 0.45, abs=1e-4)
    for name in ("tree", "affine"):
        assert run("formulate", "district-tank", "--solver", name, "--out", tmp_path / f"{name}.lp")[0] == 0
        assert "tank_balance" in (tmp_path / f"{name}.lp").read_text()


def test_a_policy_is_for_its_own_case():
    policy = stochopt.formulate_tree(waiting(), [2]).solve()
    with pytest.raises(stochopt.InputError, match="other tanks, pumps or steps"):
        stochopt.validate_controllers(stochopt.load("district-tank"), policy)


@pytest.mark.slow
def test_a_backtest_plans_with_recourse_each_day():
    case = stochopt.load("district-tank").starting("2024-03-01T00:00", "UTC")
    times = pd.date_range("2024-01-01", "2024-03-03", freq="h", tz="UTC")
    usual_m3h = stochopt.Problem(case).flow_m3h[0][times.hour]
    history = pd.Series(usual_m3h * np.random.default_rng(0).normal(1, 0.05, len(times)), times)
    table = stochopt.backtest(case, ["threshold", "tree", "affine"], history=history, days=2).table
    assert (table.loc[["tree", "affine"], "saving"] > 0.02).all()
    assert (table["overflow_m3"] + table["shortfall_m3"]).max() < 10


@pytest.mark.skipif("STOCHOPT_DATA" not in os.environ, reason="needs the public data")
@pytest.mark.parametrize(
    ("sigma", "fixed", "adjustable"),
    [(0, 1905.88, 1905.88), (0.05, 1944.34, 1908.60), (0.1, 1985.50, 1911.33), (0.2, 2075.34, 1919.33)],
)
def test_the_robust_costs_of_perelman_and_ostfeld(sigma, fixed, adjustable):
    case = read_pump_well(Path(os.environ["STOCHOPT_DATA"], "benchmarks/pump_well"), sigma)
    costs = [solve_robustly(case, 1, flag).expected_cost for flag in (False, True)]
    assert costs == pytest.approx([fixed, adjustable], abs=0.01)
