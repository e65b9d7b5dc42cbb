"""Which modes a pass may use at each step. Arrays are by (step, mode of any station)."""

import math

import numpy as np

from formulations.arrays import Bools, Floats, Ints
from formulations.pumping.problem import Problem

MOST_STATION_MODES = 32
MOST_CHOICES = 512


def _places_among_equals(running: Ints, merit: Floats) -> Ints:
    """Each mode's place, from 0, among those that run as many pumps."""
    order = np.lexsort([merit, running])
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) - np.searchsorted(running[order], running[order])
    return places


def with_few_modes(problem: Problem) -> Problem:
    """A large station keeps some modes for each number of pumps."""
    counts = [(modes.settings > 0).sum(axis=1) for modes in problem.modes]
    places = [_places_among_equals(running, np.arange(len(running), dtype=float)) for running in counts]
    return problem.with_modes(
        [np.sort(np.argsort(own, kind="stable")[:MOST_STATION_MODES]) for own in places]
    )


def used_by(problem: Problem, chosen: Ints) -> Bools:
    return np.hstack(
        [np.eye(len(modes), dtype=bool)[own] for modes, own in zip(problem.modes, chosen.T, strict=True)]
    )


def near(problem: Problem, chosen: Ints, rng: np.random.Generator) -> Bools:
    """A random neighbourhood of a schedule: a span of steps is free, or some stations are, or switches may shift."""
    used, steps, sizes = (
        used_by(problem, chosen),
        np.arange(problem.steps),
        [len(modes) for modes in problem.modes],
    )
    pumped = np.flatnonzero(np.array(sizes) > 1)
    kind = int(rng.choice([0, 0, 0, 1, 2, 4, 5] if len(pumped) > 1 else [0, 1, 2]))
    if kind == 0:
        return np.asarray(used | (steps >= rng.integers(problem.steps))[:, None])
    if kind == 1:
        return np.asarray(used | (np.abs(steps - rng.integers(problem.steps)) <= rng.integers(3, 9))[:, None])
    if kind == 2:
        return np.asarray(used | np.roll(used, 1, axis=0) | np.roll(used, -1, axis=0))
    weights = np.sqrt(np.array(sizes)[pumped] - 1)
    free = rng.choice(pumped, min(kind - 2, len(pumped) - 1), replace=False, p=weights / weights.sum())
    return np.asarray(used | np.repeat(np.isin(range(len(sizes)), free), sizes))


def with_few_choices(problem: Problem, available: Bools, reduced_cost: Floats) -> Bools:
    """Drop modes until a node has few enough children: first those that a better one with as many pumps can replace."""
    sizes, available = [len(modes) for modes in problem.modes], available.copy()
    station, running = (
        np.repeat(range(len(sizes)), sizes),
        np.vstack([m.settings for m in problem.modes]).sum(axis=1),
    )
    places = _places_among_equals(
        station * problem.network.switches * 2 + running.astype(np.int64), reduced_cost.mean(axis=0)
    )
    for allowed, reduced in zip(available, reduced_cost, strict=True):
        counts = np.bincount(station, allowed).tolist()
        for mode in np.lexsort([reduced, places])[::-1]:
            if math.prod(counts) > MOST_CHOICES and allowed[mode] and counts[station[mode]] > 1:
                allowed[mode] = False
                counts[station[mode]] -= 1
    return available
