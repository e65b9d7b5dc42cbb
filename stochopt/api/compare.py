"""Several solvers side by side: one problem, one time limit each, and one set of Monte Carlo samples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from formulations.common.errors import InputError
from formulations.common.risk import RiskKind
from formulations.kinds import AnyCase
from stochopt.api.comparison import Comparison
from stochopt.api.kinds import find_system_class
from stochopt.forecasts.grid import History
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.planning.options import Inputs, Progress, Records, SolveOptions
from stochopt.planning.task import Task
from stochopt.runtime.budget import COMPILING
from stochopt.solvers.contract import Solver


def _report_progress(progress: Progress, solver: str, message: str) -> None:
    progress(message if message == COMPILING else f"{solver}: {message}")


def compare(
    case: AnyCase,
    solvers: Sequence[str | Solver] | None = None,
    *,
    time_limit_s: float = 30.0,
    scenarios: int | None = None,
    progress: Progress | None = None,
    alpha: float | None = None,
    risk: RiskKind | None = None,
    history: History | None = None,
    forecast_settings: ForecastSettings | None = None,
    forecast: Forecast | None = None,
    prices: pd.Series | None = None,
    records: Records | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Comparison:
    """Run several solvers on one case in turn, and validate their plans on the same samples.

    Args:
        case: A case of any kind.
        solvers: Names or, for pumping, `Solver` objects. By default six for pumping, and all for another kind.
        time_limit_s: Seconds for each solver.
        scenarios: The sample size of the solvers "scenarios" and "cvar".
        progress: Called with a line of text as the work goes on.
        alpha: The probability with which the limits must be kept. By default, the case's own.
        risk: Whether alpha applies to each limit alone ("individual"), to all at once ("joint"), or not ("none").
        history: Measured flows in m3/h to forecast from: a series by time for the case's only inflow or demand,
            or a mapping from ids to such series.
        forecast_settings: How to forecast from `history`.
        forecast: A forecast that was made elsewhere, in place of `history`.
        prices: Prices per kWh by time, in place of the case's tariff.
        records: Measured temperatures and demand, for a frost case.
        samples: The size of the Monte Carlo validation. By default 20,000, or fewer for a costly simulation.
        seed: Seeds every random draw.

    Returns:
        The plans side by side. A solver that fails, or cannot take the case, does not stop the others.

    Raises:
        InputError: If an argument is wrong.

    Examples:
        >>> import stochopt
        >>> comparison = stochopt.compare(stochopt.load("highland-cascade"), ["highs", "interior"], risk="none")
        >>> list(comparison.table["status"])
        ['optimal', 'optimal']
    """
    options = SolveOptions(time_limit_s, scenarios=scenarios, progress=progress)
    inputs = Inputs(alpha, risk, history, forecast_settings, forecast, prices, records, samples, seed)
    task = Task(find_system_class(case), case, inputs)
    if isinstance(solvers, str | Solver):
        solvers = [solvers]
    methods = task.choose_methods(task.system.solvers if solvers is None else solvers, options)
    names = [method.name for method in methods]
    if not 0 < len(set(names)) == len(names):
        raise InputError("name at least one solver, and each only once")
    budget = options.start_budget()
    task.make_step_workable(budget)
    plans = {}
    failures = {}
    for method in methods:
        name = method.name
        if budget.interrupted.is_set():
            failures[name] = "skipped", "The comparison was interrupted."
        elif reason := task.explain_refusal(method):
            failures[name] = "unsupported", f"It cannot take this case: {reason}."
        else:
            budget = options.start_budget()
            budget = replace(budget, progress=partial(_report_progress, budget.progress, name))
            try:
                plans[name] = task.solve_for_comparison(method, budget)
            except Exception as error:  # one solver's fault must not lose the others' results
                failures[name] = "error", f"{type(error).__name__}: {error}"
    return Comparison(task.system, names, plans, failures)
