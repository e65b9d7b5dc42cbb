import subprocess
import sys

import pytest
from command import run, run_json

import stochopt

FILES = {
    "Junction": "id;x;y;z;demand;profile\nJ;0;0;2;0;flat\nD;0;0;1;10;day\n",
    "Reservoir": "id;x;y;z;min;max;area\nT  ;0;0;25;100;1000;100\n",
    "History_V_0": "id;volume\nT;500\n",
    "Source": "id;x;y;z;;;\nS;0;0;0;flat;NO;0.0\n",
    "Pipe": "id;from;to;A;B;min;max\nT;J;T;.001;0;0;200\nL;T;D;0.001;0;0;200\n",
    "Pump": "id;from;to;;;;;;;;;;\nP;S;J;-0.001;0;50;0.2;10;0;150;40;30;FSD\n",
    "Valve_Set": "Valve_Set\n",
    "Profile_5d_30m_smooth": "time;elix;day;flat\n"
    + "".join(f"01/01/2013 {k // 2:02}:{k % 2 * 30:02};{k};{1 + k % 2};1\n" for k in range(48))
    + "02/01/2013 00:00;;;\n",
}


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return tmp_path


def test_units_and_sampling(folder):
    assert run("convert", folder, "--steps", 24, "--out", folder / "c.toml")[0] == 0
    plan = stochopt.solve(stochopt.load(folder / "c.toml"))
    # The first hour is free, and 50 - 0.001 q² = 30 + 0.001 q² gives 100 L/s at 30 kW.
    assert (plan.flows_m3h["P"].iloc[0], plan.power_kw["P"].iloc[0]) == pytest.approx((360, 30))
    assert plan.steps["demand_m3h"].tolist() == [36] * 24
    assert plan.steps["price_per_kwh"].iloc[3] == 0.006


@pytest.mark.parametrize(
    ("name", "old", "new", "flags", "message"),
    [
        ("Pump", "FSD", "VSD", (), "only FSD"),
        ("Pump", "0.2", "x", (), "Pump.csv, line 2"),
        ("Source", "NO", "900", (), "daily limit"),
        ("Junction", ";day", ";night", (), "no column 'night'"),
        ("Pipe", "T;D", "T;E", (), "no node 'E'"),
        ("Pipe", "", "", ("--day", 2), "days 1 to 1"),
        ("Pipe", "", "", ("--steps", 10), "should divide 48"),
    ],
)
def test_bad_folders(folder, name, old, new, flags, message):
    (folder / f"{name}.csv").write_text(FILES[name].replace(old, new))
    code, _, err = run("convert", folder, "--out", folder / "c.toml", *flags)
    assert (code, message in err, (folder / "c.toml").exists()) == (2, True, False)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("network", "name", "steps", "day", "published"),
    [
        ("fsd", "Simple_Network", 48, 2, 155.7),
        ("atm", "Anytown", 12, 3, 825.5),
        ("poormond", "Richmond", 24, 3, 132.6),
    ],
)
def test_the_referee_confirms_a_schedule_no_dearer_than_published(
    data, referees, tmp_path, network, name, steps, day, published
):
    run(
        "convert",
        data / "benchmarks/bdl" / name,
        "--steps",
        steps,
        "--day",
        day,
        "--out",
        tmp_path / "c.toml",
    )
    _, result = run_json(
        "solve",
        tmp_path / "c.toml",
        "--risk",
        "none",
        "--node-limit",
        60_000,
        "--time-limit",
        600,
        "--out",
        tmp_path,
    )
    referee = [
        data / "benchmarks/referee_bdl.py",
        data / "benchmarks/bdl",
        network,
        steps,
        day,
        tmp_path / "schedule.csv",
    ]
    cost, verdict = subprocess.run(
        [sys.executable, *map(str, referee)], capture_output=True, text=True
    ).stdout.split()
    assert (float(cost), verdict) == (pytest.approx(result["cost"], abs=1e-3), "feasible")
    assert 0.95 * result["cost"] < result["bound"] <= result["cost"] <= published


def test_two_hour_steps_are_proved_infeasible(data, tmp_path):
    run("convert", data / "benchmarks/bdl/Simple_Network", "--steps", 12, "--out", tmp_path / "c.toml")
    assert run("solve", tmp_path / "c.toml", "--risk", "none")[0] == 3
