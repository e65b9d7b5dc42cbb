"""A cascade from its case to its tables."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.cascade.case import CascadeCase
from formulations.cascade.model import CascadeModel
from formulations.cascade.problem import Cascade, CascadeLimits, CascadeOperation
from formulations.cascade.uncertainty import FINAL_LIMIT, VOLUME_LIMITS, CascadeUncertainty
from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.risk import Limit
from formulations.common.stated_risk import StatedMargins, write_values
from stochopt.engines.interior import solve_by_interior_point
from stochopt.engines.matrix import minimise_in_order, solve_by_simplex
from stochopt.io.plan_tables import has_columns, read_by_step, read_plan_tables
from stochopt.planning.answer import Answer, Statement, Trial
from stochopt.planning.flow_system import BROKEN_LIMIT, FlowSystem, run_engine
from stochopt.planning.options import Inputs
from stochopt.runtime.budget import Budget
from stochopt.systems.cascade.diagnosis import find_crossed_limits, find_lack_of_room

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SIMPLEX_ROWS = 5_000
ROUNDED_LENIENCY = 5  # for a plan from a file, whose flows have six decimals
DELIVERIES_S = 60.0
_BY_MATRIX = {"highs": solve_by_simplex, "interior": solve_by_interior_point}


class CascadeSystem(FlowSystem[CascadeCase]):
    solvers = ("highs", "interior", "scip", "ipopt")
    table_names = ("schedule", "deliveries_m3s", "volumes_m3", "steps")

    def __init__(self, case: CascadeCase, inputs: Inputs) -> None:
        super().__init__(case, inputs)
        self._cascade = Cascade(self.case)
        self._uncertainty = None
        if self.random_flows:
            self._uncertainty = CascadeUncertainty(self._cascade, self.random_flows, inputs.seed)
            self.random_limits = 2 * len(self._uncertainty.sections) * self._cascade.steps
        if case.balance == "printed":
            self.notes.append("The printed balance does not conserve water.")

    def choose_default_solver(self) -> str:
        return "highs" if len(self.case.sections) * self._cascade.steps <= MAX_SIMPLEX_ROWS else "interior"

    def list_limits(self) -> list[Limit]:
        return [
            Limit(name, limit)
            for name in self._cascade.section_ids
            for limit in (*VOLUME_LIMITS, FINAL_LIMIT)
        ]

    def get_margin_axes(self) -> tuple[int, list[str]]:
        return self._cascade.steps, self._cascade.section_ids

    def _find_limits(self, aim: Aim | None) -> CascadeLimits:
        if aim is None or self._uncertainty is None:
            return self._cascade.limits()
        return self._cascade.limits(*self._uncertainty.find_margins(aim))

    def solve(self, solver: str, budget: Budget, aim: Aim | None) -> Answer:
        budget.progress("Stating the cascade")
        return self._solve_within(self._find_limits(aim), solver, budget)

    def relax(self, solver: str, budget: Budget) -> Answer:
        assert self._uncertainty
        return self._solve_within(
            self._uncertainty.find_necessary_limits(), solver, budget, breaks_ties=False
        )

    def describe_relaxation(self) -> str:
        return (
            f"each volume limit kept at {self.case.risk.alpha:g} {self._describe_law()}, with no margin for the source "
            "or where a consumer may be rationed"
        )

    def _solve_within(
        self, limits: CascadeLimits, solver: str, budget: Budget, breaks_ties: bool = True
    ) -> Answer:
        if cause := find_crossed_limits(self._cascade, limits):
            return Answer(solver, bound=math.inf, diagnosis=cause)
        answer = self._solve_model(CascadeModel(self._cascade, limits), limits, solver, budget, breaks_ties)
        if answer.cost is None and not budget.spent:
            cause = find_lack_of_room(self._cascade, limits, _BY_MATRIX[self.choose_default_solver()], budget)
            return replace(answer, bound=math.inf, diagnosis=cause) if cause else answer
        return answer

    def build_model(self, aim: Aim | None) -> Statement:
        cascade, uncertainty = self._cascade, self._uncertainty
        if cause := find_crossed_limits(cascade, self._find_limits(aim)):
            raise InputError(f"the limits contradict each other, so there is no model. {cause.message}")
        stated = CascadeModel(cascade, cascade.limits())
        stated.add_chance_constraints(self.case.risk.alpha)
        model = stated.model
        none_m3 = np.zeros((*cascade.drain_m3s.shape, 2))
        sd_m3 = uncertainty.find_volume_sd_m3() if uncertainty else none_m3[..., 0]
        margins = StatedMargins(model.margin_m3, none_m3, model.volume_sd_m3, sd_m3)

        def tighten(aim: Aim | None) -> CascadeLimits:
            margins_m3, *others = (
                uncertainty.find_margins(aim)
                if aim and uncertainty
                else (np.moveaxis(none_m3, -1, 0), 0.0, 0.0)
            )
            own_m3 = margins.update(np.moveaxis(margins_m3, 0, -1), aim.shared if aim else 0.5)
            limits = cascade.limits(np.moveaxis(own_m3, -1, 0), *others)
            write_values(model.least_final_m3, cascade.final_min_m3 + others[1])
            write_values(model.most_intake_m3s, np.nan_to_num(limits.flow_m3s[1, 0], posinf=0))
            return limits

        tighten(aim)
        return Statement(
            model,
            lambda solver, budget, aim: self._solve_model(stated, tighten(aim), solver, budget),
            [margins],
            model.alpha,
        )

    def _choose_deliveries_m3s(self, flow_m3s: Floats) -> tuple[Floats, str]:
        """The cheapest under given flows: within the margins, or within the limits, or else the requests."""
        first = self.choose_first_aim(self.make_margin_rule(None)) if self.samples else None
        for aim in (first, first and Aim.at_alpha(first.rule, first.risk), None):
            limits = self._find_limits(aim)
            slack_m3 = np.array([-1, 1])[:, None, None] * self._cascade.tolerance_m3
            fixed = replace(
                limits, flow_m3s=np.array([flow_m3s] * 2), volume_m3=limits.volume_m3 + slack_m3 / 2
            )
            stated = CascadeModel(self._cascade, fixed)
            method = _BY_MATRIX[self.choose_default_solver()]
            if (
                minimise_in_order(stated.model, None, method, Budget().at_most(DELIVERIES_S))[0].objective
                is not None
            ):
                return stated.operation().delivery_m3s, "the cheapest that its flows allow"
        return self._cascade.request_m3s, "the requests"

    def evaluate(self, given: object, encoding: str | None) -> Answer:
        cascade, horizon = self._cascade, self.case.horizon
        tables, notes = read_plan_tables(given, ["deliveries_m3s"], encoding)
        flow_m3s = read_by_step(tables["schedule"], cascade.structure_ids, horizon)
        table = tables.get("deliveries_m3s", tables["schedule"])
        if "deliveries_m3s" in tables or has_columns(table, cascade.consumer_ids):
            delivery_m3s = read_by_step(table, cascade.consumer_ids, horizon)
        else:
            delivery_m3s, what = self._choose_deliveries_m3s(flow_m3s)
            notes.append(f"The schedule has no deliveries, so they are taken to be {what}.")
        operation, limits = CascadeOperation(flow_m3s, delivery_m3s), cascade.limits()
        broken = cascade.list_violations(operation, limits, ROUNDED_LENIENCY)
        return self._describe(Answer("", violations=tuple(broken)), operation, limits).with_notes(*notes)

    def _solve_model(
        self,
        stated: CascadeModel,
        limits: CascadeLimits,
        solver: str,
        budget: Budget,
        breaks_ties: bool = True,
    ) -> Answer:
        budget.progress("Solving the linear programme")
        model = stated.model
        if solver in _BY_MATRIX:
            result, ties_broken = minimise_in_order(
                model, model.tie_break if breaks_ties else None, _BY_MATRIX[solver], budget
            )
        else:
            result = run_engine(solver, model, budget, 0.0)
            ties_broken = False
        answer = Answer(solver, bound=result.bound)
        if result.objective is None:
            return answer
        if self._cascade.list_violations(operation := stated.operation(), limits):
            return answer.with_notes(BROKEN_LIMIT)
        if not ties_broken:
            answer = answer.with_notes("Ties between plans of equal cost were left to the solver.")
        return self._describe(answer, operation, limits)

    def _make_trial(self, operation: CascadeOperation) -> Trial | None:
        if (uncertainty := self._uncertainty) is None:
            return None

        def limit_name(side: int, row: int, step: int) -> str:
            section = self._cascade.section_ids[uncertainty.sections[row]]
            return f"{('lower', 'upper')[side]} limit of {section} at {self.case.horizon.label(step + 1)}"

        return Trial(uncertainty.prepare_run(operation), limit_name, uncertainty.group_limits())

    def _describe(self, answer: Answer, operation: CascadeOperation, limits: CascadeLimits) -> Answer:
        cascade = self._cascade
        costs = self._cascade.costs(operation)
        beyond_m3 = cascade.step_s * (operation.delivery_m3s - cascade.request_m3s)
        amounts = {
            "intake_m3": cascade.step_s * operation.flow_m3s[0],
            "undelivered_m3": np.maximum(-beyond_m3, 0).sum(axis=0),
            "surplus_m3": np.maximum(beyond_m3, 0).sum(axis=0),
            "spilled_m3": cascade.step_s * operation.flow_m3s[-1],
            "energy_kwh": cascade.energy_kwh(operation),
        }
        steps = {"price_per_kwh": cascade.price_per_kwh, **amounts, "cost": np.sum([*costs.values()], axis=0)}
        volume_m3 = np.column_stack([cascade.initial_m3, cascade.volume_m3(operation)])
        tables = {
            "schedule": self.tabulate_by_time(operation.flow_m3s, cascade.structure_ids),
            "deliveries_m3s": self.tabulate_by_time(operation.delivery_m3s, cascade.consumer_ids),
            "volumes_m3": self.tabulate_by_time(volume_m3, cascade.section_ids),
            "steps": self.tabulate_by_time(np.array([*steps.values()]), list(steps)),
        }
        totals = {name: float(values.sum()) for name, values in amounts.items()}
        parts = {name: float(values.sum()) for name, values in costs.items()}

        def draw() -> "Figure":
            from stochopt.systems.cascade.plot import plot_cascade

            return plot_cascade(cascade, operation, limits)

        water = "{intake_m3:z,.0f} m3 taken, {undelivered_m3:z,.0f} undelivered, {surplus_m3:z,.0f} above requests"
        money = "{deviation:z,.2f} for deviations, {spill:z,.2f} for spill, {energy:z,.2f} for energy"
        return replace(
            answer,
            cost=sum(parts.values()),
            tables=tables,
            shown={
                "Flows into the sections, m3/s": tables["schedule"],
                "Deliveries, m3/s": tables["deliveries_m3s"],
                "Volumes, m3": tables["volumes_m3"],
            },
            figures=(
                ("Of which", money.format(**parts)),
                ("Water", (water + ", {spilled_m3:z,.0f} spilled").format(**totals)),
                (
                    "Energy",
                    f"{totals['energy_kwh']:z,.0f} kWh" + ("" if self.case.tariff else ", not priced"),
                ),
            ),
            details=totals | {"cost_parts": parts},
            draw=draw,
            trial=self._make_trial(operation),
        )
