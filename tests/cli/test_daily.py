"""The daily job, and plans that begin outside a tank's limits."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from networks import bucket
from places import TOP

import stochopt

NOW = "2024-03-30T14:10"


def write_export(path, until="2024-03-30 14:00", **columns):
    times = pd.date_range(end=until, periods=96, freq="15min")
    usual = {
        "T level (cm)": 400 + np.arange(96.0),
        "P1 status": ["OFF"] * 93 + ["ON"] * 3,
        "P2 power (kW)": [10.0] * 90 + [0.02] * 6,
        "P2 run hours": 500 + np.arange(96) / 4,
    }
    pd.DataFrame({"time": times} | usual | columns).to_csv(path, index=False)


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Its prices last until the end of 31 March, on which the clocks go forward."""
    monkeypatch.chdir(tmp_path)
    case = bucket([1], pumps=2, pump={"min_run_minutes": 120})
    stochopt.save(case.changed(tariff={"price_per_kwh": 1}, horizon={"steps": 3}), "case.toml")
    times = pd.date_range("2024-03-29", "2024-03-31 23:00", freq="h", tz="Europe/Rome")
    pd.DataFrame({"time": times, "price EUR/kWh": 0.1 + 0.2 * (times.hour > 6)}).to_csv(
        "prices.csv", index=False
    )
    write_export("export.csv")
    return (
        "daily",
        "case.toml",
        "--state",
        "export.csv",
        "--prices",
        "prices.csv",
        "--timezone",
        "Europe/Rome",
    )


def test_the_plan_begins_in_the_exported_state_and_lasts_as_long_as_the_prices(job):
    assert run(*job, "--start", NOW, "--out", "today")[0] == 0
    schedule, levels = (pd.read_csv(f"today/{name}.csv", index_col=0) for name in ("schedule", "levels_m"))
    assert (schedule.index[0][:16], len(schedule)) == ("2024-03-30T14:00", 10 + 23)
    assert levels["T"].iloc[0] == 4.95
    assert schedule["P1"].tolist()[:3] == [1, 1, 0]  # it has run for 40 of its 120 minutes
    pumps = stochopt.load("today/result.json").pumps
    assert [(p.initially_on, p.minutes_in_state) for p in pumps] == [(True, 40), (False, 85)]


def test_what_is_dropped_from_the_export_is_told(job):
    write_export("export.csv", **{"T level (cm)": [*range(400, 495), -9999]})
    _, result = run_json(*job, "--start", NOW)
    assert any("-9999" in note and "export.csv" in note for note in result["notes"])
    assert any("T at 4.94 m" in note for note in result["notes"])


def test_a_replay_uses_no_later_row_and_no_price_that_was_not_out(job):
    _, result = run_json(*job, "--start", "2024-03-30T12:00", "--prices-published", "13:00")
    assert any("T at 4.87 m" in note for note in result["notes"])
    assert "It lasts until 2024-03-31 00:00." in result["notes"]


@pytest.mark.parametrize(
    ("start", "export", "words"),
    [
        ("2024-03-30T16:30", {}, "'T level (cm)' is stale"),
        (NOW, {"T level (cm)": [*range(400, 480), *[None] * 16]}, "'T level (cm)' is stale"),
        (NOW, {"P1 status": ["ON"] * 80 + [None] * 16}, "'P1 status' is stale"),
        (NOW, {"T level (cm)": [*np.linspace(400, 480, 30), *[433.7] * 66]}, "stood still"),
        (NOW, {"T level (cm)": 40_000 + np.arange(96)}, "far outside"),
        (NOW, {"P1 power (kW)": [9] * 90 + [0] * 6}, "disagree"),
        ("2024-03-31T20:00", {"until": "2024-03-31 20:00"}, "prices.csv is stale"),
    ],
)
def test_a_run_that_fails_leaves_no_earlier_schedule(job, start, export, words):
    assert run(*job, "--start", NOW, "--out", "today")[0] == 0
    earlier = Path("today/schedule.csv").read_bytes()
    if "until" in export:
        pd.DataFrame({"time": [start], "T level (m)": 4}).to_csv("export.csv", index=False)
    else:
        write_export("export.csv", **export)
    code, _, said = run(*job, "--start", start, "--out", "today")
    assert code == 2 and words in said
    assert not list(Path("today").glob("*.csv")) and not Path("today/result.json").exists()
    assert [path.read_bytes() for path in Path("today/earlier").glob("*/schedule.csv")] == [earlier]


def test_a_history_that_has_long_been_silent_is_refused(job):
    times = pd.date_range("2024-02-01", "2024-03-20", freq="h", tz="UTC")
    history = pd.Series(np.random.default_rng(0).normal(100, 5, len(times)), times)
    case = stochopt.load("case.toml")
    with pytest.raises(stochopt.InputError, match="no flow for the 11 days"):
        stochopt.daily(case, "export.csv", now=NOW, history=history)


@pytest.mark.parametrize("seed", range(6))
def test_a_tank_is_back_within_its_limit_as_soon_as_any_schedule_gets_it_there(seed):
    rng = np.random.default_rng(seed)
    inflow_m3h, level_m = rng.uniform(60, 190, 6).round(), round(rng.uniform(10.3, 12.4), 1)
    prices = np.sort(rng.uniform(0.1, 1, 6))[::-1]  # so that waiting pays
    plan = stochopt.solve(bucket(prices, inflow_m3h.tolist()).with_state(level_m={"T": level_m}))
    on = np.array(list(itertools.product((0, 1), repeat=6)))
    levels_m = level_m + (inflow_m3h - 200 * on).cumsum(axis=1) / 100
    outside = np.maximum.accumulate((levels_m > 10)[:, ::-1], axis=1).sum(axis=1)
    soonest = (outside == outside.min()) & (levels_m <= level_m).all(axis=1)
    assert plan.cost == pytest.approx(10 * (on[soonest] @ prices).min())
    assert any(f"holds again from 0{outside.min() + 1}:00" in note for note in plan.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("days", "hours", "words"),
    [(["2021-03-12", "2021-03-13"], 34, "ends 26 hours before"), (["2021-03-27", "2021-03-28"], 33, "")],
)
def test_the_how_to_runs(data, tmp_path, days, hours, words):
    """For the days of the dead meter, and those on which the clocks change."""
    for name in ("bwdf/InflowData.xlsx", "prices_energinet/Elspotprices.csv"):
        (tmp_path / Path(name).name).symlink_to(data / "series" / name)
    (script,) = re.findall(r"```sh\n(.*?)```", (TOP / "docs/daily.md").read_text("utf-8"), re.DOTALL)
    script = re.sub(r"for day in .*;", f"for day in {' '.join(days)};", script).replace("2021-03-11", days[0])
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=os.environ | path, capture_output=True, text=True
    )
    assert [len(pd.read_csv(tmp_path / day / "schedule.csv")) for day in days] == [hours, 34]
    assert words in done.stderr and len(re.findall(r"Holds at 0.97 +yes", done.stdout)) == 2
