"""Electricity prices: bands by the local clock, or a series, and a charge on the peak."""

from typing import Self

import numpy as np
from pydantic import model_validator

from formulations.arrays import Floats
from formulations.schema import Model, Name, NonNegative, Number
from formulations.timeline import Clock, Horizon, Series, per_step, seconds_of_day


class Band(Model):
    """A price that holds from `start` until the next band starts, across midnight if need be."""

    start: Clock
    price_per_kwh: Number


class Tariff(Model):
    currency: Name | None = None
    bands: tuple[Band, ...] | None = None
    price_per_kwh: Series | None = None
    peak_price_per_kw: NonNegative = 0.0
    """Paid once, on the highest total power of any step."""
    peak_so_far_kw: NonNegative = 0.0
    """The billing period's peak before the start, which is paid for already."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.exactly_one_of("bands", "price_per_kwh")
        if self.bands is not None and not 0 < len({band.start for band in self.bands}) == len(self.bands):
            raise ValueError("give at least one band, and each band its own start")
        return self

    def peak_charge(self, peak_kw: Floats | float) -> Floats:
        return np.asarray(self.peak_price_per_kw * np.maximum(peak_kw - self.peak_so_far_kw, 0))

    def prices_per_kwh(self, horizon: Horizon) -> Floats:
        """The mean price of each step."""
        if self.price_per_kwh is not None:
            return per_step(self.price_per_kwh, horizon)
        bands = self.bands or ()
        change_s = np.array([seconds_of_day(band.start) for band in bands], dtype=float)
        return horizon.daily_means(change_s, np.array([band.price_per_kwh for band in bands]))
