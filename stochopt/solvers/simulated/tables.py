"""A surrogate of the hydraulics: exact steps, sampled station by station about a reference schedule, and interpolated.

    effect(modes, levels) ≈ Σ_stations [ own(mode) + Σ_its tank groups by_level(mode, level) ]

An effect is what each tank group gains, the mean on each meter, the power that the site's surplus gives, and whether a
limit is broken. The tables only say which children are worth an exact step.
"""

import itertools
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.pumping.hydraulics.newton import DIVERGED
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from stochopt.runtime.budget import Budget
from stochopt.solvers.simulated.tank_groups import TankGroups

MIN_FILLS = 5
MAX_FILLS = 41
LINK_SAMPLES = 12_000  # for each step; a small network gets more fills


class Reference(NamedTuple):
    """A schedule's modes, by (step, station), and its state at the start of each step."""

    modes: Ints
    volume_m3: Floats
    valves: Floats


def follow_schedule(problem: Problem, chosen: Ints, least_fill: float, most_fill: float) -> Reference:
    """Where a schedule leads, with the tanks held to a range. One that ran empty would cut every sample short."""
    range_m3 = problem.max_m3 - problem.min_m3
    states = []
    volume_m3 = problem.initial_m3[None]
    valves = problem.simulator.initial_valves[None]
    for step, settings in enumerate(problem.look_up_settings(chosen)):
        states.append((volume_m3[0], valves[0]))
        after = problem.simulator.advance(
            problem, step, Batch(settings[None], volume_m3, valves, continued=step > 0)
        )
        fill = (after.volume_m3 - problem.min_m3) / range_m3
        volume_m3 = problem.min_m3 + fill.clip(least_fill, most_fill) * range_m3
        valves = after.valves
    return Reference(chosen, *map(np.array, zip(*states, strict=True)))


def _sample_fills(problem: Problem, groups: TankGroups) -> Floats:
    """They lie closer near the top, where an inlet may shut within the step."""
    link_samples = problem.network.links * sum(len(problem.modes[station]) for station in groups.station)
    count = int(np.clip(LINK_SAMPLES // link_samples, MIN_FILLS, MAX_FILLS))
    return 1 - 0.98 * np.linspace(1, 0, count) ** (1 + 3 / count)


class StepTables:
    """Modes are numbered through all stations. An effect has the groups' gains in fills, the powers, and the fault."""

    def __init__(self, problem: Problem, groups: TankGroups, reference: Reference, budget: Budget) -> None:
        self.problem = problem
        self.groups = groups
        self._reference = reference
        self._budget = budget
        self.fills = _sample_fills(problem, groups)
        starts = np.cumsum([0, *map(len, problem.modes)]).tolist()
        self.rows = [slice(first, end) for first, end in itertools.pairwise(starts)]
        """Each station's modes."""
        # A sample is (station, mode, group, fill); with group -1 all levels are the reference's.
        self._samples = np.array(
            [
                (station, mode, group, fill)
                for station, modes in enumerate(problem.modes)
                for mode in range(len(modes))
                for group, fill in [(-1, 0), *itertools.product(range(len(groups)), range(len(self.fills)))]
                if group < 0 or groups.station[group] == station
            ]
        )
        effects = np.array(map_in_parallel(self._sample, range(problem.steps)))
        self.own = effects[:, self._samples[:, 2] < 0]
        """By (step, mode, effect). The first station's includes the reference's own effect."""
        self.by_level = [
            effects[:, self._samples[:, 2] == group].reshape(
                problem.steps, -1, len(self.fills), effects.shape[2]
            )
            - self.own[:, self.rows[station], None]
            for group, station in enumerate(groups.station)
        ]
        """For each group, by (step, mode of its station, fill, effect)."""
        base = self.own[np.arange(problem.steps), reference.modes[:, 0], None, :-1]
        self.own[:, self.rows[0].stop :, :-1] -= base

    def _sample(self, step: int) -> Floats:
        problem = self.problem
        reference = self._reference
        (station, mode, group, fill) = self._samples.T
        self._budget.check()
        rows = np.arange(len(mode))
        groups = self.groups
        chosen, volume_m3, valves = (np.tile(part[step], (len(rows), 1)) for part in reference)
        chosen[rows, station] = mode
        if step:  # the first step's levels are known
            change = (self.fills[fill, None] - groups.fill(volume_m3)) * np.equal.outer(
                group, range(len(groups))
            )
            volume_m3 = (volume_m3 + groups.share_out_m3(change)).clip(problem.min_m3, problem.max_m3)
        after = problem.simulator.advance(
            problem, step, Batch(problem.look_up_settings(chosen), volume_m3, valves)
        )
        states = after.states
        bad = (states.faults > 0) | (after.peak_kw > problem.power_limit_kw[step])
        beyond = (after.volume_m3 < problem.low_m3[step]) | (after.volume_m3 > problem.high_m3[step])
        bad |= beyond[:, groups.pooled].any(axis=1)  # a group's fill hides that one of its tanks is ahead
        effects = np.column_stack(
            [
                groups.fill(after.volume_m3) - groups.fill(volume_m3),
                states.power_kw,
                problem.find_own_kw(step, states.power_kw),
                bad,
            ]
        )
        solved = states.faults & DIVERGED == 0
        for row in np.flatnonzero(~solved):  # its flows mean nothing, so it takes those of its like
            like = solved & (station == station[row]) & (mode == mode[row])
            effects[row, :-1] = (
                effects[like if like.any() else solved, :-1].mean(axis=0) if solved.any() else 0
            )
        return effects

    def interpolate(self, table: Floats, fill: Floats) -> Floats:
        """From (mode, sampled fill, effect) to (mode, fill, effect)."""
        place = np.interp(fill, self.fills, np.arange(len(self.fills)))
        low = np.minimum(place.astype(np.int64), len(self.fills) - 2)
        return np.asarray(table[:, low] + (place - low)[:, None] * np.diff(table, axis=1)[:, low])

    def effects(self, step: int, fill: Floats) -> Floats:
        """By (mode, row of `fill`, effect)."""
        effects = np.repeat(self.own[step, :, None], len(fill), axis=1)
        for station, table, own_fill in zip(self.groups.station, self.by_level, fill.T, strict=True):
            effects[self.rows[station]] += self.interpolate(table[step], own_fill)
        return effects
