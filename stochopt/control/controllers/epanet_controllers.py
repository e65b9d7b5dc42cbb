"""The controllers of an .inp file: its own controls, trigger levels that follow the prices, and MPC.

The last two plan as `solve` does, on a day's case made of the present state, the forecast and the known prices.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.charges import ALL_WEEKDAYS
from formulations.common.site import SITE_KEYS
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.epanet_steps import operate_on_triggers
from formulations.pumping.problem.problem import Problem
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.loop.contract import Decision, Observation
from stochopt.control.loop.plant import Plant
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.simulated.search import SimulatedSearch
from stochopt.solvers.triggers.solver import Triggers, tune_table

TUNING_DAYS = 600  # simulated, for each table of trigger levels
TABLE_DAYS = 7  # for which one serves, if the prices stay the same
REPLAN_S = 6 * 3600  # at the latest
STRAY_SHARE = 0.05  # of a tank's range, by which it may leave its plan before there is a new one
MAX_MARGIN_SHARE = 0.25
MAX_PEAK_TRIALS = 4
PEAK_CUT = 0.9  # of the last plan's peak, so that the next must do without some pump
PAID_PEAK_ROOM = 1.05  # the same pumps take a little more or less with the levels


def _state_next_day(plant: Plant, seen: Observation, run: int | None) -> Problem:
    """With margins for the errors that can gather until the next plan."""
    row = run or 0
    prediction = seen._information.predict(seen.step, plant.steps_a_day, run)
    ahead = prediction.disturbances
    problem = plant.problem
    case = plant.case
    scheduled = [k for k in np.flatnonzero(~problem.own_control) if seen._state.on[row, k]]
    minutes = np.minimum(seen.minutes_in_state[row], 1e6).tolist()
    steps = slice(plant.steps_a_day)
    prices = ahead.price_per_kwh[steps][:, plant.network.tariff_of].T.tolist()
    flows = iter(ahead.flow_m3h[steps, 0].T.tolist())
    start = case.horizon.time_at(seen.step * plant.step_s)
    charges = [
        row.changed(weekdays=ALL_WEEKDAYS)
        for row in case.tariff.demand_charges
        if start.weekday() in row.weekdays
    ]
    tariff = {
        "bands": None,
        "error": None,
        "rates": (),
        "demand_charges": charges,
        "price_per_kwh": prices[0],
    }
    if problem.has_site:
        surplus_kw, export_per_kwh = ahead.site.at(steps)
        tariff |= dict(zip(SITE_KEYS, (surplus_kw.tolist(), None, export_per_kwh.tolist()), strict=True))
    # Other rules with a memory are left to the record, since a day's plan knows nothing of the other days.
    day = case.changed(
        rules=case.rules.changed(level_visits=(), station_flows=(), even_hours=()),
        horizon=case.horizon.changed(start=start, steps=plant.steps_a_day),
        tariff=dict(case.tariff) | tariff,
        pumps=[
            dict(pump) | {"tariff": None if own == prices[0] else {"price_per_kwh": own}}
            for pump, own in zip(case.pumps, prices, strict=True)
        ],
        inflows=[dict(flow) | {"flow_m3h": next(flows)} for flow in case.inflows],
        demands=[dict(flow) | {"flow_m3h": next(flows)} for flow in case.demands],
    ).with_state(
        level_m={
            tank.id: float(np.clip(level_m, tank.min_level_m, tank.max_level_m))
            for tank, level_m in zip(case.tanks, seen.level_m[row], strict=True)
        },
        running={case.pumps[k].id: minutes[k] for k in scheduled},
        resting={pump.id: minutes[k] for k, pump in enumerate(case.pumps) if k not in scheduled},
        starts_used={
            pump.id: int(used) for pump, used in zip(case.pumps, seen.starts_used[row], strict=True)
        },
    )
    planned = Problem(day)
    peaks = ahead.billing.during(ahead.index[steps], seen._state.peaks_kw[row])
    planned = planned.replace(billing=planned.billing.with_peaks_of(peaks))
    # A licence's days are those of the closed loop.
    known = ahead.calendar.at(steps)
    calendar = planned.calendar._replace(drawn_range_m3=known.drawn_range_m3, ends_day=known.ends_day)
    drawn_m3 = seen._state.memory[row, problem.path_rules.drawn]
    planned = planned.replace(calendar=calendar, case_calendar=calendar, initial_memory=drawn_m3)
    gathered = prediction.fill_errors[:, : max(REPLAN_S // plant.step_s, 1)].cumsum(axis=1)
    share = np.quantile([-gathered.min(axis=1), gathered.max(axis=1)], case.risk.alpha, axis=1)
    room_m3 = np.array([planned.initial_m3 - planned.min_m3, planned.max_m3 - planned.initial_m3])
    for_the_step = gathered.shape[1] * np.abs(plant.step_errors).max(axis=0)
    wanted_m3 = (
        np.maximum(share * (case.risk.kind != "none"), for_the_step).clip(0, MAX_MARGIN_SHARE)
        * plant.range_m3
    )
    return planned.with_margins(np.minimum(wanted_m3, room_m3)[:, None].repeat(planned.steps, axis=1))


class OwnControls(BuiltIn):
    """The file's own controls and rules."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._operated = operate_on_triggers(plant.problem, TriggerTable())

    def decide(self, seen: Observation) -> Decision:
        return Decision(np.zeros(self._plant.network.switches))


class DailyTriggers(OwnControls):
    """Trigger levels for the long run, as if the day's prices and forecast repeated. Many runs share the first's."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._tuned: dict[object, Problem] = {}

    @classmethod
    def unsupported(cls, plant: Plant) -> str | None:
        return Triggers().unsupported(plant.problem)

    def decide(self, seen: Observation) -> Decision:
        plant = self._plant
        if seen.step % plant.steps_a_day == 0:
            day = _state_next_day(plant, seen, None)
            week = seen.step // plant.steps_a_day // TABLE_DAYS
            key = (
                week,
                day.case.tariff,
                day.cost_per_kw.tobytes(),
                day.in_service.tobytes(),
                day.calendar.cap_kw.tobytes(),
            )
            if key not in self._tuned:
                table = tune_table(day, Budget(node_limit=TUNING_DAYS))
                self._tuned[key] = operate_on_triggers(plant.problem, table)
            self._operated = self._tuned[key]
        return super().decide(seen)


class _DayPlan(NamedTuple):
    first_step: int
    settings: Floats
    volume_m3: Floats
    keeps_limits: bool
    cost: float
    peaks_kw: Floats


def _search(day: Problem, first_step: int, seeds: list[Floats]) -> _DayPlan:
    search = SimulatedSearch(day, Budget(), quiet=True, seeds=seeds)
    with suppress(OutOfBudget):
        search.run(first_only=True, rounds=1)
    incumbent = search.incumbent
    settings = day.build_schedule(incumbent.modes)
    run = simulate(day, settings)
    peaks_kw = day.billing.measure_peaks_kw(run.step_peak_kw[0])
    return _DayPlan(
        first_step, settings, run.volume_m3[0], incumbent.keeps_limits, float(run.cost[0]), peaks_kw
    )


class EpanetMpc(BuiltIn):
    """Model predictive control over a day. It plans again on news, when a level strays, and every few hours."""

    plans_each_run = True

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._plans: dict[int, _DayPlan] = {}

    def _is_outdated(self, seen: Observation, run: int) -> bool:
        if (plan := self._plans.get(run)) is None or seen._information.has_news(seen.step):
            return True
        age = seen.step - plan.first_step
        stray = np.abs(seen._state.volume_m3[run] - plan.volume_m3[age - 1]) / self._plant.range_m3
        return bool(age * self._plant.step_s >= REPLAN_S or stray.max() > STRAY_SHARE)

    def _plan(self, seen: Observation, run: int) -> _DayPlan:
        day = _state_next_day(self._plant, seen, run)
        last = self._plans.get(run)
        seeds = [np.roll(last.settings, last.first_step - seen.step, axis=0)] if last else []
        plans = [_search(day, seen.step, seeds)]
        # Lower peaks are tried for as long as that pays, down to those that are paid for already.
        billing = day.billing
        while billing.peaks and plans[-1].keeps_limits and len(plans) <= MAX_PEAK_TRIALS:
            limits_kw = np.maximum(PEAK_CUT * plans[-1].peaks_kw, PAID_PEAK_ROOM * billing.paid_kw)
            if (limits_kw >= plans[-1].peaks_kw).all() or plans[-1].cost > plans[0].cost:
                break
            plans.append(_search(day.with_power_limit(billing.spread_limits_kw(limits_kw)), seen.step, seeds))
        return min(plans, key=lambda plan: (not plan.keeps_limits, plan.cost))

    def decide(self, seen: Observation) -> Decision:
        runs = range(len(seen.into_step_s))
        for run in runs:
            if self._is_outdated(seen, run):
                self._plans[run] = self._plans[0] if run and not seen.step else self._plan(seen, run)
        plans = [self._plans[run] for run in runs]
        return Decision(
            [plan.settings[seen.step - plan.first_step] for plan in plans],
            cornered=[not plan.keeps_limits for plan in plans],
        )
