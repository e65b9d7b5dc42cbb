"""Under risk, a bound holds for every schedule, whichever pumps it runs."""

import itertools
import math

import numpy as np
import pytest
from verdicts import FOLDER, load

import stochopt
from benchmarks import risky_cases
from benchmarks.claims import try_risky_case
from formulations.pumping.chance.unavoidable import UnavoidableErrors, bound_step_error_m3
from formulations.pumping.chance.uncertainty import Uncertainty

SEEDS = range(18)


@pytest.mark.parametrize(
    ("name", "witness"),
    [
        ("two-pumps-one-unsure", "only-new"),
        ("false-optimal", "false-optimal-schedule"),
        ("false-infeasible-twins", "false-infeasible-twins-schedule"),
    ],
)
def test_the_search_finds_a_plan_as_good_as_one_that_avoids_the_uncertain_pump(name, witness):
    case = load(f"{name}.toml")
    known = stochopt.check(case, FOLDER / f"{witness}.csv")
    plan = stochopt.solve(case)
    assert known.validation.holds and plan.validation.holds
    assert plan.bound <= plan.cost <= known.cost + 1e-9


def test_a_visit_is_due_only_if_its_window_closes_within_the_horizon():
    case = load("visit.toml")
    plan = stochopt.solve(case)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(5))
    assert plan.cost == pytest.approx(stochopt.solve(case.changed(rules={})).cost)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_independent_simulation_finds_no_false_claim(seed):
    (row,) = try_risky_case(seed)
    assert (row["false"], row["withdrawn"]) == ([], [])


def test_the_risky_cases_have_equal_and_unequal_errors_in_every_layout():
    stations = list(map(risky_cases.draw_station, SEEDS))
    for errors in ("head_sd", "resistance_sd"):
        found = {
            (one.layout, np.ptp(getattr(one, errors)) == 0) for one in stations if getattr(one, errors).any()
        }
        assert found == set(itertools.product(risky_cases.LAYOUTS, (True, False)))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_no_schedule_avoids_the_unavoidable_errors_or_exceeds_the_step_error(seed):
    station = risky_cases.draw_station(seed)
    problem = stochopt.Problem(risky_cases.state_case(station))
    rng = np.random.default_rng(seed)
    least_m3 = UnavoidableErrors(problem, Uncertainty(problem), rng).sd
    assert least_m3.min() > 0
    sampled, mean = risky_cases.Referee(station, 4_000), risky_cases.Referee(station, 1)
    tried = 0
    for ways in rng.permutation(list(itertools.product(risky_cases.WAYS, repeat=risky_cases.STEPS))):
        schedule = tuple(map(tuple, ways))
        hourly_m = risky_cases.run_on_hourly_steps(station, schedule)[1]
        if tried < 5 and (hourly_m == hourly_m.clip(*station.limits_m)).all():
            tried += 1
            assert (least_m3[-1] <= 1.04 * sampled.run(schedule)[0].std(axis=0) * station.area_m2).all()
            step_error_m3 = np.abs(mean.run(schedule)[0][0] - hourly_m[-1]) * station.area_m2
            assert (step_error_m3 <= bound_step_error_m3(problem)).all()
    assert tried


@pytest.mark.slow
def test_errors_that_are_the_same_for_every_schedule_still_give_proofs():
    case = load("invented-prices-cheap-evening.toml")
    assert math.isfinite(stochopt.solve(case, node_limit=2_000).bound)
    assert stochopt.solve(case.with_demand_error(3, correlation_hours=24)).status == "infeasible"
