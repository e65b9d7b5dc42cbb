"""Users' own solvers, other engines, and comparing them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from command import run, run_json
from networks import bucket, random_case
from places import FAULTS

import stochopt
from stochopt.solvers import registry

CASE = bucket([1, 2, 3, 1], 250, well={"min_level_m": 1}, error={"relative_sd": 0.1, "correlation_hours": 1})


class Always(stochopt.Solver):
    """Runs every pump."""

    def solve(self, problem, budget):
        return stochopt.Solution(np.ones((problem.steps, len(problem.case.switches))))


class Altered(stochopt.Solver):
    def __init__(self, change, features=()):
        self.change, self.features = change, set(features)

    def solve(self, problem, budget):
        return self.change(registry.make_solver("bnb").solve(problem, budget))


@pytest.fixture(autouse=True)
def no_solvers_left_registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["bnb", "published", "milp", "nlp"])
@pytest.mark.slow
def test_the_built_in_solvers_keep_the_contract(name):
    assert len(stochopt.check_solver(name, 60)) == (5 if name == "published" else 3 + len(stochopt.FEATURES))


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (Always(), "the schedule breaks a limit"),
        (Altered(lambda found: replace(found, bound=found.bound + 1)), "is above the cost of a schedule"),
        (Altered(lambda found: stochopt.Solution(None)), "found no schedule, and there is one"),
        (Altered(lambda found: stochopt.Solution(np.ones(3))), "should be a 4 × 2 array"),
        (Altered(lambda found: found, ["speed"]), "'speed' is not a feature"),
    ],
)
def test_the_contract_test_catches_faults(solver, message):
    with pytest.raises(AssertionError, match=message):
        stochopt.check_solver(solver)


def test_a_registered_solver_is_costed_and_validated_like_any_other():
    stochopt.register_solver("always", Always)
    plan = stochopt.solve(CASE, solver="always")
    assert (plan.solver, plan.status, plan.cost, plan.validation.holds) == ("always", "feasible", 70, True)


def test_a_schedule_that_breaks_a_limit_never_gets_out():
    plan = stochopt.solve(bucket([1] * 8, 10), solver=Always())
    assert (plan.status, plan.cost) == ("no_solution", None)
    assert "tank T falls" in plan.notes[-1]


@pytest.mark.parametrize("solver", [Always(), "published"])
def test_a_feature_that_is_not_taken_is_refused_at_once(solver):
    with pytest.raises(stochopt.InputError, match="takes no start costs and no demand charges"):
        case = bucket([1, 2], pump={"cost_per_start": 1}, tariff={"price_per_kwh": 1, "peak_price_per_kw": 1})
        stochopt.solve(case, solver=solver)


@pytest.mark.slow
def test_entry_points_are_found_and_a_broken_one_harms_no_other(tmp_path, monkeypatch):
    (info := tmp_path / "mine-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[stochopt.solvers]\nmine = test_plugins:Always\nbroken = absent:Solver\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert stochopt.solve(CASE, solver="mine").cost == 70
    code, listed = run_json("solvers")
    found = {row["name"]: (row["available"], row["about"]) for row in listed["solvers"]}
    assert (code, found["mine"], found["broken"][0], found["minlp"][0]) == (
        0,
        (True, "Runs every pump."),
        False,
        True,
    )
    assert {"HiGHS", "SCIP", "Ipopt in CasADi"} <= {engine["name"] for engine in listed["engines"]}
    assert run("solvers", "--check", "mine")[0] == 1


@pytest.mark.parametrize("name", ["appsi_highs", "milp:appsi_highs", "milp:scip", "milp:scip_direct"])
def test_any_engine_that_pyomo_finds_can_be_named(name):
    for case in (bucket([1, 2, 3, 1], 250), random_case(0, tanks=1, steps=3)):
        assert stochopt.solve(case, solver=name).cost == pytest.approx(stochopt.solve(case).cost, rel=1e-3)
    assert stochopt.solve(bucket([1] * 8, 400), solver=name).status == "infeasible"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fast", "no solver 'fast'"),
        ("milp:ls", "Pyomo finds no solver 'ls'"),
        ("bnb:highs", "uses no engine"),
        ("minlp:highs", "linear models only"),
    ],
)
def test_wrong_names_are_explained(name, message):
    with pytest.raises(stochopt.InputError, match=message):
        stochopt.solve(CASE, solver=name)


def test_a_comparison_uses_the_same_samples_and_survives_a_crash():
    case = bucket(
        [3, 3, 2, 1, 1, 2], 200, 2, {"max_starts": 2}, error={"relative_sd": 0.2, "correlation_hours": 2}
    )
    copier = type("Copier", (Altered,), {})(lambda found: found, stochopt.FEATURES)
    found = stochopt.compare(case, [Altered(lambda _: 1 / 0, stochopt.FEATURES), "bnb", "published", copier])
    assert found.table["status"].tolist() == ["error", "optimal", "unsupported", "optimal"]
    assert found.plans["bnb"].validation == found.plans["Copier"].validation
    assert found.plans["bnb"].validation.individual.estimate < 1
    assert "ZeroDivisionError" in found.failures["Altered"]


@pytest.mark.slow
def test_compare_shows_all_six(tmp_path):
    stochopt.save(CASE, tmp_path / "case.toml")
    code, found = run_json("compare", tmp_path / "case.toml", "--out", tmp_path)
    assert code == 0
    assert [row["solver"] for row in found["results"]] == [
        "bnb",
        "published",
        "milp",
        "minlp",
        "nlp",
        "scenarios",
    ]
    assert all(
        row["validation"]["holds"] and row["cost"] >= found["results"][0]["bound"] for row in found["results"]
    )
    assert json.loads((tmp_path / "comparison.json").read_text())["format_version"] == 1
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    code, table, _ = run("compare", tmp_path / "case.toml", "--solver", "bnb,published", "--risk", "none")
    assert (code, "published" in table, "Joint" in table) == (0, True, False)


def test_compare_exits_as_infeasible_only_with_a_proof(tmp_path):
    stochopt.save(bucket([1] * 8, 400), tmp_path / "case.toml")
    assert [
        run("compare", tmp_path / "case.toml", "--solver", names)[0]
        for names in ("published", "published,bnb")
    ] == [4, 3]


def test_formulate_writes_a_file(tmp_path):
    code, written = run_json(
        "formulate", "town-sewage-station", "--solver", "milp", "--out", tmp_path / "town.lp"
    )
    assert (code, written["variables"] > 100) == (0, True)
    assert "tank_balance(23_tunnel)" in (tmp_path / "town.lp").read_text()


@pytest.mark.slow
def test_a_comparison_with_a_node_limit_repeats():
    flags = "compare", "district-tank", "--solver", "bnb", "--risk", "none", "--time-limit", 600
    (_, first), (_, second) = (run_json(*flags, "--node-limit", 2_000) for _ in range(2))
    assert (
        first["results"][0]["cost"] == second["results"][0]["cost"]
        and first["results"][0]["status"] == "feasible"
    )


def test_a_controller_and_a_forecaster_are_named_by_their_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_parts.py").write_text(
        "import forecasting, stochopt\n"
        "class OnePump(stochopt.Controller):\n"
        "    def decide(self, seen):\n"
        "        return stochopt.Decision([1, 0, 0])\n"
        "class Mine(forecasting.SeasonalProfile):\n"
        "    name = 'mine'\n"
    )
    code, found = run_json("validate", "district-tank", "--controller", "my_parts:OnePump", "--samples", 130)
    assert code == 0 and found["controllers"]["my_parts:OnePump"]["starts"] == 1
    code, found = run_json("forecast", FAULTS / "cases/wet-and-dry.csv", "--model", "my_parts:Mine")
    assert code == 0 and [list(weights) for weights in found["weights"].values()] == [["mine"]]
    code, _, said = run("validate", "district-tank", "--controller", "my_parts:Mine")
    assert code == 2 and "subclass of stochopt.Controller" in said
