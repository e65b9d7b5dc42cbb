"""What the benchmarks share: the public data, the machine's description, and result files."""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stochopt.bench.process import describe_machine, run_python
from stochopt.io.files import write_atomically
from stochopt.reports.files import list_versions

FORMAT_VERSION = 1
RESULTS = Path(__file__).parent / "results"


def data_folder() -> Path:
    if not os.environ.get("STOCHOPT_DATA"):
        sys.exit("Set STOCHOPT_DATA to the folder that holds benchmarks/ and series/.")
    return Path(os.environ["STOCHOPT_DATA"]).resolve()


def find_referee(name: str) -> Path:
    """An independent program that judges results. It is not public, so the work that needs it ends here without it."""
    path = data_folder() / f"benchmarks/referee_{name}.py"
    if not path.exists():
        print(f"Skipped: this needs the referee {path.name}, which is not public and not in STOCHOPT_DATA.")
        sys.exit()
    return path


def save_results(name: str, results: Any) -> None:
    content = {
        "format_version": FORMAT_VERSION,
        "machine": describe_machine(),
        "versions": list_versions(),
        "results": results,
    }
    write_atomically({RESULTS / f"{name}.json": (json.dumps(content, indent=1) + "\n").encode()})


def load_results(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text())["results"]


def median_s(work: Callable[[], object], repeats: int = 5) -> float:
    times_s = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return round(statistics.median(times_s), 3)


def run_measured(*arguments: str, **environment: str) -> tuple[dict[str, Any], str]:
    """Run Python afresh. Returns the JSON that it prints, with `wall_s` and `peak_mb`, and its standard error."""
    ended = run_python(arguments, None, None, **environment)
    if not ended.out:
        sys.exit(ended.err)
    return json.loads(ended.out) | {"wall_s": ended.wall_s, "peak_mb": ended.peak_mb}, ended.err
