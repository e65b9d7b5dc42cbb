"""No failure ends in a traceback or a hang, and none leaves a process or a folder behind."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from command import run, run_json
from places import FAULTS

import stochopt
from benchmarks.reading import write_street_grid
from formulations.common.compiled import kernel
from formulations.pumping.epanet import runs
from formulations.pumping.problem import built_in_steps
from stochopt.runtime import budget
from stochopt.runtime.parallel import map_in_order

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc, /dev/full and signals")
VALIDATE = "validate", "district-tank", "--controller", "threshold", "--controller", "mpc", "--jobs", "2"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("neg_report_step", "Report Timestep in [TIMES] is negative"),
        ("neg_pattern_start", "Pattern Start in [TIMES] is negative"),
        ("nan_pat", "line 16: 'nan' is no finite number"),
        ("large", "20,001 links"),
        ("hasty", "too short for 2,000 links"),
    ],
)
def test_limits_are_checked_before_anything_is_simulated(name, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_Recorder", None)
    path = FAULTS / f"epanet/{name}.inp"
    if not path.exists():
        write_street_grid(path := tmp_path / "f.inp", 20_001 if name == "large" else 2_000)
        path.write_text(path.read_text().replace("[TIMES]", "[TIMES]\nReport Timestep 0:00:01"))
    code, found = run_json("solve", path)
    assert (code, cause in found["error"]) == (2, True)


def test_a_duration_of_centuries_is_a_day():
    assert stochopt.load(FAULTS / "epanet/long_dur.inp").horizon.steps == 24


def start(folder, *arguments, **streams):
    """The command in a process group of its own, with its temporary files in `folder`."""
    return subprocess.Popen(
        [sys.executable, "-m", "stochopt", *map(str, arguments)],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
        text=True,
        env=os.environ | {"TMPDIR": str(folder)},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.slow
@on_linux
def test_rules_on_steps_of_seconds_are_simulated(tmp_path):
    """By default EPANET checks rules ten times a step, and would divide by zero seconds."""
    arguments = FAULTS / "epanet/rule_5s.inp", "--solver", "triggers", "--node-limit", 1, "--out", tmp_path
    out, _ = start(tmp_path, "solve", *arguments, "--json").communicate()
    assert json.loads(out)["cost"] > 0
    assert "Rule Timestep 0:00:01" in (tmp_path / "plan.inp").read_text()


def test_a_heavy_simulation_stops_at_the_time_limit(monkeypatch):
    """On a clock that counts steady states, of which one day has 86,400."""
    solved = []
    solve = built_in_steps.solve_steady_states
    monkeypatch.setattr(
        built_in_steps, "solve_steady_states", lambda *given: solved.append(1) or solve(*given)
    )
    for module in ("runtime.budget", "planning.options", "planning.task"):
        monkeypatch.setattr(f"stochopt.{module}.read_clock_s", lambda: len(solved) / 1_000)
    case = stochopt.load(FAULTS / "cases/small.toml").changed(hydraulic_step_minutes=0.0167)
    plan = stochopt.solve(case, risk="none", time_limit_s=2)
    assert (plan.status, len(solved) < 5_000) == ("no_solution", True)
    assert "lengthen hydraulic_step_minutes" in " ".join(plan.notes)


def test_long_loading_counts_against_the_time_limit(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(budget, "read_clock_s", lambda: now_s[0])
    with budget.count_loading():
        now_s[0] = budget.START_UP_S + 10
        assert budget.deduct_preparation(budget.Budget(now_s[0] + 30), 0).left_s == 20


def test_kernels_run_when_the_disk_under_their_cache_is_full(monkeypatch):
    def fill_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", fill_disk)
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.load", lambda *_: None)
    assert kernel(lambda x: x + 1)(1) == 2


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (MemoryError(), 1, "not enough memory"),
        (KeyError("x"), 1, "an unexpected fault (KeyError: 'x')"),
        (ZeroDivisionError("by zero"), 1, "an unexpected fault (ZeroDivisionError"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "No space left"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_any_failure_is_one_line_and_one_object(error, code, message, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("stochopt.io.case_files.load", fail)
    found, out, err = run("solve", "district-tank", "--json")
    assert (found, err.strip().count("\n")) == (code, 0)
    assert message in err and message in json.loads(out)["error"]


@on_linux
def test_a_loop_of_links_and_absurd_jobs_are_refused(tmp_path):
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    for flags in (("--out", tmp_path / "loop"), ("--out", tmp_path / "loop/in"), ("--jobs", 10**20)):
        code, found = run_json("solve", "district-tank", *flags)
        assert (code, found["status"]) == (2, "error")


def test_a_killed_job_is_named():
    with stochopt.workers(2), pytest.raises(stochopt.InputError, match="a job was killed"):
        map_in_order(os._exit, [1, 1])


@on_linux
@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_a_full_standard_output(flags, tmp_path):
    with Path("/dev/full").open("w") as full:
        command = start(tmp_path, "cases", *flags, stdout=full)
    assert command.communicate()[1].splitlines() == [
        "Error: the output or a file could not be written or read: No space left on device"
    ]


def list_group(leader):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, group = path.read_text().rpartition(")")[2].split()[:3]
        except OSError:
            continue
        if int(group) == leader and state != "Z":
            found.append(path)
    return found


def wait_until(condition):
    for _ in range(1_200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("it never happened")


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize("jobs", [True, False])
def test_sigterm_ends_the_jobs_and_leaves_nothing(jobs, tmp_path):
    solve = "solve", FAULTS / "epanet/longstreet.inp", "--time-limit", 600
    command = start(tmp_path, *(VALIDATE if jobs else solve), "--json")
    if jobs:
        wait_until(lambda: len(list_group(command.pid)) > 3)
    else:
        command.stderr.readline()
    command.terminate()
    out, err = command.communicate(timeout=120)
    assert (command.returncode, json.loads(out)["error"]) == (143, "stopped by SIGTERM")
    assert err.splitlines()[-1] == "Error: stopped by SIGTERM"
    wait_until(lambda: not list_group(command.pid))
    assert not list(tmp_path.iterdir())


STOPPED_WORK = {
    "dropped by a finaliser": """
    class Resource:
        def __del__(self):
            terminate()
    Resource()
    """,
    "dropped by a library": """
    with contextlib.suppress(BaseException):
        terminate()
    """,
    "hidden by a fault in a library's cleaning up": """
    try:
        terminate()
    finally:
        raise RuntimeError("cannot join thread before it is started")
    """,
    "within LLVM": """
    exec("terminate(); print('LLVM returned')", {"__name__": "llvmlite.binding", "terminate": terminate})
    """,
}


@on_linux
@pytest.mark.parametrize("where", STOPPED_WORK)
def test_sigterm_is_not_lost_and_lets_the_cleaning_up_finish(where):
    program = f"""
import contextlib, signal, time
from stochopt.cli.failures import end_cleanly

def terminate():
    signal.raise_signal(signal.SIGTERM)

with end_cleanly(), contextlib.ExitStack() as cleaning:
    cleaning.callback(lambda: (terminate(), time.sleep(0.5), print("cleaned up")))
    {STOPPED_WORK[where]}
    time.sleep(20)
    print("went on")
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert ended.stdout.splitlines() == ["LLVM returned"] * (where == "within LLVM") + ["cleaned up"]
    assert (ended.returncode, ended.stderr.splitlines()[-1]) == (143, "Error: stopped by SIGTERM")


def test_a_second_ctrl_c_says_so(monkeypatch):
    def press_twice(*_):
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.4)

    monkeypatch.setattr("stochopt.systems.pumping.system.PumpingSystem.search", press_twice)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run_json("solve", "district-tank") == (130, {"status": "error", "error": "interrupted"})
    finally:
        signal.signal(signal.SIGINT, before)


def test_ctrl_c_is_not_hidden_by_a_fault_in_the_cleaning_up(monkeypatch):
    def fail_once_interrupted(*_):
        try:
            raise KeyboardInterrupt
        finally:
            raise RuntimeError("cannot join thread before it is started")

    monkeypatch.setattr("stochopt.systems.pumping.system.PumpingSystem.search", fail_once_interrupted)
    assert run_json("solve", "district-tank") == (130, {"status": "error", "error": "interrupted"})


@pytest.mark.parametrize(("name", "key"), [("solve", "quantiles"), ("check", "records"), ("value", "alpha")])
def test_a_shared_keyword_is_refused_by_a_function_that_does_not_take_it(name, key):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{key}'"):
        getattr(stochopt, name)(stochopt.load("district-tank"), *[1] * (name != "solve"), **{key: None})
