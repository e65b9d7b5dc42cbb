"""Forecasts with error bars: a series in; mean, covariance and sample paths out."""

from forecasting.forecast import EnsembleForecast, Forecast, ForecastError, GaussianForecast, JoinedForecast
from forecasting.profile_old import profile_forecast
from forecasting.stated import StatedError, StatedForecast

__all__ = [
    "EnsembleForecast",
    "Forecast",
    "ForecastError",
    "GaussianForecast",
    "JoinedForecast",
    "StatedError",
    "StatedForecast",
    "profile_forecast",
]
