"""Sparse linear programmes built from arrays, for the helper problems that are solved many times."""

from typing import NamedTuple

import highspy
import numpy as np

from formulations.arrays import Floats, Ints
from stochopt.budget import Budget


class LinearSolution(NamedTuple):
    values: Floats
    duals: Floats


class LinearProgramme:
    """Minimises. Rows and columns are added as arrays of any shape, and their numbers come back in it."""

    def __init__(self) -> None:
        self._rows: list[list[Floats]] = []
        self._columns: list[list[Floats]] = []
        self._entries: list[list[np.ndarray]] = []

    @staticmethod
    def _append(parts: list[list[Floats]], *arrays: Floats | float) -> Ints:
        first, shaped = sum(part[0].size for part in parts), np.broadcast_arrays(*arrays)
        parts.append([np.ravel(array).astype(float) for array in shaped])
        return np.arange(first, first + shaped[0].size).reshape(shaped[0].shape)

    def add_rows(self, low: Floats | float, high: Floats | float | None = None) -> Ints:
        """Equations, unless `high` is given."""
        return self._append(self._rows, low, low if high is None else high)

    def add_columns(
        self, cost: Floats | float, low: Floats | float = 0.0, high: Floats | float = np.inf
    ) -> Ints:
        return self._append(self._columns, cost, low, high)

    def put(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        """Set coefficients, each place at most once."""
        self._entries.append([np.ravel(part) for part in np.broadcast_arrays(rows, columns, values)])

    def solve(self, budget: Budget) -> LinearSolution | None:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.flatnonzero(values)
        order = order[np.argsort(columns[order], kind="stable")]
        lp = highspy.HighsLp()
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = map(np.concatenate, zip(*self._columns, strict=True))
        lp.row_lower_, lp.row_upper_ = map(np.concatenate, zip(*self._rows, strict=True))
        lp.num_row_, lp.num_col_ = len(lp.row_lower_), len(lp.col_lower_)
        lp.a_matrix_.start_ = np.searchsorted(columns[order], np.arange(lp.num_col_ + 1))
        lp.a_matrix_.index_, lp.a_matrix_.value_ = rows[order], values[order]
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("time_limit", min(budget.left_s, 1e6)),
        ):
            solver.setOptionValue(option, value)
        solver.passModel(lp)
        solver.run()
        budget.check()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = solver.getSolution()
        return LinearSolution(np.array(solution.col_value), np.array(solution.row_dual))
