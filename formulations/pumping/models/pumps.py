"""The pumps of the nonlinear model. Numbers in brackets are those of the sewage paper's equations.

A pump's curves are read at its rated flow u = flow / speed. It keeps an operating point while it is off, so
that no curve is ever read outside its range; its flow and power are then zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.common.constants import GRAVITY_M_S2
from formulations.pumping.case.pump import MIN_EFFICIENCY_PCT
from formulations.pumping.models.ranges import HEAD_SLACK_M, Ranges
from formulations.pumping.problem.power_ranges import find_pump_power_ranges_kw
from formulations.pumping.problem.problem import Problem


def express_polynomial(coefficients: Sequence[float], x: Any) -> Any:
    return sum(c * x**power if power else c for power, c in enumerate(coefficients) if c)


def express_meter(model: Any, problem: Problem, links: Sequence[int], t: int, meter: int) -> Any:
    """Through those links: the power on a tariff in kW, or the flow from a source in m3/h."""
    network = problem.network
    ids = [link.id for link in problem.case.links]
    if meter < len(network.tariffs):
        pumps = np.flatnonzero(network.tariff_of == meter).tolist()
        return sum(model.power_kw[t, ids[k]] for k in pumps if k in links)
    signs = network.draws[:, meter - len(network.tariffs)].tolist()
    return 3600 * sum(signs[k] * model.flow_m3s[t, ids[k]] for k in links if signs[k])


def add_pumps(model: Any, problem: Problem, ranges: Ranges) -> None:
    network = problem.network
    pumps = {pump.id: pump for pump in problem.case.pumps}
    index = {name: p for p, name in enumerate(pumps)}
    power_ranges_kw = find_pump_power_ranges_kw(problem).tolist()
    with_efficiency = [name for name, pump in pumps.items() if pump.efficiency_pct_by_flow_m3s]

    def rated_range_m3s(_: Any, t: int, name: str) -> tuple[float, float]:
        p = index[name]
        low, high = (ranges.flow_m3s[t, p] / network.setting_range[p, ::-1]).clip(*network.rated_range_m3s[p])
        return float(low), float(high)

    def lift_range_m(_: Any, t: int, name: str) -> tuple[float, float]:
        pump = pumps[name]
        (low, high) = rated_range_m3s(_, t, name)
        head_m = [express_polynomial(pump.head_coefficients, flow) for flow in (high, low)]  # the curve falls
        return head_m[0] * pump.min_speed**2 - HEAD_SLACK_M, head_m[1] * pump.max_speed**2 + HEAD_SLACK_M

    model.pumps = pyo.Set(initialize=list(pumps))
    model.rated_flow_m3s = pyo.Var(model.steps, model.pumps, bounds=rated_range_m3s)
    model.lift_m = pyo.Var(model.steps, model.pumps, bounds=lift_range_m)
    model.efficiency_pct = pyo.Var(model.steps, with_efficiency, bounds=(MIN_EFFICIENCY_PCT / 2, 101))
    model.running_power_kw, model.power_kw = (
        pyo.Var(model.steps, model.pumps, bounds=lambda _, t, name: tuple(power_ranges_kw[index[name]]))
        for _ in range(2)
    )

    @model.Constraint(model.steps, model.pumps)
    def pump_flow(model: Any, t: int, p: str) -> Any:
        """q = on · speed · u"""
        return model.flow_m3s[t, p] == model.on[t, p] * model.setting[t, p] * model.rated_flow_m3s[t, p]

    @model.Constraint(model.steps, model.pumps)
    def pump_head(model: Any, t: int, p: str) -> Any:
        """lift = speed² · (a0 + a1 u + a2 u²)   (17)"""
        head_m = express_polynomial(pumps[p].head_coefficients, model.rated_flow_m3s[t, p])
        return model.lift_m[t, p] == model.setting[t, p] ** 2 * head_m

    @model.Constraint(model.steps, with_efficiency)
    def pump_efficiency(model: Any, t: int, p: str) -> Any:
        """η = d0 + d1 u + d2 u² + d3 u³   (18)"""
        curve = pumps[p].efficiency_pct_by_flow_m3s or ()
        return model.efficiency_pct[t, p] == express_polynomial(curve, model.rated_flow_m3s[t, p])

    @model.Constraint(model.steps, model.pumps)
    def pump_power(model: Any, t: int, p: str) -> Any:
        """N = 9.81 · lift · speed · u / (drive efficiency · η)   (19),  or speed³ · P(u) / drive efficiency"""
        shaft_kw = pumps[p].drive_efficiency * model.running_power_kw[t, p]
        speed = model.setting[t, p]
        rated_m3s = model.rated_flow_m3s[t, p]
        if curve := pumps[p].power_kw_by_flow_m3s:
            return shaft_kw == speed**3 * express_polynomial(curve, rated_m3s)
        return (
            shaft_kw * model.efficiency_pct[t, p] / 100
            == GRAVITY_M_S2 * model.lift_m[t, p] * speed * rated_m3s
        )

    @model.Constraint(model.steps, model.pumps)
    def power_drawn(model: Any, t: int, p: str) -> Any:
        """power = on · N"""
        return model.power_kw[t, p] == model.on[t, p] * model.running_power_kw[t, p]

    @model.Constraint(
        model.steps, [name for name, pump in pumps.items() if not pump.fixed_flow_m3h], ["low", "high"]
    )
    def working_range(model: Any, t: int, p: str, side: str) -> Any:
        """u lies where the head curve falls and is positive, and the efficiency is 1% or more"""
        low, high = pumps[p].rated_range_m3s
        if side == "low":
            return model.rated_flow_m3s[t, p] >= low + model.safety * (high - low)
        return model.rated_flow_m3s[t, p] <= high - model.safety * (high - low)


def assign_pumps(model: Any, problem: Problem, t: int, settings: Floats, flow_m3s: Floats) -> None:
    """Once `on` and `setting` have their values."""
    for p, pump in enumerate(problem.case.pumps):
        key = t, pump.id
        speed = pyo.value(model.setting[key])
        rated = model.rated_flow_m3s[key]
        rated_m3s = (
            float(np.clip(flow_m3s[p] / speed, *rated.bounds)) if settings[p] else sum(rated.bounds) / 2
        )
        lift_m = speed**2 * express_polynomial(pump.head_coefficients, rated_m3s)
        shaft_kw = speed**3 * express_polynomial(pump.power_kw_by_flow_m3s or (), rated_m3s)
        if pump.efficiency_pct_by_flow_m3s:
            efficiency_pct = express_polynomial(pump.efficiency_pct_by_flow_m3s, rated_m3s)
            model.efficiency_pct[key].value = efficiency_pct
            shaft_kw = GRAVITY_M_S2 * lift_m * speed * rated_m3s * 100 / efficiency_pct
        running_kw = shaft_kw / pump.drive_efficiency
        for variable, value in (
            (rated, rated_m3s),
            (model.lift_m[key], lift_m),
            (model.running_power_kw[key], running_kw),
            (model.power_kw[key], running_kw if settings[p] else 0.0),
        ):
            variable.set_value(value, skip_validation=True)
