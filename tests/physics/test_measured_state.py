"""Solving from a measured state, against enumeration and by hand."""

import math

import numpy as np
import pytest
from command import run_json
from networks import bucket, enumerated_optimum, random_case

import stochopt

TIMED = {"min_run_minutes": 180, "min_rest_minutes": 120}


@pytest.mark.parametrize("seed", range(16))
def test_the_search_meets_enumeration(seed):
    rng, case = np.random.default_rng(seed), random_case(seed, tanks=1)
    case = case.changed(pumps=[pump.changed(**TIMED) for pump in case.pumps])
    minutes = {pump.id: float(rng.choice([0, 50, 70, 130, 400])) for pump in case.pumps}
    running = {name: value for name, value in minutes.items() if rng.random() < 0.5}
    case = case.with_state(
        running=running,
        resting={name: value for name, value in minutes.items() if name not in running},
        starts_used={name: int(rng.random() < 0.3) for name in minutes},
    )
    plan, best = stochopt.solve(case), enumerated_optimum(case)
    assert plan.status == ("infeasible" if best == math.inf else "optimal")
    assert plan.cost == (None if best == math.inf else pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize("solver", ["bnb", "milp", "minlp"])
def test_a_run_under_way_is_finished(solver):
    case = bucket([1, 1, 1, 1], pumps=2, pump=TIMED).with_state(running={"P2": 70})
    plan = stochopt.solve(case, solver=solver)
    assert plan.schedule.to_dict("list") == {"P1": [0, 0, 0, 0], "P2": [1, 1, 0, 0]}


@pytest.mark.parametrize("solver", ["bnb", "milp"])
def test_a_rest_shorter_than_a_step_still_bars_the_first(solver):
    case = bucket([-1, -1], pump={"min_rest_minutes": 30}).with_state(resting={"P1": 10})
    assert stochopt.solve(case, solver=solver).schedule["P1"].tolist() == [0, 1]


def test_check_names_the_rule_that_the_state_makes_binding():
    case = bucket([1, 1, 1], pump={"min_run_minutes": 120, "max_starts": 1})
    schedule = stochopt.solve(bucket([-1, 1, -1])).schedule
    assert not stochopt.check(case.with_state(running=["P1"]), schedule).violations
    broken = stochopt.check(case.with_state(running={"P1": 5}, starts_used={"P1": 1}), schedule).violations
    assert broken == (
        "pump P1 starts 1 times; its limit is 0",
        "pump P1 stops at 01:00, before its minimum run time is over",
    )


def test_the_final_level_stays_the_cases_own():
    case = bucket([1, 2, 3], inflow_m3h=0, well={"final_level": "at_most_initial"})
    plan = stochopt.solve(case.with_state(level_m={"T": 9}))
    assert plan.levels_m["T"].tolist() == pytest.approx([9, 7, 5, 5])


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"level_m": {"X": 1}}, "no tank 'X'"),
        ({"level_m": {"T": 30}}, "30 m is far outside the limits of T"),
        ({"level_m": {"T": -1}}, "above the tank's bottom"),
        ({"running": "P9"}, "no pump 'P9'"),
        ({"running": ["P1"], "resting": {"P1": 3}}, "both running and resting"),
        ({"starts_used": {"P1": -1}}, "starts_used"),
    ],
)
def test_a_bad_state_is_refused(state, message):
    with pytest.raises(stochopt.InputError, match=message):
        bucket([1]).with_state(**state)


def test_the_command_line_takes_a_state(tmp_path):
    case = bucket([1, 1, 1], pumps=2, pump=TIMED | {"max_starts": 1})
    stochopt.save(case.changed(tariff=case.tariff.changed(peak_price_per_kw=5)), tmp_path / "c.toml")
    state = ["--level", "T=9", "--running", "P2=70", "--resting", "P1=0", "--starts-used", "P1=1"]
    code, result = run_json("solve", tmp_path / "c.toml", *state, "--peak-so-far", 8)
    assert (code, result["cost_parts"]) == (0, {"energy": 20, "starts": 0, "peak": 10})
    assert run_json("solve", tmp_path / "c.toml", "--level", "T:9")[1]["error"].startswith(
        "--level T:9: write"
    )
