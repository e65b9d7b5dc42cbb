"""Plans under a law that they do not believe in, weighted scenarios, and figures by sample."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import stochopt
from forecasting import GaussianForecast
from forecasting.reduction import select_scenarios
from formulations.common.limit_errors import PathErrors, make_standard_error
from stochopt import InputError
from stochopt.planning.replication import count_allowed_failures
from tests.support import own_models
from tests.support.command import run, run_json
from tests.support.networks import bucket
from tests.support.systems import basin, fork

ERROR = {"sd_m3h": 100, "correlation_hours": 0}
REST = pd.DataFrame({"P1": [0]})


def well(inflow_m3h=300, **error):
    """At rest it overflows if more than 500 m3 come in its one hour."""
    return bucket([1], inflow_m3h, error=ERROR | error).starting("2024-01-01")


def overflowing(mean_m3h, sd_m3h=100, freedom=None):
    z = (500 - mean_m3h) / sd_m3h
    return stats.t.sf(z * np.sqrt(freedom / (freedom - 2)), freedom) if freedom else stats.norm.sf(z)


def two_hours(mean, sd):
    times = pd.date_range("2024-01-01", periods=2, freq="h")
    return stochopt.Forecast.from_moments(pd.Series(mean, times), sd**2 * np.eye(2))


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        ({"bias": 0.2}, overflowing(360)),
        ({"spread": 2}, overflowing(300, 200)),
        ({"bias": 0.3, "degrees_of_freedom": 3}, overflowing(390, freedom=3)),
        (well(400), overflowing(400)),
        (well(bias=0.3, distribution="student", degrees_of_freedom=3), overflowing(390, freedom=3)),
        (two_hours(420.0, 50), overflowing(420, 50)),
    ],
)
def test_a_schedule_is_judged_by_the_truth_and_costed_by_the_belief(truth, expected):
    plan = stochopt.check(well(), REST, truth=truth, samples=100_000)
    assert 1 - plan.validation.individual.estimate == pytest.approx(expected, abs=0.004)
    assert plan.levels_m["T"].iloc[-1] == pytest.approx(8)
    assert plan.status == "does_not_hold"
    assert plan.breaches["schedule"].mean() == pytest.approx(1 - plan.validation.joint.estimate)


def test_a_truth_equal_to_the_belief_changes_no_sample():
    case = stochopt.load("district-tank")
    schedule = stochopt.solve(case, risk="none").schedule
    own, same = (stochopt.check(case, schedule, samples=500, truth=truth) for truth in (None, case))
    assert np.allclose(own.costs, same.costs) and own.costs.std().iloc[0] > 0


def test_a_plan_is_the_same_whatever_the_truth():
    case = bucket([3, 1, 2, 1], 180, error={"sd_m3h": 30, "correlation_hours": 2})
    believed, surprised = (stochopt.solve(case, truth=truth) for truth in (None, {"bias": 0.5}))
    assert believed.schedule.equals(surprised.schedule)
    assert (believed.validation.holds, surprised.status) == (True, "does_not_hold")


def test_a_stated_bias_moves_the_mean_that_is_planned_for():
    assert stochopt.check(well(bias=0.1), REST).levels_m["T"].iloc[-1] == pytest.approx(8.3)


def test_a_certain_case_can_meet_an_uncertain_truth():
    plan = stochopt.check(bucket([1], 300).starting("2024-01-01"), REST, truth=well())
    assert 1 - plan.validation.individual.estimate == pytest.approx(overflowing(300), abs=0.004)


def test_given_scenarios_are_each_run_once_and_weighted_ones_drawn():
    case = stochopt.load("district-tank")
    schedule = stochopt.solve(case, risk="none").schedule
    drawn = stochopt.draw_scenarios(case, 60, seed=3)
    costed = stochopt.cost_schedules(schedule, drawn)
    plan = stochopt.check(case, schedule, truth=drawn)
    assert (
        np.allclose(plan.costs, costed.cost)
        and (plan.breaches.to_numpy() != costed.within_limits.to_numpy()).all()
    )

    weighted = dataclasses.replace(drawn, weights=[3, 1, *[0] * 58])
    mean = costed.cost.iloc[:2, 0] @ np.array([0.75, 0.25])
    assert stochopt.cost_schedules(schedule, weighted).table["expected_cost"].iloc[0] == pytest.approx(mean)
    assert stochopt.check(case, schedule, truth=weighted).costs.mean().iloc[0] == pytest.approx(
        mean, rel=1e-3
    )


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (bucket([1], 300, well={"area_m2": 50}, error=ERROR).starting("2024-01-01"), 'tanks["T"].area_m2'),
        (basin([1]), "kind"),
        ({"bais": 0.1}, "did you mean bias"),
        ({"degrees_of_freedom": 2}, "greater than 2"),
        (0.05, "found float"),
    ],
)
def test_a_truth_that_would_be_ignored_is_refused(truth, words):
    with pytest.raises(InputError) as refusal:
        stochopt.check(well(), REST, truth=truth)
    assert words in str(refusal.value)


def test_routing_meets_its_truth():
    def sewers(inflow_m3h):
        error = {"sd_m3h": 10, "correlation_hours": 0}
        return fork({"capacity_m3h": 130}, {"capacity_m3h": 1e-3}, inflow_m3h, error, horizon={"steps": 1})

    plan = stochopt.solve(sewers(100))
    for truth in (sewers(120), {"bias": 0.2}):
        found = stochopt.check(sewers(100), plan, truth=truth).validation
        assert found.joint.estimate == pytest.approx(stats.norm.cdf(1), abs=0.01)


@pytest.mark.parametrize("name", ["hillside-irrigation", "frost-protection"])
def test_the_other_kinds_keep_their_plan_and_lose_their_reliability(name):
    case = stochopt.load(name)
    same, wider = (stochopt.solve(case, truth=truth, samples=2000) for truth in (case, {"spread": 2}))
    assert same.cost == wider.cost
    assert same.validation.individual.estimate > 0.96 > 0.93 > wider.validation.individual.estimate
    assert wider.costs.shape == (2000, 1)


def test_a_model_takes_a_law_a_mapping_or_a_model_as_its_truth():
    model, _, law = own_models.tank(steps=4)
    plan = stochopt.solve(model)
    true = stats.multivariate_normal(1.1 * law.mean, law.cov)
    level = 2 + np.cumsum(plan.values["on"].to_numpy() - true.mean)
    sd = np.sqrt(np.diag(law.cov.cumsum(axis=0).cumsum(axis=1)))
    other = own_models.tank(steps=4, random={"demand": true})[0]
    for truth in (true, {"demand": true}, other, {"bias": 0.1}):
        found = stochopt.check(model, plan, truth=truth).validation
        assert found.individual.estimate == pytest.approx(stats.norm.cdf((level - 1) / sd).min(), abs=0.012)
    with pytest.raises(InputError, match="the same model"):
        stochopt.check(model, plan, truth=own_models.tank(steps=4, form="leak")[0])


def test_the_command_line_takes_a_case_a_forecast_or_keys(tmp_path):
    for name, case in (("case", well()), ("true", well(400))):
        stochopt.save(case, tmp_path / f"{name}.toml")
    REST.to_csv(tmp_path / "rest.csv", index=False)
    (tmp_path / "wet.csv").write_text(
        "time,dry p=0.75,wet p=0.25\n2024-01-01 00:00,1,600\n2024-01-01 01:00,1,1\n"
    )
    for truth, expected in (
        (tmp_path / "true.toml", overflowing(400)),
        (tmp_path / "wet.csv", 0.25),
        ("bias=0.2,spread=2", overflowing(360, 200)),
    ):
        code, found = run_json("check", tmp_path / "case.toml", tmp_path / "rest.csv", "--truth", truth)
        assert (code, 1 - found["validation"]["joint"]["estimate"]) == (5, pytest.approx(expected, abs=0.01))
    assert run("check", tmp_path / "case.toml", tmp_path / "rest.csv", "--truth", "bias=much")[0] == 2


def test_a_comparison_pairs_its_samples():
    found = stochopt.compare(
        stochopt.load("district-tank"), "bnb", margins=["sd=0", "sd=3"], samples=400, node_limit=9000
    )
    paired = found.costs.iloc[:, 0] - found.costs.iloc[:, 1]
    row = found.differences.iloc[0]
    half_width = 1.96 * stats.sem(paired)
    assert [row["cost_low"], row["cost_high"]] == pytest.approx(
        paired.mean() + np.array([-1, 1]) * half_width, rel=1e-4
    )
    assert row["breaches_low"] > 0


def scenarios(weights):
    times = pd.date_range("2024-01-01", periods=2, freq="h")
    return stochopt.Forecast.from_paths(pd.DataFrame([[100, 450, 650.0]] * 2, times), weights)


@pytest.mark.parametrize(("storm", "runs"), [(0.01, 0), (0.1, 1)])
def test_a_scenario_counts_by_its_weight(storm, runs, tmp_path):
    forecast = scenarios([0.5, 0.5 - storm, storm])
    assert forecast.mean.iloc[0] == pytest.approx(275 + 200 * storm)
    forecast.save(tmp_path)
    for given in (forecast, stochopt.read_forecast(tmp_path / "paths.csv")):
        plan = stochopt.solve(well(), forecast=given)
        assert (plan.schedule["P1"].iloc[0], plan.validation.holds) == (runs, True)


@pytest.mark.parametrize("weights", [[1, 1], [1, -1, 1], [0, 0, 0], [1, np.nan, 1]])
def test_weights_that_are_no_probabilities_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        scenarios(weights)


@pytest.mark.parametrize("seed", range(4))
def test_each_selected_scenario_lowers_the_distance_most(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(9, 2)), rng.dirichlet(np.ones(9))
    kept, shares = select_scenarios(points, weights, 3)

    def measure(rows):
        return sum(
            w * min(np.linalg.norm(p - points[row]) for row in rows)
            for p, w in zip(points, weights, strict=True)
        )

    for count in (1, 2, 3):
        assert measure(kept[:count]) == pytest.approx(
            min(measure([*kept[: count - 1], row]) for row in range(9))
        )
    assert shares.sum() == pytest.approx(1) and (shares >= weights[kept]).all()


def test_a_reduced_forecast_is_judged_on_the_whole():
    few = two_hours(350.0, 100).reduced(3)
    assert few.distribution.members.max() < 500
    plan = stochopt.check(well(), REST, forecast=few)
    assert 1 - plan.validation.joint.estimate == pytest.approx(overflowing(350), abs=0.006)
    assert stochopt.solve(well(), forecast=few).schedule["P1"].iloc[0] == 1
    drawn = stochopt.draw_scenarios(well(), 200).reduced(5)
    assert len(drawn) == 5 and drawn.weights @ drawn.flow_m3h[:, 0, 0] == pytest.approx(300, abs=25)


@pytest.mark.parametrize(("radius", "alpha"), [(0, 0.9), (0.003, 0.97), (0.05, 0.9), (0.05, 0.97)])
def test_a_wasserstein_margin_takes_the_radius_to_move_the_tail_onto_it(radius, alpha):
    def moved(margin):
        return integrate.quad(lambda x: (margin - x) * stats.norm.pdf(x), stats.norm.ppf(alpha), margin)[0]

    expected = optimize.brentq(lambda m: moved(m) - radius, stats.norm.ppf(alpha), 20)
    rule = stochopt.WassersteinMargins(radius)
    assert rule.margins(make_standard_error("x", 0), alpha) == pytest.approx(expected, rel=1e-4)
    paths = GaussianForecast(np.zeros(1), 4 * np.eye(1)).paths(200_000, np.random.default_rng(0))
    assert rule.margins(PathErrors(["x"], range(1), paths), alpha) == pytest.approx(2 * expected, rel=0.01)


def test_the_wasserstein_rule_has_a_name():
    plans = stochopt.compare(well(), "bnb", margins=["wasserstein=0", "wasserstein=0.01"]).plans
    assert [plan.schedule["P1"].iloc[0] for plan in plans.values()] == [0, 1]


def test_replications_allow_for_bad_luck():
    failures = count_allowed_failures(0.97, 500, 10, 5)
    chances = [(10 * stats.binom.sf(k, 500, 0.03)) ** 5 for k in (failures, failures - 1)]
    assert chances[0] <= 0.05 < chances[1]


def test_the_gap_by_replication_covers_the_true_gap():
    model = own_models.tank(steps=6)[0]
    best = stochopt.solve(model, margins=f"sd={stats.norm.ppf(0.97)}").cost
    plan = stochopt.solve(model, solver="cvar", replications=5)
    assert 0.005 < 1 - best / plan.cost <= plan.sampling_gap.high < 0.15
    assert plan.summary()["sampling_gap"]["low"] == 0
    with pytest.raises(InputError, match="belongs to the solvers"):
        stochopt.solve(model, replications=5)


def test_a_pumping_sample_has_a_gap_by_replication():
    case = bucket([3, 1, 2, 1], 180, error={"sd_m3h": 30, "correlation_hours": 2})
    plan = stochopt.solve(case, solver="scenarios", scenarios=100, replications=3)
    assert plan.cost == stochopt.solve(case).cost and plan.sampling_gap.high < 1e-3
