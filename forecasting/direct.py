"""Direct regression: each lead has its own coefficients, so no forecast is fed back into the model.

    value(origin + lead) = baseline + β(lead) · regressors

Baseline and regressors use only what is known at the origin. β is estimated over past origins, at leads
that double, and interpolated between them.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from forecasting.contract import BatchForecaster
from forecasting.forecast import Floats
from forecasting.past import Ints, Past

Terms = Callable[[Ints, Ints], tuple[Floats, list[Floats]]]
"""From origins and target steps to the baseline and the regressors."""

FITTED_DAYS = 730
MEMORY_DAYS = 168  # what running averages need before they have forgotten their start
MAX_ORIGINS = 3_000
RIDGE = 30.0  # in observations: a coefficient is halved when this few support it
HUBER_MEDIANS = 1.5
HUBER_ROUNDS = 5


def fit_robust_ridge(design: Floats, observed: Floats, ridge: Floats | float, huber_medians: float) -> Floats:
    """Ridge regression on columns of unit size. Residuals beyond some median ones count linearly (Huber)."""
    if not observed.size:
        return np.zeros(design.shape[1])
    gram = design.T @ design
    size = np.sqrt(np.diag(gram) / observed.size)
    size[size <= 1e-9 * size.max()] = np.inf  # rounding noise must not be blown up into a regressor
    sizes = np.outer(size, size)
    inverse = np.linalg.inv(gram / sizes + ridge * np.eye(size.size)) / sizes
    coefficients: Floats = inverse @ (observed @ design)
    for _ in range(HUBER_ROUNDS):  # with the residuals clipped, so that one inverse serves every round
        fitted = design @ coefficients
        limit = huber_medians * np.median(np.abs(observed - fitted))
        coefficients = inverse @ ((fitted + np.clip(observed - fitted, -limit, limit)) @ design)
    return coefficients


def list_doubling_leads(steps: int) -> Ints:
    """0, 1, 3, 7, ... and the last."""
    return np.unique(np.minimum(2 ** np.arange(steps.bit_length() + 1), steps) - 1)


def interpolate_leads(leads: Ints, rows: Floats, steps: int) -> Floats:
    """From a row for each of some leads to a column for every lead."""
    return np.array([np.interp(np.arange(steps), leads, column) for column in rows.T])


class DirectForecaster(BatchForecaster):
    @abstractmethod
    def terms(self, past: Past) -> Terms: ...

    def fit(self, past: Past, steps: int) -> Self:
        self._first = past.days_ago(MEMORY_DAYS)
        past = past.since(past.days_ago(FITTED_DAYS))
        terms = self.terms(past)
        values = past.values
        steps_a_day = past.calendar.steps_a_day
        # Origins at this stride visit every time of the week.
        strides = itertools.count(-(-int(np.isfinite(values).sum()) // MAX_ORIGINS))
        stride = next(stride for stride in strides if math.gcd(stride, 7 * steps_a_day) == 1)
        leads = list_doubling_leads(steps)
        coefficients = []
        for lead in leads:
            origins = np.arange(values.size - 1 - lead, 2 * steps_a_day, -stride)
            baseline, regressors = terms(origins, origins + lead)
            design = np.array(regressors).T
            error = values[origins + lead] - baseline
            known = np.isfinite(error + design.sum(axis=1))
            coefficients.append(fit_robust_ridge(design[known], error[known], RIDGE, HUBER_MEDIANS))
        self._coefficients = interpolate_leads(leads, np.array(coefficients), steps)
        return self

    def predict_each(self, past: Past, origins: Ints, steps: int) -> Floats:
        origins = origins[:, None] - self._first
        baseline, regressors = self.terms(past.since(self._first))(origins, origins + np.arange(steps))
        correction = sum(beta * x for beta, x in zip(self._coefficients, regressors, strict=True))
        return np.asarray(baseline + correction)
