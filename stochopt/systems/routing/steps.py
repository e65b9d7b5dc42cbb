"""Solving one step of a sewer network, at its mean inflows or with room for their errors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.routing.model import StepModel, build_routing_model
from formulations.routing.problem import Dispatch, RoutingProblem
from formulations.routing.uncertainty import RoutingUncertainty
from stochopt.engines.base import Ending
from stochopt.engines.registry import IPOPT_NAMES
from stochopt.engines.tangents import TangentProgramme
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.planning.finding import Diagnosis
from stochopt.planning.flow_system import BROKEN_LIMIT, run_engine
from stochopt.runtime.budget import Budget
from stochopt.systems.routing.diagnosis import find_bottleneck, find_starved_station

SMALL_NETWORK = 50
SMALL_GAP = 1e-7  # flows are only as exact as the root of the gap
MAX_TIGHTENINGS = 12
NEARLY_FULL = 0.9
UNPROVED = "Those margins are for the mixes of inflows that were tried. Lower alpha, or add capacity."


@dataclass(frozen=True)
class Routed:
    dispatch: Dispatch | None
    bound: float
    cause: Diagnosis | None = None


def _round_by_ipopt(
    solver: str, model: Any, switches: list[tuple[Any, Any, float]], budget: Budget
) -> Ending:
    """Relax the switches, and then fix them: on if half the least flow is reached, or failing that, if any is."""
    if run_engine(solver, model, budget, 0.0).objective is None:
        return Ending()
    relaxed_m3h = [load.value for _, load, _ in switches]
    try:
        for share in (0.5, 0.0):
            for (on, _, least_m3h), load_m3h in zip(switches, relaxed_m3h, strict=True):
                on.fix(int(load_m3h > max(share * least_m3h, 1e-3)))
            if (result := run_engine(solver, model, budget, 0.0)).objective is not None:
                break
    finally:
        for on, _, _ in switches:
            on.unfix()
    return result


def run_solver(solver: str, model: Any, steps: list[StepModel], budget: Budget) -> Ending:
    if solver == "highs":
        parabolas = [parabola for step in steps for parabola in step.parabolas()]
        return TangentProgramme(model, parabolas).minimise(budget)
    if solver in IPOPT_NAMES and (switches := [switch for step in steps for switch in step.switches()]):
        return _round_by_ipopt(solver, model, switches, budget)
    gap = SMALL_GAP if len(steps[0].most_m3h) <= SMALL_NETWORK else OPTIMALITY_GAP / 2
    return run_engine(solver, model, budget, gap)


def accept_result(step: StepModel, result: Ending) -> Routed:
    if result.objective is None:
        return Routed(None, result.bound)
    if not step.network.keeps(step.step, dispatch := step.dispatch(), step.most_m3h):
        return Routed(None, result.bound, Diagnosis(BROKEN_LIMIT))
    return Routed(dispatch, result.bound)


def route(
    network: RoutingProblem, step: int, most_m3h: Floats, solver: str, budget: Budget, share: float
) -> Routed:
    """The cheapest dispatch within those greatest loads. It takes that share of the time, or more to find any."""
    if cause := find_bottleneck(network, step, most_m3h):
        return Routed(None, math.inf, cause)
    model, stated = build_routing_model(network, {step: most_m3h})
    for own in (budget.share(share), budget):
        routed = accept_result(stated[0], run_solver(solver, model, stated, own))
        if routed.dispatch or routed.bound == math.inf or budget.spent or not own.spent:
            break
    if routed.dispatch or budget.spent:
        return routed
    cause = find_starved_station(network, step, most_m3h, budget)
    if cause is None and routed.bound == math.inf:  # the solver is stricter than the evaluator
        cause = find_bottleneck(network, step, most_m3h, exact=True)
    return Routed(None, math.inf, cause) if cause else routed


def route_with_room(
    network: RoutingProblem,
    uncertainty: RoutingUncertainty,
    step: int,
    aim: Aim,
    solver: str,
    budget: Budget,
    share: float,
) -> tuple[Routed, Floats]:
    """A dispatch that keeps each capacity with the aim's probability, and the greatest loads that it was given.

    It starts from the least factors, which gives a bound, and raises those that its own mix shows to be too low.
    """
    factors = uncertainty.find_least_factors(step, aim)
    bound = -math.inf
    for round_ in range(MAX_TIGHTENINGS):
        most_m3h = np.minimum(network.most_m3h, network.capacity_m3h / factors)
        routed = route(network, step, most_m3h, solver, budget, share / 2)
        bound = bound if round_ else routed.bound
        if routed.dispatch is None:
            if round_ and routed.cause:
                message = f"{routed.cause.message} {UNPROVED}"
                routed = replace(routed, cause=replace(routed.cause, message=message))
            break
        dispatch, margins_m3h = uncertainty.find_safest_mix(step, routed.dispatch, aim)
        routed = replace(routed, dispatch=dispatch)
        load_m3h = dispatch.load_m3h
        if (load_m3h + margins_m3h <= network.capacity_m3h + network.tolerance_m3h(step)).all():
            break
        # A growing allowance ends the rounds, though the mix shifts a little with each.
        needed = 1 + (1 + 5e-4 * 2**round_) * margins_m3h / np.maximum(load_m3h, network.tolerance_m3h(step))
        nearly_full = load_m3h + margins_m3h > NEARLY_FULL * network.capacity_m3h
        factors = np.where(nearly_full, np.maximum(factors, needed), factors)
    return replace(routed, bound=bound), most_m3h
