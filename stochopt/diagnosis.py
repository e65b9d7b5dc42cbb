"""Saying why a problem is infeasible."""

from dataclasses import dataclass

import numpy as np

from formulations.pumping.hydraulics import States
from formulations.pumping.problem import Problem
from formulations.pumping.steps import Extremes
from stochopt.budget import Budget, OutOfBudget
from stochopt.simulation.replay import hydraulic_faults
from stochopt.solvers.bnb.dead_end import DeadEnd, find_dead_end


@dataclass(frozen=True)
class Diagnosis:
    message: str
    tank: str | None = None
    time: str | None = None
    shortfall_m3: float | None = None
    """The storage that is lacking there."""
    highest_alpha: float | None = None
    """The highest alpha for which a plan was found and confirmed by Monte Carlo."""


def _margins_overlap(problem: Problem) -> Diagnosis | None:
    excess_m3 = problem.low_m3 - problem.high_m3
    if excess_m3.max() <= 0:
        return None
    step = int((excess_m3 > 0).any(axis=1).argmax())
    index = int(excess_m3[step].argmax())
    tank, time = problem.case.tanks[index].id, problem.label(step + 1)
    shortfall_m3, range_m3 = float(excess_m3[step, index]), problem.max_m3[index] - problem.min_m3[index]
    if problem.margins_m3[:, step, index].sum() > range_m3:
        cause = f"the margins need {shortfall_m3:,.1f} m3 more than the {range_m3:,.0f} m3 between its limits"
        if excess_m3[:, index].max() > 1.01 * shortfall_m3:
            cause += f", and later up to {excess_m3[:, index].max():,.0f} m3 more"
    else:
        cause = f"the margins and the final-level rule miss each other by {shortfall_m3:,.1f} m3"
    return Diagnosis(f"Tank {tank} at {time}: {cause}.", tank, time, shortfall_m3)


def _no_way_to_run(problem: Problem, end: DeadEnd) -> Diagnosis:
    network, time = problem.network, problem.label(end.step)
    fixed_head_m = network.fixed_heads_m(end.before_m3[None], problem.source_head_m[end.step])
    injection_m3s = problem.injection_m3s[end.step : end.step + 1]
    margins = " with their margins" if problem.has_hydraulic_margins else ""
    for modes in problem.modes:
        usable = modes.settings[problem.available(modes.settings)[end.step]]
        if not len(usable):
            return Diagnosis(f"At {time} the conditions need a pump that is out of service.", time=time)
        tried = [
            modes.zone.solve(
                settings,
                fixed_head_m,
                injection_m3s,
                States.blank(network, 1, True),
                limits=problem.limits_at(end.step),
            )
            for settings in usable
        ]
        if all(states.faults[0] for states in tried):
            own = {problem.case.links[link].id for link in modes.zone.links}
            faults = [
                f"{element} {complaint}"
                for element, complaint in hydraulic_faults(
                    problem, usable[-1], int(tried[-1].faults[0]), Extremes.of_one(tried[-1])
                )
                if element in own or element.startswith("junction")
            ]
            example = f" With all pumps on, {faults[0]}." if faults else ""
            return Diagnosis(
                f"At {time} no choice of pumps meets the flow and pressure limits{margins}.{example}",
                time=time,
            )
    return Diagnosis(
        f"At {time} the start limits and the run and rest times forbid every choice of pumps that meets "
        "the flow and pressure limits.",
        time=time,
    )


def diagnose(problem: Problem, budget: Budget) -> Diagnosis | None:
    if overlap := _margins_overlap(problem):
        return overlap
    try:
        end = find_dead_end(problem, budget)
    except OutOfBudget:
        end = None
    if end is None:
        return None
    if end.closest_m3 is None:
        return _no_way_to_run(problem, end)
    miss_m3 = np.array(
        [problem.low_m3[end.step] - end.closest_m3, end.closest_m3 - problem.high_m3[end.step]]
    )
    worst = (miss_m3 / (problem.max_m3 - problem.min_m3)).argmax()
    side, index = (int(k) for k in np.unravel_index(worst, miss_m3.shape))
    limit_m3 = (problem.low_m3, problem.high_m3)[side][end.step]
    final_m3, hard_m3 = (
        (problem.final_min_m3, problem.final_max_m3)[side],
        (problem.min_m3, problem.max_m3)[side],
    )
    if limit_m3[index] == hard_m3[index]:
        limit = "its limit"
    elif end.step == problem.steps - 1 and limit_m3[index] == final_m3[index]:
        limit = "its final-level rule"
    else:
        limit = "its limit with the margin"
    tank, time = problem.case.tanks[index].id, problem.label(end.step + 1)
    shortfall_m3 = float(miss_m3[side, index])
    return Diagnosis(
        f"Tank {tank} at {time}: the closest schedule found is {shortfall_m3:,.1f} m3 {('below', 'above')[side]} "
        f"{limit} ({problem.network.level_m(limit_m3)[index]:.2f} m).",
        tank,
        time,
        shortfall_m3,
    )
