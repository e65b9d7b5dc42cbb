"""Saying why a problem is infeasible."""

import math

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import join_first_few
from formulations.common.spelling import name_option
from formulations.pumping.case.case import Case
from formulations.pumping.epanet.lines import Lines
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Extremes
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3, Replay, list_hydraulic_faults, replay
from stochopt.planning.finding import Diagnosis
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.tree.dead_end import DeadEnd, find_dead_end

MAX_FAULTS = 4
# Of a tank's range of levels. A new search takes another path, and may not reach the best end that this one did.
FINAL_ROOM_SHARE = 0.02


def _diagnose_margins_overlap(problem: Problem) -> Diagnosis | None:
    excess_m3 = problem.low_m3 - problem.high_m3
    if excess_m3.max() <= 0:
        return None
    step = int((excess_m3 > 0).any(axis=1).argmax())
    index = int(excess_m3[step].argmax())
    tank = problem.case.tanks[index].id
    time = problem.label(step + 1)
    shortfall_m3 = float(excess_m3[step, index])
    range_m3 = problem.max_m3[index] - problem.min_m3[index]
    if problem.margins_m3[:, step, index].sum() > range_m3:
        cause = f"the margins need {shortfall_m3:,.1f} m3 more than the {range_m3:,.0f} m3 between its limits"
        if excess_m3[:, index].max() > 1.01 * shortfall_m3:
            cause += f", and later up to {excess_m3[:, index].max():,.0f} m3 more"
    else:
        low_m3, _ = problem.range_within_margins_m3
        side = int(low_m3[step, index] < problem.low_m3[step, index])
        limit = f"its {('lower', 'upper')[side]} limit of {problem.limit_m(side, step, index):g} m"
        other = "the final-level rule" if step == problem.steps - 1 else "its other limit"
        cause = f"the margin on {limit} and {other} miss each other by {shortfall_m3:,.1f} m3"
        if not side and problem.case.list_pumps_drawing_from(tank) and not problem.case.epanet:
            cause += ". If its pumps stop at that level, set low_cut_out = true, and it needs no margin"
    return Diagnosis(f"Tank {tank} at {time}: {cause}.", tank=tank, time=time, shortfall_m3=shortfall_m3)


def _diagnose_no_way_to_run(problem: Problem, end: DeadEnd) -> Diagnosis:
    network = problem.network
    time = problem.label(end.step)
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
                for element, complaint in list_hydraulic_faults(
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
    """Find where an infeasible problem fails, if that can be done in time."""
    if overlap := _diagnose_margins_overlap(problem):
        return overlap
    try:
        end = find_dead_end(problem, budget)
    except OutOfBudget:
        end = None
    if end is None:
        return None
    if end.closest_m3 is None:
        return _diagnose_no_way_to_run(problem, end)
    miss_m3 = np.array(
        [problem.low_m3[end.step] - end.closest_m3, end.closest_m3 - problem.high_m3[end.step]]
    )
    worst = (miss_m3 / (problem.max_m3 - problem.min_m3)).argmax()
    side, index = (int(k) for k in np.unravel_index(worst, miss_m3.shape))
    limit_m3 = (problem.low_m3, problem.high_m3)[side][end.step]
    final_m3 = (problem.final_min_m3, problem.final_max_m3)[side]
    hard_m3 = (problem.min_m3, problem.max_m3)[side]
    if limit_m3[index] == hard_m3[index]:
        limit = "its limit"
    elif end.step == problem.steps - 1 and limit_m3[index] == final_m3[index]:
        limit = "its final-level rule"
    else:
        limit = "its limit with the margin"
    tank = problem.case.tanks[index].id
    time = problem.label(end.step + 1)
    shortfall_m3 = float(miss_m3[side, index])
    return Diagnosis(
        f"Tank {tank} at {time}: the closest schedule found is {shortfall_m3:,.1f} m3 {('below', 'above')[side]} "
        f"{limit} ({problem.network.level_m(limit_m3)[index]:.2f} m).",
        tank=tank,
        time=time,
        shortfall_m3=shortfall_m3,
    )


def _find_controls_from(case: Case, tank: str) -> list[str]:
    """The file's controls that work other links than pumps from that tank's level."""
    pumps = {pump.id for pump in case.pumps}
    controls = Lines(case.epanet.text if case.epanet else "").entries("CONTROLS")
    return [
        " ".join(tokens)
        for _, tokens in controls
        if tokens[1] not in pumps and tokens[3].upper() == "IF" and tokens[5] == tank
    ]


def _find_reachable_ends(problem: Problem, run: Replay) -> dict[str, float]:
    """Lower final levels in m, by tank, if they are all that a schedule needs to keep its limits."""
    final_m3 = run.volume_m3[-1]
    ends_low = final_m3 < problem.final_min_m3 - REPLAY_TOLERANCE_M3
    low_m3, _ = problem.range_within_margins_m3
    miss_m3 = np.maximum(low_m3 - run.volume_m3, run.volume_m3 - problem.high_m3)
    # Each tank that ends low is one violation, so any more are of other limits or rules.
    if len(run.violations) > ends_low.sum() or miss_m3.max() > REPLAY_TOLERANCE_M3:
        return {}
    levels_m = {}
    for tank, final_m, is_low in zip(
        problem.case.tanks, problem.network.level_m(final_m3), ends_low, strict=True
    ):
        if is_low:
            room_m = FINAL_ROOM_SHARE * (tank.max_level_m - tank.min_level_m)
            levels_m[tank.id] = max(math.floor(100 * (final_m - room_m)) / 100, tank.min_level_m)
    return levels_m


def _quote(word: str) -> str:
    """In double quotes if it has a space, which every shell takes."""
    return f'"{word}"' if " " in word else word


def diagnose_near_miss(problem: Problem, settings: Floats) -> Diagnosis:
    """Describe the limits that the nearest schedule breaks."""
    run = replay(problem, settings)
    case = problem.case
    miss_m3 = np.maximum(problem.low_m3 - run.volume_m3, run.volume_m3 - problem.high_m3)
    if not case.tanks:
        return Diagnosis(
            f"In the nearest schedule found, {join_first_few(run.violations, MAX_FAULTS, '; ')}."
        )
    worst = (miss_m3 / (problem.max_m3 - problem.min_m3)).argmax()
    step, index = (int(k) for k in np.unravel_index(worst, miss_m3.shape))
    tank = case.tanks[index].id
    time = problem.label(step + 1)
    shortfall_m3 = float(miss_m3[step, index])
    faults = run.violations or (f"tank {tank} misses its margin by {shortfall_m3:,.1f} m3 at {time}",)
    others = ". It keeps every other limit" if len(faults) <= MAX_FAULTS else ""
    message = f"In the nearest schedule found, {join_first_few(faults, MAX_FAULTS, '; ')}{others}."
    if shortfall_m3 <= 0:
        return Diagnosis(message)
    if controls := _find_controls_from(case, tank):
        message += (
            f" The file's own controls, which no schedule sets, follow tank {tank}: {'; '.join(controls)}."
        )
    if levels_m := _find_reachable_ends(problem, run):
        fix = name_option(
            " ".join(f"--final-level {_quote(f'{name}={level_m:g}')}" for name, level_m in levels_m.items()),
            f"case.with_final_levels({levels_m})",
        )
        message += f" To plan with a lower end, give {fix}."
    return Diagnosis(message, tank=tank, time=time, shortfall_m3=shortfall_m3)
