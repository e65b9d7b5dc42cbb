"""Solving a case and checking a schedule."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral
from os import PathLike

import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError
from formulations.pumping.case import Case, RiskKind
from formulations.pumping.problem import Problem
from formulations.pumping.uncertainty import Uncertainty
from stochopt.budget import Budget, watched
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.schedules import read_schedule, schedule_from_table
from stochopt.measurements import with_forecast, with_prices
from stochopt.plan import Plan
from stochopt.planning import Outcome, RiskPlanner, plan_without_risk
from stochopt.simulation.monte_carlo import sample_count
from stochopt.simulation.replay import replay
from stochopt.solvers import solver_named
from stochopt.solvers.contract import Solution
from stochopt.solvers.off_grid import OffGrid

History = pd.Series | Mapping[str, pd.Series]


def _prepare(
    case: Case,
    alpha: float | None,
    risk: RiskKind | None,
    history: History | None,
    prices: pd.Series | None,
    forecast_settings: ForecastSettings | None,
    forecast: Forecast | None,
) -> tuple[Problem, Uncertainty | None, list[str]]:
    if not isinstance(case, Case):
        raise InputError("give a Case; stochopt.load turns a name or a file into one")
    changes = {key: value for key, value in (("alpha", alpha), ("kind", risk)) if value is not None}
    case = case.changed(risk=case.risk.changed(**changes))
    notes = []
    if prices is not None:
        case = with_prices(case, prices)
        notes += prices.attrs.get("notes", ())
    case, flows, forecast_notes = with_forecast(case, history, forecast_settings, forecast)
    notes += forecast_notes
    problem = Problem(case)
    if case.risk.kind == "none":
        return problem, None, notes + ["The risk is none, so alpha has no effect."] * (alpha is not None)
    if uncertainty := Uncertainty(problem, flows):
        return problem, uncertainty, notes
    return (
        problem,
        None,
        [*notes, "Nothing is uncertain (no history, no stated error), so alpha has no effect."],
    )


def _whole(name: str, value: int | None, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and value >= least):
        raise InputError(f"{name} should be a whole number of {least} or more (found {value!r})")


def solve(
    case: Case,
    *,
    solver: str = "bnb",
    alpha: float | None = None,
    risk: RiskKind | None = None,
    history: History | None = None,
    forecast_settings: ForecastSettings | None = None,
    forecast: Forecast | None = None,
    prices: pd.Series | None = None,
    time_limit_s: float = 30.0,
    node_limit: int | None = None,
    off_grid: bool = False,
    samples: int | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Plan:
    """Find the cheapest schedule that keeps the levels within their limits with probability `alpha`.

    `alpha` and `risk` default to the case's own. `history` is the measured flow in m3/h of the case's
    only inflow or demand, or a mapping from ids to such series; `prices` are per kWh. At the time limit,
    or on Ctrl-C, the best schedule so far is validated and returned. Bad input raises InputError.
    With `off_grid`, a last stage lets pumps switch between the case's steps.
    """
    if not 0 < time_limit_s < math.inf:
        raise InputError(f"the time limit should be a positive number of seconds (found {time_limit_s})")
    for name, value, least in (("seed", seed, 0), ("samples", samples, 1), ("node limit", node_limit, 1)):
        _whole(name, value, least)
    method = OffGrid(solver_named(solver)) if off_grid else solver_named(solver)
    began_s = clock_s()
    problem, uncertainty, notes = _prepare(case, alpha, risk, history, prices, forecast_settings, forecast)
    if reason := method.unsupported(problem):
        raise InputError(f"the solver {solver} cannot take this case: {reason}")
    if uncertainty and (reason := solver_named("bnb").unsupported(problem)):
        raise InputError(f"margins are worked out with bnb, which cannot take this case: {reason}")
    samples = sample_count(samples, problem.case.risk.alpha) if uncertainty else None
    budget = Budget(clock_s() + time_limit_s, node_limit or math.inf, progress or (lambda _: None))
    with watched(budget):
        if uncertainty and samples:
            outcome = RiskPlanner(problem, uncertainty, samples, seed, budget).plan(method)
        else:
            outcome = plan_without_risk(problem, method, budget)
    if budget.interrupted.is_set():
        notes.append("Interrupted: this is the best found so far.")
    options = {
        "solver": solver,
        "time_limit_s": time_limit_s,
        "node_limit": node_limit,
        "off_grid": off_grid,
        "samples": samples,
        "seed": seed,
    }
    return Plan(outcome, options, clock_s() - began_s, notes)


def check(
    case: Case,
    schedule: pd.DataFrame | str | PathLike[str],
    *,
    alpha: float | None = None,
    risk: RiskKind | None = None,
    history: History | None = None,
    forecast_settings: ForecastSettings | None = None,
    forecast: Forecast | None = None,
    prices: pd.Series | None = None,
    samples: int | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Plan:
    """The cost, levels, broken limits and reliability of any schedule, given as a table or a file."""
    _whole("seed", seed, 0)
    _whole("samples", samples, 1)
    began_s = clock_s()
    problem, uncertainty, notes = _prepare(case, alpha, risk, history, prices, forecast_settings, forecast)
    if isinstance(schedule, pd.DataFrame):
        on, boundaries_s, schedule_notes = schedule_from_table(schedule, problem.case)
    else:
        on, boundaries_s, schedule_notes = read_schedule(schedule, problem.case)
    problem = problem.retimed(boundaries_s)
    samples = sample_count(samples, problem.case.risk.alpha) if uncertainty else None
    budget = Budget(progress=progress or (lambda _: None))
    with watched(budget):
        run = replay(problem, on)
        validation = None
        if uncertainty and samples:
            validation = RiskPlanner(problem, uncertainty, samples, seed, budget).validate(on)
    outcome = Outcome(problem, Solution(on), run, validation)
    return Plan(outcome, {"samples": samples, "seed": seed}, clock_s() - began_s, notes + schedule_notes)
