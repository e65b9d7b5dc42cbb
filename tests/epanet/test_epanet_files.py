"""Reading .inp files, and our kernel against EPANET on what it reads."""

import itertools

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from epanet_files import VILLAGE, Toolkit, run_plan, village, with_valve, written

import stochopt
from formulations.pumping.epanet import codes as en
from formulations.pumping.problem.built_in_steps import BuiltInSteps
from formulations.pumping.problem.power_ranges import find_power_range_kw
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.replay import replay

SCHEDULE = pd.DataFrame({"Big": [0, 1, 0, 0, 0, 1] * 4, "Small": [1, 1, 0, 0, 0, 0] * 4})
ROUGH = (("120   ", "{}   "), ("110   ", "{}   "), ("100   ", "{}   "))
COVERED = {
    "Hazen-Williams": VILLAGE,
    "Darcy-Weisbach": village(("H-W", "D-W"), *((old, new.format(0.3)) for old, new in ROUGH)),
    "viscous": village(("H-W", "D-W\n Viscosity 40"), *((old, new.format(0.3)) for old, new in ROUGH)),
    "Chezy-Manning": village(("H-W", "C-M"), *((old, new.format(0.012)) for old, new in ROUGH)),
    "many points": village((" Large   35 ", " Large   20  73\n Large   35 ")),
    "constant power": village(("HEAD Little", "POWER 9")),
    "volume curve": village(
        ("20        0", "20        0  Bowl"), add="[CURVES]\n Bowl 0 0\n Bowl 2 500\n Bowl 6 2200"
    ),
    "check valve": village(("100        0          Open\n Riser", "100        0          CV\n Riser")),
    "closed pipe": village(add="[STATUS]\n Lane Closed"),
    "throttle": with_valve("TCV", 30),
    "heavy water": village(add="[OPTIONS]\n Specific Gravity 1.1\n Demand Multiplier 1.1"),
    "late patterns": village(add="[TIMES]\n Pattern Start 5:00\n Start ClockTime 6 PM"),
    "tide and spring": village(
        ("Wells   10", "Wells   10  Tide"),
        add="[PATTERNS]\n Tide 1 0.8 1.1\n[DEMANDS]\n Farm 4 Homes\n Farm -1",
    ),
}


def on_kernel(path):
    case = stochopt.load(path)
    case = case.changed(rules=case.rules.changed(full_tank="forbidden"))
    assert isinstance(Problem(case).simulator, BuiltInSteps)
    return case


@pytest.mark.parametrize("name", COVERED)
def test_the_kernel_gives_the_flows_heads_and_cost_of_epanet(name, tmp_path):
    plan = stochopt.check(on_kernel(written(tmp_path, COVERED[name])), SCHEDULE)
    theirs = run_plan(plan, tmp_path)
    assert len(theirs.seconds) == 25  # no tank reached a limit
    for link, flow_m3h in plan.flows_m3h.items():
        assert flow_m3h.to_numpy() == pytest.approx(3.6 * theirs.flow[link][:-1], rel=1e-4, abs=0.01)
    for node, head_m in plan.heads_m.items():
        assert head_m.iloc[:-1].to_numpy() == pytest.approx(theirs.head[node][:-2], rel=1e-5)
    assert plan.cost == pytest.approx(theirs.cost, rel=1e-5)


def test_a_shorter_hydraulic_step_is_honoured(tmp_path):
    hourly = stochopt.check(on_kernel(written(tmp_path, VILLAGE)), SCHEDULE)
    plan = stochopt.check(
        on_kernel(written(tmp_path, village(("Timestep 1:00", "Timestep 20 MIN")))), SCHEDULE
    )
    theirs_m = run_plan(plan, tmp_path).head["Hill"][::3] - 60
    assert plan.levels_m["Hill"].to_numpy() == pytest.approx(theirs_m, abs=1e-4)
    assert np.abs(hourly.levels_m["Hill"] - theirs_m).max() > 5e-4


@pytest.mark.parametrize("units", ["CFS", "GPM", "MGD", "IMGD", "AFD", "LPM", "MLD", "CMH", "CMD", "CMS"])
@pytest.mark.parametrize("name", ["Darcy-Weisbach", "volume curve", "constant power"])
def test_every_flow_unit_gives_the_same_network(name, units, tmp_path):
    project, other = Toolkit(written(tmp_path, COVERED[name])), tmp_path / "other.inp"
    project.call("setflowunits", getattr(en, units))
    project.call("saveinpfile", bytes(other))
    project.call("deleteproject")
    plan = stochopt.check(on_kernel(other), SCHEDULE)
    assert plan.cost == pytest.approx(run_plan(plan, tmp_path).cost, rel=1e-4)
    assert plan.steps["demand_m3h"].iloc[0] == pytest.approx(3.6 * (3 + 0.4 * 15), rel=1e-3)
    assert plan.levels_m["Hill"].iloc[-1] == pytest.approx(plan.epanet.final_levels_m["Hill"], abs=1e-4)


@pytest.mark.parametrize(
    ("encoding", "tank"),
    [
        ("utf-8-sig", "Hügel"),
        ("utf-16", "高区水池"),
        ("cp1252", "Château"),
        ("cp1251", "Резервуар_на_высоком_холме"),  # too long for EPANET as UTF-8
        ("cp932", "高区配水池"),
    ],
)
def test_names_survive_any_encoding(encoding, tank, tmp_path):
    text = VILLAGE.replace("Hill", tank).replace("\n", "\r\n")
    plan = stochopt.check(stochopt.load(written(tmp_path, text, encoding)), SCHEDULE)
    assert list(plan.levels_m) == list(plan.epanet.final_levels_m) == [tank]
    assert tank.encode("utf-8" if "utf" in encoding else encoding) in plan.inp


def test_times_are_read_as_epanet_reads_them(tmp_path):
    text = village(
        ("24:00", "2 DAYS"), ("Timestep 1:00", "Timestep 30 MIN"), add="[TIMES]\n Start ClockTime 12:30"
    )
    case = stochopt.load(written(tmp_path, text))
    assert (case.horizon.steps, case.hydraulic_step_s, case.horizon.label(0)) == (48, 1800, "12:30")


def test_patterns_keep_to_the_clock_when_the_start_moves(tmp_path):
    plan = stochopt.check(stochopt.load(written(tmp_path, VILLAGE)).starting("07:00"), SCHEDULE)
    assert plan.steps["demand_m3h"].iloc[1:3].tolist() == pytest.approx([3.6 * 25.5, 3.6 * 22.5], rel=1e-4)
    theirs = run_plan(plan, tmp_path)
    assert theirs.demand["Church"][0] == pytest.approx(9 * 1.5)
    assert plan.cost == pytest.approx(theirs.cost, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (village(("Works   Mill ", "Works   Moll ")), "undefined node Moll"),
        (village(("HEAD Large", "HEAD Lorge")), "undefined curve Lorge"),
        (village((" Large   35  62", " Large   35  92")), "invalid head curve"),
        ("", "not enough nodes"),
        ("[JUNCTIONS]\n J 0 1\n[RESERVOIRS]\n R 9\n[PIPES]\n P R J 9 99 99\n", "has no pumps"),
        (village(("Price 1", "Price 0")), "give --prices"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_names_its_fault(text, message, tmp_path):
    code, _, error = run("solve", written(tmp_path, text))
    assert code == 2
    assert message in error


def test_what_is_not_used_is_said(tmp_path):
    text = village(("HEAD Large ", "HEAD Large SPEED 0.9"), ("24:00", "0"), add="[OPTIONS]\n Quality Age")
    notes = " ".join(stochopt.check(stochopt.load(written(tmp_path, text)), SCHEDULE).notes)
    for words in (
        "0 hours is taken as 24",
        "quality is not simulated",
        "Big runs at speed 0.9 to 1",
        "no margins",
    ):
        assert words in notes


def test_a_network_that_epanet_would_not_see_is_refused(tmp_path):
    case = stochopt.load(written(tmp_path, VILLAGE))
    stochopt.save(case, tmp_path / "same.toml")
    assert (
        stochopt.check(stochopt.load(tmp_path / "same.toml"), SCHEDULE).cost
        == stochopt.check(case, SCHEDULE).cost
    )
    with pytest.raises(stochopt.InputError, match=r"change the \.inp file"):
        stochopt.check(case.changed(pipes=[pipe.changed(diameter_m=0.3) for pipe in case.pipes]), SCHEDULE)


def test_a_converted_case_stands_alone_and_costs_the_same(tmp_path):
    path = written(tmp_path, COVERED["tide and spring"])
    code, result = run_json("convert", path, "--out", tmp_path / "case.toml")
    case = stochopt.load(tmp_path / "case.toml")
    assert (code, case.epanet) == (0, None)
    assert "may not fill up" in " ".join(result["notes"])
    theirs = run_plan(stochopt.check(stochopt.load(path), SCHEDULE), tmp_path)
    assert stochopt.check(case, SCHEDULE).cost == pytest.approx(theirs.cost, rel=1e-5)


def test_convert_refuses_what_only_epanet_simulates(tmp_path):
    path = written(tmp_path, with_valve("PRV", 30, add="[EMITTERS]\n Farm 0.1"))
    code, _, error = run("convert", path, "--out", tmp_path / "case.toml")
    assert code == 2
    assert "the PRV V, emitters" in error
    assert not (tmp_path / "case.toml").exists()


@pytest.mark.parametrize("name", ["Darcy-Weisbach", "many points", "constant power"])
def test_a_converted_case_is_solved_with_a_true_bound(name, tmp_path):
    path = written(tmp_path, COVERED[name].replace("24:00", "4:00"))
    run("convert", path, "--out", tmp_path / "case.toml")
    case = stochopt.load(tmp_path / "case.toml")
    problem = Problem(case)
    runs = (replay(problem, np.reshape(on, (4, 2))) for on in itertools.product((0, 1), repeat=8))
    plan = stochopt.solve(case)
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(min(found.cost for found in runs if found.acceptable), rel=1e-4)


@pytest.mark.parametrize("name", ["Hazen-Williams", "many points", "constant power"])
def test_power_ranges_hold_the_kernels_power(name, tmp_path):
    plan = stochopt.check(on_kernel(written(tmp_path, COVERED[name])), SCHEDULE)
    for pump in plan.case.pumps:
        running = plan.schedule[pump.id] > 0
        flow_m3s, power_kw = (
            plan.flows_m3h[pump.id][running].to_numpy() / 3600,
            plan.power_kw[pump.id][running],
        )
        factor = 100 * pump.specific_weight_kn_m3
        assert find_power_range_kw(pump, factor, (flow_m3s, flow_m3s))[0] == pytest.approx(
            power_kw.to_numpy()
        )
        flows_m3s = np.linspace(0.001, min(pump.rated_range_m3s[1], 0.1), 999)
        each_kw = find_power_range_kw(pump, factor, (flows_m3s, flows_m3s))[0]
        whole_kw = find_power_range_kw(pump, factor, (flows_m3s[0], flows_m3s[-1]))
        assert whole_kw == pytest.approx((each_kw.min(), each_kw.max()), rel=1e-3)
