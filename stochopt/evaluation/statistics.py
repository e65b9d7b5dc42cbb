"""Reliabilities and expected costs from Monte Carlo samples, with their confidence intervals.

Reliabilities get exact binomial (Clopper-Pearson) intervals. The individual figure is the least of many
shares. Its lower end needs no correction for that, since it can be too high only if the weakest limit's
own lower end is. Its upper end gets Bonferroni's.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.errors import InputError
from formulations.common.risk import SHARED, Risk, compute_standard_error, list_own_alphas

BUFFER_STANDARD_ERRORS = 3.5  # margins aim this far above alpha, so that the interval's lower end clears it
CONFIDENCE = 0.95
MAX_SAMPLES = 10_000_000
MAX_BUFFER_SHARE = 0.9  # of the accepted risk, so that the target stays below 1 however few the samples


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
class LimitCheck:
    """The Monte Carlo check of one limit that has an alpha of its own.

    Attributes:
        id: Its tank, junction, link, section or structure.
        limit: Its name, such as "min_level".
        alpha: The probability that was asked for.
        reliability: The lowest probability, over the steps, of being on its right side.
        holds: Whether the lower confidence limit of that reaches alpha.
    """

    id: str
    limit: str
    alpha: float
    reliability: Interval
    holds: bool


@dataclass(frozen=True)
class Validation:
    """The Monte Carlo check of a plan or a controller.

    Attributes:
        samples: How many scenarios were simulated, or the number of given paths that they were drawn from.
        holds: Whether the lower confidence limit of `reliability` reaches alpha, and all of `own_limits` hold.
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
        own_limits: The limits that have an alpha of their own. They are no part of `individual` and `joint`.
        cost_cvar: If prices are uncertain, the mean cost beyond the quantile at the case's `risk.cvar_level`.
        unsolved_share: The share of samples for which a `Model`'s equations cannot be solved. They cross every limit.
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
    own_limits: tuple[LimitCheck, ...] = ()
    cost_cvar: Interval | None = None
    unsolved_share: float = 0.0
    _level_is_weakest: bool = field(default=True, repr=False, compare=False)
    _out_of_service_share: float = field(default=0.0, repr=False, compare=False)
    _is_by_days: bool = field(default=False, repr=False, compare=False)
    _costs: Floats = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    _breaches: Bools = field(default_factory=lambda: np.empty(0, bool), repr=False, compare=False)
    _given_paths: float = field(default=math.inf, repr=False, compare=False)

    @property
    def reliability(self) -> Interval:
        """The figure that alpha applies to."""
        return self.joint if self.risk == "joint" else self.individual

    def _with_added_cost(self, amount: float) -> "Validation":
        def shift(found: Interval) -> Interval:
            return Interval(found.estimate + amount, found.low + amount, found.high + amount)

        return replace(
            self,
            _costs=self._costs + amount,
            expected_cost=shift(self.expected_cost),
            cost_cvar=self.cost_cvar and shift(self.cost_cvar),
        )

    def summary(self) -> dict[str, Any]:
        """Summarise the check as it stands in a result's JSON object."""
        summary = asdict(self) | {"own_limits": [asdict(check) for check in self.own_limits]}
        absent = [key for key in ("own_limits", "cost_cvar", "unsolved_share") if not summary[key]]
        return {key: summary[key] for key in summary if key not in ("band_m", *absent) and key[0] != "_"}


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


def compute_binomial_interval(
    successes: float, samples: float, low_tail: float, high_tail: float
) -> Interval:
    """The Clopper-Pearson interval of a share, with those error rates below and above."""
    failures = samples - successes
    return Interval(
        successes / samples,
        float(betaincinv(successes, failures + 1, low_tail)) if successes else 0.0,
        float(betaincinv(successes + 1, failures, 1 - high_tail)) if failures else 1.0,
    )


def count_evidence(samples: int, given_paths: float) -> float:
    """How many independent samples those are worth, if they are drawn from so many paths. The two variances add."""
    return samples / (1 + samples / given_paths)


def estimate_mean(values: Floats, confidence: float = CONFIDENCE, given_paths: float = math.inf) -> Interval:
    """The mean of independent samples, with its normal interval."""
    evidence = count_evidence(len(values), given_paths)
    mean = float(values.mean())
    half_width = float(
        ndtri((1 + confidence) / 2) * values.std(ddof=min(len(values) - 1, 1)) / math.sqrt(evidence)
    )
    return Interval(mean, mean - half_width, mean + half_width)


def estimate_cvar(values: Floats, level: float, confidence: float = CONFIDENCE) -> Interval:
    """The CVaR is the mean of q + max(value - q, 0) / (1 - level), with q the quantile at that level."""
    quantile = np.quantile(values, level)
    return estimate_mean(quantile + np.maximum(values - quantile, 0) / (1 - level), confidence)


def judge_reliability(
    risk: Risk,
    crossings: Ints,
    groups: Ints,
    failed: Bools,
    cost: Floats,
    confidence: float,
    name_limit: Callable[[int], str],
    given_paths: float = math.inf,
) -> Validation:
    """A validation, from how often each limit was crossed at each step, and from each sample's cost.

    `groups` says how each of `crossings` counts, and `name_limit` names one by its place. `failed` says whether each
    sample has crossed any limit of the shared alpha.
    """
    samples = len(cost)
    evidence = count_evidence(samples, given_paths)
    tail = (1 - confidence) / 2

    def judge(failures: int, compared: int = 1) -> Interval:
        share = (samples - failures) / samples
        return replace(
            compute_binomial_interval(share * evidence, evidence, tail, tail / compared), estimate=share
        )

    def judge_weakest(group: int) -> Interval:
        counts = crossings[groups == group]
        return judge(int(counts.max(initial=0)), max(counts.size, 1))

    own_limits = []
    for group, (limit, alpha) in enumerate(list_own_alphas(risk).items()):
        reached = judge_weakest(group)
        own_limits.append(LimitCheck(limit.id, limit.name, alpha, reached, reached.low >= alpha))
    individual = judge_weakest(SHARED)
    joint = judge(int(failed.sum()))
    shared_holds = (joint if risk.kind == "joint" else individual).low >= risk.alpha
    shared_crossings = np.where(groups == SHARED, crossings, 0)
    return Validation(
        samples=int(min(samples, given_paths)),
        holds=shared_holds and all(check.holds for check in own_limits),
        risk=risk.kind,
        alpha=risk.alpha,
        confidence=confidence,
        individual=individual,
        joint=joint,
        expected_cost=estimate_mean(cost, confidence, given_paths),
        weakest=name_limit(int(shared_crossings.argmax())) if shared_crossings.any() else None,
        own_limits=tuple(own_limits),
        _costs=cost,
        _breaches=failed,
        _given_paths=given_paths,
    )


def find_target_reliability(alpha: float, samples: float, standard_errors: float) -> float:
    """What margins aim at: so far above alpha that the lower confidence limit is likely to clear it."""
    buffer = standard_errors * compute_standard_error(alpha, samples)
    return float(alpha + min(buffer, MAX_BUFFER_SHARE * (1 - alpha)))
