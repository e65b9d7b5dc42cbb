"""How to forecast: the models, and the weather and holidays that they may use."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import pandas as pd

from forecasting import MODELS, Forecaster
from formulations.errors import InputError

DEFAULT_MODEL = "combined"


@dataclass(frozen=True, eq=False, kw_only=True)
class ForecastSettings:
    model: str | Forecaster | Sequence[str | Forecaster] = DEFAULT_MODEL
    """A built-in model's name, a Forecaster, or several of either to combine by their past errors."""
    weather: pd.DataFrame | None = None
    """Measured weather, a column a quantity. Its rows from the start on are never read."""
    weather_forecast: pd.DataFrame | None = None
    """The same columns from the start on. Without `weather`, its earlier rows serve as that too."""
    rain_column: str | None = None
    """The depth of rain in each row, if its header does not show it."""
    holidays: str | date | Iterable[str | date] = ()
    """Dates, and codes of countries or their regions such as "DK" or "DE-BY"."""

    def models(self) -> list[Forecaster]:
        asked = self.model if isinstance(self.model, list | tuple) else [self.model]
        models = list(dict.fromkeys(model for entry in asked for model in _models_named(entry)))
        names = [model.name for model in models]
        if not models or len(set(names)) < len(names):
            raise InputError(f"give one or more models with different names (found {names})")
        return models

    def holiday_dates(self, years: range) -> set[date]:
        asked = self.holidays
        if isinstance(asked, str) or not isinstance(asked, Iterable):
            asked = [asked]
        return {day for entry in asked for day in _holidays_named(entry, years)}


def _models_named(entry: object) -> list[Forecaster]:
    if isinstance(entry, Forecaster):
        return [entry]
    if not isinstance(entry, str):
        raise InputError(f"a model should be a name or an instance of a Forecaster class (found {entry!r})")
    if entry != DEFAULT_MODEL and entry not in MODELS:
        raise InputError(f"there is no model {entry!r}; choose from {', '.join([DEFAULT_MODEL, *MODELS])}")
    return list(MODELS.values()) if entry == DEFAULT_MODEL else [MODELS[entry]]


def _holidays_named(entry: object, years: range) -> list[date]:
    if isinstance(entry, date):
        return [entry.date() if isinstance(entry, datetime) else entry]
    text = str(entry).strip()
    try:
        if text[:1].isdigit():
            return [date.fromisoformat(text)]
        import holidays

        country, _, region = text.partition("-")
        return list(holidays.country_holidays(country.upper(), subdiv=region.upper() or None, years=years))
    except (ValueError, NotImplementedError):
        raise InputError(
            f"holidays: {text!r} is no date such as 2024-12-24, and no known code such as DK or DE-BY"
        ) from None
