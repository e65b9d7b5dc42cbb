"""The water main paper's heuristic (Tevyashev and Matvienko, 2015, section 4.2).

Run every pump in the cheapest tariff band and none elsewhere. Switch pumps off one by one until no
reservoir overflows, and then for as long as all stay within their limits. Do the same with the next band
filled too, and so on, and keep the cheapest result, or within the cost allowance the one with the best level
extremes (13) and (14). It proves nothing.

The paper does not say which pump goes first. Here it is the one whose stop saves most. Nor does it say which of
several broken limits is mended first, so each band is tried from the earliest and from the latest. "Every pump"
and "none" mean the most and the fewest that keep the flow and pressure limits.
"""

from contextlib import suppress
from functools import partial
from itertools import islice, pairwise, product

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.timeline import DAY_S
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.contract import Solution
from stochopt.solvers.published.extremes import pick_schedule


class _Modes:
    """Every zone's modes in one list, with their effect at each step when the reservoirs are half full."""

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        middle_m3 = np.tile((problem.min_m3 + problem.max_m3) / 2, (problem.steps, 1))
        heads_m = network.fixed_heads_m(middle_m3, problem.source_head_m)
        limits = problem.limits_at(np.arange(problem.steps))
        solved = [
            modes.zone.solve(
                settings, heads_m, problem.injection_m3s, States.blank(network, problem.steps), limits=limits
            )
            for modes in problem.modes
            for settings in modes.settings
        ]
        self.gain_m3 = np.stack(
            [problem.step_s[:, None] * states.tank_inflow_m3s for states in solved], axis=1
        )
        self.cost = np.stack(
            [(problem.cost_per_kw * states.power_kw).sum(axis=1) for states in solved], axis=1
        )
        self.works = np.stack([states.faults == 0 for states in solved], axis=1)
        self.works &= np.hstack([problem.available(modes.settings) for modes in problem.modes])
        self.first = np.cumsum([0, *map(len, problem.modes)])
        counts = np.vstack([modes.counts for modes in problem.modes])
        self.running = counts.sum(axis=1)
        self.one_fewer = np.full(counts.shape, -1)  # by (mode, pool)
        for first, modes in zip(self.first, problem.modes, strict=False):
            number = {tuple(row): first + k for k, row in enumerate(modes.counts.tolist())}
            for row, mode in number.items():
                self.one_fewer[mode] = [
                    number.get((*row[:p], n - 1, *row[p + 1 :]), -1) for p, n in enumerate(row)
                ]

    def fill_band(self, full: Bools) -> Ints:
        """By (step, zone): the most pumps where `full`, and the fewest elsewhere."""
        score = np.where(self.works, np.where(full[:, None], self.running, -self.running), -np.inf)
        return np.column_stack([a + score[:, a:b].argmax(axis=1) for a, b in pairwise(self.first)])


class _Candidate:
    def __init__(self, problem: Problem, modes: _Modes, chosen: Ints, budget: Budget) -> None:
        self._problem = problem
        self._modes = modes
        self.chosen = chosen
        self._budget = budget
        self._refused = np.zeros((*chosen.shape, len(problem.pools)), bool)
        self._simulate()

    @property
    def settings(self) -> Floats:
        return self._problem.build_schedule(self.chosen - self._modes.first[:-1])

    def _simulate(self) -> None:
        self._budget.check()
        run = simulate(self._problem, self.settings)
        self._volume_m3 = run.volume_m3[0]
        self._faulty = bool(run.faulty[0])
        self.cost = float(run.cost[0])

    @property
    def _room_m3(self) -> Floats:
        """Above the lower limits and below the upper ones; negative where a limit is broken."""
        problem = self._problem
        room_m3: Floats = np.array([self._volume_m3 - problem.low_m3, problem.high_m3 - self._volume_m3])
        return room_m3 + VOLUME_TOLERANCE_M3

    @property
    def _is_short(self) -> Bools:
        """By tank: whether it ever falls below its lower limit."""
        return np.asarray((self._room_m3[0] < 0).any(axis=0))

    @property
    def feasible(self) -> bool:
        return not self._faulty and bool((self._room_m3 >= 0).all())

    def _stop_one(self, mending: tuple[int, int, int] | None) -> tuple[int, int, int] | None:
        """Stop the most expensive pump that eases a (side, step, tank) or, without one, keeps every limit."""
        modes = self._modes
        steps = np.arange(self._problem.steps)[:, None, None]
        now = self.chosen[..., None]
        after = modes.one_fewer[self.chosen]
        change_m3 = modes.gain_m3[steps, after] - modes.gain_m3[steps, now]
        saving = modes.cost[steps, now] - modes.cost[steps, after]
        below, above = np.minimum.accumulate(self._room_m3[:, ::-1], axis=1)[:, ::-1, None, None].clip(0)
        allowed = (after >= 0) & modes.works[steps, after] & ~self._refused
        if mending:
            side, step, tank = mending
            # The reservoir that the pump fills must not run short. Other stations on its main draw a little more
            # from theirs, which their own stops can mend. If that barred the stop, each would wait for the other.
            loss_m3 = np.where(change_m3 == change_m3.min(axis=-1, keepdims=True), -change_m3, 0)
            allowed &= (loss_m3 <= below + 1e-3).all(axis=-1)
            allowed &= (steps <= step) & (change_m3[..., tank] * (1, -1)[side] > 1e-3)
            # The estimates err a little, so stops that go close to a lower limit come last.
            safe = allowed & (2 * loss_m3 <= below + 1e-3).all(axis=-1)
            allowed = safe if safe.any() else allowed
        else:
            fits = (-change_m3 <= below + 1e-3) & (change_m3 <= above + 1e-3)
            allowed &= fits.all(axis=-1) & (saving > 0)
        if not allowed.any():
            return None
        step, zone, pool = map(
            int, np.unravel_index(np.where(allowed, saving, -np.inf).argmax(), allowed.shape)
        )
        self.chosen[step, zone] = after[step, zone, pool]
        self._volume_m3[step:] += change_m3[step, zone, pool]
        return step, zone, pool

    def _stop_for_breach(self, latest_first: bool) -> tuple[int, int, int] | None:
        """Ease a broken limit, at the first step at which it is broken."""
        broken = self._room_m3 < 0
        breaches = [
            (side, int(broken[side, :, k].argmax()), k) for side, k in np.argwhere(broken.any(axis=1))
        ]
        breaches.sort(key=lambda breach: breach[1], reverse=latest_first)
        return next(filter(None, map(self._stop_one, breaches)), None)

    def switch_off(self, latest_first: bool) -> None:
        """Switch pumps off until the limits are kept, and then for as long as they still are."""
        batch = self._problem.steps  # stops are chosen on estimates, and simulated this many at a time
        stop_to_save = partial(self._stop_one, None)
        stop_to_mend = partial(self._stop_for_breach, latest_first)
        while True:
            before = self.chosen.copy()
            was_feasible = self.feasible
            stops = list(islice(iter(stop_to_save if was_feasible else stop_to_mend, None), batch))
            if not stops:
                return
            foreseen_short = self._is_short
            self._simulate()
            is_short_by_surprise = (self._is_short & ~foreseen_short).any()
            if self.feasible or (not was_feasible and not is_short_by_surprise):
                batch = min(2 * batch, self._problem.steps)
            else:  # the estimates were a little off, and a pump is never switched on again
                self._refused[stops[0]] = len(stops) == 1
                self.chosen = before
                batch = max(len(stops) // 4, 1)
                self._simulate()


def _plan_day(problem: Problem, budget: Budget) -> Floats | None:
    modes = _Modes(problem)
    prices = np.unique(problem.price_per_kwh)
    found = []
    with suppress(OutOfBudget):
        for latest_first, (band, price) in product((False, True), enumerate(prices)):
            budget.progress(f"Filling tariff band {band + 1} of {len(prices)}")
            trial = _Candidate(problem, modes, modes.fill_band(problem.price_per_kwh <= price), budget)
            trial.switch_off(latest_first)
            found += [trial.settings] * trial.feasible
    return pick_schedule(problem, found) if found else None


def fill_and_thin_out(problem: Problem, budget: Budget) -> Solution:
    """The paper plans a day at a time. Each day begins where the last ended, and keeps the final-level rule."""
    steps_a_day = max(DAY_S // int(problem.step_s[0]), 1)
    volume_m3 = problem.initial_m3
    days = []
    for first in range(0, problem.steps, steps_a_day):
        day = problem.part(first, first + steps_a_day, volume_m3)
        if (settings := _plan_day(day, budget.share(day.steps / (problem.steps - first)))) is None:
            return Solution(None)
        days.append(settings)
        volume_m3 = simulate(day, settings).volume_m3[0, -1]
    return Solution(np.vstack(days))
