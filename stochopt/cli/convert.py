"""`stochopt convert`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.epanet import Service, with_service
from stochopt.cli.flags.prices import Bands, with_bands
from stochopt.cli.output import Json, print_json, tell


def convert(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="An .inp file, or a folder of Bonvin, Demassey and Lodi's files."
        ),
    ],
    out: Annotated[Path, Option(metavar="CASE.toml", help="The case file to write.")],
    steps: Annotated[
        int | None, Option(metavar="N", help="For a folder: 12, 24 (default) or 48 steps.")
    ] = None,
    day: Annotated[int | None, Option(metavar="D", help="The day of the folder's profile, from 1.")] = None,
    band: Bands = None,
    service: Service = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The .inp file's code page.")] = None,
    as_json: Json = False,
) -> None:
    """Turn an EPANET network or a benchmark instance into an ordinary case file."""
    from stochopt.io.bdl import read_bdl
    from stochopt.io.case_files import load, save

    from_epanet = source.suffix.lower() == ".inp"
    if not (from_epanet or source.is_dir()):
        raise InputError(
            f"{source}: not a folder or an .inp file; give the folder that holds Pump.csv and the rest"
        )
    if from_epanet and (steps, day) != (None, None):
        raise InputError("--steps and --day belong to a benchmark folder; an .inp file has its own duration")
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a case file's name should end in .toml")
    case = (
        load(source, encoding=encoding)
        if from_epanet
        else read_bdl(source, 24 if steps is None else steps, 1 if day is None else day)
    )
    case = with_service(with_bands(case, band), service)
    notes = list[str]()
    if from_epanet:
        from stochopt.io.epanet.conversion import without_epanet

        plain, notes = without_epanet(case)
        case.require_prices()
        case = plain
    save(case, out)
    steps = case.horizon.steps
    for note in notes:
        tell(f"Note: {note}")
    counts = {table: len(getattr(case, table)) for table in ("tanks", "pumps", "pipes", "valves")}
    if as_json:
        print_json({"name": case.name, "path": str(out), "steps": steps, **counts, "notes": notes})
    else:
        print(f"{out}: {steps} steps, " + ", ".join(f"{count} {table}" for table, count in counts.items()))
