"""The solvers, by name."""

from importlib import import_module

from formulations.errors import InputError
from stochopt.solvers.contract import Solver

# Named as text so that Pyomo is imported only when it is needed.
_SOLVERS = {
    "bnb": ("stochopt.solvers.bnb.solver", "BranchAndBound"),
    "published": ("stochopt.solvers.published.solver", "Published"),
    "milp": ("stochopt.solvers.milp", "Milp"),
}


def solver_named(name: str) -> Solver:
    if name not in _SOLVERS:
        raise InputError(f"there is no solver {name!r}; choose from {', '.join(_SOLVERS)}")
    module, attribute = _SOLVERS[name]
    solver: Solver = getattr(import_module(module), attribute)()
    return solver
