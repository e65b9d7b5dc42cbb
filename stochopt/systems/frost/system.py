"""Frost protection as a kind of case: every combination solved, the cheapest chosen, and Ipopt checked."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from forecasting import PredictiveDistribution
from formulations.common.aim import Aim
from formulations.common.errors import InputError
from formulations.common.limit_errors import make_standard_error
from formulations.common.risk import SHARED, Limit
from formulations.common.spelling import name_option
from formulations.common.truth import Distortion
from formulations.frost.case import FrostCase
from formulations.frost.combinations import list_combinations
from formulations.frost.model import build_protection_model, state_risk
from formulations.frost.payback import compute_benefits
from formulations.frost.problem import Year
from formulations.frost.uncertainty import FrostPolicy, Margins, MonthlyErrors
from stochopt.planning.answer import Answer, Statement, Trial
from stochopt.planning.chance_system import ChanceSystem
from stochopt.planning.finding import Diagnosis
from stochopt.planning.options import Inputs
from stochopt.runtime.budget import Budget
from stochopt.systems.frost import tables
from stochopt.systems.frost.local import check_notes, cross_check, run_locally
from stochopt.systems.frost.records import apply_records_to_climate
from stochopt.systems.frost.rows import Choice, Row, search_row, solve_row_locally
from stochopt.systems.frost.search import find_least_flow_m3h

if TYPE_CHECKING:
    from matplotlib.figure import Figure


WEATHER = "weather"  # the id of the one error that a margin rule sees


def _find_cheapest(rows: list[Row]) -> Row | None:
    """A tie goes to the cover that is already there."""
    ranked = [
        (row.choice.cost, row.combination.cover != "existing", k) for k, row in enumerate(rows) if row.choice
    ]
    return rows[min(ranked)[-1]] if ranked else None


def _make_policy(choice: Choice) -> FrostPolicy:
    """Where the mean demand is flow enough, a lower demand may not be: the least safe flow is held there."""
    subproblem = choice.subproblem
    operation = choice.operation
    least_m3h = np.where(subproblem.held, subproblem.year.min_flow_m3h, operation.flow_m3h)
    safe_m3h = find_least_flow_m3h(subproblem, operation.preheat_c, least_m3h, operation.flow_m3h)
    held_m3h = np.where(operation.flow_m3h > subproblem.low_m3h, operation.flow_m3h, safe_m3h)
    return FrostPolicy(
        subproblem.year,
        choice.design,
        np.where(subproblem.held, held_m3h, subproblem.year.min_flow_m3h),
        operation.preheat_c,
    )


class FrostSystem(ChanceSystem[FrostCase]):
    solvers = ("bnb", "ipopt")
    more_solvers = ("cyipopt", "highs")
    table_names = ("combinations", "schedule", "months")

    def __init__(self, case: FrostCase, inputs: Inputs) -> None:
        super().__init__(case, inputs)
        if case.climate and (measured := inputs.records) is not None:
            climate, self.notes = apply_records_to_climate(case.climate, measured)
            self.case = case.changed(climate=climate)
        self._year = year = Year(self.case)
        self.unseen = MonthlyErrors(year.climate, year.climate)
        if year.climate.air_sd_c or year.climate.demand_sd_share:
            self.random_limits = len(year.ordinary)
        if (short := year.periods.demand_m3h > case.pump.max_flow_m3h).any():
            self.notes.append(
                f"The demand exceeds the pump's greatest flow for {year.periods.hours[short].sum():,.0f} hours, "
                f"first in {year.name_of(int(short.argmax()))}. The tank is taken to make up the difference."
            )

    def read_truth(self, truth: object) -> PredictiveDistribution:
        if isinstance(truth, FrostCase) and truth.climate:
            return MonthlyErrors(self._year.climate, truth.climate)
        if not isinstance(truth, Mapping):
            raise InputError(
                "the truth of a frost case should be a frost case, or a mapping such as {'bias': 0.05}"
            )
        return Distortion.read(truth).apply(self.unseen)

    def list_limits(self) -> list[Limit]:
        """The one limit, on the temperature at the end of the main, has the case's alpha."""
        return []

    def get_margin_axes(self) -> tuple[int, list[str]]:
        return 1, [WEATHER]

    def _find_quantile(self, aim: Aim | None) -> float:
        """The margin, in standard deviations of the errors."""
        if aim is None:
            return 0.0
        return float(aim.apply_rule(make_standard_error(WEATHER, self.inputs.seed), aim.shared).max())

    def _search_rows(self, quantile: float, budget: Budget) -> list[Row]:
        margins = Margins(self._year, quantile)
        needed = float(ndtri(self.case.risk.alpha))
        at_alpha = Margins(self._year, needed)
        rows = []
        for combination in list_combinations(self.case):
            budget.progress(f"Searching row {combination.row}: {combination.name}")
            row = search_row(margins, combination, budget)
            if row.bound == math.inf and quantile > needed:
                # Only the margins for alpha itself can prove that alpha is out of reach.
                row = replace(row, failure=search_row(at_alpha, combination, budget).failure)
            rows.append(row)
        return rows

    def relax(self, solver: str, budget: Budget) -> Answer:
        quantile = self._find_quantile(Aim.for_proof(self.case.risk))
        return self._make_answer(solver, self._search_rows(quantile, budget), quantile)

    def describe_relaxation(self) -> str:
        alpha = self.case.risk.alpha
        return f"each period kept at {alpha:g} by the normal law, with the edge of the safe region taken as straight"

    def solve(self, solver: str, budget: Budget, aim: Aim | None) -> Answer:
        quantile = self._find_quantile(aim)
        if solver != "bnb":
            margins = Margins(self._year, quantile)
            rows = [
                solve_row_locally(margins, combination, budget, solver)
                for combination in list_combinations(self.case)
            ]
            engine = "HiGHS, on a sequence of linearisations," if solver == "highs" else "Ipopt"
            note = f"{engine} proves nothing here: a row may have a cheaper answer, or one that it missed."
            return self._make_answer(solver, rows, quantile).with_notes(note)
        rows = self._search_rows(quantile, budget)
        budget.progress("Checking against Ipopt")
        rows = [
            replace(row, check=cross_check(row.choice.subproblem, row.choice.operation, budget))
            if row.choice
            else row
            for row in rows
        ]
        checks = {row.combination.row: row.check for row in rows if row.check}
        return self._make_answer(solver, rows, quantile).with_notes(*check_notes(checks))

    def build_model(self, aim: Aim | None) -> Statement:
        """The model of the cheapest design, since the choice among designs is an enumeration."""
        quantile = self._find_quantile(aim)
        best = _find_cheapest(self._search_rows(quantile, Budget()))
        if best is None or (choice := best.choice) is None:
            raise InputError(
                "no combination keeps the water warm enough, so there is no model; solve says why"
            )
        model = build_protection_model(choice.subproblem)
        air, demand = state_risk(model, choice.subproblem)

        def solve(solver: str, budget: Budget, aim: Aim | None) -> Answer:
            if solver == "bnb":
                raise InputError("bnb searches the case itself, and takes no model; use ipopt or highs")
            quantile, probability = self._find_quantile(aim), aim.shared if aim else 0.5
            wanted = Margins(self._year, quantile).state_subproblem(choice.design)
            mean_c = self._year.periods.air_c
            periods = replace(
                wanted.periods, air_c=mean_c - air.update(mean_c - wanted.periods.air_c, probability)
            )
            stated = replace(
                choice.subproblem, periods=periods, shift_m3h=-demand.update(-wanted.shift_m3h, probability)
            )
            operation = run_locally(solver, model, stated, budget)
            row = Row(
                best.combination,
                replace(choice, subproblem=stated, operation=operation) if operation else None,
            )
            return self._make_answer(solver, [row], quantile)

        return Statement(model, solve, [air, demand], model.alpha, solver="ipopt")

    def _make_answer(self, solver: str, rows: list[Row], quantile: float) -> Answer:
        summaries = [tables.summarise_row(row) for row in rows]
        answer = Answer(
            solver,
            tables={"combinations": tables.tabulate_combinations(summaries)},
            shown={"Combinations": tables.shorten_combinations(summaries)},
            details={"best": None, "benefit": None, "combinations": summaries},
        )
        if quantile:
            answer = answer.with_notes(
                f"The margins are for {ndtr(quantile):.4f} in each period; "
                + name_option("--risk none", "risk='none'")
                + " drops them."
            )
        marginal = [str(row.combination.row) for row in rows if row.bound == math.inf and not row.failure]
        if marginal:
            answer = answer.with_notes(
                f"Row {', '.join(marginal)}: not ruled out at alpha, but out of reach within these margins. "
                f"More {name_option('--samples')} may narrow them."
            )
        if (best := _find_cheapest(rows)) and best.choice:
            answer = replace(answer, bound=min(row.bound for row in rows))
            return self._with_best(answer, best.choice, tables.summarise_row(best))
        failures = [(row.failure, row.combination) for row in rows if row.failure]
        if len(failures) < len(rows):
            return answer
        failure, closest = min(failures, key=lambda pair: pair[0].shortfall_c)
        message = (
            f"No combination protects the main. Row {closest.row} ({closest.name}, cover: {failure.cover_name}) "
            f"comes closest: {failure}. Allow more flow, a warmer inlet or a thicker cover."
        )
        cause = Diagnosis(message, self.case.pipes[-1].id, failure.period, failure.shortfall_c, "°C")
        return replace(answer, bound=math.inf, diagnosis=cause)

    def _with_best(self, answer: Answer, choice: Choice, best: dict[str, Any]) -> Answer:
        policy = _make_policy(choice)
        gains = compute_benefits(self._year, choice.design, choice.running_cost)
        months = tables.tabulate_months(
            schedule := tables.tabulate_schedule(policy), self._year.periods.critical
        )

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
            figures=tables.format_headline(best, gains),
            details={**answer.details, "best": best, "benefit": {key: asdict(gains[key]) for key in gains}},
            draw=draw,
            trial=Trial(
                policy.scenarios,
                lambda period: f"end temperature in {self._year.name_of(period)}",
                np.array(SHARED),
            ),
        )
