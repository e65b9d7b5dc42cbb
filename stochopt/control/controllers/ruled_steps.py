"""A planning controller's steps under the operators' rules, steered by values that know those rules."""

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.problem.rule_calendar import RuleCalendar
from formulations.pumping.problem.steps import Batch, Step
from stochopt.control.controllers.beam import PER_BREACH, Children, Lookout
from stochopt.control.controllers.value_function import ValueFunction
from stochopt.control.loop.contract import Observation, Prediction
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import State
from stochopt.runtime.budget import Budget
from stochopt.solvers.tree.rule_values import MAX_DOUBT, Caution, RuleValues
from stochopt.solvers.tree.water_values import WaterValues, compute_water_values

SPARE_STEPS = 2  # of a visit's window, for a plan that rests on a forecast
# In units of the most expensive way through the look-ahead.
PER_EXCESS = 5.0
PER_CROSSING = 1.0
PER_LATE_STEP = 0.02  # for a visit that is left until those spare steps
PER_LIMIT_IN_DOUBT = 0.02  # for a station's flow that an error of the forecast could carry past a limit
PER_EXCESS_IN_DOUBT = 0.2  # for a whole allowed change, if that takes an error of the forecast
REACH = 1.5  # times the allowed change of a flow


def _measure_doubt_m3(plant: Plant, prediction: Prediction) -> Floats:
    """By step: the error of the volume so far, on either side, that alpha allows for."""
    risk = plant.case.risk
    errors_m3 = (prediction.fill_errors @ plant.range_m3).cumsum(axis=1)[:, : prediction.disturbances.steps]
    return np.maximum.accumulate(np.quantile(np.abs(errors_m3), max(2 * risk.alpha - 1, 0), axis=0)) * (
        risk.kind != "none"
    )


def _expect_calendar(plant: Plant, seen: Observation, prediction: Prediction, run: int) -> RuleCalendar:
    """A visit is taken as waived only if it would be at a flow that is low for the forecast."""
    ahead = prediction.disturbances
    case = plant.case
    doubt_m3 = _measure_doubt_m3(plant, prediction)
    low_m3h = ahead.flow_m3h[:, 0].sum(axis=1)
    low_m3h[: len(doubt_m3)] -= np.diff(doubt_m3, prepend=0) * 3600 / plant.step_s
    past_m3h = seen._past_m3h[-2 * plant.steps_a_day :, run].sum(axis=1)
    first = int(ahead.index[0])
    both = ahead.whole_calendar.at(slice(first - len(past_m3h), first + ahead.steps))
    return both.with_waivers(case, np.r_[past_m3h, low_m3h][:, None]).at(slice(len(past_m3h), None))


def _mark_early_deadlines(calendar: RuleCalendar) -> Bools:
    """By (step, visit): the steps just before a window's last. A visit that fails there can be tried again."""
    early = np.zeros_like(calendar.due)
    for step, visit in np.argwhere(calendar.due).tolist():
        steps = np.flatnonzero(calendar.window[:, visit] == calendar.window[step, visit])
        early[steps[-1 - SPARE_STEPS : -1], visit] = True
    return early


def _free_later_days(calendar: RuleCalendar) -> RuleCalendar:
    """If the licences cannot all be kept, today's come first."""
    is_later = calendar.ends_day.cumsum() > calendar.ends_day
    free_m3 = np.array([[-np.inf], [np.inf]])
    return calendar._replace(
        drawn_range_m3=np.where(is_later[:, None, None], free_m3, calendar.drawn_range_m3)
    )


class RuledLookout(Lookout):
    def __init__(
        self,
        plant: Plant,
        value_function: ValueFunction,
        prediction: Prediction,
        seen: Observation,
        run: int,
        nodes: int,
        kept: int,
    ) -> None:
        ahead = prediction.disturbances
        super().__init__(plant, value_function, ahead, kept)
        calendar = _expect_calendar(plant, seen, prediction, run)
        self._early = _mark_early_deadlines(calendar) & prediction.fill_errors.any()
        self._doubt_m3h = float(_measure_doubt_m3(plant, prediction)[0]) * 3600 / plant.step_s
        for tried in (calendar, _free_later_days(calendar)):
            problem = plant.look_ahead(ahead, seen._state.take([run]), value_function.room, tried)
            values = WaterValues(np.zeros(problem.low_m3.shape), [], np.zeros((problem.steps, 0)))
            if plant.network.tanks > 1 or len(plant.network.licence_meters):
                values = compute_water_values(problem, Budget())
            licensed_m3 = np.nan_to_num(tried.drawn_range_m3, posinf=0, neginf=0).max(axis=(0, 1))
            if (np.abs(values.licence_per_m3) * licensed_m3 <= PER_EXCESS * value_function.fault_cost).all():
                break
        self._problem = problem
        self._fine = problem.with_simulator(plant.simulator)
        # A hair above the planned peaks, since those were read off another grid.
        limit_kw = ahead.billing.spread_limits_kw(value_function.planned_peaks_kw * 1.001)[ahead.index]
        self._values = RuleValues(
            problem.with_power_limit(limit_kw),
            nodes,
            values,
            prediction.water_value,
            Caution(self._doubt_m3h, self._early),
        )

    def _narrow_down(self, allowed: Bools, last_m3h: Floats) -> Bools:
        """Without the choices whose flows are far out of reach, as long as others are left."""
        least_m3h, most_m3h = self._values.flow_range_m3h[:, :, None]
        reach_m3h = REACH * self._problem.path_rules.change_m3h
        near = allowed & ~((least_m3h > last_m3h + reach_m3h) | (most_m3h < last_m3h - reach_m3h)).any(axis=2)
        return np.where(near.any(axis=0), near, allowed)

    def _weigh_doubt(self, last_m3h: Floats, flow_m3h: Floats, fill: Floats) -> Floats:
        """As in the values, a change of flow that ends at a cut-out should allow for the forecast's error."""
        change_m3h = np.minimum(self._problem.path_rules.change_m3h, 1e12)
        at_cut_out = ((fill < 1e-9) & self._problem.has_cut_out).any(axis=1, keepdims=True)
        room_m3h = change_m3h - np.minimum(self._doubt_m3h, MAX_DOUBT * change_m3h)
        beyond_m3h = np.nan_to_num(np.abs(flow_m3h - last_m3h)) - room_m3h
        return np.asarray(
            PER_EXCESS_IN_DOUBT * (at_cut_out * beyond_m3h.clip(0) / np.maximum(change_m3h, 1.0)).sum(axis=1)
        )

    def _weigh_level_doubt(self, step: int, batch: Batch, last_m3h: Floats, after: Step) -> Floats:
        """An error of the forecast moves the level within the step, and with it the pumps' flows."""
        problem = self._fine
        rules = problem.path_rules
        mean_error_m3 = self._doubt_m3h * self._plant.step_s / 3600 / 2
        moved = problem.simulator.advance(
            problem, step, batch._replace(volume_m3=batch.volume_m3 + mean_error_m3), True
        )
        flow_m3h, moved_m3h = (
            3600 * one.states.link_flow_m3s[:, : problem.network.pumps] @ rules.members
            for one in (after, moved)
        )
        room_m3h = np.minimum(rules.most_m3h - flow_m3h, flow_m3h - rules.least_m3h)
        room_m3h = np.fmin(room_m3h, rules.change_m3h - np.abs(flow_m3h - last_m3h))
        return np.asarray(PER_LIMIT_IN_DOUBT * (room_m3h < np.abs(moved_m3h - flow_m3h)).sum(axis=1))

    def expand(
        self, step: int, nodes: State, allowed: Bools, span_s: float, extra_m3s: Floats | float
    ) -> Children:
        """Always for a whole step, since these controllers are not asked again within one."""
        problem = self._fine if step < self._fine_steps else self._problem
        flows = problem.path_rules.flows
        choice, parent = np.nonzero(self._narrow_down(allowed, nodes.memory[:, flows]))
        settings = self._plant.choices.settings[choice]
        batch = Batch(settings, nodes.volume_m3[parent])
        after = problem.simulator.advance(problem, step, batch, True)
        memory, excess = problem.follow_rules(
            step,
            nodes.memory[parent],
            settings,
            after.states.link_flow_m3s,
            after.states.power_kw,
            after.volume_m3,
        )
        fill = problem.fill(after.volume_m3)
        penalty = PER_BREACH * (excess > 0).sum(axis=1) + PER_EXCESS * problem.path_rules.weigh(excess)
        penalty += PER_CROSSING * (np.abs(fill - fill.clip(0, 1)) > 1e-9).any(axis=1)
        penalty += self._weigh_doubt(nodes.memory[parent, flows], memory[:, flows], fill)
        if step < self._fine_steps and self._doubt_m3h and problem.case.rules.station_flows:
            penalty += self._weigh_level_doubt(step, batch, nodes.memory[parent, flows], after)
        penalty += PER_LATE_STEP * ((1 - memory[:, problem.path_rules.visited]) @ self._early[step])
        faulty = (after.states.faults > 0) | (after.peak_kw > problem.calendar.cap_kw[step])
        return Children(choice, parent, fill, after.states.power_kw, faulty, penalty, memory)

    def cost_to_go(self, boundary: int, children: Children) -> Floats:
        return self._values(boundary, self._plant.volume_m3(children.fill), children.memory)
