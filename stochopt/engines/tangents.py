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


def minimise_by_tangents(model: Any, parabolas: Sequence[Parabola], budget: Budget) -> Ending:
    active = [parabola for parabola in parabolas if parabola[0].active]
    fixed = [x for _, x, _, _ in active if x.fixed]  # each stays a column, for its tangents
    with ExitStack() as undoing:
        for constraint, *_ in active:
            constraint.deactivate()
            undoing.callback(constraint.activate)
        for x in fixed:
            x.unfix()
            undoing.callback(x.fix)
        programme = MatrixForm(model)
    column = {id(variable): place for place, variable in enumerate(programme.variables)}
    for x in fixed:
        programme.bounds[column[id(x)]] = x.value
    active = [parabola for parabola in active if id(parabola[2]) in column]  # another objective may omit y
    pairs = np.array([(column[id(x)], column[id(y)]) for _, x, y, _ in active], np.int32).reshape(-1, 2)
    c = np.array([parabola[3] for parabola in active])
    highs = programme.in_highs(0)
    highs.setOptionValue("primal_feasibility_tolerance", TOLERANCE)
    best = None
    least = math.inf
    bound = -math.inf
    for _ in range(MAX_ROUNDS):
        found = run_highs(highs, budget)
        if found.values is None:
            bound = found.bound if best is None else bound
            break
        (x, y) = found.values[pairs.T]
        bound = found.bound
        below = c * x**2 - y
        if bound + below.sum() <= least:
            best = found.values
            least = bound + float(below.sum())
        if not (cut := below > 2 * TOLERANCE + 1e-12 * y).any() or budget.spent:
            break
        # y - 2 c x₀ x ≥ -c x₀²
        count = int(cut.sum())
        slopes = np.column_stack([-2 * c * x, np.ones_like(x)])[cut]
        sides = (-(c * x**2)[cut], np.full(count, np.inf))
        starts = np.arange(0, 2 * count, 2, dtype=np.int32)
        highs.addRows(count, *sides, 2 * count, starts, pairs[cut].ravel(), slopes.ravel())
    if best is None:
        return Ending(None, bound)
    programme.load(best)
    return Ending(least, bound)
