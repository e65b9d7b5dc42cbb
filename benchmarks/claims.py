"""Each solver's status and bound on tiny cases, against enumeration.

    python -m benchmarks.claims [mean] [risk] [--cases N] [--first SEED] [--jobs N]

mean    three solvers at the mean flows
risk    bnb under uncertain flows, pump curves and resistances, against an independent simulation

Only a part's default run is saved. It exits with 1 if any claim is false.
"""

import argparse
import math
import sys
import warnings
from collections import Counter
from typing import Any

import stochopt
from benchmarks import risky_cases
from benchmarks.common import save_results
from benchmarks.tiny_cases import enumerate_least_cost, tiny_case
from stochopt.planning.tightening import REFUTED_NOTE

SOLVERS = ("bnb", "milp", "minlp")
CASES = {"mean": 1_000, "risk": 300}
TIME_LIMIT_S = 4.0
ROUNDING = 1e-6
OPTIMALITY_GAP = 1e-4


def false_claims(plan: stochopt.Plan, least_cost: float, exhaustive: bool = True) -> list[str]:
    """What a plan says that enumeration contradicts. Unless it is `exhaustive`, there may be cheaper schedules."""
    exhaustive &= all(len(link.discrete_settings) == 1 for link in plan.case.switches)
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
        if plan.cost < least_cost - rounding and exhaustive:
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


def try_risky_case(seed: int) -> list[dict[str, Any]]:
    """One row. Only a schedule that is shown to reach alpha refutes a proof, and one shown to miss it a verdict."""
    station = risky_cases.draw_station(seed)
    least_cost = risky_cases.find_least_cost(station)
    plan = stochopt.solve(risky_cases.state_case(station))
    holds = plan.status in ("optimal", "feasible")
    false = false_claims(plan, least_cost, exhaustive=False)
    if holds:
        schedule = tuple(map(tuple, plan.schedule.to_numpy().tolist()))
        if (
            most := risky_cases.Referee(station, risky_cases.PATHS).find_confidence_limits(schedule)[1]
        ) < risky_cases.ALPHA:
            false.append(f"it holds, but reaches at most {most:.4f}")
        if not math.isclose(
            cost := risky_cases.run_on_hourly_steps(station, schedule)[0], plan.cost or 0, rel_tol=ROUNDING
        ):
            false.append(f"a cost of {plan.cost}, but it is {cost}")
    excess = plan.cost / least_cost - 1 if holds and plan.cost and least_cost < math.inf else None
    missed = least_cost < math.inf and (not holds or (excess or 0) > OPTIMALITY_GAP)
    row = {"seed": seed, "solver": "bnb", "status": plan.status, "feasible": least_cost < math.inf}
    return [
        row
        | {
            "missed": missed,
            "excess": excess,
            "false": false,
            "withdrawn": [n for n in plan.notes if n == REFUTED_NOTE],
        }
    ]


def _sum_up(rows: list[dict[str, Any]]) -> dict[str, Any]:
    summary = {
        "cases": len(rows),
        "feasible_cases": sum(row["feasible"] for row in rows),
        "statuses": dict(Counter(row["status"] for row in rows)),
        "above_least_cost": [row["seed"] for row in rows if row["missed"]],
        "false": {row["seed"]: row["false"] for row in rows if row["false"]},
        "withdrawn": {row["seed"]: row["withdrawn"] for row in rows if row["withdrawn"]},
    }
    if excess := [max(row["excess"], 0) for row in rows if row.get("excess") is not None]:
        summary |= {
            "planned": len(excess),
            "mean_excess": sum(excess) / len(excess),
            "most_excess": max(excess),
            "within_one_percent": sum(own <= 0.01 for own in excess),
        }
    return summary


def main() -> None:
    from joblib import Parallel, delayed

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--cases", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    any_false = False
    for part in arguments.parts or CASES:
        trial, name = {"mean": (try_case, "claims"), "risk": (try_risky_case, "claims-risk")}[part]
        seeds = range(arguments.first, arguments.first + (arguments.cases or CASES[part]))
        rows = [row for some in Parallel(arguments.jobs)(map(delayed(trial), seeds)) for row in some]
        solvers = dict.fromkeys(row["solver"] for row in rows)
        results = {solver: _sum_up([row for row in rows if row["solver"] == solver]) for solver in solvers}
        print(*results.items(), sep="\n")
        if seeds == range(CASES[part]):
            save_results(name, results)
        any_false |= any(row["false"] for row in rows)
    sys.exit(any_false)


if __name__ == "__main__":
    main()
