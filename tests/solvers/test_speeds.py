"""Continuous speeds: the tuning, and the bound over their whole range."""

import numpy as np
import pytest
from networks import lift, link, tank

import stochopt
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.all_speeds import bound_over_all_speeds


def station(seed, pumps, steps):
    """Unlike pumps with drives, in parallel, which keep one tank from falling."""
    rng = np.random.default_rng(seed)

    def pump(k):
        size = rng.uniform(0.6, 1.2) / pumps
        head = [rng.uniform(40, 55), 0, -1000 / size**2]
        efficiency = [0, rng.uniform(1000, 1200) / size, -5000 / size**2]
        return link(
            f"P{k}", "S", "A", head_m_by_flow_m3s=head, efficiency_pct_by_flow_m3s=efficiency, min_speed=0.7
        )

    return lift(
        steps=steps,
        pumps=[pump(k) for k in range(pumps)],
        tanks=[tank(bottom_m=15, area_m2=300, final_level="at_least_initial")],
        demands=[{"id": "D", "node": "T", "flow_m3h": rng.uniform(100, 300)}],
        tariff={"price_per_kwh": rng.uniform(0.5, 1.5, steps).tolist()},
    )


def test_the_speed_that_just_meets_the_demand():
    # 50 s² - 1,000 · 0.1² = 20 + 200 · 0.1² gives s = 0.8, which is none of three even speeds.
    well = tank(bottom_m=15, area_m2=1000, final_level="at_least_initial")
    plan = stochopt.solve(
        lift({"speed_settings": 3}, tanks=[well], demands=[{"id": "D", "node": "T", "flow_m3h": 360}])
    )
    assert plan.schedule["P"].iloc[0] == pytest.approx(0.8, abs=3e-4)
    assert 0 <= plan.gap < 0.03


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_no_mix_of_speeds_costs_less_than_the_bound(seed):
    """Random speeds, each pump its own, are drawn ever closer about the cheapest."""
    pumps = 1 + seed % 3
    problem = stochopt.Problem(station(seed, pumps, steps=2))
    rng = np.random.default_rng(seed)
    tried = rng.uniform(0.7, 1, (3_000, 2, pumps)) * (rng.random((3_000, 2, pumps)) < 0.7)
    for spread in (0.03, 0.01, 0.003, 0.001):
        runs = stochopt.replay_many(problem, tried)
        costs = np.where(runs.acceptable, runs.cost, np.inf)
        best = tried[np.argsort(costs)[:30]].repeat(100, axis=0)
        tried = (best + rng.normal(0, spread, best.shape)).clip(0.7, 1) * (best > 0)
    assert 0.95 * costs.min() < bound_over_all_speeds(problem, Budget()) <= costs.min()


@pytest.mark.slow
def test_eight_unlike_pumps_with_drives_are_planned():
    case = station(0, pumps=8, steps=4)
    plan = stochopt.solve(case, node_limit=20_000)
    assert stochopt.check(case, plan.schedule).violations == ()
    assert plan.gap < 0.03


def test_an_adjustable_zone_that_is_no_station_gets_no_bound_and_a_note():
    case = station(1, pumps=1, steps=2)
    booster = case.pumps[0].changed(id="B", from_node="A", to_node="M")
    valve = case.valves[0].changed(from_node="M")
    plan = stochopt.solve(
        case.changed(pumps=[*case.pumps, booster], junctions=[{"id": "A"}, {"id": "M"}], valves=[valve])
    )
    assert (plan.status, plan.bound) == ("feasible", None)
    assert any("one station of parallel pumps" in note for note in plan.notes)
