"""The site's meter and the sources' licences, in a model that has an expression for what each meter counts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.pumping.models.operation import make_relation
from formulations.pumping.problem.dynamics import Trajectories
from formulations.pumping.problem.licences import number_licence_days
from formulations.pumping.problem.path_rules import DRAWN_TOLERANCE_M3
from formulations.pumping.problem.power_ranges import find_pump_power_ranges_kw
from formulations.pumping.problem.problem import Problem

OnMeter = Callable[[int, int], Any]
"""By step and meter: a power in kW, or a flow in m3/h."""


def add_site_meter(model: Any, problem: Problem, on_meter: OnMeter, relaxed: bool) -> None:
    """own[t] = min(P[t], surplus[t]). The cost pushes it up, unless export pays more than import costs."""
    market = problem.market or 0
    spare_kw = problem.billing.site.spare_kw.tolist()
    saving_per_kw = problem.own_saving_per_kw.tolist()
    sunny = np.flatnonzero(spare_kw).tolist()
    dear = [t for t in sunny if saving_per_kw[t] < 0]
    most_kw = float(find_pump_power_ranges_kw(problem)[:, 1].sum()) if dear else 0.0
    model.own_kw = pyo.Var(sunny, bounds=lambda _, t: (0, spare_kw[t]), initialize=0)
    model.imports = pyo.Var(dear, domain=pyo.UnitInterval if relaxed else pyo.Binary, initialize=0)

    @model.Constraint(sunny)
    def own_within_power(model: Any, t: int) -> Any:
        """own[t] ≤ P[t]"""
        return model.own_kw[t] <= on_meter(t, market)

    @model.Constraint(dear, ["surplus", "power"])
    def own_comes_first(model: Any, t: int, limit: str) -> Any:
        """own[t] ≥ surplus[t] · imports[t], and own[t] ≥ P[t] - P_max · imports[t]"""
        if limit == "surplus":
            return model.own_kw[t] >= spare_kw[t] * model.imports[t]
        return model.own_kw[t] >= on_meter(t, market) - most_kw * model.imports[t]

    @model.Expression()
    def own_saving(model: Any) -> Any:
        """Σ_t (import price[t] - export price[t]) · Δt · own[t]"""
        return sum(saving_per_kw[t] * model.own_kw[t] for t in sunny)


def assign_site_meter(model: Any, problem: Problem, run: Trajectories) -> None:
    for t, own_kw in model.own_kw.items():
        own_kw.value = float(problem.find_own_kw(t, run.states[t].power_kw)[0])
        if t in model.imports:
            model.imports[t].value = int(own_kw.value >= own_kw.ub)


def add_licences(model: Any, problem: Problem, on_meter: OnMeter, spread: OnMeter = lambda *_: 0) -> None:
    """`spread` is how far recourse may move a flow, either way."""
    day, range_m3 = number_licence_days(problem)
    meters = problem.network.licence_meters.tolist()

    @model.Constraint([tuple(place) for place in np.argwhere(np.isfinite(range_m3)).tolist()])
    def licence(model: Any, number: int, side: int, k: int) -> Any:
        """least ≤ Σ_t Δt · drawn[t] ≤ most, over a day"""
        steps = np.flatnonzero(day == number).tolist()
        flows_m3h = {t: on_meter(t, meters[k]) + (2 * side - 1) * spread(t, meters[k]) for t in steps}
        drawn_m3 = sum(float(problem.step_s[t] / 3600) * flow_m3h for t, flow_m3h in flows_m3h.items())
        limit_m3 = float(range_m3[number, side, k])
        return make_relation(
            (2 * side - 1) * (drawn_m3 - limit_m3) <= DRAWN_TOLERANCE_M3 / 2 - model.safety * limit_m3
        )
