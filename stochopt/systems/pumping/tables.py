"""A pumping plan's own figures and table, in words and rounded numbers."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from formulations.common.errors import join_first_few
from stochopt.planning.figures import PlanView
from stochopt.reports.bills import format_bill_rows
from stochopt.reports.text import TextTable, format_level_ranges
from stochopt.systems.pumping.baseline import MAX_BASELINE_FAULTS
from stochopt.systems.pumping.plan_tables import PlanTables

if TYPE_CHECKING:
    from stochopt.evaluation.epanet_replay import EpanetReplay
    from stochopt.evaluation.long_run_figures import LongRun


def _list_service_figures(planned: "EpanetReplay | None", own: "EpanetReplay") -> Iterator[tuple[str, str]]:
    """The plan's beside those of the file's controls."""
    for title, key, form in (
        ("Delivered", "delivered_m3", "{:,.0f} m3"),
        ("Spilled", "spilled_m3", "{:,.0f} m3"),
        ("Starts", "starts", "{:,}"),
        ("Lowest pressure", "lowest_pressure_m", "{:,.1f} m"),
        ("Highest pressure", "highest_pressure_m", "{:,.1f} m"),
    ):
        if getattr(own, key) is not None:
            theirs = f"{form.format(getattr(own, key))} under the file's controls"
            yield title, f"{form.format(getattr(planned, key))}; {theirs}" if planned else theirs
    if planned and own.final_levels_m:
        yield "Levels, m", format_level_ranges(planned.lowest_levels_m, planned.highest_levels_m)
        yield "Those of the file's controls", format_level_ranges(own.lowest_levels_m, own.highest_levels_m)


def _list_saving_figures(
    plan: PlanTables, own: "EpanetReplay", money: Callable[[float], str]
) -> Iterator[tuple[str, str]]:
    if plan.epanet and plan.saving is not None and plan.saving_parts and own.cost is not None:
        paid = own.cost + own._start_cost
        parts = plan.saving_parts
        more_m3 = plan.epanet.stored_m3 - own.stored_m3
        words = {
            "starts": "on starts",
            "water": "on water",
            "peak": "on the peak",
            "stored_water": f"for {more_m3:+,.0f} m3 in store",
        }
        others = [f"{parts[key]:z,.2f} {text}" for key, text in words.items() if parts.get(key)]
        share = f" ({plan.saving / abs(paid):z.1%})" if paid else ""
        yield (
            "Saving",
            money(plan.saving) + share + ": " + ", ".join([f"{parts['energy']:z,.2f} on energy", *others]),
        )
    elif plan.epanet:
        yield "Saving", "none is given, since the two do not keep the same rules and service"


def _format_trigger_rows(plan: PlanTables) -> TextTable:
    """A row for each period in which a pump's levels change."""
    table = plan.triggers
    assert table is not None
    tanks = {tank.id: tank for tank in plan.case.tanks}
    rows: list[list[str]] = []
    has_speeds = bool((table["speed"] != 1).any())
    for pump, name, begin, end, start_m, stop_m, speed, *days in table.itertuples():
        tank = tanks[name]
        fills = start_m < stop_m
        always = start_m > tank.max_level_m if fills else start_m < tank.min_level_m
        starts = "always" if always else f"{'below' if fills else 'above'} {start_m:.2f}"
        stops = f"{'above' if fills else 'below'} {stop_m:.2f}"
        reached = [tank.min_level_m <= level_m <= tank.max_level_m for level_m in (start_m, stop_m)]
        stays_off = stop_m < tank.min_level_m if fills else stop_m > tank.max_level_m
        levels = [
            starts if always or reached[0] else "never",
            stops if reached[1] else "always" if stays_off else "never",
            *[f"{speed:g}"] * has_speeds,
            *days,
        ]
        if rows and rows[-1][:2] + rows[-1][4:] == [pump, name, *levels]:
            rows[-1][3] = end
        else:
            rows.append([pump, name, begin, end, *levels])
    more = ["Speed"] * has_speeds + ["Days"] * ("days" in table)
    return ["Pump", "Tank", "From", "Until", "Starts, m", "Stops, m", *more], rows


def _format_wear_rows(found: "LongRun") -> dict[str, TextTable]:
    theirs = "Under the file's controls"
    return {
        "Starts": (
            ["Pump", "Starts a day", theirs],
            [[k, f"{n:.1f}", f"{found.baseline_starts_a_day[k]:.1f}"] for k, n in found.starts_a_day.items()],
        ),
        "Turnover": (
            ["Tank", "Turnover a day", theirs],
            [
                [k, f"{n:.0%}", f"{found.baseline_turnover_a_day[k]:.0%}"]
                for k, n in found.turnover_a_day.items()
            ],
        ),
    }


def _list_long_run_figures(found: "LongRun", money: Callable[[float], str]) -> Iterator[tuple[str, str]]:
    saving = "none is given, since the file's own controls fail"
    if found.saving:
        interval = f" ({found.saving.low:z.1%} to {found.saving.high:z.1%})" * (
            found.saving.low < found.saving.high
        )
        saving = f"{found.saving.estimate:z.1%}{interval} over {found.days:,} days"
    yield "Long-run saving", saving
    starts = (f"{sum(own.values()):.1f}" for own in (found.starts_a_day, found.baseline_starts_a_day))
    for title, (ours, theirs) in (
        ("Cost a day", map(money, (found.cost_a_day, found.baseline_cost_a_day))),
        (
            "Days in service",
            (f"{share:.1%}" for share in (found.days_in_service, found.baseline_days_in_service)),
        ),
        ("Starts a day", starts),
    ):
        yield title, f"{ours}; {theirs} under the file's controls"


def _list_epanet_figures(plan: PlanTables, money: Callable[[float], str]) -> Iterator[tuple[str, str]]:
    if plan.epanet and plan.epanet.cost is not None:
        difference = f" ({abs(plan.epanet.cost / plan.cost - 1):.3%} from ours)" if plan.cost else ""
        yield "Cost in EPANET", money(plan.epanet.cost) + difference
    if own := plan.baseline:
        faults = join_first_few(own.violations, MAX_BASELINE_FAULTS, "; ")
        cost = "cost unknown" if own.cost is None else money(own.cost)
        yield "The file's controls", f"{cost}, but {faults}" if faults else cost
        yield from _list_saving_figures(plan, own, money)
        yield from _list_service_figures(plan.epanet, own)


def format_step_rows(plan: PlanTables) -> TextTable:
    """A header, and a row for each step."""
    steps = plan.steps
    schedule = plan.schedule
    case = plan.case
    elapsed_s = (steps.index - steps.index[0]).total_seconds()
    columns = {"Start": [case.horizon.label(seconds / case.horizon.step_s) for seconds in elapsed_s]}
    columns["Price"] = [f"{price:.4g}" for price in steps["price_per_kwh"]]
    for title, flows in (("Inflow", case.inflows), ("Demand", case.demands)):
        if flows:
            columns[f"{title} m3/h"] = [f"{flow:,.0f}" for flow in steps[f"{title.lower()}_m3h"]]
    columns["Running"] = [
        " ".join(str(name) if value == 1 else f"{name}@{value:.3g}" for name, value in row.items() if value)
        or "-"
        for _, row in schedule.iterrows()
    ]
    columns["Cost"] = [f"{cost + 0.0:,.2f}" for cost in steps["cost"]]
    for tank, level_m in plan.levels_m.items():
        columns[f"{tank} m, at end"] = [f"{level:z.2f}" for level in level_m.iloc[1:]]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _list_cost_figures(plan: PlanTables) -> Iterator[tuple[str, str]]:
    if plan.cost is not None:
        yield "Cost", f"{plan._format_money(plan.cost)} for {plan.energy_kwh:,.0f} kWh"
    parts = plan.cost_parts
    if parts and plan.cost is not None and "risk_premium" in parts:
        mean = f"{plan.cost - parts['risk_premium']:,.2f} at the mean prices"
        yield (
            f"CVaR at {plan.case.risk.cvar_level:g}",
            f"that cost is {mean}, and a premium of {parts['risk_premium']:,.2f}",
        )
    if parts and (parts["starts"] or plan._problem.billing.peaks or "water" in parts):
        words = {key: key for key in ("energy", "water", "starts")} | {
            "peak": f"a peak of {plan.peak_kw:,.1f} kW"
        }
        yield (
            "Of which",
            ", ".join(f"{parts[key]:,.2f} for {text}" for key, text in words.items() if key in parts),
        )


def make_view(plan: PlanTables) -> PlanView:
    if plan.long_run:
        figures = list(_list_long_run_figures(plan.long_run, plan._format_money))
        figures += [("Cost of the horizon", text) for _, text in list(_list_cost_figures(plan))[:1]]
    else:
        figures = [*_list_cost_figures(plan), *_list_epanet_figures(plan, plan._format_money)]
    warnings = [f"{text[0].upper()}{text[1:]}." for text in plan.violations]
    if plan.epanet:
        warnings += [f"EPANET warns that, {text}." for text in plan.epanet.warnings]
    tables = {} if plan.cost is None else {"Schedule": format_step_rows(plan)}
    if plan.triggers is not None:
        header, rows = tables.pop("Schedule")
        shown = [k for k, title in enumerate(header) if title != "Running"]
        tables |= {"Trigger levels": _format_trigger_rows(plan)} if len(plan.triggers) else {}
        if plan.long_run:
            tables |= _format_wear_rows(plan.long_run)
        else:
            tables["Steps"] = [header[k] for k in shown], [[row[k] for k in shown] for row in rows]
    if plan.cost is not None and (plan.case.tariff.rates or plan.case.tariff.has_monthly_terms):
        tables["Bill"] = format_bill_rows(plan.bill)
    others = [warning for warning in plan.warnings if warning != plan._headline]
    return PlanView(
        figures, [*warnings, *others], tables, first_table="Trigger levels", headline=plan._headline
    )
