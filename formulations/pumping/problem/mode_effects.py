"""What each zone's modes do in a whole step at given levels, for the models in which they run for shares of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import Problem

SHORTFALL_FACTOR = 20  # by default a m3 beyond a margin costs so many times the most that pumping one can


class ModeEffects(NamedTuple):
    """Of one zone, by (moment, mode)."""

    gain: Floats
    """In fills, with a last axis of tanks."""
    power_kw: Floats
    """With a last axis of meters."""
    usable: Bools
    flow_m3h: Floats
    """With a last axis of pumps."""


def tabulate_modes(problem: Problem, steps: Sequence[int], fill: Floats) -> list[ModeEffects]:
    """What each zone's modes do in a whole step, for some steps and a row of fills for each."""
    network = problem.network
    at = np.array(steps)
    range_m3 = problem.max_m3 - problem.min_m3
    heads_m = network.fixed_heads_m(problem.min_m3 + fill * range_m3, problem.source_head_m[at])
    tables = []
    for modes in problem.modes:
        states = [
            modes.zone.solve(
                settings,
                heads_m,
                problem.injection_m3s[at],
                States.blank(network, len(at), details=True),
                limits=problem.limits_at(at),
            )
            for settings in modes.settings
        ]
        in_service = problem.available(modes.settings)[at]
        gain = (
            np.stack([one.tank_inflow_m3s for one in states], axis=1)
            * problem.step_s[at, None, None]
            / range_m3
        )
        power_kw = np.stack([one.power_kw for one in states], axis=1)
        flow_m3h = 3600 * np.stack([one.link_flow_m3s[:, : network.pumps] for one in states], axis=1)
        sound = in_service & np.column_stack([one.faults == 0 for one in states])
        sound &= network.add_up_kw(power_kw) <= problem.calendar.cap_kw[at, None]
        usable = np.where(sound.any(axis=1, keepdims=True), sound, in_service)
        tables.append(ModeEffects(gain, power_kw, usable, flow_m3h))
    return tables


def price_violation(problem: Problem, tables: Sequence[ModeEffects]) -> float:
    """A price for a m3 beyond a margin that no saving is worth."""
    range_m3 = problem.max_m3 - problem.min_m3
    per_kw = np.abs(problem.cost_per_kw).max() + problem.billing.prices_per_kw.sum()
    most_cost = sum(per_kw * np.abs(table.power_kw).sum(axis=2).max() for table in tables)
    most_cost += sum(pump.cost_per_start for pump in problem.case.pumps)
    most_m3 = max(float(np.ptp(table.gain * range_m3, axis=1).max()) for table in tables)
    return SHORTFALL_FACTOR * float(most_cost or 1.0) / max(most_m3, 1e-9)
