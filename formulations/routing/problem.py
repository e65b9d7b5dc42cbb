"""A sewer network as arrays, and the one evaluator of its plans.

Nothing is stored, so each step stands alone. A plan says which stations run, and in what shares each structure
divides its flow. A running station draws a + b q + c q², as in Hutsko and Moshnoriz.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.common.errors import InputError
from formulations.routing.case import RoutingCase
from formulations.routing.graph import Graph

TOLERANCE = 1e-6  # of the step's whole inflow
FEW_ROUTES = 500
MAX_ROUTES = 20_000


@dataclass(frozen=True)
class Dispatch:
    """One step of a plan."""

    splits: Floats
    running: Bools
    load_m3h: Floats


class RoutingProblem:
    def __init__(self, case: RoutingCase) -> None:
        structures = case.structures
        self.case = case
        self.graph = Graph(case)
        self.steps = case.horizon.steps
        self.step_hours = case.horizon.step_hours
        self.inflow_m3h = np.array([flow.mean_m3h for flow in case.list_stated_flows()])
        self.price_per_kwh = case.tariff.prices_per_kwh(case.horizon) if case.tariff else np.ones(self.steps)
        self.curves = np.array([structure.power_curve() for structure in structures])
        self.spill_price_per_m3 = np.array([structure.spill_price_per_m3 or 0.0 for structure in structures])
        self.is_outfall = np.array([structure.spill_price_per_m3 is not None for structure in structures])
        self.capacity_m3h = np.array([structure.capacity_m3h or np.inf for structure in structures])
        self.least_m3h, most_m3h = np.transpose([structure.flow_range_m3h for structure in structures])
        self.most_m3h = np.where([structure.out_of_service for structure in structures], 0.0, most_m3h)
        """A limit of zero, here or in those that are made from it, means out of service."""
        worth_stopping = (self.curves[:, 0] != 0) | (self.least_m3h > 0)
        self.switches = worth_stopping & [structure.can_switch_off for structure in structures]
        self.reaches = self.graph.reaches()
        route_count = self.graph.count_routes()
        if case.formulation == "routes" and route_count > MAX_ROUTES:
            raise InputError(f'formulation: the network has more than {MAX_ROUTES:,} routes; write "arcs"')
        by_routes = route_count <= FEW_ROUTES if case.formulation == "auto" else case.formulation == "routes"
        self.routes = self.graph.routes() if by_routes else None

    def nonconvexity(self) -> str | None:
        """What makes the problem not convex, if anything does."""
        in_service = self.most_m3h > 0
        ids = self.graph.ids
        if (switching := self.switches & in_service).any():
            return f"station {ids[switching.argmax()]} can switch off"
        if (concave := in_service & (np.outer(self.curves[:, 2], self.price_per_kwh) < 0).any(axis=1)).any():
            cause = "c" if self.curves[concave.argmax(), 2] < 0 else "price at times"
            return f"station {ids[concave.argmax()]} has a negative {cause}"
        return None

    def tolerance_m3h(self, step: int) -> float:
        return TOLERANCE * max(float(self.inflow_m3h[:, step].sum()), 1.0)

    def dispatch(self, step: int, arc_m3h: Floats, running: Bools) -> Dispatch:
        """A solver's flows, made to balance exactly."""
        splits = self.graph.splits(np.where(arc_m3h > 1e-3 * self.tolerance_m3h(step), arc_m3h, 0), running)
        return Dispatch(splits, running, self.graph.spread(splits, self.inflow_m3h[:, step]))

    def arc_m3h(self, dispatch: Dispatch) -> Floats:
        return np.asarray(dispatch.splits * dispatch.load_m3h[self.graph.tails])

    def keeps(self, step: int, dispatch: Dispatch, most_m3h: Floats) -> bool:
        low_m3h, high_m3h = np.where(dispatch.running, [self.least_m3h, most_m3h], 0)
        miss_m3h = np.maximum(low_m3h - dispatch.load_m3h, dispatch.load_m3h - high_m3h)
        return bool(miss_m3h.max() <= self.tolerance_m3h(step))

    def power_kw(self, load_m3h: Floats, running: Bools) -> Floats:
        """The last axis is by structure, here and below."""
        a, b, c = self.curves.T
        return np.asarray(running * (a + load_m3h * (b + load_m3h * c)))

    def cost(self, step: int, load_m3h: Floats, running: Bools) -> Floats:
        energy_cost = self.price_per_kwh[step] * self.power_kw(load_m3h, running).sum(axis=-1)
        return np.asarray(self.step_hours * (energy_cost + load_m3h @ self.spill_price_per_m3))

    def totals(self, plan: Sequence[Dispatch]) -> dict[str, Floats]:
        """Each by step."""
        load_m3h = np.array([d.load_m3h for d in plan])
        running = np.array([d.running for d in plan])
        return {
            "inflow_m3": self.step_hours * self.inflow_m3h.sum(axis=0),
            "spilled_m3": self.step_hours * load_m3h @ self.is_outfall,
            "energy_kwh": self.step_hours * self.power_kw(load_m3h, running).sum(axis=1),
            "cost": np.array([self.cost(step, d.load_m3h, d.running) for step, d in enumerate(plan)]),
        }

    def is_spare(self, dispatch: Dispatch, structure: int) -> bool:
        """Whether that dispatch, and its cost, stay as they are without the structure."""
        return bool(
            dispatch.load_m3h[structure] == 0 == dispatch.running[structure] * self.curves[structure, 0]
        )
