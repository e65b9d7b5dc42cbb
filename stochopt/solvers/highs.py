"""Running HiGHS on a Pyomo model, within a budget."""

import logging
import math
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from stochopt.budget import Budget

# Pyomo logs to standard output, which is the result's, and takes our own interrupt for a fault.
logging.getLogger("pyomo.contrib.solver.solvers.highs").addFilter(
    lambda record: "kInterrupt" not in record.getMessage()
)

_INFEASIBLE = (TerminationCondition.provenInfeasible, TerminationCondition.infeasibleOrUnbounded)


@dataclass(frozen=True)
class HighsResult:
    objective: float | None
    """If there is one, the model's variables hold the solution."""
    bound: float
    """Infinite if the model is infeasible. Our models are never unbounded."""


def run_highs(model: Any, budget: Budget, gap: float) -> HighsResult:
    solver = SolverFactory("highs")
    solver.set_instance(model)

    def watch(event: Any) -> None:
        if budget.interrupted.is_set():
            event.interrupt()

    # Pyomo has no callback for this, and without one Ctrl-C waits for the time limit.
    solver._solver_model.cbMipInterrupt.subscribe(watch)
    results = solver.solve(
        model,
        time_limit=max(budget.left_s, 0.01),
        rel_gap=gap,
        abs_gap=0.0,
        solver_options={"mip_feasibility_tolerance": 1e-9},
        raise_exception_on_nonoptimal_result=False,
        load_solutions=False,
    )
    if results.termination_condition in _INFEASIBLE:
        return HighsResult(None, math.inf)
    if results.incumbent_objective is not None:
        results.solution_loader.load_vars()
    return HighsResult(
        results.incumbent_objective, -math.inf if results.objective_bound is None else results.objective_bound
    )
