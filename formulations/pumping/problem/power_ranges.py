"""The extremes of a pump's power and efficiency, from the stationary points of its curves."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from formulations.common.arrays import Floats
from formulations.common.constants import GRAVITY_M_S2
from formulations.pumping.case.friction import fit_power_function
from formulations.pumping.case.pump import Pump
from formulations.pumping.hydraulics import newton
from formulations.pumping.problem.problem import Problem

Range = tuple[Floats, Floats]
TURNING_GRID = 100_001


def _find_stationary_flows(pump: Pump, above: Polynomial, below: Polynomial) -> list[float]:
    """Where, within the pump's range, a ratio of polynomials may have its extremes."""
    slope = (above.deriv() * below - above * below.deriv()).trim()
    (low, high) = pump.rated_range_m3s
    return [float(root.real) for root in np.asarray(slope.roots(), complex) if low < root.real < high]


@lru_cache(maxsize=256)
def _build_power_curve(pump: Pump) -> tuple[Floats, Floats, list[float]]:
    """Power is proportional to the ratio of two polynomials; the list holds its stationary points."""
    above = Polynomial(pump.power_kw_by_flow_m3s or [0])
    below = Polynomial([1])
    if pump.efficiency_pct_by_flow_m3s:
        above = Polynomial([0, *pump.head_coefficients])
        below = Polynomial(pump.efficiency_pct_by_flow_m3s)
    stationary = _find_stationary_flows(pump, above, below)
    return np.array(above.coef[::-1], float), np.array(below.coef[::-1], float), stationary


def _compute_lift_per_efficiency(pump: Pump, flow_m3s: Floats) -> Floats:
    """Head times flow over the efficiency in percent, which the power is proportional to."""
    flow_m3h = 3600 * flow_m3s
    points = pump.flow_m3h_head_m
    if points is None:
        lift = np.full(np.shape(flow_m3s), (pump.water_power_kw or 0.0) / pump.specific_weight_kn_m3)
    elif function := fit_power_function(points):
        lift = flow_m3s * (function[0] - function[1] * np.abs(flow_m3h) ** function[2])
    else:
        lift = flow_m3s * np.interp(flow_m3h, *np.transpose(points))
    flows_m3h, efficiency_pct = np.transpose(pump.flow_m3h_efficiency_pct or ())
    return np.asarray(lift / np.maximum(np.interp(flow_m3h, flows_m3h, np.minimum(efficiency_pct, 100)), 1))


@lru_cache(maxsize=256)
def _find_turning_flows(pump: Pump) -> list[float]:
    """The curves' points, and where the power turns between them. A fine grid leaves only a second-order error."""
    points_m3s = [
        flow / 3600 for flow, _ in (*(pump.flow_m3h_head_m or ()), *(pump.flow_m3h_efficiency_pct or ()))
    ]
    if pump.flow_m3h_head_m is None:
        return points_m3s
    grid_m3s = np.linspace(*pump.rated_range_m3s, TURNING_GRID)
    slopes = np.diff(_compute_lift_per_efficiency(pump, grid_m3s))
    return [*points_m3s, *grid_m3s[1:-1][slopes[:-1] * slopes[1:] <= 0]]


def find_power_range_kw(pump: Pump, factor: float, flow_m3s: Range) -> Range:
    """At speed 1."""
    if pump.flow_m3h_efficiency_pct:
        flows = np.array([*flow_m3s, *(np.clip(q, *flow_m3s) for q in _find_turning_flows(pump))])
        power_kw = factor * _compute_lift_per_efficiency(pump, flows)
    else:
        above, below, stationary = _build_power_curve(pump)
        flows = np.array([*flow_m3s, *(np.clip(q, *flow_m3s) for q in stationary)])
        power_kw = factor * np.polyval(above, flows) / np.polyval(below, flows)
    return power_kw.min(axis=0), power_kw.max(axis=0)


def find_pump_power_ranges_kw(problem: Problem) -> Floats:
    """By (pump, least or most): what a pump can draw at any flow and speed, or when it is off."""
    factors = problem.network.loss_terms[:, newton.POWER_FACTOR]
    ranges_kw = [
        find_power_range_kw(pump, pump.max_speed**3 * factor, tuple(np.array(pump.rated_range_m3s)))
        for pump, factor in zip(problem.case.pumps, factors, strict=False)
    ]
    return np.clip(ranges_kw, [-np.inf, 0], [0, np.inf])


def find_step_cost_ranges(problem: Problem) -> Floats:
    """By (least or most, step): what the pumps can cost, whatever they do. Priced water has no such limit."""
    network = problem.network
    prices = problem.cost_per_kw[:, network.tariff_of]
    own = prices - np.outer(
        problem.own_saving_per_kw * (problem.billing.site.spare_kw > 0), network.tariff_of == problem.market
    )
    costs = np.array([prices, own])[..., None] * find_pump_power_ranges_kw(problem)
    unlimited = np.inf if network.water_per_m3.any() else 0.0
    return np.array(
        [costs.min(axis=(0, 3)).sum(axis=1) - unlimited, costs.max(axis=(0, 3)).sum(axis=1) + unlimited]
    )


def find_best_efficiency(pump: Pump) -> float:
    """The highest share of the power drawn that reaches the water, at any speed; infinite if unknown."""
    low, high = pump.rated_range_m3s
    above = Polynomial(pump.efficiency_pct_by_flow_m3s or [0]) / 100
    below = Polynomial([1])
    if pump.power_kw_by_flow_m3s:
        above = GRAVITY_M_S2 * Polynomial([0, *pump.head_coefficients])
        below = Polynomial(pump.power_kw_by_flow_m3s)
        if pump.fixed_flow_m3h or find_power_range_kw(pump, 1, (np.array(low), np.array(high)))[0] <= 0:
            return np.inf
    flows = np.array([low, high, *_find_stationary_flows(pump, above, below)])
    return float(pump.drive_efficiency * (above(flows) / below(flows)).max())
