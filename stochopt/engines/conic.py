"""Clarabel, for a Pyomo model that is linear but for second-order cones, written as Σ x² ≤ s² with s ≥ 0."""

import math
from collections.abc import Iterable
from typing import Any

import clarabel
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn
from scipy import sparse

from formulations.common.errors import InputError
from stochopt.engines.base import Ending, Engine, Listener
from stochopt.runtime.budget import Budget

Terms = Iterable[tuple[Any, float]]
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class _ConicForm:
    """Rows of b - A x, which lie in a cone: first zero, then not negative, and then each second-order cone."""

    def __init__(self, model: Any) -> None:
        self.columns = ComponentMap()
        self._equal: list[tuple[dict[int, float], float]] = []
        self._at_most: list[tuple[dict[int, float], float]] = []
        self._cones: list[list[tuple[dict[int, float], float]]] = []
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            self._add_constraint(constraint)
        (self.objective,) = model.component_data_objects(pyo.Objective, active=True)
        cost = generate_standard_repn(self.objective.expr)
        if not cost.is_linear():
            raise _refuse("its objective is not linear")
        self._cost = self._number(zip(cost.linear_vars, cost.linear_coefs, strict=True), self.objective.sense)
        for variable in list(self.columns):
            if not variable.is_continuous():
                raise _refuse(f"{variable.name} is an integer")
            self._add_range([(variable, 1.0)], variable.lb, variable.ub)

    def _number(self, terms: Terms, sign: float = 1.0) -> dict[int, float]:
        return {
            self.columns.setdefault(variable, len(self.columns)): sign * value for variable, value in terms
        }

    def _add_range(self, terms: list[tuple[Any, float]], low: float | None, high: float | None) -> None:
        if low is not None and low == high:
            self._equal.append((self._number(terms), low))
            return
        if high is not None:
            self._at_most.append((self._number(terms), high))
        if low is not None:
            self._at_most.append((self._number(terms, -1), -low))

    def _add_constraint(self, constraint: Any) -> None:
        body = generate_standard_repn(constraint.body)
        low, high = (None if end is None else end - body.constant for end in (constraint.lb, constraint.ub))
        if body.is_linear():
            self._add_range(list(zip(body.linear_vars, body.linear_coefs, strict=True)), low, high)
            return
        squares = sorted(
            zip(body.quadratic_coefs, body.quadratic_vars, strict=True), key=lambda term: term[0]
        )
        only_squares = body.is_quadratic() and not body.linear_vars and all(x is y for _, (x, y) in squares)
        negative = [x for weight, (x, _) in squares if weight < 0]
        if not (only_squares and (low, high) == (None, 0) and len(negative) == 1 and negative[0].lb == 0):
            raise _refuse(f"{constraint.name} is neither linear nor a cone")
        self._cones.append(
            [(self._number([(x, -math.sqrt(abs(weight)))]), 0.0) for weight, (x, _) in squares]
        )

    def make_solver(self, settings: Any) -> Any:
        rows = [*self._equal, *self._at_most, *(row for cone in self._cones for row in cone)]
        entries = [
            (value, place, column) for place, (terms, _) in enumerate(rows) for column, value in terms.items()
        ]
        values, places, columns = zip(*entries, strict=True)
        size = len(self.columns)
        cost = np.zeros(size)
        cost[list(self._cost)] = list(self._cost.values())
        cones = [clarabel.ZeroConeT(len(self._equal)), clarabel.NonnegativeConeT(len(self._at_most))]
        cones += [clarabel.SecondOrderConeT(len(cone)) for cone in self._cones]
        matrix = sparse.csc_matrix((values, (places, columns)), shape=(len(rows), size))
        ends = np.array([end for _, end in rows], float)
        return clarabel.DefaultSolver(sparse.csc_matrix((size, size)), cost, matrix, ends, cones, settings)


def _refuse(cause: str) -> InputError:
    return InputError(f"the model needs the engine scip: {cause}")


class Clarabel(Engine):
    name = "Clarabel"

    def run(
        self, model: Any, budget: Budget, gap: float, warm: bool = False, listener: Listener | None = None
    ) -> Ending:
        form = _ConicForm(model)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.time_limit = max(budget.left_s, 0.01)
        found = form.make_solver(settings).solve()
        if found.status == clarabel.SolverStatus.PrimalInfeasible:
            return Ending(None, math.inf)
        if found.status not in _SOLVED:
            return Ending()
        for variable, value in zip(form.columns, found.x, strict=True):
            variable.set_value(value, skip_validation=True)
        return Ending(pyo.value(form.objective))
