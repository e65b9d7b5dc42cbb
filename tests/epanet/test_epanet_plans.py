"""Planning on .inp files. EPANET runs each plan.inp to confirm it."""

import itertools
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from epanet_files import VILLAGE, run_file, run_plan, village, with_valve, written
from places import TOP

import stochopt
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem

NODES = 10_000
MIXED_RULE = """[RULES]
RULE 1
IF SYSTEM CLOCKTIME >= 6 AM
AND TANK Hill LEVEL ABOVE 3
THEN PUMP Small STATUS IS CLOSED
AND PIPE Lane STATUS IS CLOSED
ELSE PIPE Lane STATUS IS OPEN
AND PUMP Small STATUS IS OPEN
RULE 2
IF TANK Hill LEVEL BELOW 4
THEN PUMP Big STATUS IS OPEN
PRIORITY 2
"""
BEYOND_KERNEL = {
    "PRV": with_valve("PRV", 35),
    "PSV": with_valve("PSV", 42),
    "FCV": with_valve("FCV", 4, add="[CONTROLS]\n LINK V 2 AT CLOCKTIME 9 AM\n LINK V OPEN AT TIME 15.5"),
    "GPV": with_valve("GPV", "Loss", add="[CURVES]\n Loss 0 0\n Loss 10 4\n Loss 30 20"),
    "emitter": village(add="[EMITTERS]\n Farm 0.4"),
    "pressure-driven": village(add="[OPTIONS]\n Demand Model PDA\n Required Pressure 45"),
    "level control": village(
        add="[CONTROLS]\n LINK North CLOSED IF NODE Hill ABOVE 3.5\n LINK North OPEN IF NODE Hill BELOW 2"
    ),
    "rules": village(("HEAD Little", "HEAD Little PATTERN Homes"), add=MIXED_RULE),
    "fine patterns": village(("Timestep 3:00", "Timestep 0:20")),
}


def load(folder, text=VILLAGE, **rules):
    case = stochopt.load(written(folder, text))
    return case.changed(rules=case.rules.changed(**rules))


@pytest.mark.sweep
@pytest.mark.parametrize("name", BEYOND_KERNEL)
def test_epanet_confirms_plans_beyond_the_kernel(name, tmp_path):
    plan = stochopt.solve(load(tmp_path, BEYOND_KERNEL[name]), node_limit=NODES)
    theirs = run_plan(plan, tmp_path)
    assert (plan.status, plan.bound) == ("feasible", None)
    assert plan.epanet.cost == pytest.approx(theirs.cost, rel=1e-9)
    assert plan.cost == pytest.approx(theirs.cost, rel=1e-2 if name == "fine patterns" else 1e-5)
    assert theirs.head["Hill"].min() > 60.5
    assert theirs.head["Hill"][-1] >= 62.5
    for pump, on in plan.schedule.items():  # nothing competes with the schedule
        assert not theirs.flow[pump][:-1][on.to_numpy()[theirs.seconds[:-1] // 3600] == 0].any()


@pytest.mark.parametrize("level_m", [0.5, 5.0])
def test_a_tank_may_begin_at_a_limit(level_m, tmp_path):
    # To end full, a pump must run against the closed tank.
    case = load(tmp_path, village(("2.5      0.5", f"{level_m}  0.5"))).with_max_pressures(80)
    plan = stochopt.solve(case, node_limit=NODES)
    theirs = run_plan(plan, tmp_path)
    assert theirs.head["Hill"][1:].min() > 60.5
    assert theirs.head["Hill"][-1] >= 60 + level_m - 1e-9
    assert plan.cost == pytest.approx(theirs.cost, rel=1e-5)


def test_a_problem_can_be_sent_to_a_worker(tmp_path):
    problem, on = Problem(load(tmp_path, BEYOND_KERNEL["PRV"])), np.ones((24, 2))
    assert simulate(pickle.loads(pickle.dumps(problem)), on).cost == pytest.approx(simulate(problem, on).cost)


def test_rules_keep_their_actions_on_other_links(tmp_path):
    text = BEYOND_KERNEL["rules"].replace("AND PUMP Small STATUS IS OPEN", "AND PUMP Small STATUS IS CLOSED")
    plan = stochopt.check(load(tmp_path, text), pd.DataFrame({"Big": [1] * 24, "Small": 0}))
    theirs = run_plan(plan, tmp_path)
    assert not theirs.flow["Small"].any()
    assert theirs.flow["Lane"][0] != 0
    assert (theirs.flow["Lane"][(theirs.seconds > 6 * 3600) & (theirs.seconds < 23 * 3600)] == 0).all()


@pytest.mark.parametrize("full_tank", ["closes", "forbidden"])
def test_the_search_finds_the_best_of_all_schedules(full_tank, tmp_path):
    text = village(
        ("20        0", "9        0"),
        ("24:00", "12:00"),
        (" Small   Wells   Works   HEAD Little", ""),
        (" Small   Closed", ""),
    )
    bare = text.replace(" LINK Big", ";").replace("Timestep 1:00", "Timestep 1:00\n Report Timestep 1:30")
    case, costs = load(tmp_path, bare, full_tank=full_tank).with_step(90), []
    for on in itertools.product((0, 1), repeat=8):
        controls = "".join(f" LINK Big {speed} AT TIME {1.5 * step}\n" for step, speed in enumerate(on))
        theirs = run_file(written(tmp_path, bare.replace("[END]", f"[CONTROLS]\n{controls}[END]")))
        head_m = theirs.head["Hill"]
        if head_m.min() > 60.501 and head_m[-1] >= 62.5 and (full_tank == "closes" or head_m.max() < 64.999):
            costs.append(theirs.cost)
    assert stochopt.solve(case, node_limit=NODES).cost == pytest.approx(min(costs), rel=1e-5)


def test_a_full_tank_closes_its_inlet_or_breaks_a_limit(tmp_path):
    always = pd.DataFrame({"Big": [1] * 24, "Small": 0})
    assert "above its highest pressure" in stochopt.check(load(tmp_path), always).violations[0]
    plan = stochopt.check(load(tmp_path, service="none"), always)
    assert (plan.status, plan.levels_m["Hill"].max()) == ("feasible", pytest.approx(5))
    assert plan.cost == pytest.approx(run_plan(plan, tmp_path).cost, rel=1e-6)
    assert "tank Hill rises" in stochopt.check(load(tmp_path, full_tank="forbidden"), always).violations[0]
    assert "tank Hill falls" in stochopt.check(load(tmp_path), 0 * always).violations[0]


@pytest.mark.parametrize("counting", ["plain", "cyclic"])
def test_pressures_and_starts_hold_in_epanet(counting, tmp_path):
    twins = village(
        ("HEAD Large ", "HEAD Little "),
        ("Timestep 1:00", "Timestep 0:30"),
        (" Pump Big Efficiency Shaft", ""),
    )
    case = load(tmp_path, twins, count_starts=counting)
    free = stochopt.solve(case, node_limit=NODES)
    plan = stochopt.solve(case.with_max_starts(1).with_min_pressures({"Church": 33.5}), node_limit=NODES)
    assert (
        run_plan(free, tmp_path).head["Church"].min()
        < 28 + 33.5
        <= run_plan(plan, tmp_path).head["Church"].min()
    )
    on = plan.schedule.to_numpy()
    before = on[-1:] if counting == "cyclic" else on[:1]
    assert (np.diff(on, axis=0, prepend=before) > 0).sum(axis=0).max() == 1


@pytest.mark.slow
def test_the_demand_charge_is_paid_once_and_lowers_the_peak(tmp_path):
    free = stochopt.solve(load(tmp_path), node_limit=NODES)
    plan = stochopt.solve(load(tmp_path, village(add="[ENERGY]\n Demand Charge 2")), node_limit=10 * NODES)
    theirs = run_plan(plan, tmp_path)
    assert plan.cost == pytest.approx(theirs.cost + 2 * theirs.peak_kw, rel=1e-5)
    assert plan.epanet.cost == pytest.approx(plan.cost, rel=1e-5)
    assert plan.cost < free.cost + 2 * free.peak_kw - 1


@pytest.mark.slow
def test_the_command_reports_both_costs_and_the_saving(tmp_path):
    path, out = written(tmp_path, VILLAGE), tmp_path / "out"
    own_cost = run_file(path).cost
    code, result = run_json("solve", path, "--node-limit", NODES, "--out", out)
    assert (code, path.read_text()) == (0, VILLAGE)
    assert result["epanet"]["cost"] == pytest.approx(run_file(out / "plan.inp").cost)
    assert result["baseline"]["cost"] == pytest.approx(own_cost)
    assert result["saving_parts"]["energy"] == pytest.approx(own_cost - result["cost"], rel=1e-4)
    assert 0 < result["saving"] == pytest.approx(sum(result["saving_parts"].values()))
    assert "the duty pump" in (out / "plan.inp").read_text()
    assert "Saving" in (out / "report.html").read_text()
    assert run_json("check", path, out / "schedule.csv")[1]["cost"] == pytest.approx(result["cost"])

    code, _, error = run("solve", out / "plan.inp", "--out", out)
    assert (code, "would overwrite" in error) == (2, True)
    with pytest.raises(stochopt.InputError, match="would overwrite"):
        stochopt.check(stochopt.load(out / "plan.inp"), out / "schedule.csv").save(out)


@pytest.mark.slow
def test_given_prices_replace_every_pumps_own(tmp_path):
    path = written(tmp_path, village(add="[ENERGY]\n Pump Small Price 7"))
    bands = "--band", "01:00=0.3", "--band", "20:00=0.1"
    _, result = run_json("solve", path, *bands, "--node-limit", NODES, "--out", tmp_path / "out")
    steps = pd.read_csv(tmp_path / "out/steps.csv")
    by_hand = steps["energy_kwh"] @ np.array([0.1] + 19 * [0.3] + 4 * [0.1])
    assert result["cost"] == pytest.approx(by_hand)
    assert run_file(tmp_path / "out/plan.inp").cost == pytest.approx(by_hand)


@pytest.mark.slow
def test_other_solvers_say_that_they_cannot_take_it(tmp_path):
    comparison = stochopt.compare(load(tmp_path), ["bnb", "published", "milp"], time_limit_s=2)
    assert list(comparison.plans) == ["bnb"]
    assert all("EPANET" in reason for reason in comparison.failures.values())


@pytest.mark.slow
def test_no_schedule_comes_with_an_account_and_no_claim_of_proof(tmp_path):
    shut = "[CONTROLS]\n LINK Main CLOSED IF NODE Hill ABOVE 2.6\n LINK Main OPEN IF NODE Hill BELOW 0.1"
    path = written(tmp_path, village(("24:00", "6:00"), ("2.5      0.5", "2.59     0.5"), add=shut))
    code, result = run_json("solve", path, "--node-limit", NODES)
    assert (code, result["status"], result["diagnosis"]["tank"]) == (4, "no_solution", "Hill")
    message = result["diagnosis"]["message"]
    assert "LINK Main CLOSED IF NODE Hill ABOVE 2.6" in message
    assert run("solve", path, "--node-limit", NODES, *message.rstrip(".").split()[-2:])[0] == 0


@pytest.mark.slow
def test_a_stated_error_gives_margins_that_hold_in_epanet(tmp_path):
    case = load(tmp_path, BEYOND_KERNEL["PRV"].replace("20        0", "9        0"))
    risky = stochopt.solve(case, node_limit=NODES)
    case = case.with_demand_error(0.15, correlation_hours=1e6)
    plan = stochopt.solve(case, alpha=0.9, samples=2_000, node_limit=NODES)
    assert plan.validation.holds

    def lowest_m(found, multiplier):
        text = found.inp.decode().replace("[END]", f"[OPTIONS]\n Demand Multiplier {multiplier}\n[END]")
        return run_file(written(tmp_path, text)).head["Hill"].min() - 60

    # With one error for the whole day, its 0.9 quantile is a single multiplier.
    # The plan without margins is saved only by the start at a nearly empty tank.
    assert lowest_m(plan, 1 + 0.15 * 1.2816) > 0.501 < lowest_m(risky, 1 + 0.15 * 1.2816)
    assert stochopt.check(case, risky.schedule, alpha=0.9, samples=500).status == "does_not_hold"


def test_a_history_is_the_whole_networks_demand(tmp_path):
    times = pd.date_range("2024-05-01", "2024-06-12", freq="h", inclusive="left")
    history = pd.Series(
        50 + 15 * np.sin(times.hour / 24 * 2 * np.pi) + np.random.default_rng(0).normal(0, 2, len(times)),
        times,
    )
    settings = stochopt.ForecastSettings(model="profile")
    case = load(tmp_path).starting("2024-06-12")
    plan = stochopt.solve(case, history=history, forecast_settings=settings, samples=1_000, node_limit=NODES)
    theirs = run_plan(plan, tmp_path)
    drawn_m3h = (
        3.6 * sum(theirs.demand[node] for node in ("Mill", "Church", "Farm"))[theirs.seconds % 3600 == 0]
    )
    assert drawn_m3h[:24] == pytest.approx(50 + 15 * np.sin(np.arange(24) / 24 * 2 * np.pi), abs=3)
    assert plan.validation.holds
    assert plan.cost == pytest.approx(theirs.cost, rel=1e-5)


@pytest.mark.slow
def test_the_manuals_example_runs(tmp_path, monkeypatch):
    page = (TOP / "docs/epanet.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    Path("network.inp").write_text(VILLAGE)
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], names := {})
    assert run_file(tmp_path / "plan/plan.inp").cost == pytest.approx(names["plan"].cost, rel=1e-5)
