"""Trigger levels, as EPANET's toolkit and an independent referee run the saved plan.inp."""

import json
import math
import re
import subprocess
import sys
from ctypes import c_double, c_int

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from epanet_files import run_file, run_plan, village, written
from places import FAULTS
from scipy.stats import binom
from verdicts import BANDS, load_with_bands

import stochopt
from formulations.common.compiled import map_in_parallel
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.long_run.demand import LongRunDemand, fit_flow
from formulations.pumping.long_run.setting import LongRunSetting
from stochopt.evaluation.long_run import MAX_MONTHS, MIN_MONTHS, TAILS, choose_tail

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


COLUMNS = "pump,tank,from,until,start_level_m,stop_level_m,speed"
NIGHTS = f"{COLUMNS}\nP1,T1,22:00,07:00,3.6,4.9,1\nP1,T1,07:00,22:00,1.8,3.4,1\n"


def solve(case, node_limit=600, **keys):
    case = case if isinstance(case, stochopt.Case) else stochopt.load(case)
    return stochopt.solve(case, solver="triggers", node_limit=node_limit, **{"alpha": 0.9} | keys)


def run_for(days, text, folder):
    return run_file(written(folder, text.replace("[END]", f"[TIMES]\nDuration {24 * days}:00\n[END]")))


def check(text, folder, case=None, **keys):
    (folder / "triggers.csv").write_text(text)
    return stochopt.check(
        case or load_with_bands("town.inp"), folder / "triggers.csv", **{"alpha": 0.9} | keys
    )


def list_spells_s(found, pump):
    """The lengths of its runs, and of its rests."""
    runs = found.flow[pump][:-1] > 0
    changes = 1 + np.flatnonzero(np.diff(runs))
    length_s = np.diff(found.seconds[changes])
    return length_s[runs[changes[:-1]]], length_s[~runs[changes[:-1]]]


@pytest.mark.parametrize(
    "name", [name if name == "controls" else pytest.param(name, marks=pytest.mark.slow) for name in FILES]
)
def test_the_rules_save_for_a_month_and_keep_a_reserve(name, tmp_path):
    plan = solve(written(tmp_path, FILES[name]))
    assert run_plan(plan, tmp_path).cost == pytest.approx(plan.cost, rel=1e-9)
    if not len(plan.triggers):
        assert name in ("no controls", "clock") and plan.inp.decode() == FILES[name]
        return
    own, found = (run_for(60, text, tmp_path) for text in (FILES[name], plan.inp.decode()))
    assert plan.status == "feasible" and found.warnings == 0
    assert plan.long_run.saving.estimate == pytest.approx(1 - found.cost / own.cost, abs=0.04)
    assert plan.long_run.saving.low > 0.05
    tank = plan.case.tanks[0]
    reserve_m = 60 + tank.min_level_m + (tank.max_level_m - tank.min_level_m) / 4
    assert found.head["Hill"].min() > min(reserve_m, own.head["Hill"].min() - 0.1)


def test_the_pumps_obey_the_operators_table(tmp_path):
    """A minute after a period has begun, a pump runs below its start level and rests above its stop level."""
    plan = solve(written(tmp_path, village()))
    found = run_for(3, plan.inp.decode(), tmp_path)
    level_m = found.head["Hill"] - 60
    judged = 0
    for pump, row in plan.triggers.iterrows():
        begin_s, end_s = (3600 * int(row[key][:2]) for key in ("from", "until"))
        within = (found.seconds % 86_400 > begin_s + 60) & (found.seconds % 86_400 < end_s)
        low = within & (level_m < row["start_level_m"] - 0.02)
        high = within & (level_m > row["stop_level_m"] + 0.02)
        assert (found.flow[pump][low] > 0).all() and (found.flow[pump][high] == 0).all()
        judged += low.sum() + high.sum()
    assert judged > 10


def test_the_long_runs_figures_are_those_of_epanets_own_month(tmp_path):
    plan = check(NIGHTS, tmp_path, risk="none", alpha=None)
    first, whole = (run_for(days, plan.inp.decode(), tmp_path) for days in (2, 30))
    counted = whole.seconds[:-1] >= 2 * 86_400
    hours = np.diff(whole.seconds) / 3600 * counted
    volume_m3 = (whole.head["T1"][:-1] - 40) * math.pi * 10**2
    leaving_m3 = hours @ (-3.6 * whole.demand["T1"][:-1]).clip(0) / 28
    found = plan.long_run
    assert (found.days, plan.validation, plan.status) == (28, None, "feasible")
    assert found.cost_a_day == pytest.approx((whole.cost - first.cost) / 28, rel=1e-6)
    assert found.starts_a_day["P1"] * 28 == pytest.approx(
        (np.diff(1 * (whole.flow["P1"][:-1] > 0)) > 0)[counted[1:]].sum()
    )
    assert found.turnover_a_day["T1"] == pytest.approx(
        leaving_m3 / (hours @ volume_m3 / hours.sum()), rel=1e-3
    )
    assert plan.saving == pytest.approx(found.saving.estimate * found.baseline_cost_a_day)


def test_without_a_gain_the_files_own_controls_are_the_plan(tmp_path):
    plan = solve(written(tmp_path, village()), node_limit=1)
    assert (plan.status, plan.saving, len(plan.triggers)) == ("feasible", 0, 0)
    assert plan.inp.decode() == village()
    assert any("so those are the plan" in note for note in plan.notes)
    assert any("an error of 10%" in note for note in plan.notes)


@pytest.mark.slow
def test_start_limits_and_pressures_are_kept(tmp_path):
    case = stochopt.load(written(tmp_path, village())).with_max_starts(2).with_min_pressures({"Church": 33})
    plan = solve(case, 3_000)
    found = run_for(10, plan.inp.decode(), tmp_path)
    assert plan.status == "feasible" and len(plan.triggers)
    for pump in ("Big", "Small"):
        started_s = found.seconds[1:-1][np.diff(1 * (found.flow[pump][:-1] > 0)) > 0]
        assert np.bincount(started_s // 86_400, minlength=1).max() <= 2
    assert found.head["Church"].min() >= 28 + 33


@pytest.mark.slow
def test_outages_caps_and_timers_are_kept(tmp_path):
    case = stochopt.load(FAULTS / "operation/two-pumps.inp")
    first, second = (pump.changed(min_run_minutes=60, min_rest_minutes=60) for pump in case.pumps)
    case = case.changed(
        pumps=[first.changed(out_of_service=[{"start": "02:00", "end": "04:00"}]), second],
        rules=case.rules.changed(power_caps=[{"max_kw": 50, "during": {"start": "22:00", "end": "01:00"}}]),
    )
    plan = solve(case, 4_000)
    found = run_for(10, plan.inp.decode(), tmp_path)
    hour = found.seconds % 86_400 / 3600
    assert (plan.status, plan.saving, plan.long_run.saving) == ("feasible", None, None)
    assert not found.flow["P1"][(hour >= 2) & (hour < 4)].any()
    assert not (found.flow["P1"] * found.flow["P2"])[(hour >= 22) | (hour < 1)].any()
    assert min(np.r_[*list_spells_s(found, "P1"), *list_spells_s(found, "P2")]) >= 3600


@pytest.mark.slow
def test_a_demand_charge_is_weighed_by_the_month(tmp_path):
    case = stochopt.load(FAULTS / "operation/two-pumps.inp").starting("2024-06-01")
    plan = solve(case.with_tariff(stochopt.read_tariff(FAULTS / "operation/town-tariff.csv")), 2_000)
    found = run_for(30, plan.inp.decode(), tmp_path)
    assert found.peak_kw < 45 and plan.long_run.saving.low > 0.05
    assert plan.long_run.cost_a_day == pytest.approx((found.cost + 15 * found.peak_kw) / 30, rel=0.03)


@pytest.mark.slow
def test_the_weekend_has_a_table_of_its_own(tmp_path):
    dear = {"weekdays": range(5), "start": "07:00", "end": "22:00", "price_per_kwh": 0.12}
    tariff = stochopt.Tariff.from_keys({"price_per_kwh": 0.08, "rates": [dear]})
    case = load_with_bands("town.inp").starting("2024-06-06T06:00").with_tariff(tariff)
    plan = solve(case)
    assert set(plan.triggers["days"]) == {"Mon Tue Wed Thu Fri", "Sat Sun"}
    assert stochopt.check(case, plan.triggers, alpha=0.9).inp == plan.inp
    edited = f"{COLUMNS},days\nP1,T1,00:00,24:00,2,2.5,1,Mon-Fri\nP1,T1,00:00,24:00,4,4.5,1,Saturday Sunday\n"
    found = run_for(28, check(edited, tmp_path, case).inp.decode(), tmp_path)
    weekday, clock_s = np.divmod((found.seconds + 3 * 86_400 + 6 * 3600) % (7 * 86_400), 86_400)
    late = (clock_s > 16 * 3600) & (found.seconds > 86_400)
    assert found.head["T1"][late & (weekday >= 5)].min() > 43.9
    assert found.head["T1"][late & (weekday < 5)].max() < 42.6


@pytest.mark.slow
def test_a_drive_gets_a_speed(tmp_path):
    case = load_with_bands("town.inp").with_energy_prices(price_per_kwh=0.1)
    fixed, driven = (solve(own, 2_000) for own in (case, case.with_speed_ranges((0.7, 1))))
    assert driven.triggers["speed"].max() < 1 and driven.long_run.cost_a_day < fixed.long_run.cost_a_day


@pytest.mark.slow
def test_a_plan_is_planned_again_from_its_own_file(tmp_path):
    first = solve(written(tmp_path, village()))
    (tmp_path / "again.inp").write_bytes(first.inp)
    again = solve(tmp_path / "again.inp")
    assert again.baseline.cost == pytest.approx(first.cost) and again.saving >= 0


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        (("", ""), "feasible", ""),
        (("1.8,3.4", "1.0,3.4"), "does_not_hold", "tank T1 falls below its reserve"),
        (("1.8,3.4", "1.8,1.9"), "violates_limits", "pump P1 starts"),
        (("3.6,4.9", "3.6,5.1"), "does_not_hold", "above its highest pressure|delivers nothing"),
    ],
)
def test_an_edited_table_is_judged(change, status, words, tmp_path):
    plan = check(NIGHTS.replace(*change), tmp_path)
    assert plan.status == status and re.search(
        words, " ".join([*plan.violations, plan.validation.weakest or ""])
    )
    assert plan.validation.samples == plan.baseline_validation.samples == plan.long_run.days


def test_a_reserve_can_be_stated(tmp_path):
    case = load_with_bands("town.inp")
    assert check(
        NIGHTS.replace("1.8,", "1.0,"), tmp_path, case.changed(rules=case.rules.changed(reserve=0.1))
    ).validation.holds
    _, result = run_json(
        "solve", FAULTS / "verdicts/town.inp", *BANDS.split(), "--reserve", 0.4, "--node-limit", 20_000
    )
    assert result["epanet"]["lowest_levels_m"]["T1"] > 0.5 + 0.4 * 4.5 - 1e-3


def test_a_table_as_a_spreadsheet_saves_it_reads_alike(tmp_path):
    saved = (
        "Levels;;;\r\nTank;Pump;From;Until;Start_Level_m;Stop_Level_m\r\nT1;P1;7:00:00 AM;10:00:00 PM;1,8;3,400\r\n"
        "T1;P1;22:00;01.01.1900 00:00;3,6;4,9\r\nT1;p1;00:00;07:00;3,6;4,9\r\n"
    )
    keys = {"risk": "none", "alpha": None}
    assert check(saved, tmp_path, **keys).inp == check(NIGHTS, tmp_path, **keys).inp


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("P1,T1,07", "P9,T1,07", "line 3: there is no pump 'P9'"),
        ("07:00,22:00", "08:00,22:00", "no levels for 07:00"),
        ("07:00,22:00", "06:00,22:00", "line 3: pump P1 has other levels at 06:00"),
        ("07:00,22:00", "07:00,late", "line 3: until should be a time of day"),
        ("1.8,3.4", "3.4,1.8", "same side"),
        ("1.8,3.4", "1.8,", "line 3: stop_level_m should be a number"),
        ("3.4,1", "3.4,0.8", "its speed should lie from 1 to 1"),
        ("tank,", "", "no columns tank"),
    ],
)
def test_a_wrong_table_is_refused_with_its_line(old, new, words, tmp_path):
    with pytest.raises(stochopt.InputError, match=words):
        check(NIGHTS.replace(old, new), tmp_path)


@pytest.mark.slow
def test_controls_that_fail_in_a_month_are_no_standard(tmp_path):
    text = (
        (FAULTS / "verdicts/town.inp")
        .read_text()
        .replace("BELOW 2", "BELOW 0.4")
        .replace("T1 40 3", "T1 40 4.9")
    )
    case = stochopt.load(written(tmp_path, text)).with_tariff(load_with_bands("town.inp").tariff)
    plan = solve(case, 2_000)
    assert (plan.status, plan.saving, plan.long_run.saving) == ("feasible", None, None)
    assert plan.long_run.baseline_days_in_service < 0.5 and any("no saving is given" in n for n in plan.notes)


def test_what_epanet_cannot_balance_is_damped_for_both(tmp_path):
    text = (FAULTS / "verdicts/town.inp").read_text().replace("Units LPS", "Units LPS\nTrials 3")
    assert run_file(written(tmp_path, text)).warnings
    case = stochopt.load(written(tmp_path, text)).with_tariff(load_with_bands("town.inp").tariff)
    for plan in (stochopt.solve(case, solver="bnb", node_limit=2_000), check(NIGHTS, tmp_path, case)):
        found = run_plan(plan, tmp_path)
        assert plan.status == "feasible" and b"Damplimit 0.1" in plan.inp and not found.warnings
        assert plan.saving > 0 and found.cost == pytest.approx(plan.cost, rel=1e-3)


def test_a_table_that_is_just_too_unreliable_seldom_passes_any_of_the_looks():
    for alpha in (0.8, 0.9, 0.97, 0.99):
        passed = 0.0
        for tail in TAILS:
            chance = np.ones(1)  # of each number of failures, among the tests that go on
            for months in range(1, MAX_MONTHS + 1):
                chance = np.convolve(chance, binom.pmf(range(29), 28, 1 - alpha))
                passes = binom.cdf(range(len(chance)), 28 * months, 1 - alpha) <= choose_tail(
                    tail, alpha, months
                )
                passed += chance[passes].sum() * (months >= MIN_MONTHS)
                chance[passes & (months >= MIN_MONTHS)] = 0
        assert 0.01 < passed <= 0.025


def test_a_historys_error_is_found_again():
    case = load_with_bands("town.inp").with_demand_error(0.2, 9)
    demand = LongRunDemand(case)
    rng = np.random.default_rng(0)
    paths = np.vstack([(demand.own_m3h[0] + demand.draw(rng)[:, 0]).reshape(-1, 24) for _ in range(30)])
    paths[::7, 3:9] = np.nan
    profile_m3h, error = fit_flow(paths, 1.0)
    assert profile_m3h == pytest.approx(demand.own_m3h[0, :24], rel=0.03)
    assert (error.relative_sd, error.correlation_hours) == pytest.approx((0.2, 9), rel=0.12)


@pytest.mark.slow
def test_a_history_sets_the_long_runs_demand(tmp_path):
    case = stochopt.load(FAULTS / "operation/two-pumps.inp").starting("2024-06-01")
    history = stochopt.read_flows(FAULTS / "operation/town-demand.csv")
    usual, less = (solve(case, history=factor * history) for factor in (1, 0.5))
    assert less.long_run.baseline_cost_a_day == pytest.approx(
        usual.long_run.baseline_cost_a_day / 2, rel=0.15
    )
    assert any("repeats its mean course" in note for note in usual.notes)


def test_rough_runs_cost_what_the_files_own_steps_do(tmp_path):
    text = village(add="[TIMES]\n Hydraulic Timestep 0:05\n Pattern Timestep 0:30").replace(
        "2.5      0.5", "2.5      0.1"
    )
    problem = stochopt.Problem(stochopt.load(written(tmp_path, text)))
    demand = LongRunDemand(problem.case)
    extra_m3h = demand.draw(np.random.default_rng(0))
    table = TriggerTable()
    exact, rough = (
        LongRunSetting(problem, demand, own).runner.run(table, extra_m3h) for own in (False, True)
    )
    assert len(rough.time_s) < len(exact.time_s) / 2
    assert rough.length_s @ rough.power_kw == pytest.approx(exact.length_s @ exact.power_kw, rel=0.01)


@pytest.mark.slow
def test_the_claim_is_what_a_referees_months_show(data, tmp_path):
    pytest.importorskip("epanet")
    path = FAULTS / "operation/town-two-tanks.inp"
    flags = "--solver", "triggers", "--final-level", "baseline", "--node-limit", 3_000, "--out", tmp_path
    claimed = run_json("solve", path, *BANDS.split(), *flags)[1]["long_run"]["saving"]["estimate"]
    if not (referee := data / "benchmarks/referee_weeks.py").exists():
        pytest.skip("the referee is not public")
    command = sys.executable, "-B", referee, path, tmp_path / "plan.inp"
    months = [json.loads(subprocess.check_output([*command, seed])) for seed in "12"]
    assert claimed > 0.25 and np.mean([month["saving"] for month in months]) == pytest.approx(
        claimed, abs=0.03
    )
    assert not any(month["days_out_of_service"] or month["pumps_started_too_often"] for month in months)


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
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.count("<img") == 2 and page.index("Long-run saving") < page.index("Starts, m") < page.index(
        "<img"
    )
    for name in ("triggers.csv", "result.json"):
        assert run_json("check", path, tmp_path / "out" / name)[1]["triggers"] == saved["triggers"]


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


def test_the_names_of_the_columns_may_be_words(tmp_path):
    in_words = NIGHTS.replace(COLUMNS, COLUMNS.replace("_", " ").title())
    assert check(in_words, tmp_path, risk="none", alpha=None).triggers["stop_level_m"].max() == 4.9
