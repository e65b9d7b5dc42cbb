"""Sparse linear programmes built from arrays, for the helper problems that are solved many times."""

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np

from formulations.common.arrays import Floats, Ints
from stochopt.runtime.budget import Budget

PRIMAL_SIMPLEX = 4
NEGLIGIBLE_GAIN = 1e-3  # of the objective


class LinearSolution(NamedTuple):
    values: Floats
    duals: Floats
    objective: float


class LinearProgramme:
    """Minimises. Rows and columns are added as arrays of any shape, and their numbers come back in it."""

    def __init__(self) -> None:
        self._rows: list[list[Floats]] = []
        self._columns: list[list[Floats]] = []
        self._entries: list[list[np.ndarray]] = []

    @staticmethod
    def _append(parts: list[list[Floats]], *arrays: Floats | float) -> Ints:
        first = sum(part[0].size for part in parts)
        shaped = np.broadcast_arrays(*arrays)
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

    def solve(self, budget: Budget, generated: Sequence[Ints] = ()) -> LinearSolution | None:
        """Solve by column generation: a row of an array in `generated` lists columns that enter only if they pay."""
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        cost, low, high = map(np.concatenate, zip(*self._columns, strict=True))
        row_low, row_high = map(np.concatenate, zip(*self._rows, strict=True))
        rows, columns, values = (part[values != 0] for part in (rows, columns, values))
        # HiGHS gives up on duals that are too large, so the typical cost is brought to 1.
        unit = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("time_limit", min(budget.left_s, 1e6)),
        ):
            solver.setOptionValue(option, value)
        solver.addRows(
            len(row_low), row_low, row_high, 0, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
        )
        entering = np.ones(len(cost), bool)
        entered = np.zeros(0, np.int64)
        for group in generated:
            entering[group] = False
        while entering.any():
            new = np.flatnonzero(entering)
            entries = np.flatnonzero(entering[columns])
            entries = entries[np.argsort(columns[entries], kind="stable")]
            starts = np.searchsorted(columns[entries], new).astype(np.int32)
            solver.addCols(
                len(new),
                cost[new] / unit,
                low[new],
                high[new],
                len(entries),
                starts,
                rows[entries].astype(np.int32),
                values[entries],
            )
            entered = np.r_[entered, new]
            solver.run()
            solver.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)  # new columns leave the basis feasible
            budget.check()
            if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            duals = unit * np.array(solver.getSolution().row_dual)
            reduced = cost - np.bincount(columns, values * duals[rows], len(cost))
            reduced[entered] = 0
            entering[:] = False
            # The columns of a row share out one whole, so this is the most that they could still gain.
            gain = -sum(reduced[group].min(axis=1).clip(max=0).sum() for group in generated)
            if gain <= NEGLIGIBLE_GAIN * unit * abs(solver.getInfo().objective_function_value):
                break
            for group in generated:
                best = np.take_along_axis(group, reduced[group].argmin(axis=1)[:, None], axis=1)
                entering[best] = reduced[best] < -1e-5 * np.abs(cost[best]) - 1e-9
        solution = np.zeros(len(cost))
        solution[entered] = solver.getSolution().col_value
        return LinearSolution(solution, duals, float(cost @ solution))
