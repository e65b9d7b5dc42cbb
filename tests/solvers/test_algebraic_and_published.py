import math
from unittest import mock

import numpy as np
import pytest
from networks import bucket, enumerated_optimum, random_case

import stochopt
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.problem.problem import Problem
from stochopt.engines.highs import Highs
from stochopt.runtime.budget import Budget


@pytest.mark.parametrize("seed", range(25))
def test_milp_proves_the_optimum_where_flows_are_fixed(seed):
    rng = np.random.default_rng(seed)
    pump = {"max_starts": int(rng.integers(3)), "initially_on": [None, True, False][seed % 3]}
    pump |= {"min_run_minutes": 60 * int(rng.integers(4)), "min_rest_minutes": 60 * int(rng.integers(4))}
    rules = {"count_starts": "cyclic" if seed % 4 == 0 else "plain"}
    case = bucket(
        rng.uniform(-1, 2, 6),
        rng.uniform(50, 350, 6).tolist(),
        2,
        pump,
        {"min_level_m": 3, "max_level_m": 7},
        rules=rules,
    )
    optimum = enumerated_optimum(case)
    for solver in ("milp", "bnb"):
        plan = stochopt.solve(case, solver=solver)
        assert plan.status == ("optimal" if optimum < math.inf else "infeasible")
        assert plan.cost == (pytest.approx(optimum, rel=1e-4) if optimum < math.inf else None)


@pytest.mark.parametrize("seed", range(12))
def test_milp_claims_no_proof_from_planes(seed):
    case = random_case(seed, tanks=1)
    optimum, plan = enumerated_optimum(case), stochopt.solve(case, solver="milp")
    assert plan.bound is None
    assert plan.status == ("feasible" if optimum < math.inf else "no_solution")
    if optimum < math.inf:
        assert optimum - 1e-7 <= plan.cost <= optimum + 0.005 * abs(optimum)


def test_published_fills_the_cheap_band_and_enumerates_the_next():
    plan = stochopt.solve(
        bucket([1, 3, 2, 2, 3, 1], well={"final_level": "at_most_initial"}), solver="published"
    )
    on = plan.schedule["P1"].tolist()
    assert (on[:2], sum(on[2:4]), on[4:], plan.status, plan.bound) == ([1, 0], 1, [0, 1], "feasible", None)


def test_published_says_when_it_leaves_the_papers_rule():
    # Running through the whole cheap band would empty the tank.
    case = bucket([1, 1, 1, 2, 2, 2, 2, 2], well={"min_level_m": 4, "max_level_m": 7})
    plan = stochopt.solve(case, solver="published")
    assert plan.cost == pytest.approx(enumerated_optimum(case))
    assert "gave no schedule" in plan.notes[-1]


def test_published_keeps_to_the_pump_hours_that_move_the_inflow():
    """Five hours bring 500 m3, or three pump-hours. It would be paid for a fourth."""
    plan = stochopt.solve(bucket([-1] * 5, well={"initial_level_m": 9}), solver="published")
    assert plan.schedule["P1"].sum() == 3


@pytest.mark.parametrize(("aim", "level_m"), [("lowest", 2), ("highest", 8)])
def test_published_pursues_the_level_extremes_among_equal_costs(aim, level_m):
    rules = {"level_extremes": [{"tank": "T", "at": "03:00", "aim": aim}]}
    plan = stochopt.solve(
        bucket([1] * 6, well={"final_level": "at_most_initial"}, rules=rules), solver="published"
    )
    assert (plan.cost, plan.levels_m["T"].iloc[3]) == pytest.approx((30, level_m))


def test_published_refuses_what_it_cannot_do():
    with pytest.raises(stochopt.InputError, match="no start limits"):
        stochopt.solve(bucket([1, 2], pump={"max_starts": 1}), solver="published")


def test_an_interrupted_milp_logs_nothing(caplog):
    budget = Budget()
    budget.interrupted.set()
    model = MilpModel(Problem(stochopt.load("sewage-station"))).model
    with mock.patch.object(Budget, "left_s", 600.0):
        assert Highs().run(model, budget, gap=0.0).bound < 27_600
    assert caplog.records == []
