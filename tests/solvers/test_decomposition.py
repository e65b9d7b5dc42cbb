"""Decomposition by station, against enumeration and the evaluator."""

import math
from dataclasses import replace

import numpy as np
import pytest
from networks import all_schedules, chain, random_case, with_extras

import stochopt
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import BranchAndBound
from stochopt.solvers.stations.search import StationSearch
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.water_values import compute_water_values
from stochopt.systems.pumping.solving import solve_for_fine_hydraulics


def search_by_station(case):
    problem = stochopt.Problem(case)
    search = StationSearch(problem, SwitchingAutomata(problem), Budget(), with_peak=True)
    search.set_water_values(compute_water_values(problem, Budget()).per_m3)
    if search.build():
        list(search.run_cycle(3, heated=True))
    return problem, search.best


def least_cost(case, problem):
    runs = (stochopt.replay(problem, on) for _, on, *_ in all_schedules(case))
    return min((run.cost for run in runs if run.acceptable), default=math.inf)


@pytest.mark.parametrize("seed", range(24))
def test_it_reaches_the_enumerated_optimum_under_rules_outages_and_charges(seed):
    case = chain(seed, tanks=3, steps=4) if seed % 2 else random_case(seed, tanks=1 + seed % 4 // 2, steps=3)
    case = with_extras(case, np.random.default_rng(seed)) if seed % 3 else case
    problem, best = search_by_station(case)
    assert best.cost == pytest.approx(least_cost(case, problem), rel=0.01)
    if best.settings is not None:
        run = stochopt.replay(problem, best.settings)
        assert run.acceptable and run.cost == pytest.approx(best.cost)


@pytest.mark.slow
def test_sixteen_tanks_get_a_schedule_within_their_start_limits_and_a_gap():
    case = stochopt.generate(16, steps=12, max_starts=2, seed=5)
    plan = stochopt.solve(case, risk="none", node_limit=250_000)
    assert (np.diff(plan.schedule.to_numpy(int), axis=0) > 0).sum(axis=0).max() <= 2
    assert stochopt.check(case, plan.schedule, risk="none").violations == ()
    assert 0 < plan.gap < 0.2


@pytest.mark.slow
def test_a_peak_charge_flattens_the_power_of_many_stations():
    case = stochopt.generate(7, steps=12, seed=2)
    charged = case.changed(tariff=case.tariff.changed(peak_price_per_kw=1.0))
    free, flat = (stochopt.solve(one, risk="none", node_limit=200_000) for one in (case, charged))
    assert flat.peak_kw < 0.85 * free.peak_kw
    assert flat.cost < stochopt.check(charged, free.schedule, risk="none").cost


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["individual", "joint"])
def test_many_stations_hold_under_risk(risk):
    plan = stochopt.solve(
        stochopt.generate(7, steps=12, seed=2), risk=risk, node_limit=200_000, samples=2_000
    )
    assert plan.validation.holds


@pytest.mark.slow
def test_a_seed_repeats_its_schedule():
    case = stochopt.generate(8, steps=12, seed=4)
    first, again = (stochopt.solve(case, risk="none", node_limit=150_000, seed=1) for _ in range(2))
    assert first.schedule.equals(again.schedule)


@pytest.mark.slow
def test_mending_for_the_fine_hydraulics_keeps_what_a_long_search_has_gained():
    problem = stochopt.Problem(stochopt.generate(16, seed=3))
    costs = []

    def solve_long_then_briefly(problem, budget):
        solution = BranchAndBound().solve(problem, replace(budget, node_limit=2e5 if costs else 8e5))
        costs.append(stochopt.replay(problem, solution.settings).cost)
        return solution

    mended = solve_for_fine_hydraulics(problem, solve_long_then_briefly, Budget())
    assert len(costs) > 1 and not mended.crosses_finely
    assert mended.solution.bound < mended.cost < 1.004 * costs[0]
