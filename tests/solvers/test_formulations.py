"""Every formulation on the same tiny networks, and the models as users get them."""

import math

import highspy
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from networks import bucket, enumerated_optimum, lift, random_case, with_extras

import stochopt
from formulations.pumping.models.minlp import MinlpModel
from stochopt.io.bdl import read_bdl

TINY = {
    "fixed flows": bucket([1, 3, 2, 1], 250, pumps=2, well={"final_level": "at_most_initial"}),
    "looped, one tank": random_case(0, tanks=1, steps=4),
    "looped, two tanks": random_case(1, tanks=2, steps=4),
    "looped, three tanks": random_case(3, tanks=3, steps=3),
    "looped, with every cost": with_extras(random_case(5, tanks=1, steps=4), np.random.default_rng(2)),
}


def worst_breach(model):
    """Of any constraint, bound or integrality."""
    values = [(c, pyo.value(c.body)) for c in model.component_data_objects(pyo.Constraint, active=True)]
    values += [(v, v.value) for v in model.component_data_objects(pyo.Var)]
    assert all(value == round(value) for v, value in values if v.ctype is pyo.Var and v.is_integer())
    return max(max(0 if c.lb is None else c.lb - x, 0 if c.ub is None else x - c.ub) for c, x in values)


def assert_satisfies_minlp(case, plan, **inputs):
    stated = stochopt.formulate(case, "minlp", **inputs)
    stated.assign(plan.schedule)
    assert worst_breach(stated.model) < 1e-6
    assert pyo.value(stated.model.cost) == pytest.approx(plan.cost, abs=1e-6)
    return stated


@pytest.mark.sweep
@pytest.mark.parametrize("name", TINY)
def test_every_formulation_on_the_same_networks(name):
    case = TINY[name]
    plans = stochopt.compare(case, ["bnb", "milp", "minlp", "nlp", "scenarios"], time_limit_s=60).plans
    costs = {solver: plan.cost for solver, plan in plans.items()}
    assert len(costs) == 5
    assert (plans["bnb"].status, plans["minlp"].status) == ("optimal", "optimal")
    for solver, plan in plans.items():
        assert plan.cost == pytest.approx(costs["bnb"], rel=2e-4 if solver != "nlp" else 0.05)
        assert plan.bound is None or plan.bound <= min(costs.values()) + 1e-6
        assert set(plan.schedule.to_numpy().ravel()) <= {0, 1}
    assert_satisfies_minlp(case, plans["bnb"])


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_a_bnb_schedule_satisfies_the_minlp(seed):
    """Also for its derived bounds and envelopes, and with speeds, where the bounds rest on the laws alone."""
    case = with_extras(random_case(seed), np.random.default_rng(seed))
    if seed % 3 == 0:
        case = case.changed(pumps=[pump.changed(min_speed=0.85, speed_settings=2) for pump in case.pumps])
    if (plan := stochopt.solve(case, node_limit=5_000)).cost is not None:
        assert_satisfies_minlp(case, plan)
        bare = MinlpModel(stochopt.Problem(case), envelopes=False)
        bare.assign(plan.schedule.to_numpy(float))
        assert worst_breach(bare.model) < 1e-6
    else:
        assert plan.status == "infeasible" or (plan.status, seed % 3) == ("no_solution", 0)


def test_scenarios_that_no_solver_would_use_are_refused():
    with pytest.raises(stochopt.InputError, match="belongs to the solvers scenarios and cvar"):
        stochopt.compare(TINY["fixed flows"], ["bnb", "milp"], scenarios=50)


@pytest.mark.slow
def test_the_minlp_carries_the_margins_and_refuses_a_wrong_schedule():
    case = stochopt.load("sewage-station")
    stated = assert_satisfies_minlp(case, stochopt.solve(case))
    stated.assign(stochopt.solve(case, risk="none").schedule)
    assert worst_breach(stated.model) > 1e-3


@pytest.mark.parametrize("folder", ["Anytown", "Richmond"])
@pytest.mark.slow
def test_benchmark_schedules_satisfy_the_minlp(data, folder):
    case = read_bdl(data / "benchmarks/bdl" / folder, 12, 1)
    assert_satisfies_minlp(case, stochopt.solve(case, node_limit=30_000))


def test_the_equations_alone_give_the_evaluators_cost():
    """With the pumps fixed and nothing of ours to help it, SCIP finds the hydraulics for itself."""
    case = TINY["looped, two tanks"]
    plan, model = stochopt.solve(case), stochopt.formulate(case).model
    model.envelopes.deactivate()
    for t, row in enumerate(plan.schedule.to_dict("records")):
        for pump, on in row.items():
            model.on[t, pump].fix(on)
    pyo.SolverFactory("scip_direct").solve(model, options={"display/verblevel": 0, "limits/solutions": 1})
    assert pyo.value(model.cost) == pytest.approx(plan.cost, rel=1e-4)
    assert pyo.value(model.level_m[3, "T1"]) == pytest.approx(plan.levels_m["T1"].iloc[-1], abs=1e-3)


@pytest.mark.parametrize("seed", range(6, 12))
def test_minlp_matches_enumeration(seed):
    case = random_case(seed, steps=3)
    optimum, plan = enumerated_optimum(case), stochopt.solve(case, solver="minlp", time_limit_s=60)
    assert plan.status == ("optimal" if optimum < math.inf else "infeasible")
    assert plan.cost == (pytest.approx(optimum, rel=1e-4) if optimum < math.inf else None)


@pytest.mark.parametrize("name", ["minlp", "milp"])
def test_an_added_constraint_is_kept(name):
    case = lift({"min_speed": 1}, steps=3, tariff={"price_per_kwh": [-1, -3, -2]})
    stated = stochopt.formulate(case, name)
    assert stated.solve().schedule["P"].tolist() == [1, 1, 1]
    stated.model.low_by_evening = pyo.Constraint(expr=stated.model.level_m[2, "T"] <= 6.2)
    plan = stated.solve()
    assert (plan.schedule["P"].tolist(), plan.status, plan.bound) == ([0, 1, 1], "feasible", None)


def test_a_fixed_variable_stays_fixed():
    stated = stochopt.formulate(lift({"min_speed": 1}, steps=3, tariff={"price_per_kwh": [-1, -3, -2]}))
    stated.model.on[1, "P"].fix(0)
    assert stated.solve().schedule["P"].tolist() == [1, 0, 1]


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_a_written_linear_model_has_the_same_optimum(suffix, tmp_path):
    case = TINY["fixed flows"]
    wells = [case.tanks[0], *(case.tanks[0].changed(id=name) for name in ("бак", "яма"))]
    stochopt.formulate(case.changed(tanks=wells), "milp").write(tmp_path / f"model{suffix}")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / f"model{suffix}"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(enumerated_optimum(case))


def test_a_written_nonlinear_model_has_the_same_optimum(tmp_path):
    case = lift({"min_speed": 1}, steps=2, tariff={"price_per_kwh": [-1, 2]})
    stated = stochopt.formulate(case)
    stated.write(tmp_path / "model.nl")
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "model.nl"))
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(enumerated_optimum(case), rel=1e-5)
    assert "loop_equation" in (tmp_path / "model.row").read_text()
    with pytest.raises(stochopt.InputError, match="cannot hold the nonlinear"):
        stated.write(tmp_path / "model.lp")


@pytest.mark.parametrize("name", ["minlp", "milp", "nlp", "scenarios", "cvar"])
def test_every_constraint_states_its_equation(name):
    case = TINY["looped, with every cost"]
    case = case.changed(
        demands=[case.demands[0].changed(error={"relative_sd": 0.02, "correlation_hours": 1})]
    )
    model = stochopt.formulate(case, name, scenarios=40 if name in ("scenarios", "cvar") else None).model
    rules = [c for c in model.component_objects(pyo.Constraint) if c.name != "cuts"]
    assert len(rules) >= 10
    assert [c.name for c in rules if not c.doc] == []


@pytest.mark.parametrize("name", ["milp", "minlp"])
def test_level_extremes_break_ties(name):
    def schedule(aim):
        rules = {"level_extremes": [{"tank": "T", "at": "02:00", "aim": aim}]}
        case = bucket([1] * 4, well={"final_level": "at_most_initial"}, rules=rules)
        return stochopt.solve(case, solver=name).schedule["P1"].tolist()

    assert (schedule("lowest"), schedule("highest")) == ([1, 1, 0, 0], [0, 0, 1, 1])
