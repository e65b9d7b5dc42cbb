import pandas as pd
import pytest
from networks import bucket, random_case

import stochopt

EMPTY_AGAIN = {"final_level": "at_most_initial"}


@pytest.mark.parametrize("solver", ["bnb", "published"])
def test_the_pump_runs_just_as_long_as_needed(solver):
    # 4 x 65 m3 take 1.3 h: the cheapest hour, and 0.3 of the next.
    plan = stochopt.solve(bucket([3, 1, 2, 4], 65, well=EMPTY_AGAIN), solver=solver, off_grid=True)
    assert (plan.status, plan.bound) == ("feasible", None)
    assert 16 <= plan.cost < 16.02
    assert "best found costs 30.00" in plan.notes[-1]


def test_a_minimum_run_time_holds_between_steps():
    case = bucket([3, 1, 2, 4], 65, pump={"min_run_minutes": 100, "initially_on": False}, well=EMPTY_AGAIN)
    assert stochopt.solve(case, off_grid=True).cost == pytest.approx(10 + 20 * 40 / 60, abs=0.02)


def test_infeasible_on_the_grid_is_not_claimed_off_it():
    well = {"min_level_m": 4.5, "max_level_m": 5.5}
    assert stochopt.solve(bucket([1, 1], well=well)).status == "infeasible"
    assert stochopt.solve(bucket([1, 1], well=well), off_grid=True).status == "feasible"
    assert stochopt.solve(bucket([1, 1], 900, well=well), off_grid=True).status == "no_solution"


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5])
def test_check_confirms_the_saved_schedule(seed, tmp_path):
    case = random_case(seed)
    plan = stochopt.solve(case, off_grid=True, node_limit=10_000)
    assert plan.cost <= stochopt.solve(case).cost + 1e-9
    plan.schedule.to_csv(tmp_path / "s.csv")
    checked = stochopt.check(case, tmp_path / "s.csv")
    assert (checked.violations, checked.cost) == ((), pytest.approx(plan.cost))


def test_margins_and_validation_follow_the_moved_times(tmp_path):
    case = bucket([3, 2, 2, 1], 170, error={"sd_m3h": 20, "correlation_hours": 0})
    plan = stochopt.solve(case, off_grid=True)
    assert 0.97 <= plan.validation.individual.low < 0.98
    assert plan.cost < stochopt.solve(case).cost
    plan.save(tmp_path)
    assert pd.read_csv(tmp_path / "steps.csv")["cost"].sum() == pytest.approx(plan.cost)


def test_a_schedule_by_hand_with_a_switch_between_steps(tmp_path):
    (tmp_path / "s.csv").write_text("time,P1\n00:00,0\n00:45,1\n01:00,1\n01:30,0\n")
    assert stochopt.check(bucket([1, 2]), tmp_path / "s.csv").cost == pytest.approx(12.5)
    (tmp_path / "s.csv").write_text("time,P1\n00:00,0\n00:45,1\n01:30,0\n")
    with pytest.raises(stochopt.InputError, match="no row for 01:00"):
        stochopt.check(bucket([1, 2]), tmp_path / "s.csv")
