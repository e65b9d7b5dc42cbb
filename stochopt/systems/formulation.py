"""The Pyomo model of a case of another kind than pumping, for people to read, extend, solve and write."""

import math
from dataclasses import replace
from os import PathLike

from formulations.compiled import clock_s
from stochopt.budget import watched
from stochopt.io.model_files import show_equations, write_model
from stochopt.systems.plan import SystemPlan
from stochopt.systems.task import SystemTask
from stochopt.task import Limits, Progress


class SystemFormulation:
    """Made by `formulate`. `model` is a Pyomo ConcreteModel with the first round's margins; change it freely."""

    def __init__(self, task: SystemTask) -> None:
        self.notes, self._task = tuple(task.notes), task
        self.model, self._solve = task.system.stated(task.planner.aim() if task.planner else None)
        show_equations(self.model)

    def write(self, path: str | PathLike[str]) -> None:
        """Write an .lp, .mps or .nl file. Only the last holds more than linear and quadratic terms."""
        write_model(self.model, path)

    def solve(
        self, *, engine: str | None = None, time_limit_s: float = 30.0, progress: Progress | None = None
    ) -> SystemPlan:
        """Solve the model as it now stands, then cost and validate its plan like any other.

        The model may have been changed, so nothing is claimed about the case: there is no bound.
        """
        began_s, task, limits = clock_s(), self._task, Limits(time_limit_s, progress=progress)
        name, budget = task.supported(engine), limits.budget()
        with watched(budget):
            answer = self._solve(name, budget)
            if answer.infeasible:
                answer = answer.noting("The model as it stands is infeasible.")
            answer = task.validated(replace(answer, bound=-math.inf))
        return SystemPlan(task.system, answer, task.options(name, limits), clock_s() - began_s, task.notes)
