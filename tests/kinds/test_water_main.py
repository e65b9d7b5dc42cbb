import runpy

import numpy as np
import pytest
from networks import bucket, link, tank
from places import TESTS, TOP

import stochopt
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.problem import Problem

CASE = stochopt.load("water-main")


def test_the_actual_days_meet_table_4():
    script = runpy.run_path(str(TOP / "papers/water-main/calibrate.py"))
    week, ratios = script["replay_week"](CASE, script["actual_week"](CASE))
    assert ratios.to_numpy() == pytest.approx(np.ones((7, 2)), abs=0.05)
    duty = script["tabulate_duty"](week)
    assert duty["valve"].max() < 0.25
    assert duty["mean"].drop("S21-1").between(0.9, 1.35).all()
    assert 0.75 < duty["least"].min() < duty["most"].max() < 1.4
    assert not week.violations
    allowed_m3 = [24 * inflow.flow_m3h for inflow in CASE.inflows]
    shares = allowed_m3 / script["sum_daily_supply_m3"](week).max()
    assert shares.tolist() == pytest.approx([1.05, 1, 1], rel=1e-3)


@pytest.mark.slow
def test_the_heuristic_is_not_stuck_between_stations_on_one_main_and_stops_none():
    """A stop at station 23 or the third lift makes the other draw more from a reservoir that has none to spare."""
    plan = stochopt.solve(CASE, solver="published", risk="none", time_limit_s=600)
    assert plan.status == "feasible"
    for station in ("S21-", "S22-", "S23-", "S3-"):
        assert plan.schedule.filter(like=station).any(axis=1).all()


@pytest.mark.slow
def test_the_first_released_file_still_solves_and_its_ids_remain():
    earlier = stochopt.load(TESTS / "released/water-main-1.toml")
    assert stochopt.solve(earlier, risk="none", node_limit=500, time_limit_s=600).status == "feasible"

    def list_ids(case):
        kinds = ("tanks", "sources", "junctions", "pipes", "pumps", "valves", "demands")
        return {item.id for kind in kinds for item in getattr(case, kind)}

    assert list_ids(earlier) <= list_ids(CASE)


@pytest.mark.slow
def test_it_holds_and_beats_the_papers_heuristic():
    ours, published = (
        stochopt.solve(CASE, solver=name, node_limit=40_000, time_limit_s=600, samples=4000)
        for name in ("bnb", "published")
    )
    assert ours.validation.holds
    assert "water main" in published.notes[0]
    assert ours.bound < ours.cost < published.cost


@pytest.mark.slow
def test_the_heuristic_plans_a_week_day_by_day():
    plan = stochopt.solve(CASE.lasting(7), solver="published", risk="none", time_limit_s=600)
    assert (plan.levels_m[["R4", "R5"]].iloc[24::24] >= [2.6, 3.9]).all(axis=None)


def cascade(**keys):
    """Pump A lifts 200 m3/h into U, and pump B 200 m3/h from U into T. Each tank supplies 50 m3/h."""
    fixed, refill = {"fixed_flow_m3h": 200, "power_kw_by_flow_m3s": [10]}, {"final_level": "at_least_initial"}
    error = {"sd_m3h": 10, "correlation_hours": 0}
    return bucket([3, 1, 2, 3]).changed(
        tanks=[tank("U", **refill), tank("T", **refill)],
        pumps=[link("A", "out", "U", **fixed), link("B", "U", "T", **fixed)],
        inflows=[],
        demands=[{"id": name, "node": name, "flow_m3h": 50, "error": error} for name in "UT"],
        **keys,
    )


def test_the_heuristic_by_hand():
    plan = stochopt.solve(cascade(), solver="published", risk="none")
    assert plan.schedule.to_dict("list") == {"A": [0, 1, 1, 0], "B": [0, 1, 0, 0]}


def test_joint_margins_see_correlated_demands():
    def multiplier(correlation):
        case = cascade(risk={"flow_correlation": correlation}).changed(
            horizon={"steps": 1}, tariff={"price_per_kwh": 1}
        )
        problem = Problem(case)
        errors = VolumeErrors(problem, Uncertainty(problem), np.zeros((1, 2), bool), np.random.default_rng(0))
        return errors.find_band(0.95)[0, 0] / 10

    # One two-sided limit at 0.95, against two independent ones at its square root.
    assert multiplier(1) == pytest.approx([1.960] * 2, abs=0.04)
    assert multiplier(0) == pytest.approx([2.236] * 2, abs=0.04)
