import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from command import run, run_json
from networks import bucket, link, random_case

import stochopt
from stochopt.io.files import write_atomically
from stochopt.io.outputs import LEDGER


def saved(case, folder):
    stochopt.save(case, folder / "case.toml")
    return folder / "case.toml"


def test_solve_writes_files_that_check_confirms(tmp_path):
    code, solved = run_json("solve", "sewage-station", "--out", tmp_path, "--seed", 3)
    assert (code, solved["solver"], solved["validation"]["holds"]) == (0, "bnb", True)
    assert {path.name for path in tmp_path.iterdir()} == {
        *stochopt.Plan._files,
        LEDGER,
    } - {"plan.inp", "map.png", "triggers.csv"}
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["format_version"], result["seed"], result["cost"]) == (1, 3, solved["cost"])
    assert stochopt.Case.from_keys(result["input"]) == stochopt.load("sewage-station")
    assert list(pd.read_csv(tmp_path / "schedule.csv")) == ["time", "P1", "P2", "P3", "P4", "P5"]
    assert pd.read_csv(tmp_path / "steps.csv")["cost"].sum() == pytest.approx(solved["cost"])
    code, checked = run_json("check", "sewage-station", tmp_path / "schedule.csv")
    assert (code, checked["cost"]) == (0, pytest.approx(solved["cost"]))
    assert checked["validation"]["joint"]["estimate"] == pytest.approx(
        solved["validation"]["joint"]["estimate"], abs=0.01
    )


@pytest.mark.slow
def test_the_town_station_holds_on_measured_data(data):
    prices = next((data / "series/prices_smard").glob("*.csv"))
    code, result = run_json(
        *(
            "solve",
            "town-sewage-station",
            "--history",
            data / "series/dhi_wwtp_inflow/wwtp.csv",
            "--column",
            "flow",
        ),
        *(
            "--prices",
            prices,
            "--price-column",
            "Dänemark 1",
            "--timezone",
            "Europe/Copenhagen",
            "--start",
            "2024-06-12",
        ),
    )
    assert (code, result["currency"]) == (0, "EUR")
    assert result["validation"]["individual"]["low"] >= 0.97


@pytest.mark.slow
def test_as_a_process_json_is_alone_on_standard_output():
    done = subprocess.run(
        [sys.executable, "-m", "stochopt", "solve", "town-sewage-station", "--json"], capture_output=True
    )
    assert (done.returncode, json.loads(done.stdout)["validation"]["holds"]) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve nowhere", "no such file or bundled case"),
        ("solve nowhere.toml", "nowhere.toml: no such file"),
        ("solve sewage-station --alpha 1.5", "alpha: should be less than 1"),
        ("solve sewage-station --alpha high", "--alpha"),
        ("solve sewage-station --solver magic", "no solver 'magic'"),
        ("solve sewage-station --time-limit 0", "time limit"),
        ("solve sewage-station --seed -1", "seed"),
        ("solve sewage-station --start soon", "start: cannot read"),
        ("solve sewage-station --start 2024-03-31T02:30 --timezone Europe/Berlin", "skip or repeat"),
        ("solve sewage-station --column flow", "needs --history"),
        ("solve sewage-station --min-pressure well=3", "no junction 'well'"),
        ("solve sewage-station --min-pressure manifold", "NODE=METRES"),
        ("solve sewage-station --frobnicate", "--frobnicate"),
        ("check sewage-station missing.csv", "missing.csv: no such file"),
        ("check sewage-station schedule.csv --out .", "would overwrite this input"),
        ("cases nowhere", "the bundled ones are"),
    ],
)
def test_bad_input_gives_one_line_and_code_2(arguments, message):
    code, out, err = run(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_infeasible_gives_code_3_and_sets_the_old_schedule_aside(tmp_path):
    (tmp_path / "schedule.csv").write_text("old")
    code, _, err = run("solve", saved(bucket([1] * 5, inflow_m3h=400), tmp_path), "--out", tmp_path)
    assert code == 3
    assert "Tank T at 03:00" in err
    assert not (tmp_path / "schedule.csv").exists()
    assert (tmp_path / "schedule.previous.csv").read_text() == "old"


def test_no_schedule_in_time_gives_code_4():
    assert run("solve", "sewage-station", "--time-limit", "1e-9")[0] == 4


def test_start_flags(tmp_path):
    case = saved(bucket([-1, 2, -1, 3]), tmp_path)
    flags = [(), ("--max-starts", 0), ("--max-starts", 0, "--count-starts", "cyclic")]
    assert [run_json("solve", case, *more)[1]["cost"] for more in flags] == [-20, -10, 0]


def test_an_impossible_pressure_is_explained(tmp_path):
    code, _, err = run("solve", saved(random_case(1, tanks=1), tmp_path), "--min-pressure", "B=200")
    assert code == 3
    assert "no choice of pumps meets the flow and pressure limits" in err


def test_check_lists_what_a_schedule_breaks(tmp_path):
    (tmp_path / "s.csv").write_text("P1\n1\n0\n1\n1\n")
    pump = {"max_starts": 1, "initially_on": False, "min_run_minutes": 120, "min_rest_minutes": 120}
    _, result = run_json("check", saved(bucket([1] * 4, 0, pump=pump), tmp_path), tmp_path / "s.csv")
    assert result["violations"] == [
        "tank T falls to -1.000 m at 04:00; its limit is 0 m",
        "pump P1 starts 2 times; its limit is 1",
        "pump P1 stops at 01:00, before its minimum run time is over",
        "pump P1 starts at 02:00, before its minimum rest time is over",
    ]


def test_a_copied_case_is_not_overwritten_once_edited(tmp_path):
    assert [case["name"] for case in run_json("cases")[1]["cases"]] == stochopt.bundled_cases()
    copy = Path(run_json("cases", "sewage-station", "--out", tmp_path)[1]["path"])
    assert stochopt.load(copy) == stochopt.load("sewage-station")
    copy.write_text("mine")
    assert (run("cases", "sewage-station", "--out", tmp_path)[0], copy.read_text()) == (2, "mine")


def test_names_stay_text(tmp_path):
    name = r"=<b>[/red]$\x$"
    pumps = [link(name, "T", "out", fixed_flow_m3h=200, power_kw_by_flow_m3s=[10])]
    case = saved(bucket([-1, 1]).changed(name=name, pumps=pumps), tmp_path)
    code, out, _ = run("solve", case, "--out", tmp_path)
    assert (code, out.count(name)) == (0, 2)
    assert "<b>" not in (tmp_path / "report.html").read_text()
    assert (tmp_path / "schedule.csv").read_text().startswith("time,'=")
    assert run_json("check", case, tmp_path / "schedule.csv")[1]["cost"] == -10


def test_a_failed_write_changes_nothing(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / "b").mkdir()
    with pytest.raises(stochopt.InputError, match="is a folder"):
        write_atomically({tmp_path / "a": b"new", tmp_path / "b": b"new"})
    assert ((tmp_path / "a").read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)


def test_a_name_too_long_for_the_file_system_is_bad_input():
    code, result = run_json("solve", "x" * 5_000)
    assert code == 2 and result["error"].startswith("xxx")


def test_help_shows_flags_in_groups_and_none_that_a_command_would_only_refuse():
    solve, scenarios = (run(name, "--help")[1] for name in ("solve", "scenarios"))
    assert "--alpha" in solve.partition("\nRisk:\n")[2].partition("\n\n")[0]
    assert "\nRisk:\n" in scenarios and not any(
        flag in scenarios for flag in ("--alpha", "--samples", "--records")
    )
