"""Regression with ARMA errors, and Holt-Winters exponential smoothing. statsmodels estimates both.

Each starts from a regression on indicators of the time of day and the kind of day, since a season of 168
steps is too long for a state-space model. Each describes that regression's errors e as

    ar(B) e = ma(B) ε

with B the lag and ε independent. Forecasting is then one pass of a linear filter, which is hundreds of
times faster than asking statsmodels again at each origin.
"""

import itertools
import warnings
from abc import abstractmethod
from typing import Self

import numpy as np

from forecasting.averages import fit_seasonal_profile
from forecasting.contract import BatchForecaster
from forecasting.forecast import Floats, ForecastError
from forecasting.past import Ints, Past

PROFILE_HALF_LIFE_DAYS = 21
MEMORY_DAYS = 112
FITTED_DAYS = 42
MAX_FITTED_STEPS = 2_000
MIN_FITTED_STEPS = 20
ARMA_ORDER = (2, 0, 1)


def compute_filtered_forecasts(errors: Floats, ar: Floats, ma: Floats, origins: Ints, steps: int) -> Floats:
    """E[e] after each origin, a row each. In a gap, as in the future, ε is taken as zero."""
    from scipy.signal import lfilter

    known = np.isfinite(errors)
    state = np.zeros(max(ar.size, ma.size) - 1)
    cuts = np.unique(np.r_[0, np.flatnonzero(np.diff(known)) + 1, origins]).tolist()
    states = {0: state}
    for first, end in itertools.pairwise(cuts):
        if known[first]:  # the inverse filter, from e to ε, has the same state but for its sign
            state = -lfilter(ar, ma, errors[first:end], zi=-state)[1]
        else:
            state = lfilter(ma, ar, np.zeros(end - first), zi=state)[1]
        states[end] = state
    at_origins = np.array([states[origin] for origin in origins.tolist()])
    return np.asarray(lfilter(ma, ar, np.zeros((origins.size, steps)), zi=at_origins)[0])


class _FilteredErrors(BatchForecaster):
    @abstractmethod
    def estimate(self, errors: Floats, steps_a_day: int) -> tuple[Floats, Floats]:
        """The polynomials ar and ma, from errors of unit size with NaN for gaps."""

    def fit(self, past: Past, steps: int) -> Self:
        self._first = past.days_ago(MEMORY_DAYS)
        steps_a_day = past.calendar.steps_a_day
        past = past.since(self._first)
        errors = fit_seasonal_profile(past.values, past.calendar, PROFILE_HALF_LIFE_DAYS).errors(past.values)
        measured = np.flatnonzero(np.isfinite(errors))[-min(FITTED_DAYS * steps_a_day, MAX_FITTED_STEPS) :]
        if measured.size < max(MIN_FITTED_STEPS, 2 * steps_a_day):
            raise ForecastError(f"{measured.size} recent values are too few to estimate it")
        size = np.abs(errors[measured]).mean()
        if size <= 1e-9 * np.nanmax(np.abs(past.values)):  # an exact profile leaves nothing to model
            self.ar = self.ma = np.array([1.0, 0.0])
            return self
        # The optimiser's doubts are settled by the trial forecasts, which set the weight and error bars.
        with warnings.catch_warnings(record=True, action="ignore"):  # importing statsmodels adds filters
            try:
                self.ar, self.ma = self.estimate(errors[measured[0] : measured[-1] + 1] / size, steps_a_day)
            except (ValueError, np.linalg.LinAlgError) as error:
                raise ForecastError(f"statsmodels could not estimate it ({error})") from error
        return self

    def predict_each(self, past: Past, origins: Ints, steps: int) -> Floats:
        past = past.since(self._first)
        origins = origins - self._first
        profile = fit_seasonal_profile(past.values, past.calendar, PROFILE_HALF_LIFE_DAYS)
        correction = compute_filtered_forecasts(profile.errors(past.values), self.ar, self.ma, origins, steps)
        return profile(origins[:, None], origins[:, None] + np.arange(steps)) + correction


class ArmaErrors(_FilteredErrors):
    """ARMA(2, 1) by maximum likelihood: enough for one quick and one slow decay, and measurement noise."""

    name = "arma"

    def estimate(self, errors: Floats, steps_a_day: int) -> tuple[Floats, Floats]:
        from statsmodels.tsa.arima.model import ARIMA

        model = ARIMA(errors, order=ARMA_ORDER, trend="n", concentrate_scale=True)
        ar_1, ar_2, ma_1 = model.fit(
            start_params=[1.3, -0.33, -0.7], method_kwargs={"maxiter": 12, "pgtol": 1e-3}, return_params=True
        )
        return np.array([1, -ar_1, -ar_2]), np.array([1, ma_1])


class ExponentialSmoothing(_FilteredErrors):
    """Additive Holt-Winters with a level and a daily season of m steps, by least squares.

    (1 - Bᵐ) e = (1 - Bᵐ + α (B + ... + Bᵐ) + g Bᵐ) ε,     α and g the gains of level and season
    """

    name = "smoothing"

    def estimate(self, errors: Floats, steps_a_day: int) -> tuple[Floats, Floats]:
        from statsmodels.tsa import holtwinters

        measured = np.flatnonzero(np.isfinite(errors))
        filled = np.interp(np.arange(errors.size), measured, errors[measured])
        season = {"seasonal": "add", "seasonal_periods": steps_a_day, "initial_seasonal": [0.0] * steps_a_day}
        model = holtwinters.ExponentialSmoothing(
            filled, initialization_method="known", initial_level=0.0, **(season if steps_a_day > 1 else {})
        )
        gains = model.fit(use_brute=False).params
        ar = np.r_[1.0, np.zeros(steps_a_day - 1), -1.0]
        ma = ar + np.r_[0.0, np.full(steps_a_day, gains["smoothing_level"])]
        ma[-1] += gains["smoothing_seasonal"] if steps_a_day > 1 else 0.0
        return ar, ma
