"""Electricity prices: bands by the local clock, a series or rates by the calendar, and charges on the peak."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from formulations.common.arrays import Floats
from formulations.common.billing import Billing
from formulations.common.charges import DemandCharge, Rate
from formulations.common.schema import Name, NonNegative, Number, Schema
from formulations.common.timeline import Clock, Horizon, Series, average_per_step, count_seconds_of_day

MAX_ROWS = 1_000
_DOLLARS = ("USD", "CAD", "AUD", "NZD")


def is_same_currency(one: str | None, other: str | None) -> bool:
    """Whether they may be. A dollar sign stands for any dollar, and None for any currency."""
    return not one or not other or one == other or any({one, other} == {"$", code} for code in _DOLLARS)


class Band(Schema):
    """A price that holds from its start until the next band's, across midnight if need be.

    Attributes:
        start: A time of day, by the local clock.
        price_per_kwh: In the tariff's currency. It may be negative.
    """

    start: Clock
    price_per_kwh: Number


class PriceError(Schema):
    """The stated error of the prices. Each step's standard deviation is relative_sd · abs(price) + sd_per_kwh.

    Attributes:
        relative_sd: The part that is a share of the price.
        sd_per_kwh: The constant part.
        correlation_hours: The time in which the correlation of errors falls to 1/e.
        distribution: "normal" or "lognormal".
    """

    relative_sd: Annotated[NonNegative, Field(le=10)] = 0.0
    sd_per_kwh: NonNegative = 0.0
    correlation_hours: NonNegative
    distribution: Literal["normal", "lognormal"] = "normal"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relative_sd == 0 and self.sd_per_kwh == 0:
            raise ValueError("give relative_sd or sd_per_kwh above zero, or remove the error")
        return self


class Tariff(Schema):
    """The prices of electricity: for energy, on peaks of power, and fixed.

    Attributes:
        currency: A label.
        bands: Prices by the time of day. Give these, `price_per_kwh`, or `rates` alone.
        price_per_kwh: A constant, one value a step, or a `Daily` or `Repeating` pattern.
        rates: Prices by month, weekday, hour and tier, which add to those.
        demand_charges: Monthly or daily charges on the peak, each within its own windows.
        fixed_per_month: It is on the bill, but not in the cost of a plan.
        fixed_per_day: Likewise.
        energy_so_far_kwh: The month's energy before the start, which counts towards the tiers.
        peak_price_per_kw: Paid once, on the highest total power of any step.
        peak_so_far_kw: The billing period's peak before the start, which is paid for already.
        error: The uncertainty of a pumping case's prices of energy, unless a price history gives that.
        generation_kw: What the site generates behind the same meter, as a series like `price_per_kwh`.
        other_load_kw: What it takes there beside the pumps.
        export_price_per_kwh: What it is paid for its surplus. By default nothing.
    """

    currency: Name | None = None
    bands: tuple[Band, ...] | None = None
    price_per_kwh: Series | None = None
    rates: Annotated[tuple[Rate, ...], Field(max_length=MAX_ROWS)] = ()
    demand_charges: Annotated[tuple[DemandCharge, ...], Field(max_length=MAX_ROWS)] = ()
    fixed_per_month: Number = 0.0
    fixed_per_day: Number = 0.0
    energy_so_far_kwh: NonNegative = 0.0
    peak_price_per_kw: NonNegative = 0.0
    peak_so_far_kw: NonNegative = 0.0
    error: PriceError | None = None
    generation_kw: Series | None = None
    other_load_kw: Series | None = None
    export_price_per_kwh: Series | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.has_base_prices or not self.rates:
            self.require_one_of("bands", "price_per_kwh")
        if self.bands is not None and not 0 < len({band.start for band in self.bands}) == len(self.bands):
            raise ValueError("give at least one band, and each band its own start")
        return self

    @property
    def has_base_prices(self) -> bool:
        """Whether it has bands or a series of prices."""
        return self.bands is not None or self.price_per_kwh is not None

    @property
    def has_site(self) -> bool:
        """Whether anything but the pumps is behind its meter."""
        return self.generation_kw is not None or self.other_load_kw is not None

    @property
    def has_monthly_terms(self) -> bool:
        """Whether it has demand charges, tiers or a fixed charge."""
        fixed = self.fixed_per_month or self.fixed_per_day
        return bool(self.demand_charges or fixed or any(rate.above_kwh for rate in self.rates))

    def prices_per_kwh(self, horizon: Horizon) -> Floats:
        """The mean price of each step, with the rates of the tier at which each month is entered."""
        boundaries_s = np.arange(horizon.steps + 1) * horizon.step_s
        rate_per_kwh = Billing(self, horizon, boundaries_s).rate_per_kwh if self.rates else 0.0
        return self.base_prices_per_kwh(horizon) + rate_per_kwh

    def extend_base_prices_per_kwh(self, horizon: Horizon, steps: int) -> Floats:
        """`base_prices_per_kwh` for any number of steps from the horizon's start. A list of prices repeats."""
        if isinstance(self.price_per_kwh, tuple):
            return np.resize(self.price_per_kwh, steps)
        return np.concatenate([self.base_prices_per_kwh(piece) for piece in horizon.extend_in_pieces(steps)])

    def base_prices_per_kwh(self, horizon: Horizon) -> Floats:
        """The mean price of each step, without the rates."""
        if not self.has_base_prices:
            return np.zeros(horizon.steps)
        if self.price_per_kwh is not None:
            return average_per_step(self.price_per_kwh, horizon)
        bands = self.bands or ()
        change_s = np.array([count_seconds_of_day(band.start) for band in bands], dtype=float)
        return horizon.daily_means(change_s, np.array([band.price_per_kwh for band in bands]))
