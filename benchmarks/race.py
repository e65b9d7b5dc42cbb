"""Each solver's time to come within 1% of the best known cost, on the 24-step instances.

    python -m benchmarks.race             every run, one after another
    python -m benchmarks.race resume      only the runs that the result file lacks

The best known costs are those of the suite bdl-on-grid. Each run has a process of its own. Its clock
starts once libraries and kernels are loaded, and includes building the model. A schedule counts when the
nonlinear hydraulics have accepted it.
"""

import json
import statistics
import sys
from typing import Any

from benchmarks.bdl import FOLDERS, instance, on_grid_rows
from benchmarks.common import load_results, run_measured, save_results
from formulations.common.compiled import read_clock_s
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.contract import explain_refusal
from stochopt.solvers.registry import make_solver

STEPS = 24
DAYS = range(1, 6)
LIMIT_S = 120.0
WITHIN = 0.01
# Without uncertainty `scenarios` is `milp`, and `published` takes no start limits.
SOLVERS = ("bnb", "nlp", "milp", "minlp")


def _race(network: str, day: int, name: str, target: float) -> dict[str, Any]:
    solver = make_solver(name)
    case = instance(network, STEPS, day)
    solver.solve(Problem(instance("fsd", 12, 1)), Budget(read_clock_s() + 1))
    make_solver("bnb").solve(Problem(instance(network, 12, 1)), Budget(node_limit=3_000))
    if reason := explain_refusal(solver, Problem(case)):
        sys.exit(reason)
    best: dict[str, Any] = {"seconds": None, "first_schedule_s": None, "cost": None}

    def found(cost: float) -> None:
        elapsed_s = round(read_clock_s() - began_s, 3)
        if elapsed_s <= LIMIT_S and best["seconds"] is None:
            best.update(cost=cost, first_schedule_s=best["first_schedule_s"] or elapsed_s)
            if cost <= target:
                best["seconds"] = elapsed_s
                budget.interrupted.set()

    began_s = read_clock_s()
    budget = Budget(began_s + LIMIT_S, found=found)
    solver.solve(Problem(case), budget)
    return best | {"stopped_s": round(read_clock_s() - began_s, 1)}


def _speed_ups(runs: list[dict[str, Any]], network: str, rivals: tuple[str, ...]) -> list[float]:
    """For each day, the fastest rival's time over bnb's. A run that missed counts as the limit."""
    seconds = {
        (run["day"], run["solver"]): run["seconds"] or LIMIT_S for run in runs if run["network"] == network
    }
    return [min(seconds[day, rival] for rival in rivals) / seconds[day, "bnb"] for day in DAYS]


def _suite(runs: list[dict[str, Any]]) -> None:
    known = {
        (network, day): row["cost"] for (network, steps, day), row in on_grid_rows().items() if steps == STEPS
    }
    for name in SOLVERS:
        for (network, day), cost in known.items():
            key = {"network": network, "day": day, "solver": name}
            if not any(key.items() <= run.items() for run in runs):
                arguments = network, str(day), name, str((1 + WITHIN) * cost)
                result, _ = run_measured("-m", "benchmarks.race", *arguments, OPENBLAS_NUM_THREADS="1")
                del result["wall_s"]
                runs.append(key | {"best_known": cost} | result)
                print(runs[-1], flush=True)
                save_results("race", runs)
    for network in FOLDERS:
        for rivals in (SOLVERS[1:], SOLVERS[2:]):
            ratios = _speed_ups(runs, network, rivals)
            print(
                network,
                rivals,
                [round(ratio, 1) for ratio in ratios],
                round(statistics.geometric_mean(ratios), 1),
            )


def main() -> None:
    match sys.argv[1:]:
        case []:
            _suite([])
        case ["resume"]:
            _suite(load_results("race"))
        case [network, day, name, target]:
            print(json.dumps(_race(network, int(day), name, float(target))))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
