"""Controllers side by side in words and rounded numbers."""

from collections.abc import Iterator

from stochopt.control.figures import ControllerFigures
from stochopt.reports.bills import format_bill_rows
from stochopt.reports.text import (
    RELIABILITY_HEADER,
    TextTable,
    format_level_ranges,
    format_reliability_cells,
    label_money,
)


def backtest_rows(found: ControllerFigures) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each controller."""
    header = ["Controller", label_money("Cost", found.case.tariff.currency), "Saving", "kWh", "Starts"]
    header += ["Levels, m", "Overflow, m3", "Shortfall, m3"]
    header += RELIABILITY_HEADER if found.validation else ["Days within limits"]
    has_rules = "days_within_rules" in found.table
    header += ["Days within rules"] * has_rules + ["Gap"] * bool(found.lower_bound)
    rows = []
    for name, got in found.summary()["controllers"].items():
        row = [name, f"{got['cost']:,.2f}", f"{got['saving']:.1%}" if "saving" in got else "-"]
        row += [f"{got[key]:,.0f}" for key in ("energy_kwh", "starts")]
        row.append(format_level_ranges(got["lowest_level_m"], got["highest_level_m"]))
        row += [f"{got[key]:,.1f}" for key in ("overflow_m3", "shortfall_m3")]
        if checked := found.validation.get(name):
            row += format_reliability_cells(checked)
        else:
            row.append(f"{got['days_within_limits']} of {got['days']}")
        if has_rules:
            row.append(f"{got['days_within_rules']:.3g} of {got['days']}")
        if found.lower_bound:
            row.append("-" if got["gap"] is None else f"{got['gap']:.2%}")
        rows.append(row)
    return header, rows


def backtest_warnings(found: ControllerFigures) -> Iterator[str]:
    each = " a sample" if found.validation else ""
    meanings = {
        "steps_without_feasible_plan": "found no plan within the limits, and kept the crossing as small as it could",
        "steps_overruled": "was overruled by a run or rest time, a start limit or an outage",
        "steps_changed_for_limits": "ran other pumps than it meant to, to keep a flow, pressure or power limit",
        "steps_with_hydraulic_fault": "broke a flow or pressure limit, or a condition",
    }
    for name, got in found.summary()["controllers"].items():
        for key, meaning in meanings.items():
            if got[key]:
                yield f"In {got[key]:,.6g} step(s){each}, {name} {meaning}."
        for rule, steps in got.get("rule_breaches", {}).items():
            yield f"In {steps:,.6g} step(s){each}, {name} broke the rule on the {rule}."


def format_more_tables(found: ControllerFigures) -> dict[str, TextTable]:
    """By heading: the bound and the paired differences, or the bills of a tariff with more than a price a step."""
    tariff = found.case.tariff
    if not found.validation:
        has_items = tariff.rates or tariff.has_monthly_terms
        return {
            f"The bill of {name}": format_bill_rows(found.bill(name))
            for name in found.table.index
            if has_items
        }
    rows = [
        [
            f"{row['first']} less {row['second']}",
            *(f"{row[key]:z,.2f}" for key in ("cost", "cost_low", "cost_high")),
        ]
        for row in found.differences.reset_index().to_dict("records")
    ]
    if bound := found.lower_bound:
        rows.append(["lower bound", *(f"{value:,.2f}" for value in (bound.estimate, bound.low, bound.high))])
    return {"Mean costs on the same samples": (["", "Estimate", "95% from", "to"], rows)} if rows else {}
