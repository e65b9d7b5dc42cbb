"""Weights for several models, from their past errors: minimise wᵀ G w with w ≥ 0 and Σ w = 1.

G is the recent errors' matrix of second moments, so a weak model still counts if it errs in its own way.
The next hours, the rest of the day and later days each get their own weights.
"""

import itertools

import numpy as np

from forecasting.forecast import Floats

BAND_ENDS_H = (3, 24)
HALF_LIFE_TRIALS = 45
DOUBT = 2.0  # a model's excess over the best one's error counts this many times more, as if independent
RIDGE_TRIALS = 0.3  # draws the weights towards equal ones while there are few trials


def _compute_weights(errors: Floats) -> Floats:
    from scipy.optimize import nnls

    models, trials, _ = errors.shape
    size = np.abs(errors).mean(axis=0)
    if not size.any():
        return np.full(models, 1 / models)
    recency = 0.5 ** (np.arange(trials)[::-1, None] / HALF_LIFE_TRIALS)
    weighted = errors * np.sqrt(recency / (size + size.mean()))  # large errors count linearly
    rows = weighted.reshape(models, -1)
    moments = rows @ rows.T
    moments /= np.diag(moments).mean()
    least = np.diag(moments).min()
    moments += np.diag(DOUBT * (np.diag(moments) - least) + least * RIDGE_TRIALS / trials + 1e-9)
    # For w ≥ 0, the least of wᵀ G w + (Σ w - 1)² is a multiple of the constrained minimum.
    system = np.vstack([np.linalg.cholesky(moments).T, np.ones(models)])
    weights = nnls(system, np.r_[np.zeros(models), 1.0])[0]
    return np.asarray(weights / weights.sum())


def compute_combination_weights(errors: Floats, step_s: int) -> Floats:
    """From errors by (model, trial, lead), with NaN for gaps, to weights by (model, lead)."""
    models, _, steps = errors.shape
    weights = np.ones((models, steps))
    edges = np.unique([0, *(min(hours * 3600 // step_s, steps) for hours in BAND_ENDS_H), steps])
    for first, end in itertools.pairwise(edges.tolist()):
        weights[:, first:end] = _compute_weights(np.nan_to_num(errors[:, :, first:end]))[:, None]
    return weights
