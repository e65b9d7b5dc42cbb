"""The papers' deterministic equivalent in full, as a mixed-integer nonlinear programme.

Each pump, gate and check valve has a binary `on`; speeds and openings are continuous. The block `envelopes`
adds nothing to the physics. It restates what the physics implies as linear inequalities, without which a
solver's relaxations would be too weak to use.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.pumping.case.links import SETTING_DECIMALS
from formulations.pumping.hydraulics.newton import FLOW_TOLERANCE_M3S
from formulations.pumping.models.base import ScheduleModel
from formulations.pumping.models.envelopes import add_energy_balances, add_mode_envelopes
from formulations.pumping.models.pipework import add_pipework
from formulations.pumping.models.pumps import add_pumps, assign_pumps, express_meter
from formulations.pumping.models.ranges import Ranges
from formulations.pumping.problem.dynamics import Trajectories
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.switching import SwitchingRule, list_stated_rules, make_rule


class MinlpModel(ScheduleModel):
    def __init__(self, problem: Problem, envelopes: bool = True) -> None:
        """Without `envelopes`, the bounds on flows and heads rest on the laws alone, too."""
        super().__init__(problem, "pump schedule")
        model = self.model
        case = problem.case
        network = problem.network
        self._ids = ids = [link.id for link in case.links]
        self.can_exclude = not network.adjustable.any()
        self._ranges = Ranges(problem, envelopes)
        self._add_controls()
        add_pumps(model, problem, self._ranges)
        add_pipework(model, problem, self._ranges)
        self._add_tank_balance(lambda t, k: model.net_inflow_m3s[t, self.tank_ids[k]])

        def running(t: int, rule: SwitchingRule) -> Any:
            return sum(model.on[t, ids[pump]] for pump in rule.pumps)

        rules = [rule for rule in list_stated_rules(case) if rule.binds(problem.step_s[0])]
        self._add_objectives(partial(express_meter, model, problem, range(len(ids))), rules, running)
        model.envelopes = pyo.Block()
        self._choice = add_mode_envelopes(model.envelopes, self, self._ranges)
        add_energy_balances(model.envelopes, self, self._ranges)

    def _express_flow_m3h(self, t: int, pumps: list[int]) -> Any:
        return 3600 * sum(self.model.flow_m3s[t, self._ids[pump]] for pump in pumps)

    def _add_controls(self) -> None:
        problem = self.problem
        model = self.model
        network = self.problem.network
        ids = self._ids
        closable = np.r_[network.closable, network.one_way[network.switches :]]
        index = {name: k for k, name in enumerate(ids)}
        switches = ids[: network.switches]
        model.links = pyo.Set(initialize=ids)
        model.closable = pyo.Set(initialize=[ids[k] for k in np.flatnonzero(closable)])
        model.on = pyo.Var(model.steps, model.closable, domain=pyo.Binary, doc="1 if running or open")
        model.adjusted = pyo.Var(
            model.steps,
            [ids[k] for k in np.flatnonzero(network.adjustable)],
            bounds=lambda _, t, name: tuple(network.setting_range[index[name]].tolist()),
        )

        def flow_range_m3s(_: Any, t: int, name: str) -> tuple[float, float]:
            low, high = self._ranges.flow_m3s[t, index[name]].tolist()
            may_shut = index[name] < network.switches and closable[index[name]]
            return (min(low, 0.0), max(high, 0.0)) if may_shut else (low, high)

        model.flow_m3s = pyo.Var(model.steps, model.links, bounds=flow_range_m3s)

        @model.Expression(model.steps, switches)
        def setting(model: Any, t: int, name: str) -> Any:
            """A pump's relative speed, or a valve's opening."""
            fixed = float(network.setting_range[index[name], 1])
            return model.adjusted[t, name] if network.adjustable[index[name]] else fixed

        @model.Constraint([(t, switches[k]) for t, k in np.argwhere(~problem.in_service).tolist()])
        def out_of_service(model: Any, t: int, pump: str) -> Any:
            """on = 0"""
            return model.on[t, pump] == 0

        @model.Constraint(model.steps, range(len(problem.case.rules.conditions)))
        def conditions(model: Any, t: int, number: int) -> Any:
            """at_least ≤ Σ weight · on ≤ at_most"""
            condition = problem.case.rules.conditions[number]
            total = sum(weight * model.on[t, name] for name, weight in condition.weights.items())
            return condition.at_least, total, condition.at_most

    def break_symmetry(self) -> None:
        """Number the running pumps of a pool first, where no rule tells them apart. That loses no cost."""
        problem = self.problem
        model = self.model
        alike = [p.switches for p in problem.pools if p.switches[0] < problem.network.pumps]
        pairs = [
            (self._ids[first], self._ids[second])
            for pumps in alike
            if not make_rule(problem.case, pumps).binds(problem.step_s[0])
            for first, second in pairwise(pumps)
        ]

        @model.Constraint(model.steps, pairs)
        def pump_order(model: Any, t: int, first: str, second: str) -> Any:
            """on[first] ≥ on[second]"""
            return model.on[t, first] >= model.on[t, second]

    def scheduled_binaries(self) -> list[Any]:
        """Those of pumps and gates. The check valves' follow from them."""
        names = [self._ids[k] for k in np.flatnonzero(self.problem.network.closable)]
        return [self.model.on[t, name] for t in self.model.steps for name in names]

    def schedule(self) -> Floats:
        model = self.model
        network = self.problem.network
        switches = self._ids[: network.switches]
        # A solver leaves no value in a variable that no constraint holds.
        values = np.array(
            [[pyo.value(model.setting[t, k], exception=False) or 0.0 for k in switches] for t in model.steps]
        )
        on = [
            [k not in model.closable or (model.on[t, k].value or 0) > 0.5 for k in switches]
            for t in model.steps
        ]
        return np.asarray(values.round(SETTING_DECIMALS).clip(*network.setting_range.T) * on)

    def _assign(self, settings: Floats, run: Trajectories) -> None:
        problem = self.problem
        model = self.model
        network = self.problem.network
        ids = self._ids
        for t, states in enumerate(run.states):
            flow_m3s = states.link_flow_m3s[0]
            head_m = np.nan_to_num(states.node_head_m[0], nan=self._ranges.idle_head_m)
            free, _ = network.logic.valve_limits(settings[t] > 0, network.one_way, network.stated_range_m3s)
            on = np.r_[settings[t] > 0, (~free | (flow_m3s > FLOW_TOLERANCE_M3S))[network.switches :]]
            flow_m3s = np.where(network.one_way, np.maximum(flow_m3s, 0), flow_m3s)
            for k, name in enumerate(ids):
                start, end = network.ends[k]
                model.flow_m3s[t, name].set_value(float(flow_m3s[k]), skip_validation=True)
                model.drop_m[t, name].set_value(float(head_m[start] - head_m[end]), skip_validation=True)
                if name in model.closable:
                    model.on[t, name].value = int(on[k])
                if (t, name) in model.adjusted:
                    model.adjusted[t, name].value = float(settings[t, k] or network.setting_range[k, 1])
            assign_pumps(model, problem, t, settings[t], flow_m3s)
        for key, held in model.held_m.items():
            held.set_value(model.drop_m[key].value - pyo.value(model.own_drop_m[key]), skip_validation=True)
        self._choice.assign(settings, run.volume_m3[0])

    def _express_differences(self, settings: Floats, t: int) -> Any:
        on = (
            (self.model.on[t, self._ids[k]], settings[t, k])
            for k in np.flatnonzero(self.problem.network.closable)
        )
        return sum(1 - variable if setting else variable for variable, setting in on)
