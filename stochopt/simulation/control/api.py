"""Controllers side by side: on a measured history, or on random samples."""

import copy
import math
from collections.abc import Callable
from datetime import time
from typing import Unpack

import numpy as np
import pandas as pd

from formulations.compiled import clock_s
from formulations.errors import InputError, require_whole
from formulations.pumping.backoffs import NOTABLE_SHARE
from formulations.pumping.case import Case, RiskKind
from formulations.pumping.features import STEADY_FEATURES, features_of
from formulations.pumping.problem import Problem
from formulations.pumping.stability import find_stable_step
from formulations.timeline import DAY_S, as_clock, describe_duration
from stochopt.budget import Budget, watched
from stochopt.forecasts.grid import History, named_series
from stochopt.forecasts.settings import ForecastSettings
from stochopt.parallel import in_order, runs_here
from stochopt.samples import Samples
from stochopt.simulation.control.contract import Controller, Knowledge
from stochopt.simulation.control.course import Course
from stochopt.simulation.control.loop import run_loop
from stochopt.simulation.control.measured import Measured
from stochopt.simulation.control.plant import Plant
from stochopt.simulation.control.registry import BUILT_IN, Controllers, chosen, made
from stochopt.simulation.control.result import Backtest, Trial
from stochopt.simulation.control.sampled import Sampled
from stochopt.simulation.control.timetable import Timetable, day_numbers
from stochopt.simulation.monte_carlo import fewest_samples
from stochopt.solvers.bnb.shortlist import Shortlist
from stochopt.task import Inputs, Progress, prepare, priced

MOST_DAYS, MOST_STEPS = 1_100, 110_000
MOST_CHOICES, SHORTLISTED_CHOICES = 400, 100
MOST_LEVELS = 6_000_000  # samples × steps × tanks
SAMPLES, SAMPLES_IF_EACH_IS_PLANNED = 2_000, 400


def _plant(problem: Problem, notes: list[str], fine: bool = False) -> Plant:
    """A network with very many ways to run is cut down to the search's shortlist of them."""
    if foreign := set(features_of(problem)) - STEADY_FEATURES:
        raise InputError(f"the controllers take no {' and no '.join(sorted(foreign))}; plan with solve")
    if DAY_S % problem.case.horizon.step_s:
        raise InputError(
            "in closed loop a day should be a whole number of the case's steps; change step_minutes"
        )
    if (choices := problem.choices) > MOST_CHOICES:
        # The case's prices may not be known yet, so a cheap, a middling and a dear spell stand in.
        problem, price = copy.copy(problem), 3.0 ** (3 * np.arange(problem.steps) // problem.steps - 1.0)
        problem.cost_per_kw = np.outer(price, np.ones(len(problem.network.tariffs)))
        problem = Shortlist(problem, Budget()).problem_with(SHORTLISTED_CHOICES)
        if problem.choices > 10 * MOST_CHOICES:
            raise InputError(
                f"the network has too many separate zones for closed loop: {choices:,} ways to run"
            )
        notes.append(
            f"Of the network's {choices:,} ways to run, controllers use the {problem.choices} most promising."
        )
    return Plant(problem, fine)


def _step_notes(plant: Plant) -> list[str]:
    step = describe_duration(plant.step_s)
    if plant.substeps:
        substep = describe_duration(plant.step_s / plant.substeps)
        return [f"A hydraulic step of {step} is unstable, so the plant's is {substep}."]
    if (error := np.abs(plant.step_errors).max()) > NOTABLE_SHARE:
        return [
            f"The plant holds the levels fixed for up to {step}, which can misplace one by {error:.0%} of its tank's "
            "range in a step. `validate` judges the controllers on finer hydraulics."
        ]
    return []


def _published_at(clock: time | str | None) -> time | None:
    try:
        return None if clock is None else as_clock(clock)
    except ValueError as error:
        raise InputError(f"the time at which prices are published {error}") from None


def _unused_rules(case: Case) -> list[str]:
    notes = ["Controllers do not pursue the case's level extremes."] * bool(case.rules.level_extremes)
    return notes + ["Starts are counted as they happen, not as if the horizon repeated."] * (
        case.rules.count_starts == "cyclic"
    )


def _trials(
    plant: Plant,
    entries: dict[str, str | Controller],
    truth: Callable[[str], Course],
    knowledge: Knowledge,
    progress: Progress | None,
) -> dict[str, Trial]:
    say = progress if runs_here() else None

    def trial(name: str) -> Trial:
        budget, began_s, course = Budget(progress=say or (lambda _: None)), clock_s(), truth(name)

        def on_step(step: int) -> None:
            if budget.spent:  # part of a comparison is worth nothing
                raise KeyboardInterrupt
            budget.progress(f"Running {name}: {plant.case.horizon.label(step)}")

        controller = made(entries[name], plant, course)
        with watched(budget):
            record = run_loop(plant, controller, course, knowledge, on_step=on_step)
        return Trial(controller, course, record, clock_s() - began_s)

    return dict(zip(entries, in_order(trial, list(entries)), strict=True))


def _steps_of(case: Case, days: int | None, history: History, prices: pd.Series | None) -> int:
    horizon = case.horizon
    if days is None:
        given = [*named_series(history).values(), *([] if prices is None else [prices])]
        ending = min((Samples(series, horizon, "history") for series in given), key=lambda found: found.end_s)
        if (days := math.floor((ending.end_s + 3600) / DAY_S)) < 1:
            raise InputError(f"{ending.source} ends less than a day after the start; {ending.span}")
        if days <= MOST_DAYS:  # the spare hour was for summer time
            days = int(day_numbers(horizon, int(ending.end_s // horizon.step_s) + 1)[-1]) or 1
    steps = (days + 1) * DAY_S // horizon.step_s
    if days > MOST_DAYS or steps > MOST_STEPS:
        raise InputError(
            f"a backtest may last {MOST_DAYS:,} days and {MOST_STEPS:,} steps; give fewer --days"
        )
    return int(np.searchsorted(day_numbers(horizon, steps + 1), days))


def backtest(
    case: Case,
    controllers: Controllers = None,
    *,
    history: History,
    prices: pd.Series | None = None,
    days: int | None = None,
    prices_published_at: time | str | None = "13:00",
    alpha: float | None = None,
    risk: RiskKind | None = None,
    forecast_settings: ForecastSettings | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Backtest:
    """Run controllers in closed loop on the flows of `history`, from the case's start for `days` or until the data end.

    `controllers` are names or instances of `Controller`; by default, all that are built in. At each step they know
    the flows before it, and `prices` up to the end of the day, or from `prices_published_at` of the next day. With
    None there, prices are known in advance, as the case's own are.
    """
    require_whole("days", days, 1)
    require_whole("seed", seed, 0)
    settings, published_at = forecast_settings or ForecastSettings(), _published_at(prices_published_at)
    if getattr(settings, "weather_forecast", None) is not None:
        raise InputError(
            "a backtest cannot know what weather forecasts said at the time; give --weather alone"
        )
    priced_case, first_notes = priced(case, alpha, risk, prices)
    problem = Problem(priced_case)
    unstable = case.rules.unstable_steps == "refine" and find_stable_step(problem) is not None
    plant = _plant(problem, first_notes, fine=unstable)
    first_notes += _step_notes(plant)
    entries, notes = chosen(controllers, plant, BUILT_IN)
    timetable = Timetable(plant, _steps_of(case, days, history, prices), prices, published_at)
    measured = Measured(plant, timetable, history, settings, seed)
    series = [
        case.tariff.price_per_kwh if prices is None else None,
        *(source.head_m for source in case.sources),
    ]
    series += [pump.tariff.price_per_kwh for pump in case.pumps if pump.tariff]
    if any(isinstance(values, tuple) for values in series) and timetable.steps > case.horizon.steps:
        notes.append("The case's lists of prices or heads repeat with its horizon.")
    trials = _trials(plant, entries, lambda _: measured.truth, measured, progress)
    options = {
        "seed": seed,
        "prices_published_at": None if prices is None or published_at is None else str(published_at),
    }
    return Backtest(
        plant, timetable, trials, options, [*first_notes, *measured.notes, *notes, *_unused_rules(case)]
    )


def validate_controllers(
    case: Case,
    controllers: Controllers = None,
    *,
    prices_published_at: time | str | None = "13:00",
    progress: Progress | None = None,
    **inputs: Unpack[Inputs],
) -> Backtest:
    """Run controllers over the case's horizon on random flows and parameters, drawn as for a schedule.

    The figures are means over the samples, and `validation` has each controller's reliability. By default the
    controllers are threshold, open-loop and policy.
    """
    task = prepare(case, **inputs).on_own_steps()
    plant = _plant(task.problem, first_notes := list(task.notes), fine=True)
    if task.uncertainty is None:
        raise InputError(
            "there is nothing random to validate on; give a history or state an error in the case, and a risk"
        )
    entries, notes = chosen(controllers, plant, ("threshold", "open-loop", "policy"))
    if "foresight" in entries:
        raise InputError(
            "foresight is the reference of a backtest, and has no reliability to find; leave it out"
        )
    case, asked = plant.case, inputs.get("samples")
    samples = {
        name: asked
        or max(
            SAMPLES_IF_EACH_IS_PLANNED if name in BUILT_IN and BUILT_IN[name].plans_each_run else SAMPLES,
            3 * fewest_samples(case.risk.alpha),
        )
        for name in entries
    }
    if (most := max(samples.values())) > (limit := MOST_LEVELS // case.horizon.steps // len(case.tanks)):
        raise InputError(
            f"in closed loop this case may have {limit:,} samples, not {most:,}; give fewer --samples"
        )
    published_at = _published_at(prices_published_at)
    timetable = Timetable(plant, case.horizon.steps, inputs.get("prices"), published_at)
    sampled = Sampled(plant, timetable, task.uncertainty, most, task.seed)
    trials = _trials(plant, entries, lambda name: sampled.truth.of(slice(samples[name])), sampled, progress)
    options = {"seed": task.seed, "samples": samples}
    return Backtest(plant, timetable, trials, options, [*first_notes, *notes, *_unused_rules(case)])
