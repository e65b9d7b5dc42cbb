"""Logical conditions between pumps and valves.

Pumps and gate valves are switched by the schedule. A check valve is not, so a condition that names one
says what the hydraulics must do with it: carry flow forwards, or carry none.
"""

import math

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.case.case import Case
from formulations.pumping.case.rules import Condition


class Logic:
    def __init__(self, case: Case) -> None:
        index = {link.id: k for k, link in enumerate(case.links)}
        self.conditions = case.rules.conditions
        self.links = [[index[name] for name in condition.weights] for condition in self.conditions]
        self._switches = len(case.switches)

    def _mark_allowed_states(
        self, condition: Condition, links: list[int], on: Bools
    ) -> tuple[int | None, list[bool]]:
        """The condition's check valve, if it has one, and whether that may be shut and may be open."""
        weights = dict(zip(links, condition.weights.values(), strict=True))
        valve = next((link for link in links if link >= self._switches), None)
        total = sum(weight * on[link] for link, weight in weights.items() if link != valve)
        least = -math.inf if condition.at_least is None else condition.at_least - 1e-9
        most = math.inf if condition.at_most is None else condition.at_most + 1e-9
        return valve, [
            least <= total + state * (0 if valve is None else weights[valve]) <= most for state in (0, 1)
        ]

    def mark_broken(self, on: Bools) -> Bools:
        """For switches on the last axis: whether they break any condition."""
        if not self.conditions:
            return np.zeros(on.shape[:-1], bool)
        distinct, same_as = np.unique(on.reshape(-1, on.shape[-1]), axis=0, return_inverse=True)
        return np.array([bool(self.broken(row)) for row in distinct])[same_as].reshape(on.shape[:-1])

    def broken(self, on: Bools, among: list[int] | None = None) -> list[Condition]:
        """The conditions that no state of the check valves can meet; with `among`, those of these links."""
        broken = []
        allowed = dict[int, Bools]()
        for condition, links in zip(self.conditions, self.links, strict=True):
            if among is None or links[0] in among:
                valve, states = self._mark_allowed_states(condition, links, on)
                if valve is not None:
                    allowed[valve] = allowed.get(valve, np.ones(2, bool)) & states
                if not any(states if valve is None else allowed[valve]):
                    broken.append(condition)
        return broken

    def valve_limits(self, on: Bools, one_way: Bools, flow_range_m3s: Floats) -> tuple[Bools, Floats]:
        """The links' one-way flags and flow ranges once the conditions have had their say."""
        one_way = one_way.copy()
        flow_range_m3s = flow_range_m3s.copy()
        for condition, links in zip(self.conditions, self.links, strict=True):
            valve, (may_shut, may_open) = self._mark_allowed_states(condition, links, on)
            if valve is not None and may_open and not may_shut:
                one_way[valve] = False  # reverse flow then shows as a fault
            if valve is not None and may_shut and not may_open:
                flow_range_m3s[valve, 1] = 0.0
        return one_way, flow_range_m3s
