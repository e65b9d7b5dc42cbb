"""The steps from a case to its plan, which are the same for every kind."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError
from formulations.common.margin_rules import name_rule
from formulations.common.schema import Schema
from formulations.common.spelling import name_option
from formulations.common.truth import require_same_system
from formulations.kinds import AnyCase
from stochopt.planning.contract import AnySystem, Method
from stochopt.planning.finding import Finding
from stochopt.planning.inputs import with_risk
from stochopt.planning.options import Inputs, SolveOptions
from stochopt.planning.plan import BasePlan
from stochopt.planning.replication import add_sampling_gap
from stochopt.runtime.budget import Budget, deduct_preparation, watch

OfKind = TypeVar("OfKind", bound=AnySystem)
ROUNDING = 1e-7  # of a cost, between a search's sum and the evaluator's


def _list_improvements(
    heard: list[tuple[float, float]], cost: float | None, seconds: float
) -> tuple[tuple[float, float], ...]:
    """The falling costs that led to the plan's. A cheaper one was of a relaxation, or did not hold."""
    improvements: list[tuple[float, float]] = []
    for at_s, found in [*heard, (seconds, cost)] if cost is not None else ():
        assert cost is not None and found is not None
        rounding = ROUNDING * abs(cost)
        if cost - rounding <= found < (improvements[-1][1] - rounding if improvements else math.inf):
            improvements.append((round(at_s, 3), found))
    return tuple(improvements)


def _tell_time_left(budget: Budget, message: str) -> None:
    is_timed = message.startswith("Searching") and 0 < budget.left_s < math.inf
    budget.progress(f"{message}; up to {budget.left_s:,.0f} s left" if is_timed else message)


def _search(system: AnySystem, method: Method, budget: Budget) -> Finding:
    began_s = read_clock_s()
    heard: list[tuple[float, float]] = []
    budget = replace(budget, found=lambda cost: heard.append((read_clock_s() - began_s, float(cost))))
    budget = replace(budget, progress=partial(_tell_time_left, budget))
    with watch(budget):
        found: Finding = system.search(method, budget).with_notes(*system.describe_unused_rule(method.rule))
        if not system.takes_margins(method):
            found = add_sampling_gap(system, method, found, budget)
    found = replace(found, improvements=_list_improvements(heard, found.cost, read_clock_s() - began_s))
    if budget.interrupted.is_set():
        return found.with_notes("Interrupted: this is the best found so far.")
    return found


def _record(system: AnySystem, method: Method) -> dict[str, Any]:
    rule = {"margins": name_rule(method.rule)} if method.rule else {}
    own = {name: getattr(method.options, name) for name in system.recorded_options}
    return system.record_options(solver=method.name, time_limit_s=method.options.time_limit_s, **rule, **own)


class Task(Generic[OfKind]):
    """A case with its inputs checked and brought in, as a system of the given class."""

    def __init__(self, system_class: type[OfKind], case: AnyCase, inputs: Inputs) -> None:
        began_s = read_clock_s()
        self.case = case
        system_class.refuse_unused(case, vars(inputs))
        if isinstance(inputs.truth, Schema) and case.kind != "model":
            require_same_system(case, inputs.truth)
        case = with_risk(
            case,
            alpha=inputs.alpha,
            kind=inputs.risk,
            objective=inputs.objective,
            cvar_level=inputs.cvar_level,
        )
        self.system = system_class(case, inputs)
        self.system.check_risk()
        self._preparation_s = read_clock_s() - began_s

    def choose_methods(
        self, solvers: Sequence[object], options: SolveOptions, margins: Sequence[tuple[str | None, object]]
    ) -> list[Method]:
        """Each solver with each of the margin rules, which may have names. One that takes no margins comes once."""
        system = self.system
        system.refuse_unused(system.case, vars(options))
        methods = system.choose_methods(solvers, options)
        if all(given is None for _, given in margins) and len(margins) == 1:
            return methods
        if not any(map(system.takes_margins, methods)):
            names = " and ".join(method.name for method in methods)
            raise InputError(
                f"{name_option('--margins')} has no meaning for {names}, whose constraints are sampled"
            )
        if not margins:
            raise InputError("name at least one margin rule")
        rules = [(name, system.make_margin_rule(given)) for name, given in margins]
        chosen = []
        for method in methods:
            if not system.takes_margins(method):
                chosen.append(method)
                continue
            for name, rule in rules:
                label = f"{method.name}, {name or name_rule(rule)}" if len(rules) > 1 else ""
                chosen.append(replace(method, rule=rule, label=label))
        return chosen

    def explain_refusal(self, method: Method) -> str | None:
        """Why that method cannot take the case, if it cannot."""
        return self.system.adapt_to_method(method).explain_refusal(method)

    def make_step_workable(self, methods: Sequence[Method]) -> None:
        self.system = self.system.with_workable_step(methods)

    def solve(self, solver: object, options: SolveOptions, margins: object) -> BasePlan:
        (method,) = self.choose_methods([solver], options, [(None, margins)])
        began_s = read_clock_s()
        self.system.adapt_to_method(method).require_support(method)
        budget = deduct_preparation(options.start_budget(), self._preparation_s)
        self.make_step_workable([method])
        system = self.system.adapt_to_method(method)
        found = _search(system, method, budget)
        if system.inputs.truth is not None:
            found = system.validate_on_common_samples(found)
        recorded = _record(system, method)
        return system.make_plan(
            found, recorded, self._preparation_s + read_clock_s() - began_s, system.list_notes()
        )

    def solve_for_comparison(self, method: Method, budget: Budget) -> BasePlan:
        """A plan that is timed on its search alone, and has only the notes that other methods do not share."""
        system = self.system.adapt_to_method(method)
        began_s = read_clock_s()
        found = _search(system, method, budget)
        seconds = read_clock_s() - began_s
        # Each solver's own validation may have taken another number of rounds, and so other samples.
        found = system.validate_on_common_samples(found)
        recorded = _record(system, method)
        shared_notes = self.system.list_notes()
        own_notes = [note for note in system.list_notes() if note not in shared_notes]
        return system.make_plan(found, recorded, seconds, own_notes)
