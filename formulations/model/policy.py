"""A plan for a user's model, and what becomes of it under random values."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecasting import PredictiveDistribution
from formulations.common.arrays import Bools, Floats, Ints
from formulations.model.equations import Equations
from formulations.model.simulation import Outcomes, Simulator

TOLERANCE = 1e-6  # of the terms of a row, and as an amount


@dataclass(frozen=True)
class ModelPolicy:
    """Decisions that are set in advance, of which the adaptive ones add responses · (p - p̄)."""

    simulator: Simulator
    point: Floats
    """Every variable's value at the mean."""
    mean: Floats
    responses: Floats
    """By (adaptive decision, random value)."""

    def run(self, draws: Floats, slots: Ints) -> Outcomes:
        adaptive = self.point[self.simulator.given[len(self.mean) :]] + (draws - self.mean) @ self.responses.T
        return self.simulator.run(self.point, np.hstack([draws, adaptive]) if adaptive.size else draws, slots)

    def settle(self) -> tuple[Self, int]:
        """The policy with the states that its decisions give at the mean, and any block that cannot be solved."""
        values, unsolved = self.run(self.mean[None], np.arange(len(self.point)))
        return replace(self, point=values[0]), int(unsolved[0])

    def try_out(
        self,
        rows: Ints,
        tolerances: Floats,
        law: PredictiveDistribution,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[Bools, Floats]:
        """The limits that each of so many outcomes crosses, and its cost. One without a solution crosses all."""
        slots = np.r_[self.simulator.cost, self.simulator.find_slots(rows)]
        values, unsolved = self.run(law.paths(count, rng), slots)
        values[(unsolved >= 0) | ~np.isfinite(values.sum(axis=1))] = np.nan
        return ~(values[:, 1:] >= -tolerances), values[:, 0].copy()


def judge_at_the_mean(equations: Equations, point: Floats) -> tuple[float, Floats, Floats, list[str]]:
    """The cost, each row's value and tolerance, and what is broken, in words."""
    found = equations.linearise(point)
    tolerances = TOLERANCE * (1 + np.nan_to_num(abs(found.by_z) @ np.abs(point), posinf=0))
    miss = np.where(equations.is_equality, np.abs(found.values), -found.values)
    broken = [
        f"{equations.rows[row].label} is missed by {miss[row]:.6g}"
        for row in np.flatnonzero(~(miss <= tolerances))
    ]
    allowed = np.where(equations.is_integer, point.round(), point).clip(*equations.bounds)
    # A state that is worked out anew may differ from the solver's by the rounding of larger terms.
    size = np.where(equations.is_state, np.abs(point).max(initial=0), np.abs(point) * ~equations.is_integer)
    broken += [
        f"{equations.variables[column].name} is {point[column]:.8g}, and the nearest allowed is {allowed[column]:g}"
        for column in np.flatnonzero(np.abs(point - allowed) > TOLERANCE * (1 + size))
    ]
    return (
        found.cost,
        found.values,
        tolerances,
        broken + ["the cost is not a number"] * (not np.isfinite(found.cost)),
    )
