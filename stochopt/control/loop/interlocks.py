"""The interlocks between any controller and the pumps: minimum up and down times, start limits and outages.

A group's rule concerns the number of its pumps that run. It is kept by as many timer slots, which take turns.
"""

import math

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.pumping.case.pump import Pump
from formulations.pumping.case.rules import PumpGroup
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.switching import list_stated_rules
from stochopt.control.loop.trajectories import Disturbances, State

LONG_S = 1e9  # longer than any rule asks


class Interlocks:
    """The switching rules as they act on a plant's state."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        case = problem.case
        self._pumps = len(case.pumps)
        rules = list_stated_rules(case)
        self._pump_of = [pump for rule in rules for pump in rule.pumps]
        self._least_s = np.array([(r.min_rest_s, r.min_run_s) for r in rules for _ in r.pumps]).T
        stated: list[Pump | PumpGroup] = [*case.pumps, *case.rules.groups]
        limits = [math.inf if k.max_starts is None else k.max_starts for k in stated]
        self._max_starts = np.r_[limits[: self._pumps], [math.inf] * (len(self._pump_of) - self._pumps)]
        edges = np.cumsum([self._pumps, *(len(rule.pumps) for rule in rules[self._pumps :])])
        self.groups = [
            (list(rule.pumps), np.arange(edges[index], edges[index + 1]), limits[self._pumps + index])
            for index, rule in enumerate(rules[self._pumps :])
        ]
        """Each one's pumps, slots and start limit."""
        self.limits_starts = bool(np.isfinite(limits).any())
        self.longest_timer_s = float(self._least_s.max())
        self.has_rules = self.limits_starts or self.longest_timer_s > case.horizon.step_s

    def initial_state(self, disturbances: Disturbances) -> State:
        """A pump whose state is not given is off."""
        problem = self._problem
        pumps = [problem.case.pumps[index] for index in self._pump_of]
        network = problem.network
        on = np.array([bool(pump.initially_on) for pump in pumps])
        is_set = ~network.closable
        is_set[: self._pumps] = on[: self._pumps]
        state = State(
            problem.initial_m3[None],
            (is_set * network.setting_range[:, 1])[None],
            on[None],
            np.array([[min(pump.in_state_s, LONG_S) for pump in pumps]]),
            np.array([[pump.starts_used for pump in pumps]]),
            np.array([problem.case.tariff.peak_so_far_kw]),
            problem.initial_memory[None],
            disturbances.billing.paid_kw[None],
            np.zeros((1, 0)),
        )
        return state.take([0] * disturbances.runs)

    def owed_s(self, state: State) -> Floats:
        """How long each timer has yet to go."""
        return np.asarray(
            np.maximum(np.where(state.on, self._least_s[1], self._least_s[0]) - state.in_state_s, 0)
        )

    def _mark_free(self, state: State) -> Bools:
        return np.asarray((self.owed_s(state) < 1e-6) & (state.on | (state.starts < self._max_starts)))

    @staticmethod
    def _count_range(state: State, free: Bools, timers: Ints, max_starts: float) -> tuple[Ints, Ints]:
        on = state.on[:, timers]
        free = free[:, timers]
        left = np.maximum(max_starts - state.starts[:, timers].sum(axis=1), 0)
        return (on & ~free).sum(axis=1), on.sum(axis=1) + np.minimum((~on & free).sum(axis=1), left)

    def count_violations(
        self, state: State, in_service: Bools, pool_counts: Ints, group_counts: Ints
    ) -> Floats:
        """By (run, row of counts): by how many pumps those counts would break the rules."""
        free = self._mark_free(state)
        total = np.zeros((len(state.on), len(pool_counts)))
        banks = [
            (list(pool.switches), np.array(pool.switches), math.inf, counts)
            for pool, counts in zip(self._problem.pools, pool_counts.T, strict=True)
            if pool.switches[0] < self._pumps
        ] + [(*group, counts) for group, counts in zip(self.groups, group_counts.T, strict=True)]
        for pumps, timers, max_starts, counts in banks:
            # An outage stops a pump whatever its timer says.
            least, most = np.minimum(
                self._count_range(state, free, timers, max_starts), in_service[pumps].sum()
            )
            total += np.maximum(np.maximum(least[:, None] - counts, counts - most[:, None]), 0)
        return total

    def _take_turns(self, state: State, free: Bools, timers: Ints, count: Ints) -> Bools:
        """Which are on: the one that has run longest stops, and the least used and longest rested starts."""
        on = state.on[:, timers]
        time_s = state.in_state_s[:, timers]
        standing = np.where(on, free[:, timers], 3 - free[:, timers])
        order = np.lexsort([np.where(on, time_s, -time_s), state.starts[:, timers] * ~on, standing])
        return np.asarray(order.argsort(axis=1) < count[:, None])

    def choose_settings(self, state: State, pool_counts: Ints, shared: Floats) -> Floats:
        """Each run's settings, given its count and its speed or opening for each pool."""
        free = self._mark_free(state)
        settings = np.zeros(state.settings.shape)
        for pool, count, setting in zip(self._problem.pools, pool_counts.T, shared.T, strict=True):
            switches = np.array(pool.switches)
            takes_turns = len(switches) > 1 and switches[0] < self._pumps
            on = self._take_turns(state, free, switches, count) if takes_turns else count[:, None] > 0
            settings[:, switches] = on * setting[:, None]
        return settings

    def switch(self, state: State, wanted: Floats, in_service: Bools, shedding: Bools | None = None) -> State:
        """The state once the wanted settings are made, as far as the rules let them be.

        In the runs that are `shedding` load for a power cap, no timer keeps a pump running.
        """
        free = self._mark_free(state)
        pumps = slice(self._pumps)
        settings = wanted.copy()
        held = ((wanted[:, pumps] > 0) != state.on[:, pumps]) & ~free[:, pumps]
        settings[:, pumps] = np.where(held, state.settings[:, pumps], wanted[:, pumps])
        settings *= in_service
        for _ in self.groups:  # holding one group may unsettle another that shares a pump
            for members, slots, max_starts in self.groups:
                least, most = self._count_range(state, free, slots, max_starts)
                count = (settings[:, members] > 0).sum(axis=1)
                barred = np.ix_(
                    (count < np.minimum(least, in_service[members].sum())) | (count > most), members
                )
                settings[barred] = state.settings[barred] * in_service[members]
        if shedding is not None:
            settings[shedding, pumps] *= wanted[shedding, pumps] > 0
        on = np.hstack(
            [settings[:, pumps] > 0]
            + [
                self._take_turns(state, free, slots, (settings[:, k] > 0).sum(axis=1))
                for k, slots, _ in self.groups
            ]
        )
        return state._replace(
            settings=settings,
            on=on,
            in_state_s=np.where(on == state.on, state.in_state_s, 0.0),
            starts=state.starts + (on & ~state.on),
        )
