"""Saying where and why sewage cannot be routed within some greatest loads. Each finding is a proof."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from formulations.common.arrays import Floats
from formulations.common.errors import join_first_few
from formulations.routing.model import build_routing_model
from formulations.routing.problem import RoutingProblem
from stochopt.engines.registry import make_engine
from stochopt.planning.finding import Diagnosis
from stochopt.runtime.budget import Budget

WHOLE_INFLOW = 2**29  # SciPy's maximum flow counts in 32-bit integers


def _describe_limit(network: RoutingProblem, structure: int, most_m3h: float) -> str:
    if most_m3h == 0:
        return "out of service"
    if most_m3h < network.most_m3h[structure]:
        return f"{most_m3h:,.6g} with the margin"
    if most_m3h < network.capacity_m3h[structure]:
        return f"{most_m3h:,.6g}, the top of its range"
    return f"{most_m3h:,.6g}"


def find_bottleneck(
    network: RoutingProblem, step: int, most_m3h: Floats, exact: bool = False
) -> Diagnosis | None:
    """The minimum cut: structures that some inflows must all pass, and that cannot take them together.

    A shortfall within the evaluator's tolerance counts only if `exact`.
    """
    graph = network.graph
    inflow_m3h = network.inflow_m3h[:, step]
    count = len(most_m3h)
    # A structure is an edge from its inlet, node k, to its outlet, node count + k.
    source = 2 * count
    sink = 2 * count + 1
    structures = np.arange(count)
    exits = np.setdiff1d(structures, graph.tails)
    tails = np.r_[np.full(len(inflow_m3h), source), structures, count + graph.tails, count + exits]
    heads = np.r_[graph.entry_of, count + structures, graph.heads, np.full(len(exits), sink)]
    room_m3h = np.r_[inflow_m3h, most_m3h, np.full(len(graph.tails) + len(exits), np.inf)]
    room = np.minimum(room_m3h / (inflow_m3h.sum() or 1.0), 2) * WHOLE_INFLOW
    edges = sparse.csr_array((room.astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    left = edges - maximum_flow(edges, source, sink).flow
    reached = np.isin(np.arange(sink + 1), breadth_first_order(left > 0, source, return_predecessors=False))
    cut = np.flatnonzero(reached[:count] & ~reached[count:source])
    blocked = reached[graph.entry_of]
    shortfall_m3h = float(inflow_m3h[blocked].sum() - most_m3h[cut].sum())
    if shortfall_m3h <= (0 if exact else network.tolerance_m3h(step)):
        return None
    time = network.case.horizon.label(step)
    inflows = join_first_few(np.array(network.case.flow_ids)[blocked])
    through = join_first_few(
        f"{graph.ids[k]} ({_describe_limit(network, k, most_m3h[k])})" for k in cut.tolist()
    )
    message = f"At {time} the {inflow_m3h[blocked].sum():,.6g} m3/h of {inflows} must pass {through}"
    place = join_first_few(graph.ids[k] for k in cut)
    return Diagnosis(f"{message}: {shortfall_m3h:,.6g} m3/h too much.", place, time, shortfall_m3h, "m3/h")


def find_starved_station(
    network: RoutingProblem, step: int, most_m3h: Floats, budget: Budget
) -> Diagnosis | None:
    """The station furthest below its regulation range, in the plan that falls least short of the ranges."""
    if not network.least_m3h.any():
        return None
    model, (stated,) = build_routing_model(network, {step: most_m3h}, elastic=True)
    result = make_engine("highs").run(model, budget, 1e-4)
    if result.objective is None or result.bound <= network.tolerance_m3h(step):
        return None
    name, lacking = max(stated.block.lacking_m3h.items(), key=lambda item: item[1].value)
    time = network.case.horizon.label(step)
    load_m3h = stated.block.load_m3h[name].value
    fix = "Widen the range" if name in stated.block.on else "Widen the range, or let it switch off"
    message = f"Station {name} at {time}: the closest plan gives it {load_m3h:z,.6g} m3/h"
    message += f", which is {lacking.value:,.6g} below its regulation range. {fix}."
    return Diagnosis(message, name, time, lacking.value, "m3/h")
