"""What users rely on is still there: the released manual's examples, members, and files of every format version."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomlkit
from command import list_flags, run, run_json
from networks import bucket
from places import TESTS, TOP, blocks, commands
from station_logs import CASE, VOLUMES, make_log

import stochopt
from stochopt.io.case_files import dump_case_keys
from stochopt.planning.options import Inputs
from stochopt.systems.pumping.system import PumpingSystem

RELEASED = TESTS / "released"
MANUAL = (TOP / "docs/python.md").read_text("utf-8")


# Each is an upgrade step of the changelog.
UPGRADES = {'"peak charge"': '"demand charges"'}
COMPANIONS = {
    "files": ("csv", "prices.csv"),
    "fitting": ("csv", "pump-test.csv"),
    "tariffs": ("csv", "tariff.csv"),
    "frost": ("toml", "main.toml"),
    "extending": ("python", "my_solver.py"),
}


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(RELEASED.glob("manual-1/*.md")), ids=lambda page: page.stem)
def test_the_examples_of_the_first_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "my_solver", raising=False)
    text = page.read_text("utf-8")
    for old, new in UPGRADES.items():
        assert old.strip('"') in (TOP / "CHANGELOG.md").read_text("utf-8")
        text = text.replace(old, new)
    (page := tmp_path / page.name).write_text(text, "utf-8")
    shutil.copy(TESTS / "village.inp", "network.inp")
    if page.stem in COMPANIONS:
        language, name = COMPANIONS[page.stem]
        Path(name).write_text(blocks(page, language)[0], "utf-8")
    names = {}
    for number, code in enumerate(blocks(page, "python")):
        exec(code, names)
        if page.stem == "tutorial" and number == 0:
            assert [run(*words)[0] for words in commands(page)] == [0] * 5
    for name, *words in commands(page):
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= list_flags(name)
    assert names or commands(page)


@pytest.mark.parametrize("rule", ["auto", "normal", "paths"])
def test_a_stored_case_keeps_its_rule_for_quantiles(rule, tmp_path):
    saved = json.loads((RELEASED / "result-1.json").read_text("utf-8"))
    saved["input"]["risk"] = {"quantiles": rule}
    (tmp_path / "result.json").write_text(json.dumps(saved))
    (tmp_path / "case.toml").write_text(tomlkit.dumps(saved["input"]))
    for name in ("result.json", "case.toml"):
        case = stochopt.load(tmp_path / name)
        assert case.risk.margins == rule
    assert PumpingSystem(case, Inputs()).make_margin_rule(None).name == rule


@pytest.mark.slow
def test_results_have_the_members_that_the_manual_names(tmp_path):
    case, supply = bucket([1, 3, 2]), stochopt.load("district-tank")
    time = pd.date_range("2024-04-01", periods=24 * 30, freq="h")
    flow = pd.Series(100 + np.random.default_rng(0).normal(size=len(time)), time)
    settings = stochopt.ForecastSettings(model="profile")
    (suite := tmp_path / "suite.toml").write_text(
        'format_version = 1\ntime_limit_s = 5\nsolvers = ["none-such"]\n[[cases]]\nsource = "district-tank"'
    )
    rig = stochopt.load("first-lift-rig")
    (tmp_path / "volumes.csv").write_text(VOLUMES)
    (tmp_path / "station.toml").write_text(CASE)
    make_log(days=2).to_csv(tmp_path / "log.csv")
    log = stochopt.read_log(tmp_path / "log.csv")
    fitted = stochopt.fit_log(log, stochopt.load(tmp_path / "station.toml"))
    results = [
        stochopt.solve(case),
        stochopt.solve(stochopt.load("sewer-routing"), risk="none"),
        stochopt.compare(case, "bnb"),
        stochopt.value(bucket([1, 3, 2], error={"sd_m3h": 15, "correlation_hours": 2}), 1.0, samples=20),
        stochopt.forecast(flow, settings=settings),
        stochopt.backtest_forecast(flow, days=2, settings=settings),
        stochopt.fit("pipe", pd.DataFrame({"flow": [100, 200, 300, 400], "head": [1.0, 4.1, 8.9, 16.1]})),
        stochopt.validate_controllers(supply, ["threshold"], samples=130),
        stochopt.inspect_table(tmp_path / "log.csv"),
        fitted,
        stochopt.check_log(fitted.case, log),
        stochopt.simulate(rig.changed(simulation=rig.simulation.lasting(1 / 24)), "relay"),
        stochopt.run_suite(suite, tmp_path / "out"),
    ]
    rows = dict(re.findall(r"(?m)^\| `(\w+)` \| (.*)", MANUAL.partition("## Results")[2]))
    assert list(rows) == [type(result).__name__ for result in results]
    for result, row in zip(results, rows.values(), strict=True):
        assert {"notes", "summary", *re.findall(r"`(\w+)", row)} <= set(dir(result))


@pytest.mark.parametrize("name", ["result-1.json", "epanet-result-1.json"])
def test_a_result_of_format_1_opens_as_a_case_and_a_schedule(name):
    path = RELEASED / name
    saved = json.loads(path.read_text("utf-8"))
    code, found = run_json("check", path, path)
    assert (code, found["violations"], found["cost"]) == (0, [], pytest.approx(saved["cost"], rel=1e-5))
    assert dump_case_keys(stochopt.load(path)) == saved["input"]


def test_a_forecast_of_format_1_opens():
    path = RELEASED / "forecast-1.json"
    saved, found = json.loads(path.read_text("utf-8")), stochopt.read_forecast(path)
    assert found.mean.tolist() == pytest.approx([3.6 * l_s for l_s in saved["mean"]])
    assert found.covariance == pytest.approx(3.6**2 * np.array(saved["covariance"]))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        (
            "variable-speed-station",
            ("--start", "2024-10-27", "--timezone", "Europe/Rome", "--node-limit", 9_000),
        ),
        ("district-tank", ("--off-grid", "--time-limit", 3)),
        (TESTS / "village.inp", ("--node-limit", 20_000)),
    ],
)
def test_a_saved_plan_replays_at_its_cost(name, flags, tmp_path):
    _, solved = run_json("solve", name, *flags, "--risk", "none", "--out", tmp_path)
    _, checked = run_json("check", path := tmp_path / "result.json", path)
    assert (checked["status"], checked["cost"]) == ("feasible", pytest.approx(solved["cost"]))


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["highland-cascade", "city-sewers", "frost-protection"])
def test_a_saved_result_of_another_kind_holds_its_case(name, tmp_path):
    (plan := stochopt.solve(stochopt.load(name), risk="none")).save(tmp_path)
    assert stochopt.load(tmp_path / "result.json") == plan.case


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"format_version": 2}, "reads 1, not 2; upgrade"),
        ({"input": None}, "holds no input"),
        ({"schedule": []}, "holds no schedule"),
        ({"schedule": {"P1": [0], "time": 3}}, "lists of one length"),
    ],
)
def test_an_unusable_result_is_refused(keys, words, tmp_path):
    saved = json.loads((RELEASED / "result-1.json").read_text("utf-8"))
    (path := tmp_path / "result.json").write_text(json.dumps(saved | keys))
    code, _, said = run("check", path, path)
    assert code == 2 and words in said


def test_a_result_saved_again_in_a_code_page_opens_with_a_warning(tmp_path):
    saved = json.loads((RELEASED / "result-1.json").read_text("utf-8"))
    saved["input"]["name"] = "Århus"
    (path := tmp_path / "result.json").write_text(json.dumps(saved, ensure_ascii=False), "cp1252")
    with pytest.warns(UserWarning, match="is not UTF-8"):
        assert stochopt.load(path).name == "Århus"


def test_a_result_that_is_an_input_is_not_overwritten(tmp_path):
    (path := tmp_path / "result.json").write_bytes(before := (RELEASED / "result-1.json").read_bytes())
    assert run("solve", path, "--out", tmp_path)[0] == 2
    assert path.read_bytes() == before
