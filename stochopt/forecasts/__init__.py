"""Forecasts of measured series: from pandas tables to the array-level models and back."""
