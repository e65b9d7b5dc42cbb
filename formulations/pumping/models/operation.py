"""The operators' rules and the demand charges, in a model that has its tanks and its power."""

from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.pumping.problem.dynamics import Trajectories
from formulations.pumping.problem.path_rules import FLOW_TOLERANCE_M3H, VISIT_TOLERANCE_M3
from formulations.pumping.problem.power_ranges import find_pump_power_ranges_kw
from formulations.pumping.problem.problem import Problem

Supports = list[tuple[float, float]]
OfPumps = Callable[[int, list[int]], Any]


def make_relation(body: Any) -> Any:
    """A constraint in which no variable is left is skipped if it is true, and rules the model out if not."""
    if isinstance(body, bool | np.bool_):
        return pyo.Constraint.Skip if body else pyo.Constraint.Infeasible
    return body


def list_supports_by_peak(problem: Problem) -> list[Supports]:
    peaks = problem.billing.peaks
    most_kw = float(find_pump_power_ranges_kw(problem)[:, 1].sum()) if peaks else 0.0
    most_kw -= float(problem.billing.site.surplus_kw.min())
    return [peak.list_supports(most_kw) for peak in peaks]


def add_demand_charges(model: Any, problem: Problem, supports: list[Supports]) -> None:
    """On a model, or on one scenario's block, that has `total_power_kw`."""
    weights = problem.billing.weights
    surplus_kw = problem.billing.site.surplus_kw.tolist()
    peaks = range(len(supports))
    on_all_steps = [k for k in peaks if (weights[:, k] == 1).all()]
    model.peak_kw = pyo.Var(domain=pyo.NonNegativeReals, initialize=0)
    model.charged_peak_kw = pyo.Var(peaks, domain=pyo.NonNegativeReals, initialize=0)
    model.charge = pyo.Var(peaks, domain=pyo.NonNegativeReals, initialize=0)

    @model.Constraint(range(problem.steps) if on_all_steps else [])
    def peak_covers_power(model: Any, t: int) -> Any:
        """peak ≥ total power[t] - the site's surplus[t]"""
        return model.peak_kw >= model.total_power_kw[t] - surplus_kw[t]

    @model.Constraint(on_all_steps)
    def charged_peak_covers_peak(model: Any, k: int) -> Any:
        """peak[k] ≥ peak, for a charge without windows"""
        return model.charged_peak_kw[k] >= model.peak_kw

    @model.Constraint([(t, k) for t, k in np.argwhere(weights).tolist() if k not in on_all_steps])
    def charged_peak_covers_power(model: Any, t: int, k: int) -> Any:
        """peak[k] ≥ weight[t] · (total power[t] - surplus[t]), within the charge's windows"""
        return model.charged_peak_kw[k] >= float(weights[t, k]) * (model.total_power_kw[t] - surplus_kw[t])

    @model.Constraint([(k, line) for k, lines in enumerate(supports) for line in range(len(lines))])
    def charge_covers_tiers(model: Any, k: int, line: int) -> Any:
        """charge[k] ≥ constant + slope · peak[k]"""
        constant, slope = supports[k][line]
        return model.charge[k] >= constant + slope * model.charged_peak_kw[k]

    @model.Expression()
    def demand_charges(model: Any) -> Any:
        """Σ_k charge[k]"""
        return sum(model.charge.values())


def add_power_caps(model: Any, problem: Problem) -> None:
    cap_kw = problem.calendar.cap_kw

    @model.Constraint(np.flatnonzero(np.isfinite(cap_kw)).tolist())
    def power_cap(model: Any, t: int) -> Any:
        """total power[t] ≤ cap[t]"""
        return model.total_power_kw[t] <= float(cap_kw[t]) * (1 - model.safety)


def add_station_flow_rules(
    model: Any, problem: Problem, flow_m3h: OfPumps, spread_m3h: OfPumps = lambda t, pumps: 0
) -> None:
    """`flow_m3h(t, pumps)` is the total flow of those pumps, and `spread_m3h` how far recourse may move it."""
    rules = problem.path_rules
    pumps = [np.flatnonzero(members).tolist() for members in rules.members.T]
    stations = range(len(pumps))
    model.ruled_flow_m3h = pyo.Expression(model.steps, stations, rule=lambda _, t, s: flow_m3h(t, pumps[s]))
    sides = {"least": -1, "most": 1}

    @model.Constraint(model.steps, stations, list(sides))
    def station_flow_limits(model: Any, t: int, s: int, side: str) -> Any:
        """least ≤ Q[t] ≤ most"""
        limit_m3h = float((rules.least_m3h if side == "least" else rules.most_m3h)[s])
        if not np.isfinite(limit_m3h):
            return pyo.Constraint.Skip
        return (
            sides[side] * (model.ruled_flow_m3h[t, s] - limit_m3h) + spread_m3h(t, pumps[s])
            <= FLOW_TOLERANCE_M3H - model.safety * limit_m3h
        )

    @model.Constraint(model.steps, np.flatnonzero(np.isfinite(rules.change_m3h)).tolist(), list(sides))
    def station_flow_changes(model: Any, t: int, s: int, side: str) -> Any:
        """|Q[t] - Q[t - 1]| ≤ change"""
        if t == 0 and np.isnan(problem.initial_memory[s]):
            return pyo.Constraint.Skip
        before_m3h = model.ruled_flow_m3h[t - 1, s] if t else float(problem.initial_memory[s])
        change_m3h = float(rules.change_m3h[s]) * (1 - model.safety) + FLOW_TOLERANCE_M3H
        spread = sum(spread_m3h(at, pumps[s]) for at in {t, max(t - 1, 0)})
        return sides[side] * (model.ruled_flow_m3h[t, s] - before_m3h) + spread <= change_m3h


def _measure_shortfall(problem: Problem, visit: int, volume_m3: Any) -> Any:
    rules = problem.path_rules
    return float(rules.visit_side[visit]) * (volume_m3 - float(rules.visit_m3[visit])) - VISIT_TOLERANCE_M3


def add_level_visits(
    model: Any, problem: Problem, volume_m3: Callable[[int, int, int], Any], relaxed: bool
) -> None:
    """`volume_m3(t, tank, side)` is the volume that counts for a level that must fall (1) or rise (0)."""
    rules = problem.path_rules
    windows = [
        (k, rows.tolist()) for k, rows in rules.list_due_windows(problem.calendar, problem.initial_memory)
    ]
    range_m3 = problem.max_m3 - problem.min_m3
    chances = [(t, visit) for visit, steps in windows for t in steps]
    model.visits = pyo.Var(chances, domain=pyo.UnitInterval if relaxed else pyo.Binary, initialize=0)

    @model.Constraint(chances)
    def visit_reaches_level(model: Any, t: int, visit: int) -> Any:
        """shortfall[t] / range ≤ 1 - visits[t]"""
        tank = int(rules.visit_tank[visit])
        short_m3 = _measure_shortfall(problem, visit, volume_m3(t, tank, int(rules.visit_side[visit] > 0)))
        return short_m3 / float(range_m3[tank]) <= 1 - model.visits[t, visit]

    @model.Constraint(range(len(windows)))
    def window_has_visit(model: Any, number: int) -> Any:
        """Σ_t visits[t] ≥ 1, over a window"""
        visit, steps = windows[number]
        return sum(model.visits[t, visit] for t in steps) >= 1


def add_even_hours(model: Any, problem: Problem, running: Callable[[int, int], Any]) -> None:
    """`running(t, pump)` is the share of the step for which it runs."""
    rules = problem.path_rules
    so_far_h = iter(problem.initial_memory[rules.visited.stop :].tolist())
    pairs = [
        (first, second, rule.max_difference_hours - min(first_h - second_h, rule.max_difference_hours))
        for rule, pumps in zip(problem.case.rules.even_hours, rules.even_pumps, strict=True)
        for (first, first_h), (second, second_h) in permutations(zip(pumps, so_far_h, strict=False), 2)
    ]

    @model.Constraint(model.steps, range(len(pairs)))
    def hours_stay_even(model: Any, t: int, pair: int) -> Any:
        """Σ_(s ≤ t) Δt · (on[s, first] - on[s, second]) ≤ difference"""
        first, second, most_h = pairs[pair]
        ahead_h = sum(
            (running(s, first) - running(s, second)) * float(problem.step_s[s] / 3600) for s in range(t + 1)
        )
        return make_relation(ahead_h <= most_h + 1e-5)


def assign_operation(model: Any, problem: Problem, run: Trajectories) -> None:
    peaks_kw: Floats = problem.billing.measure_peaks_kw(run.step_peak_kw[0])
    model.peak_kw.value = float((run.step_peak_kw[0] - problem.billing.site.surplus_kw).max(initial=0))
    for k, lines in enumerate(list_supports_by_peak(problem)):
        model.charged_peak_kw[k].value = peak_kw = max(float(peaks_kw[k]), 0.0)
        model.charge[k].value = max(0.0, *(constant + slope * peak_kw for constant, slope in lines))
    for (t, visit), made in model.visits.items():
        volume_m3 = run.volume_m3[0, t, problem.path_rules.visit_tank[visit]]
        made.value = int(_measure_shortfall(problem, visit, volume_m3) <= 0)
