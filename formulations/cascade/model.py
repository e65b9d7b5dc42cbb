"""The cascade's linear programme. Elements are indexed by their ids, and steps from 0.

A delivery is the request plus `over` less `under`, which makes its absolute deviation linear.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.cascade.case import SPILLWAY
from formulations.cascade.problem import Cascade, CascadeLimits, CascadeOperation
from formulations.common.arrays import Floats
from formulations.common.stated_risk import add_alpha, make_parameter


def _make_variables(elements: Any, steps: Any, limits: Floats, doc: str) -> Any:
    """Bounded by limits that are indexed by (lower or upper, element, step)."""
    pairs = dict(zip(elements, np.moveaxis(limits, 0, -1).tolist(), strict=True))
    return pyo.Var(elements, steps, bounds=lambda _, name, t: tuple(pairs[name][t]), doc=doc)


def _sum_weighted(variables: Any, weights: Floats) -> Any:
    terms = zip(weights.ravel().tolist(), variables.values(), strict=True)
    return pyo.quicksum(weight * variable for weight, variable in terms if weight)


class CascadeModel:
    def __init__(self, cascade: Cascade, limits: CascadeLimits, elastic: bool = False) -> None:
        """An `elastic` model lets the volumes leave their limits, and minimises by how much."""
        self._cascade = cascade
        self._elastic = elastic
        self.model = model = pyo.ConcreteModel(name="cascade")
        model.steps = pyo.RangeSet(0, cascade.steps - 1)
        model.sections = pyo.Set(initialize=cascade.section_ids)
        model.structures = pyo.Set(initialize=cascade.structure_ids)
        model.consumers = pyo.Set(initialize=cascade.consumer_ids)
        beyond_m3s = limits.delivery_m3s - cascade.request_m3s
        model.flow_m3s = _make_variables(model.structures, model.steps, limits.flow_m3s, "into the section")
        model.over_m3s = _make_variables(
            model.consumers, model.steps, np.maximum(beyond_m3s, 0), "the request"
        )
        model.under_m3s = _make_variables(
            model.consumers, model.steps, np.maximum(-beyond_m3s[::-1], 0), "the request"
        )
        model.volume_m3 = _make_variables(
            model.sections, model.steps, limits.volume_m3, "at the end of the step"
        )
        if elastic:
            model.missing_m3 = pyo.Var(model.sections, model.steps, bounds=(0, None))
            model.excess_m3 = pyo.Var(model.sections, model.steps, bounds=(0, None))
            model.cost = pyo.Objective(
                expr=pyo.quicksum([*model.missing_m3.values(), *model.excess_m3.values()])
            )
        else:
            self._add_objectives()
        self._add_balance()
        self._add_source_total()

    def add_chance_constraints(self, alpha: float) -> None:
        """For a model that was built within the bare limits. Its parameters start at zero."""
        cascade = self._cascade
        model = self.model
        ids = cascade.section_ids
        storage_m3 = dict(zip(ids, cascade.storage_m3.T.tolist(), strict=True))
        add_alpha(model, alpha)
        model.volume_sd_m3 = make_parameter(model.sections, model.steps, doc="by the errors of the requests")
        model.margin_m3 = make_parameter(
            model.sections, model.steps, ["low", "high"], doc="a quantile of that error"
        )
        model.least_final_m3 = make_parameter(model.sections, doc="with any margin")
        model.most_intake_m3s = make_parameter(model.steps, doc="what the source has, less its margin")

        @model.Constraint(model.sections, model.steps, ["low", "high"])
        def volume_limits(model: Any, section: str, t: int, side: str) -> Any:
            """P(V_min ≤ V[t]) ≥ α and P(V[t] ≤ V_max) ≥ α, as V_min + margin ≤ V[t] ≤ V_max - margin"""
            volume_m3, margin_m3 = model.volume_m3[section, t], model.margin_m3[section, t, side]
            low_m3, high_m3 = storage_m3[section]
            return volume_m3 >= low_m3 + margin_m3 if side == "low" else volume_m3 <= high_m3 - margin_m3

        @model.Constraint(model.sections)
        def final_volume(model: Any, section: str) -> Any:
            """V[T] ≥ the least final volume + margin"""
            return model.volume_m3[section, cascade.steps - 1] >= model.least_final_m3[section]

        @model.Constraint(model.steps if cascade.case.source.available_m3s is not None else [])
        def source_limit(model: Any, t: int) -> Any:
            """Q[1] ≤ what is available - margin"""
            return model.flow_m3s[ids[0], t] <= model.most_intake_m3s[t]

    def _express_volume_m3(self, section: str, t: int) -> Any:
        model = self.model
        if self._elastic:
            return model.volume_m3[section, t] - model.missing_m3[section, t] + model.excess_m3[section, t]
        return model.volume_m3[section, t]

    def _add_balance(self) -> None:
        cascade = self._cascade
        ids = self._cascade.section_ids
        following = dict(zip(ids, [*ids[1:], SPILLWAY], strict=True))
        initial_m3 = dict(zip(ids, cascade.initial_m3.tolist(), strict=True))
        taken_m3s = cascade.drain_m3s.copy()
        np.add.at(taken_m3s, cascade.section_of, cascade.request_m3s)
        taken = dict(zip(ids, taken_m3s.tolist(), strict=True))
        served = defaultdict(list)
        for consumer in cascade.case.consumers:
            served[consumer.section].append(consumer.id)

        @self.model.Constraint(self.model.sections, self.model.steps)
        def balance(model: Any, section: str, t: int) -> Any:
            """Q[i] - Q[i + 1] - Σ q - loss = (V[t] - V[t - 1]) / Δt; as printed, with N[0] and V[0] instead"""
            before_m3 = (
                self._express_volume_m3(section, t - 1) if t and cascade.accumulates else initial_m3[section]
            )
            net_m3s = model.flow_m3s[section, t] - model.flow_m3s[following[section], t]
            for consumer in served[section]:
                net_m3s += model.under_m3s[consumer, t] - model.over_m3s[consumer, t]
            return (
                net_m3s - (self._express_volume_m3(section, t) - before_m3) / cascade.step_s
                == taken[section][t]
            )

    def _add_source_total(self) -> None:
        cascade = self._cascade
        total_m3 = self._cascade.case.source.total_m3
        if total_m3 is None:
            return

        @self.model.Constraint()
        def source_total(model: Any) -> Any:
            """Σ_t Q[1] Δt ≤ total"""
            intake_m3s = sum(model.flow_m3s[cascade.section_ids[0], t] for t in model.steps)
            return intake_m3s <= total_m3 / cascade.step_s

    def _add_objectives(self) -> None:
        cascade = self._cascade
        model = self.model

        @model.Objective()
        def cost(model: Any) -> Any:
            """Σ_t Δt (Σ c |q - request| + c_spill Q_spill + Σ price · energy · Q)"""
            pumping = np.outer(cascade.energy_kwh_per_m3, cascade.price_per_kwh)
            by_flow = np.vstack([pumping, np.full(cascade.steps, cascade.case.spillway.price_per_m3)])
            by_deviation = cascade.step_s * cascade.deviation_price.repeat(cascade.steps)
            return (
                _sum_weighted(model.flow_m3s, cascade.step_s * by_flow)
                + _sum_weighted(model.over_m3s, by_deviation)
                + _sum_weighted(model.under_m3s, by_deviation)
            )

        @model.Objective()
        def tie_break(model: Any) -> Any:
            """Σ Q + Σ w V / Δt: move and hold the least water. w rises from 1 to 2, so it waits upstream"""
            weights = np.linspace(1, 2, len(cascade.section_ids)).repeat(cascade.steps) / cascade.step_s
            return pyo.quicksum(model.flow_m3s.values()) + _sum_weighted(model.volume_m3, weights)

        model.tie_break.deactivate()

    def _read_values(self, variables: Any, ids: Sequence[str]) -> Floats:
        return np.reshape([variable.value for variable in variables.values()], (len(ids), -1))

    def operation(self) -> CascadeOperation:
        """What the variables now hold."""
        cascade = self._cascade
        model = self.model
        over, under = (self._read_values(v, cascade.consumer_ids) for v in (model.over_m3s, model.under_m3s))
        return CascadeOperation(
            self._read_values(model.flow_m3s, cascade.structure_ids), cascade.request_m3s + over - under
        )
