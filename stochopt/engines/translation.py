"""A Pyomo model as CasADi expressions, which have exact sparse derivatives. Integers are relaxed.

Ipopt has no presolve, and fails on equations that repeat each other or that leave no freedom. So fixed
variables are substituted, and a linear constraint on one variable becomes its bound, until none is left.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from formulations.common.arrays import Floats
from formulations.common.symbolic import Translator
from stochopt.runtime.budget import Budget

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Programme:
    """Minimise `objective` over `x`. Bounds are indexed by (lower or upper, row)."""

    variables: list[Any]
    x: Any
    objective: Any
    constraints: Any
    start: Floats
    x_bounds: Floats
    constraint_bounds: Floats


def _read_range(item: Any) -> list[float]:
    return [-math.inf if item.lb is None else item.lb, math.inf if item.ub is None else item.ub]


class _Presolve:
    def __init__(self, model: Any) -> None:
        self.rows = list(model.component_data_objects(pyo.Constraint, active=True))
        self.bounds: dict[int, list[float]] = {}
        self.kept: dict[int, Any] = {}
        self.fixed: list[Any] = []
        self._rows_of = defaultdict(list)
        self._waiting = list(range(len(self.rows)))
        for row, constraint in enumerate(self.rows):
            for variable in identify_variables(constraint.body, include_fixed=False):
                self._rows_of[id(variable)].append(row)

    def bounds_of(self, variable: Any) -> list[float]:
        return self.bounds.setdefault(id(variable), _read_range(variable))

    def _tighten(self, variable: Any, low: float, high: float) -> bool:
        bounds = self.bounds_of(variable)
        bounds[:] = low, high = max(low, bounds[0]), min(high, bounds[1])
        if high - low < TOLERANCE:
            variable.fix((low + high) / 2, skip_validation=True)
            self.fixed.append(variable)
            self._waiting += [row for row in self._rows_of[id(variable)] if row in self.kept]
        return low - high < 1e3 * TOLERANCE

    def run(self) -> bool:
        """Returns False if it meets a contradiction."""
        while self._waiting:
            row = self._waiting.pop()
            self.kept.pop(row, None)
            terms = generate_standard_repn(self.rows[row].body, quadratic=False)
            low, high = (bound - terms.constant for bound in _read_range(self.rows[row]))
            if terms.nonlinear_expr is not None or len(terms.linear_vars) > 1:
                self.kept[row] = terms
            elif not terms.linear_vars:
                if max(low, -high) > 1e3 * TOLERANCE:
                    return False
            elif not self._tighten(
                terms.linear_vars[0], *sorted(side / terms.linear_coefs[0] for side in (low, high))
            ):
                return False
        return True


def translate(model: Any) -> Programme | None:
    """None if the fixed variables contradict a constraint. Those that the presolve settles get their values."""
    presolve = _Presolve(model)
    try:
        if not presolve.run():
            return None
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        bodies = [
            *presolve.kept.values(),
            generate_standard_repn(int(objective.sense) * objective.expr, quadratic=False),
        ]
        used = {id(v): v for terms in bodies for v in (*terms.linear_vars, *terms.nonlinear_vars)}
        x = casadi.SX.sym("x", len(used))
        place = {key: column for column, key in enumerate(used)}
        symbols = dict(zip(used, casadi.vertsplit(x), strict=True)) if used else {}
        make_symbolic = Translator(lambda leaf: symbols.get(id(leaf)))
        entries = [
            (row, place[id(variable)], coefficient)
            for row, terms in enumerate(bodies)
            for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True)
        ]
        rows, columns, values = ([entry[k] for entry in entries] for k in range(3))
        linear = casadi.DM.triplet(rows, columns, casadi.DM(values), len(bodies), len(used))
        rest = [
            terms.constant
            + (make_symbolic(terms.nonlinear_expr) if terms.nonlinear_expr is not None else 0.0)
            for terms in bodies
        ]
        whole = casadi.densify(casadi.mtimes(linear, x) + casadi.vertcat(*rest))
        x_bounds = np.reshape([presolve.bounds_of(variable) for variable in used.values()], (-1, 2)).T
        middle = np.nan_to_num(x_bounds, posinf=0, neginf=0).mean(axis=0)
        start = np.array(
            [guess if v.value is None else v.value for v, guess in zip(used.values(), middle, strict=True)]
        )
        constraint_bounds = np.reshape([_read_range(presolve.rows[row]) for row in presolve.kept], (-1, 2)).T
        return Programme(list(used.values()), x, whole[-1], whole[:-1, 0], start, x_bounds, constraint_bounds)
    finally:
        for variable in presolve.fixed:
            variable.unfix()


class LocalEngine(ABC):
    """One that finds a local optimum of a smooth model."""

    note: str

    @abstractmethod
    def solve(self, programme: Programme, budget: Budget, tolerance: float = 1e-8) -> tuple[Floats, bool]:
        """The last iterate, and whether it is a local optimum."""

    def run(self, model: Any, budget: Budget, tolerance: float = 1e-8) -> float | None:
        """Start from the variables' values, and leave the last iterate in them.

        Returns the objective of a local optimum. None proves nothing.
        """
        if (programme := translate(model)) is None:
            return None
        converged = True
        if programme.variables:
            values, converged = self.solve(programme, budget, tolerance)
            for variable, value in zip(programme.variables, values.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        return float(next(model.component_data_objects(pyo.Objective, active=True))()) if converged else None
