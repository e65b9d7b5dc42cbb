"""The least-cost frost protection, against the dissertation, a grid search and separate sampling."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from mains import SITE, arriving_c, random_main, safe
from places import TOP, blocks

import stochopt
from stochopt.systems.frost.local import CrossCheck, check_notes

PRINTED = pd.read_csv(TOP / "papers/frost-protection/table-4-1.csv", index_col="row")
UNLIMITED = SITE.changed(heater=SITE.heater.changed(max_inlet_c=90))


def rows_of(plan):
    return {row["row"]: row for row in plan.summary()["combinations"]}


@pytest.fixture(scope="module")
def plan():
    return stochopt.solve(SITE, risk="none")


@pytest.mark.parametrize(
    ("number", "cost", "cover"),
    [
        (2, 395_726.98, "existing"),
        (6, 1_283_093.38, "existing"),
        (8, 14_631_381.98, "0.12 m mineral wool"),
        (10, 6_553_842.84, "0.04 m mineral wool"),
    ],
)
def test_the_rows_of_table_4_1(plan, number, cost, cover):
    row, printed = rows_of(plan)[number], PRINTED.loc[number]
    assert (row["status"], row["cover"], row["means"]) == ("optimal", cover, printed["means"])
    assert row["cost"] == pytest.approx(cost, abs=0.01)
    assert row["cost"] == pytest.approx(printed["cost_rub_year"], rel=1e-5)
    assert row["extra_flow_m3h"] == pytest.approx(printed["extra_flow_m3h"], rel=1e-4)
    assert row["preheat_c"] == pytest.approx(printed["preheat_c"], abs=1e-5)
    check = row["ipopt_check"]
    assert check["ipopt_cost"] == pytest.approx(row["running_cost"], rel=1e-5)


def test_infeasible_rows_name_their_month(plan):
    rows = rows_of(plan)
    failing = {number: row["month"] for number, row in rows.items() if row["status"] == "infeasible"}
    assert failing == dict.fromkeys([0, 1, 3, 4, 5, 7, 9], "January")
    assert rows[4]["needed_inlet_c"] == pytest.approx(20.6, abs=0.05)
    assert rows[4]["months"] == ["January"]
    assert rows[0]["months"] == ["January", "February", "December"]


def test_rows_4_and_9_match_once_the_heater_has_no_limit():
    rows = rows_of(stochopt.solve(UNLIMITED, risk="none"))
    assert rows[4]["cost"] == pytest.approx(1_110_942.02, abs=0.01)
    assert (rows[9]["cover"], round(rows[9]["cost"])) == ("0.04 m mineral wool", 6_721_957)
    printed_wool = UNLIMITED.changed(insulations=[SITE.insulations[1].changed(thicknesses_m=[0.08])])
    assert rows_of(stochopt.solve(printed_wool, risk="none"))[9]["cost"] == pytest.approx(
        10_032_536.52, abs=0.01
    )


def test_the_best_row_and_its_payback(plan):
    summary = plan.summary()
    full, level = summary["benefit"]["full_flow"], summary["benefit"]["level_only"]
    assert (plan.status, summary["best"]["row"], round(summary["best"]["overflow_m3"])) == (
        "optimal",
        2,
        27_438,
    )
    assert (full["overflow_before_m3"], level["overflow_before_m3"]) == pytest.approx((126_728, 94_973))
    assert (full["benefit_per_year"], level["benefit_per_year"]) == pytest.approx(
        (272_399, 202_034), rel=1e-5
    )
    years = full["payback_years"], level["payback_years"], full["payback_with_staff_years"]
    assert np.round(years, 1).tolist() == [2.1, 2.8, 0.6]
    january = plan.months.loc["January"]
    assert (january["overflow_m3h"], january["running_cost"]) == pytest.approx((17.44, 28_215.6), rel=1e-3)


def test_ipopt_alone_finds_the_same_and_claims_nothing():
    local = stochopt.solve(SITE.changed(insulations=[]), risk="none", solver="ipopt")
    assert (local.status, local.bound) == ("feasible", None)
    assert local.cost == pytest.approx(395_726.98, rel=1e-6)
    assert {row["status"] for row in rows_of(local).values()} == {"feasible", "no_solution"}


def test_a_disagreement_with_ipopt_is_told():
    notes = check_notes({2: CrossCheck(4, 4, 100.0, 120.0), 6: CrossCheck(4, 4, 100.0, None)})
    assert "120.00" in notes[0] and "no answer" in notes[1] and len(notes) == 2


def grid_cost(case, extra_flow, preheating):
    """The least running cost over a grid of both variables, by month."""
    climate, costs, heater, top_m3h = case.climate, case.costs, case.heater, case.pump.max_flow_m3h
    demand_m3h, air_c, wind_m_s, source_c = (
        np.array(values)[:, None, None]
        for values in (climate.demand_m3h, climate.air_c, climate.wind_m_s, climate.source_c)
    )
    extra_m3h = (top_m3h - demand_m3h) * np.linspace(0, 1, 200 if extra_flow else 1)[:, None]
    preheat_c = (heater.max_inlet_c - source_c) * np.linspace(0, 1, 400 if preheating else 1)
    per_m3 = costs.pump_power_kw * 1.03 * costs.price_per_kwh / top_m3h + costs.water_price_per_m3
    cost = per_m3 * extra_m3h + 1.17038 / 0.99 * costs.price_per_kwh * (demand_m3h + extra_m3h) * preheat_c
    allowed = safe(case, demand_m3h + extra_m3h, source_c + preheat_c, air_c, wind_m_s)
    return 730 * np.where(allowed, cost, np.inf).min(axis=(1, 2))


@pytest.mark.parametrize("seed", range(8))
def test_no_grid_point_beats_the_search_or_escapes_its_proof(seed):
    case = random_main(seed)
    found = stochopt.solve(case, risk="none")
    for number, means in {0: (False, False), 2: (True, False), 4: (False, True), 6: (True, True)}.items():
        row, by_month = rows_of(found)[number], grid_cost(case, *means)
        if np.isinf(by_month).any():
            assert (row["status"], len(row["months"])) == ("infeasible", np.isinf(by_month).sum())
        else:
            assert row["status"] == "optimal"
            assert 0.9 * by_month.sum() <= row["running_cost"] <= by_month.sum() + 1e-5 * row["cost"]
            assert row["bound"] <= row["capital_per_year"] + by_month.sum() + 1e-6


def sampled_reliability(case, schedule, samples=100_000):
    """Of each month, by the separate formula and other random numbers."""
    climate, months = case.climate, schedule.iloc[:12]
    air_error, demand_error = np.random.default_rng(99).standard_normal((2, samples, 1))
    demand_m3h = np.array(climate.demand_m3h) * (1 + climate.demand_sd_share * demand_error)
    flow_m3h = demand_m3h.clip(months["least_flow_m3h"].to_numpy(), case.pump.max_flow_m3h)
    inlet_c = np.array(climate.source_c) + months["preheat_c"].to_numpy()
    air_c = np.array(climate.air_c) + climate.air_sd_c * air_error
    return safe(case, flow_m3h, inlet_c, air_c, np.array(climate.wind_m_s)).mean(axis=0)


HEAT_ONLY = UNLIMITED.changed(drive=None, insulations=[])
COLD_SOURCE = SITE.changed(climate=SITE.climate.changed(source_c=2.6, air_sd_c=0.2), insulations=[])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "case",
    [SITE, HEAT_ONLY, COLD_SOURCE, random_main(1), random_main(2)],
    ids=["site", "heat", "cold", "1", "2"],
)
def test_the_chance_constraint_holds_without_waste(case):
    found = stochopt.solve(case, alpha=0.97)
    assert found.validation.holds and found.approximate_bound == pytest.approx(found.cost, rel=1e-4)
    assert 0 < found.gap < 0.02
    assert found.validation.individual.low >= 0.97
    assert 0.97 <= sampled_reliability(case, found.schedule).min() <= 0.98


def test_the_plan_for_the_means_fails_half_the_time(plan):
    assert sampled_reliability(SITE, plan.schedule).min() == pytest.approx(0.5, abs=0.01)


def test_joint_risk_costs_more_and_holds():
    case = SITE.changed(insulations=[])
    individual, joint = (stochopt.solve(case, risk=risk) for risk in ("individual", "joint"))
    assert individual.validation.joint.high < 0.97 <= joint.validation.joint.low
    assert joint.cost > individual.cost


def test_a_row_that_only_the_buffer_rules_out_is_not_called_infeasible():
    """Full flow is enough for January's air at 1.91 deviations: above alpha's 1.88, below the margins' 1.97."""
    air_c = np.linspace(-26, -22, 40_001)
    limit_c = air_c[(arriving_c(SITE.pipes[0], 60.5, 4.5, air_c, 2.7) >= 3).argmax()]
    climate = SITE.climate.changed(air_sd_c=(-22.14 - limit_c) / 1.91)
    found = stochopt.solve(SITE.changed(climate=climate, insulations=[]))
    assert rows_of(found)[2]["status"] == "no_solution"
    assert any("Row 2: not ruled out" in note for note in found.notes)


@pytest.mark.parametrize(("deviations", "status"), [(1.7, "no_solution"), (1.5, "infeasible")])
def test_a_row_is_infeasible_only_if_it_is_too_cold_too_often(deviations, status):
    """The pump's least flow cuts off the low demands, so the worst point on the circle is too cautious."""
    air_c = np.linspace(-20, -10, 10_001)
    mean_c = air_c[(arriving_c(SITE.pipes[0], 40, 4.5, air_c, 2.7) >= 3).argmax()] + 2 * deviations
    climate = SITE.climate.changed(air_c=mean_c, demand_m3h=40, demand_sd_share=0.3, critical_hour=None)
    pump = SITE.pump.changed(min_flow_m3h=40)
    case = SITE.changed(drive=None, heater=None, insulations=[], pump=pump, climate=climate)
    air_error, demand_error = np.random.default_rng(0).standard_normal((2, 100_000))
    kept = safe(case, (40 + 12 * demand_error).clip(40, 60.5), 4.5, mean_c + 2 * air_error, 2.7).mean()
    assert (stochopt.solve(case).status, kept < 0.97) == (status, status == "infeasible")


def test_a_mild_climate_needs_nothing():
    found = stochopt.solve(SITE.changed(climate=SITE.climate.changed(air_c=2, critical_hour=None)))
    assert (found.status, found.cost, found.summary()["best"]["means"]) == ("optimal", 0, "nothing")


def test_a_hopeless_case_exits_with_its_month(tmp_path):
    code, result = run_json("solve", "frost-protection", "--set", "heater.max_inlet_c=4.5", "--out", tmp_path)
    assert (code, result["status"], result["diagnosis"]["time"]) == (3, "infeasible", "January")
    assert set(pd.read_csv(tmp_path / "combinations.csv")["status"]) == {"infeasible"}


def test_the_folder_keeps_names_as_text(tmp_path):
    wool = SITE.insulations[1].changed(id="<b>$x$", thicknesses_m=[0.04])
    stochopt.solve(SITE.changed(name="=1+1", insulations=[wool]), risk="none").save(tmp_path)
    assert "&lt;b&gt;" in (page := (tmp_path / "report.html").read_text("utf-8")) and "<b>" not in page
    result = json.loads((tmp_path / "result.json").read_text("utf-8"))
    assert result["format_version"] == 1 and len(result["schedule"]["period"]) == 13
    assert pd.read_csv(tmp_path / "months.csv")["running_cost"].sum() == pytest.approx(60_798.15, abs=0.01)
    assert (tmp_path / "plan.png").stat().st_size > 10_000


def test_the_model_can_be_extended():
    stated = stochopt.formulate(SITE.changed(insulations=[]), risk="none")
    stated.model.flow_m3h[6].setlb(55)
    per_m3 = 25.095 * 1.03 * 4.4 / 60.5 + 0.336
    assert stated.solve().cost == pytest.approx(395_726.98 + 730 * (55 - 53.8) * per_m3, rel=1e-6)


def test_only_an_nl_file_holds_the_model(tmp_path):
    stated = stochopt.formulate(SITE.changed(insulations=[]), risk="none")
    for name in ("main.lp", "main.mps"):
        with pytest.raises(stochopt.InputError, match=r"nonlinear warm_enough\[1\]; use \.nl"):
            stated.write(tmp_path / name)
    stated.write(tmp_path / "main.nl")
    assert (tmp_path / "main.nl").stat().st_size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "climate.air_c=[1,2,3]"], "give one value, or 12"),
        (["--set", "pipes.main.outer_diameter_m=0.2"], "greater than inner_diameter_m"),
        (["--set", "pump.min_flow_m3h=70"], "should not exceed max_flow_m3h"),
        (["--set", "climate.wind_m_s=0"], "wind_m_s .item 1.: should be greater than or equal to 0.1"),
        (["--set", "risk.flow_correlation=0.5"], "independent normal errors"),
        (["--solver", "milp"], "choose from bnb, ipopt"),
        (["--max-starts", "3"], "does not apply to a frost case"),
    ],
)
def test_mistakes_are_named(arguments, message):
    code, _, error = run("solve", "frost-protection", *arguments)
    assert code == 2 and re.search(message, error)


def test_the_rig_has_nothing_to_solve():
    code, _, error = run("solve", "first-lift-rig")
    assert code == 2 and "stochopt simulate" in error


@pytest.mark.slow
def test_the_manuals_examples_run(tmp_path, capsys):
    page = TOP / "docs/frost.md"
    (tmp_path / "main.toml").write_text(blocks(page, "toml")[0])
    assert stochopt.solve(stochopt.load(tmp_path / "main.toml")).validation.holds
    exec(blocks(page, "python")[0], {})
    assert "2.109" in capsys.readouterr().out
