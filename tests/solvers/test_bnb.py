import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from networks import bucket, enumerated_optimum, link, obeys_rules, random_case

import stochopt
from formulations.common import compiled
from stochopt.solvers.bnb import search


def loose_or_tight_case(seed):
    """From seed 80 on, tanks must end as full as they began and pumps may start once: often impossible."""
    case = random_case(seed)
    if seed < 80:
        return case
    tanks = [tank.changed(final_level="at_least_initial") for tank in case.tanks]
    return case.with_max_starts(1).changed(tanks=tanks)


@pytest.mark.parametrize("seed", range(120))
def test_agrees_with_enumeration(seed):
    case = loose_or_tight_case(seed)
    optimum, plan = enumerated_optimum(case), stochopt.solve(case, risk="none")
    if optimum == math.inf:
        assert plan.status == "infeasible"
        return
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(optimum, rel=1e-4, abs=1e-8)
    assert plan.bound <= optimum + 1e-7
    assert obeys_rules(case, plan.schedule.to_numpy(bool))


@pytest.mark.slow
def test_the_random_cases_are_varied():
    optima = np.array([enumerated_optimum(loose_or_tight_case(seed)) for seed in range(120)])
    assert (
        min((optima == math.inf).sum(), (optima < 0).sum(), ((optima > 0) & np.isfinite(optima)).sum()) >= 5
    )


def test_pooled_pumps_take_turns_to_meet_their_own_rules():
    # Counts of 1, 2, 1 are cheapest, and need the first pump to stop while the second runs on.
    pump = {"min_run_minutes": 120, "max_starts": 1}
    case = bucket([9, -1.1, -5, -1, 9], [0, 200, 400, 200, 0], pumps=2, pump=pump, well={"min_level_m": 4.9})
    assert stochopt.solve(case).schedule.to_numpy().T.tolist() == [[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]]


@pytest.mark.parametrize("solver", ["bnb", "milp"])
@pytest.mark.parametrize(("aim", "expected"), [("lowest", [1, 1, 0, 0]), ("highest", [0, 0, 1, 1])])
def test_level_extremes_break_ties(solver, aim, expected):
    rules = {"level_extremes": [{"tank": "T", "at": "02:00", "aim": aim}]}
    case = bucket([1, 1, 1, 1], well={"final_level": "at_most_initial"}, rules=rules)
    assert stochopt.solve(case, solver=solver).schedule["P1"].tolist() == expected


@pytest.mark.parametrize("solver", ["bnb", "milp"])
@pytest.mark.parametrize(
    ("allowance", "cost", "status"), [(0, 20, "optimal"), (0.06, 21, "feasible"), (0.2, 22, "feasible")]
)
def test_level_extremes_spend_only_their_allowance(solver, allowance, cost, status):
    rules = {
        "level_extremes": [{"tank": "T", "at": "02:00", "aim": "lowest"}],
        "extremes_cost_allowance": allowance,
    }
    plan = stochopt.solve(
        bucket([1.1, 1.1, 1, 1], well={"final_level": "at_most_initial"}, rules=rules), solver=solver
    )
    assert (plan.cost, plan.status) == (pytest.approx(cost), status)


def test_ctrl_c_returns_the_best_schedule_so_far():
    def interrupt(message):
        if message.startswith("Searching: cost") and "bound" in message and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    sent = []
    plan = stochopt.solve(stochopt.load("sewage-station"), risk="none", progress=interrupt)
    assert "Interrupted" in plan.notes[-1]
    assert plan.cost >= plan.bound > 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_no_time_gives_no_solution_and_no_claim():
    plan = stochopt.solve(stochopt.load("sewage-station"), time_limit_s=1e-9)
    assert (plan.status, plan.cost) == ("no_solution", None)


@pytest.mark.parametrize("seed", range(25))
def test_a_shortlist_of_modes_leads_to_the_same_optimum(seed, monkeypatch):
    monkeypatch.setattr(search, "FEW_CHOICES", 2)
    case = random_case(seed)
    optimum, plan = enumerated_optimum(case), stochopt.solve(case, risk="none")
    assert plan.status == ("optimal" if optimum < math.inf else "infeasible")
    assert plan.cost == (pytest.approx(optimum, rel=1e-4, abs=1e-8) if optimum < math.inf else None)


@pytest.mark.slow
def test_a_node_limit_repeats_on_any_number_of_cores(monkeypatch):
    case = stochopt.load("sewage-station").changed(horizon={"steps": 72})
    first = stochopt.solve(case, risk="none", node_limit=60_000, time_limit_s=600)
    monkeypatch.setattr(compiled, "_get_threads", lambda _: ThreadPoolExecutor(1))
    second = stochopt.solve(case, risk="none", node_limit=60_000, time_limit_s=600)
    assert first.status == "feasible"
    assert (first.cost, first.bound) == (second.cost, second.bound)
    assert first.schedule.equals(second.schedule)


def test_a_gate_is_scheduled_and_obeys_its_condition():
    # The gate drains 180 m3/h for free; the condition allows that only while the pump runs.
    gate = link("G", "T", "low", kind="gate", linear_resistance_s_m2=2e7)
    sources = [{"id": "out", "head_m": 20}, {"id": "low", "head_m": -1e6}]
    case = bucket([2, 1, 3], 120, well={"final_level": "at_most_initial"}, sources=sources, valves=[gate])
    assert stochopt.solve(case).cost == 0
    tied = case.changed(rules={"conditions": [{"weights": {"P1": 1, "G": -1}, "at_least": 0}]})
    for solver in ("bnb", "milp"):
        assert stochopt.solve(tied, solver=solver).schedule.to_dict("list") == {
            "P1": [0, 1, 0],
            "G": [0, 1, 0],
        }


@pytest.mark.parametrize(("condition", "expected"), [({"at_least": 1}, 0), ({"at_most": 0}, 1)])
def test_a_condition_on_a_check_valve_binds_the_pump(condition, expected):
    # The valve from the tank is open exactly when the pump is off.
    pump = link("P", "S", "J", head_m_by_flow_m3s=[50, 0, -1000], power_kw_by_flow_m3s=[10])
    case = bucket([-1, 1]).changed(
        sources=[{"id": "S", "head_m": 0}],
        junctions=[{"id": "J"}],
        pumps=[pump],
        valves=[link("V", "T", "J", kind="check")],
        demands=[{"id": "D", "node": "J", "flow_m3h": 50}],
        rules={"conditions": [{"weights": {"V": 1}, **condition}]},
    )
    assert stochopt.solve(case).schedule["P"].tolist() == [expected] * 2


@pytest.mark.slow
def test_fifteen_unlike_pumps_at_one_tank_are_planned():
    """100 m3 must go in the cheap hour, and the fewest pumps that move as much are five."""
    pumps = [link(f"P{k}", "T", "out", fixed_flow_m3h=10 + k, power_kw_by_flow_m3s=[1]) for k in range(15)]
    case = bucket([1, 2], 50, well={"final_level": "at_most_initial"}).changed(pumps=pumps)
    assert stochopt.solve(case, node_limit=150_000).cost == pytest.approx(5)


@pytest.mark.slow
def test_tight_start_limits_reach_the_milps_cost():
    case = stochopt.load("sewage-station").with_max_starts(2)
    plan = stochopt.solve(case, risk="none", node_limit=200_000, time_limit_s=600)
    assert plan.cost == pytest.approx(28_155.34, rel=1e-4)  # as `milp` finds, to a gap of 0.04%


def test_tight_cyclic_start_limits_still_give_a_schedule():
    case = stochopt.load("sewage-station").with_max_starts(2).changed(rules={"count_starts": "cyclic"})
    plan = stochopt.solve(case, risk="none", node_limit=100_000, time_limit_s=600)
    assert obeys_rules(case, plan.schedule.to_numpy(bool))
    assert plan.gap < 0.02


def test_a_second_ctrl_c_aborts():
    def interrupt(_):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.4)
        os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        stochopt.solve(bucket([1, 2]), progress=interrupt)
