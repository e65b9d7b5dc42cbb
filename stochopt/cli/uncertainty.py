"""`stochopt value` and `stochopt scenarios`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import stochopt
from formulations.common.errors import InputError
from stochopt.cli.flags.groups import with_flags
from stochopt.cli.flags.together import InputFlags
from stochopt.cli.output import Json, deliver, print_json, print_table, show_progress, tell

_WITHOUT_A_CHANCE_CONSTRAINT = ("truth", "alpha", "risk", "objective", "records")


@with_flags(InputFlags, without=_WITHOUT_A_CHANCE_CONSTRAINT)
def value(
    flags: InputFlags,
    violation_price: Annotated[float, Option(metavar="PRICE", help="For each m3 that is spilled or short.")],
    final_price: Annotated[
        float | None, Option(metavar="PRICE", help="For each m3 by which a final level is missed (the same).")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the result, table and plot here.")] = None,
    as_json: Json = False,
) -> None:
    """Find what recourse and perfect information are worth, beside the plan for the mean values."""
    from stochopt.control.value.result import TITLES, Valuation

    case = flags.load_case()
    Valuation._check_folder(out, flags.files)
    with show_progress() as progress:
        arguments = flags.arguments(case)
        found = stochopt.value(case, violation_price, final_price=final_price, progress=progress, **arguments)
    from stochopt.reports.text import label_money

    header = ["Figure", "", label_money("Estimate", found.case.tariff.currency), "95% from", "to"]
    header += ["Of which operation", "violations", "final level"]
    cells = found.table.map(lambda figure: f"{figure:z,.2f}", na_action="ignore").fillna("")
    rows = [[title, name.upper(), *cells.loc[name]] for name, title in TITLES.items()]
    deliver(found, lambda: print_table(header, rows, left=2), [], out, as_json)


@with_flags(InputFlags, without=[*_WITHOUT_A_CHANCE_CONSTRAINT, "samples"])
def scenarios(
    flags: InputFlags,
    count: Annotated[int, Option(metavar="N", help="How many to draw.")] = 1_000,
    schedule: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A schedule to cost on every scenario; repeatable.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the scenarios, and any costs, here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Draw scenarios of a case's flows, parameters and prices, and cost schedules on them."""
    from stochopt.forecasts.scenario_set import ScenarioSet
    from stochopt.reports.text import format_table_rows

    case = flags.load_case()
    ScenarioSet._check_folder(out, [*flags.files, *(schedule or ())])
    if not (out or schedule):
        raise InputError("give --out DIR for the scenarios, or --schedule FILE to cost on them")
    with show_progress():
        drawn = stochopt.draw_scenarios(case, count, **flags.arguments(case))
        costs = stochopt.cost_schedules({str(path): path for path in schedule}, drawn) if schedule else None
    if out is not None:
        drawn.save(out, costs)
    if as_json:
        print_json(drawn.summary() | (costs.summary() if costs else {}))
    elif costs:
        print_table(*format_table_rows(costs.table), left=1)
    for note in drawn.notes:
        tell(f"Note: {note}")
    for name, violations in costs.violations.items() if costs else ():
        if violations:
            tell(f"{name}: even at the mean flows, {violations[0]}.")
    if out is not None:
        tell(f"Saved in {out}")
