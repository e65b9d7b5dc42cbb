"""The problem of one design as a Pyomo model: (4.12)."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.stated_risk import StatedMargins, add_alpha, make_parameter, write_values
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

    model.mean_air_c = make_parameter(model.periods, doc="in the period")
    model.air_margin_c = make_parameter(model.periods, doc="how much colder the air is taken to be")
    model.demand_margin_m3h = make_parameter(model.periods, doc="how much lower the flow is taken to be")
    write_values(model.mean_air_c, periods.air_c)
    write_values(model.demand_margin_m3h, -subproblem.shift_m3h)
    model.warm_enough = pyo.ConstraintList(
        doc="t_end(Q - demand margin, source + Δt, air - air margin) ≥ target, and no joint freezes"
    )
    for p in model.periods:
        *joints_c, end_c = thermal.compute_outlets_c(
            subproblem.main,
            model.flow_m3h[p] - model.demand_margin_m3h[p],
            model.preheat_c[p] + float(periods.source_c[p]),
            model.mean_air_c[p] - model.air_margin_c[p],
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


def state_risk(model: Any, subproblem: OperatingProblem) -> tuple[StatedMargins, StatedMargins]:
    """The margins of the air and of the demand, in the model of a whole year."""
    year = subproblem.year
    periods, climate = year.periods, year.climate
    add_alpha(model, year.case.risk.alpha)
    model.air_sd_c = make_parameter(model.periods, doc="of the month's air temperature")
    model.demand_sd_m3h = make_parameter(model.periods, doc="of the month's demand")
    write_values(model.mean_air_c, periods.air_c)
    air_sd_c, demand_sd_m3h = (
        climate.air_sd_c * ~periods.critical,
        climate.demand_sd_share * periods.demand_m3h * ~periods.critical,
    )
    return (
        StatedMargins(
            model.air_margin_c, periods.air_c - subproblem.periods.air_c, model.air_sd_c, np.asarray(air_sd_c)
        ),
        StatedMargins(
            model.demand_margin_m3h, -subproblem.shift_m3h, model.demand_sd_m3h, np.asarray(demand_sd_m3h)
        ),
    )
