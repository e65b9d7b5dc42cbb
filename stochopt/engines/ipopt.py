"""Ipopt, for local optima of smooth models: through `cyipopt` if that is installed, or else inside CasADi."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import casadi
import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from stochopt.engines.translation import LocalEngine, Programme
from stochopt.runtime.budget import Budget

ROUTES = ("cyipopt", "casadi")

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "honor_original_bounds": "yes",
    "mu_strategy": "adaptive",
    "max_iter": 1000,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
}
LARGE_VARIABLES = 2_000
_LARGE_ORDERING = {"mumps_pivot_order": 6}  # QAMD, which suits long chains of steps


def _compile(inputs: list[Any], output: Any) -> Callable[..., Floats]:
    """It works on NumPy's own memory, since converting the arrays would take longer than the arithmetic."""
    function: Any = casadi.Function("part", inputs, [output])
    buffer, evaluate = function.buffer()

    def call(*values: Any) -> Floats:
        arrays = [np.array(value, float, ndmin=1) for value in values]
        for place, array in enumerate(arrays):
            buffer.set_arg(place, array.data)
        buffer.set_res(0, (result := np.empty(output.nnz())).data)
        evaluate()
        return result

    return call


class _Callbacks:
    """The programme's functions in the form that cyipopt calls."""

    def __init__(self, programme: Programme, budget: Budget) -> None:
        x = programme.x
        f = programme.objective
        g = programme.constraints
        multipliers = casadi.SX.sym("multipliers", g.numel())
        weight = casadi.SX.sym("weight")
        jacobian: Any = casadi.jacobian(g, x)
        hessian: Any = casadi.tril(casadi.hessian(weight * f + casadi.dot(multipliers, g), x)[0])

        objective = _compile([x], f)
        self.objective = lambda values: float(objective(values)[0])
        self.gradient = _compile([x], casadi.densify(casadi.gradient(f, x)))
        self.constraints = _compile([x], g)
        self.jacobian = _compile([x], jacobian)
        self.hessian = _compile([x, multipliers, weight], hessian)
        self.jacobianstructure = jacobian.sparsity().get_triplet
        self.hessianstructure = hessian.sparsity().get_triplet
        self.intermediate = lambda *_: not budget.spent


def _solve_by_cyipopt(programme: Programme, budget: Budget, options: dict[str, Any]) -> tuple[Floats, bool]:
    import cyipopt

    sizes = len(programme.start), programme.constraint_bounds.shape[1]
    problem = cyipopt.Problem(
        *sizes, _Callbacks(programme, budget), *programme.x_bounds, *programme.constraint_bounds
    )
    for name, value in options.items():
        problem.add_option(name, value)
    values, report = problem.solve(programme.start)
    return values, report["status"] in (0, 1)


class _Stopper(casadi.Callback):
    """Called at each iteration; it asks for none of the iterate."""

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        self._budget = budget
        self.construct("stopper", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self._budget.spent)]


def _solve_by_casadi(programme: Programme, budget: Budget, options: dict[str, Any]) -> tuple[Floats, bool]:
    stopper = _Stopper(budget)
    quiet: dict[str, Any] = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = casadi.nlpsol(
        "ipopt",
        "ipopt",
        {"x": programme.x, "f": programme.objective, "g": programme.constraints},
        quiet | {"ipopt": options, "iteration_callback": stopper},
    )
    (lbx, ubx) = programme.x_bounds
    (lbg, ubg) = programme.constraint_bounds
    found = solver(x0=programme.start, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    return np.array(found["x"]).ravel(), bool(solver.stats()["success"])


class Ipopt(LocalEngine):
    def __init__(self, route: str | None = None) -> None:
        self.route = (
            next(name for name in ROUTES if find_spec(name)) if route in (None, "ipopt") else str(route)
        )
        if self.route not in ROUTES or not find_spec(self.route):
            installed = " or ".join(name for name in ROUTES if find_spec(name))
            fix = ". conda-forge has cyipopt, and the solver ipopt needs nothing more" * (route == "cyipopt")
            raise InputError(f"Ipopt cannot be reached through {self.route!r} here; choose {installed}{fix}")
        self.note = f"Ipopt ran through {self.route}."

    def solve(self, programme: Programme, budget: Budget, tolerance: float = 1e-8) -> tuple[Floats, bool]:
        solve = _solve_by_cyipopt if self.route == "cyipopt" else _solve_by_casadi
        ordering = _LARGE_ORDERING if len(programme.start) >= LARGE_VARIABLES else {}
        return solve(programme, budget, _OPTIONS | ordering | {"tol": tolerance})
