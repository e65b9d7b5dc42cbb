"""Stochastic dynamic programming, followed as a table: at this time and level, run that many pumps.

The table is made anew each day and whenever prices are published. It takes the steps' errors as independent, and
leaves their persistence to the margins. If starts cost or are limited, it also asks what is running now.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, Ints
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.controllers.margins import discretise_errors, find_corrected_margins
from stochopt.control.controllers.planners import NODES
from stochopt.control.controllers.value_function import LookAheadProblem
from stochopt.control.loop.closed_loop import run_loop
from stochopt.control.loop.contract import Decision, InformationSet, Observation, Prediction
from stochopt.control.loop.known_inputs import step_times
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import State

OUTCOMES = 10
EXPOSED_SHARE = 1 / 2  # of the day: more than for mpc, since a table does not notice that a storm has begun
START_PRICES = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)  # as shares of an hour of the most expensive choice


class _PolicyTable(NamedTuple):
    first_step: int
    choice: np.ndarray
    """By (step, last choice or nothing, band, band)."""


class _Follower(BuiltIn):
    def __init__(self, plant: Plant, tables: list[_PolicyTable]) -> None:
        super().__init__(plant)
        self._tables = tables

    def decide(self, seen: Observation) -> Decision:
        step = seen.step
        state = seen._state
        plant = self._plant
        (first_step, table) = self._tables[-1]
        counts = plant.choices.pool_counts
        now = table[step - first_step]
        last = (
            np.abs(counts - plant.running(state)[:, None]).sum(axis=2).argmin(axis=1) if len(now) > 1 else 0
        )
        band = np.rint(plant.problem.fill(state.volume_m3) * (now.shape[1] - 1)).astype(np.int64)
        asked = now[last, band[:, 0], band[:, -1] % now.shape[2]]
        is_other = np.arange(len(counts)) != asked[:, None]
        distance = np.abs(counts - counts[asked, None]).sum(axis=2) + 0.5 * is_other
        return Decision(plant.choose_settings(state, self._choose_nearest(seen, distance)))


class Policy(_Follower):
    """A table by time and level, for one or two tanks."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant, [])
        self._steps = self._ahead = 0

    def decide(self, seen: Observation) -> Decision:
        step = seen.step
        state = seen._state
        information = seen._information
        if information.has_news(step):
            if self._tables:  # only what was followed is kept
                first_step, table = self._tables.pop()
                self._tables.append(_PolicyTable(first_step, table[: step - first_step].copy()))
            self._tables.append(
                _PolicyTable(step, self._make(step, state.take([int(state.peak_kw.argmin())]), information))
            )
        self._steps = step + 1
        return super().decide(seen)

    @classmethod
    def unsupported(cls, plant: Plant) -> str | None:
        tanks = plant.network.tanks
        return None if tanks in NODES else f"it takes up to {max(NODES)} tanks, and the case has {tanks}"

    def _make(self, step: int, state: State, information: InformationSet) -> np.ndarray:
        plant = self._plant
        nodes = NODES[self._plant.network.tanks]
        self._ahead = self._ahead or self._count_steps_ahead(information, step)
        prediction = information.predict(step, 2 * plant.steps_a_day + self._ahead, None)
        look_ahead = LookAheadProblem(plant, prediction, state)
        noise = discretise_errors(prediction.fill_errors, OUTCOMES, prediction.disturbances.steps)
        # No forecast corrects the table, so each step has the errors of its own lead, not those of a first step.
        errors = prediction.fill_errors
        sd = prediction.fill_errors.std(axis=0) + 1e-12
        widest = int(sd.sum(axis=1)[: len(sd) // 2 + 1].argmax())
        sizes = (sd / sd[widest])[np.arange(prediction.disturbances.steps) % len(sd)]
        margins = find_corrected_margins(
            errors[:, widest:],
            look_ahead.gain_range,
            plant.problem,
            EXPOSED_SHARE * plant.steps_a_day,
            sizes,
        )
        margins += 0.5 / (nodes - 1)  # a level may lie that far from the middle of its band
        hour_cost = look_ahead.highest_cost / prediction.disturbances.steps * 3600 / plant.step_s
        prices = START_PRICES if plant.interlocks.has_rules else START_PRICES[:1]
        tables = [look_ahead.solve(margins, nodes, noise, share * hour_cost).best for share in prices]
        if len(tables) == 1:
            return tables[0]
        return min(tables, key=lambda table: self._run_trial(table, prediction, state, information))

    def _run_trial(
        self, table: np.ndarray, prediction: Prediction, state: State, information: InformationSet
    ) -> tuple[float, float]:
        """A table cannot count starts, so a price on them stands in: the one that does best under the real rules."""
        plant = self._plant
        disturbances = prediction.disturbances.at(slice(2 * self._plant.steps_a_day))
        record = run_loop(plant, _Follower(plant, [_PolicyTable(0, table)]), disturbances, information, state)
        cost = sum(record.cost_parts(plant, prediction.water_value, state.volume_m3).values())
        return float((record.overflow_m3 + record.shortfall_m3).sum()), float(np.sum(cost))

    def table(self) -> pd.DataFrame:
        """A row for each step and band of levels, with the number to run of each set of equal pumps."""
        plant = self._plant
        (counts, shared, *_) = self._plant.choices
        choice = [rows for first, table in self._tables for rows in table[: self._steps - first]]
        shape = max(rows.shape for rows in choice)
        by_band = np.array([np.broadcast_to(rows, shape) for rows in choice]).swapaxes(2, 3)
        # Bands of the first tank that ask the same are joined.
        edges = np.diff(by_band, prepend=-1, append=-1) != 0
        step, last, other, first = np.nonzero(edges[..., :-1])
        bands = [(first, np.nonzero(edges[..., 1:])[3] + 1), (other, other + 1)]
        names = [
            " + ".join(plant.case.switches[k].id for k in sorted(pool.switches))
            for pool in plant.problem.pools
        ]
        columns: dict[str, Floats | Ints] = {
            f"{name} on now": counts[last, pool] for pool, name in enumerate(names) if shape[0] > 1
        }
        for index, (tank, band) in enumerate(zip(plant.case.tanks, bands, strict=False)):
            for word, node in zip(("from", "to"), band, strict=True):
                fill = np.clip((node - 0.5) / (shape[1] - 1), 0, 1)[:, None]
                columns[f"{tank.id} {word}_m"] = plant.network.level_m(plant.volume_m3(fill))[:, index]
        asked = by_band[step, last, other, first]
        for pool, name in enumerate(names):
            columns[f"{name} on"] = counts[asked, pool]
            if plant.network.adjustable[plant.problem.pools[pool].switches[0]]:
                columns[f"{name} setting"] = shared[asked, pool]
        # Choices that differ in speed alone look the same from outside; the first is the one that is followed.
        followed = np.isin(last, np.unique(counts, axis=0, return_index=True)[1]) | (shape[0] == 1)
        return pd.DataFrame(columns, step_times(plant.case.horizon, step)).iloc[np.flatnonzero(followed)]
