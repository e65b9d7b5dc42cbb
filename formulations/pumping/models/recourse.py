"""What the models with recourse share: a linear model of the tanks, in which each mode runs for a share of a step.

A moment is one step in one node of a scenario tree; an affine rule has one node. At moment i, which follows i⁻,

    Σ_m share[i, z, m] = 1                                     for each zone z
    fill[i] = fill[i⁻] + shift[i] + Σ_z Σ_m gain[i, z, m] · share[i, z, m] + slope[i] · (mid-step fill - its reference)
    margin[i] ≤ fill[i] ≤ 1 - margin[i]                         but for a shortfall, at a price

Gains and powers are those of the nonlinear hydraulics at reference levels. They are parameters, so that the model
can be linearised again about its own solution.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.pumping.chance.limits import mark_final_rules
from formulations.pumping.models.meters import OnMeter, add_licences, add_site_meter
from formulations.pumping.models.operation import (
    OfPumps,
    add_demand_charges,
    add_even_hours,
    add_level_visits,
    add_power_caps,
    add_station_flow_rules,
    list_supports_by_peak,
)
from formulations.pumping.models.switching import add_switching_rules
from formulations.pumping.problem.mode_effects import tabulate_modes
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.switching import SwitchingRule, make_rule

SIDES = ("low", "high")
RULE_SAFETY = 0.05  # of a limit on a flow or the power, since real levels and pumps differ from the model's
NUDGE_FILL = 0.02
STRAY_FILL = 0.1  # by how much a level commonly differs from its reference, within a step or in another run


class Moment(NamedTuple):
    node: str
    step: int
    before: int | None
    """The number of the moment that it follows."""
    probability: float
    shift_m3: Floats
    """By tank: what the errors add in this step."""


class RecourseModel(ABC):
    """A Pyomo model over some moments. A subclass adds the margins, and then calls `_add_limits_and_cost`."""

    def __init__(
        self,
        problem: Problem,
        name: str,
        moments: list[Moment],
        violation_price: float,
        whole_steps: bool = False,
    ) -> None:
        self.problem = problem
        self.moments = moments
        self.range_m3 = problem.max_m3 - problem.min_m3
        self.tank_ids = [tank.id for tank in problem.case.tanks]
        self.violation_price = violation_price
        self._supports = list_supports_by_peak(problem)
        self._ruled_pumps = np.flatnonzero(problem.path_rules.members.any(axis=1)).tolist()
        self._meters = [problem.market] * problem.has_site + problem.network.licence_meters.tolist()
        self.model = model = pyo.ConcreteModel(name=name)
        model.moments = pyo.RangeSet(0, len(moments) - 1)
        model.tanks = pyo.Set(initialize=self.tank_ids)
        model.modes = pyo.Set(
            initialize=[(z, m) for z, modes in enumerate(problem.modes) for m in range(len(modes))]
        )
        for parameter, axes in {
            "gain": (model.modes, model.tanks),
            "power_kw": (model.modes,),
            "mode_cost": (model.modes,),
            "usable": (model.modes,),
            "flow_m3h": (model.modes, self._ruled_pumps),
            "on_meter": (model.modes, self._meters),
            "reference_fill": (model.tanks,),
            "model_error": (model.tanks,),
            "slope": (model.tanks, model.tanks),
        }.items():
            model.add_component(parameter, pyo.Param(model.moments, *axes, mutable=True, default=0.0))
        model.share = pyo.Var(
            model.moments,
            model.modes,
            domain=pyo.Binary if whole_steps else pyo.NonNegativeReals,
            bounds=lambda _, i, z, m: (0, model.usable[i, z, m]),
            doc="of the step, for which zone z runs in mode m",
        )
        model.fill = pyo.Var(model.moments, model.tanks, doc="at the end of the step")
        model.shortfall = pyo.Var(
            model.moments, model.tanks, SIDES, domain=pyo.NonNegativeReals, doc="in fills"
        )
        self._add_balances()

    def list_modes_at(self, tank: str) -> list[tuple[int, int]]:
        """The modes of the zones that reach a tank."""
        k = self.tank_ids.index(tank)
        return [(z, m) for z, m in self.model.modes if k in self.problem.zones[z].tanks]

    def _express_fill_before(self, i: int, tank: str) -> Any:
        if (before := self.moments[i].before) is not None:
            return self.model.fill[before, tank]
        return float(self.problem.fill(self.problem.initial_m3)[self.tank_ids.index(tank)])

    def _add_balances(self) -> None:
        problem = self.problem
        model = self.model

        @model.Constraint(model.moments, range(len(problem.modes)))
        def shares_add_up(model: Any, i: int, z: int) -> Any:
            """Σ_m share[i, z, m] = 1"""
            return sum(model.share[i, z, m] for m in range(len(problem.modes[z]))) == 1

        @model.Expression(model.moments, model.tanks)
        def off_reference(model: Any, i: int, tank: str) -> Any:
            """The fill in the middle of the step, less that at which the gains were worked out."""
            return (self._express_fill_before(i, tank) + model.fill[i, tank]) / 2 - model.reference_fill[
                i, tank
            ]

        @model.Constraint(model.moments, model.tanks)
        def tank_balance(model: Any, i: int, tank: str) -> Any:
            """fill[i] = fill[i⁻] + direct flows + errors + Σ gain · share + Σ slope · (fill - reference)"""
            k = self.tank_ids.index(tank)
            _, step, _, _, shift_m3 = self.moments[i]
            given = float(
                (problem.step_s[step] * problem.injection_m3s[step, k] + shift_m3[k]) / self.range_m3[k]
            )
            pumped = sum(
                model.gain[i, z, m, tank] * model.share[i, z, m] for z, m in self.list_modes_at(tank)
            )
            felt = sum(model.slope[i, tank, other] * model.off_reference[i, other] for other in model.tanks)
            return model.fill[i, tank] == self._express_fill_before(i, tank) + given + pumped + felt

    @abstractmethod
    def _express_margin(self, i: int, k: int, side: int, final: bool) -> Any:
        """In fills, from one of a tank's limits or from its final-level rule."""

    def _express_share_spread(self, i: int, z: int, m: int) -> Any:
        """How far recourse may move a share."""
        return 0

    def _add_scenario(self, block: Any, along: Sequence[int]) -> None:
        """What belongs to a whole path of moments: the switching rules, the peaks and the operators' rules."""
        problem = self.problem
        model = self.model
        block.steps = pyo.RangeSet(0, problem.steps - 1)
        block.safety = pyo.Param(initialize=RULE_SAFETY, mutable=True)

        def add_up(t: int, by_mode: Callable[..., Any], of: Callable[..., Any]) -> Any:
            return sum(by_mode(along[t], z, m) * of(along[t], z, m) for z, m in model.modes)

        def share(*index: int) -> Any:
            return model.share[index]

        def count_running(t: int, rule: SwitchingRule) -> Any:
            counts = [modes.running(rule) for modes in problem.modes]
            return add_up(t, lambda _, z, m: 0 if (own := counts[z]) is None else int(own[m]), share)

        def weigh_flows(of: Callable[..., Any]) -> OfPumps:
            return lambda t, pumps: add_up(t, lambda *at: sum(model.flow_m3h[(*at, k)] for k in pumps), of)

        def read_meter(of: Callable[..., Any]) -> OnMeter:
            return lambda t, meter: add_up(t, lambda *at: model.on_meter[(*at, meter)], of)

        def express_volume_m3(t: int, k: int, side: int) -> Any:
            fill = model.fill[along[t], self.tank_ids[k]] + (2 * side - 1) * self._express_margin(
                along[t], k, side, False
            )
            return float(problem.min_m3[k]) + float(self.range_m3[k]) * fill

        @block.Expression(block.steps)
        def total_power_kw(_: Any, t: int) -> Any:
            """Σ_z Σ_m power · (share + its spread): the step's mean"""
            return add_up(
                t, lambda *at: model.power_kw[at], lambda *at: share(*at) + self._express_share_spread(*at)
            )

        # In closed loop a pump whose state is not given is off, and starts are counted as they happen.
        rules = [
            replace(rule, initially_on=rule.initially_on or 0, cyclic=False)
            for rule in problem.switching_rules
        ]
        add_switching_rules(block, problem, rules, count_running)
        add_demand_charges(block, problem, self._supports)
        add_power_caps(block, problem)
        add_site_meter(block, problem, read_meter(share), relaxed=True)
        add_licences(block, problem, read_meter(share), read_meter(self._express_share_spread))
        add_station_flow_rules(block, problem, weigh_flows(share), weigh_flows(self._express_share_spread))
        add_level_visits(block, problem, express_volume_m3, relaxed=False)
        add_even_hours(block, problem, lambda t, pump: count_running(t, make_rule(problem.case, [pump])))

    def _add_limits_and_cost(self, paths: Mapping[str, Sequence[int]]) -> None:
        """`paths` has each scenario's moments."""
        problem = self.problem
        model = self.model
        model.scenarios = pyo.Block(
            list(paths), rule=lambda block, leaf: self._add_scenario(block, paths[leaf])
        )
        ids = self.tank_ids
        final_fill = problem.fill(np.array([problem.final_min_m3, problem.final_max_m3]))
        limits = problem.fill(problem.calendar.limits_m3)
        last = [i for i, moment in enumerate(self.moments) if moment.step == problem.steps - 1]
        final_rules = [(ids[k], SIDES[side]) for side, k in np.argwhere(mark_final_rules(problem.case))]

        def keep_within(i: int, tank: str, side: str, limit: float, final: bool) -> Any:
            margin = self._express_margin(i, ids.index(tank), SIDES.index(side), final)
            room = model.fill[i, tank] - limit if side == "low" else limit - model.fill[i, tank]
            return room + model.shortfall[i, tank, side] >= margin + model.model_error[i, tank]

        @model.Constraint(model.moments, model.tanks, SIDES)
        def level_limits(model: Any, i: int, tank: str, side: str) -> Any:
            """room to the limit + shortfall ≥ margin + the linear model's own error"""
            return keep_within(
                i,
                tank,
                side,
                float(limits[SIDES.index(side), self.moments[i].step, ids.index(tank)]),
                final=False,
            )

        @model.Constraint(last, final_rules)
        def final_level(model: Any, i: int, tank: str, side: str) -> Any:
            """room to the final-level rule + shortfall ≥ its margin, if it has an alpha"""
            return keep_within(
                i, tank, side, float(final_fill[SIDES.index(side), ids.index(tank)]), final=True
            )

        @model.Expression(model.moments)
        def energy_cost(model: Any, i: int) -> Any:
            """Σ_z Σ_m the cost of a whole step · share"""
            return sum(model.mode_cost[i, z, m] * model.share[i, z, m] for z, m in model.modes)

        @model.Expression(model.moments)
        def shortfall_m3(model: Any, i: int) -> Any:
            """Σ_tanks range · shortfall"""
            ranges = zip(ids, self.range_m3.tolist(), strict=True)
            return sum(
                range_m3 * model.shortfall[i, tank, side] for tank, range_m3 in ranges for side in SIDES
            )

        @model.Expression()
        def expected_cost(model: Any) -> Any:
            """Σ_i probability[i] · energy cost[i] + starts + demand charges - what the site's surplus saves"""
            return self._express_mean(model.energy_cost) + sum(
                self.moments[paths[leaf][-1]].probability
                * (block.start_cost + block.demand_charges - block.own_saving)
                for leaf, block in model.scenarios.items()
            )

        @model.Expression()
        def expected_shortfall_m3(model: Any) -> Any:
            """Σ_i probability[i] · shortfall[i]"""
            return self._express_mean(model.shortfall_m3)

        @model.Objective()
        def cost(model: Any) -> Any:
            """expected cost + violation price · expected shortfall"""
            return model.expected_cost + self.violation_price * model.expected_shortfall_m3

    def _express_mean(self, by_moment: Any) -> Any:
        return sum(moment.probability * by_moment[i] for i, moment in enumerate(self.moments))

    def linearise(self, fill: Floats, shares: Sequence[Floats] | None = None) -> None:
        """Set the parameters for mid-step fills by (moment, tank). Slopes are those under `shares`, or none."""
        problem = self.problem
        model = self.model
        steps = [moment.step for moment in self.moments]
        self.reference = fill, shares
        self.effects = tabulate_modes(problem, steps, fill.clip(0, 1))
        for z, (gain, power_kw, usable, flow_m3h) in enumerate(self.effects):
            cost = np.einsum("imj,ij->im", power_kw, problem.cost_per_kw[steps])
            for (i, m), mode_cost in np.ndenumerate(cost):
                model.mode_cost[i, z, m] = float(mode_cost)
                model.power_kw[i, z, m] = float(problem.network.add_up_kw(power_kw[i, m]))
                for meter in self._meters:
                    model.on_meter[i, z, m, meter] = float(power_kw[i, m, meter])
                model.usable[i, z, m] = int(usable[i, m])
                for pump in self._ruled_pumps:
                    model.flow_m3h[i, z, m, pump] = float(flow_m3h[i, m, pump])
                for k in problem.zones[z].tanks:
                    model.gain[i, z, m, self.tank_ids[k]] = float(gain[i, m, k])
        for other, name in enumerate(self.tank_ids):
            slope = (
                np.zeros(fill.shape) if shares is None else self._find_slope(fill.clip(0, 1), shares, other)
            )
            for (i, k), value in np.ndenumerate(slope):
                model.slope[i, self.tank_ids[k], name] = float(value)
                model.reference_fill[i, self.tank_ids[k]] = float(fill[i, k])
        for (i, k), error in np.ndenumerate(self._estimate_model_error(fill.clip(0, 1))):
            model.model_error[i, self.tank_ids[k]] = float(error)

    def _estimate_model_error(self, fill: Floats) -> Floats:
        """By (moment, tank): how much a step's gain can differ, since real levels stray from the reference."""
        steps = [moment.step for moment in self.moments]
        error = np.zeros(fill.shape)
        # One tank at a time, since two that stray alike leave the lift between them as it is.
        for stray in np.eye(fill.shape[1])[:, None] * np.where(fill < 0.5, STRAY_FILL, -STRAY_FILL):
            strayed = tabulate_modes(self.problem, steps, fill + stray)
            for before, after in zip(self.effects, strayed, strict=True):
                error += np.abs(after.gain - before.gain).max(axis=1)
        return error

    def _find_slope(self, fill: Floats, shares: Sequence[Floats], tank: int) -> Floats:
        """By (moment, tank): how the gains change with one tank's fill."""
        nudge = np.where(fill[:, [tank]] < 0.5, NUDGE_FILL, -NUDGE_FILL)
        steps = [moment.step for moment in self.moments]
        nudged = tabulate_modes(self.problem, steps, fill + nudge * np.eye(fill.shape[1])[tank])
        changes = (after.gain - before.gain for before, after in zip(self.effects, nudged, strict=True))
        by_zone = [
            np.einsum("imk,im->ik", change, share) for change, share in zip(changes, shares, strict=True)
        ]
        return np.asarray(np.sum(by_zone, axis=0) / nudge)

    def read_fills(self) -> tuple[Floats, Floats]:
        """By (moment, tank): the fills that the variables hold for the start of each step, and for its end."""
        model = self.model
        before = [
            [pyo.value(self._express_fill_before(i, tank)) for tank in model.tanks] for i in model.moments
        ]
        return np.array(before), np.array(
            [[model.fill[i, tank].value for tank in model.tanks] for i in model.moments]
        )

    def read_shares(self) -> list[Floats]:
        """For each zone, by (moment, mode)."""
        model = self.model
        return [
            np.array([[model.share[i, z, m].value for m in range(len(modes))] for i in model.moments], float)
            for z, modes in enumerate(self.problem.modes)
        ]
