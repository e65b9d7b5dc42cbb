"""The 45 instances of Bonvin, Demassey and Lodi (2021), against their published costs.

    python -m benchmarks.bdl on-grid     each schedule is replayed by the referee that comes with the data
    python -m benchmarks.bdl off-grid    with switch times free
    python -m benchmarks.bdl horizon     one day and ten days, at one width

Each instance runs in a process of its own, after the kernels have been compiled and loaded.
"""

import csv
import json
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import stochopt
from benchmarks.common import data_folder, run_measured, save_results
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.io.bdl import read_bdl
from stochopt.solvers.bnb.bounds import bounds_for
from stochopt.solvers.bnb.passes import beam_pass
from stochopt.solvers.bnb.tree import Tree
from stochopt.solvers.bnb.water_values import water_values

FOLDERS = {"fsd": "Simple_Network", "atm": "Anytown", "poormond": "Richmond"}
TIME_LIMIT_S = {"fsd": 10, "atm": 20, "poormond": 30}
OFF_GRID_LIMIT_S = 20
EARLY_S = 5
FIXED_WIDTH = 1_000


def instance(network: str, steps: int, day: int) -> stochopt.Case:
    return read_bdl(data_folder() / "benchmarks/bdl" / FOLDERS[network], steps, day)


def _warm_up(network: str) -> None:
    stochopt.solve(instance(network, 12, 1), risk="none", node_limit=3_000)


def _referee(network: str, steps: int, day: int, plan: stochopt.Plan) -> str:
    benchmarks = data_folder() / "benchmarks"
    with tempfile.TemporaryDirectory() as folder:
        plan.schedule.to_csv(path := Path(folder) / "schedule.csv")
        command = [
            sys.executable,
            benchmarks / "referee_bdl.py",
            benchmarks / "bdl",
            network,
            steps,
            day,
            path,
        ]
        return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout.strip()


def _solve_one(network: str, steps: int, day: int, off_grid: bool) -> dict[str, Any]:
    _warm_up(network)
    case = instance(network, steps, day)
    early: list[float | None] = [None]
    began_s = time.perf_counter()

    def watch(message: str) -> None:
        if time.perf_counter() - began_s <= EARLY_S and (match := re.search(r"cost ([-\d,.]+\d)", message)):
            early.append(float(match[1].replace(",", "")))

    # Half a second is kept back for the last step of work and the replay.
    limit_s = (OFF_GRID_LIMIT_S if off_grid else TIME_LIMIT_S[network]) - 0.5
    plan = stochopt.solve(case, risk="none", time_limit_s=limit_s, off_grid=off_grid, progress=watch)
    result = {"status": plan.status, "cost": plan.cost, "seconds": round(plan.seconds, 2)}
    if off_grid or plan.cost is None:
        return result
    return result | {
        "gap": plan.gap,
        f"cost_at_{EARLY_S}_s": early[-1],
        "referee": _referee(network, steps, day, plan),
    }


def _one_pass(network: str, days: int) -> dict[str, Any]:
    """The first day over and over, never quite the same: the bound, and one beam of a fixed width."""
    _warm_up(network)
    keys = instance(network, 48, 1).model_dump(exclude_defaults=True)
    keys["horizon"]["steps"] = 48 * days
    for table in (keys["tariff"], *keys["sources"], *keys["demands"], *keys.get("inflows", ())):
        table |= {
            key: [x * (1 - 1e-4 * day) for day in range(days) for x in values]
            for key, values in table.items()
            if isinstance(values, tuple)
        }
    for group in keys["rules"]["groups"]:
        group["max_starts"] *= days
    problem = Problem(stochopt.Case.from_keys(keys))

    def search() -> float:
        tree = Tree(problem, Budget())
        bounds = bounds_for(tree, water_values(problem, tree.budget))
        return beam_pass(
            tree, bounds.refined(FIXED_WIDTH), float("inf"), FIXED_WIDTH, bounds.by_switches
        ).cost

    began_s = time.perf_counter()
    cost = search()
    seconds = time.perf_counter() - began_s
    tracemalloc.start()  # apart from the timing, which it would slow
    search()
    return {
        "cost": cost,
        "seconds": round(seconds, 2),
        "search_mb": round(tracemalloc.get_traced_memory()[1] / 1e6, 1),
    }


def _in_own_process(*arguments: object) -> dict[str, Any]:
    result, _ = run_measured("-m", "benchmarks.bdl", *map(str, arguments), OPENBLAS_NUM_THREADS="1")
    del result["wall_s"]
    print(*arguments[1:], result, flush=True)
    return result


def _suite(name: str) -> list[dict[str, Any]]:
    if name == "horizon":
        return [{"network": n, "days": d} | _in_own_process("pass", n, d) for n in FOLDERS for d in (1, 10)]
    with (data_folder() / "benchmarks/targets.csv").open() as file:
        targets = [row for row in csv.DictReader(file) if name == "on-grid" or row["published_off_grid"]]
    published = ("published_on_grid", "trial") if name == "on-grid" else ("published_off_grid",)
    return [
        {key: row[key] for key in ("network", "steps", "day", *published)}
        | _in_own_process("solve", row["network"], row["steps"], row["day"], name)
        for row in targets
    ]


def main() -> None:
    match sys.argv[1:]:
        case ["on-grid" | "off-grid" | "horizon" as name]:
            save_results(f"bdl-{name}", _suite(name))
        case ["solve", network, steps, day, name]:
            print(json.dumps(_solve_one(network, int(steps), int(day), name == "off-grid")))
        case ["pass", network, days]:
            print(json.dumps(_one_pass(network, int(days))))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
