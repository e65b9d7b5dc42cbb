"""Water values: the duals of an LP relaxation, which say what water is worth in each tank at each step.

Each zone mixes its modes, each run at a few sampled levels, so that the mixed levels are the tanks' own.
The values only steer the search and tilt the bounds, which are valid whatever the values are.
"""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.licences import number_licence_days
from formulations.pumping.problem.modes import Modes
from formulations.pumping.problem.problem import Problem
from stochopt.engines.array_lp import LinearProgramme
from stochopt.runtime.budget import Budget

MAX_STEPS_AT_ONCE = 96
MAX_LEVELS_AT_ONCE = 1_000  # or more steps of few tanks, since a bound loses much where two windows meet
WINDOW = 48
LOOK_AHEAD = 16
MAX_COLUMNS_AT_ONCE = 100  # for a zone and step
SLACK_PRICE_FACTOR = 10  # times the cost of a whole window at its most expensive
UNUSABLE_PRICE_FACTOR = 100  # times that again, in place of an unusable mode's infinite cost


class WaterValues(NamedTuple):
    per_m3: Floats
    """By (step, tank): the saving from one more m3 at the step's end."""
    per_fill: list[Floats]
    """For each zone, by (step, its tanks): the zone's saving if the tank were full instead of empty."""
    licence_per_m3: Floats
    """By (step, licence): the saving if one more m3 might be drawn that day. Negative where more must be."""


class LicenceRows:
    """A row for each licence and day of a span, which costs `penalty` if it is wholly missed.

    A day that the span cuts gets its share of the licence.
    """

    def __init__(self, lp: LinearProgramme, problem: Problem, span: slice, penalty: float) -> None:
        day, range_m3 = number_licence_days(problem)
        days, row_of, steps = np.unique(day[span], return_inverse=True, return_counts=True)
        self._scale_m3 = np.abs(range_m3).max(axis=(0, 1), where=np.isfinite(range_m3), initial=1.0)
        shares = range_m3[days] * (steps / np.bincount(day)[days])[:, None, None] / self._scale_m3
        rows = lp.add_rows(shares[:, 0], shares[:, 1])
        for sign in (1, -1):
            lp.put(rows, lp.add_columns(np.full(rows.shape, penalty)), sign)
        self._lp = lp
        self._rows = rows[row_of]
        self._per_m3h = problem.step_s[span, None] / 3600 / self._scale_m3

    def draw(self, columns: Ints, drawn_m3h: Floats) -> None:
        """Count what the columns, by (step, ...), draw on each licence, by (step, ..., licence)."""
        between = tuple(range(1, columns.ndim))
        rows, per_m3h = np.expand_dims(self._rows, between), np.expand_dims(self._per_m3h, between)
        self._lp.put(rows, columns[..., None], drawn_m3h * per_m3h)

    def price_per_m3(self, duals: Floats) -> Floats:
        """By (step, licence)."""
        return np.asarray(-duals[self._rows] / self._scale_m3)


def _sample_fills(tanks: int) -> Floats:
    """The corners of the tanks' range, or for many tanks those nearest all empty and all full."""
    corners = np.vstack([np.zeros(tanks), np.eye(tanks)])
    return np.unique(np.vstack([corners, 1 - corners]), axis=0) if tanks else corners


def _sample_modes(problem: Problem, modes: Modes, sampled: Floats) -> tuple[Floats, Floats, Floats]:
    """By (step, mode, sample): the cost, infinite if the mode is unusable, the tanks' gains and the licensed flows."""
    network = problem.network
    tanks = modes.zone.tanks
    range_m3 = problem.max_m3 - problem.min_m3
    steps, same_as = problem.find_distinct_steps(modes.zone)
    volume_m3 = np.tile(problem.initial_m3, (len(steps), len(sampled), 1))
    volume_m3[1:, :, tanks] = problem.min_m3[tanks] + sampled * range_m3[tanks]
    step_of = steps.repeat(len(sampled))
    heads_m = network.fixed_heads_m(volume_m3.reshape(-1, network.tanks), problem.source_head_m[step_of])
    solved = [
        modes.zone.solve(
            settings,
            heads_m,
            problem.injection_m3s[step_of],
            States.blank(network, len(heads_m)),
            limits=problem.limits_at(step_of),
        )
        for settings in modes.settings
    ]

    def by_step(parts: list[np.ndarray]) -> np.ndarray:
        return np.stack([part.reshape(len(steps), len(sampled), *part.shape[1:]) for part in parts], axis=1)[
            same_as
        ]

    # A mode that works at some sampled level is kept at all of them, or the levels between would be lost too.
    usable = by_step([states.faults == 0 for states in solved]).any(axis=2, keepdims=True)
    power_kw = by_step([states.power_kw for states in solved])
    usable &= problem.available(modes.settings)[..., None]
    usable &= network.add_up_kw(power_kw).min(axis=2, keepdims=True) <= problem.power_limit_kw[:, None, None]
    cost = problem.cost_step(np.arange(problem.steps)[:, None, None], power_kw, of_a_zone=True)
    inflow_m3s = by_step([states.tank_inflow_m3s[:, tanks] for states in solved])
    gain = problem.step_s[:, None, None, None] * inflow_m3s / range_m3[tanks]
    return np.where(usable, cost, np.inf), gain, power_kw[..., network.licence_meters]


def compute_water_values(problem: Problem, budget: Budget) -> WaterValues:
    range_m3 = problem.max_m3 - problem.min_m3
    samples = [_sample_fills(len(zone.tanks)) for zone in problem.zones]
    zones = [
        _sample_modes(problem, modes, sampled) for modes, sampled in zip(problem.modes, samples, strict=True)
    ]
    # Water may appear or vanish at a high price, so that there are values even if the limits cannot be met.
    penalty = SLACK_PRICE_FACTOR * sum(
        np.abs(np.nan_to_num(cost, posinf=0)).max(axis=(1, 2))[:WINDOW].sum() for cost, *_ in zones
    )
    direct = problem.step_s[:, None] * problem.injection_m3s[:, : problem.network.tanks] / range_m3
    limits = (np.array([problem.low_m3, problem.high_m3]) - problem.min_m3) / range_m3
    initial = (problem.initial_m3 - problem.min_m3) / range_m3
    values = WaterValues(
        np.zeros(direct.shape),
        [np.zeros((problem.steps, len(zone.tanks))) for zone in problem.zones],
        np.zeros((problem.steps, len(problem.network.licence_meters))),
    )

    # One programme over a long horizon would take quadratic time, so overlapping windows are solved in turn.
    is_short = problem.steps <= MAX_STEPS_AT_ONCE or direct.size <= MAX_LEVELS_AT_ONCE
    window = problem.steps if is_short else WINDOW
    for first in range(0, max(problem.steps - LOOK_AHEAD, 1), window):
        span = slice(first, first + window + LOOK_AHEAD)
        lp = LinearProgramme()
        balance = lp.add_rows(direct[span] + initial * (np.arange(len(direct[span])) == 0)[:, None])
        fill = lp.add_columns(0.0, *np.concatenate([limits[:, span][:, :-1], limits[:, -1:]], axis=1))
        lp.put(balance, fill, 1)
        lp.put(balance[1:], fill[:-1], -1)
        for sign in (1, -1):
            lp.put(balance, lp.add_columns(np.full(balance.shape, penalty)), sign)
        licences = LicenceRows(lp, problem, span, penalty)
        level_rows = []
        generated = []
        for zone, sampled, (cost, gain, drawn_m3h) in zip(problem.zones, samples, zones, strict=True):
            share = lp.add_columns(np.minimum(cost[span], UNUSABLE_PRICE_FACTOR * penalty))
            lp.put(lp.add_rows(np.ones((len(share), 1, 1))), share, 1)
            lp.put(balance[:, None, None, zone.tanks], share[..., None], -gain[span])
            licences.draw(share, drawn_m3h[span])
            level_rows.append(lp.add_rows(np.zeros((len(share), len(zone.tanks)))))
            lp.put(level_rows[-1][1:], fill[:-1, zone.tanks], -1)
            lp.put(level_rows[-1][1:, None, None], share[1:, :, :, None], sampled)
            if share[0].size > MAX_COLUMNS_AT_ONCE:
                # The dearest and the cheapest usable modes come first, since a mix of them often keeps the limits.
                order = cost[span].mean(axis=2)
                order[np.arange(len(order)), np.nan_to_num(order, posinf=-np.inf).argmax(axis=1)] = -np.inf
                later = np.take_along_axis(share, order.argsort(axis=1)[:, 2:, None], axis=1)
                generated += [later.reshape(len(share), -1)] * (later.size > 0)
        if solution := lp.solve(budget, generated):
            values.per_m3[span] = -solution.duals[balance] / range_m3
            values.licence_per_m3[span] = licences.price_per_m3(solution.duals)
            for per_fill, rows in zip(values.per_fill, level_rows, strict=True):
                per_fill[span][1:] = -solution.duals[rows[1:]]
            initial = solution.values[fill[min(window, len(fill)) - 1]]
    return values
