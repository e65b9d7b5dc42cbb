"""Constraint tightening in closed loop: each tank's back-offs from its limits, as shares of its range.

With Q[k] a quantile of the error summed over k + 1 steps, a fixed plan needs a margin of Q[t] at step t. A controller
that decides again need allow only for what all its pumps could not put right from the next step on:

    margin[t] = max over k of  Q[k] + g[t + 1] + ... + g[t + k]

Here g is the gain under the choice that moves the tank furthest from that limit, and signs are towards the limit.
"""

import math

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.risk import UNCOUNTED, list_own_alphas
from formulations.pumping.chance.limits import LimitGroups
from formulations.pumping.problem.problem import Problem

SEEN_TAIL = 0.005  # rarer quantiles are extrapolated, since a thousand paths say little of them
MIN_ROOM = 0.1


def _find_upper_quantile(values: Floats, tail: Floats) -> Floats:
    """Of values by (side, step, tank, path), with a tail each. Beyond what is seen, it falls exponentially."""
    ordered = np.sort(values)
    seen = tail.clip(SEEN_TAIL, 0.5)
    last = values.shape[-1] - 1
    ranks = np.broadcast_to(np.ceil((1 - seen) * last).astype(int), values.shape[:-1])
    far = np.take_along_axis(ordered, ranks[..., None], axis=-1)[..., 0]
    near = ordered[..., math.ceil((1 - 10 * SEEN_TAIL) * last)]
    return np.asarray(far + (far - near) * np.log10(np.maximum(seen / tail, 1)))


def _choose_tails(problem: Problem, shared: Floats | float) -> Floats:
    """By (lower or upper, step or 1, tank): the risk of each limit, which is `shared` unless it has its own alpha."""
    own = [1 - alpha for alpha in list_own_alphas(problem.case.risk).values()]
    groups = LimitGroups.of(problem).levels[:, None]
    return np.where(groups < 0, shared, np.array([*own, np.nan, np.nan])[groups])


def _with_room(margins: Floats, problem: Problem) -> Floats:
    """Margins that would leave no room between them are cut back in proportion."""
    wanted = (LimitGroups.of(problem).levels[:, None] != UNCOUNTED) & (problem.case.risk.kind != "none")
    margins = np.maximum(margins, 0) * wanted
    return np.asarray(margins / np.maximum(margins.sum(axis=0) / (1 - MIN_ROOM), 1))


def _sum_towards_limits(errors: Floats) -> Floats:
    """From (path, step, tank) to (lower or upper, step, tank, path)."""
    by_path = errors.cumsum(axis=1).transpose(1, 2, 0)
    return np.stack([-by_path, by_path])


def find_fixed_plan_margins(errors: Floats, problem: Problem, steps: int) -> Floats:
    """By (lower or upper, step, tank), for plans that each last as long as the errors do."""
    risk = problem.case.risk
    excess = _sum_towards_limits(errors)
    tail = 1 - risk.alpha
    if risk.kind == "joint":  # each path's most extreme rank at any limit
        shares = 1 - excess.argsort(kind="stable").argsort() / len(errors)
        tail = float(np.quantile(shares[np.ptp(excess, axis=-1) > 0].min(axis=0, initial=1), tail))
    span = errors.shape[1]
    return _with_room(
        _find_upper_quantile(excess, _choose_tails(problem, tail))[:, np.arange(steps) % span], problem
    )


def find_corrected_margins(
    errors: Floats, gain_range: Floats, problem: Problem, exposed_steps: float, sizes: Floats | None = None
) -> Floats:
    """Alpha is for a whole day, and is shared out among the spells of k + 1 steps in which a limit could be crossed.

    `exposed_steps` is the number of a day's steps that a tank spends within reach of a limit.
    `gain_range` is by (least or most, step, tank). Later steps are taken to meet errors like the present ones,
    times `sizes` by (step, tank).
    """
    chances = np.maximum(exposed_steps / np.arange(1, errors.shape[1] + 1), 1)
    tails = _choose_tails(problem, (1 - problem.case.risk.alpha) / chances[:, None])
    quantiles = _find_upper_quantile(_sum_towards_limits(errors), tails)
    steps = gain_range.shape[1]
    rescued = np.stack([-gain_range[1], gain_range[0]]).cumsum(axis=1)
    reached = np.add.outer(np.arange(steps), np.arange(errors.shape[1]))
    excess = (
        quantiles[:, None] * (1 if sizes is None else sizes[:, None])
        + rescued[:, reached % steps]
        - rescued[:, :, None]
    )
    return _with_room(excess.max(axis=2, where=(reached < steps)[..., None], initial=0), problem)


def discretise_errors(errors: Floats, count: int, steps: int) -> Floats:
    """By (step, outcome, tank): the means of equally many paths, sorted along the line where they spread most."""
    line = np.linalg.eigh(errors[:, 0].T @ errors[:, 0])[1][:, -1]
    ordered = np.take_along_axis(errors, (errors @ line).argsort(axis=0)[..., None], axis=0)
    means = np.stack([part.mean(axis=0) for part in np.array_split(ordered, count)], axis=1)
    return np.asarray(means[np.arange(steps) % len(means)])
