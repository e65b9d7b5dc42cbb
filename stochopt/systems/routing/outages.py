"""The table of single outages: the cheapest plan at the mean inflows, without each structure in turn."""

import math
from typing import Any

import numpy as np
import pandas as pd

from formulations.routing.problem import RoutingProblem
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.runtime.budget import Budget
from stochopt.systems.routing.steps import Routed, route

NONE_OUT = "(none)"
COLUMNS = ["status", "cost", "extra_cost", "energy_kwh", "spilled_m3", "cause"]
USUAL_CASE_SHARE = 0.2  # of the time, for the row without an outage


def _solve_row(network: RoutingProblem, steps: list[Routed]) -> dict[str, Any]:
    plan = [routed.dispatch for routed in steps if routed.dispatch]
    if len(plan) < network.steps:
        failed = steps[-1]
        if failed.bound == math.inf:
            status = "infeasible"
            cause = "No plan keeps every limit."
        else:
            status = "no_solution"
            cause = "Time ran out, or the solver gave up."
        return {"status": status, "cause": failed.cause.message if failed.cause else cause}
    totals = {name: float(values.sum()) for name, values in network.totals(plan).items()}
    gap = compute_relative_gap(totals["cost"], sum(routed.bound for routed in steps))
    return totals | {"status": "optimal" if gap <= OPTIMALITY_GAP else "feasible", "cause": ""}


def _without(
    network: RoutingProblem,
    structure: int | None,
    usual: list[Routed],
    solver: str,
    budget: Budget,
    share: float,
) -> list[Routed]:
    """Up to the first step that has no plan."""
    most_m3h = np.where(np.arange(len(network.most_m3h)) == structure, 0, network.most_m3h)
    steps = []
    for step in range(network.steps):
        known = usual[step].dispatch if step < len(usual) else None
        if known and structure is not None and network.is_spare(known, structure):
            steps.append(usual[step])
        elif budget.spent:
            steps.append(Routed(None, -math.inf))
        else:
            steps.append(route(network, step, most_m3h, solver, budget, share / network.steps))
        if steps[-1].dispatch is None:
            break
    return steps


def tabulate_outages(network: RoutingProblem, solver: str, budget: Budget) -> pd.DataFrame:
    """A row for no outage, and one for each structure that is in service."""
    usual = _without(network, None, [], solver, budget, USUAL_CASE_SHARE)
    in_service = np.flatnonzero(network.most_m3h)
    rows = [_solve_row(network, usual)]
    for done, structure in enumerate(in_service.tolist()):
        budget.progress(f"Outage {done + 1} of {len(in_service)}")
        share = 2 / (len(in_service) - done + 1)
        rows.append(_solve_row(network, _without(network, structure, usual, solver, budget, share)))
    names = pd.Index([NONE_OUT, *(network.graph.ids[k] for k in in_service)], name="outage")
    table = pd.DataFrame(rows, names, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[1:-1], float))
    return table.assign(extra_cost=table["cost"] - table["cost"].iloc[0])
