"""Each solver's status and bound on tiny cases, against enumeration.

    python -m benchmarks.claims [--cases N] [--first SEED] [--jobs N]

Only the default run is saved. It exits with 1 if any claim is false.
"""

import argparse
import math
import sys
import warnings
from collections import Counter
from typing import Any

import stochopt
from benchmarks.common import save_results
from benchmarks.tiny_cases import enumerate_least_cost, tiny_case

SOLVERS = ("bnb", "milp", "minlp")
CASES = 1_000
TIME_LIMIT_S = 4.0
ROUNDING = 1e-6
OPTIMALITY_GAP = 1e-4


def false_claims(plan: stochopt.Plan, least_cost: float) -> list[str]:
    """What a plan says that enumeration contradicts. Between discrete speeds there may be cheaper schedules."""
    adjustable = any(len(link.discrete_settings) > 1 for link in plan.case.switches)
    scale = abs(least_cost) if math.isfinite(least_cost) else 0.0
    rounding = ROUNDING * (1 + scale)
    found = []
    if plan.status == "infeasible" and least_cost < math.inf:
        found.append(f"infeasible, but a schedule costs {least_cost:.6f}")
    if plan.bound is not None and plan.bound > least_cost + rounding:
        found.append(f"a bound of {plan.bound:.6f}, but a schedule costs {least_cost:.6f}")
    if plan.cost is not None:
        if plan.status == "optimal" and plan.cost > least_cost + OPTIMALITY_GAP * scale + rounding:
            found.append(f"optimal at {plan.cost:.6f}, but a schedule costs {least_cost:.6f}")
        if plan.cost < least_cost - rounding and not adjustable:
            found.append(f"a schedule of {plan.cost:.6f}, but the least cost is {least_cost:.6f}")
    return found


def try_case(seed: int, solvers: tuple[str, ...] = SOLVERS) -> list[dict[str, Any]]:
    """A row for each solver. `withdrawn` has the claims that stochopt itself found to be false."""
    case = tiny_case(seed)
    least_cost = enumerate_least_cost(case)
    rows = []
    for solver in solvers:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", RuntimeWarning)
            plan = stochopt.solve(case, solver=solver, time_limit_s=TIME_LIMIT_S)
        cost = math.inf if plan.cost is None else plan.cost
        rows.append(
            {
                "seed": seed,
                "solver": solver,
                "status": plan.status,
                "feasible": least_cost < math.inf,
                "missed": cost > least_cost + OPTIMALITY_GAP * abs(least_cost) + ROUNDING,
                "false": false_claims(plan, least_cost),
                "withdrawn": [str(one.message) for one in warned if one.category is RuntimeWarning],
            }
        )
    return rows


def main() -> None:
    from joblib import Parallel, delayed

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=int, default=CASES)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.cases)
    rows = [row for some in Parallel(arguments.jobs)(map(delayed(try_case), seeds)) for row in some]
    results = {}
    for solver in SOLVERS:
        own = [row for row in rows if row["solver"] == solver]
        results[solver] = {
            "cases": len(own),
            "feasible_cases": sum(row["feasible"] for row in own),
            "statuses": dict(Counter(row["status"] for row in own)),
            "above_least_cost": [row["seed"] for row in own if row["missed"]],
            "false": {row["seed"]: row["false"] for row in own if row["false"]},
            "withdrawn": {row["seed"]: row["withdrawn"] for row in own if row["withdrawn"]},
        }
        print(solver, results[solver])
    if seeds == range(CASES):
        save_results("claims", results)
    sys.exit(any(row["false"] for row in rows))


if __name__ == "__main__":
    main()
