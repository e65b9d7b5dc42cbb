"""Start limits and minimum run and rest times as Pyomo constraints on each pool's count n[t]."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from formulations.pumping.problem import Problem


def add_switching_rules(model: Any, problem: Problem, running: Callable[[int, int], Any]) -> None:
    """`running(t, pool)` is the expression for n[t]."""
    pools = problem.pools
    model.ruled_pools = pyo.Set(initialize=[index for index, pool in enumerate(pools) if pool.restricted])
    model.starts = pyo.Var(model.steps, model.ruled_pools, domain=pyo.NonNegativeReals)
    model.stops = pyo.Var(model.steps, model.ruled_pools, domain=pyo.NonNegativeReals)
    model.closing_starts = pyo.Var(model.ruled_pools, domain=pyo.NonNegativeReals)

    @model.Constraint(model.steps, model.ruled_pools)
    def count_changes(model: Any, t: int, p: int) -> Any:
        """starts[t] - stops[t] = n[t] - n[t - 1]"""
        if t == 0 and pools[p].initially_on is None:
            return pyo.Constraint.Skip
        before = running(t - 1, p) if t else pools[p].initially_on
        return model.starts[t, p] - model.stops[t, p] == running(t, p) - before

    @model.Constraint(model.ruled_pools)
    def cycle_closes(model: Any, p: int) -> Any:
        """closing_starts ≥ n[first] - n[last]"""
        if not pools[p].cyclic:
            return pyo.Constraint.Skip
        return model.closing_starts[p] >= running(0, p) - running(problem.steps - 1, p)

    @model.Constraint(model.ruled_pools)
    def start_limit(model: Any, p: int) -> Any:
        """Σ_t starts[t] ≤ max_starts, with the closing starts for the first step's if the count is cyclic"""
        if pools[p].max_starts is None:
            return pyo.Constraint.Skip
        first = model.closing_starts[p] if pools[p].cyclic else model.starts[0, p]
        return first + sum(model.starts[t, p] for t in range(1, problem.steps)) <= pools[p].max_starts

    @model.Constraint(model.steps, model.ruled_pools)
    def min_run(model: Any, t: int, p: int) -> Any:
        """Σ starts over the last min_run steps ≤ n[t]"""
        return sum(
            model.starts[s, p] for s in range(max(t - pools[p].min_run_steps + 1, 0), t + 1)
        ) <= running(t, p)

    @model.Constraint(model.steps, model.ruled_pools)
    def min_rest(model: Any, t: int, p: int) -> Any:
        """Σ stops over the last min_rest steps ≤ pumps - n[t]"""
        recent = sum(model.stops[s, p] for s in range(max(t - pools[p].min_rest_steps + 1, 0), t + 1))
        return recent <= len(pools[p].pumps) - running(t, p)
