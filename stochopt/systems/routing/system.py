"""A routing case from its inflows to its tables."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.risk import Limit, group_limits
from formulations.common.stated_risk import StatedMargins
from formulations.routing.case import RoutingCase
from formulations.routing.model import add_chance_constraints, build_routing_model
from formulations.routing.problem import Dispatch, RoutingProblem
from formulations.routing.uncertainty import CAPACITY, RoutingUncertainty
from stochopt.io.plan_tables import read_plan_tables
from stochopt.planning.answer import Answer, Statement, Trial
from stochopt.planning.contract import Method
from stochopt.planning.flow_system import FlowSystem
from stochopt.planning.options import Inputs
from stochopt.runtime.budget import Budget
from stochopt.systems.routing.given import read_dispatches
from stochopt.systems.routing.outages import tabulate_outages
from stochopt.systems.routing.steps import Routed, accept_result, route, route_with_room, run_solver
from stochopt.systems.routing.tables import list_warnings, tabulate_plan, tabulate_structures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMULATE_S = 60.0


class RoutingSystem(FlowSystem[RoutingCase]):
    solvers = ("highs", "scip", "ipopt")
    table_names = ("schedule", "running", "power_kw", "arcs_m3h", "routes_m3h", "steps", "outages")

    def __init__(self, case: RoutingCase, inputs: Inputs) -> None:
        super().__init__(case, inputs)
        if self.case.tariff is None:
            self.case = self.case.changed(currency="kWh")
        elif case.tariff is None and case.has_other_prices:
            self.notes.append("The case's spill prices, in kWh, are counted as money unconverted.")
        self._network = RoutingProblem(self.case)
        self._uncertainty = None
        if self.random_flows:
            uncertainty = RoutingUncertainty(self._network, self.random_flows, inputs.seed)
            self.random_limits = len(uncertainty.structures) * self._network.steps
            if self.random_limits:
                self._uncertainty = uncertainty
            else:
                self.notes.append("No structure that an uncertain inflow can reach has a capacity.")

    def list_limits(self) -> list[Limit]:
        capacities = zip(self._network.graph.ids, self._network.capacity_m3h, strict=True)
        return [Limit(name, CAPACITY) for name, capacity_m3h in capacities if capacity_m3h < math.inf]

    def get_margin_axes(self) -> tuple[int, Sequence[str]]:
        return self._network.steps, self._network.graph.ids

    def describe_relaxation(self) -> str:
        return f"each capacity kept at {self.case.risk.alpha:g} {self._describe_law()}, under its safest mix of inflows"

    def choose_default_solver(self) -> str:
        return "scip" if self._network.nonconvexity() else "highs"

    def explain_refusal(self, method: Method) -> str | None:
        cause = self._network.nonconvexity()
        return f"{cause}, so it is not convex; use scip" if cause and method.name == "highs" else None

    def _route(self, step: int, aim: Aim | None, solver: str, budget: Budget) -> tuple[Routed, Floats]:
        network = self._network
        budget.progress(f"Routing step {step + 1} of {network.steps}")
        share = 2 / (network.steps - step + 1)
        if aim is None or self._uncertainty is None:
            return route(network, step, network.most_m3h, solver, budget, share), network.most_m3h
        return route_with_room(network, self._uncertainty, step, aim, solver, budget, share)

    def solve(self, solver: str, budget: Budget, aim: Aim | None) -> Answer:
        steps = []
        for step in range(self._network.steps):
            steps.append(self._route(step, aim, solver, budget)[0])
            if steps[-1].bound == math.inf or (steps[-1].dispatch is None and budget.spent):
                break
        return self._make_answer(solver, steps)

    def _find_margins_m3h(self, aim: Aim | None) -> Floats:
        """By (margin or standard deviation, step, structure that has a capacity)."""
        network = self._network
        found = np.zeros((2, network.steps, len(network.most_m3h)))
        budget = Budget().at_most(FORMULATE_S)
        for step in range(network.steps) if aim else ():
            routed, most_m3h = self._route(step, aim, self.choose_default_solver(), budget)
            narrowed = most_m3h < network.most_m3h
            found[0, step, narrowed] = network.capacity_m3h[narrowed] - most_m3h[narrowed]
            if routed.dispatch and self._uncertainty:
                found[1, step] = self._uncertainty.find_load_sd_m3h(step, routed.dispatch)
        return found[..., np.isfinite(network.capacity_m3h)]

    def build_model(self, aim: Aim | None) -> Statement:
        network = self._network
        model, steps = build_routing_model(network, dict.fromkeys(range(network.steps), network.most_m3h))
        add_chance_constraints(model, network)
        first_m3h, sd_m3h = self._find_margins_m3h(aim)
        margins = StatedMargins(model.margin_m3h, first_m3h, model.load_sd_m3h, sd_m3h)

        def solve(solver: str, budget: Budget, own: Aim | None) -> Answer:
            margins.update(
                first_m3h if own == aim else self._find_margins_m3h(own)[0], own.shared if own else 0.5
            )
            result = run_solver(solver, model, steps, budget)
            routed = [accept_result(step, result) for step in steps]
            if own and self._uncertainty and all(one.dispatch for one in routed):
                mix = partial(self._uncertainty.find_safest_mix, aim=own)
                routed = [
                    replace(one, dispatch=mix(k, one.dispatch)[0])
                    for k, one in enumerate(routed)
                    if one.dispatch
                ]
            return self._make_answer(solver, routed)

        return Statement(model, solve, [margins], model.alpha)

    def evaluate(self, given: object, encoding: str | None) -> Answer:
        tables, notes = read_plan_tables(given, ["arcs_m3h", "running"], encoding)
        plan, broken = read_dispatches(self._network, tables)
        if "arcs_m3h" not in tables:
            notes.append(
                "The schedule has no flows on arcs, so they are spread as evenly as its loads allow."
            )
        answer = self._make_answer("", [Routed(dispatch, -math.inf) for dispatch in plan])
        return replace(answer, violations=tuple(broken)).with_notes(*notes)

    def _make_trial(self, plan: list[Dispatch]) -> Trial | None:
        if (uncertainty := self._uncertainty) is None:
            return None

        def limit_name(row: int, step: int) -> str:
            name = self._network.graph.ids[uncertainty.structures[row]]
            return f"capacity of {name} at {self.case.horizon.label(step)}"

        with_shares = [(dispatch, uncertainty.shares(dispatch)) for dispatch in plan]
        limits = (Limit(self._network.graph.ids[structure], CAPACITY) for structure in uncertainty.structures)
        groups = group_limits(self.case.risk, limits)[:, None]
        return Trial(partial(uncertainty.simulate, with_shares), limit_name, groups)

    def _make_answer(self, solver: str, steps: list[Routed]) -> Answer:
        network = self._network
        plan = [routed.dispatch for routed in steps if routed.dispatch]
        if failures := [routed for routed in steps if routed.dispatch is None]:
            failed = next((routed for routed in failures if routed.bound == math.inf), failures[0])
            return Answer(solver, bound=failed.bound, diagnosis=failed.cause)
        tables = {name: self.tabulate_by_time(*table) for name, table in tabulate_plan(network, plan).items()}
        totals = {name: float(values.sum()) for name, values in network.totals(plan).items()}
        formulation = "arcs" if network.routes is None else "routes"
        shown = {"Structures": tabulate_structures(network, plan)}
        if network.steps > 1:
            shown["Steps"] = tables["steps"]
        elif network.routes is not None:
            used_m3h = tables["routes_m3h"].iloc[0].loc[lambda m3h: m3h > network.tolerance_m3h(0)]
            shown["Routes in use"] = pd.DataFrame({"flow_m3h": used_m3h}).rename_axis("route")

        def draw() -> "Figure":
            from stochopt.systems.routing.plot import plot_routing

            return plot_routing(network, plan)

        return Answer(
            solver,
            totals.pop("cost"),
            float(np.sum([routed.bound for routed in steps])),
            tables=tables,
            shown=shown,
            figures=(
                ("Sewage", "{inflow_m3:,.0f} m3, of which {spilled_m3:,.0f} spilled".format(**totals)),
                ("Energy", f"{totals['energy_kwh']:,.2f} kWh"),
                ("Model", f"by {formulation}; {network.nonconvexity() or 'convex'}"),
            ),
            details=totals | {"formulation": formulation, "convex": network.nonconvexity() is None},
            draw=draw,
            trial=self._make_trial(plan),
            warnings=list_warnings(network, plan),
        )

    def with_outages(self, answer: Answer, budget: Budget) -> Answer:
        table = tabulate_outages(self._network, self.name_engine(answer.solver), budget)
        warnings = answer.warnings
        if unfinished := int((table["status"] == "no_solution").sum()):
            warnings += (f"{unfinished} outages are unsolved; raise the time limit.",)
        return replace(
            answer,
            tables={**answer.tables, "outages": table},
            shown={**answer.shown, "Single outages, at the mean inflows": table},
            details={**answer.details, "outages": json.loads(table.reset_index().to_json(orient="records"))},
            warnings=warnings,
        )
