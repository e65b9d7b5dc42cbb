"""Trigger-level control: as a tank nears its limit, one pump after another is switched on.

Each pump serves the tank that it moves most. A tank's need is its fill if pumps drain it, and 1 - fill if they
fill it. Its n pumps, the most efficient first, go on at needs spread evenly from `first` to `last`, and each
goes off again at `gap` below that. Switches happen at the moment of crossing, within the step.

The three numbers are tuned on flows from before the start: the cheapest that keep the limits on a share alpha of
the days, or else on the most days.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from formulations.common.arrays import Floats, Ints
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.loop.closed_loop import run_loop
from stochopt.control.loop.contract import Decision, InformationSet, Observation
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import State

FIRSTS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
SPREADS = (0.2, 0.55, 0.9)
GAPS = (0.08, 0.18, 0.35, 0.65)
CANDIDATES = np.array(
    [
        (first, first + spread * (1 - first), gap)
        for first, spread, gap in itertools.product(FIRSTS, SPREADS, GAPS)
        if gap < first
    ]
)
MIN_SERVING_SHARE = 0.1  # of a pump's largest effect; with less on its usual side, it serves the other tank
SPEED_PREFERENCE = 0.01  # breaks ties in favour of higher speeds and openings
FAULT_DISLIKE = 1_000  # more than any difference in the count of pumps


@dataclass(frozen=True)
class _Ladder:
    tank: int
    drains: bool
    pools: Ints
    """The pool that gains a pump at each rung."""

    def fill(self, need: Floats) -> Floats:
        """This is its own inverse."""
        return need if self.drains else 1 - need

    def on_at(self, tuning: Floats) -> Floats:
        """By (run, rung)."""
        return tuning[:, :1] + (tuning[:, 1:2] - tuning[:, :1]) * np.linspace(0, 1, len(self.pools))


def _build_ladders(plant: Plant) -> list[_Ladder]:
    gain_m3s, power_kw, faulty = plant.probed
    counts = plant.choices.pool_counts[np.nonzero(~faulty)[0]]
    observed = np.column_stack([gain_m3s[~faulty], plant.network.add_up_kw(power_kw[~faulty])])
    effects = np.linalg.lstsq(counts - counts.mean(axis=0), observed, rcond=1e-9)[0]
    # A pump between two tanks serves the one behind it in a sewer, and the one ahead in a supply.
    sign = -1 if plant.case.inflows and not plant.case.demands else 1
    served: dict[tuple[int, bool], list[tuple[float, int]]] = {}
    for pool, (*effect_m3s, kw) in enumerate(effects):
        if (most := np.abs(effect_m3s).max()) > 1e-9:
            towards = sign * np.array(effect_m3s)
            tank = int(towards.argmax() if towards.max() > MIN_SERVING_SHARE * most else towards.argmin())
            rungs = [(kw / abs(effect_m3s[tank]), pool)] * len(plant.problem.pools[pool].switches)
            served.setdefault((tank, bool(effect_m3s[tank] < 0)), []).extend(rungs)
    return [_Ladder(*key, np.array([pool for _, pool in sorted(rungs)])) for key, rungs in served.items()]


class Threshold(BuiltIn):
    """Level control with a threshold for each pump, simulated by events."""

    def __init__(self, plant: Plant, tuning: Floats | None = None) -> None:
        """`tuning` has `first`, `last` and `gap` in a row for each run, or in one for all."""
        super().__init__(plant)
        self._tuning = tuning
        self._ladders = _build_ladders(plant)
        self._rungs: list[Ints] = []
        # Level control runs pumps at full speed, and shuns what breaks a flow or pressure limit at any level.
        self._dislike = -SPEED_PREFERENCE * plant.choices.shared.sum(
            axis=1
        ) + FAULT_DISLIKE * plant.probed.faulty.all(axis=1)

    def _tune(self, state: State, information: InformationSet) -> Floats:
        plant = self._plant
        flow_m3h = information.earlier_flows_m3h()
        steps, pieces, _ = flow_m3h.shape
        prediction = information.predict(0, plant.steps_a_day, None)
        time_of_day = np.arange(steps) % plant.steps_a_day
        disturbances = replace(
            prediction.disturbances.at(time_of_day).with_peaks_weighed(),
            in_service=information.mark_usually_in_service()[time_of_day],
            flow_m3h=np.tile(flow_m3h, (1, len(CANDIDATES), 1)),
            fresh_starts=np.arange(steps) % plant.case.horizon.steps == 0,
        )
        # Each candidate begins where it would hold the level, so that the case's own start decides nothing.
        rows = CANDIDATES.repeat(pieces, axis=0)
        state = state.take([0] * disturbances.runs)
        fill = plant.problem.fill(state.volume_m3)
        for ladder in self._ladders:
            fill[:, ladder.tank] = ladder.fill(rows[:, 0])
        state = state._replace(volume_m3=plant.volume_m3(fill))
        record = run_loop(plant, Threshold(plant, rows), disturbances, information, state)
        parts = record.cost_parts(plant, prediction.water_value, state.volume_m3)
        cost = np.sum(list(parts.values()), axis=0).reshape(-1, pieces).mean(axis=1)
        days = record.days_within_limits(np.arange(steps) // plant.steps_a_day)
        share = days.mean(axis=0).reshape(-1, pieces).mean(axis=1)
        best = np.where(share >= min(plant.case.risk.alpha, share.max()), cost, np.inf).argmin()
        self.notes += [
            f"threshold was tuned on {len(days) * pieces} other days, {share[best]:.1%} of them within limits.",
            *(self._describe(ladder, CANDIDATES[[best]]) for ladder in self._ladders),
        ]
        return CANDIDATES[[best]]

    def _compute_levels_m(self, tank: int, fill: Floats) -> Floats:
        levels_m, volumes_m3 = self._plant.network.storage_tables[tank]
        return np.asarray(
            np.interp(
                self._plant.problem.min_m3[tank] + fill * self._plant.range_m3[tank], volumes_m3, levels_m
            )
        )

    def _describe(self, ladder: _Ladder, tuning: Floats) -> str:
        plant = self._plant
        on_at = ladder.on_at(tuning)[0]
        on, off = (
            ", ".join(f"{level:.2f}" for level in self._compute_levels_m(ladder.tank, ladder.fill(need)))
            for need in (on_at, on_at - tuning[0, 2])
        )
        pools = (plant.problem.pools[pool] for pool in dict.fromkeys(ladder.pools.tolist()))
        names = ", ".join(plant.case.switches[switch].id for pool in pools for switch in pool.switches)
        return f"threshold switches {names} on at {on} m of {plant.case.tanks[ladder.tank].id}, and off at {off} m."

    def decide(self, seen: Observation) -> Decision:
        state = seen._state
        information = seen._information
        plant = self._plant
        fill = self._plant.problem.fill(state.volume_m3)
        runs = np.arange(len(state.on))
        tuning = self._tuning = self._tune(state, information) if self._tuning is None else self._tuning
        self._rungs = self._rungs or [
            plant.running(state)[:, np.unique(ladder.pools)].sum(axis=1) for ladder in self._ladders
        ]
        wanted = np.zeros((len(runs), len(plant.problem.pools)))
        watched = np.stack([np.full(fill.shape, -1.0), np.full(fill.shape, 2.0)])
        for index, ladder in enumerate(self._ladders):
            need = ladder.fill(fill[:, [ladder.tank]])
            on_at = ladder.on_at(tuning)
            off_at = on_at - tuning[:, 2:]
            rung = self._rungs[index] = self._rungs[index].clip(
                (need >= on_at).sum(axis=1), (need > off_at).sum(axis=1)
            )
            wanted += (np.arange(len(ladder.pools)) < rung[:, None]) @ np.eye(wanted.shape[1])[ladder.pools]
            row = runs % len(tuning)
            top = len(ladder.pools)
            down = np.where(rung > 0, off_at[row, rung - 1], -1.0)
            up = np.where(rung < top, on_at[row, rung % top], 2.0)
            low, high = (down, up) if ladder.drains else (1 - up, 1 - down)
            watched[0, :, ladder.tank] = np.maximum(watched[0, :, ladder.tank], low)
            watched[1, :, ladder.tank] = np.minimum(watched[1, :, ladder.tank], high)
        distance = np.abs(plant.choices.pool_counts - wanted[:, None]).sum(axis=2) + self._dislike
        low_m, high_m = plant.network.level_m(plant.volume_m3(watched))
        settings = plant.choose_settings(state, self._choose_nearest(seen, distance))
        # A switch that a run or rest time holds back is made when that is over.
        owed_s = plant.interlocks.owed_s(plant.interlocks.switch(state, settings, seen._in_service))
        return Decision(settings, (low_m, high_m), np.where(owed_s > 1e-6, owed_s, np.inf).min(axis=1))
