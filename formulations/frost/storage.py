"""What remembers the past in a simulation: the water in the main, and the water in the tank."""

import math

import numpy as np

from formulations.common.arrays import Floats
from formulations.frost import thermal
from formulations.frost.pipes import PipeSection
from formulations.frost.rig import SimulatedPlant, StorageTank

LAMINAR_W_MK = math.pi * 3.66 * 0.57  # π Nu λ: the formula for moving water would let still water never cool
TRICKLE_M3H = 1e-9


class SectionWater:
    """A section as a row of cells. Each approaches the steady formula's outlet for the cell before it,

        dt/dτ = (t_steady - t) (Q / V + 1 / (Cv A (1 / k_water + 1 / k_air))),

    so that a front travels with the water, still water cools, and the steady state is the formula's own.
    """

    def __init__(self, pipe: PipeSection, rig: SimulatedPlant, air_c: Floats) -> None:
        self._pipe = pipe
        self._step_s = rig.step_s
        self._cell_m3 = math.pi / 4 * pipe.inner_diameter_m**2 * pipe.length_m / rig.cells
        self._around_c, self._air_w_mk = (
            np.broadcast_to(values, air_c.shape).tolist()
            for values in thermal.compute_surroundings(pipe, air_c, rig.wind_m_s)
        )
        self.cells_c = [rig.initial_water_c or rig.source_c] * rig.cells

    def advance(self, step: int, flow_m3h: float, inlet_c: float) -> float:
        """Returns the temperature at the section's end."""
        pipe = self._pipe
        cells_c = self.cells_c
        air_w_mk = self._air_w_mk[step]
        flow_m3h = max(flow_m3h, TRICKLE_M3H)
        water_w_mk = max(thermal.compute_water_side_w_mk(pipe, flow_m3h), LAMINAR_W_MK)
        limit_c = self._around_c[step] + thermal.compute_friction_w_m(pipe, flow_m3h) / (
            water_w_mk + air_w_mk
        )
        exponent = thermal.compute_decay(pipe, flow_m3h, water_w_mk, air_w_mk) / len(cells_c)
        passed = math.exp(-exponent)
        # Implicit in time: a change then takes, on average, exactly the water's travel time to pass.
        turnovers = self._step_s * flow_m3h / 3600 / self._cell_m3 * (1 + exponent)
        renewed = turnovers / (1 + turnovers)
        for cell, old_c in enumerate(cells_c):
            inlet_c = cells_c[cell] = old_c + renewed * (limit_c + (inlet_c - limit_c) * passed - old_c)
        return inlet_c


class TankWater:
    def __init__(self, tank: StorageTank, step_s: float) -> None:
        self._height_m = tank.height_m
        self._m_per_m3h = step_s / 3600 / tank.area_m2
        self.level_m = tank.initial_level_m

    def advance(self, flow_m3h: float, demand_m3h: float) -> tuple[float, float]:
        """Returns the overflow and the demand that goes unmet, in m3/h."""
        unbounded_m = self.level_m + (flow_m3h - demand_m3h) * self._m_per_m3h
        self.level_m = min(max(unbounded_m, 0.0), self._height_m)
        excess_m3h = (unbounded_m - self.level_m) / self._m_per_m3h
        return max(excess_m3h, 0.0), max(-excess_m3h, 0.0)
