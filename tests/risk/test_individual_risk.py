import numpy as np
import pandas as pd
import pytest
from networks import bucket, link
from scipy import stats

import stochopt
from formulations.common.margin_rules import QuantileRule
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.statistics import compute_binomial_interval
from stochopt.systems.pumping import system as planning

OFF = pd.DataFrame({"P1": [0, 0, 0, 0]})


def errors_of(case, on=False):
    problem = Problem(case)
    schedule = np.full((problem.steps, len(case.pumps)), on)
    return VolumeErrors(problem, Uncertainty(problem), schedule, np.random.default_rng(0))


def fine_steps(error, **keys):
    """Small pumps and prices that fall, so that the plan hugs the upper margin."""
    return bucket(np.linspace(2, 1, 12), pumps=30, pump={"fixed_flow_m3h": 5}, error=error, **keys)


@pytest.mark.parametrize(("hours", "growth"), [(0, np.sqrt([1, 2, 3, 4])), (1e9, np.arange(1, 5))])
def test_margins_follow_the_covariance(hours, growth):
    errors = errors_of(bucket([1] * 4, error={"sd_m3h": 10, "correlation_hours": hours}))
    assert QuantileRule().margins(errors, 0.97)[:, 0] == pytest.approx(1.880794 * 10 * growth, rel=1e-5)


def test_margins_include_parameter_variance():
    # q = sqrt((h0 - 15) / 1000) = 0.1, so dq/dh0 = 1 / 200, and an sd of 0.2 m gives 3.6 m3 in an hour.
    pump = link("P", "T", "out", head_m_by_flow_m3s=[25, 0, -1000], power_kw_by_flow_m3s=[1])
    pump["head_covariance"] = [[0.04, 0, 0], [0, 0, 0], [0, 0, 0]]
    assert errors_of(bucket([1]).changed(pumps=[pump]), on=True).sd.ravel() == pytest.approx([3.6], rel=1e-3)


def test_linearised_spread_matches_the_nonlinear_one():
    problem = Problem(stochopt.load("sewage-station"))
    uncertainty, on = Uncertainty(problem), np.tile([True, True, True, False, False], (24, 1))
    volumes = simulate(problem, on, uncertainty.draw(8000, np.random.default_rng(1))).volume_m3[:, :, 0]
    assert VolumeErrors(problem, uncertainty, on, np.random.default_rng(0)).sd.ravel() == pytest.approx(
        volumes.std(axis=0), rel=0.03
    )


def test_skewed_errors_get_unequal_margins():
    case = bucket([1], error={"relative_sd": 0.5, "correlation_hours": 0, "distribution": "lognormal"})
    law = stats.lognorm(np.sqrt(np.log(1.25)), scale=100 / np.sqrt(1.25))
    assert QuantileRule().margins(errors_of(case), 0.97).ravel() == pytest.approx(
        [100 - law.ppf(0.03), law.ppf(0.97) - 100], rel=0.04
    )


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_the_band_of_one_repeated_error_is_two_sided(distribution):
    error = {"sd_m3h": 1, "correlation_hours": 1e12, "distribution": distribution}
    band = errors_of(bucket([1] * 3, error=error)).find_band(0.95)
    assert band[:, 0, 0] == pytest.approx([1.96, 1.96], rel=0.04)


def test_monte_carlo_matches_the_normal_law():
    # The last volume is N(900, 100²) against a limit of 1,000.
    case = bucket([1] * 4, error={"sd_m3h": 50, "correlation_hours": 0})
    found = stochopt.check(case, OFF, samples=100_000).validation
    joint = stats.multivariate_normal(
        [600, 700, 800, 900], 2500 * np.minimum.outer(*[np.arange(1, 5)] * 2)
    ).cdf([1000] * 4)
    assert found.individual.low < stats.norm.cdf(1) < found.individual.high
    assert found.joint.low < joint < found.joint.high
    assert (found.holds, found.weakest) == (False, "upper limit of T at 04:00")


def test_an_estimate_above_alpha_is_not_enough():
    case = bucket([1] * 4, error={"sd_m3h": 24, "correlation_hours": 0})
    found = stochopt.check(case, OFF, samples=300).validation
    assert found.individual.estimate > 0.97 > found.individual.low
    assert not found.holds


def test_expected_cost_and_its_interval():
    found = stochopt.check(
        bucket([1] * 4, pump={"power_relative_sd": 0.1}), OFF + 1, samples=10_000
    ).validation
    assert found.expected_cost.estimate == pytest.approx(40, abs=0.15)
    assert found.expected_cost.high - found.expected_cost.low == pytest.approx(2 * 1.96 * 4 / 100, rel=0.03)


@pytest.mark.parametrize("successes", [0, 17, 200])
def test_binomial_interval(successes):
    found, exact = (
        compute_binomial_interval(successes, 200, 0.025, 0.025),
        stats.binomtest(successes, 200).proportion_ci(),
    )
    assert (found.low, found.high) == pytest.approx(tuple(exact))


@pytest.mark.slow
def test_margins_widen_until_fresh_samples_hold(monkeypatch):
    seeds, validate = [], planning.validate
    monkeypatch.setattr(
        planning, "validate", lambda *args: seeds.append(args[4].spawn_key) or validate(*args)
    )
    error = {"relative_sd": 0.5, "correlation_hours": 1, "distribution": "lognormal"}
    case = fine_steps(
        error, risk={"margins": "normal", "alpha": 0.99}, well={"max_level_m": 20, "initial_level_m": 15}
    )
    plan = stochopt.solve(case)
    assert "widened" in plan.notes[-1]
    assert plan.validation.individual.low >= 0.99
    assert len(set(seeds)) == len(seeds) > 1


@pytest.mark.slow
def test_more_certainty_costs_more():
    case = fine_steps({"sd_m3h": 20, "correlation_hours": 1})
    plans = [stochopt.solve(case, risk=risk) for risk in ("none", "individual", "joint")]
    assert plans[0].cost < plans[1].cost < plans[2].cost
    assert plans[0].validation is None
    assert plans[2].validation.joint.low >= 0.97


@pytest.mark.slow
def test_a_seed_repeats_and_another_differs():
    case = fine_steps({"sd_m3h": 20, "correlation_hours": 1})
    first, again, other = (stochopt.solve(case, seed=seed).validation for seed in (1, 1, 2))
    assert first == again != other


def test_infeasible_names_tank_time_and_shortfall():
    # 500 + 3 x (400 - 200) is 100 over the top.
    found = stochopt.solve(bucket([1] * 5, inflow_m3h=400)).diagnosis
    assert (found.tank, found.time, found.shortfall_m3) == ("T", "03:00", pytest.approx(100))


def test_the_highest_alpha_can_be_met():
    # With the pump always on, the last volume is N(900, 100²), so 0.841 is the most there is.
    case = bucket([1] * 4, inflow_m3h=300, error={"sd_m3h": 50, "correlation_hours": 0})
    plan = stochopt.solve(case)
    assert plan.status == "infeasible"
    assert 0.82 < plan.diagnosis.highest_alpha < 0.842
    assert stochopt.solve(case, alpha=plan.diagnosis.highest_alpha).validation.holds


def test_too_few_samples_are_refused():
    with pytest.raises(stochopt.InputError, match="between 122"):
        stochopt.solve(stochopt.load("sewage-station"), samples=100)
