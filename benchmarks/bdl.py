"""The instances of Bonvin, Demassey and Lodi (2021), beyond what their suites measure.

python -m benchmarks.bdl referee     replay the schedules of the suite bdl-on-grid by an independent program
python -m benchmarks.bdl horizon     one day and ten days at one width, each in a process of its own
"""

import json
import re
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import stochopt
from benchmarks.common import RESULTS, data_folder, find_referee, median_s, run_measured, save_results
from formulations.pumping.problem.problem import Problem
from stochopt.bench.journal import read_rows
from stochopt.io.bdl import read_bdl
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.bounds.refinement import choose_bounds
from stochopt.solvers.tree.passes import run_beam
from stochopt.solvers.tree.tree import Tree
from stochopt.solvers.tree.water_values import compute_water_values

FOLDERS = {"fsd": "Simple_Network", "atm": "Anytown", "poormond": "Richmond"}
NETWORKS = {"Simple FSD": "fsd", "AT(M)": "atm", "Poormond": "poormond"}
FIXED_WIDTH = 1_000


def instance(network: str, steps: int, day: int) -> stochopt.Case:
    return read_bdl(data_folder() / "benchmarks/bdl" / FOLDERS[network], steps, day)


def _warm_up(network: str) -> None:
    stochopt.solve(instance(network, 12, 1), risk="none", node_limit=3_000)


def on_grid_rows() -> dict[tuple[str, int, int], dict[str, Any]]:
    """The stored rows of the suite bdl-on-grid, by network, steps and day."""
    rows = {}
    for row in read_rows(RESULTS / "bdl-on-grid/rows.jsonl")[0].values():
        name, steps, day = re.split(r" steps, day |, ", row["case"])
        rows[NETWORKS[name], int(steps), int(day)] = row
    return rows


def _referee() -> list[dict[str, Any]]:
    public = data_folder() / "benchmarks"
    verdicts = []
    for labels, row in on_grid_rows().items():
        if "schedule" in row:
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "schedule.csv")).write_text(row["schedule"])
                command = [sys.executable, find_referee("bdl"), public / "bdl", *labels, path]
                said = subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout.strip()
            verdicts.append({"case": row["case"], "cost": row["cost"], "referee": said})
            print(*verdicts[-1].values())
    return verdicts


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
        bounds = choose_bounds(tree, compute_water_values(problem, tree.budget))
        return (
            run_beam(tree, bounds.refine(FIXED_WIDTH), float("inf"), FIXED_WIDTH, bounds.by_rule_states)
            .find_cheapest()
            .cost
        )

    seconds = median_s(search, 3)
    tracemalloc.start()  # apart from the timing, which it would slow
    cost = search()
    return {
        "cost": cost,
        "seconds": seconds,
        "search_mb": round(tracemalloc.get_traced_memory()[1] / 1e6, 1),
    }


def _in_own_process(*arguments: object) -> dict[str, Any]:
    result, _ = run_measured("-m", "benchmarks.bdl", *map(str, arguments), OPENBLAS_NUM_THREADS="1")
    del result["wall_s"]
    print(*arguments[1:], result, flush=True)
    return result


def main() -> None:
    match sys.argv[1:]:
        case ["referee"]:
            save_results("bdl-referee", _referee())
        case ["horizon"]:
            passes = [
                {"network": n, "days": d} | _in_own_process("pass", n, d) for n in FOLDERS for d in (1, 10)
            ]
            save_results("bdl-horizon", passes)
        case ["pass", network, days]:
            print(json.dumps(_one_pass(network, int(days))))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
