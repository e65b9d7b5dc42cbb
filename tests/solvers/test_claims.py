"""`optimal`, `infeasible` and bounds are true, and a false one is a loud fault."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from networks import bucket
from places import TESTS

import stochopt
from benchmarks.claims import try_case
from benchmarks.tiny_cases import tiny_case
from formulations.pumping.problem.features import list_features
from stochopt.engines.base import Ending
from stochopt.engines.scip import Scip
from stochopt.solvers.bnb.search import Search
from stochopt.systems.routing.system import RoutingSystem

CASES = TESTS / "faults/cases"
IN_OTHER_TESTS = {
    "price risk",
    "level visits",
    "timed level limits",
    "station flows",
    "power caps",
    "even hours",
    "site meter",
    "water prices",
    "licences",
}


@pytest.mark.parametrize("seed", [*range(60), 535])
@pytest.mark.slow
def test_no_solver_makes_a_false_claim(seed):
    for row in try_case(seed):
        assert (row["false"], row["withdrawn"]) == ([], [])
        assert not (row["solver"] == "bnb" and row["missed"])


def test_the_tiny_cases_mix_the_features_of_pumps_and_valves():
    cases = [tiny_case(seed) for seed in range(60)]
    assert {
        feature for case in cases for feature in list_features(stochopt.Problem(case))
    } == stochopt.FEATURES - IN_OTHER_TESTS
    assert {len(case.tanks) for case in cases} == {1, 2, 3, 4}


@pytest.mark.slow
def test_a_bound_that_is_a_tenth_too_high_is_seen(monkeypatch):
    note = Search._note

    def inflated(search, found, proves=True):
        note(
            search,
            replace(found, bound=found.bound + 0.1 * abs(found.bound))
            if math.isfinite(found.bound)
            else found,
            proves,
        )

    monkeypatch.setattr(Search, "_note", inflated)
    rows = [row for seed in range(30) for row in try_case(seed, ("bnb",)) if row["feasible"]]
    assert sum(bool(row["false"] or row["withdrawn"]) for row in rows) > len(rows) / 3


@pytest.mark.parametrize(("name", "cost"), [("minlp-1", -4.17), ("minlp-2", 3.96), ("minlp-3", 27.44)])
@pytest.mark.slow
def test_minlp_solves_cases_with_flows_that_are_all_but_fixed(name, cost):
    plan = stochopt.solve(
        stochopt.load(CASES / f"{name}.toml"), solver="minlp", time_limit_s=90 if name == "minlp-3" else 30
    )
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(cost, abs=0.005))


@pytest.mark.parametrize("bound", [math.inf, 25.0])
def test_an_engines_false_claim_is_withdrawn(bound, monkeypatch):
    monkeypatch.setattr(Scip, "run", lambda *_, **__: Ending(None, bound))
    with pytest.warns(RuntimeWarning, match="SCIP claimed .* but a schedule costs 20"):
        plan = stochopt.solve(bucket([1, 3, 1, 2], well={"final_level": "at_most_initial"}), solver="minlp")
    assert (plan.status, plan.cost, plan.bound) == ("feasible", pytest.approx(20), None)
    assert "the one that bnb found" in plan.notes[-1]


@pytest.mark.parametrize(("bound", "kept"), [(10 * (1 + 1e-9), True), (10.1, False), (math.inf, False)])
def test_no_bound_is_clamped_but_for_rounding(bound, kept):
    class Boaster(stochopt.Solver):
        def solve(self, problem, budget):
            return stochopt.Solution(np.array([[1.0], [0.0]]), bound)

    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        plan = stochopt.solve(bucket([1, 2]), solver=Boaster())
    assert (plan.status, plan.bound, len(warned)) == (("optimal", 10, 0) if kept else ("feasible", None, 1))


def test_the_bound_of_another_kind_of_case_is_not_clamped_either(monkeypatch):
    solve = RoutingSystem.solve
    monkeypatch.setattr(
        RoutingSystem, "solve", lambda *given: replace(found := solve(*given), bound=1.1 * found.cost)
    )
    with pytest.warns(RuntimeWarning, match="That is a fault"):
        plan = stochopt.solve(stochopt.load("sewer-routing"), risk="none")
    assert (plan.status, plan.bound) == ("feasible", None)
