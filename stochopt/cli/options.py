"""The flags that say which case to work on and with what data. Several commands share them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from formulations.errors import InputError

if TYPE_CHECKING:
    from formulations.pumping.case import Case


class RiskChoice(StrEnum):
    individual = "individual"
    joint = "joint"
    none = "none"


class Counting(StrEnum):
    plain = "plain"
    cyclic = "cyclic"


class Quantiles(StrEnum):
    auto = "auto"
    normal = "normal"
    paths = "paths"


@dataclass(frozen=True)
class CaseFlags:
    case: Annotated[str, typer.Argument(metavar="CASE", help="A bundled name or a .toml file.")]
    alpha: Annotated[
        float | None, Option(help="The probability that levels must keep their limits (0.97).")
    ] = None
    risk: Annotated[
        RiskChoice | None, Option(help="Alpha applies to each limit alone, to all at once, or not.")
    ] = None
    quantiles: Annotated[
        Quantiles | None, Option(help="Where margins come from: a normal law or sample paths.")
    ] = None
    history: Annotated[
        Path | None, Option(metavar="FILE", help="Measured inflow or demand to forecast from.")
    ] = None
    column: Annotated[
        list[str] | None,
        Option(metavar="[FLOW=]NAME", help="The history's column; repeat it for several flows."),
    ] = None
    flow_unit: Annotated[str | None, Option(metavar="UNIT", help="The history's unit, such as L/s.")] = None
    prices: Annotated[Path | None, Option(metavar="FILE", help="Prices to use in place of the tariff.")] = (
        None
    )
    price_column: Annotated[str | None, Option(metavar="NAME", help="The column of prices.")] = None
    price_unit: Annotated[str | None, Option(metavar="UNIT", help="What a price is for: kWh or MWh.")] = None
    zone: Annotated[
        str | None, Option(metavar="LABEL", help="The history's rows, if it has several series.")
    ] = None
    price_zone: Annotated[str | None, Option(metavar="LABEL", help="The rows of prices, such as DK1.")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The history's sheet.")] = None
    price_sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of prices.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The files' code page, such as cp1250.")] = (
        None
    )
    decimal: Annotated[
        str | None, Option(metavar=".|,", help="The files' decimal mark, if it is unclear.")
    ] = None
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="The files' dates, if unclear.")
    ] = None
    start: Annotated[str | None, Option(metavar="TIME", help="When the plan begins: 2024-06-12T06:00.")] = (
        None
    )
    timezone: Annotated[str | None, Option(metavar="ZONE", help="The zone of times that name none.")] = None
    days: Annotated[float | None, Option(metavar="N", help="Plan this many days in a row.")] = None
    max_starts: Annotated[int | None, Option(metavar="N", min=0, help="Starts allowed to each pump.")] = None
    count_starts: Annotated[
        Counting | None, Option(help="Count starts plainly, or as if the plan repeated.")
    ] = None
    min_pressure: Annotated[
        list[str] | None, Option(metavar="NODE=METRES", help="A least pressure; repeatable.")
    ] = None
    samples: Annotated[int | None, Option(metavar="N", help="Monte Carlo samples (20,000).")] = None
    seed: Annotated[int, Option(metavar="N", help="Seed of the random samples.")] = 0

    def load_case(self) -> "Case":
        from stochopt.io.case_files import load

        case = load(self.case).starting(self.start, self.timezone)
        if self.days is not None:
            case = case.lasting(self.days)
        if self.max_starts is not None:
            case = case.with_max_starts(self.max_starts)
        if self.count_starts:
            case = case.changed(rules=case.rules.changed(count_starts=self.count_starts.value))
        if self.quantiles:
            case = case.changed(risk=case.risk.changed(quantiles=self.quantiles.value))
        if self.min_pressure:
            case = case.with_min_pressures(dict(map(_pressure, self.min_pressure)))
        return case

    def arguments(self, case: "Case") -> dict[str, Any]:
        """The keyword arguments that `solve` and `check` share."""
        from stochopt.io.series import read_flows, read_prices

        for file, needy in (
            ("history", ("column", "flow_unit", "zone", "sheet")),
            ("prices", ("price_column", "price_unit", "price_zone", "price_sheet")),
        ):
            for flag in needy:
                if getattr(self, flag) and not getattr(self, file):
                    raise InputError(f"--{flag.replace('_', '-')} needs --{file} FILE")
        reading: dict[str, Any] = {
            "timezone": case.horizon.timezone,
            "encoding": self.encoding,
            "decimal": self.decimal,
            "day_first": self.day_first,
        }
        arguments: dict[str, Any] = {"alpha": self.alpha, "risk": self.risk and self.risk.value}
        if self.prices:
            arguments["prices"] = read_prices(
                self.prices,
                self.price_column,
                unit=self.price_unit,
                zone=self.price_zone,
                sheet=self.price_sheet,
                **reading,
            )
        if self.history:
            read = functools.partial(
                read_flows, self.history, unit=self.flow_unit, zone=self.zone, sheet=self.sheet, **reading
            )
            named = [text.partition("=") for text in self.column or ()]
            if len(named) > 1 or any(flow in [f.id for f in case.flows] and sign for flow, sign, _ in named):
                if len({flow for flow, _, _ in named}) < len(named):
                    raise InputError("--column names the same flow twice; keep one")
                arguments["history"] = {flow: read(column=column or flow) for flow, _, column in named}
            else:
                arguments["history"] = read(column=self.column[0] if self.column else None)
        return arguments | {"samples": self.samples, "seed": self.seed}

    @property
    def files(self) -> list[Path]:
        return [path for path in (Path(self.case), self.history, self.prices) if path]


def _pressure(text: str) -> tuple[str, float]:
    node, _, metres = text.rpartition("=")
    try:
        return node.strip(), float(metres)
    except ValueError:
        raise InputError(f"--min-pressure {text}: write NODE=METRES, such as J1=20") from None


def with_case_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of CaseFlags in place of the command's first parameter."""
    shared = list(inspect.signature(CaseFlags).parameters.values())
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def unpacked(**values: Any) -> None:
        command(CaseFlags(**{field.name: values.pop(field.name) for field in fields(CaseFlags)}), **values)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (shared[0], *own, *shared[1:])]
    unpacked.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    unpacked.__annotations__ = {p.name: p.annotation for p in parameters}
    return unpacked
