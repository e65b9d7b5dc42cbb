"""Start limits, start costs, and minimum run and rest times, on each rule's count n[t] of running pumps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Bools
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.switching import SwitchingRule


def add_switching_rules(
    model: Any, problem: Problem, rules: Sequence[SwitchingRule], running: Callable[[int, SwitchingRule], Any]
) -> None:
    """`running(t, rule)` is the expression for n[t]."""
    least_steps = [rule.in_steps(problem.step_s[0], problem.steps) for rule in rules]
    owed_steps = [rule.owed_steps(problem.step_s[0], problem.steps) for rule in rules]
    model.rules = pyo.Set(initialize=range(len(rules)))
    model.starts, model.stops = (
        pyo.Var(model.steps, model.rules, bounds=lambda _, t, r: (0, len(rules[r].pumps))) for _ in range(2)
    )
    model.closing_starts = pyo.Var(model.rules, bounds=lambda _, r: (0, len(rules[r].pumps)))

    @model.Constraint(model.steps, model.rules)
    def count_changes(model: Any, t: int, r: int) -> Any:
        """starts[t] - stops[t] = n[t] - n[t - 1]"""
        if t == 0 and rules[r].initially_on is None:
            return pyo.Constraint.Skip
        before = running(t - 1, rules[r]) if t else rules[r].initially_on
        return model.starts[t, r] - model.stops[t, r] == running(t, rules[r]) - before

    @model.Constraint([r for r, rule in enumerate(rules) if rule.cyclic])
    def cycle_closes(model: Any, r: int) -> Any:
        """closing_starts ≥ n[first] - n[last]"""
        return model.closing_starts[r] >= running(0, rules[r]) - running(problem.steps - 1, rules[r])

    @model.Expression(model.rules)
    def total_starts(model: Any, r: int) -> Any:
        """Σ_t starts[t], with the closing starts for the first step's if the count is cyclic"""
        first = model.starts[0, r]
        if rules[r].cyclic:
            first = model.closing_starts[r]
        elif rules[r].initially_on is None and rules[r].first_step_counts:
            first += running(0, rules[r])
        return first + sum(model.starts[t, r] for t in range(1, problem.steps))

    @model.Constraint([r for r, rule in enumerate(rules) if rule.max_starts is not None])
    def start_limit(model: Any, r: int) -> Any:
        """total_starts ≤ max_starts"""
        return model.total_starts[r] <= rules[r].max_starts

    @model.Expression()
    def start_cost(model: Any) -> Any:
        """Σ_rules cost_per_start · total_starts"""
        return sum(
            rule.cost_per_start * model.total_starts[r] for r, rule in enumerate(rules) if rule.cost_per_start
        )

    @model.Constraint(model.steps, model.rules)
    def min_run(model: Any, t: int, r: int) -> Any:
        """Σ starts over the last min_run steps + earlier runs not yet over ≤ n[t]"""
        recent = sum(model.starts[s, r] for s in range(max(t - least_steps[r][0] + 1, 0), t + 1))
        earlier = sum(t < owed for owed in owed_steps[r][0])
        return recent + earlier <= running(t, rules[r])

    @model.Constraint(model.steps, model.rules)
    def min_rest(model: Any, t: int, r: int) -> Any:
        """Σ stops over the last min_rest steps + earlier rests not yet over ≤ pumps - n[t]"""
        recent = sum(model.stops[s, r] for s in range(max(t - least_steps[r][1] + 1, 0), t + 1))
        earlier = sum(t < owed for owed in owed_steps[r][1])
        return recent + earlier <= len(rules[r].pumps) - running(t, rules[r])


def assign_switching(model: Any, rules: Sequence[SwitchingRule], on: Bools) -> None:
    for r, rule in enumerate(rules):
        counts = on[:, list(rule.pumps)].sum(axis=1)
        changes = np.diff(counts, prepend=counts[0] if rule.initially_on is None else rule.initially_on)
        for t, change in enumerate(changes.tolist()):
            model.starts[t, r].value = max(change, 0)
            model.stops[t, r].value = max(-change, 0)
        model.closing_starts[r].value = max(int(counts[0] - counts[-1]), 0)
