"""The flags that say which case to work on and with what data. Several commands share them."""

import functools
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.change_flags import ChangeFlags
from stochopt.cli.history_flags import SETTINGS, HistoryFlags, spell_flag, with_flags
from stochopt.cli.log_flags import sort_by_name
from stochopt.cli.records import RecordFiles, read_records, record_paths
from stochopt.cli.worker_flags import Cluster, Jobs, place_work

if TYPE_CHECKING:
    from formulations.common.case import SystemCase
    from formulations.pumping.case.case import Case
    from stochopt.io.station_log import StationLog


class RiskChoice(StrEnum):
    individual = "individual"
    joint = "joint"
    none = "none"


@dataclass(frozen=True)
class CaseFlags(ChangeFlags, HistoryFlags):
    case: Annotated[
        str, typer.Argument(metavar="CASE", help="A bundled name, a .toml or .inp file, or a result.json.")
    ]
    alpha: Annotated[
        float | None, Option(help="The probability that levels must keep their limits (0.97).")
    ] = None
    risk: Annotated[
        RiskChoice | None, Option(help="Alpha applies to each limit alone, to all at once, or not.")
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
    prices: Annotated[Path | None, Option(metavar="FILE", help="Prices to use in place of the tariff.")] = (
        None
    )
    price_history: Annotated[
        Path | None, Option(metavar="FILE", help="Past prices, whose forecast makes the prices uncertain.")
    ] = None
    price_column: Annotated[str | None, Option(metavar="NAME", help="The column of prices.")] = None
    price_unit: Annotated[str | None, Option(metavar="UNIT", help="What a price is for: kWh or MWh.")] = None
    price_zone: Annotated[str | None, Option(metavar="LABEL", help="The rows of prices, such as DK1.")] = None
    price_sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of prices.")] = None
    price_stamps: Annotated[
        str | None, Option(metavar="start|end", help="Which end of its interval a price's time marks.")
    ] = None
    samples: Annotated[int | None, Option(metavar="N", help="Monte Carlo samples (20,000).")] = None
    seed: Annotated[int, Option(metavar="N", help="Seed of the random samples.")] = 0
    jobs: Jobs = None
    cluster: Cluster = None

    def surroundings(self) -> AbstractContextManager[None]:
        return place_work(self.jobs, self.cluster)

    def load_case(self) -> "Case":
        """For the commands that work on pumping cases only."""
        from formulations.pumping.case.case import Case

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
        for one, other in (("band", "prices"), ("band", "price_history"), ("price_error", "price_history")):
            if getattr(self, one) and getattr(self, other):
                raise InputError(f"give {spell_flag(one)} or {spell_flag(other)}, not both")
        return self.applied_to(case)

    def _choose_timezone(self, case: "Case | SystemCase") -> str:
        from formulations.common.timeline import Timed

        return case.horizon.timezone if isinstance(case, Timed) else self.timezone or "UTC"

    def arguments(self, case: "Case | SystemCase") -> dict[str, Any]:
        """The keyword arguments that `solve` and `check` share."""
        from stochopt.io.series import read_prices

        for needed, needy in (
            (("history", "forecast", "records"), ("column", "flow_unit", "zone", "sheet")),
            (("history",), (*SETTINGS, "stamps")),
            (("prices", "price_history"), _PRICE_FILE),
        ):
            for name in needy:
                if getattr(self, name) and not any(getattr(self, file) for file in needed):
                    lacking = needed[-1] if case.kind == "frost" else needed[0]
                    raise InputError(f"{spell_flag(name)} needs {spell_flag(lacking)} FILE")
        reading = self.reading(self._choose_timezone(case))
        arguments: dict[str, Any] = {"alpha": self.alpha, "risk": self.risk and self.risk.value}
        for name in filter(functools.partial(getattr, self), ("prices", "price_history")):
            arguments[name] = read_prices(
                getattr(self, name),
                self.price_column,
                unit=self.price_unit,
                zone=self.price_zone,
                sheet=self.price_sheet,
                stamps=self.price_stamps,
                **reading,
            )
        return arguments | self._read_flow_arguments(case) | {"samples": self.samples, "seed": self.seed}

    def _choose_columns(self, case: "Case | SystemCase") -> dict[str, str] | str | None:
        """The column of each flow, or the one column of the case's only flow."""
        named = [text.partition("=") for text in self.column or ()]
        if len(named) > 1 or any(flow in case.flow_ids and sign for flow, sign, _ in named):
            if len({flow for flow, _, _ in named}) < len(named):
                raise InputError("--column names the same flow twice; keep one")
            return {flow: column or flow for flow, _, column in named}
        return self.column[0] if self.column else None

    def _read_flow_arguments(self, case: "Case | SystemCase") -> dict[str, Any]:
        from stochopt.forecasts.files import read_forecast
        from stochopt.io.series import read_flows

        timezone = self._choose_timezone(case)
        reading = self.reading(timezone)
        reading.update(unit=self.flow_unit, zone=self.zone, sheet=self.sheet)
        if self.records and case.kind == "frost":
            return {"records": read_records(self.records, self.column, **reading)}
        if self.records:
            raise InputError("--records belongs to a frost case; this one takes --history")
        columns = self._choose_columns(case)
        if self.history and self.forecast:
            raise InputError("give --history or --forecast, not both")
        if self.forecast:
            return {"forecast": read_forecast(self.forecast, columns, **reading)}
        if not self.history:
            return {}
        read = functools.partial(read_flows, self.history, **reading, stamps=self.stamps)
        history = (
            {flow: read(column=name) for flow, name in columns.items()}
            if isinstance(columns, dict)
            else read(column=columns)
        )
        return {"history": history, "forecast_settings": self.settings(timezone)}

    def read_log(
        self, case: "Case", path: Path | None, columns: list[str] | None, rated_speed: float | None
    ) -> "StationLog | None":
        from stochopt.io.log_reader import read_log

        if path is None:
            if columns or rated_speed is not None:
                raise InputError("--log-column and --rated-speed need --recorded FILE")
            return None
        named = sort_by_name(columns, "--log-column", "level=LT101")
        return read_log(
            path,
            columns=named,
            rated_speed=rated_speed,
            zone=self.zone if not self.history else None,
            sheet=self.sheet,
            **self.reading(case.horizon.timezone),
        )

    def require_one_rule(self, margins: object) -> None:
        if margins and self.quantiles:
            raise InputError("give --margins or --quantiles, not both")

    @property
    def files(self) -> list[Path]:
        given = (
            Path(self.case),
            self.history,
            self.forecast,
            self.prices,
            self.price_history,
            self.tariff,
            *self.weather_files,
        )
        return [path for path in given if path] + record_paths(self.records)


Margins = Annotated[
    str | None, Option(metavar="RULE", help="The margin rule: normal, paths, cantelli, sd=K or module:Class.")
]
with_case_flags = with_flags(CaseFlags)


_FOR_EVERY_KIND = ("case", "set", "alpha", "risk", "samples", "seed", "jobs", "cluster")
_READING = ("encoding", "decimal", "day_first", "timezone")
_PRICE_FILE = ("price_column", "price_unit", "price_zone", "price_sheet", "price_stamps")
_FLOW_FILE = ("column", "flow_unit", "zone", "sheet", *_READING)
_GOING_WITH = {
    "history": (*_FLOW_FILE, *SETTINGS, "stamps"),
    "forecast": _FLOW_FILE,
    "prices": (*_PRICE_FILE, *_READING),
    "records": _FLOW_FILE,
    "start": ("timezone",),
}


def refuse_other_flags(flags: CaseFlags, case: "SystemCase") -> None:
    taken = {*_FOR_EVERY_KIND, *case.takes}.union(*(_GOING_WITH.get(name, ()) for name in case.takes))
    for field in fields(flags):
        if field.name not in taken and getattr(flags, field.name) not in (field.default, []):
            raise case.make_refusal(spell_flag(field.name))
