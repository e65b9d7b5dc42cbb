"""A linear programme in which each mode runs for a share of each step, on arrays, to be solved thousands of times.

Σ_m share[t, z, m] = 1                                          for each zone z
fill[t] = fill[t - 1] + direct[t] + Σ_z Σ_m gain[t, z, m] · share[t, z, m]
minimise    the energy and the water  +  the demand charges  -  the worth of the water that is gained
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.mode_effects import ModeEffects
from formulations.pumping.problem.problem import Problem
from stochopt.engines.array_lp import LinearProgramme


class Shares(NamedTuple):
    """The programme, with the numbers of its columns and rows by step."""

    programme: LinearProgramme
    shares: list[Ints]
    fill: Ints
    balance: Ints
    direct: Floats


def state_shares(
    problem: Problem, effects: Sequence[ModeEffects], fill_range: Floats, worth: Floats, cap_kw: Floats
) -> Shares:
    """`fill_range` is by (least or most, step, tank), and `worth` is that of each tank's whole range."""
    programme = LinearProgramme()
    range_m3 = problem.max_m3 - problem.min_m3
    first = problem.fill(problem.initial_m3)
    is_last = np.arange(problem.steps)[:, None] == problem.steps - 1
    fill = programme.add_columns(-worth * is_last, *fill_range)
    programme.add_columns(float(worth @ first), 1.0, 1.0)
    direct = problem.step_s[:, None] * problem.injection_m3s[:, : len(first)] / range_m3
    balance = programme.add_rows(direct + first * is_last[::-1])
    programme.put(balance, fill, 1.0)
    programme.put(balance[1:], fill[:-1], -1.0)
    total_kw = programme.add_columns(0.0, 0.0, cap_kw)
    adds_up_power = programme.add_rows(np.zeros(problem.steps))
    programme.put(adds_up_power, total_kw, -1.0)
    site = problem.billing.site
    own_kw = (
        programme.add_columns(-problem.own_saving_per_kw, 0.0, site.spare_kw) if problem.has_site else None
    )
    within_power = programme.add_rows(np.zeros(problem.steps * problem.has_site), np.inf)
    if own_kw is not None:
        programme.put(within_power, own_kw, -1.0)
    shares = []
    for gain, power_kw, usable, _ in effects:
        cost = np.einsum("tmj,tj->tm", power_kw, problem.cost_per_kw)
        shares.append(share := programme.add_columns(cost, 0.0, usable.astype(float)))
        programme.put(programme.add_rows(np.ones((problem.steps, 1))), share, 1.0)
        programme.put(balance[:, None], share[..., None], -gain)
        programme.put(adds_up_power[:, None], share, problem.network.add_up_kw(power_kw))
        if own_kw is not None:
            programme.put(within_power[:, None], share, power_kw[..., problem.market])
    most_kw = (
        sum(float(problem.network.add_up_kw(own.power_kw).max()) for own in effects) - site.surplus_kw.min()
    )
    for peak, weights in zip(problem.billing.peaks, problem.billing.weights.T, strict=True):
        peak_kw, charge = programme.add_columns(np.array([0.0, 1.0]))
        covers = programme.add_rows(-site.surplus_kw * weights, np.inf)
        programme.put(covers, peak_kw, 1.0)
        programme.put(covers, total_kw, -weights)
        constant, slope = np.transpose(peak.list_supports(most_kw))
        supports = programme.add_rows(constant, np.inf)
        programme.put(supports, charge, 1.0)
        programme.put(supports, peak_kw, -slope)
    return Shares(programme, shares, fill, balance, direct)
