"""The comparison and the chosen protection as tables and figures."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from formulations.common.arrays import Bools
from formulations.frost import thermal
from formulations.frost.climate import MONTHS
from formulations.frost.payback import Benefit
from formulations.frost.problem import compute_overflow_m3h
from formulations.frost.uncertainty import FrostPolicy
from stochopt.systems.frost.rows import Choice, Row

_BASELINES = {"full_flow": "full flow", "level_only": "level-only control"}
_COLUMNS = (
    "means", "cover", "status", "cost", "bound", "investment", "capital_per_year", "running_cost",
    "extra_flow_m3h", "preheat_c", "overflow_m3", "peak_heater_kw", "month", "shortfall_c",
)  # fmt: skip
MIN_SHOWN_HEATER_KW = 0.05  # less would show as 0.0


def _summarise_choice(choice: Choice) -> dict[str, Any]:
    design = choice.design
    periods = choice.subproblem.periods
    flow_m3h = choice.operation.flow_m3h
    preheat_c = choice.operation.preheat_c
    overflow_m3 = float(periods.hours @ compute_overflow_m3h(flow_m3h, periods.demand_m3h))
    return {
        "cover": design.cover_name,
        "cost": choice.cost,
        "investment": design.investment,
        "capital_per_year": design.capital_per_year,
        "running_cost": choice.running_cost,
        "extra_flow_m3h": overflow_m3 / float(periods.hours.sum()),
        "preheat_c": float(np.average(preheat_c, weights=periods.hours)),
        "overflow_m3": overflow_m3,
        "peak_heater_kw": float((flow_m3h * preheat_c).max() * choice.subproblem.year.heater_kwh_m3k),
    }


def summarise_row(row: Row) -> dict[str, Any]:
    """Every key is there for every row, as None where it does not apply."""
    combination = row.combination
    failure = row.failure
    summary = {"row": combination.row} | dict.fromkeys((*_COLUMNS, "months", "needed_inlet_c", "cause"))
    summary |= {"means": combination.name, "cover": combination.cover, "status": row.status}
    summary |= {"bound": row.bound if math.isfinite(row.bound) else None}
    if row.choice:
        summary |= _summarise_choice(row.choice)
    if failure:
        summary |= {"cover": failure.cover_name, "month": failure.month, "months": list(failure.months)}
        summary |= {
            "shortfall_c": failure.shortfall_c,
            "needed_inlet_c": failure.needed_inlet_c,
            "cause": str(failure),
        }
    return summary | {"ipopt_check": asdict(row.check) if row.check else None}


def tabulate_combinations(summaries: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(summaries).set_index("row")[list(_COLUMNS)]
    words = ("means", "cover", "status", "month")
    return table.astype({name: float for name in _COLUMNS if name not in words})


def shorten_combinations(summaries: list[dict[str, Any]]) -> pd.DataFrame:
    titles = {
        "means": "Means",
        "cover": "Cover",
        "status": "Status",
        "extra_flow_m3h": "Extra m3/h",
        "preheat_c": "Preheat °C",
        "cost": "Cost a year",
    }
    table = tabulate_combinations(summaries)[list(titles)].rename(columns=titles)
    return table.assign(Cause=[summary["cause"] for summary in summaries])


def tabulate_schedule(policy: FrostPolicy) -> pd.DataFrame:
    """A row a period, at the stated air and demand."""
    year = policy.year
    periods = policy.year.periods
    flow_m3h = policy.flow_m3h(periods.demand_m3h)
    inlet_c = periods.source_c + policy.preheat_c
    spilt_m3h = compute_overflow_m3h(flow_m3h, periods.demand_m3h)
    *_, end_c = thermal.compute_outlets_c(
        policy.design.main, flow_m3h, inlet_c, periods.air_c, periods.wind_m_s
    )
    columns = {
        "month": periods.month + 1,
        "hours": periods.hours,
        "air_c": periods.air_c,
        "demand_m3h": periods.demand_m3h,
        "least_flow_m3h": policy.least_flow_m3h,
        "preheat_c": policy.preheat_c,
        "flow_m3h": flow_m3h,
        "overflow_m3h": spilt_m3h,
        "end_c": end_c,
        "target_c": periods.target_c,
        "running_cost": periods.hours * year.cost_per_hour(spilt_m3h, flow_m3h, policy.preheat_c),
    }
    return pd.DataFrame(columns, pd.Index(map(year.name_of, range(len(periods))), name="period")).round(6)


def tabulate_months(schedule: pd.DataFrame, critical: Bools) -> pd.DataFrame:
    """Each month's means, its whole cost, and its lowest end temperature outside the critical hour."""
    averaged = ["air_c", "demand_m3h", "least_flow_m3h", "flow_m3h", "overflow_m3h", "preheat_c"]
    by_month = schedule.groupby("month")
    totals = schedule[averaged].mul(schedule["hours"], axis=0).groupby(schedule["month"]).sum()
    table = totals.div(by_month["hours"].sum(), axis=0)
    lowest_c = schedule[~critical].groupby("month")["end_c"].min()
    table = table.assign(lowest_end_c=lowest_c, running_cost=by_month["running_cost"].sum())
    return table.set_axis(pd.Index(MONTHS, name="month")).round(6)


def format_headline(best: dict[str, Any], gains: dict[str, Benefit]) -> tuple[tuple[str, str], ...]:
    def paid(benefit: float, years: float | None) -> str:
        payback = "no payback" if years is None else f"payback in {years:.1f} years"
        return f"{benefit:,.0f} a year, {payback}"

    lines = [
        ("Best", f"row {best['row']}: {best['means']}; cover: {best['cover']}"),
        (
            "Of the cost",
            f"{best['capital_per_year']:,.2f} to own and {best['running_cost']:,.2f} to run, a year",
        ),
        ("Investment", f"{best['investment']:,.0f}"),
        ("Overflow", f"{best['overflow_m3']:,.0f} m3 a year"),
    ]
    if best["peak_heater_kw"] > MIN_SHOWN_HEATER_KW:
        lines.append(("Heater", f"{best['peak_heater_kw']:,.1f} kW at most"))
    for name, gain in gains.items():
        text = paid(gain.benefit_per_year, gain.payback_years)
        if gain.benefit_with_staff_per_year != gain.benefit_per_year:
            text += f" (with the staff saving: {paid(gain.benefit_with_staff_per_year, gain.payback_with_staff_years)})"
        lines.append((f"Benefit over {_BASELINES[name]}", text))
    return tuple(lines)
