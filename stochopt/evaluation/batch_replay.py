"""The evaluator for a batch of schedules, as population and local-search methods need it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.errors import InputError
from formulations.pumping.hydraulics.newton import breaks_limits
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.switching import cost_starts, list_stated_rules
from stochopt.evaluation.operation import POWER_TOLERANCE_KW, measure_excess
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3
from stochopt.evaluation.spells import count_short_spells

MAX_SETTINGS = 200_000_000  # schedules times steps times switches


@dataclass(frozen=True)
class Replays:
    """What a batch of schedules comes to at the mean flows. Each array has a row a schedule.

    Attributes:
        cost: As `Replay.cost`.
        violation: Zero for a schedule that keeps every limit, rule and margin. Otherwise the sum, over steps and tanks,
            of the shares of a tank's range by which levels miss their limits, and 1 for each other fault.
        volume_m3: By (schedule, step, tank), at the end of each step.
        peak_kw: The highest total power.
    """

    cost: Floats
    violation: Floats
    volume_m3: Floats
    peak_kw: Floats

    @property
    def acceptable(self) -> Bools:
        """Whether each schedule keeps every limit, rule and margin."""
        return np.asarray(self.violation == 0)


def _count_switching_faults(problem: Problem, on: Bools) -> Ints:
    faults = np.zeros(len(on), np.int64)
    for rule in list_stated_rules(problem.case):
        if rule.binds(problem.step_s.min()):
            counts = on[:, :, list(rule.pumps)].sum(axis=2)
            faults += (
                0 if rule.max_starts is None else np.maximum(rule.count_starts(counts) - rule.max_starts, 0)
            )
            faults += count_short_spells(
                counts,
                len(rule.pumps),
                -1 if rule.initially_on is None else rule.initially_on,
                np.array(rule.owed_s[0], float),
                np.array(rule.owed_s[1], float),
                float(rule.min_run_s),
                float(rule.min_rest_s),
                problem.boundaries_s,
            )
    return faults


def _count_setting_faults(problem: Problem, settings: Floats) -> Ints:
    network = problem.network
    least, most = network.setting_range.T
    barred = ~problem.in_service
    barred[:, : network.pumps] |= problem.own_control
    wrong = np.where(settings > 0, (settings < least) | (settings > most) | barred, ~network.closable)
    return np.asarray(wrong.sum(axis=(1, 2)))


def _make_alike(problem: Problem, settings: Floats) -> Floats:
    """Equal pumps are swapped into one order, so that fewer configurations need be solved. No total changes."""
    alike = settings.copy()
    for pool in problem.pools:
        own_valves = [
            link for branch in pool.branches for link in branch[1:] if link < problem.network.switches
        ]
        if len(pool.branches) > 1 and not own_valves:
            alike[..., list(pool.switches)] = np.sort(settings[..., list(pool.switches)])
    return alike


def replay_many(problem: Problem, settings: ArrayLike) -> Replays:
    """Simulate many schedules at once, on the compiled hydraulics and at the mean flows.

    It agrees with `replay`, but says nothing in words, and does not run an .inp file in EPANET from end to end.

    Args:
        problem: The one that a solver was given.
        settings: By (schedule, step, pump or valve of `case.switches`): 0 for off, else a speed or an opening.

    Returns:
        Each schedule's cost, and how far it is from acceptable.

    Raises:
        InputError: If the settings have another shape, or are not numbers from 0 up.

    Examples:
        >>> import numpy as np
        >>> import stochopt
        >>> problem = stochopt.Problem(stochopt.load("district-tank"))
        >>> stochopt.replay_many(problem, np.zeros((2, 24, 3))).acceptable.tolist()
        [False, False]
    """
    network = problem.network
    shape = np.shape(settings)
    if shape[1:] != (problem.steps, network.switches) or not 0 < np.prod(shape) <= MAX_SETTINGS:
        wanted = f"(schedules, {problem.steps}, {network.switches}), with up to {MAX_SETTINGS:,} numbers"
        raise InputError(f"settings should have the shape {wanted}, not {shape}")
    given = np.asarray(settings, float)
    if not (np.isfinite(given) & (given >= 0)).all():
        raise InputError("settings should be finite numbers from 0 up")
    has_rules = bool(problem.path_rules)
    alike = _make_alike(problem, given) if problem.zones else given
    run = simulate(problem, alike, details=has_rules)
    faults = _count_switching_faults(problem, given > 0) + _count_setting_faults(problem, given)
    faults += breaks_limits(run.faults).sum(axis=1) + network.logic.mark_broken(alike > 0).sum(axis=1)
    faults += (run.step_peak_kw > problem.calendar.cap_kw + POWER_TOLERANCE_KW).sum(axis=1)
    if has_rules:
        faults += (measure_excess(problem, given, run) > 0).sum(axis=(0, 2))
    beyond_m3 = problem.measure_miss_m3(run.volume_m3)
    missed = np.where(beyond_m3 > REPLAY_TOLERANCE_M3, beyond_m3, 0) / (problem.max_m3 - problem.min_m3)
    cost = (
        run.cost - run.start_cost + cost_starts(problem.case, given > 0)
    )  # swapping pumps changes their starts
    return Replays(cost, faults + missed.sum(axis=(1, 2)), run.volume_m3, run.peak_kw)
