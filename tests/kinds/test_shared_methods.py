"""What every kind has from the shared mechanism: the same engines, sampled constraints, and `check`."""

import numpy as np
import pytest
from command import run_json
from systems import basin, fork

import stochopt

ERROR = {"relative_sd": 0.1, "correlation_hours": 1}


def sewers():
    cheap = {"capacity_m3h": 80, "power_kw_by_flow_m3h": [0, 0.1, 0]}
    return fork(cheap, {"power_kw_by_flow_m3h": [0, 0.3, 0]}, error=ERROR)


@pytest.mark.parametrize("solver", ["ipopt", "cyipopt", "highs"])
@pytest.mark.parametrize(
    "name", ["town-sewage-station", "highland-cascade", "sewer-routing", "frost-protection"]
)
@pytest.mark.sweep
def test_three_engines_work_for_every_kind(name, solver):
    case = stochopt.load(name)
    case = case.with_step(240) if name == "town-sewage-station" else case
    best = stochopt.solve(case, risk="none", node_limit=None)
    plan = stochopt.solve(case, solver=solver, risk="none", time_limit_s=600)
    assert plan.solver == solver and plan.cost == pytest.approx(
        best.cost, rel=0.1 if case.kind == "pumping" else 1e-3
    )


def test_sampled_constraints_in_routing_are_the_normal_quantile_and_tail_mean():
    plans = {
        solver: stochopt.solve(sewers(), solver=solver, alpha=0.9, scenarios=20_000)
        for solver in ("scenarios", "cvar")
    }
    deviations = [(80 / plan.schedule["L"].iloc[0] - 1) / 0.1 for plan in plans.values()]
    assert deviations == pytest.approx([1.33, 1.79], abs=0.05)  # at 0.908, a little above alpha
    assert [(plan.solver, plan.validation.holds) for plan in plans.values()] == [
        ("scenarios", True),
        ("cvar", True),
    ]


def test_a_cascade_compares_its_methods():
    table = stochopt.compare(
        stochopt.load("hillside-irrigation"), ["highs", "scenarios", "cvar"], alpha=0.9
    ).table
    assert table["holds"].all() and table["individual"].idxmax() == "cvar"
    assert table.loc["scenarios", "cost"] == pytest.approx(table.loc["highs", "cost"], rel=0.02)


@pytest.mark.parametrize("name", ["highland-cascade", "hillside-irrigation", "sewer-routing", "city-sewers"])
@pytest.mark.sweep
def test_a_plan_is_checked_at_its_own_cost(name, tmp_path):
    case = stochopt.load(name)
    (plan := stochopt.solve(case, samples=4_000)).save(tmp_path)
    code, checked = run_json("check", name, tmp_path / "schedule.csv")
    assert (code, checked["cost"]) == (0, pytest.approx(plan.cost, rel=1e-4, abs=0.05))
    for given in (plan, plan.schedule, plan.schedule.iloc[::-1]):
        found = stochopt.check(case, given)
        assert (found.violations, found.cost) == ((), pytest.approx(plan.cost, rel=0.01, abs=0.05))


def test_a_cascade_that_runs_dry_is_named():
    case = basin([0.4, 0.4], supply="full")
    schedule = 0 * stochopt.solve(case).schedule
    checked = stochopt.check(case, schedule)
    assert checked.status == "violates_limits" and "volume of B is -1,080 m3" in checked.violations[0]
    with pytest.raises(stochopt.InputError, match="1 rows for the case's 2 steps"):
        stochopt.check(case, schedule.iloc[:1])


def test_a_routing_schedule_is_judged_by_hand():
    schedule = stochopt.solve(sewers(), risk="none").schedule
    assert stochopt.check(sewers(), schedule).validation.individual.estimate == pytest.approx(0.5, abs=0.01)
    safe = stochopt.check(sewers(), schedule.assign(L=80 / 1.2, R=100 - 80 / 1.2))
    assert safe.validation.individual.estimate == pytest.approx(0.9772, abs=0.003)
    assert "L gets 90 m3/h" in stochopt.check(sewers(), schedule.assign(L=90, R=10)).violations[0]
    assert "but the schedule has" in stochopt.check(sewers(), np.multiply(schedule, 0.5)).violations[0]
