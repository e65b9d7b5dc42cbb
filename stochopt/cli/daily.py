"""`stochopt daily`."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import with_flags
from stochopt.cli.flags.logs import sort_by_name
from stochopt.cli.flags.search import Margins
from stochopt.cli.flags.together import SolveFlags
from stochopt.cli.output import Json, show_progress
from stochopt.cli.plans import SolverName, check_out, deliver_plan


@dataclass(frozen=True, kw_only=True)
class DailyFlags(SolveFlags):
    title = "The daily job"
    state: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="An export with the levels and pumps (--history); repeatable."),
    ] = None
    state_column: Annotated[
        list[str] | None, Option(metavar="ID=NAME", help="The column of a tank or pump; repeatable.")
    ] = None
    max_age: Annotated[float, Option(metavar="MINUTES", help="How old the last state may be.")] = 120
    prices_published: Annotated[
        str | None,
        Option(metavar="HH:MM", help="To replay a past day: when the next day's --prices came out."),
    ] = None
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the plan here, once any earlier one is moved away.")
    ] = None

    @property
    def files(self) -> list[Path]:
        return [*super().files, *(self.state or ())]

    def surroundings(self) -> AbstractContextManager[None]:
        """Whatever fails from here on, the folder holds no earlier day's schedule."""
        if self.out is not None:
            from stochopt.api.daily import put_away_plan

            put_away_plan(self.out, self.files)
        return super().surroundings()


@with_flags(DailyFlags, without=["records", "days", "level", "running", "resting"])
def daily(
    flags: DailyFlags, solver: SolverName = None, margins: Margins = None, as_json: Json = False
) -> None:
    """Plan from the last rows of an export, now or at --start, until the known prices end."""
    from stochopt.api.daily import daily

    if not (state := flags.state or flags.history):
        raise InputError("give the export with the tanks' levels as --state FILE")
    with show_progress() as progress:
        case = flags.load_case()
        check_out(flags.out, case, flags.files)
        plan = daily(
            case,
            state,
            now=flags.start,
            max_age_minutes=flags.max_age,
            state_columns=sort_by_name(flags.state_column, "--state-column", "T1=LT101", fold=False),
            prices_published_at=flags.prices_published,
            decimal=flags.decimal,
            day_first=flags.day_first,
            encoding=flags.encoding,
            solver=solver,
            margins=margins,
            progress=progress,
            **flags.limits,
            **flags.arguments(case),
        )
    deliver_plan(plan, flags.out, as_json)
