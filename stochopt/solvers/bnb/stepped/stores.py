"""Tanks that float on each other rise and fall as one, so the estimate pools them into one store."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from formulations.arrays import Floats
from formulations.pumping.problem import Problem
from formulations.pumping.steps import Batch

PROBE_FILL = 0.2
FLOATING_SHARE = 0.1  # of the water added to a tank that reaches another within one step


class Stores:
    def __init__(self, problem: Problem, settings: Floats) -> None:
        tanks, self._floor_m3, self._range_m3 = (
            problem.network.tanks,
            problem.min_m3,
            problem.max_m3 - problem.min_m3,
        )
        added_m3 = PROBE_FILL * self._range_m3
        volume_m3 = self._floor_m3 + 0.4 * self._range_m3 + np.vstack([np.zeros(tanks), np.diag(added_m3)])
        settings, valves = (np.tile(row, (tanks + 1, 1)) for row in (settings, problem.source.initial_valves))
        after_m3 = problem.source.advance(problem, 0, Batch(settings, volume_m3, valves)).volume_m3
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
        """Each store's."""

    def __len__(self) -> int:
        return len(self.station)

    def fill(self, volume_m3: Floats) -> Floats:
        """0 at a store's lower limit and 1 at its upper one."""
        return np.asarray((volume_m3 - self._floor_m3) @ self._members / self.range_m3)

    def shared_out_m3(self, fill: Floats) -> Floats:
        """Each tank's part of a change in the stores' fills."""
        return np.asarray(fill[..., self._store_of] * self._range_m3)
