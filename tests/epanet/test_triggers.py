"""Trigger levels, as EPANET's toolkit runs the saved plan.inp."""

import json
import re
from ctypes import c_double, c_int

import numpy as np
import pandas as pd
import pytest
from command import run
from epanet_files import run_file, run_plan, village, written

import stochopt
from formulations.common.compiled import map_in_parallel
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.problem.epanet_steps import operate_on_triggers
from stochopt.evaluation.trigger_replay import replay_triggers
from stochopt.runtime.budget import Budget
from stochopt.solvers.triggers.search import TriggerSearch

NO_CONTROLS = (" LINK Big OPEN IF NODE Hill BELOW 2.6", ""), (" LINK Big CLOSED IF NODE Hill ABOVE 3.4", "")
AS_RULES = """[RULES]
RULE a
IF TANK Hill LEVEL BELOW 2.6
THEN PUMP Big STATUS IS OPEN
RULE b
IF TANK Hill LEVEL ABOVE 3.4
THEN PUMP Big STATUS IS CLOSED
"""
FILES = {
    "controls": village(),
    "rules": village(*NO_CONTROLS, add=AS_RULES),
    "no controls": village(*NO_CONTROLS),
    "clock": village(*NO_CONTROLS, add="[CONTROLS]\n LINK Big CLOSED AT TIME 4\n LINK Big OPEN AT TIME 15"),
    "evening start": village(add="[TIMES]\n Start ClockTime 6:30 PM"),
    "two days": village(("24:00", "48:00")),
}


def solve(path, node_limit=6_000, **keys):
    return stochopt.solve(
        stochopt.load(path).with_final_levels("baseline"), solver="triggers", node_limit=node_limit, **keys
    )


@pytest.mark.parametrize("name", FILES)
def test_the_rules_cost_less_than_the_files_own_and_end_no_lower(name, tmp_path):
    own = run_file(path := written(tmp_path, FILES[name]))
    plan = solve(path)
    found = run_plan(plan, tmp_path)
    assert plan.status == "feasible" and found.warnings == 0
    assert found.cost == pytest.approx(plan.cost, rel=1e-9)
    assert found.cost < 0.9 * own.cost
    assert found.head["Hill"][-1] >= own.head["Hill"][-1] - 0.01
    assert found.head["Hill"].min() > 60.5


def test_the_pumps_obey_the_operators_table(tmp_path):
    """A minute after a period has begun, a pump runs below its start level and rests above its stop level."""
    plan = solve(written(tmp_path, village()))
    found = run_plan(plan, tmp_path)
    level_m = found.head["Hill"] - 60
    judged = 0
    for pump, row in plan.triggers.iterrows():
        begin_s, end_s = (3600 * int(row[key][:2]) for key in ("from", "until"))
        within = (found.seconds > begin_s + 60) & (found.seconds < (end_s or 86_400))
        low, high = (
            within & (level_m < row["start_level_m"] - 0.02),
            within & (level_m > row["stop_level_m"] + 0.02),
        )
        assert (found.flow[pump][low] > 0).all() and (found.flow[pump][high] == 0).all()
        judged += low.sum() + high.sum()
    assert judged > 10


def test_the_searchs_runs_are_the_evaluators(tmp_path):
    problem = stochopt.Problem(stochopt.load(written(tmp_path, village())).with_final_levels("baseline"))
    search = TriggerSearch(problem, Budget())
    for candidate in search._try(search._list_first_squeezes()):
        confirmed = replay_triggers(operate_on_triggers(problem, candidate.table))
        assert candidate.trial.cost == pytest.approx(confirmed.cost, rel=1e-9)
        assert search.keeps_limits(candidate.trial) == confirmed.acceptable
    assert search.own.cost == pytest.approx(
        replay_triggers(operate_on_triggers(problem, TriggerTable())).cost, rel=1e-9
    )


def test_without_a_gain_the_files_own_controls_are_the_plan(tmp_path):
    plan = solve(written(tmp_path, village()), node_limit=1)
    assert (plan.status, plan.saving, len(plan.triggers)) == ("feasible", 0, 0)
    assert plan.inp.decode() == village()
    assert any("so those are the plan" in note for note in plan.notes)


@pytest.mark.slow
def test_start_limits_and_pressures_are_kept(tmp_path):
    case = stochopt.load(written(tmp_path, village())).with_max_starts(1).with_min_pressures({"Church": 34})
    found = run_plan(stochopt.solve(case, solver="triggers", node_limit=40_000), tmp_path)
    assert all((np.diff((found.flow[pump][:-1] > 0).astype(int)) > 0).sum() <= 1 for pump in ("Big", "Small"))
    assert found.head["Church"].min() >= 28 + 34


def test_a_plan_is_planned_again_from_its_own_file(tmp_path):
    first = solve(written(tmp_path, village()))
    (tmp_path / "again.inp").write_bytes(first.inp)
    again = solve(tmp_path / "again.inp", node_limit=2_000)
    assert again.baseline.cost == pytest.approx(first.cost) and again.cost <= first.cost + 1e-9


def test_under_uncertainty_they_hold_on_fresh_days_at_a_lower_expected_cost(tmp_path):
    case = stochopt.load(written(tmp_path, village())).with_demand_error(0.25)
    plan = stochopt.solve(case, solver="triggers", node_limit=8_000)
    assert plan.validation.holds
    assert plan.validation.samples == plan.baseline_validation.samples
    assert plan.validation.expected_cost.high < plan.baseline_validation.expected_cost.low


@pytest.mark.slow
def test_the_command_saves_a_table_and_a_map(tmp_path):
    nodes = ("Wells", "Works", "Mill", "Church", "Farm", "Hill")
    path = written(
        tmp_path, village(add="[COORDINATES]\n" + "".join(f"{n} {k} {k % 2}\n" for k, n in enumerate(nodes)))
    )
    flags = (
        "--solver",
        "triggers",
        "--final-level",
        "baseline",
        "--node-limit",
        3_000,
        "--out",
        tmp_path / "out",
    )
    code, text, _ = run("solve", path, *flags)
    assert code == 0 and re.search(r"Big +Hill +00:00", text) and "not like for like" not in text
    saved = json.loads((tmp_path / "out/result.json").read_text("utf-8"))
    assert pd.read_csv(tmp_path / "out/triggers.csv").to_dict("records") == saved["triggers"]
    assert (tmp_path / "out/report.html").read_text("utf-8").count("<img") == 2


def test_a_case_file_has_no_controls_to_start_from():
    case = stochopt.load("district-tank")
    with pytest.raises(stochopt.InputError, match=r"controls of an \.inp file"):
        stochopt.solve(case, solver="triggers")
    with pytest.raises(stochopt.InputError, match=r"belongs to an \.inp file"):
        case.with_final_levels("baseline")


def test_files_with_many_times_can_be_opened_by_two_threads_at_once():
    text = village(add="[CONTROLS]\n" + " LINK Big OPEN AT TIME 7:30:15\n" * 3_000)

    def read_times(_):
        project = Project(text, "utf-8")
        return {
            project.outputs("getcontrol", (c_int, c_int, c_double, c_int, c_double), k)[4]
            for k in range(3, 3_003)
        }

    assert all(len(times) == 1 for times in map_in_parallel(read_times, range(20)))
