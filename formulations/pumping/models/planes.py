"""Each mode's tank inflows and power as planes in the tanks' fills, fitted to the nonlinear hydraulics."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from formulations.common.arrays import Bools, Floats
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.modes import Modes
from formulations.pumping.problem.problem import Problem

FIT_POINTS = 64
LOCAL_FIT_POINTS = 20
LOCAL_RADIUS = 0.1  # in fills


@dataclass(frozen=True)
class Planes:
    """One zone's, indexed by step and mode first."""

    terms: Floats
    """Then by the constant and each of the zone's tanks; then by output: those tanks' inflows, and each meter."""
    box: Floats
    """Then by least or most, and by the zone's tanks: the fills at which the mode may be chosen."""
    usable: Bools


def feels_levels(problem: Problem, z: int) -> bool:
    """False if continuity alone fixes every flow in a zone, and none of its pressures is limited."""
    zone = problem.zones[z]
    looped = any(zone.circuit(settings).loops for settings in problem.modes[z].settings)
    return bool(zone.tanks) and (
        looped or bool(np.isfinite(problem.network.head_range_m[zone.junctions]).any())
    )


def is_level_free(problem: Problem) -> bool:
    return not any(feels_levels(problem, z) for z in range(len(problem.zones)))


def find_starting_fills(problem: Problem) -> Floats:
    """By (least or most, step, tank): the fills that a step may begin with."""
    limits = problem.fill(np.array([problem.low_m3, problem.high_m3]))
    return np.concatenate([np.tile(problem.fill(problem.initial_m3), (2, 1, 1)), limits[:, :-1]], axis=1)


def collect_outputs(states: States, modes: Modes) -> Floats:
    """What the planes stand for, a row a state."""
    return np.hstack([states.tank_inflow_m3s[:, modes.zone.tanks], states.power_kw])


def fit_weighted_planes(fills: Floats, values: Floats, weights: Floats) -> Floats:
    """Least squares, for a batch: from (..., point, tank) and (..., point, value) to (..., term, value)."""
    weights = (weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300))[..., None]
    centre = (weights * fills).sum(axis=-2, keepdims=True)
    mean = (weights * values).sum(axis=-2, keepdims=True)
    spread = (weights * (fills - centre)).swapaxes(-1, -2)
    # The ridge makes a plane level in any direction that the points do not explore.
    slopes = np.linalg.solve(
        spread @ (fills - centre) + 1e-12 * np.eye(fills.shape[-1]), spread @ (values - mean)
    )
    return np.concatenate([mean - centre @ slopes, slopes], axis=-2)


def _fit_zone_planes(
    problem: Problem,
    modes: Modes,
    fills: Floats,
    weights: Floats,
    wanted: Bools,
    curved: bool,
    of_pumps: bool,
) -> Planes:
    network = problem.network
    tanks = modes.zone.tanks
    points = fills.shape[1]
    first, second = np.triu_indices(len(tanks) * curved)
    outputs = network.pumps if of_pumps else len(tanks) + network.meters
    terms = np.zeros((*wanted.shape, 1 + len(tanks) + len(first), outputs))
    box = np.zeros((*wanted.shape, 2, len(tanks)))
    usable = np.zeros(wanted.shape, bool)
    for mode in np.flatnonzero(wanted.any(axis=0)):
        steps = np.flatnonzero(wanted[:, mode])
        step_of = steps.repeat(points)
        volume_m3 = problem.min_m3 + fills[steps] * (problem.max_m3 - problem.min_m3)
        heads_m = network.fixed_heads_m(volume_m3.reshape(-1, network.tanks), problem.source_head_m[step_of])
        states = States.blank(network, len(step_of), details=of_pumps)
        modes.zone.solve(
            modes.settings[mode],
            heads_m,
            problem.injection_m3s[step_of],
            states,
            limits=problem.limits_at(step_of),
        )
        good = (states.faults == 0).reshape(len(steps), points)
        own = fills[steps][..., tanks]
        monomials = np.concatenate([own, own[..., first] * own[..., second]], axis=2)
        values = states.link_flow_m3s[:, : network.pumps] if of_pumps else collect_outputs(states, modes)
        values = values.reshape(len(steps), points, -1)
        terms[steps, mode] = fit_weighted_planes(monomials, values, weights[steps] * good)
        usable[steps, mode] = good.any(axis=1)
        box[steps, mode, 0] = own.min(axis=1, where=good[..., None], initial=np.inf)
        box[steps, mode, 1] = own.max(axis=1, where=good[..., None], initial=-np.inf)
    return Planes(terms, box, usable)


def fit_planes(
    problem: Problem,
    about_m3: Floats | None = None,
    wanted: list[Bools] | None = None,
    curved: bool = False,
    of_pumps: bool = False,
) -> list[Planes]:
    """Over all the fills allowed or, given each step's final volumes, closely about those and exact at them.

    `wanted` picks each zone's modes by step. A mode that breaks a limit at every point tried is unusable.
    If `curved`, the slopes are followed by a term for each product of two fills. With `of_pumps`, the outputs are
    the pumps' flows instead.
    """
    tanks = problem.network.tanks
    (least, most) = find_starting_fills(problem)[:, :, None]
    spread = qmc.Halton(tanks, scramble=False).random(FIT_POINTS if about_m3 is None else LOCAL_FIT_POINTS)
    spread[-1] = 1  # the first point is all zeros
    fills = least + spread * (most - least)
    weights = np.ones(fills.shape[:2])
    if about_m3 is not None:
        centre = problem.fill(np.vstack([problem.initial_m3, about_m3[:-1]]))[:, None]
        near = np.clip(
            centre + 2 * LOCAL_RADIUS * (spread - 0.5), np.minimum(least, centre), np.maximum(most, centre)
        )
        fills = np.concatenate([centre, near, fills], axis=1)
        weights = 1 / (((fills - centre) ** 2).sum(axis=2) + LOCAL_RADIUS**2) ** 2
        weights[:, 0] *= 1e6
    return [
        _fit_zone_planes(
            problem,
            modes,
            fills,
            weights,
            problem.available(modes.settings) & (wanted[z] if wanted else True),
            curved,
            of_pumps,
        )
        for z, modes in enumerate(problem.modes)
    ]
