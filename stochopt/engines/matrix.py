"""A linear Pyomo model as one matrix, which reaches HiGHS quickly, and its objectives minimised in turn."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from formulations.common.arrays import Bools, Floats
from formulations.common.errors import InputError
from stochopt.engines.base import Ending
from stochopt.runtime.budget import Budget

ZERO_DUAL = 1e-9
TIE = 1e-7  # of the objective
_ENDING = highspy.HighsModelStatus


class MatrixForm:
    def __init__(self, model: Any) -> None:
        try:
            form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
        except InfeasibleConstraintException as error:
            raise InputError(f"the fixed variables break a constraint: {error}") from None
        except ValueError as error:
            raise InputError(f"the model needs the engine scip: {' '.join(str(error).split())}") from None
        self.variables = form.columns
        self.constraints = [row.constraint for row in form.rows]
        self.objectives = form.objectives
        if not all(variable.is_continuous() for variable in self.variables):
            raise InputError("the model needs the engine scip: it has integer variables")
        self.matrix = form.A.tocsc()
        self.costs = form.c.toarray()
        self.offsets = form.c_offset
        sides = np.array([row.bound_type for row in form.rows])
        rhs = np.array(form.rhs, float)
        columns = np.array([variable.bounds for variable in self.variables], float)
        rows = np.column_stack([np.where(sides > 0, -np.inf, rhs), np.where(sides < 0, np.inf, rhs)])
        self.bounds = np.vstack([np.where(np.isnan(columns), [-np.inf, np.inf], columns), rows])
        """By (column and then row, lower or upper)."""

    def load(self, values: Floats) -> None:
        for variable, value in zip(self.variables, values.tolist(), strict=False):
            variable.set_value(value, skip_validation=True)

    def in_highs(self, objective: int) -> Any:
        stated = highspy.HighsLp()
        columns = len(self.variables)
        stated.num_row_, stated.num_col_ = self.matrix.shape
        stated.col_cost_ = self.costs[objective]
        stated.offset_ = self.offsets[objective]
        stated.col_lower_, stated.col_upper_ = self.bounds[:columns].T
        stated.row_lower_, stated.row_upper_ = self.bounds[columns:].T
        stated.a_matrix_.start_ = self.matrix.indptr
        stated.a_matrix_.index_ = self.matrix.indices
        stated.a_matrix_.value_ = self.matrix.data
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.passModel(stated)
        return highs


@dataclass(frozen=True)
class Optimum:
    bound: float
    values: Floats | None = None
    """Of the columns and then the rows. None if no optimum was found."""
    binding: Bools | None = None
    """Which of them have a dual other than zero."""


Method = Callable[[MatrixForm, int, Budget], Optimum]


def run_highs(highs: Any, budget: Budget) -> Optimum:
    highs.setOptionValue("time_limit", highs.getRunTime() + min(max(budget.left_s, 0.01), 1e9))
    highs.run()
    if highs.getModelStatus() in (_ENDING.kInfeasible, _ENDING.kUnboundedOrInfeasible):
        return Optimum(math.inf)
    if highs.getModelStatus() != _ENDING.kOptimal:
        return Optimum(-math.inf)
    found = highs.getSolution()
    binding = np.abs(np.r_[found.col_dual, found.row_dual]) > ZERO_DUAL
    return Optimum(highs.getObjectiveValue(), np.r_[found.col_value, found.row_value], binding)


def solve_by_simplex(programme: MatrixForm, objective: int, budget: Budget) -> Optimum:
    return run_highs(programme.in_highs(objective), budget)


def minimise_in_order(model: Any, tie_break: Any, method: Method, budget: Budget) -> tuple[Ending, bool]:
    """The result for the active objective, and whether `tie_break`, a deactivated one, was then minimised too."""
    if tie_break is not None:
        tie_break.activate()
    try:
        programme = MatrixForm(model)
    finally:
        if tie_break is not None:
            tie_break.deactivate()
    first = int(programme.objectives[0] is tie_break)
    if (found := method(programme, first, budget)).values is None:
        return Ending(None, found.bound), False
    programme.load(found.values)
    least = programme.objectives[first]()
    if tie_break is None:
        return Ending(least, found.bound), False
    # The optima are the feasible points that keep whatever has a dual where it is.
    programme.bounds[found.binding] = found.values[found.binding, None]
    if (values := method(programme, 1 - first, budget).values) is not None:
        programme.load(values)
        # A price that is tiny beside the others has a dual that passes for zero, and then this is no tie.
        if (cost := programme.objectives[first]()) <= least + TIE * max(abs(least), 1.0):
            return Ending(cost, found.bound), True
        programme.load(found.values)
    return Ending(least, found.bound), False
