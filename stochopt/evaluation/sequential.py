"""Monte Carlo in groups of batches, which stops once more samples would not change the verdict."""

import math
from collections.abc import Callable, Sequence

from formulations.common.compiled import read_clock_s
from stochopt.evaluation.statistics import Validation, compute_binomial_interval, count_fewest_samples
from stochopt.runtime.budget import describe_time_left

GROUPS = 8
GIVING_UP_TAIL = 0.02  # at each look, the chance of dropping a plan that would just have passed


def _is_clear(found: Validation) -> bool:
    fails = found.reliability.high < found.alpha or any(
        own.reliability.high < own.alpha for own in found.own_limits
    )
    return found.holds or fails


def _is_hopeless(found: Validation, samples: int) -> bool:
    """Whether so many samples would not show alpha, even at the highest reliability that those so far allow."""
    seen = found.samples
    best = compute_binomial_interval(found.reliability.estimate * seen, seen, 0.5, GIVING_UP_TAIL).high
    tail = (1 - found.confidence) / 2
    at_the_end = compute_binomial_interval(best * samples, samples, tail, tail)
    return seen >= count_fewest_samples(found.alpha) and at_the_end.low < found.alpha


def sample_in_groups(
    counts: Sequence[int],
    run: Callable[[range], None],
    sum_up: Callable[[float], Validation],
    confidence: float,
    progress: Callable[[str], None] | None = None,
    may_give_up: bool = False,
    may_decide: bool = False,
    group: int | None = None,
) -> Validation:
    """`run` takes some of the batches, of those `counts` of samples, and `sum_up` judges all so far at a confidence.

    With `may_give_up`, it stops on a plan that is not going to hold. That makes no false "holds" more likely.
    With `may_decide`, it also looks as the samples double, and stops on any clear verdict. Half of the error rate is
    then shared among those looks, and half is kept for the last.
    """
    samples = sum(counts)
    group = group or (2 * math.ceil(len(counts) / GROUPS / 2) if may_give_up else len(counts))
    doublings = range(math.ceil(math.log2(len(counts) / group))) if may_decide else ()
    looks = [group * 2**doubling for doubling in doublings]
    at_last = 1 - (1 - confidence) / 2 if looks else confidence
    began_s = read_clock_s()
    for done in range(0, len(counts), group):
        if done in looks and _is_clear(found := sum_up(1 - (1 - confidence) / 2 / len(looks))):
            return found
        if done and may_give_up and _is_hopeless(found := sum_up(at_last), samples):
            return found
        if done and progress:
            so_far = f"Simulating {'up to ' * bool(looks)}{samples:,} scenarios: {sum(counts[:done]):,} done"
            progress(so_far + describe_time_left(began_s, done / len(counts)))
        run(range(done, min(done + group, len(counts))))
    return sum_up(at_last)
