"""`stochopt inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import stochopt
from stochopt.cli.output import Json, deliver, print_table

if TYPE_CHECKING:
    from stochopt.api.inspection import Inspection

MAX_LISTED_GAPS = 5


def _show(found: "Inspection") -> None:
    for title, fact in found._list_facts():
        print(f"{title:<6} {fact}")
    rows = [
        [
            str(name),
            *map(str, row[:3]),
            *(f"{count:,}" for count in row[3:5]),
            *(f"{value:,.5g}" for value in row[5:]),
        ]
        for name, *row in found.columns.itertuples()
    ]
    header = [
        "Column",
        "Read as",
        "Named unit",
        "Unit",
        "Values",
        "Gaps",
        "Gap hours",
        "Least",
        "Mean",
        "Highest",
    ]
    print_table(header, rows, left=4)
    longest = found.gaps.loc[(found.gaps["start"] - found.gaps["end"]).sort_values(kind="stable").index]
    for name, start, end in longest.head(MAX_LISTED_GAPS).itertuples(index=False):
        print(f"Gap in {name!r} from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}")
    if len(longest) > MAX_LISTED_GAPS:
        print(f"Those are the longest of {len(longest):,} gaps.")


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of values by time.")],
    column: Annotated[
        list[str] | None, Option(metavar="NAME", help="A column to read (all); repeatable.")
    ] = None,
    kind: Annotated[
        str | None, Option(metavar="flow|price", help="Read them as a history, or as prices.")
    ] = None,
    unit: Annotated[
        str | None,
        Option("--unit", "--flow-unit", "--price-unit", metavar="UNIT", help="Such as L/s or MWh."),
    ] = None,
    timezone: Annotated[str, Option(metavar="ZONE", help="The zone of times that name none.")] = "UTC",
    stamps: Annotated[
        str | None, Option(metavar="start|end", help="Which end of its interval a time marks.")
    ] = None,
    zone: Annotated[
        str | None, Option(metavar="LABEL", help="The rows to keep, if it has several series.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The code page, such as cp1250.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, if it is unclear.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="The dates, if unclear.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the values and their plot here.")] = None,
    as_json: Json = False,
) -> None:
    """Show how a table is read: its columns, units, zone, step, range and gaps."""
    stochopt.Inspection._check_folder(out, [file])
    found = stochopt.inspect_table(
        file,
        column,
        kind=kind,
        timezone=timezone,
        unit=unit,
        decimal=decimal,
        day_first=day_first,
        zone=zone,
        sheet=sheet,
        encoding=encoding,
        stamps=stamps,
    )
    deliver(found, lambda: _show(found), (), out, as_json)
