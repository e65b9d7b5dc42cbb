"""`stochopt fit`."""

import json
import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.logs import RatedSpeed, sort_by_name
from stochopt.cli.output import Json, print_json, print_table, tell

if TYPE_CHECKING:
    from stochopt.fitting.log_fit import LogFit


class Kind(StrEnum):
    pump = "pump"
    pipe = "pipe"
    valve = "valve"
    station = "station"
    log = "log"


def _check_copy(out: Path, inputs: list[Path]) -> None:
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a case file's name should end in .toml")
    if os.path.exists(out) and any(os.path.exists(path) and out.samefile(path) for path in inputs):  # noqa: PTH110
        raise InputError(f"{out}: the copy would overwrite this input; choose another --out")


def _write_copy(case: Any, original: Path | None, out: Path, more: dict[str, bytes]) -> None:
    from stochopt.io.case_edits import encode_edited_case
    from stochopt.io.case_files import encode_case
    from stochopt.io.outputs import write_outputs

    files = {out.name: encode_edited_case(case, original) if original else encode_case(case)} | more
    write_outputs(out.parent, files)
    tell(f"Wrote {' and '.join(str(out.with_name(name)) for name in files)}.")


def _deliver_log_fit(fitted: "LogFit", original: Path | None, out: Path | None, as_json: bool) -> None:
    from stochopt.reports.files import encode_picture

    for note in fitted.notes:
        tell(f"Note: {note}")
    if out:
        _write_copy(fitted.case, original, out, {f"{out.stem}-fit.png": encode_picture(fitted.plot())})
    if as_json:
        print_json(fitted.summary() | ({"path": str(out)} if out else {}))
        return
    rows = [
        [pump, givers, f"{count:,}", *(f"{error:.1%}" if count else "-" for error in errors)]
        for pump, count, givers, *errors in fitted.pumps.itertuples()
    ]
    print_table(["Pump", "Fitted to", "Its rows", "Flow's RMS error", "Power's RMS error"], rows, left=2)


def fit(
    kind: Annotated[
        Kind, typer.Argument(metavar="KIND", help="pump, pipe, valve, station, or a whole station's log.")
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Measurements, a row a point.")],
    column: Annotated[
        list[str] | None,
        Option(
            "--column",
            "--log-column",
            metavar="QUANTITY=NAME",
            help="The column of flow, head, power, efficiency, speed or opening.",
        ),
    ] = None,
    unit: Annotated[list[str] | None, Option(metavar="QUANTITY=UNIT", help="Such as head=bar.")] = None,
    flow_relative_sd: Annotated[
        float, Option(metavar="SHARE", help="The flow meter's error, such as 0.02.")
    ] = 0,
    flow_sd_m3h: Annotated[float, Option(metavar="M3H", help="Its error at any flow; the two add.")] = 0,
    rated_speed: RatedSpeed = None,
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
    volumes: Annotated[
        Path | None, Option(metavar="FILE", help="For a log: the tank's levels and volumes.")
    ] = None,
    outlet_head: Annotated[
        float | None, Option(metavar="METRES", help="For a log without --case: where its pumps lift to.")
    ] = None,
    like: Annotated[
        list[str] | None, Option(metavar="PUMP=OTHER", help="For a log: a pump that shares another's kind.")
    ] = None,
    pool: Annotated[
        bool, Option("--pool", help="For a log: give all pumps of a kind the same curves.")
    ] = False,
    start: Annotated[str | None, Option(metavar="TIME", help="For a log: the first row to use.")] = None,
    until: Annotated[
        str | None, Option(metavar="TIME", help="For a log: the time from which no row is used.")
    ] = None,
    timezone: Annotated[str | None, Option(metavar="ZONE", help="For a log: the zone of its times.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="For a log: its dates, if unclear.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Estimate a pump's curves, a resistance or a station's energy curve, or a whole case from a log."""
    from stochopt.fitting import api as fits
    from stochopt.io.case_files import bundled_cases, find_bundled_file, load

    original = None if case is None else find_bundled_file(case) if case in bundled_cases() else Path(case)
    if out:
        _check_copy(out, list(filter(None, [file, original, volumes])))
    columns = sort_by_name(column, "--column", "flow=FT101")
    for_a_log = {
        "volumes": volumes,
        "outlet-head": outlet_head,
        "like": like,
        "pool": pool,
        "start": start,
        "until": until,
        "timezone": timezone,
        "day-first": day_first,
    }
    for_points = {
        "unit": unit,
        "flow-relative-sd": flow_relative_sd,
        "flow-sd-m3h": flow_sd_m3h,
        "period-hours": period_hours,
        "linear": linear,
        "id": link_id,
    }
    if unused := [name for name, value in (for_points if kind is Kind.log else for_a_log).items() if value]:
        raise InputError(f"--{unused[0]} does not apply to `fit {kind.value}`; leave it out")
    if kind is Kind.log:
        from stochopt.fitting.log_fit import fit_log
        from stochopt.io.log_reader import read_log

        given = load(case) if case else None
        timezone = timezone or (given.horizon.timezone if given and given.kind == "pumping" else "UTC")
        log = read_log(
            file,
            columns=columns,
            rated_speed=rated_speed,
            timezone=timezone,
            zone=zone,
            decimal=decimal,
            day_first=day_first,
            sheet=sheet,
            encoding=encoding,
        )
        alike = sort_by_name(like, "--like", "P3=P2", fold=False)
        fitted = fit_log(
            log.between(start, until),
            given,
            volumes=volumes,
            outlet_head_m=outlet_head,
            like=alike,
            pool=pool,
        )
        _deliver_log_fit(fitted, original, out, as_json)
        return
    if any((case, link_id, out)) and not (case and link_id and out):
        raise InputError("--case, --id and --out go together; give all three or none")
    result = fits.fit(
        cast("Any", kind.value),
        file,
        columns=columns,
        units=sort_by_name(unit, "--unit", "flow=l/s"),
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
        _write_copy(result.applied_to(load(case), link_id), original, out, {})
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
