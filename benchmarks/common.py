"""What the benchmarks share: the public data, the machine's description, and result files."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from formulations.compiled import CORES
from stochopt.io.files import write_atomically
from stochopt.reports.folder import versions

FORMAT_VERSION = 1
RESULTS = Path(__file__).parent / "results"


def data_folder() -> Path:
    if not os.environ.get("STOCHOPT_DATA"):
        sys.exit("Set STOCHOPT_DATA to the folder that holds benchmarks/ and series/.")
    return Path(os.environ["STOCHOPT_DATA"]).resolve()


def machine() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in lines if "model name" in line), platform.processor()
    )
    return f"{CORES} cores of {name}, {platform.system()}"


def save_results(name: str, results: Any) -> None:
    content = {
        "format_version": FORMAT_VERSION,
        "machine": machine(),
        "versions": versions(),
        "results": results,
    }
    write_atomically({RESULTS / f"{name}.json": (json.dumps(content, indent=1) + "\n").encode()})


def load_results(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text())["results"]


def run_measured(*arguments: str, **environment: str) -> tuple[dict[str, Any], str]:
    """Run Python afresh. Returns the JSON that it prints, with `wall_s` and `peak_mb`, and its standard error."""

    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began_s = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments], stdout=out, stderr=err, env=os.environ | environment
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - began_s
        out.seek(0)
        err.seek(0)
        printed, messages = out.read(), err.read()
    if not printed:
        sys.exit(messages)
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return json.loads(printed) | {"wall_s": round(wall_s, 2), "peak_mb": round(peak_mb)}, messages
