"""A routing plan as tables and warnings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.routing.problem import Dispatch, RoutingProblem


def tabulate_plan(network: RoutingProblem, plan: Sequence[Dispatch]) -> dict[str, tuple[Floats, list[str]]]:
    """By name, each table's values by (column, step), and its columns."""
    graph = network.graph
    structures = network.case.structures
    load_m3h = np.array([d.load_m3h for d in plan])
    running = np.array([d.running for d in plan])
    splits = np.transpose([d.splits for d in plan])
    stations = [k for k, s in enumerate(structures) if s.is_station]
    steps = {"price_per_kwh": network.price_per_kwh} | network.totals(plan)
    tables = {
        "schedule": (load_m3h.T, graph.ids),
        "running": (running.T[stations].astype(int), [graph.ids[k] for k in stations]),
        "power_kw": (network.power_kw(load_m3h, running).T[stations], [graph.ids[k] for k in stations]),
        "arcs_m3h": (
            splits * load_m3h.T[graph.tails],
            [f"{graph.ids[a]} > {graph.ids[b]}" for a, b in graph.arcs],
        ),
        "steps": (np.array([*steps.values()]), list(steps)),
    }
    if network.routes is not None:
        # Sewage mixes, so each route gets the product of the shares along it.
        entering_m3h = {
            entry: network.inflow_m3h[graph.entry_of == entry].sum(axis=0) for entry in graph.entries
        }
        tables["routes_m3h"] = (
            np.array(
                [entering_m3h[entry] * splits[list(arcs)].prod(axis=0) for entry, arcs in network.routes]
            ),
            [
                " > ".join(graph.ids[k] for k in (entry, *graph.heads[list(arcs)]))
                for entry, arcs in network.routes
            ],
        )
    return tables


def tabulate_structures(network: RoutingProblem, plan: Sequence[Dispatch]) -> pd.DataFrame:
    load_m3h = np.array([d.load_m3h for d in plan])
    running = np.array([d.running for d in plan])
    if network.steps == 1:
        loads = {"load_m3h": load_m3h[0]}
    else:
        loads = {"least_m3h": load_m3h.min(axis=0), "greatest_m3h": load_m3h.max(axis=0)}
    others = {
        "capacity_m3h": np.where(np.isfinite(network.capacity_m3h), network.capacity_m3h, np.nan),
        "energy_kwh": network.step_hours * network.power_kw(load_m3h, running).sum(axis=0),
    }
    return pd.DataFrame(loads | others, pd.Index(network.graph.ids, name="structure"))


def list_warnings(network: RoutingProblem, plan: Sequence[Dispatch]) -> tuple[str, ...]:
    load_m3h = np.array([d.load_m3h for d in plan])
    warnings = []
    used = load_m3h > np.array([[network.tolerance_m3h(step)] for step in range(network.steps)])
    for k, structure in enumerate(network.case.structures):
        loads_m3h = load_m3h[used[:, k], k]
        if loads_m3h.size and network.is_outfall[k]:
            warnings.append(
                f"The plan spills {network.step_hours * loads_m3h.sum():,.1f} m3 at {structure.id}."
            )
        if loads_m3h.size and structure.records_m3h_kw:
            low_m3h, *_, high_m3h = sorted(flow_m3h for flow_m3h, _ in structure.records_m3h_kw)
            if loads_m3h.min() < 0.999 * low_m3h or loads_m3h.max() > 1.001 * high_m3h:
                warnings.append(
                    f"Station {structure.id} is planned outside the {low_m3h:,.6g} to {high_m3h:,.6g} m3/h "
                    "of its records, where its curve is a guess."
                )
    return tuple(warnings)
