"""Cases and results show themselves in a notebook, and users' text stays text."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import stochopt

NAME = "<b>A & B</b>"
CASE = stochopt.load("district-tank").changed(name=NAME)
TIMES = pd.date_range("2024-04-01", periods=24 * 20, freq="h")
FLOW = pd.Series(100 + np.random.default_rng(0).normal(0, 5, len(TIMES)), TIMES, name=NAME)
QUICK = stochopt.ForecastSettings(model="profile")


def read_text(shown):
    """The parser fails on a tag that is not closed, and drops any that a name has slipped in."""
    return " ".join(ElementTree.fromstring(shown._repr_html_()).itertext())


@pytest.mark.parametrize("name", stochopt.bundled_cases())
def test_every_bundled_case(name):
    case = stochopt.load(name).changed(description=NAME)
    assert f"{name}: a {case.kind} case" in read_text(case)
    assert NAME in read_text(case)


@pytest.mark.slow
def test_a_plan_shows_its_cost_and_whether_it_holds():
    plan = stochopt.solve(CASE, node_limit=2000)
    text = read_text(plan)
    assert NAME in text
    assert f"{plan.cost:,.2f}" in text
    assert f"{plan.validation.individual.estimate:.4f}" in text


def test_a_plan_without_a_schedule_shows_why():
    plan = stochopt.solve(stochopt.load("sewer-routing").with_out_of_service(["5"]), risk="none")
    assert plan.diagnosis.message in read_text(plan)


def test_a_long_table_is_cut():
    assert len(stochopt.draw_scenarios(CASE, 1000)._repr_html_()) < 20_000


@pytest.mark.sweep
@pytest.mark.parametrize(
    "make",
    [
        lambda: stochopt.compare(CASE, ["bnb"], risk="none"),
        lambda: stochopt.validate_controllers(CASE, ["open-loop"], samples=200),
        lambda: stochopt.formulate_tree(CASE, branching=[2]).solve(),
        lambda: stochopt.value(CASE, violation_price=1, samples=20),
        lambda: stochopt.cost_schedules(
            {NAME: stochopt.solve(CASE, risk="none").schedule}, stochopt.draw_scenarios(CASE, 10)
        ),
        lambda: stochopt.forecast(FLOW, settings=QUICK),
        lambda: stochopt.backtest_forecast(FLOW, days=3, settings=QUICK),
        lambda: stochopt.simulate(stochopt.load("first-lift-rig").changed(name=NAME), "relay"),
    ],
    ids=["compare", "controllers", "tree", "value", "costs", "forecast", "forecast backtest", "simulation"],
)
def test_other_results(make):
    assert NAME in read_text(make())


def test_an_inspected_table(tmp_path):
    FLOW.rename_axis("time").to_csv(tmp_path / "flow.csv")
    assert NAME in read_text(stochopt.inspect_table(tmp_path / "flow.csv"))
