"""Stated limits on pressures and flows count in a verdict, and second objectives and added constraints are kept."""

import numpy as np
import pyomo.environ as pyo
import pytest
from command import run_json
from networks import bucket, link
from places import TESTS
from scipy.stats import norm

import stochopt

CASES = TESTS / "faults/cases"


def with_capped_main(most_m3h=330):
    """A main carries the pump's 200 m3/h and an inflow of 100 ± 20, which is large in the cheapest hour."""
    inflow = {
        "id": "side",
        "node": "J",
        "flow_m3h": [100, 20, 20],
        "error": {"sd_m3h": 20, "correlation_hours": 0},
    }
    case = bucket([1, 2, 3], 60, well={"final_level": "at_most_initial"})
    return case.changed(
        junctions=[{"id": "J"}],
        pumps=[case.pumps[0].changed(to_node="J")],
        pipes=[link("main", "J", "out", resistance_s2_m5=1, max_flow_m3h=most_m3h)],
        inflows=[*case.inflows, inflow],
    )


@pytest.mark.parametrize("risk", ["individual", "joint"])
def test_a_flow_limit_counts_and_is_named(risk):
    case = with_capped_main()
    plan = stochopt.check(case, stochopt.solve(case, risk="none").schedule, risk=risk)
    assert plan.validation.reliability.estimate == pytest.approx(norm.cdf(1.5), abs=0.005)
    assert (plan.validation.holds, plan.validation.weakest) == (
        False,
        "upper flow limit of main in the step from 00:00",
    )


@pytest.mark.parametrize("solver", ["bnb", "milp", "minlp", "nlp", "scenarios"])
@pytest.mark.parametrize(("most_m3h", "on"), [(330, [0, 1, 0]), (345, [1, 0, 0])])
def test_a_flow_limit_has_a_margin_of_its_own(solver, most_m3h, on):
    plan = stochopt.solve(with_capped_main(most_m3h), solver=solver, time_limit_s=10)
    assert (plan.schedule["P1"].tolist(), plan.validation.holds) == (on, True)


def test_a_margin_that_no_schedule_keeps_is_no_proof():
    case = with_capped_main()
    plan = stochopt.solve(case.changed(inflows=[case.inflows[0], case.inflows[1].changed(flow_m3h=100)]))
    assert plan.status != "infeasible" and not plan.validation.holds


@pytest.mark.slow
def test_a_pressure_limit_counts_and_gets_a_margin():
    case = stochopt.load("district-tank").with_min_pressures({"town": 33.8})
    risky = stochopt.check(case, stochopt.solve(case, risk="none").schedule).validation
    assert (risky.holds, risky.weakest.startswith("lower pressure limit of town")) == (False, True)
    plan = stochopt.solve(case)
    assert plan.validation.holds
    assert plan.validation.individual.estimate >= 1 - plan.validation.hydraulic_fault_share > 0.9


def test_a_highest_pressure_is_kept_by_every_solver():
    # Two pumps of 200 m3/h push 12.3 m through the main, and one 3.1 m.
    case = bucket([1, 2, 3], 120, pumps=2, well={"final_level": "at_most_initial"})
    case = case.changed(
        junctions=[{"id": "J"}],
        pumps=[pump.changed(to_node="J") for pump in case.pumps],
        pipes=[link("main", "J", "out", resistance_s2_m5=1_000)],
    )
    limited, free = case.with_max_pressures({"J": 30}), stochopt.solve(case)
    assert free.cost == pytest.approx(20)
    assert "2.35 m above its highest pressure of 30 m" in stochopt.check(limited, free.schedule).violations[0]
    for solver in ("bnb", "milp", "minlp", "nlp"):
        assert stochopt.solve(limited, solver=solver).cost == pytest.approx(30)


@pytest.mark.slow
def test_every_controller_keeps_a_flow_limit():
    flags = "--history", CASES / "wet-and-dry.csv", "--start", "2024-01-17", "--days", 6
    _, result = run_json("backtest", CASES / "flow-cap.toml", *flags)
    assert [found["steps_with_hydraulic_fault"] for found in result["controllers"].values()] == [0] * 5


def test_a_day_with_a_broken_flow_limit_is_not_within_limits():
    class BothPumps(stochopt.Controller):
        def decide(self, seen):
            return stochopt.Decision(np.repeat(seen.level_m > 3, 2, axis=1).astype(float))

    case = stochopt.load(CASES / "flow-cap.toml").starting("2024-01-17")
    history = stochopt.read_flows(CASES / "wet-and-dry.csv")
    found = stochopt.backtest(case, [BothPumps()], history=history, days=3).table.iloc[0]
    assert (found["overflow_m3"], found["shortfall_m3"], found["days_within_limits"]) == (0, 0, 0)
    checked = stochopt.validate_controllers(case, [BothPumps()], samples=200).validation["BothPumps"]
    assert (checked.holds, "flow limit of main" in checked.weakest) == (False, True)


def test_level_extremes_cost_no_more_than_their_allowance():
    assert stochopt.solve(stochopt.load(CASES / "extremes-cost.toml")).cost == pytest.approx(32.731, abs=5e-4)


@pytest.mark.slow
def test_level_extremes_use_their_allowance():
    case = stochopt.load(CASES / "extremes-skipped.toml")
    plan = stochopt.solve(case, risk="none", node_limit=20_000, time_limit_s=300)
    assert plan.levels_m["well"].iloc[14] <= 1.51
    assert plan.cost <= 2 * 105.13  # the least cost found without the extremes
    assert not any("level extremes" in note for note in plan.notes)


def test_a_note_says_when_level_extremes_were_not_pursued():
    rules = {"level_extremes": [{"tank": "T", "at": "02:00", "aim": "lowest"}], "extremes_cost_allowance": 1}
    plan = stochopt.solve(
        bucket([2, 2, 1, 1], well={"final_level": "at_most_initial"}, rules=rules), solver="nlp"
    )
    assert "The level extremes may not be reached: T is at 7.00 m at 02:00" in plan.notes[-1]


@pytest.mark.parametrize("name", ["nlp", "milp"])
def test_an_added_cap_on_the_power_is_kept(name):
    stated = stochopt.formulate(stochopt.load("sewage-station"), name, risk="none")
    stated.model.cap = pyo.Constraint(stated.model.steps, rule=lambda m, t: m.total_power_kw[t] <= 2_000)
    plan = stated.solve()
    assert (plan.status, plan.peak_kw <= 2_000) == ("feasible", True)


@pytest.mark.parametrize("how", ["constraint", "bound"])
def test_the_status_says_when_rounding_breaks_what_was_added(how):
    # Half a pump-hour in each of two steps would do, but no whole one does.
    stated = stochopt.formulate(bucket([1, 2, 3], 100, well={"final_level": "at_most_initial"}), "nlp")
    if how == "constraint":
        stated.model.level = pyo.Constraint(expr=stated.model.volume_m3[0, "T"] == 500)
    else:
        stated.model.fill[0, "T"].bounds = 0.45, 0.55
    plan = stated.solve()
    assert (plan.status, "added constraint" in plan.violations[0]) == ("violates_limits", True)
