"""`stochopt solve` and `stochopt check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from stochopt.cli.options import CaseFlags, with_case_flags
from stochopt.cli.output import Json, deliver, progress_display, result_console

if TYPE_CHECKING:
    from formulations.pumping.case import Case
    from formulations.system import SystemCase
    from stochopt.plan import Plan
    from stochopt.systems.plan import SystemPlan

EXIT_CODES = {"infeasible": 3, "no_solution": 4}

Out = Annotated[Path | None, Option(metavar="DIR", help="Write the result, tables, plot and report here.")]
Scenarios = Annotated[int | None, Option(metavar="N", help="The sample size of scenarios and cvar.")]


def _check_out(out: Path | None, case: "Case | SystemCase", inputs: list[Path]) -> None:
    if out is not None:
        from formulations.system import SystemCase
        from stochopt.io.files import check_output_folder
        from stochopt.kinds import system_class
        from stochopt.reports.folder import FILE_NAMES, file_names

        names = file_names(system_class(case).table_names) if isinstance(case, SystemCase) else FILE_NAMES
        check_output_folder(out, names, inputs)


def _deliver(plan: "Plan | SystemPlan", out: Path | None, as_json: bool) -> None:
    from stochopt.reports.summary import warnings_of
    from stochopt.reports.terminal import print_plan

    deliver(plan, lambda: print_plan(plan, result_console()), warnings_of(plan), out, as_json)
    raise typer.Exit(EXIT_CODES.get(plan.status, 0))


@with_case_flags
def solve(
    flags: CaseFlags,
    solver: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="bnb (the default for pumping), milp, highs, scip...; see `stochopt solvers`.",
        ),
    ] = None,
    time_limit: Annotated[float, Option(metavar="S", help="Seconds to search for.")] = 30.0,
    node_limit: Annotated[
        int | None, Option(metavar="N", help="Stop bnb after this many nodes, repeatably.")
    ] = None,
    off_grid: Annotated[
        bool, Option("--off-grid", help="Let pumps switch between steps, as a last stage.")
    ] = False,
    polish: Annotated[
        bool, Option("--polish", help="Tune speeds and openings with Ipopt afterwards.")
    ] = False,
    scenarios: Scenarios = None,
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
    case = flags.load_any_case()
    if no_level_extremes:
        if case.kind != "pumping":
            raise case.refusal("--no-level-extremes")
        case = case.changed(rules=case.rules.changed(level_extremes=()))
    _check_out(out, case, flags.files)
    from stochopt import api

    with progress_display() as progress:
        arguments = flags.arguments(case)
        arguments["outages"] = outages
        plan = api.solve(
            case,
            solver=solver,
            time_limit_s=time_limit,
            node_limit=node_limit,
            off_grid=off_grid,
            polish=polish,
            scenarios=scenarios,
            progress=progress,
            **arguments,
        )
    _deliver(plan, out, as_json)


@with_case_flags
def check(
    flags: CaseFlags,
    schedule: Annotated[
        Path,
        typer.Argument(metavar="SCHEDULE.csv", help="A row a step and a column a pump; or a result.json."),
    ],
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Show the cost, levels and reliability of any schedule."""
    case = flags.load_case()
    _check_out(out, case, [*flags.files, schedule])
    from stochopt import api

    with progress_display() as progress:
        plan = api.check(case, schedule, encoding=flags.encoding, progress=progress, **flags.arguments(case))
    _deliver(plan, out, as_json)
