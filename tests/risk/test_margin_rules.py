"""Margin rules, the errors that they see, and limits that have an alpha of their own."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from command import run_json
from networks import bucket
from scipy import stats

import stochopt
from stochopt.bench.suite import read_suite

ERROR = {"sd_m3h": 10, "correlation_hours": 0}
SD_M3 = 10 * np.sqrt(np.arange(1, 13))
RULE_FILE = """
import stochopt

class Thrice(stochopt.MarginRule):
    def margins(self, errors, alpha):
        return 3 * errors.sd
"""


def fine(error=ERROR, **keys):
    """Small pumps and prices that fall, so that the plan hugs the upper margin."""
    return bucket(np.linspace(2, 1, 12), pumps=30, pump={"fixed_flow_m3h": 5}, error=error, **keys)


def margins_m3(plan):
    low, high = (table["T"].to_numpy()[1:] for table in plan.level_range_m)
    return 100 * low, 100 * (10 - high)


@pytest.mark.parametrize(
    ("rule", "sds"),
    [
        ("cantelli", math.sqrt(0.97 / 0.03)),
        ("sd=2.5", 2.5),
        (stochopt.SdMargins(0), 0),
        (lambda errors, alpha: alpha * errors.sd, 0.97),
        (4 * SD_M3[:, None], 4),
    ],
)
def test_a_rule_is_used_just_as_it_is(rule, sds):
    plan = stochopt.solve(fine(), margins=rule)
    assert np.array(margins_m3(plan)) == pytest.approx(np.tile(sds * SD_M3, (2, 1)), abs=1e-3)
    assert plan.validation.holds == (sds > 2) and not plan.notes
    # A plan that does not hold has no gap, and a cautious one is not the best that does.
    assert (plan.status, plan.bound is None) == (("does_not_hold", True) if sds < 2 else ("feasible", False))


@pytest.mark.parametrize("rule", ["normal", "paths"])
def test_quantiles_are_tuned_to_hold_and_cost_less_than_cantelli(rule):
    plan = stochopt.solve(fine(), margins=rule)
    assert plan.validation.holds and plan.validation.individual.estimate < 0.985
    assert plan.options["margins"] == rule
    assert plan.bound <= plan.cost < stochopt.solve(fine(), margins="cantelli").cost


def test_under_joint_risk_a_fixed_rule_gets_booles_share():
    asked = []
    stochopt.solve(fine(), risk="joint", margins=lambda errors, alpha: asked.append(alpha) or 0)
    assert set(asked) == {1 - (1 - 0.97) / 24}


def test_margins_that_leave_no_room_prove_nothing():
    plan = stochopt.solve(fine(), margins="sd=20")
    assert plan.status == "no_solution" and "not ruled out" in plan.notes[-1]
    assert plan.diagnosis.tank == "T"


def test_the_bound_is_for_alpha_itself():
    # The cheapest plan that keeps each limit at 0.97 has exactly the margins of that quantile.
    least = stochopt.solve(fine(), margins=stochopt.SdMargins(float(stats.norm.ppf(0.97)))).cost
    plan = stochopt.solve(fine(), samples=1_000)
    assert plan.bound == pytest.approx(least, rel=2e-4) and plan.status == "feasible"
    assert plan.approximate_bound == pytest.approx(plan.cost, rel=2e-4) and plan.cost > 1.001 * least
    assert "each level limit kept at 0.97" in plan.bound_rests_on


def test_margins_that_are_too_wide_are_narrowed():
    # The lower tail of a lognormal inflow is far shorter than a normal law has it, and paid pumping nears it.
    error = {"relative_sd": 0.8, "correlation_hours": 100, "distribution": "lognormal"}
    case = bucket([-1] * 3, pumps=30, pump={"fixed_flow_m3h": 10}, error=error, well={"max_level_m": 30})
    plan = stochopt.solve(case, margins="normal")
    assert "narrowed" in plan.notes[-1] and plan.validation.holds
    assert plan.cost < stochopt.solve(case, margins="sd=1.95").cost


def test_the_covariance_of_the_levels():
    plan = stochopt.solve(fine())
    steps = np.arange(1, 13)
    assert plan.level_covariance_m2.to_numpy() == pytest.approx(
        0.01 * np.minimum.outer(steps, steps), rel=1e-4
    )
    assert plan.level_covariance_m2.index[0] == (plan.levels_m.index[1], "T")
    with pytest.raises(stochopt.InputError, match="no errors"):
        _ = stochopt.solve(fine(), risk="none").level_covariance_m2


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["district-tank", "hillside-irrigation", "city-sewers", "frost-protection"])
def test_every_kind_takes_a_rule_and_shows_it_consistent_errors(name):
    seen = []
    case = stochopt.load(name)
    loose = stochopt.solve(
        case, margins=lambda errors, alpha: seen.append(errors) or 0.5 * errors.sd, samples=2_000
    )
    tight = stochopt.solve(case, margins="sd=1.5", samples=2_000)
    assert loose.cost < tight.cost
    assert loose.validation.individual.estimate < tight.validation.individual.estimate
    errors = seen[0]
    assert np.sqrt(np.diag(errors.covariance)) == pytest.approx(errors.sd.ravel(), abs=1e-6)
    assert errors.paths.std(axis=0) == pytest.approx(errors.sd, rel=0.06, abs=1e-6)
    assert stochopt.solve(case, margins=0.0, samples=200).cost == pytest.approx(
        stochopt.solve(case, risk="none").cost, rel=0.01
    )


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("chebyshev", "no margin rule 'chebyshev'"),
        ("sd=two", "needs a number"),
        ("sd=-1", "0 or more"),
        ("sd=nan", "0 or more"),
        ("nowhere:Rule", "no nowhere.py in the working folder"),
        ("json:Rule", "json has no Rule"),
        ("json:JSONDecoder", "subclass of stochopt.MarginRule"),
        (stochopt.SdMargins, "needs arguments"),
        (np.ones(12), r"fit the shape \(2, 12, 1\)"),
        (-1.0, "from 0 up"),
        (lambda errors, alpha: None, "from 0 up"),
        ({"a": 1}, "should be numbers"),
    ],
)
def test_a_wrong_rule_is_refused(rule, message):
    with pytest.raises(stochopt.InputError, match=message):
        stochopt.solve(fine(), margins=rule)


def test_a_rule_that_cannot_apply_is_not_dropped_in_silence():
    assert "cantelli has no effect" in stochopt.solve(fine(), risk="none", margins="cantelli").notes[-1]
    with pytest.raises(stochopt.InputError, match="no meaning for scenarios"):
        stochopt.solve(fine(), solver="scenarios", margins="cantelli")


@pytest.mark.slow
def test_rules_are_compared_and_formulated():
    table = stochopt.compare(fine(), margins=["sd=1", "normal", "cantelli"]).table
    assert list(table.index) == ["bnb, sd=1", "bnb, normal", "bnb, cantelli"]
    assert table["cost"].is_monotonic_increasing and list(table["holds"]) == [False, True, True]
    model = stochopt.formulate(fine(), "milp", margins="sd=3").model
    assert model.level_limits[11, "T", "high"].ub == pytest.approx(1 - 3 * SD_M3[-1] / 1000)


@pytest.mark.slow
def test_a_rule_from_a_plain_file_runs_on_the_command_line_and_in_a_suite(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "thrice_rule.py").write_text(RULE_FILE)
    stochopt.save(fine(), "case.toml")
    _, printed = run_json("solve", "case.toml", "--margins", "thrice_rule:Thrice")
    assert (printed["margins"], printed["cost"]) == ("Thrice", stochopt.solve(fine(), margins="sd=3").cost)
    suite = 'format_version = 1\ntime_limit_s = 5\nmargins = ["thrice_rule:Thrice"]\n[[cases]]\nsource = "case.toml"'
    (tmp_path / "suite.toml").write_text(suite)
    monkeypatch.chdir(tmp_path.parent)
    assert "thrice_rule.py" in read_suite(tmp_path / "suite.toml")[1][0].files
    assert list(stochopt.run_suite(tmp_path / "suite.toml", tmp_path / "out").table["cost"]) == [
        printed["cost"]
    ]


@pytest.mark.sweep
@pytest.mark.parametrize("solver", ["bnb", "scenarios"])
@pytest.mark.parametrize("kind", ["individual", "joint"])
def test_a_limit_keeps_its_own_alpha(kind, solver):
    risk = {"kind": kind, "alpha": 0.8, "limits": {"T": {"max_level": 0.995}}}
    plan = stochopt.solve(fine(risk=risk), solver=solver, time_limit_s=10)
    (own,) = plan.validation.own_limits
    reached = stats.norm.cdf((1000 - 100 * plan.levels_m["T"].to_numpy()[1:]) / SD_M3).min()
    assert plan.validation.holds and 0.995 < reached < 0.999
    assert (own.id, own.limit, own.reliability.estimate) == (
        "T",
        "max_level",
        pytest.approx(reached, abs=0.002),
    )
    assert plan.validation.joint.estimate == 1  # the lower limit is all that is left of it


@pytest.mark.parametrize("solver", ["bnb", "scenarios"])
def test_a_limit_without_an_alpha_is_kept_at_the_mean_alone(solver):
    plan = stochopt.solve(fine(risk={"limits": {"T": {"max_level": "none"}}}), solver=solver)
    assert (
        plan.cost == pytest.approx(stochopt.solve(fine(), risk="none").cost, rel=1e-3)
        and plan.validation.holds
    )


@pytest.mark.slow
def test_the_final_level_may_have_an_alpha(tmp_path):
    case = fine(well={"final_level": "at_most_initial"})
    stochopt.save(case, path := tmp_path / "case.toml")
    _, printed = run_json("solve", path, "--set", "risk.limits.T.final_level=0.9", "--out", tmp_path / "out")
    end_m3 = 100 * pd.read_csv(tmp_path / "out/levels_m.csv")["T"].iloc[-1]
    assert 0.9 < stats.norm.cdf((500 - end_m3) / SD_M3[-1]) < 0.94 and printed["validation"]["holds"]
    assert json.loads((tmp_path / "out/result.json").read_text())["input"]["risk"]["limits"] == {
        "T": {"final_level": 0.9}
    }
    strict = case.changed(risk={"limits": {"T": {"final_level": 0.9}}})
    found = stochopt.check(strict, stochopt.solve(case).schedule).validation
    assert not found.holds and found.own_limits[0].reliability.estimate == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_a_pressure_keeps_its_own_alpha():
    case = stochopt.load("district-tank")
    (limit,) = stochopt.Problem(case).stated_limits.keys
    plan = stochopt.solve(case.changed(risk={"limits": {limit.id: {limit.name: 0.99}}}))
    assert plan.validation.holds and plan.validation.own_limits[0].limit == "min_pressure"


def test_controllers_keep_a_limits_own_alpha():
    def reached(limits):
        well = {"initial_level_m": 9}
        case = bucket([2] * 3 + [1] * 21, pumps=30, pump={"fixed_flow_m3h": 20}, error=ERROR, well=well)
        case = case.changed(risk={"alpha": 0.7, "limits": limits})
        found = stochopt.validate_controllers(case, "open-loop", samples=500)
        return found.table["overflow_m3"].iloc[0]

    assert reached({"T": {"max_level": 0.99}}) < reached({}) / 5 < reached({"T": {"max_level": "none"}}) / 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hillside-irrigation", "city-sewers"])
def test_other_kinds_have_limits_of_their_own_alpha(name):
    case = stochopt.load(name)
    usual = stochopt.solve(case, alpha=0.8, samples=5_000)
    words = usual.validation.weakest.split()
    limit = {"lower": "min_volume", "upper": "max_volume", "capacity": "capacity"}[words[0]]
    element = " ".join(words[words.index("of") + 1 : words.index("at")])
    plan = stochopt.solve(
        case.changed(risk=case.risk.changed(alpha=0.8, limits={element: {limit: 0.95}})), samples=5_000
    )
    assert plan.validation.holds and plan.validation.own_limits[0].reliability.low >= 0.95
    assert plan.cost > usual.cost


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"X": {"max_level": 0.9}}, "'X' has no limit"),
        ({"T": {"final_level": 0.9}}, "it has min_level, max_level"),
        ({"T": {"max_level": 97}}, "from 0.5 to below 1"),
    ],
)
def test_a_wrong_limit_is_refused(limits, message):
    with pytest.raises(stochopt.InputError, match=message):
        stochopt.solve(fine(risk={"limits": limits}))
