"""A schedule replayed on fine hydraulics at the mean flows, for the crossings that the case's own steps hide."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import format_past_limit
from formulations.common.timeline import describe_duration
from formulations.pumping.chance.backoffs import NOTABLE_SHARE, Backoffs, measure_step_errors
from formulations.pumping.problem.dynamics import Trajectories, simulate
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3


class FineReplay(NamedTuple):
    crossings: tuple[str, ...]
    """The limits that are crossed by more than the fine hydraulics' own error, in words."""
    step_errors: Backoffs
    doubt: str | None
    """A warning, if even the shortest steps leave a notable error."""


def _list_level_crossings(problem: Problem, fine: Trajectories, tolerance: float) -> Iterator[str]:
    slack_m3 = tolerance * (problem.max_m3 - problem.min_m3) + REPLAY_TOLERANCE_M3
    lowest_m3, highest_m3 = fine.turning_m3[:, 0]
    for index, tank in enumerate(problem.case.tanks):
        for side, verb, volume_m3, beyond_m3 in (
            (0, "falls", lowest_m3, problem.calendar.floor_m3 - lowest_m3),
            (1, "rises", highest_m3, highest_m3 - problem.calendar.ceiling_m3),
        ):
            step = int(beyond_m3[:, index].argmax())
            if beyond_m3[step, index] > slack_m3[index]:
                level_m = problem.network.level_m(volume_m3[step])[index]
                time = problem.label(step + 1)
                limit_m = problem.limit_m(side, step, index)
                reached = format_past_limit(level_m, limit_m, 2)
                yield f"tank {tank.id} {verb} to {reached} m by {time}, past its limit of {limit_m:g} m"


def _list_missed_ends(problem: Problem, fine: Trajectories, tolerance: float) -> Iterator[str]:
    slack_m3 = max(tolerance, NOTABLE_SHARE) * (problem.max_m3 - problem.min_m3)
    final_m3 = fine.volume_m3[0, -1]
    for index, (tank, final_m) in enumerate(
        zip(problem.case.tanks, problem.network.level_m(final_m3), strict=True)
    ):
        low_m, high_m = tank.final_range_m
        if low_m > tank.min_level_m and final_m3[index] < problem.final_min_m3[index] - slack_m3[index]:
            yield f"tank {tank.id} ends at {format_past_limit(final_m, low_m, 2)} m, below {low_m:g} m"
        if high_m < tank.max_level_m and final_m3[index] > problem.final_max_m3[index] + slack_m3[index]:
            yield f"tank {tank.id} ends at {format_past_limit(final_m, high_m, 2)} m, above {high_m:g} m"


def _list_limit_crossings(problem: Problem, fine: Trajectories, tolerance: float) -> Iterator[str]:
    """The tolerance is a share of the deepest tank's range for a pressure, and of its limit for a flow."""
    limits = problem.stated_limits
    deepest_m = max(tank.max_level_m - tank.min_level_m for tank in problem.case.tanks)
    scales = [(deepest_m, 1, "m")] * len(limits.pressures)
    scales += [(max(abs(limit.value), 1 / 3600), 3600, "m3/h") for limit in limits.flows]
    for name, excess, (scale, factor, unit) in zip(limits.names, fine.limit_excess[0].T, scales, strict=True):
        step = int(excess.argmax())
        if tolerance * scale < excess[step] < np.inf:
            beyond = format_past_limit(factor * excess[step], 0, 2)
            yield f"the {name} is crossed by {beyond} {unit} in the step from {problem.label(step)}"


def needs_fine_replay(problem: Problem) -> bool:
    """Whether finer steps can make a difference that counts: some flow may feel a level."""
    return bool(problem.case.tanks) and not (
        problem.case.defined_by_its_step or problem.network.fixed_flow.all()
    )


def replay_finely(problem: Problem, settings: Floats) -> FineReplay | None:
    """For a schedule that keeps its limits on the case's own steps. None if those are the truth."""
    if not needs_fine_replay(problem):
        return None
    refined = refine(problem, settings)
    own, fine = (simulate(one, settings, watch_limits=True) for one in (problem, refined.problem))
    tolerance = max(refined.tolerance, refined.error)
    crossings = [
        *_list_level_crossings(problem, fine, tolerance),
        # Under trigger levels, the last level turns on where in its cycle a pump happens to be.
        *(() if problem.triggers else _list_missed_ends(problem, fine, tolerance)),
        *_list_limit_crossings(problem, fine, tolerance),
    ]
    doubt = (
        f"Even on hydraulic steps of {describe_duration(refined.substep_s)}, the levels are uncertain by about "
        f"{refined.error:.1%} of a tank's range, and so is any verdict on them."
    )
    return FineReplay(
        tuple(f"on fine hydraulics, {crossing}" for crossing in crossings),
        measure_step_errors(problem, own, fine),
        doubt if refined.error > NOTABLE_SHARE and not problem.triggers else None,
    )
