"""Transition tables: what each configuration would do over a prediction horizon, on a coarse grid of levels."""

import itertools
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Disturbances

# Nodes of the coarse grid. Gains vary smoothly with the levels, so few are needed.
NODES_OF_ONE_TANK = 13
NODES_OF_SEVERAL = 5


class Transitions(NamedTuple):
    """What each choice does to a group of tanks, by (step, choice, node, node) on a coarse grid of their fills."""

    tanks: list[int]
    gain: Floats
    """Of every tank's fill, on a last axis."""
    cost: Floats
    total_kw: Floats
    faulty: Bools


def _follow_levels(gain: Floats, power_kw: Floats, tanks: list[int]) -> list[Floats]:
    """The means over a step, from the values at its start and their slopes on the grid.

    Where the gain g falls by x for each fill, a level is on average g (exp(-x) - 1 + x) / x² from where it began.
    """
    both = np.concatenate([gain, power_kw], axis=-1)
    means = both.copy()
    for axis, tank in enumerate(tanks, 2):
        slope = np.gradient(both, 1 / (both.shape[axis] - 1), axis=axis)
        x = np.maximum(-slope[..., tank], 1e-4)
        means += slope * (gain[..., tank] * (np.expm1(-x) + x) / x**2)[..., None]
    return np.split(means, [gain.shape[-1]], axis=-1)


def tabulate_transitions(plant: Plant, disturbances: Disturbances, tanks: list[int]) -> Transitions:
    """Any other tanks are half full."""
    count = plant.network.tanks
    size = NODES_OF_ONE_TANK if count == 1 else NODES_OF_SEVERAL
    shape = (size, size) if count == 2 else (size, 1)
    nodes = np.full((shape[0] * shape[1], count), 0.5)
    grid = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in shape))))
    nodes[:, tanks] = grid[:, : len(tanks)]
    # Flows straight into a tank do not touch the hydraulics, so most steps repeat each other.
    flow_m3h = disturbances.flow_m3h[:, 0]
    at_tank = [all(plant.network.node_index[node] < count for node in f.shares) for f in plant.case.flows]
    felt_m3h = flow_m3h * np.logical_not(at_tank)
    inputs = np.hstack([felt_m3h, disturbances.source_head_m])
    changes = np.r_[True, np.diff(inputs, axis=0).any(axis=1)]
    rows = np.flatnonzero(changes).repeat(len(nodes))
    same_as = changes.cumsum() - 1
    volume_m3 = np.tile(plant.volume_m3(nodes), (changes.sum(), 1))
    gain_m3s, power_kw, faulty = (
        part.reshape(len(part), -1, *shape, *part.shape[2:]).swapaxes(0, 1)[same_as]
        for part in plant.responses(
            volume_m3, felt_m3h[rows], disturbances.source_head_m[rows], disturbances.loss_terms
        )
    )
    gain_m3s += plant.problem.injections_m3s(flow_m3h - felt_m3h)[:, None, None, None, :count]
    gain = gain_m3s * plant.step_s / plant.range_m3
    first_kw = plant.network.add_up_kw(power_kw)
    if plant.follows_levels:
        gain, power_kw = _follow_levels(gain, power_kw, tanks)
    per_hour = np.einsum("tcijk,tk->tcij", power_kw, disturbances.price_per_kwh)
    if plant.problem.has_site:
        market = plant.problem.market
        per_hour -= disturbances.site.save_per_hour(
            power_kw[..., market].T, disturbances.price_per_kwh[:, market]
        ).T
    most_kw = np.maximum(first_kw, plant.network.add_up_kw(power_kw))
    return Transitions(tanks, gain, per_hour * plant.step_s / 3600, most_kw, faulty)
