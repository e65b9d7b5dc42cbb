"""How far from its limits a controller plans to keep each tank, as shares of the tank's range.

With e[t] the error of step t, a fixed plan must allow for Σ e up to each step. A controller that decides again
need allow only for one step's error, and for what all its pumps could not then put right:

    margin[t] = quantile of e[t] + R[t + 1],      R[t] = max(0, e[t] + g[t] + R[t + 1])

Here g is the gain under the choice that moves the tank furthest from that limit, and signs are towards the limit.
"""

import math

import numpy as np

from formulations.arrays import Floats
from formulations.pumping.case import Risk

SEEN_TAIL = 0.01  # rarer quantiles are extrapolated, since a thousand paths say little of them
LEAST_ROOM = 0.1


def _upper_quantile(values: Floats, tail: float) -> Floats:
    """Over the last axis. Beyond what is seen, the tail is taken to fall exponentially."""
    ordered, seen = np.sort(values), max(tail, SEEN_TAIL)
    near, far = (
        ordered[..., math.ceil((1 - share) * (values.shape[-1] - 1))] for share in (10 * SEEN_TAIL, seen)
    )
    return np.asarray(far + (far - near) * math.log10(seen / tail))


def _for_all_steps(margins: Floats, steps: int) -> Floats:
    """From (side, step of a day, tank). Margins that leave no room are cut back in proportion."""
    margins = np.maximum(margins, 0)
    margins = margins / np.maximum(margins.sum(axis=0) / (1 - LEAST_ROOM), 1)
    return np.asarray(margins[:, np.arange(steps) % margins.shape[1]])


def _towards_limits(errors: Floats) -> Floats:
    """From (path, step, tank) to (lower or upper, step, tank, path)."""
    by_path = errors.transpose(1, 2, 0)
    return np.stack([-by_path, by_path])


def fixed_plan_margins(errors: Floats, risk: Risk, steps: int) -> Floats:
    """By (lower or upper, step, tank), for plans that each last as long as the errors do."""
    excess, tail = _towards_limits(errors.cumsum(axis=1)), 1 - risk.alpha
    if risk.kind == "joint":  # each path's most extreme rank at any limit
        shares = 1 - excess.argsort(kind="stable").argsort() / len(errors)
        tail = float(np.quantile(shares[np.ptp(excess, axis=-1) > 0].min(axis=0, initial=1), tail))
    return _for_all_steps(_upper_quantile(excess, min(tail, 0.5)) * (risk.kind != "none"), steps)


def corrected_margins(errors: Floats, gain_range: Floats, risk: Risk, steps_a_day: int) -> Floats:
    """`gain_range` is by (least or most, step, tank). Alpha is for a whole day, shared out among its steps."""
    excess, span = _towards_limits(errors), errors.shape[1]
    rescue = np.stack([-gain_range[1], gain_range[0]])[:, :span, :, None]
    for step in range(span - 2, -1, -1):
        excess[:, step] += np.maximum(excess[:, step + 1] + rescue[:, step + 1], 0)
    tail = (1 - risk.alpha) / steps_a_day
    return _for_all_steps(_upper_quantile(excess, tail) * (risk.kind != "none"), gain_range.shape[1])
