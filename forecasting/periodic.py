"""Forecasts of weekly, monthly and yearly values, by an autoregression with a yearly season.

    y[t] = a + b t + Σ_k (c_k cos 2πk·phase[t] + d_k sin 2πk·phase[t]) + Σ_j φ_j y[t - j] + scale(phase[t]) · e[t]

y is the logarithm of a positive series, or else the series itself. Schwarz's criterion chooses the trend, the harmonics
and the lags. Each path has its own coefficients, drawn from their posterior, and innovations that are past ones,
smoothed so that they reach beyond any seen. Several series take theirs from the same times.
"""

import itertools
from typing import NamedTuple

import numpy as np

from forecasting.forecast import Floats, ForecastError, PredictiveDistribution

MIN_VALUES = 20
MAX_LAGS = 3
MAX_HARMONICS = 6
MIN_SCALE = 0.3  # of the mean size of the innovations
SMOOTHING = 0.3  # the share of an innovation's deviation that is normal
MOMENT_VALUES = 4_000_000
MOMENT_PATHS = 20_000


def _list_terms(years: Floats, harmonics: int, trend: bool) -> Floats:
    angles = 2 * np.pi * np.outer(years, np.arange(1, harmonics + 1))
    return np.column_stack(
        [np.ones(len(years)), *[years - years.mean()] * trend, np.cos(angles), np.sin(angles)]
    )


class _Fit(NamedTuple):
    is_logged: bool
    history: Floats
    terms: Floats
    """By (step of the history and of the horizon, term): all but the lags."""
    coefficients: Floats
    """Of the terms, and then of the lags."""
    spread: Floats
    """A factor of their covariance."""
    scale: Floats
    innovations: Floats
    """By step of the history, with unit variance. NaN where there is none."""
    freedom: int


def _fit(values: Floats, years: Floats, steps_a_year: float) -> _Fit:
    is_logged = bool(np.nanmin(values) > 0)
    y = np.log(values) if is_logged else values
    lagged = np.column_stack([np.r_[[np.nan] * lag, y[:-lag]] for lag in range(1, MAX_LAGS + 1)])
    rows = np.flatnonzero(np.isfinite(y + lagged.sum(axis=1)))
    if len(rows) + MAX_LAGS < (fewest := max(MIN_VALUES, round(2 * steps_a_year))):
        raise ForecastError(f"it takes {fewest} values without many gaps to forecast at this step")
    most_harmonics = min(MAX_HARMONICS, int((steps_a_year - 1) / 2))

    def regress(terms: Floats, lags: int, weights: Floats) -> tuple[Floats, Floats, Floats]:
        design = np.hstack([terms[rows], lagged[rows, :lags]]) * weights[:, None]
        coefficients = np.linalg.lstsq(design, y[rows] * weights)[0]
        return design, coefficients, y[rows] * weights - design @ coefficients

    def criterion(choice: tuple[int, bool, int]) -> float:
        design, _, residuals = regress(_list_terms(years, *choice[:2]), choice[2], np.ones(len(rows)))
        size = design.shape[1]
        fit = len(rows) * np.log(residuals @ residuals + 1e-20 * y[rows] @ y[rows] + 1e-300)
        return float(fit + size * np.log(len(rows))) if 3 * size <= len(rows) else np.inf

    # One lag always stays: a short record can hide a persistence that adds up over the horizon.
    harmonics, trend, lags = min(
        itertools.product(range(most_harmonics + 1), (False, True), range(1, MAX_LAGS + 1)), key=criterion
    )
    terms = _list_terms(years, harmonics, trend)
    sizes = np.abs(regress(terms, lags, np.ones(len(rows)))[2]) + 1e-300
    seasons = _list_terms(years, min(most_harmonics, 2, int(len(rows) / steps_a_year / 4)), False)
    scale = np.maximum(seasons @ np.linalg.lstsq(seasons[rows], sizes / sizes.mean())[0], MIN_SCALE)
    design, coefficients, residuals = regress(terms, lags, 1 / scale[rows])
    freedom = len(rows) - design.shape[1]
    sd = np.sqrt(residuals @ residuals / freedom)
    innovations = np.full(len(y), np.nan)
    innovations[rows] = (residuals - residuals.mean()) / (residuals.std() or 1.0)
    spread = sd * np.linalg.pinv(np.linalg.qr(design, "r"))
    return _Fit(is_logged, y, terms, coefficients, spread, sd * scale, innovations, freedom)


def _simulate(fit: _Fit, first: int, innovations: Floats, rng: np.random.Generator) -> Floats:
    """From the step `first` to the horizon's end. Whatever was measured there stands."""
    count, fixed = len(innovations), fit.terms.shape[1]
    widening = np.sqrt(fit.freedom / rng.chisquare(fit.freedom, (count, 1)))
    drawn = fit.coefficients + widening * rng.standard_normal((count, len(fit.spread))) @ fit.spread.T
    memory = drawn[:, fixed:] / np.maximum(drawn[:, fixed:].sum(axis=1, keepdims=True), 1)  # none may explode
    lags = memory.shape[1]
    level = np.nanmean(fit.history[first - MAX_LAGS : first]) * (drawn[:, fixed:] - memory).sum(
        axis=1, keepdims=True
    )
    pushes = level + drawn[:, :fixed] @ fit.terms[first:].T + widening * fit.scale[first:] * innovations
    y = np.hstack([np.tile(fit.history[first - lags : first], (count, 1)), pushes])
    for step, known in itertools.zip_longest(range(pushes.shape[1]), fit.history[first:], fillvalue=np.nan):
        at = int(step) + lags
        y[:, at] = (
            known if np.isfinite(known) else y[:, at] + (memory[:, ::-1] * y[:, at - lags : at]).sum(axis=1)
        )
    ahead = y[:, lags + len(fit.history) - first :]
    low, high = np.nanmin(fit.history), np.nanmax(fit.history)
    return (
        np.exp(np.minimum(ahead, 2 * high - low + 1))
        if fit.is_logged
        else np.maximum(ahead, 0 if low >= 0 else -np.inf)
    )


class PeriodicForecast(PredictiveDistribution):
    """`values` has a row a series, with NaN for gaps. `years` has the time of each of its steps, and of those ahead."""

    gaussian = False

    def __init__(self, values: Floats, years: Floats) -> None:
        steps_a_year = 1 / np.diff(years).mean()
        self._fits = [_fit(series, years, float(round(steps_a_year, 1))) for series in values]
        self._innovations = np.array([fit.innovations for fit in self._fits])
        self._innovations = self._innovations[:, np.isfinite(self._innovations).all(axis=0)]
        if self._innovations.shape[1] < MIN_VALUES - MAX_LAGS:
            raise ForecastError("the series have too few times in common")
        known = np.asarray(np.isfinite(values).all(axis=0))
        self._first = int(
            np.flatnonzero(np.convolve(known, np.ones(MAX_LAGS), "valid") == MAX_LAGS)[-1] + MAX_LAGS
        )
        self._steps = len(years) - self._first
        self.innovations = self._innovations.shape[1]
        """How many past ones the paths draw on."""
        count = min(MOMENT_PATHS, max(MOMENT_VALUES // (len(values) * self._steps), 2_000))
        paths = self.paths(count, np.random.default_rng(0))
        self.mean = paths.mean(axis=0)
        self.covariance = np.atleast_2d(np.cov(paths.T))

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw coefficients and innovations, and run the recursion."""
        shape = count, self._steps
        past, other = (self._innovations[:, rng.integers(self.innovations, size=shape)] for _ in range(2))
        innovations = np.sqrt(1 - SMOOTHING**2) * past + SMOOTHING * rng.standard_normal(shape) * other
        return np.hstack(
            [_simulate(fit, self._first, own, rng) for fit, own in zip(self._fits, innovations, strict=True)]
        )
