"""Ipopt by both routes: the translation, the polish, and relax-and-round."""

import math

import pyomo.environ as pyo
import pytest
from networks import lift, tank

import stochopt
from stochopt.engines import ipopt
from stochopt.engines.ipopt import ROUTES, Ipopt

both_routes = pytest.mark.parametrize("route", ROUTES)
KEPT_FULL = tank(bottom_m=15, area_m2=1000, final_level="at_least_initial")


@both_routes
def test_hock_and_schittkowskis_problem_71(route):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.product = pyo.Constraint(expr=pyo.log(x[0]) + pyo.log(x[1] * x[2] * x[3]) >= math.log(25))
    model.sphere = pyo.Constraint(expr=sum(abs(x[k]) * x[k] for k in x) == 40)
    model.goal = pyo.Objective(expr=-(x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=pyo.maximize)
    assert Ipopt(route).run(model, stochopt.Budget()) == pytest.approx(-17.0140173)
    assert x[0].value >= 1


@both_routes
def test_repeated_equations_are_presolved_and_contradictions_noticed(route):
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(), pyo.Var(), pyo.Var()
    model.rules = pyo.ConstraintList()
    for rule in (model.x == 2, model.x * model.y == 6, model.x + model.y == 5, 2 * model.y == 6):
        model.rules.add(rule)
    model.goal = pyo.Objective(expr=(model.z - model.y) ** 2 + model.x)
    assert Ipopt(route).run(model, stochopt.Budget()) == pytest.approx(2)
    assert (model.z.value, model.y.fixed) == (pytest.approx(3), False)
    model.rules.add(model.y >= 4)
    assert Ipopt(route).run(model, stochopt.Budget()) is None


@both_routes
def test_the_speed_that_just_meets_the_demand(route):
    # 360 m3/h takes 80% speed, which lies between the discrete settings.
    case = lift({"speed_settings": 3}, tanks=[KEPT_FULL], demands=[{"id": "D", "node": "T", "flow_m3h": 360}])
    plan = stochopt.solve(case, solver=f"nlp:{route}")
    assert plan.schedule["P"].iloc[0] == pytest.approx(0.8, abs=1e-3)
    assert (plan.status, plan.bound) == ("feasible", None)
    assert f"Ipopt ran through {route}." in plan.notes


def test_casadi_serves_where_cyipopt_is_missing(monkeypatch):
    assert Ipopt().route == "cyipopt"
    monkeypatch.setattr(ipopt, "find_spec", lambda name: name == "casadi")
    assert Ipopt().route == "casadi"
    with pytest.raises(stochopt.InputError, match="choose casadi"):
        Ipopt("cyipopt")


@pytest.mark.parametrize("keys", [{"solver": "nlp"}, {"polish": True}, {"solver": "minlp"}], ids=str)
def test_the_opening_that_just_meets_the_demand(keys):
    # This pump draws less as it is throttled. 30 = (1,000 + 200 / opening²) · 0.1² gives opening² = 0.1.
    pump = {"min_speed": 1, "efficiency_pct_by_flow_m3s": None, "power_kw_by_flow_m3s": [20, 240]}
    case = lift(
        pump, {"min_opening": 0.2}, tanks=[KEPT_FULL], demands=[{"id": "D", "node": "T", "flow_m3h": 360}]
    )
    plan = stochopt.solve(case, **keys)
    assert plan.schedule["V"].iloc[0] == pytest.approx(math.sqrt(0.1), abs=1e-3)
    assert plan.cost == pytest.approx(44, rel=1e-3)
    assert plan.bound is None or 43 < plan.bound <= 44 + 1e-6


@pytest.mark.slow
def test_the_bundled_drives_pay(tmp_path):
    case = stochopt.load("variable-speed-station")
    on_off = stochopt.solve(case.changed(pumps=[pump.changed(min_speed=1) for pump in case.pumps]))
    discrete, polished = (stochopt.solve(case, polish=polish, node_limit=30_000) for polish in (False, True))
    alone = stochopt.solve(case, solver="nlp", time_limit_s=300)
    assert max(alone.cost, discrete.cost) < 0.9 * on_off.cost < 0.93 * on_off.bound
    assert polished.cost < discrete.cost
    for plan in (alone, polished):
        speeds = plan.schedule.to_numpy()
        assert plan.validation.holds
        assert ((speeds == 0) | (speeds >= 0.7)).all()
        plan.save(tmp_path)
        again = stochopt.check(case, tmp_path / "schedule.csv", risk="none")
        assert (again.violations, again.cost) == ((), pytest.approx(plan.cost, rel=1e-12))
