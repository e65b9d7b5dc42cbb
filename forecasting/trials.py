"""One model's forecasts of one series from many origins, each made as it would have been at the time."""

import bisect
import copy

import numpy as np

from forecasting.contract import Forecaster
from forecasting.forecast import Floats, ForecastError
from forecasting.past import Ints, Past

MIN_FITTED_DAYS = 5
MAX_DAYS_BETWEEN_FITS = 122


def list_fitting_origins(past: Past) -> list[int]:
    """Fit once five days are measured, again when they have grown by half, and at least every four months."""
    steps_a_day = past.calendar.steps_a_day
    measured = np.isfinite(past.values).cumsum()
    origins = [int(np.searchsorted(measured, MIN_FITTED_DAYS * steps_a_day)) + 1]
    while origins[-1] <= measured.size:
        grown = int(np.searchsorted(measured, 1.5 * measured[origins[-1] - 1])) + 1
        origins.append(min(grown, origins[-1] + MAX_DAYS_BETWEEN_FITS * steps_a_day))
    return origins[:-1]


class RollingOrigins:
    """Fits and forecasts are kept, so a later origin costs one more prediction."""

    def __init__(self, model: Forecaster, past: Past, steps: int) -> None:
        self.name = model.name
        self._model = model
        self._past = past
        self._steps = steps
        self._fitting_origins = list_fitting_origins(past)
        self._fitted: dict[int, Forecaster | ForecastError] = {}
        self._forecasts: dict[int, Floats] = {}
        self.failure = "it gave values that are not finite"
        """The latest reason for a row of NaN."""

    def forecasts(self, origins: Ints) -> Floats:
        """A row for each of the ascending origins, of NaN where the model could not forecast."""
        batches: dict[int, list[int]] = {}
        for origin in origins.tolist():
            if origin not in self._forecasts:
                latest = self._fitting_origins[bisect.bisect_right(self._fitting_origins, origin) - 1]
                batches.setdefault(latest, []).append(origin)
        for fitted_at, batch in batches.items():
            self._forecasts.update(zip(batch, self._predict(fitted_at, batch), strict=True))
        return np.array([self._forecasts[origin] for origin in origins.tolist()])

    def _fit(self, origin: int) -> Forecaster:
        if origin not in self._fitted:
            model = copy.deepcopy(self._model)
            try:
                self._fitted[origin] = model.fit(self._past.before(origin, self._steps), self._steps) or model
            except ForecastError as error:
                self._fitted[origin] = error
        if isinstance(fitted := self._fitted[origin], ForecastError):
            raise fitted
        return fitted

    def _predict(self, fitted_at: int, origins: list[int]) -> Floats:
        shape = (len(origins), self._steps)
        past = self._past.before(origins[-1], self._steps)
        try:
            rows = np.asarray(self._fit(fitted_at).predict_each(past, np.array(origins), self._steps), float)
        except ForecastError as error:
            self.failure = str(error)
            return np.full(shape, np.nan)
        if rows.shape != shape:
            raise ForecastError(
                f"the model {self.name} should give {self._steps} values, not {rows.shape[1:]}"
            )
        return rows
