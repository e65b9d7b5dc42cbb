"""What a forecaster must do. Only `predict` is required; the error bars come from `RollingForecast`."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from forecasting.forecast import Floats
from forecasting.past import Ints, Past


class Forecaster(ABC):
    """A point forecaster. Subclass it, and write `predict`; its error bars are calibrated on its past errors."""

    @property
    def name(self) -> str:
        """What weights and notes call it. By default, the name of its class."""
        return type(self).__name__

    def fit(self, past: Past, steps: int) -> Self:
        """Estimate parameters, for forecasts from this origin and from later ones.

        It is called on a fresh copy now and then as the history grows. A later past begins at the same step.

        Args:
            past: The history at the origin.
            steps: How far ahead it will be asked to forecast.

        Returns:
            The fitted forecaster, which may be itself.

        Raises:
            ForecastError: If the past cannot support the model.
        """
        return self

    @abstractmethod
    def predict(self, past: Past, steps: int) -> Floats:
        """Forecast the steps that follow the history.

        Args:
            past: The history at the origin.
            steps: How many.

        Returns:
            Their expected values, in the history's unit.
        """

    def predict_each(self, past: Past, origins: Ints, steps: int) -> Floats:
        """Forecast from several origins, each from the values before it alone. Override this only for speed.

        Args:
            past: The history up to the last origin, or beyond.
            origins: Their indices in `past.values`.
            steps: How many to forecast from each.

        Returns:
            A row an origin.
        """
        return np.array([self.predict(past.before(origin, steps), steps) for origin in origins.tolist()])


class BatchForecaster(Forecaster):
    """A forecaster that works on many origins at once."""

    def predict(self, past: Past, steps: int) -> Floats:
        """Forecast from the one origin at the end of the history."""
        return np.asarray(self.predict_each(past, np.array([past.values.size]), steps)[0])

    @abstractmethod
    def predict_each(self, past: Past, origins: Ints, steps: int) -> Floats:
        """Forecast from several origins, each from the values before it alone."""
