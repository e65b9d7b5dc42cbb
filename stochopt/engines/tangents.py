"""A linear model with constraints y ≥ c x², c > 0, solved by HiGHS as a row of linear programmes.

Each parabola gives way to its tangents, and one is added wherever a solution lies below it. Tangents only
underestimate, so each optimum is a lower bound. HiGHS's own quadratic method is not used: with many variables
that have no curvature it may cycle, or call a more expensive point optimal.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from stochopt.engines.base import Ending
from stochopt.engines.matrix import MatrixForm, run_highs
from stochopt.runtime.budget import Budget

MAX_ROUNDS = 200
TOLERANCE = 1e-9  # of HiGHS's constraints, in the unit of y

Parabola = tuple[Any, Any, Any, float]
"""The constraint, x, y and c. The objective must rise by one with y."""


class TangentProgramme:
    """The model in HiGHS, which keeps its tangents and its basis from one solve to the next."""

    def __init__(self, model: Any, parabolas: Sequence[Parabola]) -> None:
        active = [parabola for parabola in parabolas if parabola[0].active]
        fixed = [x for _, x, _, _ in active if x.fixed]  # each stays a column, for its tangents
        with ExitStack() as undoing:
            for constraint, *_ in active:
                constraint.deactivate()
                undoing.callback(constraint.activate)
            for x in fixed:
                x.unfix()
                undoing.callback(x.fix)
            self._programme = programme = MatrixForm(model)
        self._place = place = {
            id(part): number
            for parts in (programme.variables, programme.constraints)
            for number, part in enumerate(parts)
        }
        for x in fixed:
            programme.bounds[place[id(x)]] = x.value
        active = [parabola for parabola in active if id(parabola[2]) in place]  # another objective may omit y
        self._pairs = np.array([(place[id(x)], place[id(y)]) for _, x, y, _ in active], np.int32).reshape(
            -1, 2
        )
        self._c = np.array([parabola[3] for parabola in active])
        self._highs = programme.in_highs(0)
        self._highs.setOptionValue("primal_feasibility_tolerance", TOLERANCE)

    def minimise(self, budget: Budget, gap: float = 0.0) -> Ending:
        """It may stop within a relative `gap`, which leaves each x only as exact as the root of that."""
        c = self._c
        best = None
        least = math.inf
        bound = -math.inf
        for _ in range(MAX_ROUNDS):
            found = run_highs(self._highs, budget)
            if found.values is None:
                bound = found.bound if best is None else bound
                break
            (x, y) = found.values[self._pairs.T]
            bound = found.bound
            below = c * x**2 - y
            if bound + below.sum() <= least:
                best = found.values
                least = bound + float(below.sum())
            allowed = gap * abs(least)
            cut = below > max(2 * TOLERANCE, allowed / max(len(c), 1)) + 1e-12 * y
            if least - bound <= allowed or not cut.any() or budget.spent:
                break
            # y - 2 c x₀ x ≥ -c x₀²
            count = int(cut.sum())
            slopes = np.column_stack([-2 * c * x, np.ones_like(x)])[cut]
            sides = (-(c * x**2)[cut], np.full(count, np.inf))
            starts = np.arange(0, 2 * count, 2, dtype=np.int32)
            self._highs.addRows(count, *sides, 2 * count, starts, self._pairs[cut].ravel(), slopes.ravel())
        if best is None:
            return Ending(None, bound)
        self._programme.load(best)
        return Ending(least, bound)

    def minimise_without(
        self, variable: Any, constraints: Sequence[Any], budget: Budget, gap: float
    ) -> Ending:
        """With that variable at zero and those constraints dropped. Afterwards the programme is as it was."""
        highs, bounds = self._highs, self._programme.bounds
        basis, known = highs.getBasis(), highs.getNumRow()
        column = self._place[id(variable)]
        rows = [self._place[id(constraint)] for constraint in constraints]
        highs.changeColBounds(column, 0, 0)
        for row in rows:
            highs.changeRowBounds(row, -np.inf, np.inf)
        ending = self.minimise(budget, gap)
        highs.changeColBounds(column, *bounds[column])
        for row in rows:
            highs.changeRowBounds(row, *bounds[len(self._programme.variables) + row])
        added = np.arange(known, highs.getNumRow(), dtype=np.int32)
        highs.deleteRows(len(added), added)
        highs.setBasis(basis)
        return ending
