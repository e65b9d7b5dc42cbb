"""What water is worth in each tank at each step: the duals of a linear programme over shares of modes.

Each zone mixes its modes, each run at a few sampled levels, so that the mixed levels are the tanks' own.
The values only steer the search and tilt the bounds, which are valid whatever the values are.
"""

from typing import NamedTuple

import numpy as np

from formulations.arrays import Floats
from formulations.pumping.hydraulics import States
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.linear import LinearProgramme


class WaterValues(NamedTuple):
    per_m3: Floats
    """By (step, tank): the saving from one more m3 at the step's end."""
    per_fill: list[Floats]
    """For each zone, by (step, its tanks): the zone's saving if the tank were full instead of empty."""


def _sampled_fills(tanks: int) -> Floats:
    """The corners of the tanks' range, or for many tanks those nearest all empty and all full."""
    corners = np.vstack([np.zeros(tanks), np.eye(tanks)])
    return np.unique(np.vstack([corners, 1 - corners]), axis=0) if tanks else corners


def water_values(problem: Problem, budget: Budget) -> WaterValues:
    network, steps, range_m3 = problem.network, problem.steps, problem.max_m3 - problem.min_m3
    direct = problem.step_s[:, None] * problem.injection_m3s[:, : network.tanks] / range_m3
    direct[0] += (problem.initial_m3 - problem.min_m3) / range_m3
    lp = LinearProgramme()
    balance = lp.add_rows(direct)
    low, high = (np.array([problem.low_m3, problem.high_m3]) - problem.min_m3) / range_m3
    fill = lp.add_columns(0.0, low, high)
    lp.put(balance, fill, 1)
    lp.put(balance[1:], fill[:-1], -1)
    level_rows, dearest = [], np.zeros(steps)
    for modes in problem.modes:
        budget.check()
        tanks, sampled = modes.zone.tanks, _sampled_fills(len(modes.zone.tanks))
        volume_m3 = np.tile(problem.initial_m3, (steps, len(sampled), 1))
        volume_m3[1:, :, tanks] = problem.min_m3[tanks] + sampled * range_m3[tanks]
        heads_m = network.fixed_heads_m(
            volume_m3.reshape(-1, network.tanks), problem.source_head_m.repeat(len(sampled), 0)
        )
        injection_m3s = problem.injection_m3s.repeat(len(sampled), 0)
        one_mode = lp.add_rows(np.ones((steps, 1)))
        level_rows.append(lp.add_rows(np.zeros((steps, len(tanks)))))
        lp.put(level_rows[-1][1:], fill[:-1, tanks], -1)
        for on in modes.on:
            states = modes.zone.solve(on, heads_m, injection_m3s, States.blank(network, len(heads_m)))
            cost = problem.cost_per_kw[:, None] * states.power_kw.reshape(steps, -1)
            # A mode that works at some sampled level is kept at all, or the levels between would be lost too.
            usable = (states.faults == 0).reshape(steps, -1).any(axis=1, keepdims=True)
            share = lp.add_columns(cost, 0.0, np.where(usable, np.inf, 0.0))
            gain = problem.step_s[:, None, None] * states.tank_inflow_m3s.reshape(volume_m3.shape) / range_m3
            lp.put(one_mode, share, 1)
            lp.put(balance[:, None, tanks], share[..., None], -gain[..., tanks])
            lp.put(level_rows[-1][1:, None], share[1:, :, None], sampled)
            dearest = np.maximum(dearest, np.abs(cost).max(axis=1))
    # Water may appear or vanish at a high price, so that there are values even if the limits cannot be met.
    for sign in (1, -1):
        lp.put(balance, lp.add_columns(np.full(balance.shape, 100 * dearest.sum())), sign)
    solution = lp.solve(budget)
    if solution is None:
        return WaterValues(np.zeros(balance.shape), [np.zeros(rows.shape) for rows in level_rows])
    return WaterValues(-solution.duals[balance] / range_m3, [-solution.duals[rows] for rows in level_rows])
