"""`stochopt cases`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from formulations.common.errors import InputError
from stochopt.cli.output import Json, print_json


def cases(
    name: Annotated[str | None, typer.Argument(help="A bundled case to show or copy.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Copy the case into this folder.")] = None,
    as_json: Json = False,
) -> None:
    """List the bundled cases, or copy one out to edit."""
    from stochopt.io.case_files import LIMIT_MB, bundled_cases, find_bundled_file, load
    from stochopt.io.files import read_bytes, write_atomically

    if name is None:
        if out is not None:
            raise InputError(f"name the case to copy: one of {', '.join(bundled_cases())}")
        loaded = {bundled: load(bundled) for bundled in bundled_cases()}
        rows = [
            {"name": key, "kind": case.kind, "description": case.description} for key, case in loaded.items()
        ]
        if as_json:
            print_json({"cases": rows})
        else:
            print("\n".join("{name} ({kind})\n    {description}".format(**row) for row in rows))
        return
    content = find_bundled_file(name).read_bytes()
    if out is None:
        print_json({"name": name, "toml": content.decode()}) if as_json else print(content.decode(), end="")
        return
    copy = out / f"{name}.toml"
    if os.path.isfile(copy) and read_bytes(copy, LIMIT_MB) != content:  # noqa: PTH113
        raise InputError(f"{copy}: exists and has been edited; move it, or choose another --out")
    write_atomically({copy: content})
    print_json({"name": name, "path": str(copy)}) if as_json else print(copy)
