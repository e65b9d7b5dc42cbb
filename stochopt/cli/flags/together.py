"""The groups together: from a command's flags to its case, and to the keywords of its data."""

import functools
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.case import CaseFlags
from stochopt.cli.flags.epanet import EpanetFlags
from stochopt.cli.flags.groups import parse_numbers, spell_flag, split_names
from stochopt.cli.flags.history import SETTINGS, HistoryFlags
from stochopt.cli.flags.logs import sort_by_name
from stochopt.cli.flags.prices import PRICE_FILE, PriceFlags
from stochopt.cli.flags.records import RecordFiles, read_records, record_paths
from stochopt.cli.flags.risk import RiskFlags
from stochopt.cli.flags.search import SearchFlags
from stochopt.cli.flags.site import SiteFlags
from stochopt.cli.flags.state import StateFlags
from stochopt.cli.flags.workers import WorkerFlags

if TYPE_CHECKING:
    from formulations.common.case import SystemCase
    from formulations.pumping.case.case import Case
    from stochopt.io.station_log import StationLog


FORECAST_SUFFIXES = (".json", ".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")


@dataclass(frozen=True, kw_only=True)
class InputFlags(
    CaseFlags, StateFlags, EpanetFlags, PriceFlags, SiteFlags, RiskFlags, HistoryFlags, WorkerFlags
):
    title = HistoryFlags.title
    history: Annotated[
        Path | None, Option(metavar="FILE", help="Measured inflow or demand to forecast from.")
    ] = None
    forecast: Annotated[
        Path | None, Option(metavar="FILE", help="A forecast made elsewhere, in place of --history.")
    ] = None
    truth: Annotated[
        str | None,
        Option(
            metavar="FILE|KEY=VALUE",
            help="The law to draw samples from: a case, a forecast, or bias=, spread= and degrees_of_freedom=.",
        ),
    ] = None
    records: RecordFiles = None
    column: Annotated[
        list[str] | None,
        Option(metavar="[FLOW=]NAME", help="The history's column; repeat it for several flows."),
    ] = None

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
        for change in (
            self.change_case,
            self.change_controls,
            self.change_tariff,
            self.change_site,
            self.change_errors,
            self.change_state,
        ):
            case = change(case)
        return case

    def _choose_timezone(self, case: "Case | SystemCase") -> str:
        from formulations.common.timeline import Timed

        return case.horizon.timezone if isinstance(case, Timed) else self.timezone or "UTC"

    def arguments(self, case: "Case | SystemCase") -> dict[str, Any]:
        """The keyword arguments that `solve` and `check` share."""
        for needed, needy in (
            (("history", "forecast", "records"), ("column", "flow_unit", "zone", "sheet")),
            (("history",), (*SETTINGS, "stamps")),
            (("prices", "price_history", "export_price"), PRICE_FILE),
        ):
            for name in needy:
                if getattr(self, name) and not any(getattr(self, file) for file in needed):
                    lacking = needed[-1] if case.kind == "frost" else needed[0]
                    raise InputError(f"{spell_flag(name)} needs {spell_flag(lacking)} FILE")
        reading = self.reading(self._choose_timezone(case))
        given = {
            name: value for name in ("alpha", "risk", "samples") if (value := getattr(self, name)) is not None
        }
        given |= {"truth": self._read_truth(self.truth, case)} if self.truth else {}
        given |= self.read_site(reading, self.price_layout)
        return given | self.read_prices(reading) | self._read_flow_arguments(case) | {"seed": self.seed}

    def _read_truth(self, text: str, case: "Case | SystemCase") -> object:
        """A case gets the same flags as the believed one, but for those that state errors."""
        from stochopt.forecasts.files import read_forecast

        if "=" in text and not Path(text).exists():
            return parse_numbers(split_names([text]), "--truth", "KEY=NUMBER, such as bias=0.05")
        if Path(text).suffix.lower() in FORECAST_SUFFIXES:
            reading = self.reading(self._choose_timezone(case))
            return read_forecast(text, unit=self.flow_unit, **reading)
        errors: dict[str, Any] = {
            f"{name}_error{end}": None for name in ("demand", "price") for end in ("", "_hours")
        }
        return replace(self, case=text, **errors).load_any_case()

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

    @property
    def files(self) -> list[Path]:
        given = (
            Path(self.case),
            self.history,
            self.forecast,
            Path(self.truth) if self.truth else None,
            self.prices,
            self.price_history,
            self.tariff,
            *self.site_files,
            *self.weather_files,
        )
        return [path for path in given if path] + record_paths(self.records)


@dataclass(frozen=True, kw_only=True)
class SolveFlags(SearchFlags, InputFlags):
    """Those of the commands that search."""


_FOR_EVERY_KIND = ("case", "set", "alpha", "risk", "samples", "seed", "truth", "jobs", "cluster")
_READING = ("encoding", "decimal", "day_first", "timezone")
_FLOW_FILE = ("column", "flow_unit", "zone", "sheet", *_READING)
_GOING_WITH = {
    "history": (*_FLOW_FILE, *SETTINGS, "stamps"),
    "forecast": _FLOW_FILE,
    "prices": (*PRICE_FILE, *_READING),
    "records": _FLOW_FILE,
    "start": ("timezone",),
}


def refuse_other_flags(flags: InputFlags, case: "SystemCase") -> None:
    taken = {*_FOR_EVERY_KIND, *case.takes}.union(*(_GOING_WITH.get(name, ()) for name in case.takes))
    for field in fields(InputFlags):
        if field.name not in taken and getattr(flags, field.name) not in (field.default, []):
            raise case.make_refusal(spell_flag(field.name))
