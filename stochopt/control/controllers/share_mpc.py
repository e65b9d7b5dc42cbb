"""Model predictive control for many stations, by a linear programme over each zone's own modes.

Its size grows with the sum of the zones' modes, where that of a table over the whole network grows with their product.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.pumping.problem.mode_effects import price_violation, tabulate_modes
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.controllers.margins import find_corrected_margins
from stochopt.control.loop.contract import Decision, Observation, Prediction
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.turns import Turns, make_workable
from stochopt.control.shares import state_shares
from stochopt.runtime.budget import Budget

MAX_DAYS_AHEAD = 1.5
UNCORRECTED_STEPS = 6  # over more, the pumps of a network that keeps up can put any error right
EXPOSED_SHARE = 1 / 6  # of the day, for which each tank is near a limit
BULGE_SHARE = 1 / 10  # of the range of a step's gains: by so much a level strays while the modes take turns
CAP_SAFETY = 0.05


class _Plan(NamedTuple):
    shares: list[Floats]
    """By zone, of the first step, like the gains."""
    gains: list[Floats]
    fill: Floats
    """By (step, tank), in the middle of each."""
    is_cornered: bool


class ShareMpc(BuiltIn):
    """It plans again at every step, about the levels of its last plan, and runs the modes in turn."""

    plans_each_run = True
    tabulates = False

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._plans: list[_Plan] = []
        self._turns: Turns | None = None

    @staticmethod
    def suits(plant: Plant) -> bool:
        """Rules on switching, and those with a memory, need whole steps."""
        problem = plant.problem
        return plant.lacks_choices and not (problem.switching_rules or problem.has_memory)

    def _plan(self, seen: Observation, task: tuple[int, Prediction]) -> _Plan:
        plant = self._plant
        run, prediction = task
        state = seen._state.take([run])
        steps = prediction.disturbances.steps
        first = plant.problem.fill(state.volume_m3)
        whole = np.arange(2.0)[:, None, None] * np.ones((steps, plant.network.tanks))
        problem = plant.look_ahead(prediction.disturbances, state, whole)
        reference = first.repeat(steps, axis=0)
        if self._plans:
            reference[:-1] = self._plans[run].fill[1:steps]
        effects = tabulate_modes(problem, range(steps), reference.clip(0, 1))
        direct = plant.step_s * problem.injection_m3s[:, : plant.network.tanks] / plant.range_m3
        gain_range = direct + np.sum(
            [[own.gain.min(axis=1), own.gain.max(axis=1)] for own in effects], axis=0
        )
        errors = prediction.fill_errors[:, :UNCORRECTED_STEPS]
        exposed_steps = EXPOSED_SHARE * plant.steps_a_day * plant.network.tanks
        margins = find_corrected_margins(errors, gain_range, problem, exposed_steps)
        margins += BULGE_SHARE * np.ptp(gain_range, axis=0).clip(max=1)
        room = problem.fill(problem.calendar.limits_m3) + margins * np.array([1, -1])[:, None, None]

        worth = prediction.water_value * plant.range_m3
        cap_kw = (1 - CAP_SAFETY) * problem.calendar.cap_kw
        stated = state_shares(problem, effects, (2 * whole - 1) * np.inf, worth, cap_kw)
        programme = stated.programme
        within = programme.add_rows(*np.sort(room, axis=0))
        programme.put(within, stated.fill, 1.0)
        price = price_violation(problem, effects) * plant.range_m3
        programme.put(within, programme.add_columns(0 * room + price), np.array([1, -1])[:, None, None])
        if (found := programme.solve(Budget())) is None:
            raise ArithmeticError("mpc found no shares of the modes that keep the power cap")
        fill = found.values[stated.fill]
        return _Plan(
            [found.values[share[0]] for share in stated.shares],
            [own.gain[0] for own in effects],
            (np.vstack([first, fill[:-1]]) + fill) / 2,
            bool((np.abs(fill[0] - 0.5) > 0.5 + 1e-6).any()),
        )

    def decide(self, seen: Observation) -> Decision:
        plant = self._plant
        if self._turns is None or not seen.into_step_s.any():
            information = seen._information
            steps = (
                len(self._plans[0].fill) if self._plans else self._count_steps_ahead(information, seen.step)
            )
            steps = min(steps, round(MAX_DAYS_AHEAD * plant.steps_a_day))
            plans: list[_Plan] = []
            for runs in np.array_split(np.arange(len(seen.into_step_s)), len(seen.into_step_s) // 16 + 1):
                tasks = [(run, information.predict(seen.step, steps, run)) for run in runs.tolist()]
                plans += map_in_parallel(partial(self._plan, seen), tasks)
            self._plans = plans
            self._turns = Turns(
                [(modes.counts, modes.shared) for modes in plant.problem.modes],
                [make_workable(np.array(own)) for own in zip(*(plan.shares for plan in plans), strict=True)],
                [np.array(own) for own in zip(*(plan.gains for plan in plans), strict=True)],
                fill := plant.problem.fill(seen._state.volume_m3),
                2 * (np.array([plan.fill[0] for plan in plans]) - fill),
            )
        return replace(self._turns.decide(seen), cornered=[plan.is_cornered for plan in self._plans])
