"""Uncertain prices, and the conditional value at risk (CVaR) of a cost under them.

With E[t] the energy bought at step t, and d[s, t] the error of its price in scenario s, which has a mean of zero,

    CVaR(cost) = expected cost + CVaR(Σ_t d[s, t] E[t])

The last term, the risk premium, is the mean over the dearest share 1 - level of the scenarios. It is never negative.
"""

from dataclasses import dataclass

import numpy as np

from forecasting import PredictiveDistribution, StatedError, StatedForecast
from formulations.common.arrays import Floats
from formulations.common.tariff import Tariff
from formulations.common.timeline import Horizon

PRICE_PATHS = 2_000


def build_stated_prices(tariff: Tariff, horizon: Horizon) -> PredictiveDistribution | None:
    """The law of a tariff's prices, if it states an error."""
    if (error := tariff.error) is None:
        return None
    mean_per_kwh = tariff.prices_per_kwh(horizon)
    stated = StatedError(
        mean=mean_per_kwh,
        sd=error.relative_sd * np.abs(mean_per_kwh) + error.sd_per_kwh,
        correlation_steps=error.correlation_hours / horizon.step_hours,
        lognormal=error.distribution == "lognormal",
    )
    return StatedForecast([stated])


def weigh_tail(values: Floats, level: float) -> Floats:
    """Along the last axis, the weights whose sum with the values is their CVaR."""
    in_tail = (1 - level) * values.shape[-1]
    rank = np.argsort(np.argsort(-values, axis=-1), axis=-1)
    return np.asarray(np.clip(in_tail - rank, 0, 1) / in_tail)


def compute_cvar(values: Floats, level: float) -> Floats:
    """Along the last axis, the mean of the highest share 1 - level."""
    return np.asarray((weigh_tail(values, level) * values).sum(axis=-1))


@dataclass(frozen=True)
class PriceRisk:
    """The sample of price errors on which a risk premium is reckoned."""

    error_per_kwh: Floats
    """By (scenario, step of the case)."""
    level: float

    @classmethod
    def draw(cls, prices: PredictiveDistribution, level: float, rng: np.random.Generator) -> "PriceRisk":
        paths = prices.paths(PRICE_PATHS, rng)
        return cls(paths - paths.mean(axis=0), level)

    def premium(self, energy_kwh: Floats) -> Floats:
        """Of the energy by step of the case, on the last axis."""
        return compute_cvar(energy_kwh @ self.error_per_kwh.T, self.level)

    def find_tilt(self, energy_kwh: Floats) -> Floats:
        """The gradient of the premium, per kWh and step."""
        return np.asarray(weigh_tail(self.error_per_kwh @ energy_kwh, self.level) @ self.error_per_kwh)
