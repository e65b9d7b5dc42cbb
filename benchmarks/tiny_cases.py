"""Seeded pumping cases that mix every feature, and are small enough to enumerate."""

import itertools
import math
from typing import Any

import numpy as np

from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.problem.steps import Batch
from stochopt import Case, InputError, replay

Keys = dict[str, Any]

MAX_SCHEDULES = 5_000
RELAXED_SHARE = 0.85  # of the cases, whose limits are moved to let one random schedule through


class _Draft:
    """The keys of one case, drawn table by table."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.steps = int(self.rng.integers(2, 6))
        self.step_minutes = self.one_of(20, 30, 60, 90, 120)
        self.tanks = [self._tank(f"T{k}") for k in range(self.rng.integers(1, 5))]
        # Without pipework and head curves no flow feels a level, and `milp` claims proofs too.
        self.level_free = self.rng.random() < 0.12
        self.junctions = [
            self._junction(f"J{k}") for k in range(0 if self.level_free else self.rng.integers(3))
        ]
        self.wet = [node["id"] for node in (*self.tanks, *self.junctions)]
        self.pipes: list[Keys] = []
        self.valves: list[Keys] = []
        self.pumps: list[Keys] = []
        self._add_pipework()
        self._add_pumps()

    def one_of(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def number(self, low: float, high: float) -> float:
        return round(float(self.rng.uniform(low, high)), 3)

    def maybe(self, share: float, **keys: Any) -> Keys:
        return keys if self.rng.random() < share else {}

    def series(self, low: float, high: float) -> Any:
        by_step = [self.number(low, high) for _ in range(self.steps)]
        return self.one_of(by_step[0], by_step, by_step, {"daily": by_step * 4})

    def _tank(self, name: str) -> Keys:
        low_m = self.number(0, 2)
        high_m = low_m + self.number(0.5, 5)
        area_m2 = self.number(80, 600)
        table = [[0, 0], [2, 2 * area_m2], [3, 2.6 * area_m2], [8, 9 * area_m2]]
        return {
            "id": name,
            "bottom_m": self.number(24, 34),
            "min_level_m": low_m,
            "max_level_m": high_m,
            "initial_level_m": self.number(low_m + 0.01, high_m - 0.01),
            "final_level": self.one_of("free", "free", "at_least_initial", "at_most_initial"),
        } | (self.maybe(0.3, level_m_volume_m3=table) or {"area_m2": area_m2})

    def _junction(self, name: str) -> Keys:
        keys = {"id": name, "elevation_m": self.number(0, 8)}
        keys |= self.maybe(0.25, min_pressure_m=self.number(12, 26))
        return keys | self.maybe(0.2, max_pressure_m=self.number(30, 45))

    def _add_pipework(self) -> None:
        """Each junction is joined to a node before it, and a few more links make loops or join tanks."""
        ends = [(node, self.one_of(*self.wet[:k])) for k, node in enumerate(self.wet) if node[0] == "J"]
        for _ in range(self.rng.integers(0, 4) if len(self.wet) > 1 and not self.level_free else 0):
            ends.append(tuple(self.rng.choice(self.wet, 2, replace=False).tolist()))
        for index, (start, end) in enumerate(ends):
            link = {"id": f"L{index}", "from_node": start, "to_node": end}
            link["resistance_s2_m5"] = self.number(300, 9_000)
            link |= self.maybe(0.15, linear_resistance_s_m2=self.number(1, 40))
            link |= self.maybe(0.15, max_flow_m3h=self.number(50, 300))
            link |= self.maybe(0.1, min_flow_m3h=-self.number(0, 150))
            kind = self.one_of("pipe", "pipe", "pipe", "pipe", "check", "gate", "throttle")
            if kind == "pipe":
                self.pipes.append(link)
            elif kind == "throttle":
                self.valves.append(
                    link | {"kind": kind} | self.maybe(0.3, min_opening=0.4, opening_settings=2)
                )
            else:
                self.valves.append(link | {"kind": kind} | self.maybe(0.3, opening=self.number(0.4, 1)))

    def _pump(self) -> Keys:
        keys: Keys = {"from_node": self.one_of("S", "S", self.one_of(*self.tanks)["id"])}
        keys["to_node"] = self.one_of(*(node for node in ("S", *self.wet) if node != keys["from_node"]))
        shutoff_m = self.number(42, 60) if keys["from_node"] == "S" else self.number(12, 25)
        if self.level_free or self.rng.random() < 0.25 or keys["to_node"] == "S":
            keys |= {"fixed_flow_m3h": self.number(60, 250), "power_kw_by_flow_m3s": [self.number(8, 30)]}
        else:
            keys["head_m_by_flow_m3s"] = [
                shutoff_m,
                self.one_of(0, self.number(-60, 40)),
                -self.number(3e3, 9e3),
            ]
            keys |= self.one_of(
                {"efficiency_pct_by_flow_m3s": [10, 2400, -22_000]},
                {"power_kw_by_flow_m3s": [self.number(8, 14), 600, -self.number(6e3, 8e3), 20_000]},
            )
            keys |= self.maybe(0.1, min_speed=0.9, speed_settings=2)
            keys |= self.maybe(0.1, min_flow_m3h=self.number(20, 100))
        keys |= self.maybe(0.2, drive_efficiency=self.number(0.8, 1))
        if state := self.maybe(0.6, initially_on=self.one_of(True, False)):
            keys |= state | self.maybe(0.5, minutes_in_state=self.one_of(10, 60, 240))
        if limit := self.maybe(0.3, max_starts=self.one_of(0, 1, 2)):
            keys |= limit | self.maybe(0.3, starts_used=1)
        keys |= self.maybe(0.25, min_run_minutes=self.one_of(60, 130))
        keys |= self.maybe(0.25, min_rest_minutes=self.one_of(45, 120))
        keys |= self.maybe(0.25, cost_per_start=self.number(0, 2))
        keys |= self.maybe(0.2, tariff={"price_per_kwh": self.series(-0.1, 0.3)})
        return keys | self.maybe(
            0.15, out_of_service=[{"start": "00:50", "end": self.one_of("01:20", "03:00")}]
        )

    def _add_pumps(self) -> None:
        """Pumps are often alike, so that they are pooled, and may each have a branch of their own."""
        keys = self._pump()
        branches = self.rng.random() < 0.3
        for index in range(self.rng.integers(1, 4)):
            keys = keys if self.rng.random() < 0.5 else self._pump()
            pump = {"id": f"P{index}"} | keys
            if branches:
                outlet = f"O{index}"
                self.junctions.append({"id": outlet})
                branch = {"from_node": outlet, "to_node": pump["to_node"], "resistance_s2_m5": 400}
                self.pipes.append({"id": f"B{index}"} | branch)
                pump["to_node"] = outlet
            self.pumps.append(pump)

    def _flows(self, prefix: str, most: int) -> list[Keys]:
        flows = []
        for index in range(self.rng.integers(0, most + 1)):
            first = self.one_of(*self.wet)
            second = self.one_of(*self.wet)
            shared = first != second and self.rng.random() < 0.3
            place = {"shares": {first: 0.3, second: 0.7}} if shared else {"node": first}
            flows.append({"id": f"{prefix}{index}", "flow_m3h": self.series(10, 160)} | place)
        return flows

    def _rules(self) -> Keys:
        pumps = [pump["id"] for pump in self.pumps]
        other = self.one_of(*pumps, *(valve["id"] for valve in self.valves if valve["kind"] != "throttle"))
        condition = self.one_of(
            {"weights": {"P0": 1, other: 1}, "at_most": 1}, {"weights": {"P0": 1, other: -1}, "at_least": 0}
        )
        group = {
            "pumps": pumps[:2],
            "max_starts": self.one_of(1, 2),
            "first_step_counts": self.one_of(True, False),
        }
        extreme = {"tank": "T0", "at": "01:00", "aim": self.one_of("lowest", "highest")}
        # Enumeration is of the case's own model, so that is the one to solve.
        rules: Keys = {"unstable_steps": "keep"}
        rules |= self.maybe(0.25, count_starts="cyclic")
        rules |= self.maybe(0.2, conditions=[condition])
        rules |= self.maybe(0.2, groups=[group | self.maybe(0.4, min_run_minutes=60)])
        return rules | self.maybe(0.2, level_extremes=[extreme])

    def case(self) -> Case:
        tariff = {"price_per_kwh": self.series(self.one_of(-0.1, 0.02, 0.02), 0.3)}
        tariff |= self.maybe(0.2, peak_price_per_kw=self.number(0, 0.5), peak_so_far_kw=self.one_of(0, 25))
        horizon = {"steps": self.steps, "step_minutes": self.step_minutes}
        return Case.from_keys(
            {
                "horizon": horizon | self.maybe(0.15, start="2024-10-27T00:15", timezone="Europe/Berlin"),
                "tariff": tariff,
                "risk": {"kind": "none"},
                "rules": self._rules(),
                "sources": [{"id": "S", "head_m": self.series(-2, 4)}],
                "tanks": self.tanks,
                "junctions": self.junctions,
                "pumps": self.pumps,
                "pipes": self.pipes,
                "valves": self.valves,
                "demands": self._flows("D", 2),
                "inflows": self._flows("I", 1),
            }
        )


def _ways(problem: Problem) -> np.ndarray:
    """Every row of discrete settings, pump by pump, with no pools."""
    switches = zip(problem.case.switches, problem.network.closable, strict=True)
    each = [
        (0.0, *link.discrete_settings) if closable else link.discrete_settings for link, closable in switches
    ]
    return np.array(list(itertools.product(*each)))


def _around_a_schedule(problem: Problem, rng: np.random.Generator) -> Case:
    """The case with each tank's limits drawn closely round the levels of one random schedule."""
    ways = _ways(problem)
    for _ in range(10):
        settings = ways[rng.integers(len(ways), size=problem.steps)]
        if (run := simulate(problem, settings)).faults.max() == 0:
            break
    levels_m = problem.network.level_m(np.vstack([problem.initial_m3, run.volume_m3[0]]))
    tanks = []
    for tank, level_m in zip(problem.case.tanks, levels_m.T, strict=True):
        keys: Keys = {
            "min_level_m": max(level_m.min() - rng.uniform(0.02, 1), 0),
            "max_level_m": min(level_m.max() + rng.uniform(0.02, 1), 8),
            "final_level": "free",
        }
        side = rng.integers(3)
        if side < 2:
            slack_m = rng.uniform(0.001, 0.2)
            final_m = np.clip(
                level_m[-1] + (-slack_m, slack_m)[side], keys["min_level_m"], keys["max_level_m"]
            )
            keys |= {"final_level": None, ("final_min_level_m", "final_max_level_m")[side]: final_m}
        tanks.append(tank.changed(**keys))
    return problem.case.changed(tanks=tanks)


def tiny_case(seed: int) -> Case:
    """A case of one to four tanks. A draft that is refused, or has too many schedules, gives way to the next."""
    for attempt in itertools.count():
        draft = _Draft(1_000 * seed + attempt)
        try:
            problem = Problem(draft.case())
            if problem.choices and len(_ways(problem)) ** problem.steps <= MAX_SCHEDULES:
                relaxed = draft.rng.random() < RELAXED_SHARE
                case = _around_a_schedule(problem, draft.rng) if relaxed else problem.case
                return case.changed(name=f"tiny case {seed}")
        except InputError:
            continue
    raise AssertionError("the count has no end")


def enumerate_least_cost(case: Case) -> float:
    """The least cost over all schedules of the discrete settings; infinite if none keeps the limits."""
    problem = Problem(case)
    ways = _ways(problem)
    schedules = np.zeros((1, 0, ways.shape[1]))
    volume_m3 = problem.initial_m3[None]
    for step in range(problem.steps):
        settings = ways.repeat(len(schedules), axis=0)
        schedules = np.hstack([np.tile(schedules, (len(ways), 1, 1)), settings[:, None]])
        batch = Batch(settings, np.tile(volume_m3, (len(ways), 1)))
        after = problem.simulator.advance(problem, step, batch)
        beyond_m3 = np.maximum(
            problem.low_m3[step] - after.volume_m3, after.volume_m3 - problem.high_m3[step]
        )
        kept = (after.states.faults == 0) & (beyond_m3.max(axis=1) <= VOLUME_TOLERANCE_M3)
        if not kept.any():
            return math.inf
        schedules = schedules[kept]
        volume_m3 = after.volume_m3[kept]
    runs = (replay(problem, settings) for settings in schedules)
    return min((run.cost for run in runs if run.acceptable), default=math.inf)
