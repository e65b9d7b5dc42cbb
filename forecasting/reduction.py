"""Scenario reduction by fast forward selection.

Scenarios are chosen one by one, each to lower the Kantorovich distance to the whole set the most. Each then takes the
probability of those that lie nearest to it.
"""

import numpy as np
from numpy.typing import NDArray

from forecasting.forecast import EnsembleForecast, Floats, PredictiveDistribution

DRAWN_PATHS = 2_000  # of a law that has no scenarios of its own
MAX_SCENARIOS = 5_000  # all their distances are held at once


def select_scenarios(points: Floats, weights: Floats, count: int) -> tuple[NDArray[np.int64], Floats]:
    """The rows that are kept, and their probabilities. They are fewer than `count` if those hold every point."""
    from scipy.spatial.distance import cdist

    distance = cdist(points, points)
    nearest = np.full(len(points), np.inf)
    kept: list[int] = []
    while len(kept) < count and nearest[weights > 0].any():
        kept.append(int((weights @ np.minimum(distance, nearest[:, None])).argmin()))
        nearest = np.minimum(nearest, distance[:, kept[-1]])
    return np.array(kept), np.bincount(distance[:, kept].argmin(axis=1), weights, len(kept)).astype(float)


class ReducedForecast(EnsembleForecast):
    """A few weighted scenarios to plan on. They lack the tails, so a plan is judged on the law that they stand for."""

    def __init__(self, whole: PredictiveDistribution, count: int, rng: np.random.Generator) -> None:
        if not (isinstance(whole, EnsembleForecast) and len(whole.members) <= MAX_SCENARIOS):
            source = EnsembleForecast(whole.paths(max(DRAWN_PATHS, count), rng))
        else:
            source = whole
        kept, weights = select_scenarios(source.members, source.probabilities, count)
        super().__init__(source.members[kept], whole.mean, weights)
        self.given_paths = len(kept)
        self._whole = whole

    def halve(self) -> tuple[PredictiveDistribution, PredictiveDistribution]:
        """Give the few, and the whole."""
        return self, self._whole
