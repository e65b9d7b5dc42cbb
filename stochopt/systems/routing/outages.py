"""The table of single outages: the cheapest plan at the mean inflows, without each structure in turn."""

import copy
import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.routing.model import build_routing_model
from formulations.routing.problem import RoutingProblem
from stochopt.engines.tangents import TangentProgramme
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.runtime.budget import Budget
from stochopt.systems.routing.diagnosis import find_bottleneck
from stochopt.systems.routing.steps import Routed, accept_result, route

NONE_OUT = "(none)"
COLUMNS = ["status", "cost", "extra_cost", "energy_kwh", "spilled_m3", "cause"]
USUAL_CASE_SHARE = 0.2  # of the time, for the row without an outage
COST_GAP = 1e-7  # no flows are shown, which would need less
MAX_WARM_STEPS = 48  # each keeps its programme in memory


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


class _WarmStep:
    """One step's programme in HiGHS, from whose optimum each outage starts."""

    def __init__(self, network: RoutingProblem, step: int, budget: Budget) -> None:
        model, (self._stated,) = build_routing_model(network, {step: network.most_m3h})
        self._programme = TangentProgramme(model, self._stated.parabolas())
        self._programme.minimise(budget, COST_GAP)

    def route_without(self, structure: int, most_m3h: Floats, budget: Budget) -> Routed:
        stated = copy.copy(self._stated)
        stated.most_m3h = most_m3h
        network, block = stated.network, stated.block
        name = network.graph.ids[structure]
        ranges = [block.within_range[name]] if name in block.within_range else []
        routed = accept_result(
            stated, self._programme.minimise_without(block.load_m3h[name], ranges, budget, COST_GAP)
        )
        idling = network.step_hours * network.price_per_kwh[stated.step] * network.curves[structure, 0]
        return replace(routed, bound=routed.bound - idling)


def _route_without(
    network: RoutingProblem,
    step: int,
    structure: int,
    warm: _WarmStep | None,
    solver: str,
    budget: Budget,
    share: float,
) -> Routed:
    if budget.spent:
        return Routed(None, -math.inf)
    most_m3h = np.where(np.arange(len(network.most_m3h)) == structure, 0, network.most_m3h)
    is_passable = warm and not find_bottleneck(network, step, most_m3h)
    if warm and is_passable and (routed := warm.route_without(structure, most_m3h, budget)).dispatch:
        return routed
    return route(network, step, most_m3h, solver, budget, share)  # which also finds why there is no plan


def tabulate_outages(network: RoutingProblem, solver: str, budget: Budget) -> pd.DataFrame:
    """A row for no outage, and one for each structure that is in service. Each ends at a step without a plan."""
    usual: list[Routed] = []
    while len(usual) < network.steps and (not usual or usual[-1].dispatch):
        usual.append(
            route(network, len(usual), network.most_m3h, solver, budget, USUAL_CASE_SHARE / network.steps)
        )

    @cache
    def warm_up(step: int) -> _WarmStep | None:
        return _WarmStep(network, step, budget) if solver == "highs" and not budget.spent else None

    in_service = np.flatnonzero(network.most_m3h)
    rows = [_solve_row(network, usual)]
    for done, structure in enumerate(in_service.tolist()):
        budget.progress(f"Outage {done + 1} of {len(in_service)}")
        share = 2 / (len(in_service) - done + 1) / network.steps
        steps: list[Routed] = []
        for step in range(network.steps):
            known = usual[step].dispatch if step < len(usual) else None
            if known and network.is_spare(known, structure):
                steps.append(usual[step])
            else:
                warm = warm_up(step) if known and step < MAX_WARM_STEPS else None
                steps.append(_route_without(network, step, structure, warm, solver, budget, share))
            if steps[-1].dispatch is None:
                break
        rows.append(_solve_row(network, steps))
    names = pd.Index([NONE_OUT, *(network.graph.ids[k] for k in in_service)], name="outage")
    table = pd.DataFrame(rows, names, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[1:-1], float))
    return table.assign(extra_cost=table["cost"] - table["cost"].iloc[0])
