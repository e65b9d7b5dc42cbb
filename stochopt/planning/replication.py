"""A confidence interval on the gap of a sample average approximation, by replication.

Each of M replications solves the problem on N fresh scenarios, of which k may cross a limit. The best plan that meets
the chance constraints is among its plans with a probability of at least

    θ = 1 - L · P(Binomial(N, 1 - α) > k)            for L limits, or L = 1 under a joint constraint

and its bound then lies below that plan's cost. So the least of the bounds does, but for a chance of (1 - θ)^M.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import bdtrc

from formulations.common.streams import Stream
from stochopt.evaluation.gap import compute_relative_gap
from stochopt.evaluation.statistics import CONFIDENCE, Interval
from stochopt.planning.contract import AnySystem, Method
from stochopt.planning.finding import Finding
from stochopt.runtime.budget import Budget

ChooseTail = Callable[[float, int, int], float]
"""From alpha, the scenarios and the limits, to the share of the scenarios that may cross a limit."""


def count_allowed_failures(alpha: float, scenarios: int, limits: int, replications: int) -> int:
    """The least k for which θ gives the confidence."""
    chance = limits * bdtrc(np.arange(scenarios + 1), scenarios, 1 - alpha)
    return int(np.argmax(chance <= (1 - CONFIDENCE) ** (1 / replications)))


def add_sampling_gap(system: AnySystem, method: Method, found: Finding, budget: Budget) -> Finding:
    """The replications together get the time limit once more."""
    replications = method.options.replications
    if not replications:
        return found
    if found.cost is None or not (found.validation and found.validation.holds):
        return found.with_notes("There is no plan that holds, so no replication was made.")

    def choose_tail(alpha: float, scenarios: int, limits: int) -> float:
        return (count_allowed_failures(alpha, scenarios, limits, replications) + 0.5) / scenarios

    bounds = []
    seeds = Stream.REPLICATIONS.spawn(system.inputs.seed).generate_state(replications).tolist()
    budget = replace(budget, deadline_s=math.inf).at_most(method.options.time_limit_s)
    for done, seed in enumerate(seeds):
        budget.progress(f"Replication {done + 1} of {replications}")
        share = budget.share(1 / (replications - done)).silence()
        bounds.append(system.bound_on_a_sample(method, seed, choose_tail, share))
    if not np.isfinite([min(bounds), min(*bounds, found.cost)]).all():
        return found.with_notes(
            "A replication ended without a bound, so there is no sampling gap; raise the time limit."
        )
    gaps = [max(compute_relative_gap(found.cost, min(bound, found.cost)), 0.0) for bound in bounds]
    return replace(found, sampling_gap=Interval(float(np.mean(gaps)), 0.0, max(gaps)))
