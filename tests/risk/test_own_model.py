"""A user's own Pyomo model, against closed forms, extensive forms and simulations that are written here."""

import io
import itertools
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from command import run, run_json
from own_models import correlated, simulate_tank, tank
from places import TESTS
from scipy import optimize, stats

import stochopt
from benchmarks.pump_well import state_pump_well
from formulations.common.streams import Stream


def solve_tank_by_hand(prices, mean, low_margin, high_margin):
    stored = np.tril(np.ones((len(prices),) * 2))
    unpumped = 2 - stored @ mean
    ends = np.r_[unpumped - 1 - low_margin, 4 - high_margin - unpumped]
    return optimize.linprog(prices, np.vstack([-stored, stored]), ends, bounds=(0, 1)).fun


@pytest.mark.parametrize("seed", range(8))
def test_a_linear_model_costs_what_its_closed_form_does(seed):
    model, prices, law = tank(24, seed)
    sd = np.sqrt(np.diag(law.cov.cumsum(axis=0).cumsum(axis=1)))
    for solver in ("highs", "clarabel", "ipopt", "scip"):
        plan = stochopt.solve(model, solver=solver, margins="sd=2")
        assert plan.cost == pytest.approx(solve_tank_by_hand(prices, law.mean, 2 * sd, 2 * sd), rel=1e-6)
    assert plan.limits["sd"].tolist() == pytest.approx([*sd, *sd])
    plan = stochopt.solve(model, alpha=0.9)
    at_alpha = stats.norm.ppf(0.9) * sd
    assert plan.bound == pytest.approx(solve_tank_by_hand(prices, law.mean, at_alpha, at_alpha), rel=1e-6)
    assert plan.validation.holds and 0 < plan.gap < 0.01


def portfolio(seed, whole=False):
    """Random coefficients: the yields of four sources must cover a demand of 10."""
    rng = np.random.default_rng(seed)
    law, prices = correlated(rng.uniform(0.8, 1.2, 4), 0.25, 2), rng.uniform(0.9, 1.1, 4)
    m = pyo.ConcreteModel()
    m.gain = pyo.Param(range(4), mutable=True)
    m.x = pyo.Var(range(4), bounds=(0, 12), domain=pyo.Integers if whole else pyo.Reals)
    m.enough = pyo.Constraint(expr=sum(m.gain[k] * m.x[k] for k in range(4)) >= 10)
    m.cost = pyo.Objective(expr=sum(prices[k] * m.x[k] for k in range(4)))
    return stochopt.Model(m, random={"gain": law}, chance=["enough"]), prices, law


@pytest.mark.parametrize("seed", range(4))
def test_random_coefficients_give_the_cone_programme(seed):
    model, prices, law = portfolio(seed)
    cone = {"type": "ineq", "fun": lambda x: law.mean @ x - 2 * np.sqrt(x @ law.cov @ x) - 10}
    least = optimize.minimize(
        prices.dot, np.full(4, 4), bounds=[(0, 12)] * 4, constraints=cone, tol=1e-12
    ).fun
    for solver in (None, "highs"):
        assert stochopt.solve(model, solver=solver, margins="sd=2").cost == pytest.approx(least, rel=1e-6)
    every = np.indices((13,) * 4).reshape(4, -1).T
    kept = every @ law.mean - 2 * np.sqrt((every @ law.cov * every).sum(axis=1)) >= 10
    assert stochopt.solve(portfolio(seed, True)[0], margins="sd=2").cost == pytest.approx(
        (every[kept] @ prices).min()
    )


FORMS = ("head", "whole", "leak", "head leak", "spill", "whole head")


@pytest.mark.parametrize("seed", range(50))
def test_an_independent_simulation_confirms_every_verdict(seed):
    form, risk = FORMS[seed % 6 if seed % 4 else seed // 4 % 6], ("individual", "joint")[seed // 7 % 2]
    skewed = (lambda mean: stats.gamma(12, scale=mean / 12)) if seed % 5 == 3 else None
    model, prices, law = tank(8, seed, form, skewed)
    plan = stochopt.solve(model, alpha=0.95, risk=risk, time_limit_s=600)
    demand = law.rvs((200_000, 8) if skewed else 200_000, random_state=1)
    levels = simulate_tank(plan.values["on"], demand, form)
    kept = np.hstack([levels >= 1 - 1e-5, levels <= 4])
    reliability = kept.all(axis=1).mean() if risk == "joint" else kept.mean(axis=0).min()
    assert plan.validation.holds and reliability >= 0.95
    assert plan.validation.reliability.estimate == pytest.approx(reliability, abs=0.006)
    assert plan.cost == pytest.approx(prices @ plan.values["on"])
    assert plan.bound is None or plan.bound <= plan.cost


def test_a_local_engine_proves_nothing_and_each_engine_says_what_it_cannot_take():
    model = tank(6, form="head")[0]
    plans = {
        solver: stochopt.solve(model, solver=solver, risk="none") for solver in ("ipopt", "highs", "scip")
    }
    assert [plan.status for plan in plans.values()] == ["feasible", "feasible", "optimal"]
    assert [plan.cost for plan in plans.values()] == pytest.approx([plans["scip"].cost] * 3, rel=1e-4)
    assert (stochopt.solve(model).solver, stochopt.solve(tank(4, form="whole head")[0]).solver) == (
        "ipopt",
        "scip",
    )
    with pytest.raises(stochopt.InputError, match="integer variables; use highs"):
        stochopt.solve(tank(form="whole")[0], solver="ipopt")


def test_infeasible_is_said_only_with_a_proof():
    wide = {"law": lambda mean: stats.norm(mean, 0.5)}
    assert stochopt.solve(tank(24, **wide)[0]).status == "infeasible"
    assert stochopt.solve(tank(24, form="head", **wide)[0]).status == "no_solution"


@pytest.mark.parametrize("solver", ["highs", "clarabel", "scip"])
def test_an_unbounded_model_is_not_called_infeasible(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.limit = pyo.Constraint(expr=m.x[0] <= m.x[1])
    m.cost = pyo.Objective(expr=m.x[0])
    with pytest.raises(stochopt.InputError, match="unbounded"):
        stochopt.solve(stochopt.Model(m), solver=solver)


def first_scenarios(model, count):
    system = stochopt.formulate(model)._system
    return system.planner.uncertainty.law.paths(count, Stream.SCENARIOS.start(0)), system.find_target(
        model.risk.alpha
    )


def test_the_sampled_forms_are_their_extensive_forms():
    model, prices, law = tank(4, risk={"alpha": 0.8, "kind": "joint"})
    demand, target = first_scenarios(model, 12)
    lowest = [
        np.sort(demand.cumsum(axis=1)[list(kept)], axis=0)[-1]
        for kept in itertools.combinations(range(12), 12 - int(12 * (1 - target)))
    ]
    least = min(
        solve_tank_by_hand(prices, law.mean, np.maximum(worst - law.mean.cumsum(), 0), 0) for worst in lowest
    )
    stated = stochopt.formulate(model, "scenarios", scenarios=12).model
    assert pyo.SolverFactory("highs").solve(stated) and stated.cost() == pytest.approx(least)
    # Variables: the pump's four settings, the threshold, and each scenario's excess.
    stored = np.tril(np.ones((4, 4)))
    rows = [np.r_[-stored[t], -1, -np.eye(12)[s]] for s in range(12) for t in range(4)]
    rows.append(np.r_[np.zeros(4), 1, np.full(12, 1 / (12 * (1 - target)))])
    ends = np.r_[(1 - demand.cumsum(axis=1)).ravel(), 0]
    bounds = [(0, 1)] * 4 + [(None, None)] + [(0, None)] * 12
    least = optimize.linprog(np.r_[prices, np.zeros(13)], rows, ends, bounds=bounds).fun
    stated = stochopt.formulate(model, "cvar", scenarios=12).model
    assert pyo.SolverFactory("highs").solve(stated) and stated.cost() == pytest.approx(least)


@pytest.mark.parametrize(("form", "risk"), [("linear", "joint"), ("head", "individual"), ("head", "joint")])
def test_methods_are_compared_on_one_sample(form, risk):
    table = stochopt.compare(tank(6, form=form)[0], risk=risk, alpha=0.9, time_limit_s=600).table
    assert list(table.index[1:]) == ["scenarios", "cvar"] and (table[risk] > 0.9).all()
    assert table["cost"].max() == table.loc["cvar", "cost"] < 1.15 * table["cost"].min()


def test_scenarios_see_what_a_decision_does_to_the_errors():
    model = portfolio(0)[0]
    margins, sampled = (stochopt.solve(model, solver=solver, alpha=0.9) for solver in (None, "scenarios"))
    assert sampled.validation.holds and sampled.cost == pytest.approx(margins.cost, rel=0.08)


def test_affine_rules_see_only_the_past_and_keep_their_bounds(tmp_path):
    model, _, law = tank(12, adaptive=["on"])
    plan, fixed = stochopt.solve(model), stochopt.solve(model, solver="highs")
    assert plan.solver == "affine" and plan.validation.holds and plan.cost < fixed.cost - 0.05
    responses = np.zeros((12, 12))
    for name, (parameter, value) in plan.responses.iterrows():
        responses[int(name[3:-1]), int(parameter[7:-1])] = value
    assert responses.any() and not np.triu(responses).any()
    demand = law.rvs(100_000, random_state=1)
    on = plan.values["on"].to_numpy() + (demand - law.mean) @ responses.T
    levels = 2 + (on - demand).cumsum(axis=1)
    weakest = np.hstack([on >= -1e-5, on <= 1 + 1e-5, levels >= 1 - 1e-5]).mean(axis=0).min()
    assert plan.validation.individual.estimate == pytest.approx(weakest, abs=0.004) and weakest > 0.97
    plan.save(tmp_path)
    assert stochopt.check(model, tmp_path / "schedule.csv").validation.holds
    assert not stochopt.check(model, plan.schedule).validation.holds


def test_pump_and_well_has_its_published_robust_costs(data):
    folder = data / "benchmarks/pump_well"
    for row in pd.read_csv(folder / "por.csv").dropna().iloc[1::3].itertuples():
        model = state_pump_well(folder, row.sigma)
        found = [
            stochopt.solve(model, solver=one, margins=f"sd={row.omega}", samples=200).cost
            for one in ("highs", "affine")
        ]
        assert found == pytest.approx([row.wc, row.nom], abs=0.01)


def test_the_users_model_is_never_changed():
    model = tank(4, form="whole head")[0]

    def describe():
        model.pyomo_model.pprint(text := io.StringIO())
        return re.sub(
            r": +(True|False) : +(Reals|Binary)", "", text.getvalue()
        )  # Pyomo marks every variable stale

    before = describe()
    for solver in ("scip", "cvar"):
        stochopt.solve(model, solver=solver, risk="joint", scenarios=100 if solver == "cvar" else None)
    stochopt.formulate(model).solve()
    assert describe() == before


def test_a_maximum_a_random_limit_and_a_variables_bounds():
    m = pyo.ConcreteModel()
    m.room = pyo.Param(mutable=True, initialize=0)
    m.x = pyo.Var(bounds=(0, m.room))
    m.gain = pyo.Objective(expr=3 * m.x, sense=pyo.maximize)
    model = stochopt.Model(m, random={"room": stats.uniform(10, 10)}, chance=[m.x])
    for solver in ("highs", "scip"):
        plan = stochopt.solve(model, solver=solver, alpha=0.9)
        assert plan.validation.holds and 10.85 < plan.values["x"].item() < 11
        assert plan.details["objective"] == -plan.cost and plan.bound == pytest.approx(-33, abs=0.3)


def test_a_limit_has_its_own_alpha():
    plan = stochopt.solve(tank(risk={"limits": {"floor": {"lower": 0.995}, "top": {"upper": "none"}}})[0])
    (own,) = plan.validation.own_limits
    assert (
        own.holds and 0.995 < own.reliability.estimate < 0.999 and not plan.limits["margin"].iloc[12:].any()
    )


def test_given_scenarios_are_paired_and_count_only_as_many_as_there_are():
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = pyo.Param(mutable=True), pyo.Param(mutable=True), pyo.Var()
    m.enough = pyo.Constraint(expr=m.x >= m.a - m.b)
    m.cost = pyo.Objective(expr=m.x)
    a = np.random.default_rng(0).normal(size=1_000)
    plan = stochopt.solve(stochopt.Model(m, random={"a": a + 5, "b": a}, chance="enough"))
    assert (plan.cost, plan.validation.samples) == (pytest.approx(5), 500)


def test_an_error_that_the_linearisation_misses_is_simulated():
    m = pyo.ConcreteModel()
    m.e, m.x = pyo.Param(mutable=True), pyo.Var()
    m.enough = pyo.Constraint(expr=m.x >= m.e**2)
    m.cost = pyo.Objective(expr=m.x)
    plan = stochopt.solve(stochopt.Model(m, random={"e": stats.norm()}, chance="enough"), alpha=0.9)
    assert plan.validation.holds and 0.9 < stats.chi2(1).cdf(plan.cost) < 0.92


def network(law):
    """Two pipes in parallel share a demand, so two flows are solved together."""
    m = pyo.ConcreteModel()
    m.demand, m.head, m.q = pyo.Param(mutable=True), pyo.Var(bounds=(0, 500)), pyo.Var([0, 1], initialize=1)
    m.continuity = pyo.Constraint(expr=m.q[0] + m.q[1] == m.demand)
    m.loop = pyo.Constraint(expr=m.q[0] * abs(m.q[0]) == 4 * m.q[1] * abs(m.q[1]))
    m.pressure = pyo.Constraint(expr=m.head - m.q[0] * abs(m.q[0]) >= 20)
    m.cost = pyo.Objective(expr=m.head)
    return stochopt.Model(m, random={"demand": law}, states="q", chance="pressure")


def test_states_that_are_solved_together():
    plan = stochopt.solve(network(law := stats.norm(9, 1)))
    reliability = law.cdf(1.5 * np.sqrt(plan.cost - 20))
    assert plan.solver == "ipopt" and plan.values["q"].tolist() == pytest.approx([6, 3])
    assert reliability > 0.97 and plan.validation.individual.estimate == pytest.approx(reliability, abs=0.003)


def test_a_sample_without_a_solution_fails_and_is_named():
    m = pyo.ConcreteModel()
    m.head, m.x, m.q = pyo.Param(mutable=True), pyo.Var(bounds=(0, 9)), pyo.Var(initialize=1)
    m.weir = pyo.Constraint(expr=m.q**2 == m.head)
    m.room = pyo.Constraint(expr=m.q <= m.x)
    m.cost = pyo.Objective(expr=m.x)
    plan = stochopt.solve(stochopt.Model(m, random={"head": stats.norm(1.5, 1)}, states="q", chance="room"))
    assert plan.status == "does_not_hold" and "weir cannot be solved" in plan.warnings[0]
    assert plan.validation.unsolved_share == pytest.approx(stats.norm.cdf(-1.5), abs=0.006)
    json.dumps(plan.summary(), allow_nan=False)


@pytest.mark.parametrize(
    "function",
    [
        pyo.exp,
        pyo.log,
        pyo.log10,
        pyo.sqrt,
        pyo.sin,
        pyo.cos,
        pyo.tan,
        pyo.asin,
        pyo.acos,
        pyo.atan,
        pyo.sinh,
        pyo.cosh,
        pyo.tanh,
        pyo.asinh,
        pyo.atanh,
        abs,
        lambda x: pyo.acosh(1 + x),
        lambda x: pyo.floor(9 * x) + pyo.ceil(7 * x),
        lambda x: 2**x + x**-1 - x**0.3,
        lambda x: pyo.Expr_if(x >= 0.5, x, -x) + pyo.Expr_if(x < 0.3, 1, 0),
    ],
)
def test_the_kernel_works_out_each_function_as_pyomo_does(function):
    m = pyo.ConcreteModel()
    m.e, m.x, m.y = pyo.Param(mutable=True, initialize=0.5), pyo.Var(), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == function(m.e))
    m.limit = pyo.Constraint(expr=m.x >= m.y)
    m.cost = pyo.Objective(expr=m.x)
    model = stochopt.Model(m, random={"e": stats.uniform(0.1, 0.8)}, states="y", chance="limit")
    policy = stochopt.formulate(model, risk="none")._system.planner.make_policy(np.zeros(2))
    draws = np.linspace(0.1, 0.9, 70)
    found = pickle.loads(pickle.dumps(policy)).run(draws[:, None], np.array([1])).values[:, 0]
    assert found.tolist() == pytest.approx(
        [m.e.set_value(draw) or pyo.value(function(m.e)) for draw in draws]
    )


def add(model, **parts):
    for name, part in parts.items():
        model.pyomo_model.add_component(name, part(model.pyomo_model))
    return model.changed(name="changed")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tank(states=["level", "on"]), "do not fix the states"),
        (lambda: tank(states=[]), r"balance\[0\] holds a random parameter but no state"),
        (
            lambda: add(tank()[0], end=lambda m: pyo.Constraint(expr=m.level[11] == 2)),
            "13 equalities hold the 12 states",
        ),
        (
            lambda: add(tank()[0], p=lambda _: pyo.Param(initialize=1)).changed(random={"p": stats.norm()}),
            "p is not mutable",
        ),
        (lambda: tank(law=lambda mean: stats.norm(mean[1:], 1)), "has 11 values, but the parameter has 12"),
        (lambda: tank(law=lambda mean: np.ones((12, 500))), "12 scenarios, a row each"),
        (lambda: tank(law=lambda mean: stats.cauchy(mean)), "finite mean and variance"),
        (lambda: tank(law=lambda mean: stats.norm), "a frozen SciPy distribution"),
        (lambda: tank(chance=["flor"]), "no Constraint or Var 'flor'; it has on, level, balance, floor"),
        (lambda: tank(chance=["balance"]), "is an equality"),
        (lambda: tank(form="head", adaptive=["on"]), "adaptive needs a model that is linear"),
        (lambda: tank(form="whole", adaptive=["on"]), "cannot be an integer"),
        (lambda: tank(alpha=0.9), "alpha"),
        (lambda: add(tank()[0], other=lambda m: pyo.Objective(expr=m.on[0])), "one active objective"),
        (lambda: stochopt.Model(pyo.AbstractModel()), "ConcreteModel"),
        (lambda: stochopt.solve(tank()[0], history=pd.Series()), "history does not apply"),
        (lambda: stochopt.solve(tank()[0], solver="affine"), "no adaptive decisions"),
        (lambda: stochopt.check(tank()[0], {"on": [1, 0]}), "a number for each of its 12 indices"),
        (lambda: stochopt.check(tank()[0], {}), r"no value for on\[0\]"),
        (lambda: stochopt.save(tank()[0], "case.toml"), "no case file"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(stochopt.InputError, match=words):
        make()


def test_limits_that_are_left_at_the_mean_are_named():
    assert "kept at the mean alone: top, level." in " ".join(stochopt.solve(tank(chance=["floor"])[0]).notes)


def test_check_judges_any_decisions():
    model = tank(form="head")[0]
    plan, at_the_mean = stochopt.solve(model), stochopt.solve(model, risk="none")
    for given in (plan, plan.schedule, plan.values, {"on": plan.values["on"].tolist()}):
        checked = stochopt.check(model, given)
        assert (checked.status, checked.cost) == ("feasible", pytest.approx(plan.cost))
    assert stochopt.check(model, at_the_mean).status == "does_not_hold"
    idle = stochopt.check(model, {"on": 0})
    assert idle.status == "violates_limits" and "floor[" in idle.violations[0]


@pytest.mark.slow
def test_the_command_line_and_a_suite_take_a_function(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_tank.py").write_text((TESTS / "support/own_models.py").read_text())
    code, solved = run_json("solve", "my_tank:make_tank", "--set", "risk.alpha=0.9", "--out", "plan")
    assert (code, solved["kind"], solved["validation"]["alpha"]) == (0, "model", 0.9)
    assert {"plan.png", "report.html", "states.csv", "limits.csv"} < {
        path.name for path in Path("plan").iterdir()
    }
    for name in ("schedule.csv", "result.json"):
        code, checked = run_json("check", "my_tank:make_tank", f"plan/{name}", "--alpha", 0.9)
        assert (code, checked["cost"]) == (0, pytest.approx(solved["cost"]))
    assert "States at the mean values" in run("solve", "my_tank:make_tank")[1]
    assert (
        run("compare", "my_tank:make_tank", "--out", "both")[0]
        == run("formulate", "my_tank:make_tank", "--out", "m.lp")[0]
        == 0
    )
    assert "module:function" in run("solve", "plan/result.json")[2]
    Path("suite.toml").write_text(
        'format_version = 1\ntime_limit_s = 60\nalphas = [0.9]\n[[cases]]\nsource = "my_tank:make_tank"'
    )
    assert stochopt.run_suite("suite.toml", "out").table["cost"].item() == pytest.approx(solved["cost"])


@pytest.mark.slow
def test_a_cluster_gives_the_same_validation():
    from distributed import LocalCluster

    model = tank(form="head")[0]
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster,
        stochopt.workers(cluster.scheduler_address),
    ):
        there = stochopt.solve(model).validation
    assert there == stochopt.solve(model).validation


def test_affine_rules_with_integers_match_enumeration():
    def state(opened=None):
        model = tank(4, adaptive=["on"])[0]
        m = model.pyomo_model
        m.open = pyo.Var(m.T, domain=pyo.Binary)
        m.only_if_open = pyo.Constraint(m.T, rule=lambda m, t: m.on[t] <= m.open[t])
        m.cost.expr += 0.3 * sum(m.open.values())
        for t, value in enumerate(opened or ()):
            m.open[t].fix(value)
        return stochopt.solve(model, margins="sd=2", samples=200).cost or np.inf

    assert state() == pytest.approx(min(map(state, itertools.product([0, 1], repeat=4))), rel=1e-4)


def test_a_variables_bounds_are_limits_in_the_order_of_its_index():
    m = pyo.ConcreteModel()
    m.e, m.x, m.y = pyo.Param(mutable=True), pyo.Var([0, 1]), pyo.Var([0, 1], bounds=(0, None))
    m.cost = pyo.Objective(expr=m.y[1] + m.y[0])
    m.law = pyo.Constraint([0, 1], rule=lambda m, t: m.y[t] == m.x[t] + m.e)
    model = stochopt.Model(m, random={"e": stats.norm()}, states="y", chance="y")
    assert stochopt.solve(model, margins=[[1], [2]]).values["y"].tolist() == [1, 2]
