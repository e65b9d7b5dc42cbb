"""Suites: their rows, reports and resuming; the generator; and fetching from a local server."""

import functools
import hashlib
import http.server
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from networks import bucket
from places import TOP

import stochopt
from stochopt.bench import fetch
from stochopt.bench.journal import read_rows
from stochopt.bench.process import make_row, run_python
from stochopt.bench.suite import FILE_FLAGS, read_suite

HOSTILE = r"=1+1 <b>&_%$\input{x}|[a]"
PLUGIN = """
import os, time, stochopt
class Crash(stochopt.Solver):
    def solve(self, problem, budget): os._exit(9)
class Hang(stochopt.Solver):
    def solve(self, problem, budget): time.sleep(600)
"""


def suite_file(folder, text):
    stochopt.save(bucket([1, 3, 2], well={"final_level": "at_most_initial"}), folder / "small.toml")
    (folder / "suite.toml").write_text("format_version = 1\ntime_limit_s = 20\n" + text)
    return folder / "suite.toml"


@pytest.mark.slow
def test_a_suite_records_answers_crashes_and_hangs_and_keeps_names_as_text(tmp_path, monkeypatch):
    (tmp_path / "faulty.py").write_text(PLUGIN)
    (info := tmp_path / "faulty-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: faulty\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[stochopt.solvers]\ncrash = faulty:Crash\nhang = faulty:Hang\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ".")
    pd.Series(2.0, pd.date_range("2024-01-01", periods=3, freq="h", name="time"), name="EUR/kWh").to_csv(
        tmp_path / "p.csv"
    )
    suite = suite_file(
        tmp_path,
        f"""keep_schedules = true
        [[cases]]
        source = "small.toml"
        name = '{HOSTILE}'
        solvers = ["bnb", "crash", "unknown"]
        published_costs = [1234567.5]
        [[cases]]
        source = "small.toml"
        flags = "--prices p.csv --start 2024-01-01"
        """,
    )
    code, printed = run_json("bench", suite, "--out", out := tmp_path / "out", "--jobs", 2)
    rows = printed["rows"]
    assert code == 0 and [row["status"] for row in rows] == ["optimal", "crashed", "refused", "optimal"]
    assert [row["cost"] for row in rows] == [30, None, None, 40] and "exit code 9" in rows[1]["message"]
    assert rows[0]["versions"]["stochopt"] == stochopt.__version__ and "cores of" in rows[0]["machine"]
    assert pd.read_csv(out / "schedules" / f"{rows[0]['key']}.csv")["P1"].tolist() == [1, 0, 1]
    assert pd.read_csv(out / "rows.csv")["case"][0] == "'" + HOSTILE
    assert (
        r"=1+1 \<b\>\&\_%\$\\input{x}\|\[a\] | bnb | optimal | 30.00 | 1,234,567.5 |"
        in (out / "table.md").read_text()
    )
    escaped = r"=1+1 \textless{}b\textgreater{}\&\_\%\$\textbackslash{}input\{x\}\textbar{}{[}a{]} & bnb"
    assert escaped in (out / "table.tex").read_text() and (out / "profiles.png").stat().st_size

    hanging = suite_file(
        tmp_path, 'overtime_s = 1\n[[cases]]\nsource = "small.toml"\nsolvers = ["hang"]\ntime_limit_s = 1'
    )
    assert stochopt.run_suite(hanging, out).table["status"].tolist() == ["timed_out"]


@pytest.mark.slow
def test_a_killed_suite_goes_on_and_loses_no_row(tmp_path):
    suite = suite_file(tmp_path, 'seeds = [0, 1, 2]\n[[cases]]\nsource = "small.toml"')
    journal = tmp_path / "out/rows.jsonl"
    process = subprocess.Popen([sys.executable, "-m", "stochopt", "bench", suite, "--out", journal.parent])
    while process.poll() is None and not (journal.exists() and journal.read_bytes().endswith(b"\n")):
        time.sleep(0.01)
    process.kill()
    process.wait()
    before = journal.read_text()
    assert 1 <= before.count("\n") < 3
    journal.write_text(before + '{"format_version": 1, "key": "cut sh')
    result = stochopt.run_suite(suite, journal.parent)
    assert result.table["cost"].tolist() == [30] * 3 and "1 damaged line" in result.notes[0]
    assert journal.read_text().startswith(before) and journal.read_text().count('"seed"') == 3


@pytest.mark.skipif(sys.platform != "linux", reason="the peak of memory is the system's to measure")
def test_a_run_s_peak_of_memory_is_its_own():
    ballast = np.ones(40_000_000)
    assert 100 < run_python(["-c", "b'x' * 100_000_000"]).peak_mb < 130 < ballast.nbytes / 1e6


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("stop", ["limit", "SIGINT", "SIGKILL"])
def test_nothing_that_a_run_started_outlives_it(tmp_path, stop):
    os.mkfifo(pipe := tmp_path / "pipe")
    holder = (
        f"import time; held = open({str(pipe)!r}, 'w'); time.sleep(20); held.write('alive'); held.close()"
    )
    solver = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {holder!r}])"
    limit_s = 3 if stop == "limit" else None
    suite = f"from stochopt.bench.process import run_python; run_python(['-c', {solver!r}], None, {limit_s})"
    with subprocess.Popen([sys.executable, "-c", suite]) as process, pipe.open() as held:
        if stop != "limit":
            process.send_signal(getattr(signal, stop))
        assert held.read() == ""


@pytest.mark.parametrize(
    ("keys", "sent", "name"),
    [
        ('solvers = ["bnb --prices p.csv"]', "0/p.csv", "p.csv"),
        ('flags = "--prices prices"', "0/prices", "prices"),
        ('flags = "--history=zone=1.csv"', "--history=0/zone=1.csv", "zone=1.csv"),
        ('flags = "--records air=a.csv --column air=a.csv"', "air=0/a.csv --column air=a.csv", "a.csv"),
    ],
)
def test_the_files_that_flags_name_travel_with_the_run(tmp_path, keys, sent, name):
    (tmp_path / name).write_bytes(b"content")
    _, (only,) = read_suite(suite_file(tmp_path, f'[[cases]]\nsource = "small.toml"\n{keys}'))
    assert sent in " ".join(only.arguments) and only.files[f"0/{name}"] == b"content"


@pytest.mark.parametrize("constant", ["40", "-0.5", "1e3"])
def test_a_constant_in_place_of_a_file_stays(tmp_path, constant):
    keys = f'[[cases]]\nsource = "small.toml"\nflags = "--other-load {constant}"'
    _, (only,) = read_suite(suite_file(tmp_path, keys))
    assert f"--other-load {constant}" in " ".join(only.arguments)


def test_a_name_may_hold_the_joiners_of_its_script(tmp_path):
    suite = suite_file(tmp_path, '[[cases]]\nsource = "small.toml"\nname = "\\u0647\\u200c\\u062e"')
    assert read_suite(suite)[1][0].case == "\u0647\u200c\u062e"


def test_a_suite_knows_every_flag_that_names_a_file():
    text = "".join(run(command, "--help")[1] for command in ("solve", "backtest"))
    assert set(re.findall(r"^  (--\S+) \S*FILE", text, re.MULTILINE)) == set(FILE_FLAGS)


@pytest.mark.slow
def test_only_changed_or_failed_runs_are_made_again(tmp_path, monkeypatch):
    made, status = [], "crashed"
    monkeypatch.setattr(
        "stochopt.bench.api.perform", lambda run: made.append(run.seed) or make_row(run, status)
    )
    suite = suite_file(tmp_path, 'seeds = [0, 1]\n[[cases]]\nsource = "small.toml"')
    again = functools.partial(stochopt.run_suite, suite, tmp_path / "out")
    again(), again()
    assert made == [0, 1]
    status = "no_solution"
    again(retry_failed=True), again(retry_failed=True)
    assert made == [0, 1] * 2
    stochopt.save(bucket([5]), tmp_path / "small.toml")
    again()
    assert made == [0, 1] * 3


@pytest.fixture
def blank():
    """A suite's row without a result."""
    return make_row(read_suite("quick")[1][0], "") | {"workers": "1 job(s)", "published_cost": None}


def test_profiles_count_no_failure_as_a_success(tmp_path, blank):
    outcomes = [
        ("a", "fast", "feasible", 100.5, 1, True),
        ("a", "slow", "optimal", 100, 4, True),
        ("a", "unsafe", "feasible", 50, 0.1, False),
        ("b", "fast", "feasible", -9, 1, None),
        ("b", "slow", "optimal", -10, 3, None),
        ("c", "fast", "timed_out", None, None, None),
        ("c", "slow", "infeasible", None, 2, None),
    ]
    rows = [
        blank | dict(zip(("case", "solver", "status", "cost", "seconds", "holds"), row, strict=True))
        for row in outcomes
    ]
    ratios = stochopt.SuiteResult("made up", rows, tmp_path, []).ratios
    assert ratios["time_ratio"].tolist() == [1, 4, np.inf, np.inf, 1, np.inf, 1]
    assert ratios["cost_excess"].tolist() == pytest.approx([0.005, 0, np.inf, 0.1, 0, np.inf, 0])


def test_curves_show_each_improvement_over_labels_that_do_not_overlap(tmp_path, blank):
    solved = blank | {"status": "feasible", "cost": 7}
    rows = [
        solved | {"case": f"{end_s} s", "seconds": end_s, "improvements": [[start_s, 9], [end_s, 7]]}
        for start_s, end_s in ((0.061, 0.062), (1.7, 45), (0.1, 600))
    ]
    figure = stochopt.SuiteResult("made up", rows, tmp_path, []).plot_curves()
    figure.draw_without_rendering()
    assert len(figure.axes) == 3
    for axes in figure.axes:
        assert axes.lines[0].get_ydata()[[0, -1]].tolist() == [9, 7]
        boxes = [
            label.get_window_extent() for label in axes.get_xticklabels(which="both") if label.get_text()
        ]
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[cases]]\nsource = "absent.toml"', "absent.toml"),
        ('[[cases]]\nsource = "small.toml"\n[[cases]]\nsource = "small.toml"', "run twice"),
        ('[[cases]]\nsource = "small.toml"\nflags = "--out=x"', "--out=x cannot be among the flags"),
        ('[[cases]]\nsource = "small.toml"\ndays = [1]', "benchmark folder"),
        ('[[cases]]\nsource = "$STOCHOPT_DATA/x.inp"', "stochopt bench fetch"),
        ('alphas = [97]\n[[cases]]\nsource = "small.toml"', ": alphas (item 1): should be less than 1"),
        ('[[cases]]\nsource = "small.toml"\nflags = "--prices absent.csv"', "absent.csv: no such file"),
        ('[[cases]]\nsource = "."\ndays = []', "days"),
        ('[[cases]]\nsource = "."\nsteps = 0', "steps"),
        ('[[cases]]\nsource = "a\\u0000.toml"', "not a file's name"),
        ("[[cases]]\ngenerate = { steps = 13 }", "13 do not divide a day"),
        ('solver = ["bnb"]\n[[cases]]\nsource = "small.toml"', "did you mean solvers"),
        ("[[cases]]\ngenerate = { tanks = 1000 }", "at most 2000 links"),
    ],
)
def test_a_bad_suite_is_refused_before_any_run(tmp_path, monkeypatch, text, message):
    monkeypatch.delenv("STOCHOPT_DATA", raising=False)
    code, result = run_json("bench", suite_file(tmp_path, text), "--out", tmp_path / "out")
    assert code == 2 and message in result["error"] and not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_generated_networks_repeat_and_can_be_planned(seed):
    keys = {"pumps_a_station": 1 + seed % 3, "junctions_a_zone": 1 + 4 * seed, "seed": seed}
    case = stochopt.generate(1 + seed % 4, **keys)
    assert (
        case
        == stochopt.generate(1 + seed % 4, **keys)
        != stochopt.generate(1 + seed % 4, **keys | {"seed": 9})
    )
    assert stochopt.solve(case, risk="none", node_limit=12_000).cost > 0


def test_a_large_network_has_the_size_asked_for():
    case = stochopt.generate(100, junctions_a_zone=12)
    assert (len(case.tanks), len(case.pumps), len(case.junctions)) == (100, 200, 1200)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A host with two pinned files, of which it has spoilt one."""
    (pinned := tmp_path / "host/owner/name/abc/data").mkdir(parents=True)
    (pinned / "good file.csv").write_bytes(b"good")
    (pinned / "bad.csv").write_bytes(b"evil")
    digest = hashlib.sha256(b"good").hexdigest()
    files = "\n".join(f'"{name}" = [4, "{digest}"]' for name in ("good file.csv", "bad.csv", "absent.csv"))
    keys = {
        "to": "set",
        "repository": "owner/name",
        "commit": "abc",
        "from": "data",
        "credit": "A",
        "licence": "B",
    }
    text = "\n".join(
        ["[[sources]]", *(f'{key} = "{value}"' for key, value in keys.items()), "[sources.files]", files]
    )
    (tmp_path / "sources.toml").write_text(text)
    monkeypatch.setattr(fetch, "_MANIFEST", tmp_path / "sources.toml")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "host")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as host:
        threading.Thread(target=host.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{host.server_port}"
        host.shutdown()


def test_fetch_saves_only_what_has_the_pinned_hash(server, tmp_path):
    command = ["bench", "fetch", "--mirror", server, "--out", data := tmp_path / "data"]
    code, found = run_json(*command)
    assert (code, found["fetched"]) == (2, ["set/good file.csv"])
    assert "SHA-256" in found["failed"][0] and "not found" in found["failed"][1].lower()
    assert [path.name for path in (data / "set").iterdir()] == ["good file.csv"]
    for name in ("bad.csv", "absent.csv"):
        (tmp_path / "host/owner/name/abc/data" / name).write_bytes(b"good")
    code, text, _ = run(*command)
    assert code == 0 and "2 fetched, 1 present, 0 failed" in text and "Licence: B" in text
    (data / "set/bad.csv").write_bytes(b"mine")
    assert (
        "left alone" in run_json(*command)[1]["failed"][0] and (data / "set/bad.csv").read_bytes() == b"mine"
    )


def test_an_empty_mirror_does_not_stand_for_the_usual_host(server, tmp_path, monkeypatch):
    monkeypatch.setattr(fetch, "HOST", server)
    assert "begins with http" in run_json("bench", "fetch", "--mirror", "", "--out", tmp_path)[1]["error"]


def test_the_pinned_hashes_are_those_of_the_public_data(data):
    files = list(fetch.list_public_files())
    assert len(files) > 30 and [f.path for f in files if not f.matches((data / f.path).read_bytes())] == []


def test_rows_of_a_later_format_are_refused(tmp_path):
    (tmp_path / "rows.jsonl").write_text(json.dumps({"format_version": 2, "key": "a"}))
    with pytest.raises(stochopt.InputError, match="reads 1, not 2"):
        stochopt.run_suite("quick", tmp_path)


@pytest.mark.parametrize("path", sorted(TOP.glob("benchmarks/suites/*.toml")), ids=lambda p: p.stem)
def test_the_projects_suites_are_those_of_their_stored_rows(path, request):
    if "STOCHOPT_DATA" in path.read_text():
        request.getfixturevalue("data")
    rows = read_rows(path.parents[1] / "results" / path.stem / "rows.jsonl")[0].values()
    assert Counter((run.case, run.solver, run.time_limit_s) for run in read_suite(path)[1]) == Counter(
        (row["case"], row["solver"], row["time_limit_s"]) for row in rows
    )
