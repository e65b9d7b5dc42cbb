"""plan.inp is safe under a wrong forecast, and means the same in EPANET 2.2, EPANET 2.3 and WNTR."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from command import run
from epanet_files import run_file, written
from verdicts import BANDS, FOLDER, answer, load, load_with_bands

import stochopt

NODES = 3_000


def run_with_demand(text, multiplier, folder):
    return run_file(
        written(folder, text.replace("[END]", f"[OPTIONS]\n Demand Multiplier {multiplier}\n[END]"))
    )


@pytest.fixture(scope="module")
def town_plan():
    return stochopt.solve(load_with_bands("town.inp"), node_limit=NODES)


@pytest.mark.parametrize("multiplier", [0.5, 0.9, 1.1, 1.3])
def test_a_wrong_forecast_neither_closes_the_line_nor_empties_the_tank(town_plan, multiplier, tmp_path):
    found = run_with_demand(town_plan.inp.decode(), multiplier, tmp_path)
    assert found.head["J2"].max() - 5 < 42
    assert 40.5 < found.head["T1"].min() < found.head["T1"].max() < 45


def test_the_guards_do_not_act_at_the_mean(town_plan, tmp_path):
    assert run_with_demand(town_plan.inp.decode(), 1, tmp_path).cost == pytest.approx(
        town_plan.cost, rel=1e-4
    )


@pytest.mark.slow
def test_a_day_that_breaks_the_rule_of_service_counts_against_holds():
    case = load_with_bands("town.inp")
    brimming = stochopt.solve(case, solver="bnb", node_limit=NODES).schedule
    found = stochopt.check(case.with_demand_error(0.1), brimming, samples=400)
    assert (found.status, found.validation.weakest) == ("does_not_hold", "rule of service")
    plan = stochopt.solve(case.with_demand_error(0.1), samples=400, node_limit=NODES)
    assert plan.validation.holds


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("solver", ["bnb", "triggers"])
@pytest.mark.parametrize("start", ["00:00", "00:30", "06:30", "12:00"])
def test_epanet_and_wntr_agree_on_a_plan(solver, start, tmp_path):
    wntr = pytest.importorskip("wntr")
    plan = stochopt.solve(load("one.inp").starting(start), solver=solver, node_limit=1_000)
    path = written(tmp_path, plan.inp.decode())
    found = run_file(path)
    assert (found.cost, plan.epanet.cost) == pytest.approx((plan.cost, plan.cost), rel=1e-3)
    in_epanet_22 = wntr.sim.EpanetSimulator(wntr.network.WaterNetworkModel(str(path))).run_sim(
        file_prefix=str(tmp_path / "run")
    )
    in_wntr = wntr.sim.WNTRSimulator(wntr.network.WaterNetworkModel(str(path))).run_sim()
    # WNTR's own simulator has other steps between the reports, and so switches a minute or two apart.
    for other, slack_m in ((in_epanet_22, 0.005), (in_wntr, 0.08)):
        head_m = other.node["head"]["T"]
        expected_m = np.interp(head_m.index, found.seconds, found.head["T"])
        assert head_m.to_numpy() == pytest.approx(expected_m, abs=slack_m)


def test_a_network_without_patterns_gets_a_plan():
    code, result = answer("solve no-patterns.inp --node-limit 6000")
    assert (code, result["cost"]) == (0, pytest.approx(34.34, abs=0.01))


def test_a_network_without_a_tank_is_checked_and_planned_under_risk():
    assert answer("check no-tank-drive.inp all-on.csv")[1]["cost"] == pytest.approx(49.17, abs=0.01)
    code, result = answer("solve no-tank-drive.inp --demand-error 0.1 --samples 200")
    assert (code, result["validation"]["holds"]) == (0, True)


@pytest.mark.slow
def test_an_id_with_a_space_is_planned_as_one_without(tmp_path):
    code, result = answer("solve spaced.inp --node-limit 3000 --out", tmp_path)
    assert (code, result["cost"]) == (0, pytest.approx(answer("solve one.inp --node-limit 3000")[1]["cost"]))
    assert run_file(tmp_path / "plan.inp").cost == pytest.approx(result["cost"], rel=1e-3)


@pytest.mark.parametrize(
    "command",
    ["value --violation-price 1", "formulate --solver tree --out {}", "formulate --solver affine --out {}"],
)
def test_recourse_names_why_it_refuses_an_inp_file(command, tmp_path):
    name, *flags = f"{command} {BANDS} --demand-error 0.1".format(tmp_path / "model.lp").split()
    code, _, error = run(name, FOLDER / "town.inp", *flags)
    assert (code, "it takes no EPANET models" in error) == (2, True)


def with_spaced_ids(text):
    for old, new in (("P", "Pump 1"), ("T", "Tank A"), ("J2", "Main St"), ("L1", "Rising main")):
        text = re.sub(f"(?<= ){old}(?= )", f'"{new}"', text)
    return text


ONE = (FOLDER / "one.inp").read_text()
ODD_NETWORKS = {
    "no patterns": (FOLDER / "no-patterns.inp").read_text(),
    "no tank": (FOLDER / "no-tank-drive.inp").read_text(),
    "no controls": re.sub(r"(?s)\[CONTROLS\].*?(?=\[ENERGY)", "", ONE).replace(" 14 0", " 30 0"),
    "spaced ids": with_spaced_ids(ONE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ODD_NETWORKS)
def test_every_command_takes_an_odd_network(name, tmp_path):
    times = pd.date_range("2024-05-01", periods=24 * 35, freq="h", name="time")
    flow = pd.Series(50 + np.random.default_rng(0).normal(0, 5, len(times)), times, name="flow (m3/h)")
    flow.to_csv(tmp_path / "history.csv")
    path = written(tmp_path, ODD_NETWORKS[name])
    search, risk, out = "--solver bnb --node-limit 2000", "--demand-error 0.1 --alpha 0.8", tmp_path / "out"
    for command in (
        f"solve {search} --out {out}",
        f"check {out / 'schedule.csv'}",
        f"solve {search} {risk} --samples 100 --risk joint --out {out}",
        f"solve {search} --off-grid",
        f"solve --node-limit 100 --solver triggers --out {out}-triggers",
        f"check {out}-triggers/triggers.csv --alpha 0.8",
        f"compare --time-limit 2 --solver bnb --out {out}-compared",
        f"validate {risk} --samples 30 --controller baseline",
        f"backtest --history {tmp_path / 'history.csv'} --start 2024-06-01 --days 1 --controller baseline,mpc",
        f"scenarios --demand-error 0.1 --count 20 --schedule {out / 'schedule.csv'} --out {out}-scenarios",
    ):
        verb, *flags = command.split()
        code, _, error = run(verb, path, *flags)
        follows_levels = "triggers" in command or "--controller" in command
        assert code == 0 or (follows_levels and name == "no tank" and code == 2), (command, error)


@pytest.mark.slow
def test_a_decimal_comma_in_the_users_program_changes_nothing(tmp_path):
    arguments = ("localedef", "-i", "de_DE", "-f", "UTF-8", tmp_path / "de_DE.UTF-8")
    if not shutil.which("localedef") or subprocess.run(arguments, capture_output=True).returncode:
        pytest.skip("no German locale can be built")
    program = (
        "import locale, stochopt; locale.setlocale(locale.LC_ALL, 'de_DE.UTF-8');"
        f"plan = stochopt.solve(stochopt.load({str(FOLDER / 'one.inp')!r}), node_limit={NODES});"
        "print(plan.cost, locale.localeconv()['decimal_point'])"
    )
    ended = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"LOCPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    cost, point = ended.stdout.split()
    assert (float(cost), point) == (
        pytest.approx(stochopt.solve(load("one.inp"), node_limit=NODES).cost),
        ",",
    )
