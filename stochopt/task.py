"""A case made ready to work on: its data brought in, its uncertainty modelled, its options checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypedDict

import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError, require_whole
from formulations.pumping.case import Case, RiskKind
from formulations.pumping.problem import Problem
from formulations.pumping.uncertainty import Uncertainty
from formulations.system import SystemCase
from stochopt.budget import Budget
from stochopt.forecasts.grid import History
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.measurements import with_forecast, with_prices
from stochopt.sample_planning import SamplePlanner
from stochopt.simulation.monte_carlo import affordable_samples, sample_count

Progress = Callable[[str], None]


class Inputs(TypedDict, total=False):
    """The keyword arguments that `solve`, `check`, `compare` and `formulate` share."""

    alpha: float | None
    risk: RiskKind | None
    history: History | None
    forecast_settings: ForecastSettings | None
    forecast: Forecast | None
    prices: pd.Series | None
    records: pd.DataFrame | Mapping[str, pd.Series] | None
    samples: int | None
    seed: int


@dataclass(frozen=True)
class Limits:
    time_limit_s: float
    node_limit: int | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        if not 0 < self.time_limit_s < math.inf:
            raise InputError(
                f"the time limit should be a positive number of seconds (found {self.time_limit_s})"
            )
        require_whole("node limit", self.node_limit, 1)

    def budget(self) -> Budget:
        """One that starts now."""
        return Budget(
            clock_s() + self.time_limit_s, self.node_limit or math.inf, self.progress or (lambda _: None)
        )


@dataclass(frozen=True)
class Task:
    problem: Problem
    uncertainty: Uncertainty | None
    samples: int | None
    seed: int
    notes: tuple[str, ...]

    def planner(self, budget: Budget, problem: Problem | None = None) -> SamplePlanner | None:
        """None if nothing is uncertain."""
        if not (self.uncertainty and self.samples):
            return None
        return SamplePlanner(problem or self.problem, self.uncertainty, self.samples, self.seed, budget)


def priced(
    case: Case, alpha: float | None, risk: RiskKind | None, prices: pd.Series | None
) -> tuple[Case, list[str]]:
    """The case with that risk and those prices, and notes."""
    if isinstance(case, SystemCase):
        raise InputError(f"this works on pumping cases only, and {case.name} is a {case.kind} case")
    if not isinstance(case, Case):
        raise InputError("give a Case; stochopt.load turns a name or a file into one")
    changes = {key: value for key, value in (("alpha", alpha), ("kind", risk)) if value is not None}
    case = case.changed(risk=case.risk.changed(**changes))
    case, notes = (case, []) if prices is None else with_prices(case, prices)
    case.require_prices()
    return case, [*(case.epanet.notes if case.epanet else ()), *notes]


def prepare(
    case: Case,
    *,
    alpha: float | None = None,
    risk: RiskKind | None = None,
    history: History | None = None,
    forecast_settings: ForecastSettings | None = None,
    forecast: Forecast | None = None,
    prices: pd.Series | None = None,
    records: object = None,
    samples: int | None = None,
    seed: int = 0,
) -> Task:
    if records is not None:
        raise InputError("records belong to a frost case; a pumping case takes a history")
    require_whole("seed", seed, 0)
    require_whole("samples", samples, 1)
    case, notes = priced(case, alpha, risk, prices)
    case, flows, forecast_notes = with_forecast(case, history, forecast_settings, forecast)
    notes += forecast_notes
    problem = Problem(case)
    if case.risk.kind == "none":
        notes += ["The risk is none, so alpha has no effect."] * (alpha is not None)
    elif uncertainty := Uncertainty(problem, flows):
        samples = sample_count(samples, case.risk.alpha, affordable_samples(case))
        return Task(problem, uncertainty, samples, seed, tuple(notes))
    else:
        notes.append("Nothing is uncertain (no history, no stated error), so alpha has no effect.")
        notes += ["The plan has no margins; --history or --demand-error gives it some."] * bool(case.epanet)
    return Task(problem, None, None, seed, tuple(notes))
