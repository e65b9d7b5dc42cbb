"""The keywords that the public functions share. `Inputs` and `SolveOptions` give their defaults and meanings."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypedDict, TypeVar, cast, get_args

import pandas as pd

from formulations.common.risk import Objective, RiskKind
from stochopt.forecasts.grid import History
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.scenario_set import ScenarioSet
from stochopt.forecasts.settings import ForecastSettings
from stochopt.planning.options import Inputs, Progress, Records, SolveOptions

Function = TypeVar("Function", bound=Callable[..., Any])


class DataKeywords(TypedDict, total=False):
    history: History | None
    forecast_settings: ForecastSettings | None
    forecast: Forecast | ScenarioSet | None
    prices: pd.Series | None
    site: Records | None
    price_history: pd.Series | None
    seed: int


class RiskKeywords(DataKeywords, total=False):
    alpha: float | None
    risk: RiskKind | None


class PlanKeywords(RiskKeywords, total=False):
    samples: int | None
    objective: Objective | None
    cvar_level: float | None


class CaseKeywords(PlanKeywords, total=False):
    records: Records | None


class CheckKeywords(PlanKeywords, total=False):
    truth: Any


class ValidationKeywords(RiskKeywords, total=False):
    truth: Any


class SolveKeywords(CaseKeywords, total=False):
    time_limit_s: float
    node_limit: int | None
    off_grid: bool
    polish: bool
    scenarios: int | None
    replications: int | None
    truth: Any
    progress: Progress | None


def spell_out_keywords(function: Function) -> Function:
    """Show each keyword of `**options: Unpack[...]` in the function's signature and docstring, and refuse any other."""
    signature = inspect.signature(function)
    *own, options = signature.parameters.values()
    names = list(get_args(options.annotation)[0].__annotations__)
    known = {field.name: field for kind in (Inputs, SolveOptions) for field in fields(kind)}
    shared = [
        inspect.Parameter(
            name, options.KEYWORD_ONLY, default=known[name].default, annotation=known[name].type
        )
        for name in names
    ]
    signature = signature.replace(parameters=[*own, *shared])
    attributes = "\n".join(inspect.getdoc(kind) or "" for kind in (SolveOptions, Inputs))
    meanings = {
        found[1]: found[0] + "\n" for found in re.finditer(r"(?m)^    (\w+): .*(\n        .*)*", attributes)
    }

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        signature.bind(*arguments, **keywords)
        return function(*arguments, **keywords)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    text = inspect.getdoc(function) or ""
    checked.__doc__ = re.sub(
        r"    \*\*options: .*\n", lambda _: "".join(meanings.get(n, "") for n in names), text
    )
    return cast(Function, checked)
