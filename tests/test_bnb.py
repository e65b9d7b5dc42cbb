import math
import os
import signal

import numpy as np
import pytest
from networks import all_schedules, bucket, enumerated_optimum, obeys_switching, random_case

import stochopt
from formulations.pumping.enclosure import enclose
from formulations.pumping.hydraulics import States
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.bnb.cell_bound import CellBound


@pytest.mark.parametrize("seed", range(80))
def test_agrees_with_enumeration(seed):
    case = random_case(seed)
    optimum, plan = enumerated_optimum(case), stochopt.solve(case, risk="none")
    if optimum == math.inf:
        assert plan.status == "infeasible"
        return
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(optimum, rel=1e-4, abs=1e-8)
    assert plan.bound <= optimum + 1e-7
    assert all(
        obeys_switching(case, pump, plan.schedule[pump.id].astype(bool).tolist()) for pump in case.pumps
    )


def test_the_random_cases_are_varied():
    optima = np.array([enumerated_optimum(random_case(seed)) for seed in range(40)])
    assert (
        min((optima == math.inf).sum(), (optima < 0).sum(), ((optima > 0) & np.isfinite(optima)).sum()) >= 5
    )


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize(("blocks", "stride"), [(3, 1), (12, 5)])
def test_cell_bound_is_below_the_rest_of_every_schedule(seed, blocks, stride):
    case = random_case(seed)
    problem = Problem(case)
    bound = CellBound(problem, list(range(min(len(case.tanks), 2))), blocks, stride, Budget())
    for cost, _, volumes in sorted(all_schedules(case), key=lambda found: found[0])[:20]:
        assert bound(0, volumes[:1])[0] <= cost + 1e-7
        assert all(np.isfinite(bound(t, volumes[t : t + 1])[0]) for t in range(problem.steps + 1))


@pytest.mark.parametrize("seed", range(20))
def test_enclosures_contain_sampled_states(seed):
    problem, rng = Problem(random_case(seed)), np.random.default_rng(seed)
    network = problem.network
    edges = list(np.linspace(problem.min_m3, problem.max_m3, 5).T)
    volumes = rng.uniform(problem.min_m3, problem.max_m3, (400, network.tanks))
    heads = network.fixed_heads_m(volumes, problem.source_head_m[1])
    for modes in problem.modes:
        found = enclose(problem, modes, 1, edges)
        box = [np.searchsorted(edges[k], volumes[:, k]) - 1 for k in modes.zone.tanks]
        for mode, on in enumerate(modes.on):
            states = modes.zone.solve(on, heads, problem.injection_m3s[1:2], States.blank(network, 400))
            at, good, inflow = (mode, *box), states.faults == 0, states.tank_inflow_m3s[:, modes.zone.tanks]
            assert found.possible[at][good].all()
            assert (found.least_inflow_m3s[at] <= inflow + 1e-9).all()
            assert (found.most_inflow_m3s[at] >= inflow - 1e-9).all()
            assert (found.least_power_kw[at] <= states.power_kw + 1e-6)[good].all()
            assert (found.most_power_kw[at] >= states.power_kw - 1e-6)[good].all()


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
        if message.startswith("Searching: cost") and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    sent = []
    plan = stochopt.solve(stochopt.load("sewage-station"), risk="none", progress=interrupt)
    assert "Interrupted" in plan.notes[0]
    assert plan.cost >= plan.bound > 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_no_time_gives_no_solution_and_no_claim():
    plan = stochopt.solve(stochopt.load("sewage-station"), time_limit_s=1e-9)
    assert (plan.status, plan.cost) == ("no_solution", None)
