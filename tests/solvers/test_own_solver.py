"""What a user's own solver gets: the batched evaluator, the seed, and a place in suites."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from command import run, run_json
from networks import bucket, random_case, with_extras
from places import TOP, blocks

import stochopt


@pytest.mark.parametrize("seed", range(30))
def test_a_batch_agrees_with_replaying_each_schedule(seed):
    rng = np.random.default_rng(seed)
    case = with_extras(random_case(seed), rng)
    if seed % 3 == 0:
        case = case.changed(pumps=[pump.changed(min_speed=0.85) for pump in case.pumps])
    problem = stochopt.Problem(case)
    shape = 40, problem.steps, len(case.switches)
    settings = (rng.random(shape) < 0.6) * rng.choice([1.0, 0.9], shape, p=[0.95, 0.05])
    batch = stochopt.replay_many(problem, settings)
    each = [stochopt.replay(problem, one) for one in settings]
    assert batch.acceptable.tolist() == [one.acceptable for one in each]
    assert batch.cost[batch.acceptable] == pytest.approx([one.cost for one in each if one.acceptable])


def test_the_violation_is_the_share_of_the_range_that_is_missed():
    """Without pumping, 500 m3 become 900 and 1,300 in a tank of 1,000. One pump costs 10 kW at each hour's price."""
    batch = stochopt.replay_many(stochopt.Problem(bucket([1, 2], 400)), [[[0], [0]], [[1], [1]]])
    assert batch.violation == pytest.approx([0.3, 0])
    assert batch.cost == pytest.approx([0, 30])


@pytest.mark.parametrize(
    "settings", [np.zeros((2, 1)), np.zeros((0, 2, 1)), [[[np.nan], [1]]], [[[-1], [1]]]]
)
def test_a_batch_of_another_shape_or_of_other_numbers_is_refused(settings):
    with pytest.raises(stochopt.InputError, match="settings should"):
        stochopt.replay_many(stochopt.Problem(bucket([1, 2])), settings)


@pytest.mark.slow
def test_the_manuals_solver_runs_from_a_plain_file_with_three_seeds(tmp_path, monkeypatch):
    page = TOP / "docs/extending.md"
    (tmp_path / "my_solver.py").write_text(blocks(page, "python")[0])
    (tmp_path / "race.toml").write_text(blocks(page, "toml")[0])
    code, printed = run_json(
        "bench", tmp_path / "race.toml", "--out", tmp_path / "race", "--strict", "--jobs", 2
    )
    costs = [row["cost"] for row in printed["rows"] if row["solver"] != "bnb"]
    assert code == 0 and len(set(costs)) == 3
    latex = (tmp_path / "race/summary.tex").read_text("utf-8")
    assert rf"3 of 3 & {np.mean(costs):,.2f} $\pm$ {np.std(costs, ddof=1):,.2f} & {min(costs):,.2f}" in latex
    assert all(len(row["improvements"]) > 1 for row in printed["rows"] if row["solver"] != "bnb")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stochopt.solvers.registry._registered", {})
    monkeypatch.syspath_prepend(tmp_path)
    exec(blocks(page, "python")[1], names := {})
    del sys.modules["my_solver"]
    assert names["table"]["cost"].is_monotonic_increasing


@pytest.mark.slow
def test_a_registered_solver_runs_along_an_axis_and_a_crash_fails_a_strict_run(tmp_path, monkeypatch):
    class AlwaysOn(stochopt.Solver):
        def solve(self, problem, budget):
            if budget.seed == 2:
                raise RuntimeError("an unlucky seed")
            return stochopt.Solution(np.ones((problem.steps, 1)))

    monkeypatch.setattr("stochopt.solvers.registry._registered", {})
    stochopt.register_solver("always-on", AlwaysOn)
    stochopt.save(bucket([1, 2], 200), tmp_path / "bucket.toml")
    (suite := tmp_path / "suite.toml").write_text(
        'format_version = 1\ntime_limit_s = 5\nsolvers = ["always-on"]\nseeds = [1, 2]\n'
        '[axes]\ntariff.price_per_kwh = [1, [3, 4]]\n[[cases]]\nsource = "bucket.toml"'
    )
    with stochopt.workers(2):
        result = stochopt.run_suite(suite, tmp_path / "out")
    assert result.table["status"].tolist() == ["feasible", "crashed"] * 2
    assert result.over_seeds[["case", "plans", "cost_mean"]].to_numpy().tolist() == [
        ["bucket, tariff.price_per_kwh=1", 1, 20],
        ["bucket, tariff.price_per_kwh=[3, 4]", 1, 70],
    ]
    assert [run("bench", suite, "--out", tmp_path / "out", *flag)[0] for flag in ([], ["--strict"])] == [0, 1]


def test_a_constraint_on_a_stations_flow():
    """800 m3 must go. Two pumps would move them in the two cheap hours, but only one may run."""
    case = bucket([1, 1, 5, 5], 200, pumps=2, well={"final_level": "at_most_initial"})
    formulation = stochopt.formulate(case, "milp")
    model = formulation.model
    assert formulation.solve().cost == pytest.approx(40)
    model.main = pyo.Constraint(model.steps, rule=lambda _, t: model.station_flow_m3h[t, "P1"] <= 300)
    assert formulation.solve().cost == pytest.approx(120)
