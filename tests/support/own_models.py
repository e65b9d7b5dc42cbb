"""Seeded Pyomo models such as a user might write, each with a simulation that shares no code with the product."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import stochopt


def correlated(mean, share=0.1, decay=0.6):
    lags = np.abs(np.subtract.outer(range(len(mean)), range(len(mean))))
    return stats.multivariate_normal(mean, np.outer(share * mean, share * mean) * np.exp(-decay * lags))


def tank(steps=12, seed=0, form="linear", law=None, **keys):
    """A tank that a pump fills. Under "head" its flow falls with the level, and "whole" pumps are on or off.

    With "leak" the level is implicit in its balance, and with "spill" it stops at the brim.
    """
    rng = np.random.default_rng(seed)
    mean = rng.uniform(0.3, 0.6, steps)
    prices = rng.uniform(1, 3, steps)
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, steps - 1)
    m.demand = pyo.Param(m.T, mutable=True, initialize=0.0)
    m.on = pyo.Var(m.T, bounds=(0, 1), domain=pyo.Binary if "whole" in form else pyo.Reals)
    m.level = pyo.Var(m.T, bounds=(0.01, 10), initialize=2)

    @m.Constraint(m.T)
    def balance(m, t):
        before = m.level[t - 1] if t else 2.0
        after = before + m.on[t] * (pyo.sqrt(1.6 - 0.15 * before) if "head" in form else 1) - m.demand[t]
        if "spill" in form:
            after = (after + 2.6 - abs(after - 2.6)) / 2
        return m.level[t] + (0.05 * m.level[t] ** 1.5 if "leak" in form else 0) == after

    m.floor = pyo.Constraint(m.T, rule=lambda m, t: m.level[t] >= 1)
    m.top = pyo.Constraint(m.T, rule=lambda m, t: m.level[t] <= 4)
    m.cost = pyo.Objective(expr=sum(prices[t] * m.on[t] for t in m.T))
    law = correlated(mean, 0.15) if law is None else law(mean)
    named = {"random": {"demand": law}, "states": ["level"], "chance": ["floor", "top"]} | keys
    return stochopt.Model(m, **named), prices, law


def simulate_tank(on, demand, form):
    """The levels, by (outcome, step)."""
    level = np.full(len(demand), 2.0)
    levels = []
    for running, taken in zip(on, demand.T, strict=True):
        level = after = level + running * (np.sqrt(1.6 - 0.15 * level) if "head" in form else 1) - taken
        if "spill" in form:
            level = after = np.minimum(after, 2.6)
        for _ in range(30 * ("leak" in form)):
            level = after - 0.05 * np.maximum(level, 0) ** 1.5
        levels.append(level)
    return np.transpose(levels)


def make_tank():
    return tank()[0]
