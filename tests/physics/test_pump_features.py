"""Speeds, openings, the peak charge, start costs, pumps' own tariffs and outages."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from networks import all_schedules, bucket, lift, link, random_case, tank, with_extras

import stochopt

EVERY_SOLVER = ("bnb", "milp", "minlp", "nlp", "scenarios")


def checked(case, **columns):
    return stochopt.check(case, pd.DataFrame(columns))


def test_power_at_80_percent_speed_by_hand():
    # 50 · 0.64 - 1,000 q² = 20 + 200 q² gives q = 0.1 and a head of 22 m.
    # The efficiency is that of q / 0.8 = 0.125 at full speed: 150 - 78.125 = 71.875%.
    plan = checked(lift({"drive_efficiency": 0.95}), P=[0.8])
    assert plan.flows_m3h["P"].iloc[0] == pytest.approx(360)
    assert plan.heads_m["A"].iloc[0] == pytest.approx(22)
    assert plan.power_kw["P"].iloc[0] == pytest.approx(9.81 * 22 * 0.1 / 0.71875 / 0.95)


def test_a_power_curve_scales_with_the_cube_of_the_speed():
    plan = checked(lift({"efficiency_pct_by_flow_m3s": None, "power_kw_by_flow_m3s": [20, 240]}), P=[0.8])
    assert plan.cost == pytest.approx(0.512 * (20 + 240 * 0.125))


def test_a_sloping_head_curve_follows_the_affinity_laws():
    # 0.64 · 50 + 0.8 · 100 q - 1,800 q² = 20 + 200 q² gives q = 0.1.
    plan = checked(lift({"head_m_by_flow_m3s": [50, 100, -1800]}), P=[0.8])
    assert plan.flows_m3h["P"].iloc[0] == pytest.approx(360)


def test_a_throttle_loses_head_by_the_square_of_its_opening():
    case = lift(valve={"min_opening": 0.2, "opening": 0.8})
    assert checked(case, P=[1], V=[0.5]).flows_m3h["V"].iloc[0] == pytest.approx(3600 * math.sqrt(30 / 1800))
    widest = checked(case, P=[1])
    assert widest.schedule["V"].iloc[0] == 0.8
    assert "stays at its widest" in widest.notes[-1]


def test_too_slow_a_pump_cannot_lift():
    assert "outside its range" in checked(lift({"min_speed": 0.5}), P=[0.6]).violations[0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"P": [50]}, "0 or a speed from 0.7 to 1"), ({"P": [1], "V": [0]}, "an opening from 0.2 to 1")],
)
def test_settings_out_of_range_are_named(columns, message):
    with pytest.raises(stochopt.InputError, match=message):
        checked(lift(valve={"min_opening": 0.2}), **columns)


def test_every_part_of_the_cost_by_hand():
    tariff = {"price_per_kwh": [1, 2, 3], "peak_price_per_kw": 7, "peak_so_far_kw": 5}
    case = bucket([1, 2, 3], 200, pumps=2, pump={"cost_per_start": 100, "initially_on": False}, tariff=tariff)
    case = case.changed(pumps=[case.pumps[0], case.pumps[1].changed(tariff={"price_per_kwh": 0.5})])
    plan = checked(case, P1=[1, 0, 1], P2=[0, 1, 1])
    assert plan.cost_parts == pytest.approx(
        {"energy": 10 * (1 + 3 + 0.5 + 0.5), "starts": 300, "peak": 7 * 15}
    )
    assert (plan.cost, plan.peak_kw, plan.steps["cost"].tolist()) == (455, 20, [10, 5, 35])


def test_the_peak_charge_spreads_the_pumping():
    def most_running(peak_price_per_kw, solver):
        tariff = {"price_per_kwh": [1, 2], "peak_price_per_kw": peak_price_per_kw}
        case = bucket([1, 2], 200, pumps=2, well={"final_level": "at_most_initial"}, tariff=tariff)
        plan = stochopt.solve(case, solver=solver)
        return plan.steps["pumps_on"].max(), plan.cost

    for solver in EVERY_SOLVER:
        assert (most_running(0.9, solver), most_running(1.1, solver)) == ((2, 38), (1, pytest.approx(41)))


@pytest.mark.parametrize(
    ("period", "out"),
    [
        ({"start": "23:00", "end": "00:30"}, [0, 1, 1, 0]),
        ({"start": "2024-06-12T22:59", "end": "2024-06-12T23:00"}, [1, 0, 0, 0]),
        ({"start": "2024-06-12T23:00Z", "end": "2024-07-01"}, [0, 0, 0, 1]),
    ],
)
def test_an_outage_takes_every_step_that_it_touches(period, out):
    horizon = {"steps": 4, "start": "2024-06-12T22:00", "timezone": "Europe/Copenhagen"}
    case = bucket([-1] * 4, 200, pump={"out_of_service": [period]}, horizon=horizon)
    assert (1 - stochopt.solve(case).schedule["P1"]).tolist() == out
    assert "when it is out of service" in checked(case, P1=[1] * 4).violations[0]


def test_too_many_pumps_out_of_service_is_infeasible():
    case = bucket([1] * 8, 300, pumps=2).with_pumps_out_of_service(["P2"])
    assert [stochopt.solve(case, solver=name).status for name in ("bnb", "milp", "minlp")] == [
        "infeasible"
    ] * 3


@pytest.mark.parametrize(
    ("pump", "message"),
    [
        ({"min_speed": 0.8}, "fixed flow has one speed"),
        ({"min_speed": 1.2}, "should not exceed max_speed"),
        ({"tariff": {"price_per_kwh": 1, "peak_price_per_kw": 2}}, "prices only"),
        ({"tariff": {"price_per_kwh": [1, 2, 3]}}, "3 values for 2 steps"),
        ({"out_of_service": [{"start": "06:00", "end": "2024-06-12"}]}, "both with a date"),
        (
            {"out_of_service": [{"start": "2024-06-11", "end": "2024-06-12"}]},
            "out_of_service: the period has a date",
        ),
    ],
)
def test_mistakes_are_named(pump, message):
    with pytest.raises(stochopt.InputError, match=message):
        stochopt.solve(bucket([1, 2], pump=pump))


def optimum_with_extras(plain, case):
    """The plain case's schedules, costed from the wording of the extras."""
    least = math.inf
    for _, on, _, power_kw in all_schedules(plain):
        tariff = case.tariff
        cost = tariff.peak_price_per_kw * max(power_kw.sum(axis=1).max() - tariff.peak_so_far_kw, 0)
        for pump, running, own_kw in zip(case.pumps, on.T.tolist(), power_kw.T, strict=True):
            before = running[-1] if case.rules.count_starts == "cyclic" else pump.initially_on
            states = [running[0] if before is None else before, *running]
            cost += pump.cost_per_start * sum(b and not a for a, b in itertools.pairwise(states))
            cost += own_kw @ (pump.tariff or tariff).price_per_kwh
            cost += math.inf if pump.out_of_service and running[pump.out_of_service[0].start.hour] else 0
        least = min(least, cost)
    return least


@pytest.mark.parametrize("seed", range(60))
def test_the_search_matches_enumeration(seed):
    plain = random_case(seed)
    case = with_extras(plain, np.random.default_rng(seed))
    optimum, plan = optimum_with_extras(plain, case), stochopt.solve(case)
    assert plan.status == ("optimal" if optimum < math.inf else "infeasible")
    if optimum < math.inf:
        assert plan.bound - 1e-7 <= optimum <= plan.cost + 1e-7


@pytest.mark.parametrize("seed", range(8))
def test_the_search_beats_every_schedule_of_a_few_speeds(seed):
    rng = np.random.default_rng(seed)
    demands = [{"id": "D", "node": "T", "flow_m3h": rng.uniform(150, 400)}]
    well = tank(bottom_m=15, area_m2=200, final_level="at_least_initial")
    tariff = {"price_per_kwh": rng.uniform(0.5, 1.5, 3).tolist()}
    case = lift({"speed_settings": 3}, steps=3, demands=demands, tanks=[well], tariff=tariff)
    problem = stochopt.Problem(case)
    runs = [
        stochopt.replay(problem, np.c_[list(speeds)])
        for speeds in itertools.product([0, 0.7, 0.85, 1], repeat=3)
    ]
    plan = stochopt.solve(case)
    assert plan.bound <= plan.cost <= min(run.cost for run in runs if run.acceptable) + 1e-9
    assert plan.gap < 0.02


def test_pumps_behind_their_own_gates_do_not_take_turns():
    pump = {"head_m_by_flow_m3s": [50, 0, -1000], "power_kw_by_flow_m3s": [10, 100]}
    case = lift(
        steps=3,
        tariff={"price_per_kwh": [-1, 1, -1]},
        junctions=[{"id": "A1"}, {"id": "A2"}],
        pumps=[link(f"P{k}", "S", f"A{k}", **pump) for k in (1, 2)],
        valves=[link(f"G{k}", f"A{k}", "T", kind="gate", resistance_s2_m5=200) for k in (1, 2)],
        rules={
            "conditions": [
                {"weights": {"G1": 1, "G2": 1}, "at_most": 1},
                {"weights": {"P1": 1, "P2": 1}, "at_most": 1},
            ]
        },
    )
    assert (stochopt.solve(case).flows_m3h[["G1", "G2"]].sum(axis=1) > 500).tolist() == [True, False, True]


@pytest.mark.slow
def test_free_switch_times_keep_speeds_outages_and_the_peak():
    pump = {"min_speed": 0.95, "min_run_minutes": 20, "out_of_service": [{"start": "00:00", "end": "01:00"}]}
    well = tank(bottom_m=15, final_level="at_least_initial", area_m2=500)
    tariff = {"price_per_kwh": [1, 2, 3, 2], "peak_price_per_kw": 0.2}
    case = lift(
        pump, steps=4, tanks=[well], tariff=tariff, demands=[{"id": "D", "node": "T", "flow_m3h": 170}]
    )
    on_grid, free = (stochopt.solve(case, off_grid=off_grid, node_limit=20_000) for off_grid in (False, True))
    assert free.cost < on_grid.cost
    assert stochopt.check(case, free.schedule).cost == pytest.approx(free.cost)


def test_the_bound_knows_of_start_limits_and_start_costs():
    case = stochopt.load("sewage-station")
    dear = case.changed(pumps=[pump.changed(cost_per_start=100) for pump in case.pumps])
    for limited in (case.with_max_starts(1), dear):
        assert stochopt.solve(limited, risk="none", time_limit_s=300).status == "optimal"


def test_a_schedule_file_may_have_units_a_total_and_decimal_commas(tmp_path):
    (tmp_path / "s.csv").write_text("time;P\n;speed\n00:00;0,8\n01:00;off\nTotal;0,8\n")
    plan = stochopt.check(lift(steps=2), tmp_path / "s.csv")
    assert plan.schedule["P"].tolist() == [0.8, 0]
    assert plan.notes[-1].endswith("were left out: 2, 5.")


def test_given_prices_replace_the_price_of_energy_alone():
    case = bucket([1, 1], 200, pumps=2, tariff={"price_per_kwh": 1, "peak_price_per_kw": 3}).starting(
        "2024-06-12"
    )
    case = case.changed(pumps=[case.pumps[0], case.pumps[1].changed(tariff={"price_per_kwh": 7})])
    prices = pd.Series([0.5, 0.2, 0.1], pd.date_range("2024-06-12", periods=3, freq="h"))
    plan = stochopt.check(case, pd.DataFrame({"P1": [1, 0], "P2": [0, 1]}), prices=prices)
    assert plan.cost == pytest.approx(5 + 70 + 30)
    assert "keep their own tariffs" in plan.notes[0]
