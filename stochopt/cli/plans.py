"""`stochopt solve` and `stochopt check`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import stochopt
from formulations.common.errors import InputError
from stochopt.cli.flags.groups import spell_flag, with_flags
from stochopt.cli.flags.logs import LogColumns, RatedSpeed
from stochopt.cli.flags.search import Margins
from stochopt.cli.flags.together import InputFlags, SolveFlags
from stochopt.cli.output import Json, deliver, make_result_console, print_table, show_progress
from stochopt.runtime.exit_codes import BY_STATUS

if TYPE_CHECKING:
    from formulations.kinds import AnyCase
    from stochopt.planning.plan import BasePlan

Out = Annotated[Path | None, Option(metavar="DIR", help="Write the result, tables, plot and report here.")]
SolverName = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="bnb (the default for pumping), triggers, milp, highs..., or module:Class; see `stochopt solvers`.",
    ),
]


def check_out(out: Path | None, case: "AnyCase", inputs: list[Path]) -> None:
    if out is not None:
        from stochopt.api.kinds import find_system_class
        from stochopt.io.files import check_output_folder

        check_output_folder(out, find_system_class(case).list_file_names(), inputs)


def deliver_plan(plan: "BasePlan", out: Path | None, as_json: bool) -> None:
    from stochopt.cli.terminal import print_plan

    view = plan._describe()
    warnings = view.headline_and_warnings if as_json else view.warnings
    deliver(plan, lambda: print_plan(plan.case.name, view, make_result_console()), warnings, out, as_json)
    raise typer.Exit(BY_STATUS.get(plan.status, 0))


@with_flags(SolveFlags)
def solve(
    flags: SolveFlags,
    solver: SolverName = None,
    margins: Margins = None,
    no_level_extremes: Annotated[
        bool, Option("--no-level-extremes", help="Ignore the level extremes.")
    ] = False,
    outages: Annotated[
        bool, Option("--outages", help="Add a routing case's table of single outages.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find the cheapest schedule that keeps the system within its limits."""
    from stochopt.runtime.budget import count_loading

    with count_loading(), show_progress() as progress:
        case = flags.load_any_case()
        if no_level_extremes:
            if case.kind != "pumping":
                raise case.make_refusal("--no-level-extremes")
            case = case.changed(rules=case.rules.changed(level_extremes=()))
        check_out(out, case, flags.files)
        plan = stochopt.solve(
            case,
            solver=solver,
            margins=margins,
            outages=outages,
            progress=progress,
            **flags.limits,
            **flags.arguments(case),
        )
    deliver_plan(plan, out, as_json)


def _check_log(
    flags: InputFlags,
    path: Path | None,
    columns: list[str] | None,
    rated_speed: float | None,
    out: Path | None,
    as_json: bool,
) -> None:
    from stochopt.api.log_check import LogCheck, check_log

    for name in (
        "history",
        "forecast",
        "truth",
        "prices",
        "price_history",
        "tariff",
        "band",
        "generation",
        "other_load",
        "export_price",
        "samples",
        "alpha",
        "risk",
        "column",
    ):
        if getattr(flags, name):
            raise InputError(
                f"a log is replayed on its own inflow, for its energy; leave out {spell_flag(name)}"
            )
    days = flags.count_whole_days("a replay")
    case = replace(flags, days=None).load_case()
    LogCheck._check_folder(out, [*flags.files, path])
    log = flags.read_log(case, path, columns, rated_speed)
    assert log
    found = check_log(case, log, days=days)
    deliver(found, lambda: print_table(*found._format_rows(), left=1), (), out, as_json)


@with_flags(InputFlags, without=["records"])
def check(
    flags: InputFlags,
    schedule: Annotated[
        Path | None,
        typer.Argument(metavar="SCHEDULE.csv", help="A row a step and a column a pump; or a result.json."),
    ] = None,
    recorded: Annotated[
        Path | None, Option(metavar="FILE", help="A station's log to replay, in place of a schedule.")
    ] = None,
    log_column: LogColumns = None,
    rated_speed: RatedSpeed = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Show the cost, levels and reliability of any schedule, or how the model replays a log."""
    if (schedule is None) == (recorded is None):
        raise InputError("give either a SCHEDULE.csv or --recorded FILE")
    if schedule is None:
        _check_log(flags, recorded, log_column, rated_speed, out, as_json)
        return
    if log_column or rated_speed is not None:
        raise InputError("--log-column and --rated-speed need --recorded FILE")
    case = flags.load_any_case()
    check_out(out, case, [*flags.files, schedule])

    with show_progress() as progress:
        plan = stochopt.check(
            case, schedule, encoding=flags.encoding, progress=progress, **flags.arguments(case)
        )
    deliver_plan(plan, out, as_json)
