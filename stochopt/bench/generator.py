"""Seeded supply networks of any size.

Pressure zones form a binary tree. Each has a station of equal pumps, which lifts from the source or from the tank
of the zone below, through a looped mesh of junctions, to its own tank. Stations can deliver over twice the mean
flow that passes them, and tanks hold ten hours of it, so a day can be planned.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from formulations.common.errors import InputError
from formulations.common.schema import Count, Schema, Whole
from formulations.common.timeline import DAY_S, MAX_STEPS
from formulations.pumping.case.case import MAX_LINKS, Case

CAPACITY = 2.3
STORAGE_HOURS = 10.0
LOSS_SHARE = 0.1
LOOPS_A_JUNCTION = 0.3
DEMANDS_A_ZONE = 2

Size = Annotated[Whole, Field(ge=1, le=MAX_LINKS)]


def _make_link(name: str, start: str, end: str, **keys: Any) -> dict[str, Any]:
    return {"id": name, "from_node": start, "to_node": end, **keys}


def _draw_daily_pattern(rng: np.random.Generator, mean: float, swing: float) -> dict[str, list[float]]:
    """Low at night, with a morning and an evening peak."""
    angle = 2 * np.pi * (np.arange(24) + rng.uniform(-1, 1)) / 24
    shape = 1 - swing * (0.7 * np.cos(angle - 0.6) + 0.5 * np.cos(2 * angle - 1.0)) + rng.normal(0, 0.03, 24)
    return {"daily": (mean * shape / shape.mean()).round(4).tolist()}


class Recipe(Schema):
    """The arguments of `generate`, checked."""

    tanks: Size = 3
    pumps_a_station: Annotated[Size, Field(le=20)] = 2
    junctions_a_zone: Size = 5
    steps: Annotated[Whole, Field(ge=12, le=1440)] = 24
    """Of the one day."""
    max_starts: Count | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0

    def _draw_zone(
        self, zone: int, bottom_m: list[float], through_m3h: float, rng: np.random.Generator
    ) -> dict[str, Any]:
        below = (zone - 1) // 2
        count = self.junctions_a_zone
        lift_m = bottom_m[zone] - (bottom_m[below] if zone else 0)
        names = [f"J{zone}-{k}" for k in range(count)]
        full_m3s = CAPACITY * through_m3h / 3600
        head_m = (1 + LOSS_SHARE) * lift_m + 2
        each_m3s = full_m3s / self.pumps_a_station
        pump = {
            "head_m_by_flow_m3s": [1.4 * head_m, 0, -0.4 * head_m / each_m3s**2],
            "efficiency_pct_by_flow_m3s": [0, 150 / each_m3s, -70 / each_m3s**2],
            "head_relative_sd": 0.005,
            "max_starts": self.max_starts,
        }
        ends = list(zip(names, [*names[1:], f"T{zone}"], strict=True))
        for first in rng.permutation(max(count - 2, 0))[: round(LOOPS_A_JUNCTION * count)].tolist():
            ends.append((names[first], names[min(first + rng.integers(2, 6), count - 1)]))
        resistances = LOSS_SHARE * lift_m / count / full_m3s**2 * rng.uniform(0.5, 1.5, len(ends))
        tank = {
            "id": f"T{zone}",
            "bottom_m": bottom_m[zone],
            "area_m2": STORAGE_HOURS * through_m3h / 5,
            "min_level_m": 0.5,
            "max_level_m": 5.5,
            "initial_level_m": 3,
            "final_level": "at_least_initial",
        }
        suction = f"T{below}" if zone else "source"
        return {
            "tanks": [tank],
            "junctions": [{"id": name} for name in names],
            "pumps": [
                _make_link(f"P{zone}-{k}", suction, names[0], **pump) for k in range(self.pumps_a_station)
            ],
            "pipes": [
                _make_link(f"L{zone}-{k}", *pair, resistance_s2_m5=resistance)
                for k, (pair, resistance) in enumerate(zip(ends, resistances.tolist(), strict=True))
            ],
        }

    def case(self) -> Case:
        """Draw the network."""
        if self.tanks * (self.pumps_a_station + self.junctions_a_zone) > MAX_LINKS:
            raise InputError(f"a case may have at most {MAX_LINKS} links; generate fewer tanks or junctions")
        if DAY_S % self.steps:
            raise InputError(f"steps: {self.steps} do not divide a day into whole seconds; try 24, 48 or 96")
        rng = np.random.default_rng(self.seed)
        zones = range(self.tanks)
        own_m3h = rng.uniform(60, 200, self.tanks)
        bottom_m = list[float]()
        through_m3h = own_m3h.copy()
        for zone in zones:
            bottom_m.append((bottom_m[(zone - 1) // 2] if zone else 0.0) + round(rng.uniform(30, 50), 1))
        for zone in reversed(zones[1:]):
            through_m3h[(zone - 1) // 2] += through_m3h[zone]
        parts = [self._draw_zone(zone, bottom_m, float(through_m3h[zone]), rng) for zone in zones]
        uncertain = self.tanks * DEMANDS_A_ZONE * self.steps <= MAX_STEPS
        demands = [
            {
                "id": f"D{zone}-{k}",
                "node": f"J{zone}-{rng.integers(self.junctions_a_zone)}",
                "flow_m3h": _draw_daily_pattern(rng, own_m3h[zone] / DEMANDS_A_ZONE, 0.4),
                "error": {"relative_sd": 0.05, "correlation_hours": 3} if uncertain else None,
            }
            for zone in zones
            for k in range(DEMANDS_A_ZONE)
        ]
        size = f"{self.tanks}x{self.pumps_a_station}x{self.junctions_a_zone}"
        return Case.from_keys(
            {
                "name": f"generated-{size}-{self.steps}-{self.seed}",
                "horizon": {"steps": self.steps, "step_minutes": 1440 / self.steps},
                "tariff": {"currency": "EUR", "price_per_kwh": _draw_daily_pattern(rng, 0.12, 0.5)},
                "sources": [{"id": "source", "head_m": 0}],
                "demands": demands,
            }
            | {table: [item for part in parts for item in part[table]] for table in parts[0]}
        )


def generate(
    tanks: int = 3,
    *,
    pumps_a_station: int = 2,
    junctions_a_zone: int = 5,
    steps: int = 24,
    max_starts: int | None = None,
    seed: int = 0,
) -> Case:
    """Make a random supply network over one day. The same arguments give the same case.

    Args:
        tanks: The number of pressure zones, each with a tank and a station.
        pumps_a_station: The pumps in each station.
        junctions_a_zone: The junctions in each zone.
        steps: How many the day is cut into.
        max_starts: Each pump's start limit, if any.
        seed: Seeds the draw.

    Returns:
        A pumping case.

    Examples:
        >>> import stochopt
        >>> len(stochopt.generate(4, seed=1).tanks)
        4
    """
    return Recipe.from_keys(locals()).case()
