"""The flags that say which case to work on, and that change it once it is read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import Group, parse_numbers
from stochopt.cli.flags.overrides import with_settings

if TYPE_CHECKING:
    from formulations.pumping.case.case import Case


def _with_pressures(
    case: "Case", texts: list[str] | None, option: str, changed: Callable[..., "Case"]
) -> "Case":
    """A number alone is for every junction with a demand, and a named junction's takes its place."""
    pressure_m = parse_numbers(texts, option, "METRES or NODE=METRES, such as J1=20")
    if "" in pressure_m:
        case = changed(case, pressure_m.pop(""))
    return changed(case, pressure_m) if pressure_m else case


def _with_final_levels(case: Any, texts: list[str]) -> Any:
    """A named tank's level takes the place of the baseline's."""
    if "baseline" in texts:
        if case.kind != "pumping":
            raise case.make_refusal("--final-level baseline")
        case = case.with_final_levels("baseline")
    named = [text for text in texts if text != "baseline"]
    return case.with_final_levels(parse_numbers(named, "--final-level", "TANK=METRES, such as T1=2.5"))


def _with_speed_ranges(case: "Case", texts: list[str]) -> "Case":
    ranges = {}
    for text in texts:
        name, _, speeds = text.rpartition("=")
        try:
            least, most = map(float, speeds.split(":"))
        except ValueError:
            raise InputError(
                f"--speed-range {text}: write LEAST:MOST or PUMP=LEAST:MOST, such as P1=0.7:1"
            ) from None
        ranges[name.strip()] = least, most
    if "" in ranges:
        case = case.with_speed_ranges(ranges.pop(""))
    return case.with_speed_ranges(ranges)


@dataclass(frozen=True, kw_only=True)
class CaseFlags(Group):
    title = "The case"
    case: Annotated[
        str,
        typer.Argument(
            metavar="CASE", help="A bundled name, a .toml or .inp file, a result.json, or module:function."
        ),
    ]
    set: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="Replace a key of the case; repeatable.")
    ] = None
    start: Annotated[str | None, Option(metavar="TIME", help="When the plan begins: 2024-06-12T06:00.")] = (
        None
    )
    timezone: Annotated[str | None, Option(metavar="ZONE", help="The zone of times that name none.")] = None
    days: Annotated[float | None, Option(metavar="N", help="Plan this many days in a row.")] = None
    step_minutes: Annotated[float | None, Option(metavar="N", help="How often pumps may switch.")] = None
    final_level: Annotated[
        list[str] | None,
        Option(
            metavar="TANK=METRES|baseline",
            help="A least level at the end, or where an .inp file's controls leave all.",
        ),
    ] = None
    speed_range: Annotated[
        list[str] | None,
        Option(metavar="[PUMP=]LEAST:MOST", help="The relative speeds of a drive, such as 0.7:1."),
    ] = None
    max_starts: Annotated[int | None, Option(metavar="N", min=0, help="Starts allowed to each pump.")] = None
    count_starts: Annotated[
        Literal["plain", "cyclic"] | None, Option(help="Count starts plainly, or as if the plan repeated.")
    ] = None
    cost_per_start: Annotated[float | None, Option(metavar="COST", help="For every pump.")] = None
    min_pressure: Annotated[
        list[str] | None,
        Option(metavar="[NODE=]METRES", help="A least pressure; without a node, wherever there is demand."),
    ] = None
    max_pressure: Annotated[
        list[str] | None, Option(metavar="[NODE=]METRES", help="A highest pressure, likewise.")
    ] = None
    out_of_service: Annotated[
        list[str] | None, Option(metavar="ID", help="A pump or structure that cannot run; repeatable.")
    ] = None

    def change_case(self, case: Any) -> Any:
        if self.set:
            case = with_settings(case, self.set)
        if (self.start, self.timezone) != (None, None) and hasattr(case, "starting"):
            case = case.starting(self.start, self.timezone)
        if self.days is not None:
            case = case.lasting(self.days)
        if self.step_minutes is not None:
            case = case.with_step(self.step_minutes)
        if self.final_level:
            case = _with_final_levels(case, self.final_level)
        if self.speed_range:
            case = _with_speed_ranges(case, self.speed_range)
        if self.max_starts is not None:
            case = case.with_max_starts(self.max_starts)
        if self.count_starts:
            case = case.changed(rules=case.rules.changed(count_starts=self.count_starts))
        if self.cost_per_start is not None:
            case = case.changed(
                pumps=[pump.changed(cost_per_start=self.cost_per_start) for pump in case.pumps]
            )
        if self.min_pressure or self.max_pressure:
            case = _with_pressures(case, self.min_pressure, "--min-pressure", type(case).with_min_pressures)
            case = _with_pressures(case, self.max_pressure, "--max-pressure", type(case).with_max_pressures)
        if self.out_of_service:
            without = case.with_pumps_out_of_service if case.kind == "pumping" else case.with_out_of_service
            case = without(self.out_of_service)
        return case

    def count_whole_days(self, what: str) -> int | None:
        if self.days is not None and not float(self.days).is_integer():
            raise InputError(f"--days should be a whole number in {what} (found {self.days:g})")
        return None if self.days is None else int(self.days)
