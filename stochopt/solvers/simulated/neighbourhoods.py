"""The neighbourhoods of a large-neighbourhood search: which modes a pass may use at each step.

Arrays are by (step, mode of any station).
"""

import math

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.problem.problem import Problem

MAX_STATION_MODES = 32
MAX_CHOICES = 512
# The neighbourhoods, each as often as it is to be drawn. The last need two stations with pumps.
TIME_NEIGHBOURHOODS = ("tail", "window", "shifts")
ALL_NEIGHBOURHOODS = ("tail", "tail", *TIME_NEIGHBOURHOODS, "two stations", "three stations")
WINDOW_RADII = (3, 9)  # in steps, from the first up to but not including the second


def _rank_among_equals(running: Ints, merit: Floats) -> Ints:
    """Each mode's place, from 0, among those that run as many pumps."""
    order = np.lexsort([merit, running])
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) - np.searchsorted(running[order], running[order])
    return places


def with_few_modes(problem: Problem) -> Problem:
    """A large station keeps some modes for each number of pumps."""
    counts = [(modes.settings > 0).sum(axis=1) for modes in problem.modes]
    places = [_rank_among_equals(running, np.arange(len(running), dtype=float)) for running in counts]
    return problem.with_modes([np.sort(np.argsort(own, kind="stable")[:MAX_STATION_MODES]) for own in places])


def mark_used_modes(problem: Problem, chosen: Ints) -> Bools:
    return np.hstack(
        [np.eye(len(modes), dtype=bool)[own] for modes, own in zip(problem.modes, chosen.T, strict=True)]
    )


def draw_neighbourhood(problem: Problem, chosen: Ints, rng: np.random.Generator) -> Bools:
    """A random neighbourhood of a schedule: a span of steps is free, or some stations are, or switches may shift."""
    used = mark_used_modes(problem, chosen)
    steps = np.arange(problem.steps)
    sizes = [len(modes) for modes in problem.modes]
    pumped = np.flatnonzero(np.array(sizes) > 1)
    shape = rng.choice(ALL_NEIGHBOURHOODS if len(pumped) > 1 else TIME_NEIGHBOURHOODS)
    if shape == "tail":
        return np.asarray(used | (steps >= rng.integers(problem.steps))[:, None])
    if shape == "window":
        return np.asarray(
            used | (np.abs(steps - rng.integers(problem.steps)) <= rng.integers(*WINDOW_RADII))[:, None]
        )
    if shape == "shifts":
        return np.asarray(used | np.roll(used, 1, axis=0) | np.roll(used, -1, axis=0))
    weights = np.sqrt(np.array(sizes)[pumped] - 1)
    stations = 2 if shape == "two stations" else 3
    free = rng.choice(pumped, min(stations, len(pumped) - 1), replace=False, p=weights / weights.sum())
    return np.asarray(used | np.repeat(np.isin(range(len(sizes)), free), sizes))


def with_few_choices(problem: Problem, available: Bools, reduced_cost: Floats) -> Bools:
    """Drop modes until a node has few enough children: first those that a better one with as many pumps can replace."""
    sizes = [len(modes) for modes in problem.modes]
    available = available.copy()
    station = np.repeat(range(len(sizes)), sizes)
    running = np.vstack([m.settings for m in problem.modes]).sum(axis=1)
    places = _rank_among_equals(
        station * problem.network.switches * 2 + running.astype(np.int64), reduced_cost.mean(axis=0)
    )
    for allowed, reduced in zip(available, reduced_cost, strict=True):
        counts = np.bincount(station, allowed).tolist()
        for mode in np.lexsort([reduced, places])[::-1]:
            if math.prod(counts) > MAX_CHOICES and allowed[mode] and counts[station[mode]] > 1:
                allowed[mode] = False
                counts[station[mode]] -= 1
    return available
