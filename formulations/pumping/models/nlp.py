"""The continuous relaxation: a zone may run each of its modes for a share of a step.

Relaxing the binaries of the full model instead lets a half-open pump or valve lift water for nothing, which
says little about real schedules. Here every share obeys the hydraulics, as a quadratic surface in the fills
that is fitted to them (outer convexification).
"""

from itertools import combinations_with_replacement
from math import prod
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.arrays import Floats
from formulations.pumping.models.base import TankModel, relation
from formulations.pumping.models.planes import feels_levels, fit_planes
from formulations.pumping.problem import Problem
from formulations.pumping.switching import SwitchingRule


class NlpModel(TankModel):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, "pump schedule, relaxed")
        model, zones, surfaces = self.model, list(enumerate(problem.zones)), fit_planes(problem, curved=True)
        modes_at = {
            (t, z): np.flatnonzero(surfaces[z].usable[t]).tolist() for t in model.steps for z, _ in zones
        }
        model.share = pyo.Var(
            [(t, z, m) for (t, z), modes in modes_at.items() for m in modes],
            bounds=(0, 1),
            initialize=lambda _, t, z, m: 1 / len(modes_at[t, z]),
        )

        def mixed(t: int, z: int, by_mode: Floats) -> Any:
            return sum(float(by_mode[m]) * model.share[t, z, m] for m in modes_at[t, z] if by_mode[m])

        def on_surface(t: int, z: int, output: int) -> Any:
            """Σ_m share[m] · (constant[m] + slopes[m] · fills + fills · curvature[m] · fills)"""
            fills = [self.fill_before(t, k) for k in problem.zones[z].tanks] * feels_levels(problem, z)
            monomials = [1, *fills, *map(prod, combinations_with_replacement(fills, 2))]
            return sum(
                mixed(t, z, surfaces[z].terms[t, :, j, output]) * term for j, term in enumerate(monomials)
            )

        @model.Constraint(list(modes_at))
        def shares_add_up(model: Any, t: int, z: int) -> Any:
            """Σ_m share[t, z, m] = 1"""
            return relation(sum(model.share[t, z, m] for m in modes_at[t, z]) == 1)

        @model.Constraint(
            [(t, z, k) for t, z in modes_at if t for k in problem.zones[z].tanks], ["least", "most"]
        )
        def modes_keep_limits(model: Any, t: int, z: int, k: int, side: str) -> Any:
            """Σ_m share[m] · least fill[m] ≤ fill ≤ Σ_m share[m] · most fill[m], for flow and pressure limits"""
            edges = surfaces[z].box[t, :, int(side == "most"), problem.zones[z].tanks.index(k)]
            if not modes_at[t, z] or not np.ptp(edges[modes_at[t, z]]):
                return pyo.Constraint.Skip
            fill, edge = self.fill_before(t, k), mixed(t, z, edges)
            return fill >= edge if side == "least" else fill <= edge

        def inflow_m3s(t: int, k: int) -> Any:
            return sum(on_surface(t, z, zone.tanks.index(k)) for z, zone in zones if k in zone.tanks)

        def power_kw(t: int, tariff: int) -> Any:
            return sum(on_surface(t, z, len(zone.tanks) + tariff) for z, zone in zones if zone.switches)

        def count(t: int, rule: SwitchingRule) -> Any:
            by_zone = ((z, modes.running(rule)) for z, modes in enumerate(problem.modes))
            return sum(mixed(t, z, counts.astype(float)) for z, counts in by_zone if counts is not None)

        self._add_tank_balance(inflow_m3s)
        self._add_objectives(power_kw, problem.switching_rules, count)
