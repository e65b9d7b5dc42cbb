"""`stochopt simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import spell_flag, split_names
from stochopt.cli.flags.overrides import with_settings
from stochopt.cli.flags.records import RecordFiles, read_records, record_paths
from stochopt.cli.output import Json, deliver, print_table, show_progress

if TYPE_CHECKING:
    from stochopt.systems.frost.simulation.result import Simulation

_LINES = {
    "lowest_end_c": ("Lowest end temperature, °C", ".2f"),
    "hours_too_cold": ("Hours below the critical one", ".2f"),
    "pumped_m3": ("Pumped, m3", ",.2f"),
    "overflow_m3": ("Overflow, m3", ",.2f"),
    "unmet_m3": ("Unmet demand, m3", ",.2f"),
    "final_level_m": ("Final level, m", ".2f"),
    "energy_kwh": ("Energy, kWh", ",.2f"),
    "saving_share": ("Saved against full flow", ".1%"),
    "starts": ("Starts", ",d"),
}


def _print(found: "Simulation") -> None:
    figures = found.summary()["controllers"]
    rows = [
        ["Holds the temperature", *("yes" if run["holds_temperature"] else "NO" for run in figures.values())]
    ]
    rows += [
        [title, *(format(run[key], form) for run in figures.values())]
        for key, (title, form) in _LINES.items()
    ]
    print_table([found.case.name, *figures], rows, left=1)


def simulate(
    case: Annotated[str, typer.Argument(metavar="CASE", help="A frost case that has a [simulation].")],
    controller: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="proposed, level-only or relay; repeatable (all three)."),
    ] = None,
    motor: Annotated[str | None, Option(metavar="MODEL", help="simple or induction (the case's).")] = None,
    tune: Annotated[
        bool,
        Option("--tune", help="Tune the rivals, with hindsight, to protect as well as the proposed one."),
    ] = False,
    start: Annotated[str | None, Option(metavar="TIME", help="When the simulation begins.")] = None,
    timezone: Annotated[str | None, Option(metavar="ZONE", help="The zone of times that name none.")] = None,
    days: Annotated[float | None, Option(metavar="N", help="Simulate this many days.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Replace a key of the case; repeatable.")
    ] = None,
    records: RecordFiles = None,
    column: Annotated[
        list[str] | None, Option(metavar="QUANTITY=NAME", help="A column of the records.")
    ] = None,
    flow_unit: Annotated[str | None, Option(metavar="UNIT", help="The demand's unit, such as L/s.")] = None,
    zone: Annotated[
        str | None, Option(metavar="LABEL", help="The records' rows, among several series.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The records' sheet.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The records' code page.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The records' decimal mark.")] = None,
    day_first: Annotated[bool | None, Option("--day-first/--month-first", help="The records' dates.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the result, traces and plot here.")] = None,
    as_json: Json = False,
) -> None:
    """Simulate a first lift's drive, pipe and tank under one or several controllers."""
    from stochopt.io.case_files import load
    from stochopt.systems.frost.simulation import api, result

    loaded = with_settings(load(case), settings) if settings else load(case)
    rig = api.require_rig(loaded).starting(start, timezone)
    loaded = loaded.changed(simulation=rig if days is None else rig.lasting(days))
    reading: dict[str, Any] = {"zone": zone, "sheet": sheet, "encoding": encoding}
    reading |= {"decimal": decimal, "day_first": day_first}
    for name, value in (reading | {"flow_unit": flow_unit, "column": column or None}).items():
        if value is not None and not records:
            raise InputError(f"{spell_flag(name)} needs --records FILE")
    reading |= {"unit": flow_unit, "timezone": rig.horizon.timezone}
    result.Simulation._check_folder(out, [Path(case), *record_paths(records)])
    names = split_names(controller)
    with show_progress() as progress:
        measured = read_records(records, column, **reading) if records else None
        found = api.simulate(
            loaded, names or None, motor=motor, tune=tune, records=measured, progress=progress
        )
    deliver(found, lambda: _print(found), found.warnings, out, as_json)
