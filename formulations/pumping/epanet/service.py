"""The service that a file's own operation gives, as limits on a plan.

An optimiser saves most by giving up what no limit protects. So, unless the case says otherwise, a plan delivers
as much water, spills no more, keeps pressures near their usual range, and runs no pump against a closed line.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.pumping.case.case import Case
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.runs import EpanetRun, run_through
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.toolkit import Project

PRESSURE_SHARE = 0.25  # by which a junction's lowest pressure may fall, and its highest rise
AMPLE_PRESSURE_M = 20.0  # a usual least pressure for supply; below it, only PRESSURE_SLACK_M may be lost
PRESSURE_SLACK_M = 0.5
MIN_RISE_M = 10.0  # a second pump may add this much, however low the pressure
CUT_OFF_PRESSURE_M = 1_000.0  # EPANET shows far more at an inflow that has nowhere to go
FINAL_SLACK_M = 0.01  # by which a tank may end below where the file's controls leave it
VOLUME_SHARE = 0.001  # of the water delivered or spilled, by which a plan may be worse


def find_least_pressure_m(own_m: Floats | float) -> Floats:
    """What a plan must keep at a junction whose lowest pressure under the file's own operation is `own_m`."""
    kept_m = np.maximum((1 - PRESSURE_SHARE) * own_m, np.minimum(own_m, AMPLE_PRESSURE_M))
    return np.asarray(kept_m - PRESSURE_SLACK_M)


def find_most_pressure_m(own_m: Floats | float) -> Floats:
    """What a plan may reach at a junction whose highest pressure under the file's own operation is `own_m`."""
    return np.asarray(own_m + np.maximum(PRESSURE_SHARE * own_m, MIN_RISE_M))


@dataclass(frozen=True)
class Service:
    """The limits that follow from the file's own operation. As it is made, it asks nothing."""

    least_pressure_m: dict[str, float] = field(default_factory=dict)
    most_pressure_m: dict[str, float] = field(default_factory=dict)
    must_not_spill: frozenset[str] = frozenset()
    """The tanks that could overflow, and do not."""
    must_deliver: frozenset[str] = frozenset()
    """The scheduled pumps that never run against a closed line."""
    times_s: Floats = field(default_factory=lambda: np.zeros(1))
    losses_m3: Floats = field(default_factory=lambda: np.full((1, 2), math.inf))
    """By (time, undelivered or spilled): the volume that may be lost by then. Infinite if it is not limited."""

    def allowed_losses_m3(self, elapsed_s: float) -> Floats:
        return np.array([np.interp(elapsed_s, self.times_s, column) for column in self.losses_m3.T])


def _find_highest_pressures_m(script: Script, own: EpanetRun) -> dict[str, float]:
    """If the file's own operation fails, its pumps may have stood still. Then they may all run, as at the start."""
    if own.unbalanced_s is None and not own.emptied:
        return own.highest_pressure_m
    all_on = run_through(Project(script.with_all_pumps_on(), script.encoding), until_s=0)
    return {
        name: max(own_m, all_on.highest_pressure_m[name]) for name, own_m in own.highest_pressure_m.items()
    }


def find_service(case: Case, script: Script, own: EpanetRun) -> Service:
    """From the run of the file's own operation. A pressure that the user has stated takes the place of ours."""
    if case.rules.service == "none":
        return Service()
    stated = case.stated_pressures_m
    highest_m = _find_highest_pressures_m(script, own)
    least_m = {}
    most_m = {}
    # A run that stops early has not seen its lowest and highest pressures.
    served = set() if own.halted else case.demand_nodes
    for name in sorted(served):
        stated_least_m, stated_most_m = stated.get(name, (None, None))
        if stated_least_m is None and own.lowest_pressure_m[name] > 0:
            least_m[name] = float(find_least_pressure_m(own.lowest_pressure_m[name]))
        if stated_most_m is None and highest_m[name] > 0:
            most_m[name] = float(find_most_pressure_m(max(highest_m[name], stated_least_m or 0)))
    for name in {node for inflow in case.inflows for node in inflow.shares}:
        if highest_m[name] < CUT_OFF_PRESSURE_M:
            most_m.setdefault(name, CUT_OFF_PRESSURE_M)
    file = script.file
    can_spill = {name for tank, name in file.nodes_of(en.TANK).items() if file.node(tank, en.CANOVERFLOW)}
    spilled_m3 = sum(own.spilled_m3.values())
    slack_m3 = VOLUME_SHARE * np.array([own.delivered_m3, spilled_m3])
    limited = np.array([file.pressure_driven, spilled_m3 > 0]) & (not own.halted)
    scheduled = {name for pump, name in file.pumps.items() if pump not in script.roles.kept}
    return Service(
        least_pressure_m=least_m,
        most_pressure_m=most_m,
        must_not_spill=frozenset(name for name in can_spill if not own.spilled_m3.get(name)),
        must_deliver=frozenset(scheduled - own.dead_headed.keys()),
        times_s=np.array(own.times_s, float),
        losses_m3=np.where(limited, np.array(own.losses_m3) + slack_m3, math.inf),
    )


def settle_final_levels(case: Case, own: EpanetRun) -> Case:
    """The case with a number in place of each final level "baseline"."""
    names = [tank.id for tank in case.tanks if tank.final_level == "baseline"]
    if names and own.halted:
        raise InputError(
            "EPANET stops under the file's own controls, so they give no final levels; state others"
        )
    # The slack is a little less, so that rounding cannot make it more.
    least_m = {name: max(own.final_level_m[name] - FINAL_SLACK_M + 1e-4, 0.0) for name in names}
    return case.with_final_levels(least_m) if names else case
