"""Inequalities that the physics implies, and without which a solver's relaxations are too weak to use."""

import math
from typing import Any

import numpy as np

from formulations.common.constants import GRAVITY_M_S2
from formulations.pumping.hydraulics.newton import LINEAR, QUADRATIC
from formulations.pumping.models.base import ScheduleModel
from formulations.pumping.models.mode_choice import ModeChoice
from formulations.pumping.models.operation import make_relation
from formulations.pumping.models.pumps import express_meter
from formulations.pumping.models.ranges import Ranges
from formulations.pumping.problem.power_ranges import find_best_efficiency


def _sum_inflow_m3s(owner: ScheduleModel, t: int, z: int, node: int) -> Any:
    """What one zone's links bring to a node."""
    problem = owner.problem
    links = owner.problem.zones[z].links
    signs = ((problem.network.ends[links] == node) @ np.array([-1, 1])).tolist()
    ids = [link.id for link in problem.case.links]
    return sum(sign * owner.model.flow_m3s[t, ids[k]] for k, sign in zip(links, signs, strict=True) if sign)


def add_mode_envelopes(block: Any, owner: ScheduleModel, ranges: Ranges) -> ModeChoice:
    """In zones whose modes can be listed, each mode keeps the tanks' inflows and the power close to planes."""
    problem = owner.problem
    model = owner.model
    envelopes = ranges.envelopes
    ids = [link.id for link in problem.case.switches]
    choice = ModeChoice(block, owner, {z: found.planes for z, found in envelopes.items()})
    listed = {switch for z in envelopes for switch in problem.zones[z].switches}

    @block.Constraint(model.steps, [p for p, pool in enumerate(problem.pools) if pool.switches[0] in listed])
    def mode_matches_pumps(block: Any, t: int, pool: int) -> Any:
        """Σ_m count[m] · y[m] = Σ on, over a pool of identical pumps"""
        return choice.count(t, pool) == sum(model.on[t, ids[k]] for k in problem.pools[pool].switches)

    outputs = [(z, j) for z, found in envelopes.items() for j in range(found.error.shape[-1])]

    @block.Constraint(model.steps, outputs, ["least", "most"])
    def near_plane(block: Any, t: int, z: int, output: int, side: str) -> Any:
        """Σ_m y[m] · least error[m] ≤ inflow to a tank, or a meter, - plane ≤ Σ_m y[m] · most error[m]"""
        zone = problem.zones[z]
        errors = envelopes[z].error[t, :, int(side == "most"), output]
        if output < len(zone.tanks):
            value = _sum_inflow_m3s(owner, t, z, zone.tanks[output])
        else:
            value = express_meter(model, problem, zone.links, t, output - len(zone.tanks))
        edge = choice.on_plane(t, z, output) + choice.weighted(t, z, errors)
        return make_relation(value <= edge if side == "most" else value >= edge)

    return choice


def add_energy_balances(block: Any, owner: ScheduleModel, ranges: Ranges) -> None:
    """For the other zones: those with speeds or openings, or too many modes."""
    problem = owner.problem
    model = owner.model
    network = owner.problem.network
    ids = [link.id for link in problem.case.links]
    nodes = [node.id for node in problem.case.nodes]
    efficiency = [find_best_efficiency(pump) for pump in problem.case.pumps]
    pumps_of = {z: [k for k in zone.links if k < network.pumps] for z, zone in enumerate(problem.zones)}
    zones = [
        z
        for z, pumps in pumps_of.items()
        if z not in ranges.envelopes and pumps and all(math.isfinite(efficiency[k]) for k in pumps)
    ]

    @block.Constraint(model.steps, zones)
    def energy_balance(block: Any, t: int, z: int) -> Any:
        """Σ best efficiency · power / 9.81 ≥ Σ (S |q|³ + R q²), with throttles wide open, + Σ head · water delivered"""
        zone = problem.zones[z]
        friction = 0
        for k in (link for link in zone.links if link >= network.pumps):
            flow = model.flow_m3s[t, ids[k]]
            linear, quadratic = network.loss_terms[k, [LINEAR, QUADRATIC]].tolist()
            friction += linear * flow**2 + quadratic * (flow if flow.lb >= 0 else abs(flow)) ** 3
        stored = sum(
            model.head_m[t, nodes[n]] * _sum_inflow_m3s(owner, t, z, n) for n in (*zone.tanks, *zone.sources)
        )
        drawn = sum(-float(problem.injection_m3s[t, n]) * model.head_m[t, nodes[n]] for n in zone.junctions)
        supplied = sum(efficiency[k] / GRAVITY_M_S2 * model.power_kw[t, ids[k]] for k in pumps_of[z])
        return supplied + 1e-6 >= friction + stored + drawn
