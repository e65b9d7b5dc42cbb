"""Aggregation of tanks: those that float on each other rise and fall as one, and so form one group."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch

PROBE_FILL = 0.2
FLOATING_SHARE = 0.1  # of the water added to a tank that reaches another within one step
BASE_FILL = 0.4  # of every tank before the probe, which leaves both limits well away


class TankGroups:
    """The groups, found by adding water to each tank and seeing where it goes within a step."""

    def __init__(self, problem: Problem, settings: Floats) -> None:
        tanks = problem.network.tanks
        self._floor_m3 = problem.min_m3
        self._range_m3 = problem.max_m3 - problem.min_m3
        added_m3 = PROBE_FILL * self._range_m3
        volume_m3 = (
            self._floor_m3 + BASE_FILL * self._range_m3 + np.vstack([np.zeros(tanks), np.diag(added_m3)])
        )
        settings, valves = (
            np.tile(row, (tanks + 1, 1)) for row in (settings, problem.simulator.initial_valves)
        )
        after_m3 = problem.simulator.advance(problem, 0, Batch(settings, volume_m3, valves)).volume_m3
        passed_on = (after_m3[1:] - after_m3[0]) / added_m3[:, None]
        station_of = np.zeros(tanks, np.int64)
        for index, station in enumerate(problem.stations):
            station_of[station.tanks] = index
        floating = (passed_on > FLOATING_SHARE) & np.equal.outer(station_of, station_of)
        count, self._store_of = connected_components(floating, directed=False)
        self._members = np.eye(count)[self._store_of]
        self.range_m3: Floats = self._range_m3 @ self._members
        self.may_fill = ~problem.may_fill @ self._members == 0
        self.pooled = self._members.sum(axis=0)[self._store_of] > 1
        """By tank."""
        self.station: list[int] = station_of[self._members.argmax(axis=0)].tolist()
        """For each group, the station that its tanks belong to."""

    def __len__(self) -> int:
        return len(self.station)

    def fill(self, volume_m3: Floats) -> Floats:
        """0 at a group's lower limit and 1 at its upper one."""
        return np.asarray((volume_m3 - self._floor_m3) @ self._members / self.range_m3)

    def share_out_m3(self, fill: Floats) -> Floats:
        """Each tank's part of a change in the groups' fills."""
        return np.asarray(fill[..., self._store_of] * self._range_m3)
