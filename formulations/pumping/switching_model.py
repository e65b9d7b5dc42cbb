"""Start limits and minimum run and rest times as Pyomo constraints on each rule's count n[t]."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from formulations.pumping.problem import Problem
from formulations.pumping.switching import SwitchingRule


def add_switching_rules(model: Any, problem: Problem, running: Callable[[int, SwitchingRule], Any]) -> None:
    """`running(t, rule)` is the expression for n[t]."""
    rules = problem.switching_rules
    least_steps = [rule.in_steps(problem.step_s[0], problem.steps) for rule in rules]
    model.rules = pyo.Set(initialize=range(len(rules)))
    model.starts = pyo.Var(model.steps, model.rules, domain=pyo.NonNegativeReals)
    model.stops = pyo.Var(model.steps, model.rules, domain=pyo.NonNegativeReals)
    model.closing_starts = pyo.Var(model.rules, domain=pyo.NonNegativeReals)

    @model.Constraint(model.steps, model.rules)
    def count_changes(model: Any, t: int, r: int) -> Any:
        """starts[t] - stops[t] = n[t] - n[t - 1]"""
        if t == 0 and rules[r].initially_on is None:
            return pyo.Constraint.Skip
        before = running(t - 1, rules[r]) if t else rules[r].initially_on
        return model.starts[t, r] - model.stops[t, r] == running(t, rules[r]) - before

    @model.Constraint(model.rules)
    def cycle_closes(model: Any, r: int) -> Any:
        """closing_starts ≥ n[first] - n[last]"""
        if not rules[r].cyclic:
            return pyo.Constraint.Skip
        return model.closing_starts[r] >= running(0, rules[r]) - running(problem.steps - 1, rules[r])

    @model.Constraint(model.rules)
    def start_limit(model: Any, r: int) -> Any:
        """Σ_t starts[t] ≤ max_starts, with the closing starts for the first step's if the count is cyclic"""
        if rules[r].max_starts is None:
            return pyo.Constraint.Skip
        first = model.starts[0, r]
        if rules[r].cyclic:
            first = model.closing_starts[r]
        elif rules[r].initially_on is None and rules[r].first_step_counts:
            first += running(0, rules[r])
        return first + sum(model.starts[t, r] for t in range(1, problem.steps)) <= rules[r].max_starts

    @model.Constraint(model.steps, model.rules)
    def min_run(model: Any, t: int, r: int) -> Any:
        """Σ starts over the last min_run steps ≤ n[t]"""
        return sum(model.starts[s, r] for s in range(max(t - least_steps[r][0] + 1, 0), t + 1)) <= running(
            t, rules[r]
        )

    @model.Constraint(model.steps, model.rules)
    def min_rest(model: Any, t: int, r: int) -> Any:
        """Σ stops over the last min_rest steps ≤ pumps - n[t]"""
        recent = sum(model.stops[s, r] for s in range(max(t - least_steps[r][1] + 1, 0), t + 1))
        return recent <= len(rules[r].pumps) - running(t, rules[r])
