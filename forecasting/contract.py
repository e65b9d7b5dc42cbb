"""What a forecaster must do. Only `predict` is required; the error bars come from `RollingForecast`."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from forecasting.forecast import Floats
from forecasting.past import Ints, Past


class Forecaster(ABC):
    @property
    def name(self) -> str:
        return type(self).__name__

    def fit(self, past: Past, steps: int) -> Self:
        """Estimate parameters, for forecasts of `steps` from this origin and from later ones.

        It is called on a fresh copy now and then as the history grows. A later past begins at the same step.
        Raise ForecastError if the past cannot support the model.
        """
        return self

    @abstractmethod
    def predict(self, past: Past, steps: int) -> Floats:
        """The expected values of the `steps` that follow `past.values`."""

    def predict_each(self, past: Past, origins: Ints, steps: int) -> Floats:
        """A row an origin, each from the values before that origin alone. Override it only for speed."""
        return np.array([self.predict(past.before(origin, steps), steps) for origin in origins.tolist()])


class BatchForecaster(Forecaster):
    """A forecaster that works on many origins at once."""

    def predict(self, past: Past, steps: int) -> Floats:
        return np.asarray(self.predict_each(past, np.array([past.values.size]), steps)[0])

    @abstractmethod
    def predict_each(self, past: Past, origins: Ints, steps: int) -> Floats: ...
