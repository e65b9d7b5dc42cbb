"""A routing plan from the tables that are given to `check`."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from scipy import optimize, sparse

from formulations.common.arrays import Floats
from formulations.routing.problem import Dispatch, RoutingProblem
from stochopt.io.plan_tables import read_by_step
from stochopt.io.tables.cells import Cells

LENIENCY = 10  # on the tolerance, since a file's numbers are rounded


def _find_arcs_m3h(network: RoutingProblem, step: int, load_m3h: Floats) -> Floats:
    """Flows that come as near as any to giving those loads."""
    graph = network.graph
    count, arcs = len(graph.ids), np.arange(len(graph.arcs))
    if not len(arcs):
        return np.zeros(0)
    ends = np.r_[graph.heads, count + graph.tails]
    sums = sparse.csr_array((np.ones(len(ends)), (ends, np.tile(arcs, 2))), shape=(2 * count, len(arcs)))
    arriving_m3h = load_m3h - np.bincount(graph.entry_of, network.inflow_m3h[:, step], count)
    misses = sparse.eye_array(2 * count)
    found = optimize.linprog(
        np.r_[np.zeros(len(arcs)), np.ones(4 * count)],
        A_eq=cast(Any, sparse.hstack([sums, misses, -misses])),
        b_eq=np.r_[arriving_m3h, load_m3h],
    )
    assert found.x is not None
    arc_m3h = found.x[: len(arcs)]
    return graph.mixed(np.where(arc_m3h > network.tolerance_m3h(step), arc_m3h, 0))


def read_dispatches(network: RoutingProblem, tables: Mapping[str, Cells]) -> tuple[list[Dispatch], list[str]]:
    """Each step's dispatch, and the first violation at each structure, in words."""
    graph, horizon = network.graph, network.case.horizon
    given_m3h = read_by_step(tables["schedule"], graph.ids, horizon).T
    running = (network.most_m3h > 0) & ~network.switches | (given_m3h > 0)
    stations = [k for k, structure in enumerate(network.case.structures) if structure.is_station]
    if "running" in tables and stations:
        running[:, stations] |= (
            read_by_step(tables["running"], [graph.ids[k] for k in stations], horizon).T > 0
        )
    if "arcs_m3h" in tables and graph.arcs:
        names = [f"{graph.ids[tail]} > {graph.ids[head]}" for tail, head in graph.arcs]
        arc_m3h = read_by_step(tables["arcs_m3h"], names, horizon).T
    else:
        arc_m3h = np.array([_find_arcs_m3h(network, step, loads) for step, loads in enumerate(given_m3h)])
    plan = [network.dispatch(step, arc_m3h[step], running[step]) for step in range(network.steps)]
    broken: dict[int, str] = {}
    for step, dispatch in enumerate(plan):
        load_m3h, slack_m3h = dispatch.load_m3h, LENIENCY * network.tolerance_m3h(step)
        allowed_m3h = (
            load_m3h.clip(np.minimum(network.least_m3h, network.most_m3h), network.most_m3h)
            * dispatch.running
        )
        for other_m3h, words in (
            (given_m3h[step], "but the schedule has"),
            (allowed_m3h, "and its limit is"),
        ):
            for k in np.flatnonzero(np.abs(load_m3h - other_m3h) > slack_m3h).tolist():
                gets = f"{graph.ids[k]} gets {load_m3h[k]:,.6g} m3/h at {horizon.label(step)}"
                broken.setdefault(k, f"{gets}, {words} {other_m3h[k]:,.6g}")
    return plan, list(broken.values())
