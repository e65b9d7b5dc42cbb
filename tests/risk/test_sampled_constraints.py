"""The sampled problem, against enumeration and the wording of its constraints."""

import itertools
import math

import numpy as np
import pytest
from networks import bucket, random_case

import stochopt
from formulations.pumping.chance.sampled import Sample
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem.dynamics import simulate
from stochopt.engines.highs import Highs
from stochopt.solvers.algebraic.scenarios import SampleAverage

ERROR = {"relative_sd": 0.2, "correlation_hours": 2}
every_form = pytest.mark.parametrize(("joint", "cvar"), list(itertools.product([False, True], repeat=2)))


def sample_of(problem, joint, cvar, seed):
    return Sample(Uncertainty(problem).draw(30, np.random.default_rng(seed)), 0.1, joint, cvar)


def expected_cost(problem, sample, settings):
    """Infinite unless three of the thirty scenarios at most fail, or the worst three keep the limit on average."""
    runs = simulate(problem, settings, sample.scenarios)
    beyond = np.hstack([problem.min_m3 - runs.volume_m3, runs.volume_m3 - problem.max_m3]).reshape(30, -1)
    worst = np.sort(beyond.max(axis=1) if sample.joint else beyond, axis=0)
    kept = ((worst[-3:].mean(axis=0) if sample.cvar else worst[-4]) <= 1e-5).all()
    return runs.cost.mean() if kept and stochopt.replay(problem, settings).acceptable else math.inf


def least_expected_cost(problem, sample):
    rows = [
        row
        for row in itertools.product([1.0, 0.0], repeat=problem.network.pumps)
        if len(problem.pools) > 1 or row == tuple(sorted(row, reverse=True))
    ]
    return min(
        expected_cost(problem, sample, np.array(s)) for s in itertools.product(rows, repeat=problem.steps)
    )


@every_form
@pytest.mark.parametrize("seed", range(3))
def test_the_model_is_exact_where_flows_are_fixed(joint, cvar, seed):
    prices = np.random.default_rng(seed).uniform(-1, 2, 5)
    tariff = {"price_per_kwh": prices.tolist(), "peak_price_per_kw": 0.3}
    case = bucket(
        prices,
        220,
        2,
        {"power_relative_sd": 0.2},
        {"min_level_m": 1.8, "max_level_m": 8.2},
        ERROR,
        tariff=tariff,
    )
    problem = stochopt.Problem(case)
    sample = sample_of(problem, joint, cvar, seed)
    stated = ScenarioModel(problem, sample, np.zeros((5, 2)))
    objective = Highs().run(stated.model, stochopt.Budget(), gap=0.0).objective
    # The model runs the first of a pool, as the enumeration does.
    assert (math.inf if objective is None else objective) == pytest.approx(
        least_expected_cost(problem, sample)
    )


@pytest.mark.sweep
@every_form
def test_the_solver_meets_the_constraint_on_nonlinear_hydraulics(joint, cvar):
    case = random_case(0, tanks=1, steps=3)
    pumps = [pump.changed(head_relative_sd=0.05) for pump in case.pumps]
    problem = stochopt.Problem(case.changed(pumps=pumps, demands=[case.demands[0].changed(error=ERROR)]))
    sample = sample_of(problem, joint, cvar, 0)
    found = SampleAverage().solve_sampled(problem, sample, stochopt.Budget())
    least = least_expected_cost(problem, sample)
    assert least < math.inf
    assert expected_cost(problem, sample, found.settings) == pytest.approx(least, rel=0.01)
    assert found.bound == -math.inf


@pytest.mark.parametrize(
    ("solver", "risk"), [("scenarios", "individual"), ("scenarios", "joint"), ("cvar", "joint")]
)
def test_a_plan_holds_on_fresh_samples(solver, risk):
    case = bucket([3, 3, 2, 1, 1, 2], 200, 2, error=ERROR | {"distribution": "lognormal"})
    careless = stochopt.solve(case, risk="none")
    plan = stochopt.solve(case, solver=solver, risk=risk, scenarios=200)
    assert plan.validation.holds
    assert not stochopt.check(case, careless.schedule, risk=risk).validation.holds
    assert "planned on 200 scenarios" in plan.notes[-1]


def test_no_schedule_for_a_sample_is_no_proof():
    case = bucket([1] * 6, 200, 2, error=ERROR | {"relative_sd": 1.5})
    plan = stochopt.solve(case, solver="scenarios", scenarios=100)
    assert (plan.status, plan.cost) == ("no_solution", None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"solver": "scenarios", "scenarios": 10**7}, "too many for this case"),
        ({"scenarios": 100}, "bnb uses level margins"),
        ({"solver": "cvar", "off_grid": True}, "cvar does not use"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(keys, message):
    with pytest.raises(stochopt.InputError, match=message):
        stochopt.solve(bucket([1, 2], error=ERROR), **keys)
