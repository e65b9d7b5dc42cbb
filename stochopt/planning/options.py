"""The options that every kind of case shares: its data and risk, and the limits on a search."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import pandas as pd

from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError, require_whole
from formulations.common.risk import Objective, RiskKind
from formulations.common.spelling import name_option
from stochopt.forecasts.grid import History
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.scenario_set import ScenarioSet
from stochopt.forecasts.settings import ForecastSettings
from stochopt.runtime.budget import Budget

Progress = Callable[[str], None]
Records = pd.DataFrame | Mapping[str, pd.Series]


@dataclass(frozen=True, kw_only=True)
class _Options:
    @classmethod
    def pick(cls, keywords: Mapping[str, Any], **more: Any) -> Self:
        """From those of a public function's keywords that belong here."""
        return cls(
            **{field.name: keywords[field.name] for field in fields(cls) if field.name in keywords}, **more
        )


@dataclass(frozen=True, kw_only=True)
class Inputs(_Options):
    """The data and the risk that come with a case.

    Attributes:
        alpha: The probability with which the limits must be kept. By default, the case's own.
        risk: Whether alpha applies to each limit alone ("individual"), to all at once ("joint"), or not ("none").
        history: Measured flows in m3/h to forecast from: a series by time for the case's only inflow or demand,
            or a mapping from ids to such series.
        forecast_settings: How to forecast from `history`.
        forecast: A forecast that was made elsewhere, or scenarios of the flows, in place of `history`.
        prices: Prices per kWh by time, in place of the case's tariff.
        site: What else is behind a pumping case's meter: a mapping from any of "generation_kw", "other_load_kw" and
            "export_price_per_kwh" to a series by time.
        records: Measured temperatures and demand, for a frost case.
        samples: The size of the Monte Carlo validation. By default 20,000, or fewer for a costly simulation.
        seed: Seeds every random draw.
        price_history: Past prices per kWh by time, for a pumping case. Their forecast makes the prices uncertain.
        objective: Under uncertain prices, whether to minimise the "expected" cost or its "cvar".
        cvar_level: The CVaR is the mean cost beyond this quantile. By default 0.95.
        truth: The law that the samples are drawn from, while decisions rest on the case's own: a case, a `Forecast`,
            a `ScenarioSet`, or a mapping with any of "bias", "spread" and "degrees_of_freedom". A `Model` also takes
            a mapping from its parameters to laws.
    """

    alpha: float | None = None
    risk: RiskKind | None = None
    history: History | None = None
    forecast_settings: ForecastSettings | None = None
    forecast: Forecast | ScenarioSet | None = None
    prices: pd.Series | None = None
    site: Records | None = None
    records: Records | None = None
    samples: int | None = None
    seed: int = 0
    price_history: pd.Series | None = None
    objective: Objective | None = None
    cvar_level: float | None = None
    truth: Any = None

    def __post_init__(self) -> None:
        require_whole("seed", self.seed, 0)
        require_whole("samples", self.samples, 1)


@dataclass(frozen=True, kw_only=True)
class SolveOptions(_Options):
    """The limits on a search, and the stages that it has.

    Attributes:
        time_limit_s: Seconds for a solver to search. Validation comes on top.
        node_limit: Stops "bnb" after that many nodes, so that the result does not depend on the machine's speed.
        off_grid: Adds a last stage that lets pumps switch between the case's steps.
        polish: Adds a stage in which Ipopt tunes speeds and openings.
        scenarios: The sample size of the solvers "scenarios" and "cvar".
        replications: Has those solvers bound their gap on so many further samples, in the time limit once more.
        progress: Called with a line of text as the work goes on.
    """

    time_limit_s: float = 30.0
    node_limit: int | None = None
    off_grid: bool = False
    polish: bool = False
    scenarios: int | None = None
    replications: int | None = None
    outages: bool = False
    progress: Progress | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.time_limit_s < math.inf:
            raise InputError(
                f"the time limit should be a positive number of seconds (found {self.time_limit_s})"
            )
        require_whole("node limit", self.node_limit, 1)
        require_whole("scenarios", self.scenarios, 1)
        require_whole("replications", self.replications, 2)

    @property
    def sampling_flag(self) -> str | None:
        """An option that is given, and that only a sample average approximation takes."""
        return next(
            (name_option(f"--{key}") for key in ("scenarios", "replications") if getattr(self, key)), None
        )

    def start_budget(self) -> Budget:
        """A budget whose time runs from now."""
        return Budget(
            read_clock_s() + self.time_limit_s,
            self.node_limit or math.inf,
            self.progress or (lambda _: None),
            seed=self.seed,
        )
