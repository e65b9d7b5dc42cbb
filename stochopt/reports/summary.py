"""A plan in words and rounded figures, shared by the terminal and the page."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from formulations.errors import listed
from formulations.pumping.case import Case
from formulations.system import SystemCase
from stochopt.plan import Plan
from stochopt.reports.system_tables import table_rows
from stochopt.simulation.monte_carlo import Interval
from stochopt.systems.plan import SystemPlan

if TYPE_CHECKING:
    from stochopt.simulation.epanet_replay import EpanetReplay

MOST_BASELINE_FAULTS = 3
_MEANING = {
    "optimal": "optimal",
    "feasible": "feasible",
    "infeasible": "infeasible (proved)",
    "no_solution": "no schedule found",
    "violates_limits": "breaks a limit",
}


def probability(interval: Interval) -> str:
    low = math.floor(interval.low * 1e4) / 1e4  # rounding up could show a miss as a pass
    return f"{interval.estimate:.4f} ({low:.4f} to {interval.high:.4f})"


def currency_of(case: Case | SystemCase) -> str:
    return (case.tariff.currency if isinstance(case, Case) else case.currency) or ""


def _service_figures(planned: "EpanetReplay | None", own: "EpanetReplay") -> Iterator[tuple[str, str]]:
    """The plan's beside those of the file's controls."""
    for title, key, form in (
        ("Delivered", "delivered_m3", "{:,.0f} m3"),
        ("Spilled", "spilled_m3", "{:,.0f} m3"),
        ("Lowest pressure", "lowest_pressure_m", "{:,.1f} m"),
        ("Highest pressure", "highest_pressure_m", "{:,.1f} m"),
    ):
        if getattr(own, key) is not None:
            theirs = f"{form.format(getattr(own, key))} under the file's controls"
            yield title, f"{form.format(getattr(planned, key))}; {theirs}" if planned else theirs


def _epanet_figures(plan: Plan, money: Callable[[float], str]) -> Iterator[tuple[str, str]]:
    if plan.epanet and plan.epanet.cost is not None:
        difference = f" ({abs(plan.epanet.cost / plan.cost - 1):.3%} from ours)" if plan.cost else ""
        yield "Cost in EPANET", money(plan.epanet.cost) + difference
    if own := plan.baseline:
        faults = listed(own.violations, MOST_BASELINE_FAULTS, "; ")
        cost = "cost unknown" if own.cost is None else money(own.cost)
        yield "The file's controls", cost + f", but {faults}" * bool(faults)
        if plan.saving is not None:
            unlike = faults or plan.violations or (plan.epanet and plan.epanet.serves_less_than(own))
            share = f" ({plan.saving / abs(own.cost):.1%})" if own.cost else ""
            yield (
                "Saving",
                money(plan.saving) + share + (", not like for like" if unlike else ""),
            )
        yield from _service_figures(plan.epanet, own)


def headline_figures(plan: Plan | SystemPlan) -> list[tuple[str, str]]:
    def money(amount: float) -> str:
        return f"{amount:,.2f} {currency_of(plan.case)}".strip()

    by = f", by {plan.solver} in {plan.seconds:.1f} s" if plan.solver else ""
    rows = [("Status", _MEANING[plan.status] + by)]
    if isinstance(plan, SystemPlan):
        rows += [("Cost", money(plan.cost))] if plan.cost is not None else []
        rows += plan.figures
    elif plan.cost is not None:
        rows.append(("Cost", f"{money(plan.cost)} for {plan.energy_kwh:,.0f} kWh"))
    if (
        isinstance(plan, Plan)
        and (parts := plan.cost_parts)
        and (parts["starts"] or plan.case.tariff.peak_price_per_kw)
    ):
        peak = f"{parts['peak']:,.2f} for a peak of {plan.peak_kw:,.1f} kW"
        rows.append(
            ("Of which", f"{parts['energy']:,.2f} for energy, {parts['starts']:,.2f} for starts, {peak}")
        )
    if isinstance(plan, Plan):
        rows += _epanet_figures(plan, money)
    if plan.bound is not None:
        rows.append(
            ("Lower bound", money(plan.bound) + ("" if plan.gap is None else f" (gap {plan.gap:.2%})"))
        )
    if plan.approximate_bound is not None:
        rows.append(
            ("Approximate bound", f"{money(plan.approximate_bound)} (for the solver's own model only)")
        )
    if found := plan.validation:
        cost = found.expected_cost
        rows += [
            (f"Holds at {found.alpha:g}", f"{'yes' if found.holds else 'NO'} ({found.risk})"),
            ("Individual reliability", probability(found.individual)),
            ("Joint reliability", probability(found.joint)),
            ("Expected cost", f"{money(cost.estimate)} ({cost.low:,.2f} to {cost.high:,.2f})"),
            ("Monte Carlo", f"{found.samples:,} samples, {100 * found.confidence:.4g}% intervals"),
        ]
        if found.weakest:
            rows.append(("Weakest point", found.weakest))
    return rows


def warnings_of(plan: Plan | SystemPlan) -> list[str]:
    if isinstance(plan, SystemPlan):
        warnings = list(plan.warnings)
    else:
        warnings = [f"{text[0].upper()}{text[1:]}." for text in plan.violations]
        warnings += [f"EPANET warns that, {text}." for text in plan.epanet.warnings] if plan.epanet else []
        warnings += plan.warnings
    if plan.diagnosis:
        warnings.append(plan.diagnosis.message)
    if plan.status == "no_solution":
        warnings.append(
            "Nothing was found, and nothing was proved. Raise the time or node limit, or try another solver."
        )
    if plan.validation and not plan.validation.holds:
        reached = probability(plan.validation.reliability)
        warnings.append(f"This schedule does NOT hold at {plan.validation.alpha:g}: it reaches {reached}.")
    if plan.validation and (share := plan.validation.hydraulic_fault_share):
        warnings.append(
            f"{share:.2%} of the samples break a flow or pressure limit at some time. "
            "Alpha covers only the limits that were stated."
        )
    return warnings


def shown_tables(plan: Plan | SystemPlan) -> dict[str, tuple[list[str], list[list[str]]]]:
    """The header and rows of each table for people to read, by its title."""
    if isinstance(plan, SystemPlan):
        return {title: table_rows(table) for title, table in plan.shown.items()}
    return {} if plan.cost is None else {"Schedule": step_rows(plan)}


def step_rows(plan: Plan) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each step."""
    steps, schedule, case = plan.steps, plan.schedule, plan.case
    elapsed_s = (steps.index - steps.index[0]).total_seconds()
    columns = {"Start": [case.horizon.label(seconds / case.horizon.step_s) for seconds in elapsed_s]}
    columns["Price"] = [f"{price:.4g}" for price in steps["price_per_kwh"]]
    for title, flows in (("Inflow", case.inflows), ("Demand", case.demands)):
        if flows:
            columns[f"{title} m3/h"] = [f"{flow:,.0f}" for flow in steps[f"{title.lower()}_m3h"]]
    columns["Running"] = [
        " ".join(name + f"@{value:.3g}" * (value != 1) for name, value in row.items() if value) or "-"
        for _, row in schedule.iterrows()
    ]
    columns["Cost"] = [f"{cost + 0.0:,.2f}" for cost in steps["cost"]]
    for tank, level_m in plan.levels_m.items():
        columns[f"{tank} m, at end"] = [f"{level:.2f}" for level in level_m.iloc[1:]]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
