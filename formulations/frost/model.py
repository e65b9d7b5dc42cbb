"""The problem of one design as a Pyomo model: (4.12)."""

from typing import Any

import pyomo.environ as pyo

from formulations.frost import thermal
from formulations.frost.problem import OperatingProblem

BLEND_M_S = 1e-3

# Ipopt needs derivatives, so the two friction laws of steel are blended where they meet.
SMOOTH = thermal.Maths(pyo.exp, lambda excess: (1 + pyo.tanh(excess / BLEND_M_S)) / 2)


def build_protection_model(subproblem: OperatingProblem) -> Any:
    """It starts from the middle of every range, and so owes nothing to any other solver."""
    periods = subproblem.periods
    model = pyo.ConcreteModel("frost protection")
    model.periods = pyo.RangeSet(0, len(periods) - 1)
    ranges_m3h = list(zip(subproblem.low_m3h.tolist(), subproblem.high_m3h.tolist(), strict=True))
    model.flow_m3h = pyo.Var(model.periods, bounds=lambda _, p: ranges_m3h[p])
    model.preheat_c = pyo.Var(model.periods, bounds=lambda _, p: (0, subproblem.most_preheat_c[p]))
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(float(variable.lb + variable.ub) / 2)
        variable.fixed = variable.lb == variable.ub

    model.warm_enough = pyo.ConstraintList(doc="t_end(Q, source + Δt) ≥ target, and no joint freezes")
    for p in model.periods:
        *joints_c, end_c = thermal.compute_outlets_c(
            subproblem.main,
            model.flow_m3h[p] + float(subproblem.shift_m3h[p]),
            model.preheat_c[p] + float(periods.source_c[p]),
            float(periods.air_c[p]),
            float(periods.wind_m_s[p]),
            SMOOTH,
        )
        model.warm_enough.add(end_c >= float(periods.target_c[p]))
        for joint_c in joints_c:
            model.warm_enough.add(joint_c >= thermal.FREEZING_C)

    def cost_per_hour(p: int) -> Any:
        flow_m3h = model.flow_m3h[p]
        supplied_m3h = float(min(periods.demand_m3h[p], subproblem.low_m3h[p]))
        return subproblem.year.cost_per_hour(flow_m3h - supplied_m3h, flow_m3h, model.preheat_c[p])

    model.running_cost = pyo.Objective(
        expr=sum(float(periods.hours[p]) * cost_per_hour(p) for p in model.periods)
    )
    return model
