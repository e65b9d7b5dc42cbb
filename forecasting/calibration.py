"""Error bars from the errors of past forecasts (filtered historical simulation).

Errors are larger in some seasons and during storms, so each is first divided by its expected size:

    size(trial, lead) = mean |error| at that lead · (a + b · the last days' errors + c · the last weeks')
                        + d · the forecast's excess over the last fortnight's,         a, b, c, d ≥ 0

With z the rows so standardised, a path is

    mean + size(now) · exp(τ g) · (√(1 - m) · z_i ± √m · z_j rotated in time)

for random days i and j, a random sign and rotation, and g standard normal. The first term keeps the skew and
the correlations of real errors. The rest lets paths go where no past day did, which joint margins need.
The share m and the spread τ grow when the trials are few.

The trials knew the rain that fell, and today's forecast of it does not. So the part r of the mean that the expected
rain brings is replaced in each path by f · r shifted in time, for a lognormal f of mean 1 and a uniform shift.
"""

from typing import NamedTuple

import numpy as np

from forecasting.averages import average_discounted
from forecasting.forecast import Floats, PredictiveDistribution

ERROR_HALF_LIVES_TRIALS = (3, 20)
USUAL_FORECAST_HALF_LIFE_TRIALS = 14
CONSTANT_SHARE = 0.1  # of the size, so that a quiet week cannot close the error bars
FEW_TRIALS = 10.0  # with this many, what they show gets half the say
BLEND_SHARE = 0.09
LOG_SPREAD = 0.15
LOG_VARIANCE_OF_ONE_TRIAL = 1.0
BIAS_STANDARD_ERRORS = 2.0
PILOT_PATHS = 1_000
RAIN_LOG_SPREAD = 0.5
RAIN_SHIFT_H = 2


class Standardised(NamedTuple):
    mean: Floats
    size: Floats
    errors: Floats
    """z, a row a trial."""
    rain: Floats | None = None
    """r, by (shift in time, lead)."""


def _fill_gaps(errors: Floats) -> Floats:
    filled = errors.copy()
    leads = np.arange(errors.shape[1])
    for row in np.flatnonzero(np.isnan(errors).any(axis=1)):
        known = np.isfinite(errors[row])
        filled[row] = np.interp(leads, leads[known], errors[row, known])
    return filled


def _build_size_regressors(
    forecasts: Floats, errors: Floats, steps_a_day: int
) -> tuple[list[Floats], Floats]:
    """What was known at each origin: the size of earlier first days' errors, and how unusual the forecast is."""
    first_day = np.abs(errors[:, :steps_a_day])
    counts = np.isfinite(first_day).sum(axis=1)
    daily = np.nansum(first_day, axis=1) / np.where(counts, counts, np.nan)
    usual = np.nanmean(daily) if counts.any() else 0.0
    recent = [np.r_[usual, average_discounted(daily, trials, usual)] for trials in ERROR_HALF_LIVES_TRIALS]
    earlier = average_discounted(forecasts[:-1], USUAL_FORECAST_HALF_LIFE_TRIALS, prior_weight=0.0)
    return recent, np.maximum(forecasts - np.vstack([forecasts[:1], earlier]), 0)


def _attribute_to_rain(excess: Floats, runoff: Floats, steps_a_day: int) -> Floats | None:
    """Today's r at each shift, from how the trials' excess over the usual went with the rain that was draining."""
    from scipy.optimize import nnls

    if not runoff.any():
        return None
    rain = nnls(runoff[:, :-1].reshape(len(runoff), -1).T, excess[:-1].ravel())[0] @ runoff[:, -1]
    most = RAIN_SHIFT_H * steps_a_day // 24
    return np.take(rain, np.arange(-most, most + 1)[:, None] + np.arange(rain.size), mode="clip")


def standardise(
    forecasts: Floats,
    errors: Floats,
    used: np.ndarray,
    independent_trials: float,
    steps_a_day: int,
    runoff: Floats,
) -> Standardised:
    """`forecasts` has a row a trial and then today's; `errors` has NaN for gaps. Rows `used` become paths.

    `runoff` is the rain that was expected to drain, by (half-life, row of `forecasts`, lead).
    """
    from scipy.optimize import nnls

    recent, excess = _build_size_regressors(forecasts, errors, steps_a_day)
    rows = np.r_[used, len(errors)]
    errors = _fill_gaps(errors[used])
    by_lead = np.abs(errors).mean(axis=0)
    if by_lead.max() <= 1e-9 * np.abs(forecasts).max():
        return Standardised(forecasts[-1], np.zeros_like(by_lead), np.zeros_like(errors))
    trust = independent_trials / (independent_trials + FEW_TRIALS)
    by_lead = trust * by_lead + (1 - trust) * by_lead.mean()

    shapes = [np.outer(level[rows], by_lead) for level in (np.ones(len(forecasts)), *recent)] + [excess[rows]]
    design = np.array([shape * by_lead.mean() / (shape[:-1].mean() or 1.0) for shape in shapes])
    weights = 1 / design[:, :-1].mean(axis=0)  # roughly the inverse size, as |error| scatters in proportion
    observed = (np.abs(errors) * weights).ravel()
    coefficients = nnls((design[:, :-1] * weights).reshape(len(design), -1).T, observed)[0]
    varying = trust * (1 - CONSTANT_SHARE)
    size = varying * np.tensordot(coefficients, design, 1) + (1 - varying) * by_lead

    z = errors / size[:-1]
    # Robust models aim between the median and the mean. That bias is put right as far as it is beyond doubt.
    bias = z.mean()
    doubt = BIAS_STANDARD_ERRORS**2 * z.mean(axis=1).var() / independent_trials
    bias *= 1 - doubt / bias**2 if bias**2 > doubt else 0.0
    rain = _attribute_to_rain(excess, runoff, steps_a_day)
    return Standardised(forecasts[-1] + bias * size[-1], size[-1], z - z.mean(axis=0), rain)


class ResampledForecast(PredictiveDistribution):
    """Several series take their errors from the same trials, which keeps their correlation."""

    gaussian = False

    def __init__(self, series: list[Standardised], floors: list[float], independent_trials: float) -> None:
        self._errors = np.stack([part.errors for part in series], axis=1)  # by (trial, series, lead)
        steps = self._errors.shape[2]
        self._floor = np.repeat(floors, steps)
        self._centre = np.maximum(np.concatenate([part.mean for part in series]), self._floor)
        # As in Student's prediction interval, mean and variance are themselves estimated.
        widening = np.sqrt((independent_trials + 1) / (independent_trials - 1))
        self._size = widening * np.concatenate([part.size for part in series])
        self._blend = BLEND_SHARE + 0.5 * FEW_TRIALS / (independent_trials + FEW_TRIALS)
        self._log_spread = np.sqrt(LOG_SPREAD**2 + LOG_VARIANCE_OF_ONE_TRIAL / independent_trials)
        rains = [np.zeros((1, steps)) if part.rain is None else part.rain for part in series]
        self._rain = np.hstack(np.broadcast_arrays(*rains))  # by (shift, series and lead)

        # The floor has no closed form, so its effect on the moments is measured on a fixed sample.
        free = self._draw_unbounded(PILOT_PATHS, np.random.default_rng(0))
        bounded = np.maximum(free, self._floor)
        self.mean = self._centre + (bounded - free).mean(axis=0)
        rain = self._rain.mean(axis=0)
        by_rain = np.exp(RAIN_LOG_SPREAD**2) * self._rain.T @ self._rain / len(self._rain) - np.outer(
            rain, rain
        )
        by_trials = (
            np.exp(2 * self._log_spread**2) * np.outer(self._size, self._size) * self._blend_covariance()
        )
        kept = bounded.std(axis=0) / np.maximum(free.std(axis=0), 1e-300)
        self.covariance = np.outer(kept, kept) * (by_trials + by_rain)

    def _blend_covariance(self) -> Floats:
        trials, series, steps = self._errors.shape
        rows = self._errors.reshape(trials, -1)
        plain = rows.T @ rows / trials
        # Rotation averages each pair of series' block along its cyclic diagonals.
        leads = np.arange(steps)
        blocks = plain.reshape(series, steps, series, steps).transpose(0, 2, 1, 3)
        by_lag = blocks[:, :, leads[:, None], (leads[:, None] + leads) % steps].mean(axis=2)
        rotated = by_lag[:, :, (leads - leads[:, None]) % steps].transpose(0, 2, 1, 3).reshape(plain.shape)
        return np.asarray((1 - self._blend) * plain + self._blend * rotated)

    def _draw_unbounded(self, count: int, rng: np.random.Generator) -> Floats:
        trials, _, steps = self._errors.shape
        twice = np.lib.stride_tricks.sliding_window_view(np.tile(self._errors, 2), steps, axis=2)
        other = twice[rng.integers(trials, size=count), :, rng.integers(steps, size=count)]
        z = np.sqrt(1 - self._blend) * self._errors[rng.integers(trials, size=count)]
        z += np.sqrt(self._blend) * rng.choice([-1.0, 1.0], (count, 1, 1)) * other
        spread = np.exp(self._log_spread * rng.standard_normal((count, 1)))
        paths = self._centre + spread * self._size * z.reshape(count, self._size.size)
        if self._rain.any():
            factor = rng.lognormal(-(RAIN_LOG_SPREAD**2) / 2, RAIN_LOG_SPREAD, (count, 1))
            paths += factor * self._rain[rng.integers(len(self._rain), size=count)] - self._rain.mean(axis=0)
        return np.asarray(paths)

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        return np.asarray(np.maximum(self._draw_unbounded(count, rng), self._floor))
