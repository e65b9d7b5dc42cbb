"""A case made ready to work on: its data brought in, its uncertainty modelled, its options checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypedDict

import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError, listed, require_whole
from formulations.pumping.case import Case, RiskKind
from formulations.pumping.problem import Problem
from formulations.pumping.stability import find_stable_step
from formulations.pumping.uncertainty import FlowForecast, Uncertainty
from formulations.system import SystemCase
from formulations.timeline import describe_duration
from stochopt.budget import Budget
from stochopt.forecasts.grid import History
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.measurements import with_forecast, with_prices
from stochopt.sample_planning import SamplePlanner
from stochopt.simulation.monte_carlo import affordable_samples, sample_count
from stochopt.solvers.contract import Solver, refusal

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
    unrefined: "Task | None" = None
    """The task on the case's own hydraulic step, if that is unstable and has been refined."""

    def on_own_steps(self) -> "Task":
        """For a method that takes one steady state a step."""
        return self.unrefined or self

    def suited_to(self, solver: Solver) -> "Task":
        return self.on_own_steps() if refusal(solver, self.problem) else self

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


def _task(
    problem: Problem, flows: FlowForecast | None, samples: int | None, seed: int, notes: list[str]
) -> Task:
    case = problem.case
    notes = [*notes, *problem.notes]
    if case.risk.kind != "none":
        if uncertainty := Uncertainty(problem, flows):
            samples = sample_count(samples, case.risk.alpha, affordable_samples(case))
            return Task(problem, uncertainty, samples, seed, tuple(notes))
        notes.append("Nothing is uncertain (no history, no stated error), so alpha has no effect.")
        if case.epanet:
            notes.append("The plan has no margins; --history or --demand-error gives it some.")
    return Task(problem, None, None, seed, tuple(notes))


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
    if case.risk.kind == "none" and alpha is not None:
        notes.append("The risk is none, so alpha has no effect.")
    task = _task(Problem(case), flows, samples, seed, notes)
    if not (stable := find_stable_step(task.problem)):
        return task
    stable_s, tanks = stable
    fault = f"A hydraulic step of {describe_duration(case.hydraulic_step_s)} is unstable at {listed(tanks)}"
    if case.rules.unstable_steps == "keep":
        return replace(
            task, notes=(*task.notes, f"{fault}. The case keeps it, and every claim is for that model.")
        )
    task.problem.unstable = True
    unrefined = replace(
        task, notes=(*task.notes, f"{fault}, and this method cannot refine it; `solve` with bnb does.")
    )
    notes.append(f"{fault}, so it is refined to {describe_duration(stable_s)}.")
    refined = _task(Problem(case.changed(hydraulic_step_minutes=stable_s / 60)), flows, samples, seed, notes)
    return replace(refined, unrefined=unrefined)
