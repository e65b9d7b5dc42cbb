"""Checking a given pump schedule."""

from os import PathLike

import numpy as np
import pandas as pd

from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError, join_first_few
from formulations.common.risk import Objective, RiskKind
from formulations.pumping.case.case import Case
from stochopt.evaluation.replay import replay
from stochopt.forecasts.grid import History
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.schedules import read_schedule
from stochopt.planning.options import Inputs, Progress, Records
from stochopt.planning.task import Task
from stochopt.runtime.arguments import suggest_arguments
from stochopt.runtime.budget import Budget, watch
from stochopt.solvers.contract import Solution
from stochopt.systems.pumping.inputs import require_pumping
from stochopt.systems.pumping.outcome import Outcome
from stochopt.systems.pumping.plan import Plan
from stochopt.systems.pumping.system import PumpingSystem


def _with_scheduled_pumps(case: Case, pump_ids: list[str]) -> Case:
    """The case with those pumps set by the schedule, whatever the rule of service would do."""
    for pump in case.pumps:
        if pump.id in pump_ids and pump.own_control:
            raise InputError(
                f"pump {pump.id} is to keep its own control, but the schedule sets it; leave out one"
            )
    return case.changed(pumps=[p.changed(own_control=False) if p.id in pump_ids else p for p in case.pumps])


@suggest_arguments
def check(
    case: Case,
    schedule: pd.DataFrame | str | PathLike[str],
    *,
    encoding: str | None = None,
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
    price_history: pd.Series | None = None,
    objective: Objective | None = None,
    cvar_level: float | None = None,
) -> Plan:
    """Work out the cost, levels, broken limits and reliability of a given pump schedule.

    Args:
        case: A pumping case.
        schedule: A table with a row a step and a column a pump or valve, or a CSV file of one, or a result.json.
        encoding: The file's, if it cannot be told from its text.
        progress: Called with a line of text as the work goes on.
        alpha: The probability with which the limits must be kept. By default, the case's own.
        risk: Whether alpha applies to each limit alone ("individual"), to all at once ("joint"), or not ("none").
        history: Measured flows in m3/h to forecast from: a series by time for the case's only inflow or demand,
            or a mapping from ids to such series.
        forecast_settings: How to forecast from `history`.
        forecast: A forecast that was made elsewhere, in place of `history`.
        prices: Prices per kWh by time, in place of the case's tariff.
        records: Refused, since only a frost case takes them.
        samples: The size of the Monte Carlo validation. By default 20,000, or fewer for a costly simulation.
        seed: Seeds every random draw.
        price_history: Past prices per kWh by time, for a pumping case. Their forecast makes the prices uncertain.
        objective: Under uncertain prices, whether to minimise the "expected" cost or its "cvar".
        cvar_level: The CVaR is the mean cost beyond this quantile. By default 0.95.

    Returns:
        A plan with the status "feasible", "does_not_hold" or "violates_limits".

    Raises:
        InputError: If an argument is wrong, or the schedule does not fit the case.

    Examples:
        >>> import stochopt
        >>> case = stochopt.load("sewage-station")
        >>> schedule = stochopt.solve(case, risk="none").schedule
        >>> stochopt.check(case, 0 * schedule, risk="none").status
        'violates_limits'
    """
    began_s = read_clock_s()
    inputs = Inputs(
        alpha,
        risk,
        history,
        forecast_settings,
        forecast,
        prices,
        records,
        samples,
        seed,
        price_history,
        objective,
        cvar_level,
    )
    require_pumping(case)
    # The schedule's own times say whether a step shorter than the case's is needed.
    case = case if prices is None else case.with_step(case.horizon.step_minutes)
    system = Task(PumpingSystem, case, inputs).system
    kept = system.problem.own_control_ids
    settings, boundaries_s, notes, lacking = read_schedule(schedule, system.case, encoding, kept)
    if given := [name for name in kept if name not in lacking]:
        system = Task(PumpingSystem, _with_scheduled_pumps(case, given), inputs).system
        if still_kept := set(given) & set(system.problem.own_control_ids):
            raise InputError(
                f"the file's controls tie {join_first_few(sorted(still_kept))} to other links; leave out its column"
            )
    if (boundaries_s % case.horizon.step_s).any():
        system = system.on_price_steps()
        cuts_s = np.union1d(boundaries_s, system.problem.boundaries_s)
        settings, boundaries_s = settings[np.searchsorted(boundaries_s, cuts_s[:-1], "right") - 1], cuts_s
    system.plan_on_nothing()
    problem = system.problem.retime(boundaries_s)
    budget = Budget(progress=progress or (lambda _: None))
    with watch(budget):
        outcome = system.validate_once(
            Outcome(problem, Solution(settings), replay(problem, settings)), budget
        )
    return system.make_plan(
        outcome, system.record_options(), read_clock_s() - began_s, [*system.list_notes(), *notes]
    )
