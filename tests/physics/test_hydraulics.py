import math

import numpy as np
import pandas as pd
import pytest
from networks import link, random_case, tank

import stochopt
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import Problem

PUMP = {"head_m_by_flow_m3s": [50, 0, -1000], "power_kw_by_flow_m3s": [10, 200]}


def one_step(on, **tables):
    """A source at 0 m and a very wide tank at 30 m."""
    keys = {
        "horizon": {"steps": 1},
        "tariff": {"price_per_kwh": 1},
        "sources": [{"id": "S", "head_m": 0}],
        "tanks": [tank(bottom_m=25, area_m2=1e5)],
        "junctions": [{"id": "J"}],
        "pumps": [link("P", "S", "J", **PUMP)],
    }
    case = stochopt.Case.from_keys(keys | tables)
    plan = stochopt.check(case, pd.DataFrame([on], columns=[pump.id for pump in case.pumps]))
    return plan, plan.flows_m3h.iloc[0] / 3600, plan.heads_m.iloc[0]


def test_pump_and_pipe():
    # 50 - 1000 q² = 30 + 1000 q²
    plan, flow, head = one_step([1], pipes=[link("L", "J", "T", resistance_s2_m5=1000)])
    assert (flow["P"], head["J"], plan.cost) == pytest.approx((0.1, 40, 30))
    assert plan.levels_m["T"].iloc[-1] == pytest.approx(5 + 360 / 1e5)


def test_two_pumps_share_a_main():
    # 50 - 1000 q² = 30 + 1000 (2q)²
    pumps = [link(name, "S", "J", **PUMP) for name in "AB"]
    _, flow, head = one_step([1, 1], pumps=pumps, pipes=[link("L", "J", "T", resistance_s2_m5=1000)])
    assert (flow["A"], flow["B"], head["J"]) == pytest.approx((0.004**0.5, 0.004**0.5, 46))


def test_parallel_pipes_split_by_the_root_of_resistance():
    # 2250 and 9000 in parallel make 1000. The second is drawn against the flow.
    pipes = [link("L1", "J", "T", resistance_s2_m5=2250), link("L2", "T", "J", resistance_s2_m5=9000)]
    _, flow, _ = one_step([1], pipes=pipes)
    assert (flow["L1"], flow["L2"]) == pytest.approx((0.2 / 3, -0.1 / 3))


def test_three_reservoirs():
    # With J at 34 m: 0.4 comes down from 50 m, 0.2 goes to 30 m and 0.2 to 25 m.
    _, flow, head = one_step(
        [0],
        sources=[{"id": "S", "head_m": 0}, {"id": "high", "head_m": 50}, {"id": "low", "head_m": 25}],
        pipes=[
            link("a", "high", "J", resistance_s2_m5=100),
            link("b", "J", "T", resistance_s2_m5=100),
            link("c", "J", "low", resistance_s2_m5=225),
        ],
    )
    assert (head["J"], flow["a"], flow["b"], flow["c"]) == pytest.approx((34, 0.4, 0.2, 0.2))


@pytest.mark.parametrize("law", [{"resistance_s2_m5": 250}, {"linear_resistance_s_m2": 25}])
def test_throttle_at_half_opening(law):
    # Either law loses 10 m at 0.1 m3/s.
    _, flow, _ = one_step([1], valves=[link("V", "J", "T", kind="throttle", opening=0.5, **law)])
    assert flow["V"] == pytest.approx(0.1)


@pytest.mark.parametrize(("on", "expected"), [(1, 0.0), (0, 0.05)])
def test_check_valve_opens_only_forwards(on, expected):
    _, flow, head = one_step(
        [on],
        valves=[link("V", "T", "J", kind="check")],
        demands=[{"id": "D", "node": "J", "flow_m3h": 180}],
    )
    assert flow["V"] == pytest.approx(expected, abs=1e-9)
    assert head["J"] == pytest.approx(47.5 if on else 30)


def test_check_valves_in_series_shut_together():
    _, flow, _ = one_step(
        [1],
        junctions=[{"id": "J"}, {"id": "K"}],
        pipes=[link("L", "J", "T", resistance_s2_m5=1000)],
        valves=[link("V", "T", "K", kind="check"), link("W", "K", "J", kind="check")],
    )
    assert (flow["P"], flow["V"]) == pytest.approx((0.1, 0), abs=1e-9)


def test_darcy_weisbach():
    _, flow, head = one_step(
        [1], pipes=[link("L", "J", "T", length_m=500, diameter_m=0.3, friction_factor=0.02)]
    )
    speed = flow["L"] / (math.pi * 0.15**2)
    assert head["J"] - 30 == pytest.approx(0.02 * 500 / 0.3 * speed**2 / (2 * 9.81))


def test_the_sewage_papers_operating_point():
    case = stochopt.load("sewage-station")
    plan = stochopt.check(
        case, pd.DataFrame([[1, 1, 1, 0, 0]] * 24, columns=[p.id for p in case.pumps]), risk="none"
    )
    assert plan.flows_m3h["P1"].iloc[0] == pytest.approx(4180, abs=0.1)
    assert plan.power_kw["P1"].iloc[0] == pytest.approx(602, abs=1)


def test_a_pump_too_weak_for_its_lift_is_a_violation():
    plan, _, _ = one_step(
        [1], tanks=[tank(bottom_m=60, area_m2=1e5)], pipes=[link("L", "J", "T", resistance_s2_m5=10)]
    )
    assert plan.status == "violates_limits"
    assert "P would carry -" in plan.violations[0]


def test_a_demand_that_is_cut_off_is_a_violation():
    plan, _, _ = one_step([0], demands=[{"id": "D", "node": "J", "flow_m3h": 10}])
    assert "junction J has no open path" in plan.violations[0]


def test_level_volume_table():
    well = tank(area_m2=None, bottom_m=25, level_m_volume_m3=[[0, 0], [6, 600], [10, 2600]])
    plan, _, _ = one_step([1], tanks=[well], pipes=[link("L", "J", "T", resistance_s2_m5=1000)])
    assert plan.levels_m["T"].iloc[-1] == pytest.approx(6 + 260 / 500)


@pytest.mark.parametrize("seed", range(20))
def test_kirchhoffs_laws_hold_in_random_batches(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    problem = Problem(case)
    network, on = problem.network, rng.random(len(case.pumps)) < 0.7
    heads = network.fixed_heads_m(
        rng.uniform(problem.min_m3, problem.max_m3, (40, network.tanks)), problem.source_head_m[0]
    )
    states = States.blank(network, 40, details=True)
    for zone in problem.zones:
        zone.solve(on, heads, problem.injection_m3s[:1], states)
    head = dict(
        zip(
            [node.id for node in case.nodes],
            np.hstack([heads, states.node_head_m[:, heads.shape[1] :]]).T,
            strict=True,
        )
    )
    balance = {"A": 0, "B": 0, "C": -case.demands[0].flow_m3h[0] / 3600}
    for index, (element, q) in enumerate(zip(case.links, states.link_flow_m3s.T, strict=True)):
        drop = head[element.from_node] - head[element.to_node]
        if element in case.pumps:
            working = on[index] & (q > element.rated_range_m3s[0])
            assert -drop[working] == pytest.approx(np.polyval(element.head_m_by_flow_m3s[::-1], q[working]))
        else:
            drop = np.maximum(drop, 0) if element in case.valves else drop
            assert drop == pytest.approx(element.resistance_s2_m5 * q * abs(q), abs=1e-7)
        for node, sign in ((element.from_node, -1), (element.to_node, 1)):
            balance[node] = balance.get(node, 0) + sign * q
    assert np.abs([balance[node] for node in "ABC"]).max() < 1e-12
