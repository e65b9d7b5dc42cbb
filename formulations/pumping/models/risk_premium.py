"""The CVaR of the cost under uncertain prices, in the linear form of Rockafellar and Uryasev (2000)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem


def add_risk_premium(model: Any, problem: Problem, power_kw: Callable[[int, int], Any]) -> None:
    """Give the model the expression `risk_premium`, which is zero if the objective is the expected cost."""
    risk = problem.price_risk
    market = problem.market
    if risk is None or market is None:
        model.risk_premium = pyo.Expression(expr=0.0)
        return
    errors = risk.error_per_kwh[:, problem.case_step].tolist()
    model.price_scenarios = pyo.RangeSet(0, len(errors) - 1)
    model.bought_kwh = pyo.Var(model.steps, initialize=0.0)
    model.value_at_risk = pyo.Var(initialize=0.0, doc="less the expected cost")
    model.cost_beyond = pyo.Var(model.price_scenarios, domain=pyo.NonNegativeReals, initialize=0.0)

    @model.Constraint(model.steps)
    def energy_bought(model: Any, t: int) -> Any:
        """E[t] = Δt · the power on the case's tariff that the site's surplus does not give"""
        own_kw = model.own_kw[t] if t in model.own_kw else 0  # noqa: SIM401, a Pyomo variable is no dict
        return model.bought_kwh[t] == float(problem.step_s[t] / 3600) * (power_kw(t, market) - own_kw)

    @model.Constraint(model.price_scenarios)
    def beyond_value_at_risk(model: Any, s: int) -> Any:
        """beyond[s] ≥ Σ_t price error[s, t] · E[t] - value at risk"""
        extra_cost = sum(error * model.bought_kwh[t] for t, error in enumerate(errors[s]))
        return model.cost_beyond[s] >= extra_cost - model.value_at_risk

    @model.Expression()
    def risk_premium(model: Any) -> Any:
        """value at risk + Σ_s beyond[s] / ((1 - level) · S)"""
        return model.value_at_risk + sum(model.cost_beyond.values()) / ((1 - risk.level) * len(errors))


def assign_risk_premium(model: Any, problem: Problem, market_kwh: Floats) -> None:
    if (risk := problem.price_risk) is None:
        return
    extra_cost = risk.error_per_kwh @ market_kwh
    model.value_at_risk.value = float(np.quantile(extra_cost, risk.level, method="inverted_cdf"))
    for t, energy_kwh in enumerate(market_kwh.tolist()):
        model.bought_kwh[t].value = energy_kwh
    for s, cost in enumerate(extra_cost.tolist()):
        model.cost_beyond[s].value = max(cost - model.value_at_risk.value, 0.0)
