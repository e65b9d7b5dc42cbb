"""One run in a process of its own, so that a crash or a hang costs one row and no more."""

import contextlib
import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

from stochopt.bench.suite import SuiteRun
from stochopt.evaluation.statistics import compute_binomial_interval
from stochopt.runtime.exit_codes import BAD_INPUT

FORMAT_VERSION = 1
FIGURES = ("cost", "bound", "gap", "seconds")
ESTIMATES = ("individual", "joint", "expected_cost")

INTERVALS = ("reliability", "reliability_low", "reliability_high", "expected_cost_low", "expected_cost_high")
_WATCHDOG = Path(__file__).with_name("watchdog.py")
_watchdog_pipes: set[IO[bytes]] = set()
"""The standard input of each watchdog that is running. Closing it ends the run."""


@dataclass(frozen=True)
class Ended:
    code: int
    out: str
    err: str
    wall_s: float
    peak_mb: float | None
    timed_out: bool


def _search_path() -> str:
    """This very stochopt and the user's plugins, even if they were found through relative paths."""
    given = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    folders = (Path(__file__).parents[2], *map(Path, given))
    return os.pathsep.join(str(folder.absolute()) for folder in folders)


def run_python(
    arguments: Sequence[str], folder: str | None = None, limit_s: float | None = None, **environment: str
) -> Ended:
    environment = os.environ | {"PYTHONPATH": _search_path(), "PYTHONUTF8": "1"} | environment
    with tempfile.TemporaryDirectory() as scratch:
        out, err, report = (Path(scratch, name) for name in ("out", "err", "report"))
        with out.open("wb") as out_file, err.open("wb") as err_file:
            # In a session of its own it does not hear Ctrl-C, which it would answer with a row that is cut short.
            watchdog = subprocess.Popen(
                [sys.executable, "-I", "-S", _WATCHDOG, report, sys.executable, *arguments],
                stdin=subprocess.PIPE,
                stdout=out_file,
                stderr=err_file,
                cwd=folder,
                env=environment,
                start_new_session=True,
            )
        assert watchdog.stdin
        _watchdog_pipes.add(watchdog.stdin)
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                watchdog.wait(limit_s)
            overdue = watchdog.returncode is None
        finally:
            _watchdog_pipes.discard(watchdog.stdin)
            watchdog.stdin.close()
            watchdog.wait()
        figures = report.read_text().split() if watchdog.returncode == 0 else (watchdog.returncode, 0, 0)
        code, wall_s, peak_bytes = map(float, figures)
        return Ended(
            code=int(code),
            out=out.read_text("utf-8", "replace"),
            err=err.read_text("utf-8", "replace"),
            wall_s=round(wall_s, 2),
            peak_mb=round(peak_bytes / 1e6) or None,
            timed_out=overdue and code != 0,
        )


def stop_all() -> None:
    for pipe in list(_watchdog_pipes):
        pipe.close()


def describe_machine() -> str:
    from formulations.common.compiled import CORES

    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in lines if "model name" in line), platform.processor()
    )
    return f"{CORES} cores of {name or platform.machine()}, {platform.system()}"


def make_row(run: SuiteRun, status: str, message: str = "") -> dict[str, Any]:
    from stochopt.reports.files import list_versions

    labels = {key: getattr(run, key) for key in ("key", "case", "solver", "alpha", "seed", "time_limit_s")}
    labels |= {} if run.command == "solve" else {"command": run.command}
    labels |= {"axes": dict(run.axes)} if run.axes else {}
    figures = dict.fromkeys((*FIGURES, "holds", *ESTIMATES, *INTERVALS, "wall_s", "peak_mb"))
    origin = {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "machine": describe_machine(),
        "versions": list_versions(),
    }
    return {
        "format_version": FORMAT_VERSION,
        **labels,
        "status": status,
        **figures,
        "message": message,
        **origin,
    }


def _spell_interval(name: str, interval: dict[str, float]) -> dict[str, float]:
    return {name: interval["estimate"], f"{name}_low": interval["low"], f"{name}_high": interval["high"]}


def _read_controller(printed: dict[str, Any]) -> dict[str, Any]:
    """With the keys of a plan. A station's log may come before it."""
    *_, figures = printed["controllers"].values()
    holds = figures.get("validation", {"holds": True})["holds"]
    bound = printed.get("lower_bound", {}).get("estimate")
    return {**printed, **figures, "status": "feasible" if holds else "does_not_hold", "bound": bound}


def _read_result(ended: Ended) -> dict[str, Any]:
    if ended.timed_out:
        return {"status": "timed_out", "message": f"killed after {ended.wall_s:.0f} s"}
    try:
        printed = json.loads(ended.out)
        if printed.get("status") == "error":
            status = "refused" if ended.code == BAD_INPUT else "crashed"
            return {"status": status, "message": printed["error"]}
    except (ValueError, KeyError, AttributeError):
        last_line = ended.err.strip().rpartition("\n")[2][:300]
        return {"status": "crashed", "message": f"exit code {ended.code}: {last_line}".strip(": ")}
    if "controllers" in printed:
        printed = _read_controller(printed)
    result = {key: printed.get(key) for key in ("status", *FIGURES)}
    result["improvements"] = printed.get("improvements", [])
    if checked := printed.get("validation"):
        result |= {"holds": checked["holds"]} | {key: checked[key]["estimate"] for key in ESTIMATES}
        result |= _spell_interval("reliability", checked["joint"])
        result |= _spell_interval("expected_cost", checked["expected_cost"])
    elif days := printed.get("days"):
        interval = compute_binomial_interval(printed["days_within_limits"], days, 0.025, 0.025)
        result |= _spell_interval("reliability", asdict(interval)) | {"expected_cost": printed["cost"]}
    return result | {"message": (printed.get("diagnosis") or {}).get("message", "")}


def perform(run: SuiteRun) -> dict[str, Any]:
    """The run's row."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in run.files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        arguments = ["-m", "stochopt", run.command, *run.arguments, "--json"]
        arguments += ["--out", "out"] if run.keep_schedule else []
        ended = run_python(arguments, folder, run.killed_after_s)
        schedule = Path(folder, "out", "schedule.csv")
        row = make_row(run, "") | _read_result(ended) | {"wall_s": ended.wall_s, "peak_mb": ended.peak_mb}
        return row | ({"schedule": schedule.read_text("utf-8-sig")} if schedule.exists() else {})
