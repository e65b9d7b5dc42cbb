"""HiGHS on a smooth model, by sequential linear programming. Like Ipopt, it finds a local optimum and proves nothing.

Each programme is the model's linearisation, within a move limit for each variable and with a price on what its rows
miss. A limit is halved when its variable turns back.
"""

import casadi
import numpy as np
from scipy import sparse

from formulations.common.arrays import Floats
from formulations.model.cones import ConeProgramme
from stochopt.engines.array_cones import solve_by_highs
from stochopt.engines.translation import LocalEngine, Programme
from stochopt.runtime.budget import Budget

MAX_ROUNDS = 400
FIRST_MOVE_SHARE = 0.25  # of a variable's range, or of its size
GROWTH = 1.3
MISS_PRICE = 1e4  # times the steepest slope of the objective
MOST_MISS = 1e-7


class Linearisations(LocalEngine):
    note = "HiGHS solved a sequence of the model's linearisations, which proves nothing."

    def solve(self, programme: Programme, budget: Budget, tolerance: float = 1e-8) -> tuple[Floats, bool]:
        x, f, g = programme.x, programme.objective, programme.constraints
        linearise = casadi.Function("linearise", [x], [f, casadi.gradient(f, x), g, casadi.jacobian(g, x)])
        point = programme.start.clip(*programme.x_bounds)
        width = np.diff(programme.x_bounds, axis=0)[0]
        limit = FIRST_MOVE_SHARE * np.where(np.isfinite(width), width, 1 + np.abs(point).max())
        move = np.zeros(len(point))
        misses = sparse.eye_array(g.numel())
        for _ in range(MAX_ROUNDS):
            cost, slopes, values, jacobian = linearise(point)
            if not all(
                part.is_regular() for part in (cost, slopes, values, jacobian)
            ):  # beyond the model's domain
                move, limit = move / 2, limit / 2
                point = point - move
                continue
            slopes, room = slopes.full().ravel(), programme.constraint_bounds - values.full().ravel()
            linear = ConeProgramme(
                np.r_[slopes, np.full(2 * g.numel(), MISS_PRICE * (np.abs(slopes).max() or 1))],
                0.0,
                np.hstack(
                    [
                        (programme.x_bounds - point).clip(-limit, limit),
                        np.tile([[0], [np.inf]], 2 * g.numel()),
                    ]
                ),
                np.zeros(len(point) + 2 * g.numel(), bool),
                sparse.hstack([jacobian.sparse(), misses, -misses], format="csr"),
                room,
            )
            if budget.spent or (found := solve_by_highs(linear, budget).values) is None:
                break
            last, move = move, found[: len(point)]
            is_feasible = np.maximum(room[0], -room[1]).max(initial=0) <= MOST_MISS
            if is_feasible and abs(slopes @ move) <= tolerance * (1 + abs(float(cost))):
                return point, True
            if not move.any():
                break
            limit = limit * np.where(move * last < 0, 0.5, np.where(np.abs(move) >= 0.999 * limit, GROWTH, 1))
            point = (point + move).clip(*programme.x_bounds)
        return point, False
