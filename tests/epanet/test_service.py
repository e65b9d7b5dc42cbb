"""A plan for an .inp file serves no worse than the file's own controls. An independent referee judges it."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from epanet_files import at_stated_power, run_file, run_plan, village, written
from places import TESTS

import stochopt
from formulations.pumping.epanet.service import find_least_pressure_m, find_most_pressure_m

FAULTS = TESTS / "faults/epanet"
NODES = 6_000
BYPASS_CONTROLS = """LINK P1 OPEN IF NODE T BELOW 2.6
LINK By CLOSED IF NODE T BELOW 2.6
LINK P1 CLOSED IF NODE T ABOVE 3.0
LINK By OPEN IF NODE T ABOVE 3.0
"""


def text_of(name, *changes):
    text = "\n".join(line.strip() for line in (FAULTS / f"{name}.inp").read_text().splitlines())
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text


def solved(folder, text, change=lambda case: case, nodes=NODES):
    return stochopt.solve(change(stochopt.load(written(folder, text))), node_limit=nodes, time_limit_s=300)


@pytest.fixture
def referee(data, epanet_referees, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(data / "benchmarks")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def judge(text, traced=()):
        (path := tmp_path / "judged.inp").write_bytes(at_stated_power(text))
        return importlib.import_module("referee_inp").run(path, traced=traced)

    return judge


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["pda", "wetwell", "booster", "bypass", "full_tank", "power_kw"])
@pytest.mark.slow
def test_the_referee_finds_the_same_service(name, referee, tmp_path):
    plan = solved(tmp_path, text_of(name), nodes=80_000 if name == "full_tank" else NODES)
    ours, own = referee(plan.inp), referee(text_of(name).encode())
    assert ours["delivered_m3"] >= 0.999 * own["delivered_m3"]
    assert ours["spilled_m3"] == 0
    assert ours["highest_pressure"] <= own["highest_pressure"] + 11
    assert all(
        metres >= 0.75 * own["lowest_pressure"][node] - 0.5
        for node, metres in ours["lowest_pressure"].items()
    )
    # On shorter steps than the file's, the baseline has those too.
    for found, theirs in [(plan.epanet, ours), (plan.baseline, own)][: 1 if name == "full_tank" else 2]:
        assert found.cost == pytest.approx(theirs["cost"], rel=1e-4)
        assert found.delivered_m3 == pytest.approx(theirs["delivered_m3"])
        assert (found.highest_pressure_m or 0) == pytest.approx(theirs["highest_pressure"], rel=1e-4)
        lowest_m = min(theirs["lowest_pressure"].values(), default=0)
        assert (found.lowest_pressure_m or 0) == pytest.approx(lowest_m, rel=1e-4)


@pytest.mark.parametrize(("own_m", "least_m", "most_m"), [(60, 44.5, 75), (24, 19.5, 34), (8, 7.5, 18)])
def test_the_rule_for_pressures(own_m, least_m, most_m):
    assert (find_least_pressure_m(own_m), find_most_pressure_m(own_m)) == (least_m, most_m)


def test_a_wet_well_is_pumped_and_does_not_spill(tmp_path):
    plan = solved(tmp_path, text_of("wetwell"))
    assert (plan.cost, plan.epanet.spilled_m3) == (pytest.approx(10.89, abs=0.01), 0)
    assert run_plan(plan, tmp_path).head["T"].max() < 3


def test_a_wet_well_that_closes_its_inlet_is_pumped_too(tmp_path):
    plan = solved(tmp_path, text_of("wetwell", (" * YES", "")))
    assert run_plan(plan, tmp_path).head["In"].max() < 10


def test_where_the_files_controls_spill_a_plan_spills_no_more(tmp_path):
    plan = solved(tmp_path, text_of("wetwell", ("In 3 -14", "In 3 -36")))
    assert 0 < plan.epanet.spilled_m3 <= 1.001 * plan.baseline.spilled_m3


def test_without_the_rule_a_plan_that_spills_has_no_saving(tmp_path):
    code, shown, _ = run("solve", FAULTS / "wetwell.inp", "--service", "none", "--node-limit", NODES)
    assert (code, "none is given" in shown) == (0, True)
    assert "877 m3; 0 m3 under the file's controls" in shown


def test_demands_that_feel_the_pressure_are_delivered(tmp_path):
    # The pressure limits are set aside, so that the water delivered must do the work.
    text = village(
        ("BELOW 2.6", "BELOW 4"),
        ("ABOVE 3.4", "ABOVE 4.8"),
        add="[OPTIONS]\n Demand Model PDA\n Required Pressure 45",
    )
    plan = solved(tmp_path, text, lambda case: case.with_min_pressures(0))
    free = solved(tmp_path, text, lambda case: case.changed(rules=case.rules.changed(service="none")))
    assert free.epanet.delivered_m3 < 0.999 * plan.baseline.delivered_m3 <= plan.epanet.delivered_m3


@pytest.mark.parametrize(("name", "reason"), [("booster", "follows a pressure"), ("pda", "fills no tank")])
def test_a_booster_keeps_its_control(name, reason, tmp_path):
    code, result = run_json("solve", FAULTS / f"{name}.inp", "--node-limit", NODES, "--out", tmp_path)
    assert (code, any(reason in note for note in result["notes"])) == (0, True)
    assert list(pd.read_csv(tmp_path / "schedule.csv")) == ["time", "P1"]
    theirs = run_file(tmp_path / "plan.inp")
    assert (theirs.flow["B"] > 0).all()
    assert result["cost"] == pytest.approx(theirs.cost, rel=1e-5)
    for case, schedule in (
        (FAULTS / f"{name}.inp", "schedule.csv"),
        (tmp_path / "result.json", "result.json"),
    ):
        assert run_json("check", case, tmp_path / schedule)[1]["cost"] == pytest.approx(result["cost"])


def test_a_kept_pump_that_switches_is_followed_from_step_to_step(tmp_path):
    text = village(
        add="[CONTROLS]\n LINK Small OPEN IF NODE Hill BELOW 2.3\n LINK Small CLOSED IF NODE Hill ABOVE 2.7"
    )
    plan = solved(tmp_path, text, lambda case: case.with_own_controls("Small"))
    theirs = run_plan(plan, tmp_path)
    assert theirs.flow["Small"].any() and not theirs.flow["Small"].all()
    assert plan.cost == pytest.approx(theirs.cost, rel=1e-5)


@pytest.mark.slow
def test_with_every_pump_kept_the_plan_is_the_files_operation(tmp_path):
    flags = "--keep", "Big", "--keep", "Small", "--node-limit", NODES, "--out", tmp_path / "out"
    code, result = run_json("solve", written(tmp_path, village()), *flags)
    assert (code, result["saving"]) == (0, pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("limit", ["J5=25", "25"])
def test_a_stated_pressure_lets_the_booster_be_scheduled(limit, tmp_path):
    run("solve", FAULTS / "booster.inp", "--min-pressure", limit, "--node-limit", NODES, "--out", tmp_path)
    assert "B" in pd.read_csv(tmp_path / "schedule.csv")
    assert run_file(tmp_path / "plan.inp").head["J5"].min() >= 54 + 25


def test_a_stated_pressure_replaces_the_rules(tmp_path):
    plan = solved(tmp_path, text_of("booster"), lambda case: case.with_min_pressures({"J5": 0}))
    assert plan.epanet.lowest_pressure_m < 5


def test_a_schedule_that_sets_the_booster_is_checked_as_it_is():
    plan = stochopt.check(stochopt.load(FAULTS / "booster.inp"), pd.DataFrame({"P1": [1, 1, 0] * 8, "B": 0}))
    assert any("junction J5" in fault and "short of its pressure" in fault for fault in plan.violations)


def test_a_converted_case_keeps_the_pressures(tmp_path):
    text = text_of("booster", ("LINK B OPEN IF NODE J5 BELOW 25\n", ""))
    assert run("convert", written(tmp_path, text), "--out", tmp_path / "case.toml")[0] == 0
    assert stochopt.solve(stochopt.load(tmp_path / "case.toml"), node_limit=NODES).schedule["B"].all()


@pytest.mark.parametrize(
    "controls",
    [
        BYPASS_CONTROLS,
        BYPASS_CONTROLS.replace("By OPEN IF NODE T ABOVE 3.0", "By OPEN IF NODE T ABOVE 3.05"),
        "[RULES]\nRULE 1\nIF TANK T LEVEL BELOW 2.6\nTHEN PUMP P1 STATUS IS OPEN\nAND PIPE By STATUS IS CLOSED\n"
        "RULE 2\nIF TANK T LEVEL ABOVE 3\nTHEN PIPE By STATUS IS OPEN\nAND PUMP P1 STATUS IS CLOSED\n",
        "[RULES]\nRULE 1\nIF TANK T LEVEL BELOW 2.6\nTHEN PUMP P1 STATUS IS OPEN\nAND PIPE By STATUS IS CLOSED\n"
        "ELSE PUMP P1 STATUS IS CLOSED\nAND PIPE By STATUS IS OPEN\n",
    ],
    ids=["controls", "levels apart", "two rules", "one rule"],
)
def test_a_bypass_follows_its_pump(controls, tmp_path):
    plan = solved(tmp_path, text_of("bypass", (BYPASS_CONTROLS, controls)))
    theirs = run_plan(plan, tmp_path)
    pumping = theirs.flow["P1"] > 0
    assert pumping.any() and np.array_equal(pumping, theirs.flow["By"] == 0)
    assert plan.cost == pytest.approx(theirs.cost, rel=1e-5)


def test_a_pump_whose_bypass_has_a_further_duty_keeps_its_control(tmp_path):
    text = text_of("bypass", (BYPASS_CONTROLS, BYPASS_CONTROLS + "LINK By CLOSED IF NODE T ABOVE 4.9\n"))
    assert stochopt.Problem(stochopt.load(written(tmp_path, text))).own_control_ids == ["P1"]


@pytest.mark.slow
def test_no_pump_runs_against_a_full_tank(tmp_path):
    plan = solved(tmp_path, text_of("full_tank"), nodes=80_000)
    theirs = run_plan(plan, tmp_path)
    assert theirs.head["J2"].max() - 20 < 44
    assert (theirs.flow["L3"] != 0).all()
    assert any("may switch every 5 min" in note for note in plan.notes)


def test_a_pump_that_delivers_nothing_breaks_a_limit(tmp_path):
    case = stochopt.load(written(tmp_path, village(("16  58", "16  30"))))  # too weak to open its own valve
    schedule = pd.DataFrame({"Big": [1, 1, 0] * 8, "Small": [1] + [0] * 23})
    assert stochopt.check(case, schedule).violations == (
        "in EPANET, pump Small runs and delivers nothing at 00:00",
    )
    assert not stochopt.check(case, schedule.assign(Small=0)).violations


def test_a_metric_pump_has_its_stated_power(tmp_path):
    plan = solved(tmp_path, text_of("power_kw"))
    assert plan.peak_kw == pytest.approx(12 / 0.75)
    assert any("2.3.5" in note for note in plan.notes)
    assert b"POWER 12" in plan.inp
    run("convert", FAULTS / "power_kw.inp", "--out", tmp_path / "case.toml")
    assert stochopt.load(tmp_path / "case.toml").pumps[0].water_power_kw == pytest.approx(12)


def test_a_stated_highest_pressure_holds_in_epanet(tmp_path):
    case = stochopt.load(written(tmp_path, village()))
    plan = stochopt.solve(case.with_max_pressures({"Mill": 47.5}), node_limit=NODES)
    free = stochopt.solve(case, node_limit=NODES)
    assert (
        run_plan(plan, tmp_path).head["Mill"].max() <= 20 + 47.5 < run_plan(free, tmp_path).head["Mill"].max()
    )
