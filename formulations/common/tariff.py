"""Electricity prices: bands by the local clock, or a series, and a charge on the peak."""

from typing import Self

import numpy as np
from pydantic import model_validator

from formulations.common.arrays import Floats
from formulations.common.schema import Model, Name, NonNegative, Number
from formulations.common.timeline import Clock, Horizon, Series, average_per_step, count_seconds_of_day


class Band(Model):
    """A price that holds from its start until the next band's, across midnight if need be.

    Attributes:
        start: A time of day, by the local clock.
        price_per_kwh: In the tariff's currency. It may be negative.
    """

    start: Clock
    price_per_kwh: Number


class Tariff(Model):
    """The prices of electricity: for energy, by bands or as a series, and a demand charge on the peak.

    Attributes:
        currency: A label.
        bands: Prices by the time of day. Give these or `price_per_kwh`.
        price_per_kwh: A constant, one value a step, or a `Daily` or `Repeating` pattern.
        peak_price_per_kw: Paid once, on the highest total power of any step.
        peak_so_far_kw: The billing period's peak before the start, which is paid for already.
    """

    currency: Name | None = None
    bands: tuple[Band, ...] | None = None
    price_per_kwh: Series | None = None
    peak_price_per_kw: NonNegative = 0.0
    peak_so_far_kw: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("bands", "price_per_kwh")
        if self.bands is not None and not 0 < len({band.start for band in self.bands}) == len(self.bands):
            raise ValueError("give at least one band, and each band its own start")
        return self

    def peak_charge(self, peak_kw: Floats | float) -> Floats:
        """The demand charge that a peak adds."""
        return np.asarray(self.peak_price_per_kw * np.maximum(peak_kw - self.peak_so_far_kw, 0))

    def prices_per_kwh(self, horizon: Horizon) -> Floats:
        """The mean price of each step."""
        if self.price_per_kwh is not None:
            return average_per_step(self.price_per_kwh, horizon)
        bands = self.bands or ()
        change_s = np.array([count_seconds_of_day(band.start) for band in bands], dtype=float)
        return horizon.daily_means(change_s, np.array([band.price_per_kwh for band in bands]))
