"""Measured weather and demand in a frost case."""

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from mains import SITE, safe

import stochopt

CASE = SITE.changed(insulations=[], risk={"kind": "none"})
CALENDAR_HOURS = [744, 672, 744, 720, 744, 720, 744, 744, 720, 744, 720, 744]


def monthly_means(start, periods, step="h"):
    time = pd.date_range(start, periods=periods, freq=step)
    return pd.DataFrame(
        {key: np.array(getattr(SITE.climate, key))[time.month - 1] for key in ("air_c", "demand_m3h")}, time
    )


@pytest.fixture(scope="module")
def calendar_cost():
    """The monthly plan's cost with each month at its own length."""
    plan = stochopt.solve(CASE)
    per_hour = (plan.schedule["running_cost"] / plan.schedule["hours"]).to_numpy()
    return plan.details["best"]["capital_per_year"] + per_hour @ [743, *CALENDAR_HOURS[1:], 1]


@pytest.mark.sweep
@pytest.mark.parametrize(
    "records",
    [
        monthly_means("2023-01-01", 8760),
        monthly_means("2022-07-01", 731, "D"),
        monthly_means("2023-01-20", 2000, "15min"),
        monthly_means("2023-01-01", 900).drop(pd.date_range("2023-01-10", periods=99, freq="h")),
    ],
    ids=["a year of hours", "two years of days", "three weeks of quarters", "a gap"],
)
def test_records_that_equal_the_means_cost_the_same(records, calendar_cost):
    plan = stochopt.solve(CASE, records=records)
    assert plan.cost == pytest.approx(calendar_cost, rel=1e-7)
    assert plan.schedule["hours"].sum() == pytest.approx(8760)


def test_each_hour_is_protected_and_the_plan_holds(tmp_path):
    generator, records = np.random.default_rng(3), monthly_means("2023-02-01", 100)
    records += generator.normal(0, 3, records.shape)
    records["wind_m_s"] = generator.uniform(-1, 9, 100).clip(0)
    plan = stochopt.solve(CASE, records=records, risk="individual")
    hours = plan.schedule.iloc[:100]
    assert plan.validation.holds and hours["air_c"].to_numpy() == pytest.approx(
        records["air_c"].to_numpy(), abs=1e-6
    )
    conditions = (
        hours["flow_m3h"],
        4.5 + hours["preheat_c"],
        hours["air_c"] - 1.88 * 2,
        records["wind_m_s"].clip(0.1),
    )
    assert safe(CASE, *(values.to_numpy() for values in conditions)).all()
    assert any("wind is raised" in note for note in plan.notes)
    stochopt.save(plan.case, tmp_path / "copy.toml")
    assert stochopt.load(tmp_path / "copy.toml") == plan.case


def test_an_hour_that_cannot_be_protected_is_named():
    records = monthly_means("2023-03-01", 48)
    records.loc["2023-03-02 04:00", "air_c"] = -40
    row = stochopt.solve(CASE, records=records).summary()["combinations"][2]
    assert (row["status"], row["month"]) == ("infeasible", "March") and "2023-03-02 04:00" in row["cause"]


@pytest.mark.parametrize(
    ("header", "quantity", "written", "value"),
    [
        ("Air (°C)", "air_c", -10, -10),
        ("Air (°F)", "air_c", 14, -10),
        ("Sensor F air °C", "air_c", -10, -10),
        ("temp_f", "air_c", 14, -10),
        ("T [K]", "source_c", 278.15, 5),
        ("Температура, °\u0421", "air_c", -10, -10),
        ("Wind (km/h)", "wind_m_s", 36, 10),
        ("Demand (L/s)", "demand_m3h", 10, 36),
    ],
)
def test_units_come_from_the_header(header, quantity, written, value, tmp_path):
    rows = "".join(f"2023-01-01 0{hour}:00;{written}\n" for hour in range(3))
    (tmp_path / "r.csv").write_text(f"time;{header}\n{rows}", "utf-8")
    series = stochopt.read_record(tmp_path / "r.csv", quantity, decimal=".")
    assert series.tolist() == pytest.approx([value] * 3)
    assert not any("no unit" in note for note in series.attrs["notes"])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    records = monthly_means("2023-02-01", 48).rename_axis("time")
    records.to_csv("both.csv")
    records["air_c"].rename("Outside °C").to_csv("weather.csv")
    (records["demand_m3h"] / 3.6).rename("Town").to_csv("meter.csv")
    records.assign(air_c=records["air_c"] + 273).to_csv("kelvin.csv")
    monthly_means("2020-02-01", 48).rename_axis("time").to_csv("earlier.csv")


def test_one_file_or_two(files, calendar_cost):
    two = [
        "--records",
        "air=weather.csv",
        "--records",
        "meter.csv",
        "--column",
        "demand=Town",
        "--flow-unit",
        "L/s",
    ]
    for flags in (["--records", "both.csv"], two):
        code, result = run_json(
            "solve", "frost-protection", "--risk", "none", "--set", "insulations=[]", *flags
        )
        assert code == 0 and result["cost"] == pytest.approx(calendar_cost, rel=1e-7)


def test_a_simulation_follows_the_records(files):
    code, result = run_json(
        "simulate", "frost-protection", "--records", "both.csv", "--days", 2, "--controller", "relay"
    )
    relay = result["controllers"]["relay"]
    assert (code, result["start"], result["hours"]) == (0, "2023-02-01 00:00", 48)
    assert relay["overflow_m3"] == pytest.approx(48 * (60.5 - 38.3) - 75 * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "solve frost-protection --records kelvin.csv",
            "air_c is 255.24 at 2023-02-01 00:00, outside -90 to 60",
        ),
        ("solve frost-protection --records both.csv --column air", "say what it holds"),
        ("solve frost-protection --records air=weather.csv --column wind=W", "add --records wind_m_s=FILE"),
        (
            "solve frost-protection --records air=weather.csv --records earlier.csv",
            "no step with a value of each",
        ),
        ("solve frost-protection --column air=T", "--column needs --records"),
        ("solve sewage-station --records both.csv", "belongs to a frost case"),
        ("simulate frost-protection --records both.csv", "has no air_c for 2023-02-03 00:00"),
        ("simulate frost-protection --records wind=meter.csv", "'wind_m_s' cannot be used here"),
    ],
)
def test_mistakes_are_named(files, arguments, message):
    code, _, error = run(*arguments.split())
    assert code == 2 and message in error


def test_a_repeated_column_is_refused():
    with pytest.raises(stochopt.InputError, match="two columns have the same name"):
        stochopt.solve(CASE, records=monthly_means("2023-01-01", 48)[["air_c", "air_c"]])


def test_too_many_records_are_refused():
    with pytest.raises(stochopt.InputError, match="above the limit of 43,848"):
        stochopt.solve(CASE, records=monthly_means("2010-01-01", 50_000))
