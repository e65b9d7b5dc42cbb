"""`stochopt fit`."""

import json
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.output import Json, print_json, tell


class Kind(StrEnum):
    pump = "pump"
    pipe = "pipe"
    valve = "valve"
    station = "station"


def _sort_by_quantity(texts: list[str] | None, flag: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        quantity, sign, value = text.partition("=")
        if not sign or (quantity := quantity.strip().lower()) in pairs:
            raise InputError(f"{flag} {text}: name each quantity once, such as {flag} flow={example}")
        pairs[quantity] = value.strip()
    return pairs


def _check_copy(out: Path, inputs: list[Path]) -> None:
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a case file's name should end in .toml")
    if os.path.exists(out) and any(os.path.exists(path) and out.samefile(path) for path in inputs):  # noqa: PTH110
        raise InputError(f"{out}: the copy would overwrite this input; choose another --out")


def fit(
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help="pump, pipe, valve or station.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Measurements, a row a point.")],
    column: Annotated[
        list[str] | None,
        Option(
            metavar="QUANTITY=NAME", help="The column of flow, head, power, efficiency, speed or opening."
        ),
    ] = None,
    unit: Annotated[list[str] | None, Option(metavar="QUANTITY=UNIT", help="Such as head=bar.")] = None,
    flow_relative_sd: Annotated[
        float, Option(metavar="SHARE", help="The flow meter's error, such as 0.02.")
    ] = 0,
    flow_sd_m3h: Annotated[float, Option(metavar="M3H", help="Its error at any flow; the two add.")] = 0,
    rated_speed: Annotated[
        float | None, Option(metavar="N", help="In the unit of the column of speeds.")
    ] = None,
    period_hours: Annotated[
        float | None, Option(metavar="HOURS", help="The time that a row of m3 or kWh covers.")
    ] = None,
    linear: Annotated[bool, Option("--linear", help="Fit a loss in proportion to the flow.")] = False,
    case: Annotated[
        str | None, Option("--case", metavar="CASE", help="A case to copy with the fit in it.")
    ] = None,
    link_id: Annotated[
        str | None, Option("--id", metavar="ID", help="Its pump, pipe or valve to change.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="CASE.toml", help="Where the copy goes.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, if it is unclear.")] = None,
    zone: Annotated[str | None, Option(metavar="LABEL", help="Use only the rows with this label.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The code page, such as cp1250.")] = None,
    as_json: Json = False,
) -> None:
    """Estimate a pump's curves, a resistance or a station's energy curve, with their errors."""
    from stochopt.fitting import api as fits
    from stochopt.io.case_files import bundled_cases, find_bundled_file, load, save

    if any((case, link_id, out)) and not (case and link_id and out):
        raise InputError("--case, --id and --out go together; give all three or none")
    if case and out:
        _check_copy(out, [file, find_bundled_file(case) if case in bundled_cases() else Path(case)])
    result = fits.fit(
        kind.value,
        file,
        columns=_sort_by_quantity(column, "--column", "FT101"),
        units=_sort_by_quantity(unit, "--unit", "l/s"),
        flow_relative_sd=flow_relative_sd,
        flow_sd_m3h=flow_sd_m3h,
        rated_speed=rated_speed,
        period_hours=period_hours,
        linear=linear,
        decimal=decimal,
        zone=zone,
        sheet=sheet,
        encoding=encoding,
    )
    for note in result.notes:
        tell(f"Note: {note}")
    if case and link_id and out:
        save(result.applied_to(load(case), link_id), out)
        tell(f"Wrote {out}.")
    if as_json:
        print_json(result.summary() | ({"path": str(out)} if out else {}))
        return
    low_m3h, high_m3h = result.flow_range_m3h
    print(f"# {result.points:,} points, from {low_m3h:.5g} to {high_m3h:.5g} m3/h")
    for name, curve in result.curves.items():
        print(f"# {name}: a measurement's standard deviation is {curve.residual_sd:.3g}")
    # In full: a rounded covariance of correlated terms may no longer be positive semidefinite.
    for key, value in result.keys.items():
        print(f"{key} = {json.dumps(value)}")
