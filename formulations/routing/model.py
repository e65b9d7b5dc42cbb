"""One step of a sewer network as a Pyomo block, by routes or by arcs. Structures are indexed by their ids.

By routes it is the model of Hutsko and Moshnoriz: A₁ q = Q and A₂ q ≤ W. Routes multiply with each fork, so a
large network has a flow for each arc instead. In an acyclic graph the two allow the same loads.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.common.stated_risk import add_alpha, make_parameter
from formulations.routing.problem import Dispatch, RoutingProblem

TANGENT_SHARES = (0.2, 0.4, 0.6, 0.8, 1.0)


class StepModel:
    def __init__(
        self, block: Any, network: RoutingProblem, step: int, most_m3h: Floats, elastic: bool
    ) -> None:
        """An `elastic` model lets stations fall below their ranges, and its cost is by how much."""
        self.block = block
        self.network = network
        self.step = step
        self.most_m3h = most_m3h
        ids = network.graph.ids
        inflow_m3h = network.inflow_m3h[:, step]
        self._number = {name: number for number, name in enumerate(ids)}
        self._inflow_m3h = np.bincount(network.graph.entry_of, inflow_m3h, len(ids)).tolist()
        # No structure gets more than all that enters upstream of it, which keeps the switches' bounds tight.
        self._top_m3h = np.minimum(most_m3h, network.reaches @ inflow_m3h).tolist()
        block.load_m3h = pyo.Var(ids, bounds=lambda _, name: (0, self._top_m3h[self._number[name]]))
        block.on = pyo.Var(
            [ids[k] for k in np.flatnonzero(network.switches & (most_m3h > 0))],
            domain=pyo.Binary,
            initialize=0,
        )
        if network.routes is None:
            self._add_arcs()
        else:
            self._add_routes(network.routes)
        self._add_ranges(elastic)
        if elastic:
            block.cost = pyo.Expression(expr=pyo.quicksum(block.lacking_m3h.values()))
        else:
            self._add_cost()

    def _add_routes(self, routes: list[tuple[int, tuple[int, ...]]]) -> None:
        block = self.block
        graph = self.network.graph
        block.route_m3h = pyo.Var(range(len(routes)), bounds=(0, None))
        starting = defaultdict(list)
        passing = defaultdict(list)
        for flow, (entry, arcs) in zip(block.route_m3h.values(), routes, strict=True):
            starting[graph.ids[entry]].append(flow)
            for structure in (entry, *(graph.arcs[arc][1] for arc in arcs)):
                passing[graph.ids[structure]].append(flow)

        @block.Constraint(list(starting))
        def inflow_leaves(block: Any, name: str) -> Any:
            """Σ q over the routes that start here = Q"""
            return pyo.quicksum(starting[name]) == self._inflow_m3h[self._number[name]]

        @block.Constraint(graph.ids)
        def load_adds_up(block: Any, name: str) -> Any:
            """load = Σ q over the routes that pass here"""
            return block.load_m3h[name] == pyo.quicksum(passing[name])

    def _add_arcs(self) -> None:
        block = self.block
        graph = self.network.graph
        block.arc_m3h = pyo.Var(
            [(graph.ids[tail], graph.ids[head]) for tail, head in graph.arcs], bounds=(0, None)
        )
        leaving = defaultdict(list)
        arriving = defaultdict(list)
        for (tail, head), flow in block.arc_m3h.items():
            leaving[tail].append(flow)
            arriving[head].append(flow)

        @block.Constraint(graph.ids)
        def load_adds_up(block: Any, name: str) -> Any:
            """load = Q + Σ arriving flows"""
            return block.load_m3h[name] - pyo.quicksum(arriving[name]) == self._inflow_m3h[self._number[name]]

        @block.Constraint(list(leaving))
        def load_leaves(block: Any, name: str) -> Any:
            """load = Σ leaving flows, except at an exit"""
            return block.load_m3h[name] == pyo.quicksum(leaving[name])

    def _express_running(self, name: str) -> Any:
        return self.block.on[name] if name in self.block.on else int(self.most_m3h[self._number[name]] > 0)

    def _add_ranges(self, elastic: bool) -> None:
        least_m3h = self.network.least_m3h * (self.most_m3h > 0)
        ids = self.network.graph.ids
        regulated = [ids[k] for k in np.flatnonzero(least_m3h)]
        if elastic:
            self.block.lacking_m3h = pyo.Var(regulated, bounds=(0, None))

        @self.block.Constraint(list(self.block.on))
        def off_takes_nothing(block: Any, name: str) -> Any:
            """load ≤ most · on"""
            return block.load_m3h[name] <= self._top_m3h[self._number[name]] * block.on[name]

        @self.block.Constraint(regulated)
        def within_range(block: Any, name: str) -> Any:
            """load ≥ least · on"""
            load_m3h = block.load_m3h[name] + (block.lacking_m3h[name] if elastic else 0)
            return load_m3h - float(least_m3h[self._number[name]]) * self._express_running(name) >= 0

    def _add_cost(self) -> None:
        network = self.network
        block = self.block
        ids = self.network.graph.ids
        a, b, c = network.step_hours * network.price_per_kwh[self.step] * network.curves.T
        b += network.step_hours * network.spill_price_per_m3
        top_m3h = dict(zip(ids, self._top_m3h, strict=True))
        self._curvature = {
            name: term for name, term in zip(ids, c.tolist(), strict=True) if term * top_m3h[name]
        }
        lowest = {name: min(term, 0) * top_m3h[name] ** 2 for name, term in self._curvature.items()}
        block.curved_cost = pyo.Var(list(lowest), bounds=lambda _, name: (lowest[name], None))

        @block.Constraint(list(lowest))
        def parabola(block: Any, name: str) -> Any:
            """curved cost ≥ Δt · price · c · load². One for each station lets solvers bound them one by one."""
            return block.curved_cost[name] >= self._curvature[name] * block.load_m3h[name] ** 2

        @block.Constraint([name for name in block.on if self._curvature.get(name, 0) > 0], TANGENT_SHARES)
        def tangent_while_on(block: Any, name: str, share: float) -> Any:
            """The parabola's tangent at q: curved cost ≥ C (2 q · load - q² · on). It tightens the relaxation."""
            at_m3h = share * top_m3h[name]
            term = self._curvature[name]
            tangent = term * at_m3h * (2 * block.load_m3h[name] - at_m3h * block.on[name])
            return block.curved_cost[name] >= tangent

        @block.Expression()
        def cost(block: Any) -> Any:
            """Δt Σ (price · (a · on + b · load) + spill price · load) + Σ curved cost"""
            terms = zip(block.load_m3h.items(), a.tolist(), b.tolist(), strict=True)
            linear = (
                fixed * self._express_running(name) + slope * load for (name, load), fixed, slope in terms
            )
            return pyo.quicksum(linear) + pyo.quicksum(block.curved_cost.values())

    def parabolas(self) -> list[tuple[Any, Any, Any, float]]:
        """Each as its constraint, its load, its cost and its curvature."""
        block = self.block
        return [
            (block.parabola[n], block.load_m3h[n], block.curved_cost[n], c)
            for n, c in self._curvature.items()
        ]

    def switches(self) -> list[tuple[Any, Any, float]]:
        """Each that is not fixed, with its station's load and least flow."""
        least_m3h = self.network.least_m3h
        block = self.block
        return [
            (on, block.load_m3h[n], least_m3h[self._number[n]]) for n, on in block.on.items() if not on.fixed
        ]

    def dispatch(self) -> Dispatch:
        """What the variables now hold."""
        network = self.network
        block = self.block
        if network.routes is None:
            arc_m3h = np.array([flow.value for flow in block.arc_m3h.values()], float)
        else:
            arc_m3h = np.zeros(len(network.graph.arcs))
            for flow, (_, arcs) in zip(block.route_m3h.values(), network.routes, strict=True):
                arc_m3h[list(arcs)] += flow.value
        running = np.array([pyo.value(self._express_running(name)) > 0.5 for name in network.graph.ids])
        return network.dispatch(self.step, arc_m3h, running)


def build_routing_model(
    network: RoutingProblem, most_m3h: dict[int, Floats], elastic: bool = False
) -> tuple[Any, list[StepModel]]:
    """The model of the steps that `most_m3h` gives the greatest loads for, and those steps."""
    model = pyo.ConcreteModel(name="routing")
    model.step = pyo.Block(list(most_m3h))
    steps = [StepModel(model.step[step], network, step, most, elastic) for step, most in most_m3h.items()]
    model.cost = pyo.Objective(expr=sum(step.block.cost for step in steps))
    return model, steps


def add_chance_constraints(model: Any, network: RoutingProblem) -> None:
    """For a model of every step that was built within the bare capacities. Its parameters start at zero."""
    ids = network.graph.ids
    capacity_m3h = {
        ids[k]: float(network.capacity_m3h[k]) for k in np.flatnonzero(np.isfinite(network.capacity_m3h))
    }
    steps = range(network.steps)
    add_alpha(model, network.case.risk.alpha)
    model.load_sd_m3h = make_parameter(steps, list(capacity_m3h), doc="under the first plan's mix of inflows")
    model.margin_m3h = make_parameter(
        steps, list(capacity_m3h), doc="a quantile of the error at the greatest load"
    )

    @model.Constraint(steps, list(capacity_m3h))
    def capacity(model: Any, t: int, name: str) -> Any:
        """P(load ≤ W) ≥ α, as load ≤ W - margin"""
        return model.step[t].load_m3h[name] <= capacity_m3h[name] - model.margin_m3h[t, name]
