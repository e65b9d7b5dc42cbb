"""The evaluator for a batch of schedules, as population and local-search methods need it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.errors import InputError
from formulations.pumping.hydraulics.newton import breaks_limits
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from formulations.pumping.problem.switching import SwitchingRule, list_stated_rules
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


def _count_starts(rule: SwitchingRule, counts: Ints) -> Ints:
    """`SwitchingRule.count_starts`, for a row a schedule."""
    unknown = counts[:, 0] * (not rule.first_step_counts)
    before = counts[:, -1] if rule.cyclic else unknown if rule.initially_on is None else rule.initially_on
    return np.asarray(np.maximum(np.diff(counts), 0).sum(axis=1) + np.maximum(counts[:, 0] - before, 0))


def _judge_switching(problem: Problem, on: Bools) -> tuple[Floats, Ints]:
    """Each schedule's cost of starts, and its count of faults."""
    cost = np.zeros(len(on))
    faults = np.zeros(len(on), np.int64)
    for rule in list_stated_rules(problem.case):
        if rule.binds(problem.step_s.min()):
            counts = on[:, :, list(rule.pumps)].sum(axis=2)
            starts = _count_starts(rule, counts)
            cost += rule.cost_per_start * starts
            faults += 0 if rule.max_starts is None else np.maximum(starts - rule.max_starts, 0)
            owed_run_s, owed_rest_s = (np.array(side, float) for side in rule.owed_s)
            faults += count_short_spells(
                counts,
                len(rule.pumps),
                -1 if rule.initially_on is None else rule.initially_on,
                owed_run_s,
                owed_rest_s,
                float(rule.min_run_s),
                float(rule.min_rest_s),
                problem.boundaries_s,
            )
    return cost, faults


def _count_setting_faults(problem: Problem, settings: Floats) -> Ints:
    network = problem.network
    least, most = network.setting_range.T
    barred = ~problem.in_service
    barred[:, : network.pumps] |= problem.own_control
    wrong = np.where(settings > 0, (settings < least) | (settings > most) | barred, ~network.closable)
    return np.asarray(wrong.sum(axis=(1, 2)))


def _group_rows(rows: Floats) -> tuple[Ints, Ints]:
    """An order in which equal rows lie together, and where each group begins in it."""
    order = np.lexsort(rows.T)
    return order, np.flatnonzero(np.r_[True, np.diff(rows[order], axis=0).any(axis=1)])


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
    count = len(given)
    cost, faults = _judge_switching(problem, given > 0)
    faults += _count_setting_faults(problem, given)
    volumes_m3 = np.empty((problem.steps + 1, count, network.tanks))
    volumes_m3[0] = problem.initial_m3
    valves = np.tile(problem.simulator.initial_valves, (count, 1))
    power_kw = np.empty((problem.steps, count, len(network.tariffs)))
    peak_kw = np.zeros((count, problem.steps))
    has_rules = bool(problem.path_rules)
    flow_m3h = np.zeros((problem.steps, count, network.pumps * has_rules))
    for step, rows in enumerate((_make_alike(problem, given) if problem.zones else given).swapaxes(0, 1)):
        order, firsts = _group_rows(rows)
        after = problem.simulator.advance(
            problem, step, Batch(rows[order], volumes_m3[step, order], valves[order]), has_rules
        )
        volumes_m3[step + 1, order] = after.volume_m3
        valves[order] = after.valves
        power_kw[step, order] = after.states.power_kw
        peak_kw[order, step] = after.peak_kw
        if has_rules:
            flow_m3h[step, order] = 3600 * after.states.link_flow_m3s[:, : network.pumps]
        faults[order] += breaks_limits(after.states.faults)
        if network.logic.conditions:
            broken = [bool(network.logic.broken(row > 0)) for row in rows[order[firsts]]]
            faults[order] += np.repeat(broken, np.diff(firsts, append=count))
    cost += np.einsum("tsj,tj->s", power_kw, problem.cost_per_kw) + problem.billing.charge_power(peak_kw)
    faults += (peak_kw > problem.calendar.cap_kw + POWER_TOLERANCE_KW).sum(axis=1)
    if has_rules:
        faults += (measure_excess(problem, given.swapaxes(0, 1), flow_m3h, volumes_m3[1:]) > 0).sum(
            axis=(0, 2)
        )
    if problem.market is not None:
        market_kwh = power_kw[..., problem.market].T * problem.step_s / 3600
        cost += problem.billing.correct_for_tiers(market_kwh).sum(axis=1)
        cost += problem.price_risk.premium(market_kwh) if problem.price_risk else 0.0
    volume_m3 = volumes_m3[1:].swapaxes(0, 1)
    beyond_m3 = np.maximum(problem.low_m3 - volume_m3, volume_m3 - problem.high_m3)
    missed = np.where(beyond_m3 > REPLAY_TOLERANCE_M3, beyond_m3, 0) / (problem.max_m3 - problem.min_m3)
    return Replays(cost, faults + missed.sum(axis=(1, 2)), volume_m3, peak_kw.max(axis=1))
