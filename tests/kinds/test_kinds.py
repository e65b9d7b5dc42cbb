"""What every kind of case shares: files, flags, forecasts, reports and exit codes."""

import json

import pandas as pd
import pyomo.environ as pyo
import pytest
from command import run, run_json
from histories import series
from places import TOP, blocks
from systems import basin, fork

import stochopt
from stochopt.cli.flags.overrides import with_settings
from stochopt.systems.cascade.system import CascadeSystem

STATION = {"power_kw_by_flow_m3h": [2, 0.1, 0.001]}


@pytest.mark.parametrize("name", ["highland-cascade", "hillside-irrigation", "sewer-routing"])
def test_a_bundled_case_holds_and_is_saved(name, tmp_path):
    code, found = run_json("solve", name, "--out", tmp_path)
    assert (code, found["solver"], found["validation"]["holds"]) == (0, "highs", True)
    assert {"status", "cost", "bound", "gap", "seconds"} <= set(found)
    assert set(found["validation"]["joint"]) == {"estimate", "low", "high"}
    saved = json.loads((tmp_path / "result.json").read_text())
    schedule = pd.read_csv(tmp_path / "schedule.csv")
    assert (saved["cost"], saved["input"]["kind"]) == (found["cost"], found["kind"])
    assert list(saved["schedule"]) == list(schedule)
    assert (tmp_path / "plan.png").stat().st_size > 10_000
    assert name in (tmp_path / "report.html").read_text()


def test_infeasible_exits_with_3_and_keeps_the_outage_table(tmp_path):
    (tmp_path / "schedule.csv").write_text("earlier")
    code, out, err = run("solve", "sewer-routing", "--out-of-service", "5", "--outages", "--out", tmp_path)
    assert (code, "infeasible (proved)" in out, "5 (out of service)" in err) == (3, True, True)
    assert {path.name for path in tmp_path.glob("*.csv")} == {"outages.csv", "schedule.previous.csv"}


def test_running_out_of_time_exits_with_4():
    code, found = run_json("solve", "hillside-irrigation", "--solver", "interior", "--time-limit", 1e-9)
    assert (code, found["status"]) == (4, "no_solution")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve highland-cascade --max-starts 0", "--max-starts does not apply to a cascade case"),
        ("solve highland-cascade --outages", "outages does not apply to a cascade case"),
        ("solve highland-cascade --polish", "polish does not apply"),
        ("solve highland-cascade --no-level-extremes", "--no-level-extremes does not apply"),
        ("solve sewer-routing --solver bnb", "choose from highs, scip, ipopt"),
        ("solve city-sewers --solver highs", "station park can switch off"),
        ("solve sewage-station --outages", "does not apply to a pumping case"),
        ("compare sewer-routing --scenarios 5", "belongs to the solvers scenarios and cvar"),
        ("check frost-protection schedule.csv", "check does not apply"),
        ("formulate sewer-routing --solver milp --out model.lp", "does not apply to a routing case"),
        ("solve highland-cascade --set suply=full", "did you mean supply?"),
        ("solve highland-cascade --set sections.X.loss_m3s=1", "no item with the id 'X'"),
        ("solve highland-cascade --set supply", "write KEY=VALUE"),
    ],
)
def test_what_does_not_apply_is_refused(command, message):
    code, found = run_json(*command.split())
    assert code == 2
    assert message in found["error"]


def test_an_unknown_kind_is_named(tmp_path):
    (tmp_path / "c.toml").write_text('format_version = 1\nkind = "canal"\n')
    with pytest.raises(stochopt.InputError, match=r"no kind 'canal'; choose from pumping, .*routing"):
        stochopt.load(tmp_path / "c.toml")


def test_set_reaches_an_item_by_its_id():
    settings = "--set", "structures.4.capacity_m3h=40", "--set", "risk.kind=none"
    assert run_json("solve", "sewer-routing", *settings)[1]["cost"] == pytest.approx(
        1.75 + 4.08 + 2.78 + 3.2 + 5.04 + 8.5
    )


def test_set_keeps_text_as_text_and_reaches_an_id_with_a_dot():
    case = basin([1], {"id": "B.1"}, {"section": "B.1"})
    changed = with_settings(case, ["name=1_000", "description=2024-06-12", "sections.B.1.loss_m3s=0.1"])
    assert (changed.name, changed.description, changed.sections[0].loss_m3s) == ("1_000", "2024-06-12", 0.1)


def test_compare_runs_each_solver_on_the_same_samples(tmp_path):
    # With one route for each input, the solvers cannot differ in how they mix the inflows.
    routes = [f'--set=structures.{name}.to=["{to}"]' for name, to in ("14", "25", "35", "46")]
    code, found = run_json("compare", "sewer-routing", *routes, "--out", tmp_path)
    assert (code, [result["solver"] for result in found["results"]]) == (0, ["highs", "scip", "ipopt"])
    highs, scip, _ = (result["validation"]["expected_cost"]["estimate"] for result in found["results"])
    assert highs == pytest.approx(scip, abs=1e-4)  # two samples differ by about 0.02
    assert len(pd.read_csv(tmp_path / "comparison.csv")) == 3


@pytest.mark.parametrize("kind", ["cascade", "routing"])
def test_a_history_and_prices_replace_the_cases_own(kind, tmp_path):
    flow = series(40)
    flow.rename_axis("time").rename("flow (m3/h)").to_csv(tmp_path / "flow.csv")
    pd.Series(0.25, flow.index.rename("time"), name="price (EUR/kWh)").to_csv(tmp_path / "prices.csv")
    if kind == "cascade":
        case, flow_id, total = basin([0], {"energy_kwh_per_m3": 1, "initial_volume_m3": 0}), "C", "intake_m3"
        case = case.changed(consumers=[case.consumers[0].changed(request_m3s=0)])
    else:
        case, flow_id, total = fork(STATION | {"capacity_m3h": 60}, STATION, 0), "Q", "inflow_m3"
    stochopt.save(case, tmp_path / "case.toml")
    code, found = run_json(
        *("solve", tmp_path / "case.toml", "--start", "2024-02-08", "--days", 1, "--model", "profile"),
        *("--history", tmp_path / "flow.csv", "--column", f"{flow_id}=flow"),
        *("--prices", tmp_path / "prices.csv"),
    )
    assert (code, found["currency"], found["validation"]["holds"]) == (0, "EUR", True)
    assert found[total] == pytest.approx(2400, rel=0.1)
    assert found["cost"] == pytest.approx(0.25 * found["energy_kwh"])


def test_a_plan_without_margins_is_found_out(monkeypatch):
    monkeypatch.setattr(CascadeSystem, "_find_limits", lambda self, _: self._cascade.limits())
    plan = stochopt.solve(stochopt.load("highland-cascade"), samples=2000)
    assert not plan.validation.holds
    assert plan.validation.individual.estimate == pytest.approx(0.5, abs=0.05)


def test_a_seed_repeats_its_samples_and_another_does_not():
    case = stochopt.load("highland-cascade")
    first, again, other = (stochopt.solve(case, seed=seed).validation.joint for seed in (1, 1, 2))
    assert first == again != other


def test_names_stay_text(tmp_path):
    name = "=<b>$x^$"
    structures = [{"id": name, "exit": True} | STATION]
    case = fork({}, {}, structures=structures, inflows=[{"id": "Q", "node": name, "flow_m3h": 1}])
    stochopt.solve(case, outages=True).save(tmp_path)
    assert "<b>" not in (tmp_path / "report.html").read_text()
    assert pd.read_csv(tmp_path / "schedule.csv").columns[1] == f"'{name}"
    assert pd.read_csv(tmp_path / "outages.csv")["outage"][1] == f"'{name}"


def test_a_model_can_be_extended_solved_and_written(tmp_path):
    stated = stochopt.formulate(fork(STATION, STATION))
    load_m3h = stated.model.step[0].load_m3h
    stated.model.favour = pyo.Constraint(expr=load_m3h["L"] >= 3 * load_m3h["R"])
    plan = stated.solve()
    assert (plan.status, plan.schedule["L"].iloc[0]) == ("feasible", pytest.approx(75))
    load_m3h["L"].fix(90)
    assert stated.solve().cost == pytest.approx(19.1 + 3.1)
    stated.write(tmp_path / "fork.lp")
    assert "favour" in (tmp_path / "fork.lp").read_text()


@pytest.mark.parametrize("kind", ["cascade", "routing"])
def test_the_manuals_example_holds(kind, tmp_path):
    (tmp_path / "case.toml").write_text(blocks(TOP / f"docs/{kind}.md", "toml")[0])
    plan = stochopt.solve(stochopt.load(tmp_path / "case.toml"))
    assert plan.validation.holds and plan.approximate_bound == pytest.approx(plan.cost, rel=1e-4)
    assert plan.bound < plan.cost
