"""The examples in the manual run."""

import ast
import json
import re
import runpy
import tomllib
from pathlib import Path

import pytest
from command import run
from places import TOP, blocks, commands

import stochopt
from benchmarks.pages import render_pages
from stochopt.bench.suite import read_suite

PAGES = [*sorted(TOP.glob("*.md")), *sorted(TOP.glob("docs/*.md")), *sorted(TOP.glob("papers/*/README.md"))]


def test_the_example_export_is_read(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("prices.csv").write_text(blocks(TOP / "docs/files.md", "csv")[0])
    exec(blocks(TOP / "docs/files.md", "python")[0], {})
    assert capsys.readouterr().out.strip() == blocks(TOP / "docs/files.md", "text")[0].strip()


def test_the_example_pump_is_fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pump-test.csv").write_text(blocks(TOP / "docs/fitting.md", "csv")[0])
    exec(blocks(TOP / "docs/fitting.md", "python")[0], {})
    assert stochopt.load("fitted.toml").pumps[0].head_coefficients[0] == pytest.approx(32, abs=1)


def test_the_example_case_holds(tmp_path):
    (tmp_path / "case.toml").write_text(blocks(TOP / "docs/cases.md", "toml")[0])
    assert stochopt.solve(stochopt.load(tmp_path / "case.toml")).validation.holds


@pytest.mark.slow
def test_the_forecasting_example_runs(capsys):
    exec(blocks(TOP / "docs/forecasting.md", "python")[0], {})
    assert "'joint'" in capsys.readouterr().out


def test_the_python_example_runs(capsys):
    exec(blocks(TOP / "docs/python.md", "python")[0], {})
    assert "its limit is 1" in capsys.readouterr().out


@pytest.mark.slow
def test_the_example_margin_rule_is_compared_with_the_built_in_ones(capsys):
    exec(blocks(page := TOP / "docs/margins.md", "python")[0], {})
    assert capsys.readouterr().out.split() == blocks(page, "text")[0].split()


@pytest.mark.slow
def test_the_examples_of_scenarios_and_recourse_run():
    exec(blocks(TOP / "docs/scenarios.md", "python")[0], names := {})
    assert names["costs"].table["joint"].is_monotonic_increasing
    exec("".join(blocks(TOP / "docs/recourse.md", "python")), names)
    assert names["extensive"].get_objective_value() == pytest.approx(
        names["formulation"].model.cost(), rel=1e-6
    )


def test_the_example_controller_runs():
    exec(blocks(TOP / "docs/control.md", "python")[0], names := {})
    assert names["found"].validation["policy"].holds and len(names["found"].table) == 2


def test_the_example_suite_is_read_and_the_generated_network_solved(tmp_path, capsys):
    (tmp_path / "suite.toml").write_text(blocks(TOP / "docs/suites.md", "toml")[0])
    assert len(read_suite(tmp_path / "suite.toml")[1]) == 3 * 2 * 2 * 2 + 3 * 2
    exec(blocks(TOP / "docs/suites.md", "python")[0], {})
    assert float(capsys.readouterr().out) > 0


@pytest.mark.slow
def test_the_tutorial_leads_to_a_plan_that_holds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    making, solving = blocks(page := TOP / "docs/tutorial.md", "python")
    exec(making, {})
    assert [run(*words)[0] for words in commands(page)] == [0] * 5
    exec(solving, names := {})
    saved = json.loads(Path("plan/result.json").read_text("utf-8"))
    assert saved["validation"]["holds"] and saved["cost"] == pytest.approx(names["plan"].cost, rel=1e-3)


@pytest.mark.parametrize(
    "page", list(filter(commands, PAGES)), ids=lambda page: page.relative_to(TOP).as_posix()
)
def test_every_command_that_is_shown_has_the_flags_shown(page):
    for name, *words in commands(page):
        code, text, _ = run(name, "--help")
        flags = {word.partition("=")[0] for word in words if word.startswith("--")}
        assert code == 0 and flags <= set(re.findall(r"--[a-z-]+", text))


def test_the_model_can_be_extended_as_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(
        blocks(TOP / "docs/formulations.md", "python")[0],
        names := {},
    )
    assert names["plan"].steps["pumps_on"].iloc[:6].max() == 1
    assert "quiet_night" in (tmp_path / "station.lp").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(TOP).as_posix())
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8")) if anchor else []
        assert anchor in ["", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)]


def test_the_manual_lists_the_whole_public_api():
    listed = re.findall(r"`(\w+)`", (TOP / "docs/python.md").read_text("utf-8"))
    assert set(stochopt.__all__) <= set(listed)


def test_the_architecture_follows_a_solve_through_modules_that_never_import_an_earlier_one():
    table = (TOP / "docs/architecture.md").read_text("utf-8").partition("## One `solve`")[2]
    paths = re.findall(r"(?m)^\|[ \d]+\| `(\S+)\.py`", table)
    modules = [path.replace("/", ".") for path in paths]
    for place, path in enumerate(paths):
        nodes = ast.parse((TOP / f"{path}.py").read_text("utf-8")).body
        assert not {node.module for node in nodes if isinstance(node, ast.ImportFrom)} & set(modules[:place])
    assert len(paths) > 10


def test_the_examples_of_rules_and_tariffs_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    well = (
        (TOP / "tests/faults/cases/well.toml")
        .read_text()
        .replace("final_level", "low_cut_out = true\nfinal_level")
    )
    Path("ruled.toml").write_text(well + blocks(TOP / "docs/rules.md", "toml")[0])
    assert stochopt.solve(stochopt.load("ruled.toml"), risk="none", node_limit=50_000).status == "optimal"
    tariff = stochopt.Tariff.from_keys(tomllib.loads(blocks(TOP / "docs/tariffs.md", "toml")[0])["tariff"])
    assert tariff.prices_per_kwh(stochopt.Horizon(start="2024-07-01"))[[11, 12]] == pytest.approx(
        [0.06, 0.14]
    )
    Path("tariff.csv").write_text(blocks(TOP / "docs/tariffs.md", "csv")[0])
    exec(blocks(TOP / "docs/tariffs.md", "python")[0], {})
    assert "demand: summer day" in capsys.readouterr().out


def test_the_measured_figures_are_those_of_the_result_files():
    for path, text in render_pages().items():
        assert path.read_text("utf-8") == text, "run python -m benchmarks.pages"


def test_the_reference_is_that_of_the_code():
    for path, text in runpy.run_path(str(TOP / "docs/reference_pages.py"))["render_pages"]().items():
        assert path.read_text("utf-8") == text, "run python docs/reference_pages.py"


def test_the_citation_has_the_present_version():
    assert f"\nversion: {stochopt.__version__}\n" in (TOP / "CITATION.cff").read_text("utf-8")


def test_the_reservoir_has_at_most_forty_lines_and_a_plan_that_holds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stating, solving = blocks(page := TOP / "docs/own-model.md", "python")
    exec(stating + solving, names := {})
    assert stating.count("\n") <= 40 and names["plan"].validation.holds
    Path("reservoir.py").write_text(stating)
    assert [run(*words)[0] for words in commands(page)] == [0, 0]


def test_the_risk_of_a_formulation_can_be_changed_as_shown():
    exec(blocks(TOP / "docs/formulations.md", "python")[1], names := {})
    assert names["plan"].validation.alpha == 0.99 and names["plan"].cost_parts["added"] > 0
