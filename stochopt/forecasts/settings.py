"""How to forecast: the models, and the weather and holidays that they may use."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import pandas as pd

from forecasting import MODELS, Forecaster
from formulations.common.errors import InputError, join_first_few
from stochopt.runtime.plugins import find_module_name, make_plugin

DEFAULT_MODEL = "combined"


@dataclass(frozen=True, eq=False, kw_only=True)
class ForecastSettings:
    """How to forecast: the models, and the weather and holidays that they may use.

    Attributes:
        model: A built-in model's name, "module:Class", a `Forecaster`, or several to combine by their past errors.
        weather: Measured weather by time, a column a quantity. Its rows from the start on are never read.
        weather_forecast: The same columns from the start on. Without `weather`, its earlier rows serve as that too.
        rain_column: The column with the depth of rain in each row, if its header does not show it.
        holidays: Dates, and codes of countries or their regions such as "DK" or "DE-BY".
    """

    model: str | Forecaster | Sequence[str | Forecaster] = DEFAULT_MODEL
    weather: pd.DataFrame | None = None
    weather_forecast: pd.DataFrame | None = None
    rain_column: str | None = None
    holidays: str | date | Iterable[str | date] = ()

    def models(self) -> list[Forecaster]:
        """The forecasters that `model` stands for."""
        asked = self.model if isinstance(self.model, list | tuple) else [self.model]
        models = list(dict.fromkeys(model for entry in asked for model in _resolve_models(entry)))
        names = [model.name for model in models]
        if not models or len(set(names)) < len(names):
            raise InputError(f"give one or more models with different names (found {names})")
        return models

    def list_holidays(self, years: range, notes: list[str] | None = None) -> set[date]:
        """The dates that `holidays` stands for in those years. What a code was taken to mean is added to `notes`."""
        asked = self.holidays
        if isinstance(asked, str) or not isinstance(asked, Iterable):
            asked = [asked]
        return {
            day for entry in asked for day in _resolve_holidays(entry, years, [] if notes is None else notes)
        }


def _resolve_models(entry: object) -> list[Forecaster]:
    if isinstance(entry, Forecaster):
        return [entry]
    if not isinstance(entry, str):
        raise InputError(f"a model should be a name or an instance of a Forecaster class (found {entry!r})")
    if find_module_name(entry):
        return [make_plugin(entry, Forecaster)]  # type: ignore[type-abstract]
    if entry != DEFAULT_MODEL and entry not in MODELS:
        raise InputError(
            f"there is no model {entry!r}; choose from {', '.join([DEFAULT_MODEL, *MODELS])}, or name module:Class"
        )
    return list(MODELS.values()) if entry == DEFAULT_MODEL else [MODELS[entry]]


def _list_public_holidays(code: str, years: range, notes: list[str]) -> list[date]:
    """A country alone has the days that it keeps everywhere, and those that most of its regions keep."""
    import holidays

    country, _, region = code.upper().partition("-")
    regions = holidays.list_supported_countries().get(country, [])
    region = next((name for name in regions if name.upper() == region), region)
    days = list(holidays.country_holidays(country, subdiv=region or None, years=years))
    if regions and not region:
        kept = Counter(
            day for name in regions for day in holidays.country_holidays(country, subdiv=name, years=years)
        )
        if usual := sorted(
            day for day, count in kept.items() if count > len(regions) / 2 and day not in days
        ):
            notes.append(
                f"The holidays of {country} include those that most of its regions keep, such as {usual[-1]}; "
                f"a code such as {country}-{regions[0]} gives one region's."
            )
        days += usual
    if empty := [year for year in years if all(day.year != year for day in days)]:
        notes.append(
            f"{code} has no official days off in {join_first_few(map(str, empty))}; give any as dates."
        )
    return days


def _resolve_holidays(entry: object, years: range, notes: list[str]) -> list[date]:
    if isinstance(entry, date):
        return [entry.date() if isinstance(entry, datetime) else entry]
    text = str(entry).strip()
    try:
        if text[:1].isdigit():
            return [date.fromisoformat(text)]
        return _list_public_holidays(text, years, notes)
    except (ValueError, NotImplementedError):
        raise InputError(
            f"holidays: {text!r} is no date such as 2024-12-24, and no known code such as DK or DE-BY"
        ) from None
