"""Forecasts with error bars: a series in; mean, covariance and sample paths out."""

from forecasting.classical import ArmaErrors, ExponentialSmoothing
from forecasting.contract import Forecaster
from forecasting.forecast import (
    DistortedForecast,
    EnsembleForecast,
    ForecastError,
    GaussianForecast,
    JoinedForecast,
    MappedForecast,
    PredictiveDistribution,
    SelectedForecast,
)
from forecasting.past import Calendar, Past, Weather
from forecasting.profile import SeasonalProfile
from forecasting.regression import Regression
from forecasting.rolling import RollingForecast
from forecasting.stated import StatedError, StatedForecast

MODELS: dict[str, Forecaster] = {
    model.name: model for model in (Regression(), SeasonalProfile(), ArmaErrors(), ExponentialSmoothing())
}
"""The built-in models by name. The default combines them all."""

__all__ = [
    "MODELS",
    "Calendar",
    "DistortedForecast",
    "EnsembleForecast",
    "ForecastError",
    "Forecaster",
    "GaussianForecast",
    "JoinedForecast",
    "MappedForecast",
    "Past",
    "PredictiveDistribution",
    "RollingForecast",
    "SelectedForecast",
    "StatedError",
    "StatedForecast",
    "Weather",
]
