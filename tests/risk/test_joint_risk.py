"""The joint chance constraint, against enumeration and the normal law."""

import itertools

import numpy as np
import pytest
from networks import bucket, random_case
from places import TESTS

import stochopt
from benchmarks.joint import share_equally, try_small_case
from benchmarks.small_joint_cases import small_joint_case
from formulations.pumping.problem.joint import JointConstraint
from stochopt.solvers.bnb.solver import BranchAndBound

FAULTS = TESTS / "faults" / "cases"


@pytest.mark.parametrize("seed", range(24))
def test_the_search_agrees_with_enumeration_on_its_own_paths(seed):
    problem = stochopt.Problem(random_case(seed, tanks=1 + seed % 3, steps=3))
    rng = np.random.default_rng(seed)
    tanks = problem.network.tanks
    error_m3 = 25 * rng.standard_normal((300, 3, tanks)).cumsum(axis=1)
    limits_m3 = np.array([problem.min_m3, problem.max_m3])
    constraint = JointConstraint(error_m3, np.zeros((2, 3, tanks)), limits_m3, np.ones((2, tanks), bool), 30)
    least = np.inf
    for rows in itertools.product(itertools.product([0.0, 1.0], repeat=problem.network.switches), repeat=3):
        run = stochopt.replay(problem, np.array(rows))
        volume_m3 = run.volume_m3 + error_m3
        lost = ((volume_m3 < problem.min_m3) | (volume_m3 > problem.max_m3)).any(axis=(1, 2)).sum()
        assert constraint.count_lost(run.volume_m3) == lost
        least = min(least, run.cost) if run.acceptable and lost <= 30 else least
    found = BranchAndBound().solve(problem.with_joint_constraint(constraint), stochopt.Budget())
    assert found.bound == pytest.approx(least, rel=2e-4, abs=1e-6)
    assert least == np.inf or stochopt.replay(problem, found.settings).cost == pytest.approx(least, rel=2e-4)


def test_allocated_margins_keep_the_constraint_and_suit_the_plan():
    error_m3 = np.random.default_rng(0).standard_normal((10_000, 3, 1))
    constraint = JointConstraint(
        error_m3, np.zeros((2, 3, 1)), np.array([[0], [100]]), np.ones((2, 1), bool), 300
    )
    margins_m3 = constraint.allocate_risk(np.array([[50.0], [2.0], [50.0]]))
    assert ((-error_m3 > margins_m3[0]) | (error_m3 > margins_m3[1])).any(axis=(1, 2)).sum() == 300
    assert margins_m3[0, 1, 0] == pytest.approx(1.88, abs=0.06) and np.delete(margins_m3, 1).min() > 3


@pytest.mark.parametrize(("name", "most"), [("sewage-station", 28_250), ("district-tank", 167.5)])
@pytest.mark.slow
def test_the_bundled_cases_hold_jointly_at_little_more_cost(name, most):
    plan = stochopt.solve(stochopt.load(name), risk="joint")
    assert plan.validation.holds and plan.bound <= plan.cost <= most


def test_a_case_that_equal_shares_rule_out_gets_a_plan():
    case = stochopt.load(FAULTS / "joint-infeasible.toml")
    plan = stochopt.solve(case)
    assert (plan.cost, plan.validation.holds) == (pytest.approx(38.51, abs=0.01), True)
    assert plan.bound <= plan.cost and "kept together" in plan.bound_rests_on
    assert stochopt.solve(case, margins=share_equally).status == "no_solution"


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 25])
def test_small_cases_against_enumeration_on_other_paths(seed):
    row = try_small_case(seed)
    assert not row["false_claim"]
    assert row["cost"] == (row["least_holding"] and pytest.approx(row["least_holding"], rel=0.01))


def test_a_case_whose_only_schedule_barely_holds_is_not_called_infeasible():
    assert stochopt.solve(small_joint_case(76), node_limit=20_000, time_limit_s=600).status != "infeasible"


def test_limits_that_can_each_be_kept_may_be_infeasible_together():
    # Without pumping the volume is N(500, 250²), which keeps each limit at 0.977 and both at 0.954.
    case = bucket([1], inflow_m3h=0, error={"sd_m3h": 250, "correlation_hours": 0})
    assert stochopt.solve(case).validation.holds
    plan = stochopt.solve(case, risk="joint")
    assert plan.status == "infeasible" and "kept together" in plan.bound_rests_on
    assert 0.94 < plan.diagnosis.highest_alpha < 0.955


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"solver": "milp"}, {"off_grid": True}])
def test_other_solvers_allocate_the_risk(keys):
    prices = np.linspace(2, 1, 12)
    case = bucket(prices, pumps=10, pump={"fixed_flow_m3h": 15}, error={"sd_m3h": 25, "correlation_hours": 2})
    searched, equal = (stochopt.solve(case, risk="joint", margins=rule) for rule in (None, share_equally))
    plan = stochopt.solve(case, risk="joint", time_limit_s=10, **keys)
    assert plan.validation.holds and plan.validation.joint.estimate < 0.985
    assert plan.cost - searched.cost < (equal.cost - searched.cost) / 3


def test_a_formulation_has_allocated_margins():
    plan = stochopt.formulate(stochopt.load(FAULTS / "joint-infeasible.toml"), "milp").solve()
    assert plan.validation.joint.estimate > 0.97


def test_a_peak_charge_and_a_very_high_alpha():
    case = bucket([2, 1, 2, 1, 2, 1], inflow_m3h=150, pumps=2, error={"sd_m3h": 20, "correlation_hours": 0})
    case = case.changed(tariff=case.tariff.changed(peak_price_per_kw=5))
    plan = stochopt.solve(case, risk="joint", alpha=0.9995, samples=100_000)
    assert plan.validation.holds and plan.peak_kw == pytest.approx(10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hillside-irrigation", "city-sewers"])
def test_other_kinds_hold_jointly_with_little_to_spare(name):
    plan = stochopt.solve(stochopt.load(name), risk="joint", alpha=0.9, samples=5_000)
    assert plan.validation.holds and plan.validation.joint.estimate < 0.935
    assert plan.status == "feasible" and plan.bound < plan.approximate_bound
