"""`stochopt backtest` and `stochopt validate`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import split_names, with_flags
from stochopt.cli.flags.history import SETTINGS
from stochopt.cli.flags.logs import LogColumns, RatedSpeed
from stochopt.cli.flags.recourse import Branching, BranchSteps, MemorySteps, RecourseShape, WholeSteps
from stochopt.cli.flags.search import Margins
from stochopt.cli.flags.together import InputFlags
from stochopt.cli.output import Json, deliver, print_table, show_progress

if TYPE_CHECKING:
    from stochopt.control.result import Backtest

Names = Annotated[
    list[str] | None,
    Option(
        "--controller",
        metavar="NAME",
        help="threshold, open-loop, mpc, policy, foresight, tree, affine, plan, module:Class; "
        "baseline, triggers (.inp).",
    ),
]
Published = Annotated[
    str | None,
    Option(
        metavar="HH:MM|ahead",
        help="When the next day's --prices come out (13:00), or that all are known ahead.",
    ),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the result, tables and plots here.")]


def _run(
    flags: InputFlags,
    function: Callable[..., "Backtest"],
    names: list[str] | None,
    published: str | None,
    out: Path | None,
    as_json: bool,
    log: Path | None = None,
) -> None:
    from stochopt.control.report import backtest_rows, backtest_warnings, format_more_tables
    from stochopt.control.result import Backtest

    case = flags.load_case()
    if published and not flags.prices:
        raise InputError("--prices-published needs --prices FILE")
    Backtest._check_folder(out, [*flags.files, log])
    with show_progress() as progress:
        found = function(
            case,
            names and split_names(names),
            prices_published_at=None if published == "ahead" else published or "13:00",
            progress=progress,
            **flags.arguments(case),
        )

    def show() -> None:
        print_table(*backtest_rows(found), left=1)
        for heading, table in format_more_tables(found).items():
            print(heading)
            print_table(*table, left=1 if found.validation else 2)

    deliver(found, show, backtest_warnings(found), out, as_json)


@with_flags(
    InputFlags,
    without=["records", "forecast", "truth", "samples", "price_history", "price_error", "price_error_hours"],
)
def backtest(
    flags: InputFlags,
    names: Names = None,
    prices_published: Published = None,
    recorded: Annotated[
        Path | None, Option(metavar="FILE", help="The station's own log, to compare with.")
    ] = None,
    log_column: LogColumns = None,
    rated_speed: RatedSpeed = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run controllers in closed loop on a measured history, for --days or until the data end."""
    if not (flags.history or recorded):
        raise InputError(
            "a backtest needs --history FILE; `stochopt validate` runs controllers on random flows"
        )
    days = flags.count_whole_days("a backtest")

    def run(case: Any, entries: Any, **keys: Any) -> "Backtest":
        from stochopt.control import api

        log = flags.read_log(case, recorded, log_column, rated_speed)
        if log and not flags.history:
            keys["forecast_settings"] = flags.settings(case.horizon.timezone)
        return api.backtest(case, entries, days=days, recorded=log, **keys)

    # Without --history, the flags that go with it are those of the log's inflow.
    of_the_log: dict[str, Any] = {} if flags.history else dict.fromkeys(("sheet", "zone", *SETTINGS))
    _run(replace(flags, days=None, **of_the_log), run, names, prices_published, out, as_json, recorded)


@with_flags(InputFlags, without=["records"])
def validate(
    flags: InputFlags,
    names: Names = None,
    prices_published: Published = None,
    branching: Branching = None,
    branch_steps: BranchSteps = None,
    whole_steps: WholeSteps = False,
    memory_steps: MemorySteps = None,
    margins: Margins = None,
    bound: Annotated[
        bool, Option("--bound", help="Add a cost that no controller can beat, and the gaps.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find the reliability and expected cost of controllers by Monte Carlo, and the policy's table."""
    from stochopt.control.api import validate_controllers

    shape = RecourseShape(branching, branch_steps, whole_steps, memory_steps)
    shaped = shape.list_shaped(split_names(names))

    def run(
        case: Any, entries: Any, *, prices_published_at: str | None, progress: Any, **arguments: Any
    ) -> "Backtest":
        believed = {key: value for key, value in arguments.items() if key != "truth"} | {"margins": margins}
        policies = {name: shape.formulate(name, case, believed).solve(progress=progress) for name in shaped}
        is_spent = bool(shaped) and not {"plan", "tree", "affine"} & set(entries) - set(shaped)
        entries = entries and [policies.get(name, name) for name in entries]
        return validate_controllers(
            case,
            entries,
            prices_published_at=prices_published_at,
            progress=progress,
            margins=None if is_spent else margins,
            bound=bound,
            **arguments,
        )

    _run(flags, run, names, prices_published, out, as_json)
