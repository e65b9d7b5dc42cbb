"""Frost protection as a kind of case: every combination solved, the cheapest chosen, and Ipopt checked."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from formulations.errors import InputError
from formulations.frost.case import FrostCase
from formulations.frost.combinations import combinations_of
from formulations.frost.model import protection_model
from formulations.frost.payback import benefits
from formulations.frost.problem import Year
from formulations.frost.uncertainty import Margins, Policy
from stochopt.budget import Budget
from stochopt.systems.contract import Answer, Cause, System, Trial
from stochopt.systems.frost import tables
from stochopt.systems.frost.local import check_notes, cross_check, run_ipopt
from stochopt.systems.frost.records import climate_with_records
from stochopt.systems.frost.rows import Choice, Row, local_row, searched_row
from stochopt.systems.frost.search import least_flow_m3h
from stochopt.task import Inputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _cheapest(rows: list[Row]) -> Row | None:
    """A tie goes to the cover that is already there."""
    ranked = [
        (row.choice.cost, row.combination.cover != "existing", k) for k, row in enumerate(rows) if row.choice
    ]
    return rows[min(ranked)[-1]] if ranked else None


def _policy(choice: Choice) -> Policy:
    """Where the mean demand is flow enough, a lower demand may not be: the least safe flow is held there."""
    duty, operation = choice.duty, choice.operation
    least_m3h = np.where(duty.held, duty.year.min_flow_m3h, operation.flow_m3h)
    safe_m3h = least_flow_m3h(duty, operation.preheat_c, least_m3h, operation.flow_m3h)
    held_m3h = np.where(operation.flow_m3h > duty.low_m3h, operation.flow_m3h, safe_m3h)
    return Policy(
        duty.year, choice.design, np.where(duty.held, held_m3h, duty.year.min_flow_m3h), operation.preheat_c
    )


class FrostSystem(System[FrostCase]):
    solvers = ("bnb", "ipopt")
    table_names = ("combinations", "schedule", "months")

    def __init__(self, case: FrostCase, inputs: Inputs) -> None:
        super().__init__(case, inputs)
        if case.climate and (measured := inputs.get("records")) is not None:
            climate, self.notes = climate_with_records(case.climate, measured)
            self.case = case.changed(climate=climate)
        self._year = year = Year(self.case)
        if year.climate.air_sd_c or year.climate.demand_sd_share:
            self.random_limits = len(year.ordinary)
        if (short := year.periods.demand_m3h > case.pump.max_flow_m3h).any():
            self.notes.append(
                f"The demand exceeds the pump's greatest flow for {year.periods.hours[short].sum():,.0f} hours, "
                f"first in {year.name_of(int(short.argmax()))}. The tank is taken to make up the difference."
            )

    def _margins(self, probability: float | None) -> Margins:
        return Margins(self._year, 0.0 if probability is None else float(ndtri(probability)))

    def _searched(self, probability: float | None, budget: Budget) -> list[Row]:
        margins, at_alpha, rows = self._margins(probability), self._margins(self.case.risk.alpha), []
        for combination in combinations_of(self.case):
            budget.progress(f"Searching row {combination.row}: {combination.name}")
            row = searched_row(margins, combination, budget)
            if row.bound == math.inf and probability not in (None, self.case.risk.alpha):
                # Only the margins for alpha itself can prove that alpha is out of reach.
                row = replace(row, failure=searched_row(at_alpha, combination, budget).failure)
            rows.append(row)
        return rows

    def solve(self, solver: str, budget: Budget, probability: float | None) -> Answer:
        if solver == "ipopt":
            margins = self._margins(probability)
            rows = [local_row(margins, combination, budget) for combination in combinations_of(self.case)]
            note = "Ipopt proves nothing here: a row may have a cheaper answer, or one that it missed."
            return self._answer(solver, rows, probability).noting(note)
        rows = self._searched(probability, budget)
        budget.progress("Checking against Ipopt")
        rows = [
            replace(row, check=cross_check(row.choice.duty, row.choice.operation, budget))
            if row.choice
            else row
            for row in rows
        ]
        checks = {row.combination.row: row.check for row in rows if row.check}
        return self._answer(solver, rows, probability).noting(*check_notes(checks))

    def stated(self, probability: float | None) -> tuple[Any, Callable[[str, Budget], Answer]]:
        """The model of the cheapest design, since the choice among designs is an enumeration."""
        best = _cheapest(self._searched(probability, Budget()))
        if best is None or (choice := best.choice) is None:
            raise InputError(
                "no combination keeps the water warm enough, so there is no model; solve says why"
            )
        model = protection_model(choice.duty)

        def solved(_: str, budget: Budget) -> Answer:
            operation = run_ipopt(model, choice.duty, budget)
            row = Row(best.combination, replace(choice, operation=operation) if operation else None)
            return self._answer("ipopt", [row], probability).noting(
                "Only Ipopt takes the model as it stands."
            )

        return model, solved

    def _answer(self, solver: str, rows: list[Row], probability: float | None) -> Answer:
        summaries = [tables.row_summary(row) for row in rows]
        answer = Answer(
            solver,
            tables={"combinations": tables.combinations_table(summaries)},
            shown={"Combinations": tables.shown_combinations(summaries)},
            details={"best": None, "benefit": None, "combinations": summaries},
        )
        if probability is not None:
            answer = answer.noting(
                f"The margins are for {probability:.4f} in each period; --risk none drops them."
            )
        marginal = [str(row.combination.row) for row in rows if row.bound == math.inf and not row.failure]
        if marginal:
            answer = answer.noting(
                f"Row {', '.join(marginal)}: not ruled out at alpha, but out of reach within these margins. "
                "More --samples may narrow them."
            )
        if (best := _cheapest(rows)) and best.choice:
            answer = replace(answer, bound=min(row.bound for row in rows))
            return self._with_best(answer, best.choice, tables.row_summary(best))
        failures = [(row.failure, row.combination) for row in rows if row.failure]
        if len(failures) < len(rows):
            return answer
        failure, closest = min(failures, key=lambda pair: pair[0].shortfall_c)
        message = (
            f"No combination protects the main. Row {closest.row} ({closest.name}, cover: {failure.cover_name}) "
            f"comes closest: {failure}. Allow more flow, a warmer inlet or a thicker cover."
        )
        cause = Cause(message, self.case.pipes[-1].id, failure.period, failure.shortfall_c, "°C")
        return replace(answer, bound=math.inf, diagnosis=cause)

    def _with_best(self, answer: Answer, choice: Choice, best: dict[str, Any]) -> Answer:
        policy, gains = _policy(choice), benefits(self._year, choice.design, choice.running_cost)
        months = tables.months_table(schedule := tables.schedule_table(policy), self._year.periods.critical)

        def draw() -> "Figure":
            from stochopt.systems.frost.plot import plot_protection

            case = self.case
            return plot_protection(
                answer.tables["combinations"], months, best["row"], case.target_c, case.currency or ""
            )

        return replace(
            answer,
            cost=choice.cost,
            tables={**answer.tables, "schedule": schedule, "months": months},
            shown={**answer.shown, f"Row {best['row']} by month": months},
            figures=tables.headline(best, gains),
            details={**answer.details, "best": best, "benefit": {key: asdict(gains[key]) for key in gains}},
            draw=draw,
            trial=Trial(policy.scenarios, lambda period: f"end temperature in {self._year.name_of(period)}"),
        )
