"""The joint law of a model's random parameters. Laws are independent, but for scenarios of equal weights."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from forecasting import EnsembleForecast, JoinedForecast, PredictiveDistribution
from forecasting.forecast import GaussianForecast
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.random_flows import MAX_RANDOM_FLOW_VALUES

MIN_SCENARIOS = 20
MOMENT_SAMPLES = 200_000  # for a multivariate law that does not state its moments


class FrozenLaw(PredictiveDistribution):
    """A frozen SciPy distribution. A univariate one gives each value apart."""

    def __init__(self, frozen: Any, size: int) -> None:
        self._frozen = frozen
        self._is_univariate = hasattr(frozen, "dist")
        self.gaussian = self._is_univariate and frozen.dist.name == "norm"
        if self._is_univariate:
            mean, variance = (np.asarray(moment, float) for moment in frozen.stats("mv"))
            self._shape = mean.shape or (size,)
            self.mean = np.broadcast_to(mean, self._shape).ravel()
            self.covariance = np.diag(np.broadcast_to(variance, self._shape).ravel())
        else:
            drawn = self.paths(MOMENT_SAMPLES, np.random.default_rng(0))
            self.mean, self.covariance = drawn.mean(axis=0), np.atleast_2d(np.cov(drawn.T))

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        size = (count, *self._shape) if self._is_univariate else count
        return np.asarray(self._frozen.rvs(size=size, random_state=rng), float).reshape(count, -1)


def _read_scenarios(given: Any, what: str) -> Floats:
    try:
        rows = np.array(given, float)
    except (TypeError, ValueError):
        rows = np.empty(())
    if not rows.ndim:
        raise InputError(
            f"the law of {what} should be a Forecast, a frozen SciPy distribution such as norm(200, 10), "
            "or an array with a row a scenario"
        )
    if len(rows) < MIN_SCENARIOS:
        raise InputError(
            f"the law of {what} has {len(rows)} scenarios, a row each; give {MIN_SCENARIOS} or more"
        )
    return rows.reshape(len(rows), -1)


def _read_law(given: Any, size: int, what: str) -> PredictiveDistribution:
    law: PredictiveDistribution
    if isinstance(getattr(given, "distribution", None), PredictiveDistribution):
        law = given.distribution
    elif type(given).__name__ == "multivariate_normal_frozen":
        law = GaussianForecast(given.mean, given.cov)
    elif type(given).__name__.endswith("frozen"):
        law = FrozenLaw(given, size)
    else:
        law = EnsembleForecast(_read_scenarios(given, what))
    if law.mean.size != size:
        raise InputError(f"the law of {what} has {law.mean.size} values, but the parameter has {size}")
    if not (np.isfinite(law.mean).all() and np.isfinite(law.covariance).all()):
        raise InputError(f"the law of {what} should have a finite mean and variance for every value")
    return law


def _join_scenarios(laws: Sequence[Any]) -> PredictiveDistribution:
    first: PredictiveDistribution = laws[0]
    return (
        EnsembleForecast(np.hstack([law.members for law in laws]), None, laws[0].weights)
        if laws[1:]
        else first
    )


def join_laws(
    given: Mapping[tuple[str, ...], Any], entries: Mapping[str, Sequence[Any]]
) -> tuple[list[PredictiveDistribution], list[Any]]:
    """The independent parts of the law, and the parameters' entries in their order."""
    if (size := sum(map(len, entries.values()))) > MAX_RANDOM_FLOW_VALUES:
        raise InputError(f"the model has {size:,} random values, and the limit is {MAX_RANDOM_FLOW_VALUES:,}")
    groups = defaultdict(list)
    for names, one in given.items():
        own = [entry for name in names for entry in entries[name]]
        law = _read_law(one, len(own), " and ".join(names))
        groups[law.probabilities.tobytes() if type(law) is EnsembleForecast else names].append((law, own))
    parts = [_join_scenarios([law for law, _ in group]) for group in groups.values()]
    return parts, [entry for group in groups.values() for _, own in group for entry in own]


def halve(parts: Sequence[PredictiveDistribution]) -> tuple[JoinedForecast, JoinedForecast]:
    """The law to plan on and the one to judge a plan on, which share no given scenario."""
    halves = [part.halve() for part in parts]
    return JoinedForecast([seen for seen, _ in halves]), JoinedForecast([unseen for _, unseen in halves])
