"""Controllers under other laws, beside a lower bound, on many stations, and in suites."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import stochopt
from benchmarks import risky_cases
from stochopt import Controller, Decision, InputError
from tests.support.command import run, run_json
from tests.support.networks import bucket

ERROR = {"sd_m3h": 25, "correlation_hours": 2}


class Keeps(Controller):
    def __init__(self, schedule):
        self.schedule = np.array(schedule)
        self.name = str(schedule)

    def decide(self, seen):
        return Decision(self.schedule[seen.step])


class Believes(Controller):
    def decide(self, seen):
        assert seen.step or seen.expected(1)[1][0, 0] == pytest.approx(150)
        return Decision([1])


def test_a_controller_keeps_its_belief_and_meets_the_truth():
    case = bucket([1, 1], 150, error=ERROR)
    found = stochopt.validate_controllers(case, Believes(), truth={"bias": 1, "spread": 0}, samples=5)
    assert found.steps("Believes")["T level_m"].tolist() == pytest.approx([6, 7])
    assert found.costs.shape == (5, 1) and "takes 122 to show" in found.notes[-1]


def test_a_plan_runs_as_a_controller_on_the_same_scenarios():
    case = stochopt.load("district-tank")
    plan = stochopt.solve(case, risk="none")
    drawn = stochopt.draw_scenarios(case, 40)
    found = stochopt.validate_controllers(case, [plan, "threshold"], truth=drawn)
    keeps = stochopt.cost_schedules(plan.schedule, drawn).within_limits.iloc[:, 0]
    assert (found.breaches["bnb"] != keeps).all() and 0 < keeps.sum() < 40
    assert found.costs.mean().tolist() == pytest.approx(found.table["cost"].tolist())
    assert found.differences.loc[("bnb", "threshold"), "cost_high"] < 0


@pytest.mark.parametrize("peak_price", [0, 0.7])
def test_the_bound_of_fixed_flows_is_the_linear_programme(peak_price):
    prices = np.array([3, 1, 4, 0.5, 2])
    case = bucket(prices, 190, pumps=2, error=ERROR, well={"max_level_m": 7})
    case = case.changed(tariff=case.tariff.changed(peak_price_per_kw=peak_price))
    drawn = stochopt.draw_scenarios(case, 6)
    found = stochopt.validate_controllers(case, "threshold", truth=drawn, bound=True)
    worth = prices.mean() * 10 / 200  # of a m3 that is pumped out
    sums = np.c_[200 * np.tri(5), np.zeros(5)]
    for inflow_m3h, bound in zip(drawn.flow_m3h[:, 0], found.bounds, strict=True):
        stored_m3 = 500 + inflow_m3h.cumsum()
        rows = np.vstack([sums, -sums, np.c_[np.eye(5), -np.ones(5)]])
        limits = np.r_[stored_m3, 700 - stored_m3, np.zeros(5)]
        least = linprog(np.r_[10 * prices - 200 * worth, 10 * peak_price], rows, limits, bounds=(0, 2)).fun
        assert bound == pytest.approx(least + worth * inflow_m3h.sum(), rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_schedule_and_no_policy_beats_the_bound(seed):
    case = risky_cases.state_case(risky_cases.draw_station(seed))
    ways = list(itertools.product([0, 1], repeat=2))
    schedules = list(itertools.product(ways, repeat=case.horizon.steps))
    drawn = stochopt.draw_scenarios(case, 3, seed=seed)
    costed = stochopt.cost_schedules(np.array(schedules, float)[:: 7 + seed], drawn)
    promising = {
        int(k) * (7 + seed)
        for _, row in costed.cost.where(costed.within_limits).iterrows()
        for k in row.nsmallest(8).index
    }
    controllers = [*(Keeps(schedules[k]) for k in promising), "policy", "affine", "tree", "threshold"]
    found = stochopt.validate_controllers(case, controllers, truth=drawn, bound=True)
    above = found.costs.sub(found.bounds, axis=0).where(~found.breaches)
    assert 0 <= above.min().min() < 0.25 * found.bounds.mean()


def test_a_sample_that_nothing_can_keep_is_bound_with_its_spill():
    case = bucket([1, 3], 900, error=ERROR)
    found = stochopt.validate_controllers(case, Keeps([[1], [0]]), samples=4, bound=True)
    assert found.bounds.tolist() == pytest.approx(found.costs.iloc[:, 0].tolist(), rel=2e-4)
    assert found.table["gap"].isna().all() and "In 4 sample(s) no operation" in found.notes[-1]


def test_the_command_gives_the_bound_and_the_samples(tmp_path):
    arguments = "validate", "district-tank", "--controller", "policy,affine", "--bound", "--samples", 20
    code, found = run_json(*arguments, "--truth", "bias=0.05", "--out", tmp_path)
    assert code == 0 and found["lower_bound"].keys() == {"estimate", "low", "high"}
    assert all(0 < one["gap"] < 0.06 for one in found["controllers"].values())
    assert pd.read_csv(tmp_path / "costs.csv").shape == (20, 3) and len(found["differences"]) == 1
    assert "policy less affine" in run(*arguments)[1]


def test_an_inp_file_says_why_it_has_no_bound():
    case = stochopt.load("tests/village.inp").with_demand_error(0.1)
    found = stochopt.validate_controllers(case, "baseline", samples=3, bound=True)
    assert found.lower_bound is None and "EPANET is the plant" in found.notes[-1]


@pytest.mark.slow
def test_many_stations_keep_all_their_modes():
    case = stochopt.generate(13, pumps_a_station=1, junctions_a_zone=2, steps=12, seed=2)
    found = stochopt.validate_controllers(case, ["mpc", "affine"], samples=12, bound=True)
    assert not any("configurations" in note for note in found.notes)
    assert (found.table["gap"].between(0, 0.12)).all() and not found.breaches["mpc"].any()
    with pytest.raises(InputError, match="too many separate zones"):
        stochopt.validate_controllers(case, "policy")


@pytest.mark.slow
def test_a_suite_runs_solvers_controllers_and_backtests_under_each_truth(tmp_path):
    case = bucket([3, 1, 2, 1] * 6, 180, error=ERROR | {"sd_m3h": 10}).starting("2024-02-01")
    stochopt.save(case, tmp_path / "well.toml")
    times = pd.date_range("2024-01-01", "2024-02-04", freq="h", name="time")
    pd.Series(np.random.default_rng(0).normal(180, 9, len(times)), times, name="m3/h").to_csv(
        tmp_path / "in.csv"
    )
    (tmp_path / "suite.toml").write_text(
        """format_version = 1
        time_limit_s = 5
        solvers = ["bnb"]
        controllers = ["policy --samples 300"]
        backtests = ["threshold --history in.csv --model profile"]
        truths = ["default", "bias=0.3"]
        cases = [{ source = "well.toml" }]"""
    )
    table = stochopt.run_suite(tmp_path / "suite.toml", tmp_path / "out").table
    assert table["status"].tolist() == ["feasible", "feasible", "feasible", "does_not_hold", "does_not_hold"]
    own = stochopt.validate_controllers(case, "policy", samples=300, truth={"bias": 0.3}, bound=True)
    joint = own.validation["policy"].joint
    keys = ["cost", "reliability", "reliability_low"]
    assert table.loc[4, keys].tolist() == pytest.approx(
        [own.table.loc["policy", "cost"], joint.estimate, joint.low]
    )
    # A gap is over the samples that keep the limits, and under that bias none does.
    assert table["gap"].isna()[4] and table.loc[1, "gap"] > 0
    assert table.loc[2, "reliability_low"] == pytest.approx(0.025 ** (1 / 3))
    assert (tmp_path / "out/reliability.pdf").read_bytes().startswith(b"%PDF")
    assert "Joint reliability" in (tmp_path / "out/table.tex").read_text()
