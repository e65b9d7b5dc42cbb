"""A schedule against the operators' rules: its station flows, level visits, running hours and power caps."""

from collections.abc import Iterator

import numpy as np

from formulations.common.arrays import Floats, find_first
from formulations.common.errors import format_past_limit
from formulations.pumping.problem.dynamics import Trajectories
from formulations.pumping.problem.problem import Problem

POWER_TOLERANCE_KW = 1e-6


def measure_excess(problem: Problem, settings: Floats, run: Trajectories) -> Floats:
    """By (step of the case, schedule, check), for settings by (schedule, step, switch) and their run, with details.

    A schedule may switch between the case's steps. Its flows are judged by their means over those.
    """
    pump_flow_m3h = 3600 * np.array(
        [states.link_flow_m3s[:, : problem.network.pumps] for states in run.states]
    )
    settings, volume_m3 = settings.swapaxes(0, 1), run.volume_m3.swapaxes(0, 1)
    firsts = np.flatnonzero(np.diff(problem.case_step, prepend=-1))
    hours = problem.step_s[:, None, None] / 3600
    mean_m3h = np.add.reduceat(pump_flow_m3h * hours, firsts) / np.add.reduceat(hours, firsts)
    running_h = np.add.reduceat((settings > 0) * hours, firsts)
    turning_m3 = np.stack(
        [np.minimum.reduceat(volume_m3, firsts), np.maximum.reduceat(volume_m3, firsts)], axis=1
    )
    drawn_m3h = np.array([states.power_kw[:, problem.network.licence_meters] for states in run.states])
    drawn_m3 = np.add.reduceat(drawn_m3h * hours, firsts)
    return problem.path_rules.follow(
        problem.initial_memory, problem.case_calendar, mean_m3h, running_h, turning_m3, drawn_m3
    )


def list_operating_faults(problem: Problem, settings: Floats, run: Trajectories) -> Iterator[tuple[int, str]]:
    """The step at which one schedule first breaks each rule, and the words for it."""
    cap_kw = problem.calendar.cap_kw
    peak_kw = run.step_peak_kw[0]
    if (step := find_first(peak_kw > cap_kw + POWER_TOLERANCE_KW)) is not None:
        yield (
            step,
            f"at {problem.label(step)}, the pumps take {format_past_limit(peak_kw[step], cap_kw[step], 1)} kW; "
            f"the cap {'leaves them' if problem.has_site else 'is'} {cap_kw[step]:g} kW",
        )
    if not problem.path_rules:
        return
    excess = measure_excess(problem, settings[None], run)[:, 0]
    for check, own in zip(problem.path_rules.checks, excess.T, strict=True):
        if (step := find_first(own > 0)) is not None:
            words = f"the rule on the {check.name} is missed by {own[step]:,.4g} {check.unit}"
            yield (
                int(np.searchsorted(problem.case_step, step)),
                f"by {problem.case.horizon.label(step + 1)}, {words}",
            )
