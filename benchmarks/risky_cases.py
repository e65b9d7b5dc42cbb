"""Seeded cases with uncertain pump curves and resistances, and a simulation of them that shares no code with stochopt.

Two pumps, each with a pipe of its own, fill one tank, empty one, or fill two in a row. So a pump's flow is

    q = √((k H₀ - lift) / (k a + r R))

where k is its normal factor on the head curve, and r the pipe's lognormal factor on the resistance.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import beta

from stochopt import Case

STEPS = 6
ALPHA = 0.97
SHUTOFF_M = 45.0
LIFT_M = 30.0
DEPTH_M = 8.0
SUBSTEPS = 4
SCREENING_PATHS = 1_000
SCREENED_BELOW = 0.945  # a schedule of reliability 0.97 shows less on that many paths once in 50,000
PATHS = 40_000
DOUBT = 1e-4  # the chance that a confidence limit errs
WAYS = list(itertools.product((0, 1), repeat=2))
# By layout: each pump's change of each tank's volume, per m3.
LAYOUTS = {"tower": [[1], [1]], "well": [[-1], [-1]], "chain": [[1, 0], [-1, 1]]}

Schedule = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Station:
    """Arrays are by pump, by tank, or by (step, tank)."""

    layout: str
    joint: bool
    price_per_kwh: np.ndarray
    steepness: np.ndarray
    efficiency: np.ndarray
    resistance: np.ndarray
    head_sd: np.ndarray
    resistance_sd: np.ndarray
    area_m2: np.ndarray
    flow_m3h: np.ndarray
    flow_sd: float
    correlation_hours: float
    skewed: bool
    initial_m: np.ndarray
    limits_m: np.ndarray
    """By (lower or upper, tank)."""


class Paths(NamedTuple):
    head: np.ndarray
    resistance: np.ndarray
    flow_m3h: np.ndarray


def _make_lognormal(normals: np.ndarray, sd: Any) -> np.ndarray:
    variance = np.log(1 + sd**2)
    return np.asarray(np.exp(np.sqrt(variance) * normals - variance / 2))


def draw_paths(station: Station, count: int) -> Paths:
    """One path is the mean."""
    if count == 1:
        return Paths(np.ones((1, 2)), np.ones((1, 2)), station.flow_m3h[:, None])
    rng = np.random.default_rng(count)
    kept = math.exp(-1 / station.correlation_hours)
    normals = rng.standard_normal((STEPS, count, len(station.area_m2)))
    for step in range(1, STEPS):
        normals[step] = kept * normals[step - 1] + math.sqrt(1 - kept**2) * normals[step]
    factor = _make_lognormal(normals, station.flow_sd) if station.skewed else 1 + station.flow_sd * normals
    return Paths(
        1 + station.head_sd * rng.standard_normal((count, 2)),
        _make_lognormal(rng.standard_normal((count, 2)), station.resistance_sd),
        station.flow_m3h[:, None] * factor,
    )


def _pump_m3s(station: Station, paths: Paths, level_m: np.ndarray) -> np.ndarray:
    lift_m = LIFT_M + level_m.clip(0, station.limits_m[1]) @ np.transpose(LAYOUTS[station.layout])
    squared = (paths.head * SHUTOFF_M - lift_m) / (
        paths.head * station.steepness + paths.resistance * station.resistance
    )
    return np.asarray(np.sqrt(squared.clip(0)))


def _rise_m_h(
    station: Station, paths: Paths, step: int, on: tuple[int, ...], level_m: np.ndarray
) -> np.ndarray:
    pumped_m3h = 3600 * np.multiply(on, _pump_m3s(station, paths, level_m)) @ LAYOUTS[station.layout]
    return np.asarray(
        (pumped_m3h + (1 if station.layout == "well" else -1) * paths.flow_m3h[step]) / station.area_m2
    )


def run_on_hourly_steps(station: Station, schedule: Schedule) -> tuple[float, np.ndarray]:
    """The cost and the levels at the mean, as a case defines them."""
    mean = draw_paths(station, 1)
    levels_m = [station.initial_m[None]]
    cost = 0.0
    for step, on in enumerate(schedule):
        flow_m3s = on * _pump_m3s(station, mean, levels_m[-1])[0]
        power_kw = 9.81 * flow_m3s * (SHUTOFF_M - station.steepness * flow_m3s**2) / station.efficiency
        cost += station.price_per_kwh[step] * power_kw.sum()
        levels_m.append(levels_m[-1] + _rise_m_h(station, mean, step, on, levels_m[-1]))
    return float(cost), np.vstack(levels_m)


class Referee:
    """Schedules on one set of paths, by the midpoint rule. Those that begin alike share the work."""

    def __init__(self, station: Station, count: int, give_up_below: float = 0.0) -> None:
        self._station = station
        self._paths = draw_paths(station, count)
        self._count = count
        self._give_up_below = give_up_below
        self.run = cache(self._run_afresh) if give_up_below else self._run_afresh

    def _run_afresh(self, schedule: Schedule) -> tuple[np.ndarray, np.ndarray, int]:
        """The levels, whether each path has kept every limit, and how many count as successes."""
        station = self._station
        if not schedule:
            return np.tile(station.initial_m, (self._count, 1)), np.ones(self._count, bool), self._count
        level_m, clear, kept = before = self.run(schedule[:-1])
        if kept < self._give_up_below * self._count:
            return before
        now = station, self._paths, len(schedule) - 1, schedule[-1]
        for _ in range(SUBSTEPS):
            level_m = (
                level_m + _rise_m_h(*now, level_m + _rise_m_h(*now, level_m) / (2 * SUBSTEPS)) / SUBSTEPS
            )
        within = np.hstack([level_m >= station.limits_m[0], level_m <= station.limits_m[1]])
        clear = clear & within.all(axis=1)
        return level_m, clear, int(clear.sum() if station.joint else min(kept, within.sum(axis=0).min()))

    def estimate(self, schedule: Schedule) -> float:
        return self.run(schedule)[2] / self._count

    def find_confidence_limits(self, schedule: Schedule) -> tuple[float, float]:
        kept = self.run(schedule)[2]
        failed = self._count - kept
        return float(beta.ppf(DOUBT, kept + 1e-9, failed + 1)), float(
            beta.isf(DOUBT, kept + 1, failed + 1e-9)
        )


def find_least_cost(station: Station) -> float:
    """Of the schedules that are shown to reach alpha. Infinite if none is."""
    screen, referee = Referee(station, SCREENING_PATHS, SCREENED_BELOW), Referee(station, PATHS)
    hopeful = (one for one in itertools.product(WAYS, repeat=STEPS) if screen.estimate(one) >= SCREENED_BELOW)
    for cost, schedule in sorted((run_on_hourly_steps(station, one)[0], one) for one in hopeful):
        if referee.find_confidence_limits(schedule)[0] >= ALPHA:
            return cost
    return math.inf


def draw_station(seed: int) -> Station:
    """Every other one has equal pumps. The limits lie near the levels of one random schedule, so that they bind."""
    rng = np.random.default_rng([29, seed])
    layout = list(LAYOUTS)[seed // 2 % 3]
    tanks = len(LAYOUTS[layout][0])

    def by_pump(low: float, high: float, share: float = 1.0) -> np.ndarray:
        return np.resize((rng.uniform(low, high, 2) * (rng.random(2) < share))[: 1 + seed % 2], 2)

    station = Station(
        layout=layout,
        joint=rng.random() < 0.3,
        price_per_kwh=rng.uniform(0.1, 0.3, STEPS),
        steepness=by_pump(4_000, 7_000),
        efficiency=by_pump(0.65, 0.85),
        resistance=by_pump(500, 3_000),
        head_sd=by_pump(0.02, 0.06, share=0.8),
        resistance_sd=by_pump(0.05, 0.4, share=0.7),
        area_m2=rng.uniform(150, 300, tanks),
        flow_m3h=rng.uniform(80, 190, (STEPS, tanks)) / tanks**1.5,
        flow_sd=rng.choice([0.02, 0.02, 0.05, 0.12]),
        correlation_hours=rng.choice([0.2, 2, 8]),
        skewed=rng.random() < 0.25,
        initial_m=np.full(tanks, DEPTH_M / 2),
        limits_m=np.outer([0, DEPTH_M], np.ones(tanks)),
    )
    schedules = [tuple(WAYS[way] for way in ways) for ways in rng.integers(len(WAYS), size=(8, STEPS))]
    level_m = min(
        (run_on_hourly_steps(station, one)[1] for one in schedules), key=lambda m: np.ptp(m, axis=0).max()
    )
    room_m = rng.uniform(0.1, 0.6, (2, tanks))
    return replace(
        station, limits_m=np.array([level_m.min(axis=0) - room_m[0], level_m.max(axis=0) + room_m[1]])
    )


def state_case(station: Station) -> Case:
    ends = {"tower": [("S", "T0")] * 2, "well": [("T0", "S")] * 2, "chain": [("S", "T0"), ("T0", "T1")]}
    error = {
        "relative_sd": station.flow_sd,
        "correlation_hours": station.correlation_hours,
        "distribution": "lognormal" if station.skewed else "normal",
    }
    drains = station.layout == "well"
    tanks = range(len(station.area_m2))
    return Case.from_keys(
        {
            "horizon": {"steps": STEPS},
            "tariff": {"price_per_kwh": station.price_per_kwh.tolist()},
            "risk": {"kind": "joint" if station.joint else "individual", "alpha": ALPHA},
            "sources": [{"id": "S", "head_m": LIFT_M * drains}],
            "junctions": [{"id": "J0"}, {"id": "J1"}],
            "tanks": [
                {"id": f"T{k}", "bottom_m": LIFT_M * (k + 1) * (not drains), "area_m2": station.area_m2[k]}
                | {"min_level_m": station.limits_m[0, k], "max_level_m": station.limits_m[1, k]}
                | {"initial_level_m": station.initial_m[k], "final_level": "free"}
                for k in tanks
            ],
            "pumps": [
                {
                    "id": f"P{k}",
                    "from_node": start,
                    "to_node": f"J{k}",
                    "head_relative_sd": station.head_sd[k],
                }
                | {"head_m_by_flow_m3s": [SHUTOFF_M, 0, -station.steepness[k]]}
                | {"efficiency_pct_by_flow_m3s": [100 * station.efficiency[k]]}
                for k, (start, _) in enumerate(ends[station.layout])
            ],
            "pipes": [
                {
                    "id": f"L{k}",
                    "from_node": f"J{k}",
                    "to_node": end,
                    "resistance_s2_m5": station.resistance[k],
                }
                | {"resistance_relative_sd": station.resistance_sd[k]}
                for k, (_, end) in enumerate(ends[station.layout])
            ],
            "inflows" if drains else "demands": [
                {"id": f"F{k}", "node": f"T{k}", "flow_m3h": station.flow_m3h[:, k].tolist(), "error": error}
                for k in tanks
            ],
        }
    )
