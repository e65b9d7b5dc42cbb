"""The flags that say which case to work on and with what data. Several commands share them."""

import functools
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from formulations.errors import InputError
from stochopt.cli.history_flags import SETTINGS, HistoryFlags, flag, with_flags
from stochopt.cli.overrides import refuse_other_flags, with_settings
from stochopt.cli.records import RecordFiles, read_records, record_paths
from stochopt.cli.worker_flags import Cluster, Jobs, placed

if TYPE_CHECKING:
    from formulations.pumping.case import Case
    from formulations.system import SystemCase


class RiskChoice(StrEnum):
    individual = "individual"
    joint = "joint"
    none = "none"


class Counting(StrEnum):
    plain = "plain"
    cyclic = "cyclic"


class FullTank(StrEnum):
    closes = "closes"
    forbidden = "forbidden"


Bands = Annotated[
    list[str] | None,
    Option(metavar="HH:MM=PRICE", help="The price per kWh from that time of day; repeatable."),
]


def with_bands(case: "Case", bands: list[str] | None) -> "Case":
    pairs = _numbers(bands, "--band", "HH:MM=PRICE, such as 07:00=0.2").items()
    keys = [{"start": start, "price_per_kwh": price} for start, price in pairs]
    return case.with_energy_prices(bands=keys) if keys else case


class Quantiles(StrEnum):
    auto = "auto"
    normal = "normal"
    paths = "paths"


@dataclass(frozen=True)
class CaseFlags(HistoryFlags):
    case: Annotated[str, typer.Argument(metavar="CASE", help="A bundled name, a .toml file or an .inp file.")]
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
    forecast: Annotated[
        Path | None, Option(metavar="FILE", help="A forecast made elsewhere, in place of --history.")
    ] = None
    records: RecordFiles = None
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
    price_zone: Annotated[str | None, Option(metavar="LABEL", help="The rows of prices, such as DK1.")] = None
    price_sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of prices.")] = None
    band: Bands = None
    demand_error: Annotated[
        float | None, Option(metavar="SHARE", help="The demands' relative standard deviation, such as 0.1.")
    ] = None
    demand_error_hours: Annotated[
        float | None, Option(metavar="H", help="How long that error persists (6).")
    ] = None
    start: Annotated[str | None, Option(metavar="TIME", help="When the plan begins: 2024-06-12T06:00.")] = (
        None
    )
    timezone: Annotated[str | None, Option(metavar="ZONE", help="The zone of times that name none.")] = None
    days: Annotated[float | None, Option(metavar="N", help="Plan this many days in a row.")] = None
    step_minutes: Annotated[float | None, Option(metavar="N", help="How often pumps may switch.")] = None
    full_tank: Annotated[
        FullTank | None, Option(help="Whether a tank may fill up and shut its inlet, as in an .inp file.")
    ] = None
    final_level: Annotated[
        list[str] | None, Option(metavar="TANK=METRES", help="A least level at the end; repeatable.")
    ] = None
    max_starts: Annotated[int | None, Option(metavar="N", min=0, help="Starts allowed to each pump.")] = None
    count_starts: Annotated[
        Counting | None, Option(help="Count starts plainly, or as if the plan repeated.")
    ] = None
    min_pressure: Annotated[
        list[str] | None, Option(metavar="NODE=METRES", help="A least pressure; repeatable.")
    ] = None
    out_of_service: Annotated[
        list[str] | None, Option(metavar="ID", help="A pump or structure that cannot run; repeatable.")
    ] = None
    peak_price: Annotated[
        float | None, Option(metavar="PRICE", help="The charge for each kW of the peak.")
    ] = None
    cost_per_start: Annotated[float | None, Option(metavar="COST", help="For every pump.")] = None
    level: Annotated[
        list[str] | None, Option(metavar="TANK=METRES", help="A measured level to start from; repeatable.")
    ] = None
    running: Annotated[
        list[str] | None,
        Option(metavar="PUMP[=MINUTES]", help="Each pump that runs now, and for how long it has."),
    ] = None
    resting: Annotated[
        list[str] | None, Option(metavar="PUMP=MINUTES", help="A pump that stopped so long ago; repeatable.")
    ] = None
    starts_used: Annotated[
        list[str] | None, Option(metavar="PUMP=N", help="Starts that count against the limit already.")
    ] = None
    peak_so_far: Annotated[float | None, Option(metavar="KW", help="The billing period's peak so far.")] = (
        None
    )
    set: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="Replace a key of the case; repeatable.")
    ] = None
    samples: Annotated[int | None, Option(metavar="N", help="Monte Carlo samples (20,000).")] = None
    seed: Annotated[int, Option(metavar="N", help="Seed of the random samples.")] = 0
    jobs: Jobs = None
    cluster: Cluster = None

    def surroundings(self) -> AbstractContextManager[None]:
        return placed(self.jobs, self.cluster)

    def load_case(self) -> "Case":
        """For the commands that work on pumping cases only."""
        from formulations.pumping.case import Case

        if not isinstance(case := self.load_any_case(), Case):
            raise InputError(
                f"this command works on pumping cases only, and {self.case} is a {case.kind} case"
            )
        return case

    def load_any_case(self) -> Any:
        from stochopt.io.case_files import load

        case = load(self.case, encoding=self.encoding)
        if case.kind != "pumping":
            refuse_other_flags(self, case)
        if self.set:
            case = with_settings(case, self.set)
        if (self.start, self.timezone) != (None, None) and hasattr(case, "starting"):
            case = case.starting(self.start, self.timezone)
        if self.days is not None:
            case = case.lasting(self.days)
        if self.step_minutes is not None:
            case = case.with_step(self.step_minutes)
        if self.band and self.prices:
            raise InputError("give --band or --prices, not both")
        case = with_bands(case, self.band)
        if self.demand_error is not None:
            hours = {} if self.demand_error_hours is None else {"correlation_hours": self.demand_error_hours}
            case = case.with_demand_error(self.demand_error, **hours)
        elif self.demand_error_hours is not None:
            raise InputError("--demand-error-hours needs --demand-error SHARE")
        if self.full_tank:
            case = case.changed(rules=case.rules.changed(full_tank=self.full_tank.value))
        if self.final_level:
            case = case.with_final_levels(
                _numbers(self.final_level, "--final-level", "TANK=METRES, such as T1=2.5")
            )
        if self.max_starts is not None:
            case = case.with_max_starts(self.max_starts)
        if self.count_starts:
            case = case.changed(rules=case.rules.changed(count_starts=self.count_starts.value))
        if self.quantiles:
            case = case.changed(risk=case.risk.changed(quantiles=self.quantiles.value))
        if self.min_pressure:
            case = case.with_min_pressures(
                _numbers(self.min_pressure, "--min-pressure", "NODE=METRES, such as J1=20")
            )
        if self.out_of_service:
            without = case.with_pumps_out_of_service if case.kind == "pumping" else case.with_out_of_service
            case = without(self.out_of_service)
        if self.peak_price is not None:
            case = case.changed(tariff=case.tariff.changed(peak_price_per_kw=self.peak_price))
        if self.cost_per_start is not None:
            case = case.changed(
                pumps=[pump.changed(cost_per_start=self.cost_per_start) for pump in case.pumps]
            )
        if self.level or self.running or self.resting or self.starts_used or self.peak_so_far is not None:
            timed = _numbers(
                [text for text in self.running or () if "=" in text], "--running", "PUMP=MINUTES"
            )
            case = case.with_state(
                level_m=_numbers(self.level, "--level", "TANK=METRES, such as T1=2.5"),
                running={text.strip(): None for text in self.running or () if "=" not in text} | timed
                or None,
                resting=_numbers(self.resting, "--resting", "PUMP=MINUTES, such as P1=20"),
                starts_used=_numbers(self.starts_used, "--starts-used", "PUMP=N, such as P1=2"),
                peak_so_far_kw=self.peak_so_far,
            )
        return case

    def _timezone(self, case: "Case | SystemCase") -> str:
        from formulations.timeline import Timed

        return case.horizon.timezone if isinstance(case, Timed) else self.timezone or "UTC"

    def arguments(self, case: "Case | SystemCase") -> dict[str, Any]:
        """The keyword arguments that `solve` and `check` share."""
        from stochopt.io.series import read_prices

        for needed, needy in (
            (("history", "forecast", "records"), ("column", "flow_unit", "zone", "sheet")),
            (("history",), SETTINGS),
            (("prices",), ("price_column", "price_unit", "price_zone", "price_sheet")),
        ):
            for name in needy:
                if getattr(self, name) and not any(getattr(self, file) for file in needed):
                    lacking = needed[-1] if case.kind == "frost" else needed[0]
                    raise InputError(f"{flag(name)} needs {flag(lacking)} FILE")
        reading = self.reading(self._timezone(case))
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
        return arguments | self._flow_arguments(case) | {"samples": self.samples, "seed": self.seed}

    def _columns(self, case: "Case | SystemCase") -> dict[str, str] | str | None:
        """The column of each flow, or the one column of the case's only flow."""
        named = [text.partition("=") for text in self.column or ()]
        if len(named) > 1 or any(flow in case.flow_ids and sign for flow, sign, _ in named):
            if len({flow for flow, _, _ in named}) < len(named):
                raise InputError("--column names the same flow twice; keep one")
            return {flow: column or flow for flow, _, column in named}
        return self.column[0] if self.column else None

    def _flow_arguments(self, case: "Case | SystemCase") -> dict[str, Any]:
        from stochopt.io.forecast_files import read_forecast
        from stochopt.io.series import read_flows

        timezone = self._timezone(case)
        reading = self.reading(timezone) | {"unit": self.flow_unit, "zone": self.zone, "sheet": self.sheet}
        if self.records and case.kind == "frost":
            return {"records": read_records(self.records, self.column, **reading)}
        if self.records:
            raise InputError("--records belongs to a frost case; this one takes --history")
        columns = self._columns(case)
        if self.history and self.forecast:
            raise InputError("give --history or --forecast, not both")
        if self.forecast:
            return {"forecast": read_forecast(self.forecast, columns, **reading)}
        if not self.history:
            return {}
        read = functools.partial(read_flows, self.history, **reading)
        history = (
            {flow: read(column=name) for flow, name in columns.items()}
            if isinstance(columns, dict)
            else read(column=columns)
        )
        return {"history": history, "forecast_settings": self.settings(timezone)}

    @property
    def files(self) -> list[Path]:
        given = (Path(self.case), self.history, self.forecast, self.prices, *self.weather_files)
        return [path for path in given if path] + record_paths(self.records)


def _numbers(texts: list[str] | None, option: str, form: str) -> dict[str, float]:
    found = {}
    for text in texts or ():
        name, _, number = text.rpartition("=")
        try:
            found[name.strip()] = float(number)
        except ValueError:
            raise InputError(f"{option} {text}: write {form}") from None
    return found


with_case_flags = with_flags(CaseFlags)
