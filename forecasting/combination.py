"""Weights for several models, from their past errors: minimise wᵀ G w with w ≥ 0 and Σ w = 1.

G is the errors' matrix of second moments, so a weak model still counts if it errs in its own way. The next
hours, the rest of the day and later days each get their own weights.
"""

import itertools

import numpy as np

from forecasting.forecast import Floats

BAND_ENDS_H = (3, 24)
RIDGE_DAYS = 1.0  # draws the weights towards equal ones while there are few trials


def _weights(errors: Floats, trials: int) -> Floats:
    from scipy.optimize import nnls

    errors = errors[:, np.isfinite(errors).all(axis=0)]
    size = np.abs(errors).mean(axis=0)
    if not size.any():
        return np.full(len(errors), 1 / len(errors))
    moments = errors / (size + size.mean()) @ errors.T  # large errors count linearly, not squared
    moments = moments / np.diag(moments).mean() + RIDGE_DAYS / trials * np.eye(len(errors))
    # For w ≥ 0, the least of wᵀ G w + (Σ w - 1)² is a multiple of the constrained minimum.
    system = np.vstack([np.linalg.cholesky(moments).T, np.ones(len(errors))])
    weights = nnls(system, np.r_[np.zeros(len(errors)), 1.0])[0]
    return np.asarray(weights / weights.sum())


def combination_weights(errors: Floats, step_s: int) -> Floats:
    """From errors by (model, trial, lead), with NaN for gaps, to weights by (model, lead)."""
    models, trials, steps = errors.shape
    weights = np.ones((models, steps))
    edges = np.unique([0, *(min(hours * 3600 // step_s, steps) for hours in BAND_ENDS_H), steps])
    for first, end in itertools.pairwise(edges.tolist()):
        weights[:, first:end] = _weights(errors[:, :, first:end].reshape(models, -1), trials)[:, None]
    return weights
