"""What every model shares: tanks, their limits, and the objectives.

Volumes are written as fills, 0 at a tank's lower limit and 1 at its upper one, which keeps the models well
scaled. Elements are indexed by their ids and steps from 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats, Ints
from formulations.common.stated_risk import make_parameter, write_values
from formulations.pumping.models.meters import add_licences, add_site_meter, assign_site_meter
from formulations.pumping.models.operation import (
    add_demand_charges,
    add_even_hours,
    add_level_visits,
    add_power_caps,
    add_station_flow_rules,
    assign_operation,
    list_supports_by_peak,
    make_relation,
)
from formulations.pumping.models.risk_premium import add_risk_premium, assign_risk_premium
from formulations.pumping.models.switching import add_switching_rules, assign_switching
from formulations.pumping.problem.dynamics import Trajectories, simulate
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.problem.switching import SwitchingRule, make_rule


class TankModel(ABC):
    """A Pyomo model with the tanks in it."""

    changed_by_user = False
    """If so, a schedule that the hydraulics accept may yet break a constraint of the model."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem = problem
        self.station_pumps: dict[str, list[int]] = {}
        """By each index of `station_flow_m3h`, if the model has that: the pumps whose flows it adds up."""
        self.tank_ids = [tank.id for tank in problem.case.tanks]
        self.range_m3 = problem.max_m3 - problem.min_m3
        self.model = model = pyo.ConcreteModel(name=name)
        model.steps = pyo.RangeSet(0, problem.steps - 1)
        model.tanks = pyo.Set(initialize=self.tank_ids)
        model.safety = pyo.Param(
            initialize=0.0, mutable=True, doc="the share of each range that is kept clear"
        )
        model.cuts = pyo.ConstraintList(doc="schedules that have been ruled out")
        self._add_tanks()

    def _add_tanks(self) -> None:
        problem = self.problem
        model = self.model
        ids = self.tank_ids
        levels_m = problem.network.level_m(np.array([problem.min_m3, problem.max_m3]))
        range_m = dict(zip(ids, (levels_m[1] - levels_m[0]).tolist(), strict=True))
        self.area_m2 = self.range_m3 / (levels_m[1] - levels_m[0])
        """By tank: its mean area, by which a margin in metres stands for a volume."""
        model.sides = pyo.Set(initialize=["low", "high"])
        model.limit = make_parameter(model.steps, model.tanks, model.sides, doc="as a fill")
        model.margin_m = make_parameter(
            model.steps, model.tanks, model.sides, doc="a quantile of the level's error"
        )
        self.set_limits(problem)
        model.fill = pyo.Var(model.steps, model.tanks, doc="at the end of the step")

        @model.Expression(model.steps, model.tanks)
        def volume_m3(model: Any, t: int, tank: str) -> Any:
            k = ids.index(tank)
            return float(problem.min_m3[k]) + float(self.range_m3[k]) * model.fill[t, tank]

        @model.Expression(model.steps, model.tanks)
        def level_m(model: Any, t: int, tank: str) -> Any:
            """Linear in the volume, with a kink at each row of the tank's table: max(x, 0) = (x + |x|) / 2."""
            levels, volumes = problem.network.storage_tables[ids.index(tank)]
            slopes = np.diff(levels) / np.diff(volumes)
            volume = model.volume_m3[t, tank]
            kinks = zip(volumes[1:-1].tolist(), np.diff(slopes).tolist(), strict=True)
            return (
                float(levels[0])
                + float(slopes[0]) * (volume - float(volumes[0]))
                + sum(change * (volume - at + abs(volume - at)) / 2 for at, change in kinks)
            )

        @model.Constraint(model.steps, model.tanks, model.sides)
        def level_limits(model: Any, t: int, tank: str, side: str) -> Any:
            """P(V[t] ≥ V_min) ≥ α and P(V[t] ≤ V_max) ≥ α, as margins; and the final-level rule at the end"""
            kept_clear = model.margin_m[t, tank, side] / range_m[tank] + model.safety
            if side == "low":
                return model.fill[t, tank] >= model.limit[t, tank, side] + kept_clear
            return model.fill[t, tank] <= model.limit[t, tank, side] - kept_clear

    def convert_margins_m(self, margins_m3: Floats) -> Floats:
        """From (side, step, tank) to the order of `margin_m`."""
        return np.asarray(np.moveaxis(margins_m3 / self.area_m2, 0, -1))

    def set_limits(self, problem: Problem) -> None:
        """Take over the level limits and margins of a problem that differs in those alone."""
        self.problem = problem
        outwards = np.array([-1, 1])[:, None, None] * (problem.margins_m3 + VOLUME_TOLERANCE_M3)
        limits = problem.fill(np.array([problem.low_m3, problem.high_m3]) + outwards)
        write_values(self.model.limit, np.moveaxis(limits, 0, -1))
        write_values(self.model.margin_m, self.convert_margins_m(problem.margins_m3))

    def fill_before(self, t: int, k: int) -> Any:
        if t:
            return self.model.fill[t - 1, self.tank_ids[k]]
        return float(self.problem.fill(self.problem.initial_m3)[k])

    def _add_tank_balance(self, network_inflow_m3s: Callable[[int, int], Any]) -> None:
        problem = self.problem
        model = self.model

        @model.Constraint(model.steps, model.tanks)
        def tank_balance(model: Any, t: int, tank: str) -> Any:
            """V[t] = V[t - 1] + Δt · (direct inflow - direct demand + inflow from the network)"""
            k = self.tank_ids.index(tank)
            inflow_m3s = float(problem.injection_m3s[t, k]) + network_inflow_m3s(t, k)
            fill_per_m3s = float(problem.step_s[t] / self.range_m3[k])
            return model.fill[t, tank] == self.fill_before(t, k) + fill_per_m3s * inflow_m3s

    def _add_objectives(
        self,
        power_kw: Callable[[int, int], Any],
        rules: Sequence[SwitchingRule],
        running: Callable[[int, SwitchingRule], Any],
    ) -> None:
        """`power_kw(t, meter)` is what one of the network's meters counts, and `running(t, rule)` a count of pumps."""
        problem = self.problem
        model = self.model
        tariffs = range(len(problem.network.tariffs))
        self._rules = rules
        add_switching_rules(model, problem, rules, running)
        model.total_power_kw = pyo.Expression(
            model.steps, rule=lambda _, t: sum(power_kw(t, j) for j in tariffs)
        )

        def cost_meters(meters: range) -> Any:
            return sum(float(problem.cost_per_kw[t, j]) * power_kw(t, j) for t in model.steps for j in meters)

        add_site_meter(model, problem, power_kw, relaxed=not isinstance(self, ScheduleModel))
        add_licences(model, problem, power_kw)

        @model.Expression()
        def energy_cost(model: Any) -> Any:
            """Σ_t Σ_tariff price[t] · Δt · power[t], less what the site's own surplus saves"""
            return cost_meters(tariffs) - model.own_saving

        @model.Expression()
        def water_cost(model: Any) -> Any:
            """Σ_t Σ_source price · Δt · drawn[t]"""
            return cost_meters(range(len(tariffs), problem.network.meters))

        add_risk_premium(model, problem, power_kw)
        add_demand_charges(model, problem, list_supports_by_peak(problem))
        add_power_caps(model, problem)
        add_station_flow_rules(model, problem, self._express_flow_m3h)
        add_level_visits(
            model,
            problem,
            lambda t, k, _: model.volume_m3[t, self.tank_ids[k]],
            relaxed=not isinstance(self, ScheduleModel),
        )
        add_even_hours(model, problem, lambda t, pump: running(t, make_rule(problem.case, [pump])))

        @model.Objective()
        def cost(model: Any) -> Any:
            """energy + water + starts + demand charges + any premium"""
            return (
                model.energy_cost
                + model.water_cost
                + model.start_cost
                + model.demand_charges
                + model.risk_premium
            )

        @model.Objective()
        def extremes(model: Any) -> Any:
            """Second to the cost: the fills that should be lowest, less those that should be highest."""
            weights = problem.extreme_weights * self.range_m3
            return sum(
                float(weights[t, k]) * model.fill[t, self.tank_ids[k]]
                for t, k in np.argwhere(weights).tolist()
            )

        model.extremes.deactivate()

    def _add_from_zones(
        self, output: Callable[[int, int, int], Any], weighted: Callable[[int, int, Ints], Any]
    ) -> None:
        """The tank balances and objectives of a model that chooses each zone's mode.

        `output(t, z, j)` is a zone's inflow to each of its tanks, and then its share of each meter.
        `weighted(t, z, by_mode)` is the value of the mode chosen.
        """
        problem = self.problem
        zones = list(enumerate(self.problem.zones))

        def inflow_m3s(t: int, k: int) -> Any:
            return sum(output(t, z, zone.tanks.index(k)) for z, zone in zones if k in zone.tanks)

        def power_kw(t: int, meter: int) -> Any:
            is_water = meter >= len(problem.network.tariffs)
            return sum(
                output(t, z, len(zone.tanks) + meter) for z, zone in zones if zone.switches or is_water
            )

        def count(t: int, rule: SwitchingRule) -> Any:
            by_zone = ((z, modes.running(rule)) for z, modes in enumerate(problem.modes))
            return sum(weighted(t, z, counts) for z, counts in by_zone if counts is not None)

        self._add_tank_balance(inflow_m3s)
        self._add_objectives(power_kw, problem.switching_rules, count)

    def assign(self, settings: Floats, keep_fixed: bool = True) -> None:
        """Give every variable the value that it has when the nonlinear hydraulics run this schedule."""
        problem = self.problem
        model = self.model
        run = simulate(problem, settings, details=True)
        fixed = []
        if self.changed_by_user and keep_fixed:
            fixed = [(v, v.value) for v in model.component_data_objects(pyo.Var) if v.fixed]
        for (t, k), fill in np.ndenumerate(problem.fill(run.volume_m3[0])):
            model.fill[t, self.tank_ids[k]].set_value(float(fill), skip_validation=True)
        assign_switching(model, self._rules, settings > 0)
        assign_operation(model, problem, run)
        assign_site_meter(model, problem, run)
        assign_risk_premium(model, problem, run.market_kwh[0])
        self._assign(settings, run)
        for variable, value in fixed:
            variable.set_value(value, skip_validation=True)

    def _express_flow_m3h(self, t: int, pumps: list[int]) -> Any:
        """The total flow of those pumps, in a model that has objectives."""
        raise NotImplementedError

    @abstractmethod
    def _assign(self, settings: Floats, run: Trajectories) -> None: ...

    def volumes_m3(self) -> Floats:
        """By (step, tank): those that the variables hold, and half full where they hold none."""
        fills = [[self.model.fill[t, tank].value for tank in self.tank_ids] for t in self.model.steps]
        return np.asarray(
            self.problem.min_m3 + np.nan_to_num(np.array(fills, float), nan=0.5) * self.range_m3
        )


class ScheduleModel(TankModel):
    """A model whose solutions are schedules, and the way between the two."""

    can_exclude = True
    """Whether the discrete choices settle the whole schedule, so that `exclude` rules out no other."""

    def pursue_extremes(self, most_cost: float) -> None:
        """Make the level extremes the objective, at no more than this cost."""
        model = self.model
        model.cost_limit = pyo.Constraint(expr=model.cost.expr <= most_cost)
        model.cost.deactivate()
        model.extremes.activate()

    def exclude(self, settings: Floats, steps: int) -> None:
        """Rule out every schedule whose first steps make the same discrete choices as this one."""
        self.model.cuts.add(
            make_relation(sum(self._express_differences(settings, t) for t in range(steps)) >= 1)
        )

    @abstractmethod
    def schedule(self) -> Floats:
        """The settings that the variables hold."""

    @abstractmethod
    def _express_differences(self, settings: Floats, t: int) -> Any:
        """An expression that is 0 if step t makes the same discrete choices, and 1 or more if not."""
