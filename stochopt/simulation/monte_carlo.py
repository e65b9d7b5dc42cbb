"""Monte Carlo validation of a schedule on the nonlinear hydraulics, finely stepped.

Reliabilities get exact binomial (Clopper-Pearson) intervals. The individual figure is the least of many
shares. Its lower end needs no correction for that, since it can be too high only if the weakest limit's
own lower end is. Its upper end gets Bonferroni's.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from formulations.arrays import Floats, Ints
from formulations.errors import InputError
from formulations.pumping.case import Case, Risk
from formulations.pumping.dynamics import simulate
from formulations.pumping.fine_steps import refine
from formulations.pumping.problem import Problem
from formulations.pumping.stated_limits import SIDES
from formulations.pumping.uncertainty import Uncertainty
from stochopt.parallel import in_order
from stochopt.simulation.replay import REPLAY_TOLERANCE_M3

CONFIDENCE = 0.95
MOST_SAMPLES = 10_000_000
STEPPED_LINK_SAMPLES = 5_000_000  # links times hydraulic steps times samples
USUAL_EPANET_SUBSTEP_S = 900  # of the fine hydraulics, whose true step is known only with a schedule
BAND_BATCHES = 4


@dataclass(frozen=True)
class Interval:
    estimate: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.estimate:.6g} ({self.low:.6g} to {self.high:.6g})"


@dataclass(frozen=True)
class Validation:
    samples: int
    holds: bool
    """Whether the lower end of the reliability that was asked for reaches alpha."""
    risk: str
    alpha: float
    confidence: float
    individual: Interval
    """The lowest probability, over steps and the limits on levels, pressures and flows, of being on the right side."""
    joint: Interval
    """The probability that none of those limits is crossed in the whole horizon."""
    expected_cost: Interval
    weakest: str | None
    """The limit that is crossed most often, if any is."""
    hydraulic_fault_share: float = 0.0
    """The share of samples that break any flow or pressure limit, be it stated or not, such as a pump's range."""
    band_m: Floats = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    """The levels' 1 - alpha and alpha quantiles, by (lower or upper, step, tank)."""
    substep_s: float | None = None
    """How often the flows of a pumping case were worked out anew."""
    _level_is_weakest: bool = field(default=True, repr=False, compare=False)

    @property
    def reliability(self) -> Interval:
        """The figure that alpha applies to."""
        return self.joint if self.risk == "joint" else self.individual

    def summary(self) -> dict[str, Any]:
        return {
            key: value for key, value in asdict(self).items() if key not in ("band_m", "_level_is_weakest")
        }


def fewest_samples(alpha: float) -> int:
    """That can show alpha, if none of them fails."""
    return math.ceil(math.log((1 - CONFIDENCE) / 2) / math.log(alpha))


def affordable_samples(case: Case) -> int:
    """A stepped case's samples are dear, so by default it gets fewer, but enough to see a few dozen failures."""
    substep_s = min(case.hydraulic_step_s, USUAL_EPANET_SUBSTEP_S) if case.epanet else case.hydraulic_step_s
    link_steps = len(case.links) * case.horizon.steps * case.horizon.step_s // substep_s
    affordable = max(round(STEPPED_LINK_SAMPLES // link_steps, -2), round(30 / (1 - case.risk.alpha)))
    return min(affordable, MOST_SAMPLES) if case.stepped else MOST_SAMPLES


def sample_count(asked: int | None, alpha: float, affordable: int = MOST_SAMPLES) -> int:
    """By default enough samples to see a few hundred failures at the accepted risk."""
    if (fewest := fewest_samples(alpha)) > MOST_SAMPLES:
        raise InputError(
            f"showing alpha {alpha} takes more than the limit of {MOST_SAMPLES:,} samples; lower it"
        )
    samples = min(max(20_000, round(200 / (1 - alpha))), affordable) if asked is None else asked
    if not fewest <= samples <= MOST_SAMPLES:
        raise InputError(
            f"samples should lie between {fewest:,}, the fewest that can show alpha {alpha:g}, "
            f"and {MOST_SAMPLES:,} (found {samples:,})"
        )
    return samples


def binomial_interval(successes: int, samples: int, low_tail: float, high_tail: float) -> Interval:
    failures = samples - successes
    return Interval(
        successes / samples,
        float(betaincinv(successes, failures + 1, low_tail)) if successes else 0.0,
        float(betaincinv(successes + 1, failures, 1 - high_tail)) if failures else 1.0,
    )


def verdict(
    risk: Risk, crossings: Ints, failed: int, cost: Floats, confidence: float, weakest: str
) -> Validation:
    """From how often each limit was crossed, how many samples crossed any, and each sample's cost."""
    samples, tail = len(cost), (1 - confidence) / 2
    individual = binomial_interval(samples - int(crossings.max()), samples, tail, tail / crossings.size)
    joint = binomial_interval(samples - failed, samples, tail, tail)
    mean, half_width = float(cost.mean()), float(ndtri(1 - tail) * cost.std(ddof=1) / math.sqrt(samples))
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


@dataclass(frozen=True)
class Tally:
    """Of one batch of samples."""

    crossings: Ints
    """By (lower or upper, step, tank)."""
    limit_crossings: Ints
    """By (step, stated limit on a pressure or flow)."""
    failed: int
    faulty: int
    cost: Floats
    volume_m3: Floats


def validate(
    problem: Problem,
    uncertainty: Uncertainty,
    settings: Floats,
    samples: int,
    seed: np.random.SeedSequence,
    confidence: float = CONFIDENCE,
) -> Validation:
    firsts = range(0, samples, uncertainty.batch_size)
    seeds = seed.spawn(len(firsts))
    fine = refine(problem, settings)

    def run(batch: int) -> Tally:
        count = min(uncertainty.batch_size, samples - firsts[batch])
        scenarios = uncertainty.draw(count, np.random.default_rng(seeds[batch]))
        paths = simulate(fine.problem, settings, scenarios, watch_limits=True)
        lowest_m3, highest_m3 = paths.turning_m3
        crossed = np.stack([problem.min_m3 - lowest_m3, highest_m3 - problem.max_m3]) > REPLAY_TOLERANCE_M3
        broken = problem.stated_limits.broken(paths.limit_excess)
        return Tally(
            crossings=crossed.sum(axis=1),
            limit_crossings=broken.sum(axis=0),
            failed=int((crossed.any(axis=(0, 2, 3)) | broken.any(axis=(1, 2))).sum()),
            faulty=int(paths.faulty.sum()),
            cost=paths.cost,
            volume_m3=paths.volume_m3 if batch < BAND_BATCHES else paths.volume_m3[:0].copy(),
        )

    return summed_up(problem, in_order(run, range(len(firsts)), threads=True), fine.substep_s, confidence)


def _weakest_level(problem: Problem, crossings: Ints) -> str:
    side, step, tank = (int(index) for index in np.unravel_index(crossings.argmax(), crossings.shape))
    return f"{SIDES[side]} limit of {problem.case.tanks[tank].id} at {problem.label(step + 1)}"


def _weakest_stated_limit(problem: Problem, crossings: Ints) -> str:
    step, limit = (int(index) for index in np.unravel_index(crossings.argmax(), crossings.shape))
    return f"{problem.stated_limits.names[limit]} in the step from {problem.label(step)}"


def summed_up(
    problem: Problem, tallies: list[Tally], substep_s: float, confidence: float = CONFIDENCE
) -> Validation:
    risk = problem.case.risk
    of_levels = np.sum([tally.crossings for tally in tallies], axis=0)
    of_limits = np.sum([tally.limit_crossings for tally in tallies], axis=0)
    level_is_weakest = bool(of_levels.max() >= of_limits.max(initial=0))
    weakest = (
        _weakest_level(problem, of_levels) if level_is_weakest else _weakest_stated_limit(problem, of_limits)
    )
    crossings = np.r_[of_levels.ravel(), of_limits.ravel()]
    cost = np.concatenate([tally.cost for tally in tallies])
    band_m3 = np.quantile(
        np.vstack([tally.volume_m3 for tally in tallies]), [1 - risk.alpha, risk.alpha], axis=0
    )
    return replace(
        verdict(risk, crossings, sum(tally.failed for tally in tallies), cost, confidence, weakest),
        hydraulic_fault_share=sum(tally.faulty for tally in tallies) / len(cost),
        band_m=problem.network.level_m(band_m3),
        substep_s=substep_s,
        _level_is_weakest=level_is_weakest,
    )
