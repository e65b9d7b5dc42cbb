"""Any other solver that Pyomo finds, such as Gurobi or CPLEX."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from formulations.common.errors import InputError
from stochopt.engines.base import Ending, Engine, Listener
from stochopt.runtime.budget import Budget

# Pyomo has no common names for the time limit and the gap, and its `timelimit` may kill a solver unheard.
OPTION_NAMES = {
    "gurobi": ("TimeLimit", "MIPGap"),
    "cplex": ("timelimit", "mip_tolerances_mipgap"),
    "xpress": ("timelimit", "miprelstop"),
    "cbc": ("seconds", "ratioGap"),
    "glpk": ("tmlim", "mipgap"),
    "baron": ("MaxTime", "EpsR"),
}


def find_interface(name: str) -> str | None:
    """A solver that is installed as a Python package alone is known to Pyomo as NAME_direct."""
    return next((interface for interface in (name, f"{name}_direct") if is_known_to_pyomo(interface)), None)


def is_known_to_pyomo(name: str) -> bool:
    """A name that Pyomo does not know it would run as a program, so only those it knows are tried."""
    with LoggingIntercept(module="pyomo"):  # it warns of every solver that is missing
        try:
            return name in pyo.SolverFactory and bool(pyo.SolverFactory(name).available(exception_flag=False))
        except Exception:  # each interface has its own way to say that a library or licence is missing
            return False


class FoundByPyomo(Engine):
    def __init__(self, name: str) -> None:
        if (interface := find_interface(name)) is None:
            raise InputError(
                f"Pyomo finds no solver {name!r} here; `stochopt solvers` lists what is installed"
            )
        self.name = interface

    def run(
        self, model: Any, budget: Budget, gap: float, warm: bool = False, listener: Listener | None = None
    ) -> Ending:
        solver = pyo.SolverFactory(self.name)
        seconds = math.ceil(min(max(budget.left_s, 1), 1e9))
        keys: dict[str, Any] = {"timelimit": seconds}
        if names := next((names for family, names in OPTION_NAMES.items() if family in self.name), None):
            keys = {"options": dict(zip(names, (seconds, gap), strict=True))}
        if warm and getattr(solver, "warm_start_capable", bool)():
            keys["warmstart"] = True
        with LoggingIntercept(module="pyomo"):  # it warns on standard output of a run that met its time limit
            try:
                if hasattr(solver, "set_instance"):
                    solver.set_instance(model)
                results = solver.solve(model, load_solutions=False, **keys)
            except Exception as error:
                raise InputError(f"{self.name} did not take the model: {error}") from error
            ending = results.solver.termination_condition
            if ending in (
                pyo.TerminationCondition.infeasible,
                pyo.TerminationCondition.infeasibleOrUnbounded,
            ):
                return Ending(None, math.inf)
            bound = results.problem.lower_bound
            bound = float(bound) if isinstance(bound, int | float) and abs(bound) < 1e20 else -math.inf
            if not len(results.solution) or not len(results.solution[0].variable):
                return Ending(None, bound)
            # Pyomo will not load after some time limits otherwise.
            results.solver.status = pyo.SolverStatus.ok
            model.solutions.load_from(results)
        return Ending(next(model.component_data_objects(pyo.Objective, active=True))(exception=False), bound)
