"""What an algebraic model states in place of a problem that only the evaluator can simulate.

The stand-in has one steady state a step, and for `minlp` polynomial laws. The problem itself still judges a schedule.
"""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from formulations.common.arrays import Floats
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import explain_need_of_epanet

CLEARANCE_SHARE = 2e-3  # of a tank's range, since EPANET closes a tank that touches a limit
SAMPLED_STATES = 48  # of each mode
EMPIRICAL_PUMP_KEYS = {
    "flow_m3h_head_m",
    "water_power_kw",
    "flow_m3h_efficiency_pct",
    "power_kw_by_flow_m3s",
    "specific_weight_kn_m3",
    "drive_efficiency",
}
SHARED_PIPE_KEYS = {"id", "from_node", "to_node", "min_flow_m3h", "max_flow_m3h", "check_valve"}
FITTED_NOTE = "minlp has polynomials fitted to the pipes' and pumps' laws, so nothing is proved."


def explain_lack_of_stand_in(problem: Problem) -> str | None:
    if problem.zones:
        return None
    reasons = explain_need_of_epanet(problem.case) or ["pumps that stay on the file's controls"]
    return f"only EPANET simulates {reasons[0]}"


def _sample_operating_points(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Flows and drops of head by (state, link), and powers by (state, pump), over all modes that work."""
    network = problem.network
    rng = np.random.default_rng(0)
    steps = rng.integers(problem.steps, size=SAMPLED_STATES)
    volume_m3 = rng.uniform(problem.min_m3, problem.max_m3, (SAMPLED_STATES, network.tanks))
    fixed_head_m = network.fixed_heads_m(volume_m3, problem.source_head_m[steps])
    rows = []
    for modes in problem.modes:
        for settings in modes.settings:
            blank = States.blank(network, SAMPLED_STATES, details=True)
            states = modes.zone.solve(settings, fixed_head_m, problem.injection_m3s[steps], blank)
            states.node_head_m[:, : network.fixed_nodes] = fixed_head_m
            drop_m = -np.diff(states.node_head_m[:, network.ends])[..., 0]
            rows.append(np.hstack([states.link_flow_m3s, drop_m, states.pump_power_kw])[states.faults == 0])
    flow_m3s, drop_m, power_kw = np.split(np.vstack(rows), [network.links, 2 * network.links], axis=1)
    return flow_m3s, drop_m, power_kw


def _fit_pump(flow_m3s: Floats, lift_m: Floats, power_kw: Floats) -> dict[str, Any]:
    """A parabola for the head, which falls to zero beyond every point, and a line for the power."""
    if not len(flow_m3s):
        return {"head_m_by_flow_m3s": [1, 0, -1], "power_kw_by_flow_m3s": [1], "out_of_service": True}
    (shutoff_m, fall), _ = nnls(np.column_stack([np.ones_like(flow_m3s), -(flow_m3s**2)]), lift_m)
    line = np.linalg.lstsq(np.column_stack([np.ones_like(flow_m3s), flow_m3s]), power_kw, rcond=1e-6)[0]
    fall = max(fall, 1e-3 * shutoff_m / flow_m3s.max() ** 2)
    return {"head_m_by_flow_m3s": [shutoff_m, 0, -fall], "power_kw_by_flow_m3s": line.tolist()}


def _with_polynomial_laws(problem: Problem) -> Case:
    case = problem.case
    flow_m3s, drop_m, power_kw = _sample_operating_points(problem)
    fitted: dict[str, Any] = {}
    for k, link in enumerate(case.links):
        if not link.empirical:
            continue
        used = (np.abs(flow_m3s[:, k]) > 1e-7) & np.isfinite(drop_m[:, k])
        flow = flow_m3s[used, k]
        if k < len(case.pumps):
            keys = link.model_dump(exclude=EMPIRICAL_PUMP_KEYS) | _fit_pump(
                flow, -drop_m[used, k], power_kw[used, k]
            )
        else:
            linear, quadratic = (
                nnls(np.column_stack([flow, flow * abs(flow)]), drop_m[used, k])[0] if used.any() else (0, 1)
            )
            keys = link.model_dump(include=SHARED_PIPE_KEYS) | {
                "resistance_s2_m5": quadratic,
                "linear_resistance_s_m2": linear,
            }
        fitted[link.id] = keys
    return case.changed(
        pumps=[fitted.get(pump.id, pump) for pump in case.pumps],
        pipes=[fitted.get(pipe.id, pipe) for pipe in case.pipes],
    )


def _state_steadily(problem: Problem) -> Case:
    """With the pressures of an .inp file's service as its junctions' own."""
    network = problem.network
    limits_m = (network.head_range_m - network.elevation_m[:, None])[network.fixed_nodes :].tolist()
    junctions = [
        dict(junction)
        | {key: m for key, m in zip(("min_pressure_m", "max_pressure_m"), own, strict=True) if np.isfinite(m)}
        for junction, own in zip(problem.case.junctions, limits_m, strict=True)
    ]
    pumps = [pump.changed(own_control=None) for pump in problem.case.pumps]
    return problem.case.changed(epanet=None, hydraulic_step_minutes=None, junctions=junctions, pumps=pumps)


def make_stand_in(problem: Problem, polynomial: bool = False) -> Problem:
    """The problem itself, if it needs none."""
    stand_in = Problem(_state_steadily(problem)) if problem.case.extended_period else problem
    if polynomial and any(link.empirical for link in problem.case.links):
        stand_in = Problem(_with_polynomial_laws(stand_in))
    if stand_in is problem:
        return problem
    clearance_m3 = bool(problem.case.epanet) * CLEARANCE_SHARE * (problem.max_m3 - problem.min_m3)
    return stand_in.with_margins(np.maximum(problem.margins_m3, clearance_m3)).with_price_risk(
        problem.price_risk
    )
