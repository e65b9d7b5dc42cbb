"""Controllers side by side: on a measured history, or on random samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import time
from typing import Unpack

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError, require_whole
from formulations.common.risk import RiskKind, find_highest_alpha, require_known_limits
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S, as_clock
from formulations.pumping.case.case import Case
from formulations.pumping.chance.limits import list_limits
from formulations.pumping.problem.problem import Problem
from stochopt.control.controllers.fixed_plan import FixedPlan
from stochopt.control.figures import ControllerRun
from stochopt.control.loop.closed_loop import run_loop
from stochopt.control.loop.contract import Controller, InformationSet
from stochopt.control.loop.known_inputs import KnownInputs, number_days
from stochopt.control.loop.measured import Measured
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.preparation import (
    SAMPLES,
    describe_unused_rules,
    make_plant,
    require_whole_steps_a_day,
)
from stochopt.control.loop.recorded import RECORDED, record_log, start_from_log
from stochopt.control.loop.sampled import Sampled
from stochopt.control.loop.trajectories import Disturbances
from stochopt.control.lower_bound import ForesightBound
from stochopt.control.recourse.api import linearise
from stochopt.control.recourse.statement import state_affine_rules, state_tree
from stochopt.control.registry import (
    BACKTESTED,
    BUILT_IN,
    FOR_EPANET,
    PLAN,
    Controllers,
    make_controller,
    select_controllers,
)
from stochopt.control.result import Backtest
from stochopt.evaluation.statistics import count_fewest_samples
from stochopt.forecasts.grid import History, name_series
from stochopt.forecasts.settings import ForecastSettings
from stochopt.io.resampling import TimeSeries
from stochopt.io.station_log import StationLog
from stochopt.planning.inputs import follow_prices, with_risk
from stochopt.planning.keywords import ValidationKeywords, spell_out_keywords
from stochopt.planning.margin_choice import MarginChoice
from stochopt.planning.options import Inputs, Progress, Records, SolveOptions
from stochopt.planning.task import Task
from stochopt.runtime.budget import Budget, describe_time_left, watch
from stochopt.runtime.parallel import map_in_order, runs_here
from stochopt.systems.pumping.inputs import apply_prices, require_pumping
from stochopt.systems.pumping.plan import Plan
from stochopt.systems.pumping.system import PumpingSystem

MAX_DAYS = 1_100
MAX_STEPS = 110_000
MAX_LEVELS = 6_000_000  # samples × steps × tanks
SAMPLES_IF_EACH_IS_PLANNED = 400
VALIDATED = ("threshold", "open-loop", "policy")
SOLVED_BEFOREHAND = (PLAN, "tree", "affine")
VALIDATED_IN_EPANET = ("baseline", "triggers")


def _parse_published_at(clock: time | str | None) -> time | None:
    try:
        return None if clock is None else as_clock(clock)
    except ValueError as error:
        raise InputError(f"the time at which prices are published {error}") from None


def _run_trials(
    plant: Plant,
    entries: dict[str, str | Controller],
    truth: Callable[[str], Disturbances],
    information: InformationSet,
    progress: Progress | None,
) -> dict[str, ControllerRun]:
    say = progress if runs_here() else None

    def trial(name: str) -> ControllerRun:
        budget = Budget(progress=say or (lambda _: None))
        began_s = read_clock_s()
        disturbances = truth(name)

        def on_step(step: int) -> None:
            if budget.spent:  # part of a comparison is worth nothing
                raise KeyboardInterrupt
            time_left = describe_time_left(began_s, step / disturbances.steps)
            budget.progress(f"Running {name}: {plant.case.horizon.label(step)}{time_left}")

        controller = make_controller(entries[name], plant, disturbances)
        with watch(budget):
            record = run_loop(plant, controller, disturbances, information, on_step=on_step)
        return ControllerRun(controller, disturbances, record, read_clock_s() - began_s)

    return dict(zip(entries, map_in_order(trial, list(entries)), strict=True))


def _count_steps(case: Case, days: int | None, history: History, others: list[pd.Series]) -> int:
    horizon = case.horizon
    require_whole_steps_a_day(case)
    if days is None:
        given = [*name_series(history).values(), *others]
        ending = min(
            (TimeSeries(series, horizon, "history") for series in given), key=lambda found: found.end_s
        )
        if (days := math.floor((ending.end_s + 3600) / DAY_S)) < 1:
            raise InputError(f"{ending.source} ends less than a day after the start; {ending.span}")
        if days <= MAX_DAYS:  # the spare hour was for summer time
            days = int(number_days(horizon, int(ending.end_s // horizon.step_s) + 1)[-1]) or 1
    steps = (days + 1) * DAY_S // horizon.step_s
    if days > MAX_DAYS or steps > MAX_STEPS:
        raise InputError(
            f"a backtest may last {MAX_DAYS:,} days and {MAX_STEPS:,} steps; give fewer {name_option('--days')}"
        )
    return int(np.searchsorted(number_days(horizon, steps + 1), days))


def _take_inflow(log: StationLog) -> pd.Series | None:
    if log.inflow_m3h is None:
        return None
    inflow_m3h = log.inflow_m3h.copy()
    inflow_m3h.attrs |= {"source": log.source}
    return inflow_m3h


def backtest(
    case: Case,
    controllers: Controllers = None,
    *,
    history: History | None = None,
    prices: pd.Series | None = None,
    site: Records | None = None,
    days: int | None = None,
    prices_published_at: time | str | None = "13:00",
    alpha: float | None = None,
    risk: RiskKind | None = None,
    forecast_settings: ForecastSettings | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    recorded: StationLog | None = None,
) -> Backtest:
    """Run controllers in closed loop on a measured history, from the case's start.

    At each step a controller knows the flows before it, and the prices that have been published.

    Args:
        case: A pumping case with a dated start.
        controllers: Names, "module:Class" or `Controller` objects. By default, all that are built in but "tree"
            and "affine". An .inp file has "baseline", which is its own controls, "triggers" and "mpc".
        history: Measured flows in m3/h, from before the start to the end: a series by time for the case's only
            inflow or demand, or a mapping from ids to such series. By default, the inflow of `recorded`.
        prices: Prices per kWh by time, in place of the case's tariff.
        site: What else is behind the meter, as for `solve`. Controllers know it in advance.
        days: How long to run. By default, until the data end.
        prices_published_at: The time of day from which the next day's `prices` are known. None if all are known.
        alpha: The probability with which the limits are to be kept. By default, the case's own.
        risk: Whether alpha applies to each limit alone ("individual"), to all at once ("joint"), or not ("none").
        forecast_settings: How to forecast from the history.
        seed: Seeds the forecasts' sample paths.
        progress: Called with a line of text as the work goes on.
        recorded: The station's own log, as a further entry "recorded". The controllers then begin in its state.

    Returns:
        The controllers' costs and crossings side by side.

    Raises:
        InputError: If an argument is wrong, or the controllers cannot take the case.
    """
    require_whole("days", days, 1)
    require_whole("seed", seed, 0)
    settings = forecast_settings or ForecastSettings()
    published_at = _parse_published_at(prices_published_at)
    if getattr(settings, "weather_forecast", None) is not None:
        raise InputError(
            f"a backtest cannot know what weather forecasts said at the time; give {name_option('--weather')} alone"
        )
    require_pumping(case)
    if recorded is not None and history is None:
        history = _take_inflow(recorded)
    if history is None:
        raise InputError(
            f"a backtest needs {name_option('--history')}, or a log with its inflow as {name_option('--recorded')}"
        )
    others = [*([] if prices is None else [prices]), *([] if site is None else dict(site).values())]
    steps = _count_steps(case, days, history, others)
    case, step_notes = follow_prices(case, prices, steps, recorded.step_s if recorded else 60)
    steps = _count_steps(case, days, history, others)
    log_notes = []
    if recorded is not None:
        case, note = start_from_log(case, recorded)
        log_notes.append(note)
    priced_case, first_notes = apply_prices(with_risk(case, alpha=alpha, kind=risk), prices, site, steps)
    priced_case.require_prices()
    problem = Problem(priced_case)
    require_known_limits(priced_case.risk, list_limits(problem))
    plant = make_plant(problem, first_notes, fine=True)
    entries, notes = select_controllers(
        controllers, plant, problem, FOR_EPANET if case.epanet else BACKTESTED
    )
    if entries.get(PLAN) == PLAN:
        raise InputError("one plan covers one horizon; in a backtest, open-loop plans each day anew")
    known_inputs = KnownInputs(plant, steps, prices, published_at)
    measured = Measured(plant, known_inputs, history, settings, seed)
    series = [
        case.tariff.price_per_kwh if prices is None else None,
        *(source.head_m for source in case.sources),
    ]
    series += [pump.tariff.price_per_kwh for pump in case.pumps if pump.tariff]
    if priced_case.tariff.has_site:
        notes.append("The controllers know the site's generation and other load in advance.")
    if case.tariff.error or case.risk.objective == "cvar":
        notes.append("A backtest draws no errors of the prices, so a stated error or a CVaR has no effect.")
    if any(isinstance(values, tuple) for values in series) and known_inputs.steps > case.horizon.steps:
        notes.append("The case's lists of prices or heads repeat with its horizon.")
    trials = {}
    if recorded is not None:
        if RECORDED in entries:
            raise InputError(f"the log has the name {RECORDED}; give the controller another `name` attribute")
        record, own_notes = record_log(plant, recorded, measured.truth)
        trials[RECORDED] = ControllerRun(None, measured.truth, record, 0.0)
        notes += [*log_notes, *own_notes]
    trials |= _run_trials(plant, entries, lambda _: measured.truth, measured, progress)
    options = {
        "seed": seed,
        "prices_published_at": None if prices is None or published_at is None else str(published_at),
    }
    return Backtest(
        plant,
        known_inputs,
        trials,
        options,
        [*first_notes, *step_notes, *measured.notes, *notes, *describe_unused_rules(case)],
    )


def _solve_beforehand(
    name: str, task: Task[PumpingSystem], plant: Plant, margins: object, progress: Progress | None
) -> Controller:
    """What "plan", "tree" and "affine" stand for in a validation: one solve for the whole horizon."""
    system = task.system
    if name == PLAN:
        believed = replace(system.inputs, truth=None, samples=None)
        options = SolveOptions(progress=progress, seed=believed.seed)
        plan = Task(PumpingSystem, task.case, believed).solve(None, options, margins)
        assert isinstance(plan, Plan)
        return FixedPlan(plan)
    from stochopt.control.recourse.formulation import RecourseFormulation

    state = state_tree if name == "tree" else state_affine_rules
    return RecourseFormulation(state(*linearise(system, plant.problem, margins)), []).solve(progress=progress)


def _bound_samples(
    plant: Plant, truth: Disturbances, notes: list[str], progress: Progress | None
) -> Floats | None:
    bound = (
        None if plant.case.epanet else ForesightBound(plant, truth, plant.water_value(truth.price_per_kwh))
    )
    if bound is None or (reason := bound.explain_refusal()):
        notes.append(f"There is no lower bound, since {reason if bound else 'EPANET is the plant'}.")
        return None
    cost, keeps_limits = np.transpose(bound.bound_samples(Budget(progress=progress or (lambda _: None))))
    notes.append(
        "The lower bound holds on each sample for any controller that keeps the limits in it, with the speeds and "
        "openings that the case lists. A gap is over those samples."
    )
    if lost := int((keeps_limits == 0).sum()):
        notes.append(
            f"In {lost:,} sample(s) no operation keeps the limits. There the bound prices the crossings as a cost does."
        )
    return np.asarray(cost)


@spell_out_keywords
def validate_controllers(
    case: Case,
    controllers: Controllers = None,
    *,
    prices_published_at: time | str | None = "13:00",
    progress: Progress | None = None,
    samples: int | None = None,
    margins: MarginChoice | None = None,
    bound: bool = False,
    **options: Unpack[ValidationKeywords],
) -> Backtest:
    """Estimate controllers' costs and reliability by Monte Carlo, in closed loop over the case's horizon.

    The flows and parameters are drawn as for the validation of a schedule.

    Args:
        case: A pumping case.
        controllers: Names, plans or `Controller` objects. By default "threshold", "open-loop" and "policy", or for an
            .inp file "baseline" and "triggers". The name "plan" stands for the schedule that `solve` finds.
        prices_published_at: The time of day from which the next day's `prices` are known. None if all are known.
        progress: Called with a line of text as the work goes on.
        samples: The runs of each controller. By default 2,000, or 400 for one that plans each run apart.
        margins: The margin rule of "plan", "tree" and "affine", as for `solve`.
        bound: Adds a cost that no controller can beat, as `lower_bound`, and each one's gap to it.
        **options: Those that are shared.

    Returns:
        The means over the samples, with each controller's reliability in `validation`.

    Raises:
        InputError: If an argument is wrong, or nothing is uncertain.
    """
    require_pumping(case)
    require_whole("samples", samples, 2)
    fewest = count_fewest_samples(find_highest_alpha(with_risk(case, alpha=options.get("alpha")).risk))
    inputs = Inputs.pick(options, samples=samples and max(samples, fewest))
    task = Task(PumpingSystem, case, inputs)
    system = task.system
    judge = system.under_truth()
    first_notes = system.list_notes()
    plant = make_plant(system.problem, first_notes, fine=True)
    if judge.uncertainty is None:
        raise InputError(
            "there is nothing random to validate on; give a history or state an error in the case, and a risk"
        )
    entries, notes = select_controllers(
        controllers, plant, system.problem, VALIDATED_IN_EPANET if case.epanet else VALIDATED
    )
    if margins is not None and not any(entries.get(name) == name for name in SOLVED_BEFOREHAND):
        raise InputError(
            f"{name_option('--margins')} belongs to {', '.join(SOLVED_BEFOREHAND)}; name one of those"
        )
    if "foresight" in entries:
        raise InputError(
            "foresight is the reference of a backtest, and has no reliability to find; leave it out"
        )
    case = plant.case
    listed = judge.uncertainty.listed
    runs = {
        name: (min(samples or listed, listed) if listed else samples)
        or max(
            SAMPLES_IF_EACH_IS_PLANNED
            if case.epanet or (name in BUILT_IN and BUILT_IN[name].plans_each_run)
            else SAMPLES,
            3 * count_fewest_samples(case.risk.alpha),
        )
        for name in entries
    }
    if (most := max(runs.values())) > (limit := MAX_LEVELS // case.horizon.steps // len(case.tanks)):
        raise InputError(
            f"in closed loop this case may have {limit:,} samples, not {most:,}; give fewer {name_option('--samples')}"
        )
    published_at = _parse_published_at(prices_published_at)
    known_inputs = KnownInputs(plant, case.horizon.steps, inputs.prices, published_at)
    believed = system.uncertainty or system.model_uncertainty()
    sampled = Sampled(plant, known_inputs, believed, judge.uncertainty.unseen, most, inputs.seed)
    solve_s = {}
    for name in (name for name in SOLVED_BEFOREHAND if entries.get(name) == name):
        began_s = read_clock_s()
        entries[name] = _solve_beforehand(name, task, plant, margins, progress)
        solve_s[name] = read_clock_s() - began_s
    trials = _run_trials(plant, entries, lambda name: sampled.truth.of(slice(runs[name])), sampled, progress)
    trials |= {name: trials[name]._replace(seconds=trials[name].seconds + solve_s[name]) for name in solve_s}
    notes = [*first_notes, *notes, *describe_unused_rules(case)]
    if most < fewest:
        notes.append(f"{most} samples give the costs, but it takes {fewest:,} to show that alpha holds.")
    bounds = _bound_samples(plant, sampled.truth, notes, progress) if bound else None
    recorded = system.record_options() | {"samples": runs}
    return Backtest(plant, known_inputs, trials, recorded, notes, judge.unseen_paths, bounds)
