"""Moving a schedule's switch times freely, by sequential linear programming.

The boundaries of steps stay where they are, and each switch is one more boundary that may move. A round
puts them all in order, linearises cost and volumes in their times τ, and solves

    minimise  Σ_j  power_j · price_j · (δτ_{j+1} - δτ_j) + ∂cost_j/∂V · δV_j
    δV_{j+1} = (I + duration_j · ∂inflow_j/∂V) δV_j + inflow_j · (δτ_{j+1} - δτ_j)

within the level limits, the rules and a shrinking trust region. Boundaries that coincide are
put in a random order each round, which is how a switch passes another or crosses into the next step.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.problem.built_in_steps import solve_steady_states
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from formulations.pumping.problem.switching import list_stated_rules
from stochopt.engines.array_lp import LinearProgramme
from stochopt.evaluation.replay import replay
from stochopt.runtime.budget import Budget, OutOfBudget

ROUNDS = 40
MAX_CYCLES = 6
LAST_RADIUS_S = 6.0
SAFETY_S = 1.5  # limits move in by this much pumping, to allow for rounding times to whole seconds
NUDGE = 1e-4
SLACK_PRICE_FACTOR = 20  # times the schedule's cost, for each fill by which a limit is missed
MIN_GAIN = 1e-4  # as a share of the cost, for the search to go on


@dataclass(frozen=True)
class TimedSchedule:
    boundaries_s: Ints
    settings: Floats
    cost: float


@dataclass(frozen=True)
class _Intervals:
    """Each begins with one switch or one boundary of a step, so some last no time."""

    boundaries_s: Ints
    movable: Bools
    step: Ints
    settings: Floats


def _separate_changes(
    problem: Problem, boundaries_s: Ints, settings: Floats, rng: np.random.Generator
) -> _Intervals:
    rows, switches = np.nonzero(settings[1:] != settings[:-1])
    times_s = np.r_[boundaries_s[rows + 1], problem.boundaries_s[1:-1]]
    values = np.r_[settings[rows + 1, switches], np.zeros(problem.steps - 1)]
    switches = np.r_[switches, np.full(problem.steps - 1, -1)]
    order = np.lexsort([rng.random(len(times_s)), times_s])
    changes = np.equal.outer(np.r_[-1, switches[order]], np.arange(settings.shape[1]))
    latest = np.maximum.accumulate(changes * np.arange(len(changes))[:, None])
    return _Intervals(
        np.r_[0, times_s[order], boundaries_s[-1]],
        np.r_[False, switches[order] >= 0, False],
        np.r_[0, np.cumsum(switches[order] < 0)],
        np.where(latest > 0, values[order][latest - 1], settings[0]) if len(order) else settings,
    )


class _Linearised(NamedTuple):
    """By interval."""

    fill: Floats
    """At its end."""
    rate: Floats
    """Of the fills and then the cost, a second."""
    slope: Floats
    """Of those, by the fills."""
    pump_flow_m3h: Floats
    may_last: Bools


def _linearise(problem: Problem, intervals: _Intervals) -> _Linearised:
    network = problem.network
    range_m3 = problem.max_m3 - problem.min_m3
    volume_m3 = problem.initial_m3
    nudges_m3 = NUDGE * np.vstack([np.zeros(network.tanks), np.diag(range_m3)])
    fills = []
    rates = []
    flows_m3h = []
    allowed = []
    for step, settings, duration_s in zip(
        intervals.step, intervals.settings, np.diff(intervals.boundaries_s), strict=True
    ):
        # Nudged towards the middle, since a head stops rising at the rim.
        sign = np.where(2 * volume_m3 > problem.min_m3 + problem.max_m3, -1, 1)
        states = solve_steady_states(
            problem, int(step), Batch(settings[None], volume_m3 + sign * nudges_m3), True
        )
        inflow_m3s = states.tank_inflow_m3s
        flows_m3h.append(3600 * states.link_flow_m3s[0, : network.pumps])
        rate = np.column_stack(
            [inflow_m3s / range_m3, problem.cost_step(step, states.power_kw) / problem.step_s[step]]
        )
        rate[1:] = (rate[1:] - rate[0]) / (NUDGE * sign[:, None])
        volume_m3 = volume_m3 + duration_s * inflow_m3s[0]
        fills.append((volume_m3 - problem.min_m3) / range_m3)
        rates.append(rate)
        works = not states.faults[0] and problem.in_service[step, settings > 0].all()
        within_peak = duration_s > 0 or network.add_up_kw(states.power_kw[0]) <= problem.power_limit_kw[step]
        allowed.append(works and within_peak and not network.logic.broken(settings > 0))
    return _Linearised(
        np.array(fills), np.array(rates)[:, 0], np.array(rates)[:, 1:], np.array(flows_m3h), np.array(allowed)
    )


def _list_rule_rows(
    problem: Problem, intervals: _Intervals, flow_m3h: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Station flows and even hours are linear in the intervals' lengths: least ≤ matrix · seconds ≤ most."""
    rules = problem.path_rules
    share = np.equal.outer(np.arange(problem.steps), intervals.step) / problem.step_s[:, None]
    for station, station_m3h in enumerate((flow_m3h @ rules.members).T):
        mean, ones = share * station_m3h, np.ones(problem.steps)
        yield mean, rules.least_m3h[station] * ones, rules.most_m3h[station] * ones
        before_m3h = np.r_[problem.initial_memory[station], 0 * ones[1:]]
        change_m3h = np.where(np.isnan(before_m3h), np.inf, rules.change_m3h[station])
        yield np.diff(mean, axis=0, prepend=0), *(np.nan_to_num(before_m3h) + np.outer([-1, 1], change_m3h))
    for rule, pumps in zip(problem.case.rules.even_hours, rules.even_pumps, strict=True):
        most_h = np.full(problem.steps, rule.max_difference_hours)
        for pair in itertools.combinations(pumps, 2):
            ahead = (intervals.settings[:, pair] > 0) @ [1, -1]
            yield (share > 0).cumsum(axis=0) * ahead / 3600, -most_h, most_h


def _find_fill_limits(problem: Problem, intervals: _Intervals, fill: Floats) -> Floats:
    """By (lower or upper, interval, tank). Each level visit is made where the levels now come nearest to it."""
    ends_s = intervals.boundaries_s[1:]
    timed = problem.retime(ends_s)
    insets_m3 = timed.timed_insets_m3[:, np.searchsorted(timed.boundaries_s[1:], ends_s)]
    volume_m3 = problem.min_m3 + fill * (problem.max_m3 - problem.min_m3)
    limits_m3 = np.array(problem.limits_m3(insets_m3 + problem.margins_at(ends_s)))
    return problem.fill(
        problem.path_rules.pin_visits(limits_m3, problem.calendar.at(intervals.step), volume_m3)
    )


def _move_switches(problem: Problem, intervals: _Intervals, radius_s: float, budget: Budget) -> Ints | None:
    fill, rate, slope, flow_m3h, allowed = _linearise(problem, intervals)
    times_s = intervals.boundaries_s
    duration_s = np.diff(intervals.boundaries_s)
    tanks = problem.network.tanks
    growth = duration_s[:, None, None] * slope
    low, high = _find_fill_limits(problem, intervals, fill) - fill
    safety = SAFETY_S * np.ptp(rate[:, :tanks], axis=0)

    # Times are in units of the radius, which keeps the programme well scaled.
    lp = LinearProgramme()
    reach = intervals.movable.astype(float)
    shift = lp.add_columns(-radius_s * np.diff(rate[:, -1], prepend=0, append=0), -reach, reach)
    change = lp.add_columns(np.vstack([growth[1:, :, -1], np.zeros(tanks)]), -np.inf)
    dynamics = lp.add_rows(np.zeros(fill.shape))
    lp.put(dynamics, change, -1)
    lp.put(dynamics[1:, None, :], change[:-1, :, None], np.eye(tanks) + growth[1:, :, :tanks])
    lp.put(dynamics, shift[1:, None], radius_s * rate[:, :tanks])
    lp.put(dynamics, shift[:-1, None], -radius_s * rate[:, :tanks])

    def add_soft_rows(low: Floats, high: Floats, safety: Floats) -> Ints:
        """A violation is expensive, not forbidden, so that a round can mend the last one's error."""
        least = np.minimum(low + safety, high)
        rows = lp.add_rows(least, np.maximum(high - safety, least))
        for sign in (1, -1):
            price = SLACK_PRICE_FACTOR * np.abs(rate[:, -1]) @ duration_s + 1
            lp.put(rows, lp.add_columns(np.full(rows.shape, price)), sign)
        return rows

    lp.put(add_soft_rows(low, high, safety), change, 1)
    for matrix, least, most in _list_rule_rows(problem, intervals, flow_m3h) if problem.path_rules else ():
        scale = np.abs(matrix).max() * problem.step_s[0] or 1.0
        by_shift = -np.diff(matrix, prepend=0, append=0) / scale
        now = matrix @ duration_s
        rows = add_soft_rows((least - now) / scale, (most - now) / scale, SAFETY_S * np.abs(by_shift) @ reach)
        row, boundary = np.nonzero(by_shift)
        lp.put(rows[row], shift[boundary], radius_s * by_shift[row, boundary])
    spans = [(j, j + 1, 0.0, np.inf if may_last else 0.0) for j, may_last in enumerate(allowed)]
    for rule in list_stated_rules(problem.case):
        for first, end, _, least_s in rule.spells((intervals.settings[:, list(rule.pumps)] > 0).sum(axis=1)):
            if least_s:
                spans.append((first, end, np.ceil(least_s), np.inf))
    firsts, ends, least, most = np.array(spans).T
    firsts = firsts.astype(int)
    ends = ends.astype(int)
    lasts_s = times_s[ends] - times_s[firsts]
    lengths = lp.add_rows(
        np.minimum(least - lasts_s, 0) / radius_s, np.maximum(most - lasts_s, -radius_s) / radius_s
    )
    lp.put(lengths, shift[ends], 1)
    lp.put(lengths, shift[firsts], -1)

    solution = lp.solve(budget)
    if solution is None:
        return None
    # The odd offset rounds two times that are a whole number of seconds apart in the same direction.
    return np.maximum.accumulate(
        times_s + np.floor(radius_s * solution.values[shift] + 0.4999).astype(np.int64)
    )


def move_switch_times(problem: Problem, start: TimedSchedule, budget: Budget) -> TimedSchedule:
    """The cheapest schedule found that the evaluator accepts; `start` itself if there is none better."""
    best = start
    rng = np.random.default_rng(0)
    timed = problem.retime(start.boundaries_s)
    first = simulate(timed, start.settings)
    # Two runs must not come to overlap, and so raise a peak.
    peaks_kw = np.maximum(timed.billing.measure_peaks_kw(first.step_peak_kw[0]), timed.billing.paid_kw)
    problem = problem.with_power_limit(problem.billing.spread_limits_kw(peaks_kw))
    if problem.price_risk:  # a replay is at the prices themselves, since new steps take theirs from the case
        problem = problem.with_tilted_prices(problem.price_risk.find_tilt(first.market_kwh[0]))
    with suppress(OutOfBudget):
        for _ in range(MAX_CYCLES):
            before = best.cost
            boundaries_s = best.boundaries_s
            settings = best.settings
            for radius_s in np.geomspace(max(problem.step_s[0] / 2, LAST_RADIUS_S), LAST_RADIUS_S, ROUNDS):
                intervals = _separate_changes(problem, boundaries_s, settings, rng)
                if (times_s := _move_switches(problem, intervals, radius_s, budget)) is None:
                    continue
                boundaries_s = np.unique(times_s)
                settings = intervals.settings[np.diff(times_s) > 0]
                if radius_s < 10 * LAST_RADIUS_S:  # longer moves leave errors that break some limit
                    run = replay(problem.retime(boundaries_s), settings)
                    if run.acceptable and run.cost < best.cost:
                        best = TimedSchedule(boundaries_s, settings, run.cost)
                        budget.progress(f"Moving switch times: cost {best.cost:,.2f}")
            if before < start.cost and before - best.cost < MIN_GAIN * abs(before):
                break
    return best
