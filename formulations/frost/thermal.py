"""Steady heat loss from water in a pipe, after appendix B of the dissertation.

    t_end = u + (t_in - u) exp(-E),   u = t_air + q_friction / (k_water + k_air),
    E = L / (Cv Q (1 / k_water + 1 / k_air))

Flows and temperatures may be numbers, arrays or Pyomo expressions. Ice is not modelled: a result below
0 °C means only that the water would freeze.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.frost.pipes import STILL_AIR_M_S, Main, PipeSection

WATER_J_M3K = 4.21e6
WATER_KG_M3 = 1000.0
FREEZING_C = 0.0
ROUGH_FLOW_M_S = 1.2  # where the friction law of steel changes
FRICTION_DROP = 1.004  # the two laws do not quite meet there: the faster one starts 0.34% lower
HOPELESS_C = 1e6  # keeps the inlet temperature that a trickle would need from overflowing


class Maths(NamedTuple):
    exp: Callable[[Any], Any] = np.exp
    step: Callable[[Any], Any] = lambda excess: excess >= 0


EXACT = Maths()


def compute_speed_m_s(pipe: PipeSection, flow_m3h: Any) -> Any:
    return flow_m3h * (4 / (3600 * math.pi * pipe.inner_diameter_m**2))


def compute_water_side_w_mk(pipe: PipeSection, flow_m3h: Any) -> Any:
    """k_water = 1755 π (Q / d1)^0.8"""
    return 1755 * math.pi * (flow_m3h / (3600 * pipe.inner_diameter_m)) ** 0.8


def compute_surroundings(pipe: PipeSection, air_c: Any, wind_m_s: Any) -> tuple[Any, Any]:
    """The temperature around the section, and k_air: the conductance of its wall, cover and air film."""
    if not pipe.exposed:
        air_c = pipe.surroundings_c
        wind_m_s = STILL_AIR_M_S
    viscosity_m2_s = (13.248 + 0.0827 * air_c + 0.00005 * air_c * air_c) * 1e-6
    reynolds = wind_m_s * pipe.covered_diameter_m / viscosity_m2_s
    film = 1 / (0.32 * (0.0244 - 0.00008 * air_c) * reynolds**0.63)
    layers = math.log(pipe.outer_diameter_m / pipe.inner_diameter_m) / (2 * pipe.wall_conductivity_w_mk)
    if pipe.cover:
        widening = pipe.covered_diameter_m / pipe.outer_diameter_m
        layers += math.log(widening) / (2 * pipe.cover.conductivity_w_mk)
    return air_c, math.pi / (film + layers)


def compute_friction_w_m(pipe: PipeSection, flow_m3h: Any, maths: Maths = EXACT) -> Any:
    """q_friction = ρ g Q × the hydraulic slope"""
    flow_m3s = flow_m3h / 3600
    diameter_m = pipe.inner_diameter_m
    if pipe.material == "plastic":
        return 0.0785176 * WATER_KG_M3 / (math.pi**1.774 * diameter_m**4.774) * flow_m3s**2.774
    speed = compute_speed_m_s(pipe, flow_m3h)
    slow = 0.1430016 * (1 + 0.867 / speed) ** 0.3
    factor = slow + (0.167776 - slow) * maths.step(speed - ROUGH_FLOW_M_S)
    return WATER_KG_M3 / (math.pi**2 * diameter_m**5.3) * factor * flow_m3s * flow_m3s * flow_m3s


def compute_decay(pipe: PipeSection, flow_m3h: Any, water_w_mk: Any, air_w_mk: Any) -> Any:
    """E"""
    return pipe.length_m * 3600 / WATER_J_M3K / (flow_m3h * (1 / water_w_mk + 1 / air_w_mk))


def compute_outlets_c(
    main: Main, flow_m3h: Any, inlet_c: Any, air_c: Any, wind_m_s: Any, maths: Maths = EXACT
) -> list[Any]:
    """The temperature at the end of each section."""
    outlets = []
    for pipe in main:
        around_c, air_w_mk = compute_surroundings(pipe, air_c, wind_m_s)
        water_w_mk = compute_water_side_w_mk(pipe, flow_m3h)
        limit_c = around_c + compute_friction_w_m(pipe, flow_m3h, maths) / (water_w_mk + air_w_mk)
        inlet_c = limit_c + (inlet_c - limit_c) * maths.exp(
            -compute_decay(pipe, flow_m3h, water_w_mk, air_w_mk)
        )
        outlets.append(inlet_c)
    return outlets


def compute_spare_c(
    main: Main, flow_m3h: Floats, inlet_c: Floats, target_c: Floats, air_c: Floats, wind_m_s: Floats
) -> Floats:
    """How far the end is above its target, or a joint above freezing if that is less."""
    *joints_c, end_c = compute_outlets_c(main, flow_m3h, inlet_c, air_c, wind_m_s)
    spare: Floats = end_c - target_c
    for joint_c in joints_c:
        spare = np.minimum(spare, joint_c - FREEZING_C)
    return spare


def compute_needed_inlet_c(
    main: Main,
    flow_m3h: Floats,
    target_c: Floats,
    air_c: Floats,
    wind_m_s: Floats,
    down_to_m3h: Floats | None = None,
) -> Floats:
    """The coldest inlet with which the water arrives at `target_c`, and freezes at no joint on the way.

    With `down_to_m3h`, a lower bound on that for every flow between the two. It holds because u rises with
    the flow (but for FRICTION_DROP), E falls with it, and the needed inlet is monotone in each.
    """
    needed_c = target_c
    for place, pipe in enumerate(reversed(main)):
        if place:
            needed_c = np.maximum(needed_c, FREEZING_C)
        around_c, air_w_mk = compute_surroundings(pipe, air_c, wind_m_s)
        water_w_mk = compute_water_side_w_mk(pipe, flow_m3h)
        warming_c = compute_friction_w_m(pipe, flow_m3h) / (water_w_mk + air_w_mk)
        exponent = compute_decay(pipe, flow_m3h, water_w_mk, air_w_mk)
        if down_to_m3h is not None:
            slow, fast = (compute_speed_m_s(pipe, flow) >= ROUGH_FLOW_M_S for flow in (down_to_m3h, flow_m3h))
            warming_c = warming_c * np.where(slow == fast, 1.0, FRICTION_DROP)
            slowest = compute_decay(pipe, down_to_m3h, compute_water_side_w_mk(pipe, down_to_m3h), air_w_mk)
            # Warm air helps slow water.
            exponent = np.where(needed_c > around_c + warming_c, exponent, slowest)
        limit_c = around_c + warming_c
        needed_c = limit_c + (needed_c - limit_c) * np.exp(np.minimum(exponent, 100))
        needed_c = np.clip(needed_c, -HOPELESS_C, HOPELESS_C)
    return needed_c
