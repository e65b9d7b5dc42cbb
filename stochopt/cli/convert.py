"""`stochopt convert`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from formulations.errors import InputError
from stochopt.cli.output import Json, print_json


def convert(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A folder of Bonvin, Demassey and Lodi's files.")
    ],
    out: Annotated[Path, Option(metavar="CASE.toml", help="The case file to write.")],
    steps: Annotated[int, Option(metavar="N", help="Steps in the day: 12, 24 or 48.")] = 24,
    day: Annotated[int, Option(metavar="D", help="The day of the folder's profile, from 1.")] = 1,
    as_json: Json = False,
) -> None:
    """Turn a benchmark instance into an ordinary case file."""
    from stochopt.io.bdl import read_bdl
    from stochopt.io.case_files import save

    if not source.is_dir():
        raise InputError(f"{source}: not a folder; give the one that holds Pump.csv, Pipe.csv and the rest")
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a case file's name should end in .toml")
    case = read_bdl(source, steps, day)
    save(case, out)
    counts = {table: len(getattr(case, table)) for table in ("tanks", "pumps", "pipes", "valves")}
    if as_json:
        print_json({"name": case.name, "path": str(out), "steps": steps, **counts})
    else:
        print(f"{out}: {steps} steps, " + ", ".join(f"{count} {table}" for table, count in counts.items()))
