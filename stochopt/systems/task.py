"""A case of another kind than pumping, with its options checked and its data brought in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from formulations.compiled import clock_s
from formulations.errors import InputError, require_whole
from formulations.system import SystemCase
from stochopt.budget import Budget, watched
from stochopt.kinds import system_class
from stochopt.simulation.monte_carlo import sample_count
from stochopt.systems.chance import ChancePlanner
from stochopt.systems.contract import Answer
from stochopt.systems.plan import SystemPlan
from stochopt.task import Inputs, Limits

_FOR_EVERY_KIND = ("alpha", "risk", "samples", "seed")


def refuse_others(case: SystemCase, given: Mapping[str, Any]) -> None:
    """Raise InputError for the first argument that is set, and that the case does not take."""
    taken = {*_FOR_EVERY_KIND, *case.takes, *["forecast_settings"] * ("history" in case.takes)}
    for name, value in given.items():
        if value is not None and value is not False and name not in taken:
            raise case.refusal(name)


class SystemTask:
    def __init__(self, case: SystemCase, inputs: Inputs) -> None:
        refuse_others(case, inputs)
        alpha, samples, self.seed = inputs.get("alpha"), inputs.get("samples"), inputs.get("seed", 0)
        require_whole("seed", self.seed, 0)
        require_whole("samples", samples, 1)
        asked = {"alpha": alpha, "kind": inputs.get("risk")}
        risk = case.risk.changed(**{key: value for key, value in asked.items() if value is not None})
        self.system = system = system_class(case)(case.changed(risk=risk), inputs)
        self.notes, self.planner = list(system.notes), None
        unused = [name for name, value in (("alpha", alpha), ("samples", samples)) if value is not None]
        if risk.kind == "none":
            self.notes += [f"The risk is none, so {name} has no effect." for name in unused]
        elif system.random_limits:
            self.planner = ChancePlanner(system, sample_count(samples, risk.alpha), self.seed)
        else:
            self.notes.append("Nothing is uncertain (no history, no stated error), so alpha has no effect.")

    def solver_named(self, solver: object) -> str:
        """The kind's own choice for None."""
        system = self.system
        if solver is not None and solver not in system.solvers:
            raise InputError(
                f"there is no solver {solver!r} for a {system.case.kind} case; "
                f"choose from {', '.join(system.solvers)}"
            )
        return system.default_solver() if solver is None else str(solver)

    def supported(self, solver: object) -> str:
        name = self.solver_named(solver)
        if reason := self.system.unsupported(name):
            raise InputError(f"the solver {name} cannot take this case: {reason}")
        return name

    def answer(self, solver: str, budget: Budget, outages: bool = False) -> Answer:
        with watched(budget):
            own = budget.share(0.5) if outages else budget
            answer = self.planner.plan(solver, own) if self.planner else self.system.solve(solver, own, None)
            if outages:
                answer = self.system.with_outages(answer, budget)
        interrupted = budget.interrupted.is_set()
        return answer.noting("Interrupted: this is the best found so far.") if interrupted else answer

    def validated(self, answer: Answer) -> Answer:
        """On samples that depend on the seed alone, and that no margin has been tuned on."""
        if not (self.planner and answer.trial):
            return answer
        common = np.random.SeedSequence([self.seed, 1])
        return replace(answer, validation=self.planner.validate(answer.trial, common))

    def options(self, solver: str, limits: Limits) -> dict[str, Any]:
        samples = self.planner and self.planner.samples
        return {"solver": solver, "time_limit_s": limits.time_limit_s, "samples": samples, "seed": self.seed}


def solve_system(
    case: SystemCase, solver: object, limits: Limits, outages: bool, inputs: Inputs
) -> SystemPlan:
    began_s, task = clock_s(), SystemTask(case, inputs)
    name = task.supported(solver)
    answer = task.answer(name, limits.budget(), outages)
    return SystemPlan(task.system, answer, task.options(name, limits), clock_s() - began_s, task.notes)
