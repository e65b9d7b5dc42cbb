"""The steps from a case to its plan, which are the same for every kind."""

from collections.abc import Sequence
from typing import Generic, TypeVar

from formulations.common.compiled import read_clock_s
from formulations.kinds import AnyCase
from stochopt.planning.contract import AnySystem, Method
from stochopt.planning.finding import Finding
from stochopt.planning.inputs import with_risk
from stochopt.planning.options import Inputs, SolveOptions
from stochopt.planning.plan import BasePlan
from stochopt.runtime.budget import Budget, watch

OfKind = TypeVar("OfKind", bound=AnySystem)


def _search(system: AnySystem, method: Method, budget: Budget) -> Finding:
    with watch(budget):
        found: Finding = system.search(method, budget)
    if budget.interrupted.is_set():
        return found.with_notes("Interrupted: this is the best found so far.")
    return found


class Task(Generic[OfKind]):
    """A case with its inputs checked and brought in, as a system of the given class."""

    def __init__(self, system_class: type[OfKind], case: AnyCase, inputs: Inputs) -> None:
        began_s = read_clock_s()
        system_class.refuse_unused(case, vars(inputs))
        self.system = system_class(with_risk(case, inputs.alpha, inputs.risk), inputs)
        self.system.check_samples()
        self._preparation_s = read_clock_s() - began_s

    def choose_methods(self, solvers: Sequence[object], options: SolveOptions) -> list[Method]:
        self.system.refuse_unused(self.system.case, vars(options))
        return self.system.choose_methods(solvers, options)

    def explain_refusal(self, method: Method) -> str | None:
        """Why that method cannot take the case, if it cannot."""
        return self.system.adapt_to_method(method).explain_refusal(method)

    def make_step_workable(self, budget: Budget) -> None:
        with watch(budget):
            self.system = self.system.with_workable_step(budget)

    def solve(self, solver: object, options: SolveOptions) -> BasePlan:
        (method,) = self.choose_methods([solver], options)
        began_s = read_clock_s()
        self.system.adapt_to_method(method).require_support(method)
        budget = options.start_budget()
        self.make_step_workable(budget)
        system = self.system.adapt_to_method(method)
        found = _search(system, method, budget)
        recorded = system.record_options(
            solver=method.name,
            time_limit_s=options.time_limit_s,
            **{name: getattr(options, name) for name in system.recorded_options},
        )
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
        recorded = system.record_options(solver=method.name, time_limit_s=method.options.time_limit_s)
        shared_notes = self.system.list_notes()
        own_notes = [note for note in system.list_notes() if note not in shared_notes]
        return system.make_plan(found, recorded, seconds, own_notes)
