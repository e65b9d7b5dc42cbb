"""The errors of a model's chance constraints about a plan, by statistical linearisation.

With x the states, F their equations and g the slacks,

    error = G (p - p̄),      G = ∂g/∂p - ∂g/∂x (∂F/∂x)⁻¹ ∂F/∂p,      Var = G Σ Gᵀ

A few outcomes on the equations themselves test that. Where it misleads, as at a kink, simulated errors take its place.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from forecasting import PredictiveDistribution
from formulations.common.aim import Aim
from formulations.common.arrays import Floats, Ints
from formulations.common.errors import InputError
from formulations.common.limit_errors import MAX_PATH_VALUES, MAX_PATHS, MIN_PATHS, LimitErrors
from formulations.common.risk import Limit
from formulations.common.streams import Stream
from formulations.model.equations import SIDES, Equations
from formulations.model.policy import ModelPolicy

PILOT_OUTCOMES = 256
MISLEADING_SHARE = 0.25  # of an error's size, by which its linearisation may be off
SPARSE_SHARE = 0.05


def group_chance_rows(equations: Equations) -> dict[Limit, Ints]:
    """The places in `equations.chance` of each limit, such as ("floor", "lower"), in the order of its index."""
    groups = defaultdict(list)
    for place, row in enumerate(equations.chance):
        groups[equations.rows[row].limit].append(place)
    return {limit: np.array(places) for limit, places in groups.items()}


class ModelUncertainty:
    """The law to plan on, with one sample of it, so that errors differ by the plan alone."""

    def __init__(self, equations: Equations, law: PredictiveDistribution, seed: int) -> None:
        self.equations = equations
        self.law = law
        self.groups = group_chance_rows(equations)
        self._seed = seed
        covariance = law.covariance
        is_sparse = np.count_nonzero(covariance) < SPARSE_SHARE * covariance.size
        self.covariance: Any = sparse.csr_array(covariance) if is_sparse else covariance
        self.is_misled = False
        """Whether the linearisation has failed its test, about any plan so far."""

    @cached_property
    def draws(self) -> Floats:
        width = max(len(self.equations.chance), self.law.mean.size)
        count = int(np.clip(MAX_PATH_VALUES // width, MIN_PATHS, MAX_PATHS))
        return self.law.paths(count, Stream.MARGINS.start(self._seed))

    @cached_property
    def pilots(self) -> Floats:
        return self.law.paths(PILOT_OUTCOMES, Stream.LEVEL_ERRORS.start(self._seed))

    def draw_scenarios(self, count: int) -> Floats:
        return self.law.paths(count, Stream.SCENARIOS.start(self._seed))


class SlackErrors:
    """Those of all the chance constraints, about one policy."""

    def __init__(self, uncertainty: ModelUncertainty, policy: ModelPolicy) -> None:
        self._uncertainty = uncertainty
        self._policy = policy
        equations = uncertainty.equations
        self._slots = policy.simulator.find_slots(equations.chance)
        self._planned = policy.run(policy.mean[None], self._slots).values[0]
        self.weights = self._differentiate()
        """G, by (chance constraint, random value)."""
        if not (equations.has_cones or uncertainty.is_misled):
            uncertainty.is_misled = self._is_misleading()
        self.is_simulated = uncertainty.is_misled
        variance = (
            (self.paths**2).mean(axis=0)
            if self.is_simulated
            else ((self.weights @ uncertainty.covariance) * self.weights).sum(axis=1)
        )
        self.sd = np.sqrt(np.maximum(variance, 0))

    def _differentiate(self) -> Floats:
        equations = self._uncertainty.equations
        found = equations.linearise(self._policy.point)
        rows, states = equations.state_rows, np.flatnonzero(equations.is_state)

        def find_direct(rows: Ints) -> Floats:
            direct = found.by_p[rows].toarray()
            if self._policy.responses.size:
                direct += found.by_z[rows][:, np.flatnonzero(equations.is_adaptive)] @ self._policy.responses
            return np.asarray(direct)

        weights = find_direct(equations.chance)
        if len(states):
            try:
                factors = splu(found.by_z[rows][:, states].tocsc())
            except RuntimeError:
                raise InputError(
                    "the equalities do not fix the states at this plan: their Jacobian is singular. "
                    "Look for a state whose coefficient can be zero, or for equalities that repeat each other"
                ) from None
            weights -= found.by_z[equations.chance][:, states] @ factors.solve(find_direct(rows))
        return np.asarray(
            np.nan_to_num(weights, posinf=0, neginf=0)
        )  # as of a root at zero, which the test then sees

    def simulate(self, draws: Floats) -> Floats:
        """By (outcome, chance constraint). Where the equations have no solution, the linearisation stands in."""
        values, unsolved = self._policy.run(draws, self._slots)
        errors = values - self._planned
        lacking = ~np.isfinite(errors.sum(axis=1)) | (unsolved >= 0)
        errors[lacking] = (draws[lacking] - self._policy.mean) @ self.weights.T
        return np.asarray(errors)

    def _is_misleading(self) -> bool:
        pilots = self._uncertainty.pilots
        true = self.simulate(pilots)
        size = np.linalg.norm(true, axis=0)
        off = np.linalg.norm(true - (pilots - self._policy.mean) @ self.weights.T, axis=0)
        return not (off <= MISLEADING_SHARE * size + 1e-6 * (1 + np.abs(self._planned))).all()

    @cached_property
    def paths(self) -> Floats:
        return self.simulate(self._uncertainty.draws)

    def find_margins(self, aim: Aim, paths: Floats | None = None) -> Floats:
        """By chance constraint: the least slack at the mean. `paths` take the place of the usual ones."""
        margins = np.zeros(len(self.sd))
        for limit, places in self._uncertainty.groups.items():
            if probability := aim.probability(limit):
                errors = _GroupErrors(self, limit, places, paths)
                margins[places] = aim.apply_rule(errors, probability)[SIDES.index(limit.name), :, 0]
        return margins


class _GroupErrors(LimitErrors):
    """One named constraint's errors as a margin rule sees them: a step for each of its indices."""

    def __init__(self, whole: SlackErrors, limit: Limit, places: Ints, paths: Floats | None) -> None:
        self._whole = whole
        self._places = places
        self._paths = paths
        self._sign = 1 if limit.name == "lower" else -1  # a quantity that rises has less slack above it
        law = whole._uncertainty.law
        normal = law.gaussian and not whole.is_simulated
        super().__init__([limit.id], range(len(places)), whole.sd[places], normal, law.given_paths)

    def _compute_covariance(self) -> Floats:
        if self._whole.is_simulated:
            paths = self.paths[..., 0]
            return np.asarray(paths.T @ paths / len(paths))
        weights = self._whole.weights[self._places]
        return np.asarray(weights @ self._whole._uncertainty.covariance @ weights.T)

    def _draw_paths(self) -> Floats:
        return self._sign * (self._whole.paths if self._paths is None else self._paths)[:, self._places]
