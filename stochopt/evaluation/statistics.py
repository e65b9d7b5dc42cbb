"""Reliabilities and expected costs from Monte Carlo samples, with their confidence intervals.

Reliabilities get exact binomial (Clopper-Pearson) intervals. The individual figure is the least of many
shares. Its lower end needs no correction for that, since it can be too high only if the weakest limit's
own lower end is. Its upper end gets Bonferroni's.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from formulations.common.arrays import Floats, Ints
from formulations.common.errors import InputError
from formulations.common.risk import Risk

CONFIDENCE = 0.95
MAX_SAMPLES = 10_000_000


@dataclass(frozen=True)
class Interval:
    """An estimate with its confidence interval.

    Attributes:
        estimate: The share or mean of the samples.
        low: The lower confidence limit.
        high: The upper one.
    """

    estimate: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.estimate:.6g} ({self.low:.6g} to {self.high:.6g})"


@dataclass(frozen=True)
class Validation:
    """The Monte Carlo check of a plan or a controller.

    Attributes:
        samples: How many scenarios were simulated.
        holds: Whether the lower confidence limit of `reliability` reaches alpha.
        risk: "individual" or "joint".
        alpha: The probability that was asked for.
        confidence: The level of the intervals.
        individual: The lowest probability, over steps and the limits on levels, pressures and flows, of being on the
            right side.
        joint: The probability that none of those limits is crossed in the whole horizon.
        expected_cost: In the case's currency.
        weakest: The limit that is crossed most often, if any is.
        hydraulic_fault_share: The share of samples that break any flow or pressure limit, be it stated or not, such
            as a pump's range.
        band_m: The levels' 1 - alpha and alpha quantiles, by (lower or upper, step, tank).
        substep_s: How often the flows of a pumping case were worked out anew.
    """

    samples: int
    holds: bool
    risk: str
    alpha: float
    confidence: float
    individual: Interval
    joint: Interval
    expected_cost: Interval
    weakest: str | None
    hydraulic_fault_share: float = 0.0
    band_m: Floats = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    substep_s: float | None = None
    _level_is_weakest: bool = field(default=True, repr=False, compare=False)

    @property
    def reliability(self) -> Interval:
        """The figure that alpha applies to."""
        return self.joint if self.risk == "joint" else self.individual

    def summary(self) -> dict[str, Any]:
        """Summarise the check as it stands in a result's JSON object."""
        return {
            key: value for key, value in asdict(self).items() if key not in ("band_m", "_level_is_weakest")
        }


def count_fewest_samples(alpha: float) -> int:
    """The fewest samples that can show a reliability of alpha, which they do if none of them fails."""
    return math.ceil(math.log((1 - CONFIDENCE) / 2) / math.log(alpha))


def choose_sample_count(asked: int | None, alpha: float, affordable: int = MAX_SAMPLES) -> int:
    """The count that was asked for or, by default, enough to see a few hundred failures at the accepted risk."""
    if (fewest := count_fewest_samples(alpha)) > MAX_SAMPLES:
        raise InputError(
            f"showing alpha {alpha} takes more than the limit of {MAX_SAMPLES:,} samples; lower it"
        )
    samples = min(max(20_000, round(200 / (1 - alpha))), affordable) if asked is None else asked
    if not fewest <= samples <= MAX_SAMPLES:
        raise InputError(
            f"samples should lie between {fewest:,}, the fewest that can show alpha {alpha:g}, "
            f"and {MAX_SAMPLES:,} (found {samples:,})"
        )
    return samples


def compute_binomial_interval(successes: int, samples: int, low_tail: float, high_tail: float) -> Interval:
    """The Clopper-Pearson interval of a share, with those error rates below and above."""
    failures = samples - successes
    return Interval(
        successes / samples,
        float(betaincinv(successes, failures + 1, low_tail)) if successes else 0.0,
        float(betaincinv(successes + 1, failures, 1 - high_tail)) if failures else 1.0,
    )


def judge_reliability(
    risk: Risk, crossings: Ints, failed: int, cost: Floats, confidence: float, weakest: str
) -> Validation:
    """A validation, from how often each limit was crossed, how many samples crossed any, and each sample's cost."""
    samples = len(cost)
    tail = (1 - confidence) / 2
    individual = compute_binomial_interval(
        samples - int(crossings.max()), samples, tail, tail / crossings.size
    )
    joint = compute_binomial_interval(samples - failed, samples, tail, tail)
    mean = float(cost.mean())
    half_width = float(ndtri(1 - tail) * cost.std(ddof=1) / math.sqrt(samples))
    return Validation(
        samples=samples,
        holds=(joint if risk.kind == "joint" else individual).low >= risk.alpha,
        risk=risk.kind,
        alpha=risk.alpha,
        confidence=confidence,
        individual=individual,
        joint=joint,
        expected_cost=Interval(mean, mean - half_width, mean + half_width),
        weakest=weakest if crossings.any() else None,
    )
