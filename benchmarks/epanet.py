"""The public EPANET networks, each schedule confirmed by the referee.

    python -m benchmarks.epanet [anytown] [networks] [genetic] [kernel] [builds] [--scale SHARE]

Without a name all parts run. `--scale` shortens every time limit, and then nothing is saved.
"""

import argparse
import importlib.util
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stochopt
from benchmarks.common import data_folder, find_referee, run_measured, save_results
from formulations.pumping.epanet import library
from formulations.pumping.problem.epanet_steps import EpanetSteps
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch

Row = dict[str, Any]

FILES = {
    "Anytown Modified": "anytown_modified/any-town.inp",
    "Net1": "epanet_examples/Net1.inp",
    "Net3": "epanet_examples/Net3.inp",
    "van Zyl": "vanzyl/van_zyl.inp",
    "Richmond skeleton": "richmond/Richmond_skeleton.inp",
    "Richmond": "richmond/Richmond_standard.inp",
    "C-Town": "ctown/CTOWN.INP",
}
ANYTOWN_BEST = {1: 3900.25, 2: 3606.83, 3: 3575.54}
ANYTOWN_PRESSURE_M = {"55": 42, "90": 51, "170": 30}
WITHOUT_PRICES = ("Net1", "Net3")
BANDS = ("--band", "07:00=0.20", "--band", "22:00=0.08")
ON_ITS_OWN_STEPS = "--set=rules.unstable_steps=keep"  # for a network that is compared with a published cost
# The solver is named, since by default the file's own controls are the result where no schedule is better.
ONE_DAY = ("--days", "1", "--solver", "bnb", "--json")
START_AND_END_S = 8  # of a time limit, for starting Python, reading, confirming and reporting
GENETIC_RUNS = 5
BUILD_RUNS = 3
BUILD_NODES = 40_000


def network_file(name: str) -> Path:
    return data_folder() / "benchmarks" / FILES[name]


def refereed(network: Path, schedule: pd.DataFrame) -> Row:
    """The referee's account of the network's first day."""
    spec = importlib.util.spec_from_file_location("referee", find_referee("epanet"))
    assert spec and spec.loader
    sys.dont_write_bytecode = True
    referee = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(referee)
    with tempfile.TemporaryDirectory() as folder:
        day = Path(folder, "day.inp")
        day.write_bytes(re.sub(rb"(?im)^\s*Duration\s.*$", b" Duration 24:00", network.read_bytes()))
        found: Row = referee.replay(day, schedule.to_dict("records"))
    return found


def _verdict(found: Row) -> Row:
    tanks = found["tanks"].values()
    return {
        "referee_cost": found["cost"],
        "referee_warnings": found["warnings"],
        "least_above_minimum": min(tank["lowest"] - tank["limits"][0] for tank in tanks),
        "least_below_maximum": min(tank["limits"][1] - tank["highest"] for tank in tanks),
        "least_final_gain": min(tank["last"] - tank["first"] for tank in tanks),
    }


def _solved(name: str, seconds: float, *flags: str) -> tuple[Row, Row | None]:
    """A fresh run of the command, and the referee's account of its schedule."""
    limit = ("--time-limit", str(max(seconds - START_AND_END_S, seconds / 2)))
    with tempfile.TemporaryDirectory() as out:
        command = ("-m", "stochopt", "solve", str(network_file(name)), *ONE_DAY, "--out", out)
        result, _ = run_measured(*command, *limit, *flags)
        row = {"network": name, "flags": " ".join(flags)} | {
            key: result[key] for key in ("status", "cost", "wall_s", "peak_mb")
        }
        if result["cost"] is None:
            return row | {"account": result.get("diagnosis", {}).get("message")}, None
        # The referee takes its prices from the file, and plan.inp is the file with the prices given.
        network = Path(out, "plan.inp") if name in WITHOUT_PRICES else network_file(name)
        found = refereed(network, pd.read_csv(Path(out, "schedule.csv")))
    own = {"baseline_cost": result["baseline"]["cost"], "baseline_faults": result["baseline"]["violations"]}
    return row | own | _verdict(found), found


def anytown(scale: float) -> Iterator[Row]:
    rules = ["--service=none", "--count-starts=cyclic", "--full-tank=forbidden", ON_ITS_OWN_STEPS]
    rules += [f"--min-pressure={node}={metres}" for node, metres in ANYTOWN_PRESSURE_M.items()]
    for starts, best in ANYTOWN_BEST.items():
        row, found = _solved("Anytown Modified", 60 * scale, f"--max-starts={starts}", *rules)
        if found:
            row["above_published_pct"] = 100 * (
                found["cost"] / 100 / best - 1
            )  # the file's prices are in cents
            row["most_starts"] = max(found["starts_around_midnight"].values())
            row["least_spare_pressure_m"] = min(
                found["lowest_pressure"][j] - m for j, m in ANYTOWN_PRESSURE_M.items()
            )
        yield row


def networks(scale: float) -> Iterator[Row]:
    """If an account suggests a flag, the network is solved again with it."""
    for name in list(FILES)[1:]:
        flags = BANDS * (name in WITHOUT_PRICES)
        row, _ = _solved(name, 120 * scale, *flags)
        yield row
        if suggested := re.search(r"give (--final-level .+)\.$", row.get("account") or ""):
            yield _solved(name, 120 * scale, *flags, *suggested[1].split())[0]


def genetic(scale: float) -> Iterator[Row]:
    from benchmarks.genetic import evolve

    for name in ("van Zyl", "Richmond skeleton"):
        path = network_file(name)
        costs = []
        case = stochopt.load(path)
        case = case.changed(rules=case.rules.changed(service="none", unstable_steps="keep"))  # as published
        for seed in range(GENETIC_RUNS):
            settings, tried = evolve(Problem(case), 120 * scale, seed)
            row: Row = {
                "network": name,
                "method": "genetic",
                "seconds": 120 * scale,
                "seed": seed,
                "tried": tried,
            }
            if settings is not None:
                row |= _verdict(
                    refereed(path, pd.DataFrame(settings, columns=[pump.id for pump in case.pumps]))
                )
                costs.append(row["referee_cost"])
            yield row
        plan = stochopt.solve(case, solver="bnb", time_limit_s=max(10 * scale, 3))
        row = {"network": name, "method": "bnb", "seconds": plan.seconds} | _verdict(
            refereed(path, plan.schedule)
        )
        # To the cent, since equal schedules differ by rounding if identical pumps change places.
        yield row | {
            "at_or_below_genetic": all(round(row["referee_cost"], 2) <= round(cost, 2) for cost in costs)
        }


def kernel_differences(case: stochopt.Case, states: int = 20) -> Row:
    """The kernel against EPANET, at random levels and pumps in every step. Flows are relative to the largest."""
    problem = Problem(case.changed(rules=case.rules.changed(full_tank="forbidden", service="none")))
    rng = np.random.default_rng(0)
    sources = (problem.simulator, EpanetSteps(problem))
    flow = 0.0
    head = 0.0
    compared = 0
    for step in range(problem.steps - 1):
        fill = rng.uniform(0.45, 0.55, (states, problem.network.tanks))
        settings = (rng.random((states, problem.network.pumps)) < 0.5).astype(float)
        volume_m3 = problem.min_m3 + fill * (problem.max_m3 - problem.min_m3)
        batch = Batch(settings, volume_m3, np.tile(sources[1].initial_valves, (states, 1)))
        ours, theirs = (source.advance(problem, step, batch, details=True).states for source in sources)
        for row in np.flatnonzero((ours.faults | theirs.faults) == 0):
            flows_m3s = theirs.link_flow_m3s[row]
            flow = max(flow, np.abs(ours.link_flow_m3s[row] - flows_m3s).max() / np.abs(flows_m3s).max())
            head = max(head, np.abs(ours.node_head_m[row] / theirs.node_head_m[row] - 1).max())
            compared += 1
    return {"states": compared, "flow_pct": float(100 * flow), "head_pct": float(100 * head)}


def kernel(_: float) -> Iterator[Row]:
    for name in FILES:
        case = stochopt.load(network_file(name))
        yield {"network": name} | (
            {"beyond_kernel": list(case.epanet.beyond_kernel)}
            if case.epanet.beyond_kernel
            else kernel_differences(case)
        )


def builds(scale: float) -> Iterator[Row]:
    """The same search on each installed build of EPANET, in turns."""
    limits = ("--node-limit", str(round(BUILD_NODES * scale)), "--time-limit", "600")
    for name in ("van Zyl", "Richmond skeleton"):
        command = ("-m", "stochopt", "solve", str(network_file(name)), *ONE_DAY, *limits)
        for _ in range(BUILD_RUNS):
            for package, path in library.find_installed_libraries().items():
                result, _ = run_measured(*command, **{library.VARIABLE: str(path)})
                yield {"network": name, "build": package} | {key: result[key] for key in ("cost", "seconds")}


PARTS: dict[str, Callable[[float], Iterator[Row]]] = {
    part.__name__: part for part in (anytown, networks, genetic, kernel, builds)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    # Compiling is done once, and is no part of any timing.
    for full_tank in ("closes", "forbidden"):
        case = stochopt.load(network_file("van Zyl"))
        stochopt.solve(case.changed(rules=case.rules.changed(full_tank=full_tank)), node_limit=10_000)
    for name in arguments.parts or PARTS:
        rows = []
        for row in PARTS[name](arguments.scale):
            print(name, row, flush=True)
            rows.append(row)
        if arguments.scale == 1:
            save_results(f"epanet-{name}", rows)


if __name__ == "__main__":
    main()
