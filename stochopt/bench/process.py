"""One run in a process of its own, so that a crash or a hang costs one row and no more."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import stochopt
from stochopt.bench.suite import Run

FORMAT_VERSION = 1
FIGURES = ("cost", "bound", "gap", "seconds")
ESTIMATES = ("individual", "joint", "expected_cost")

_running: set["subprocess.Popen[bytes]"] = set()


@dataclass(frozen=True)
class Ended:
    code: int
    out: str
    err: str
    wall_s: float
    peak_mb: float | None
    timed_out: bool


def run_python(
    arguments: Sequence[str], folder: str | None = None, limit_s: float | None = None, **environment: str
) -> Ended:
    # The child must be this very stochopt, even if it was found through a relative path.
    search_path = [str(Path(stochopt.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(search_path), "PYTHONUTF8": "1"} | environment
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        began_s, peak_mb = time.perf_counter(), None
        # In a session of its own it does not hear Ctrl-C, which it would answer with a row that is cut short.
        process = subprocess.Popen(
            [sys.executable, *arguments],
            stdout=out,
            stderr=err,
            cwd=folder,
            env=environment,
            start_new_session=True,
        )
        _running.add(process)
        timer = threading.Timer(min(limit_s or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX), process.kill)
        timer.start()
        try:
            if hasattr(os, "wait4"):
                _, status, usage = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
                peak_mb = round(usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
            code = process.wait()
        finally:
            timer.cancel()
            process.kill()
            _running.discard(process)
        wall_s = time.perf_counter() - began_s
        for stream in (out, err):
            stream.seek(0)
        texts = (stream.read().decode("utf-8", "replace") for stream in (out, err))
        return Ended(
            code,
            next(texts),
            next(texts),
            round(wall_s, 2),
            peak_mb,
            bool(code and limit_s and wall_s >= limit_s),
        )


def stop_all() -> None:
    for process in list(_running):
        process.kill()


def machine() -> str:
    from formulations.compiled import CORES

    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in lines if "model name" in line), platform.processor()
    )
    return f"{CORES} cores of {name or platform.machine()}, {platform.system()}"


def row_of(run: Run, status: str, message: str = "") -> dict[str, Any]:
    from stochopt.reports.folder import versions

    labels = {key: getattr(run, key) for key in ("key", "case", "solver", "alpha", "seed", "time_limit_s")}
    figures = dict.fromkeys((*FIGURES, "holds", *ESTIMATES, "wall_s", "peak_mb"))
    origin = {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "machine": machine(),
        "versions": versions(),
    }
    return {
        "format_version": FORMAT_VERSION,
        **labels,
        "status": status,
        **figures,
        "message": message,
        **origin,
    }


def _result(ended: Ended) -> dict[str, Any]:
    if ended.timed_out:
        return {"status": "timed_out", "message": f"killed after {ended.wall_s:.0f} s"}
    try:
        printed = json.loads(ended.out)
        if printed["status"] == "error":
            return {"status": "refused", "message": printed["error"]}
    except (ValueError, KeyError, TypeError):
        last_line = ended.err.strip().rpartition("\n")[2][:300]
        return {"status": "crashed", "message": f"exit code {ended.code}: {last_line}".strip(": ")}
    result = {key: printed.get(key) for key in ("status", *FIGURES)}
    if checked := printed.get("validation"):
        result |= {"holds": checked["holds"]} | {key: checked[key]["estimate"] for key in ESTIMATES}
    return result | {"message": (printed.get("diagnosis") or {}).get("message", "")}


def perform(run: Run) -> dict[str, Any]:
    """The run's row."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in run.files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(content)
        arguments = [
            "-m",
            "stochopt",
            "solve",
            *run.arguments,
            "--json",
            *["--out", "out"] * run.keep_schedule,
        ]
        ended, schedule = (
            run_python(arguments, folder, run.killed_after_s),
            Path(folder, "out", "schedule.csv"),
        )
        row = row_of(run, "") | _result(ended) | {"wall_s": ended.wall_s, "peak_mb": ended.peak_mb}
        return row | ({"schedule": schedule.read_text("utf-8-sig")} if schedule.exists() else {})
