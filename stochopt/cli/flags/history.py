"""The flags that say how to read a history and how to forecast from it."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import Group, spell_flag

if TYPE_CHECKING:
    import pandas as pd

    from stochopt.forecasts.settings import ForecastSettings

WEATHER_DETAILS = ("weather_column", "weather_zone", "weather_sheet", "weather_timezone", "rain_column")
SETTINGS = ("model", "holidays", "weather", "weather_forecast", *WEATHER_DETAILS)


@dataclass(frozen=True, kw_only=True)
class ReadingFlags(Group):
    title = "Reading files"
    encoding: Annotated[str | None, Option(metavar="NAME", help="The code page, such as cp1250.")] = None
    decimal: Annotated[
        str | None, Option(metavar=".|,", help="The files' decimal mark, if it is unclear.")
    ] = None
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="The files' dates, if unclear.")
    ] = None

    def reading(self, timezone: str) -> dict[str, Any]:
        """The keyword arguments that every reader takes."""
        return {"timezone": timezone} | {
            key: getattr(self, key) for key in ("encoding", "decimal", "day_first")
        }


@dataclass(frozen=True, kw_only=True)
class HistoryFlags(ReadingFlags):
    title = "The history, and its forecast"
    model: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="combined, regression, profile, arma, smoothing or module:Class; repeat it to combine.",
        ),
    ] = None
    holidays: Annotated[
        list[str] | None, Option(metavar="CODE|DATE", help="Such as DK, DE-BY or 2024-12-24; repeatable.")
    ] = None
    weather: Annotated[
        Path | None, Option(metavar="FILE", help="Measured weather. Only rows before the start are used.")
    ] = None
    weather_forecast: Annotated[
        Path | None, Option(metavar="FILE", help="The weather expected from the start on.")
    ] = None
    weather_column: Annotated[
        list[str] | None, Option(metavar="NAME", help="A column of weather to use (all); repeatable.")
    ] = None
    weather_zone: Annotated[
        str | None, Option(metavar="LABEL", help="The weather's rows, if it has several stations.")
    ] = None
    weather_sheet: Annotated[str | None, Option(metavar="NAME", help="The weather's sheet.")] = None
    rain_column: Annotated[str | None, Option(metavar="NAME", help="The rain, if that is unclear.")] = None
    weather_timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of the weather's times, if not --timezone.")
    ] = None
    zone: Annotated[
        str | None, Option(metavar="LABEL", help="The history's rows, if it has several series.")
    ] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The history's sheet.")] = None
    flow_unit: Annotated[
        str | None, Option(metavar="UNIT", help="The history's unit, such as L/s, m3/step or 'm3 total'.")
    ] = None
    stamps: Annotated[
        str | None, Option(metavar="start|end", help="Which end of its interval a time of the history marks.")
    ] = None

    @property
    def weather_files(self) -> list[Path]:
        return [path for path in (self.weather, self.weather_forecast) if path]

    def settings(self, timezone: str) -> "ForecastSettings":
        from stochopt.forecasts.settings import DEFAULT_MODEL, ForecastSettings
        from stochopt.io.series import read_as_they_stand
        from stochopt.io.tables.timed_values import Request

        for name in WEATHER_DETAILS:
            if getattr(self, name) and not self.weather_files:
                raise InputError(f"{spell_flag(name)} needs --weather FILE")

        @functools.cache
        def read(path: Path | None) -> "pd.DataFrame | None":
            clock = self.weather_timezone or timezone
            request = Request(
                self.weather_column or None,
                clock,
                self.decimal,
                self.day_first,
                self.weather_zone,
                "weather-",
            )
            return read_as_they_stand(path, request, self.weather_sheet, self.encoding) if path else None

        return ForecastSettings(
            model=self.model or DEFAULT_MODEL,
            weather=read(self.weather),
            weather_forecast=read(self.weather_forecast),
            rain_column=self.rain_column,
            holidays=self.holidays or (),
        )
