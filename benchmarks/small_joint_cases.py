"""Seeded cases of one or two tanks under joint risk, and their cheapest reliable schedules by enumeration."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import Scenarios, simulate
from formulations.pumping.problem.fine_steps import HeunSteps
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.problem.steps import Batch
from stochopt import Case
from stochopt.evaluation.statistics import compute_binomial_interval

SUBSTEP_S = 1_800
SCREENING_PATHS = 1_500
SCREENED_BELOW = 0.95  # a schedule of reliability 0.97 shows less on that many paths once in 50,000
PATHS = 20_000


def small_joint_case(seed: int) -> Case:
    """Two pumps fill one tank over eight hours, or a pump each fills two tanks in a row over six."""
    rng = np.random.default_rng([18, seed])
    tanks = 1 + seed % 2
    steps = 10 - 2 * tanks

    def error() -> dict[str, Any]:
        return {
            "relative_sd": rng.uniform(0.05, 0.25),
            "correlation_hours": rng.choice([0, 2, 8]),
            "distribution": rng.choice(["normal", "normal", "lognormal"]),
        }

    def tank(index: int) -> dict[str, Any]:
        shape = {
            "id": f"T{index}",
            "bottom_m": 30 * (index + 1),
            "area_m2": rng.uniform(100, 260) / (index + 1),
        }
        levels = {"min_level_m": 0.5, "max_level_m": 5, "initial_level_m": rng.uniform(1.5, 4)}
        return shape | levels | {"final_level": rng.choice(["free", "at_least_initial"])}

    def pump(index: int) -> dict[str, Any]:
        boosts = index == 1 and tanks == 2
        steepness = rng.uniform(8_000, 16_000) * (1 if tanks == 1 else 1.5 if boosts else 0.3)
        ends = {"from_node": "T0" if boosts else "S", "to_node": "T1" if boosts else "J"}
        curves = {
            "head_m_by_flow_m3s": [50, 0, -steepness],
            "power_kw_by_flow_m3s": [rng.uniform(5, 10), 300],
        }
        return {"id": f"P{index}", "head_relative_sd": rng.choice([0, 0.01])} | ends | curves

    demands_m3h = rng.uniform(80, 220, (tanks, steps)) / (1 if tanks == 1 else 2.5)
    return Case.from_keys(
        {
            "name": f"small joint case {seed}",
            "horizon": {"steps": steps},
            "tariff": {"price_per_kwh": rng.uniform(0.05, 0.3, steps).tolist()},
            "risk": {"kind": "joint"},
            "sources": [{"id": "S", "head_m": 0}],
            "junctions": [{"id": "J"}],
            "pipes": [{"id": "L", "from_node": "J", "to_node": "T0", "resistance_s2_m5": 400}],
            "tanks": [tank(index) for index in range(tanks)],
            "pumps": [pump(index) for index in range(2)],
            "demands": [
                {"id": f"D{index}", "node": f"T{index}", "flow_m3h": flow_m3h.tolist(), "error": error()}
                for index, flow_m3h in enumerate(demands_m3h)
            ],
        }
    )


class LeastCosts(NamedTuple):
    """Each is infinite if there is no such schedule."""

    reliable: float
    """Of the schedules that keep every limit on a share alpha of the paths."""
    holding: float
    """Of those whose lower confidence limit reaches alpha too."""


def _list_by_cost(problem: Problem) -> list[tuple[float, np.ndarray]]:
    """Every schedule that keeps the limits at the mean flows, the cheapest first."""
    ways = np.array(list(itertools.product([0.0, 1.0], repeat=len(problem.case.pumps))))
    schedules = np.zeros((1, 0, ways.shape[1]))
    volume_m3 = problem.initial_m3[None]
    cost = np.zeros(1)
    for step in range(problem.steps):
        settings = ways.repeat(len(schedules), axis=0)
        schedules = np.hstack([np.tile(schedules, (len(ways), 1, 1)), settings[:, None]])
        batch = Batch(settings, np.tile(volume_m3, (len(ways), 1)))
        after = problem.simulator.advance(problem, step, batch)
        cost = np.tile(cost, len(ways)) + after.states.power_kw @ problem.cost_per_kw[step]
        beyond_m3 = np.maximum(
            problem.low_m3[step] - after.volume_m3, after.volume_m3 - problem.high_m3[step]
        )
        kept = (after.states.faults == 0) & (beyond_m3.max(axis=1) <= VOLUME_TOLERANCE_M3)
        if not kept.any():
            return []
        schedules, volume_m3, cost = schedules[kept], after.volume_m3[kept], cost[kept]
    return [(float(cost[row]), schedules[row]) for row in np.argsort(cost)]


def _make_screen(fine: Problem, scenarios: Scenarios) -> Callable[[np.ndarray], bool]:
    """A quick test on a few paths. Schedules that begin alike share the work, and fail together."""

    @cache
    def run(rows: tuple[tuple[float, ...], ...]) -> tuple[np.ndarray, np.ndarray] | None:
        """Each path's volumes after those steps, and whether it has kept the limits. None if too few have."""
        if not rows:
            return np.tile(fine.initial_m3, (SCREENING_PATHS, 1)), np.ones(SCREENING_PATHS, bool)
        if (before := run(rows[:-1])) is None:
            return None
        step = len(rows) - 1
        flow_m3h = scenarios.flow_m3h[:, :, step]
        batch = Batch(np.array(rows[-1:]), before[0], np.zeros((1, 0)), flow_m3h, scenarios.loss_terms)
        volume_m3 = fine.simulator.advance(fine, step, batch).volume_m3
        kept = before[1] & ((volume_m3 >= fine.min_m3) & (volume_m3 <= fine.max_m3)).all(axis=1)
        return (volume_m3, kept) if kept.mean() >= SCREENED_BELOW else None

    return lambda settings: run(tuple(map(tuple, settings.tolist()))) is not None


def _count_kept(fine: Problem, settings: np.ndarray, scenarios: Scenarios) -> int:
    lowest_m3, highest_m3 = simulate(fine, settings, scenarios).turning_m3
    return int(((lowest_m3 >= fine.min_m3) & (highest_m3 <= fine.max_m3)).all(axis=(1, 2)).sum())


def enumerate_least_costs(case: Case) -> LeastCosts:
    """On the nonlinear hydraulics, and on sample paths that no solve has seen."""
    problem = Problem(case)
    fine = problem.with_simulator(HeunSteps(SUBSTEP_S))
    rng = np.random.default_rng(2_018)
    screening, paths = (Uncertainty(problem).draw(count, rng) for count in (SCREENING_PATHS, PATHS))
    passes_screen = _make_screen(problem.with_simulator(HeunSteps(problem.step_s[0])), screening)
    reliable = math.inf
    for cost, settings in _list_by_cost(problem):
        if not passes_screen(settings):
            continue
        reached = compute_binomial_interval(_count_kept(fine, settings, paths), PATHS, 0.025, 0.025)
        if reached.estimate >= case.risk.alpha:
            reliable = min(reliable, cost)
        if reached.low >= case.risk.alpha:
            return LeastCosts(reliable, cost)
    return LeastCosts(reliable, math.inf)
