"""A case's prices, heads, outages and mean flows over many days, and which prices are known when.

Day-ahead prices come out at a time of day, for the whole of the next day. A later price is estimated as the
mean at that hour on recent days of its kind, working day or weekend, plus a fading share of the last day's excess.
"""

from dataclasses import replace
from datetime import time
from functools import cached_property

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, Ints
from formulations.common.billing import Billing
from formulations.common.tariff import Tariff
from formulations.common.timeline import (
    DAY_S,
    Horizon,
    Series,
    count_seconds_of_day,
    extend_series,
)
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import mark_steps_in_service
from formulations.pumping.problem.rule_calendar import build_rule_calendar
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Disturbances
from stochopt.io.resampling import TimeSeries
from stochopt.planning.inputs import resample_prices

DAYS_AFTER_THE_END = 10  # further than any controller looks
RECENT_PRICE_DAYS = 28
EXCESS_HALF_LIFE_DAYS = 1.0


def step_times(horizon: Horizon, steps: Ints) -> pd.DatetimeIndex:
    elapsed = pd.to_timedelta(steps * horizon.step_s, unit="s")
    return (pd.Timestamp(horizon.time_at(0)) + elapsed).rename("time")


def count_local_seconds(horizon: Horizon, steps: Ints) -> Ints:
    """The start of each of those steps on the local clock, in seconds from 1970."""
    return np.asarray(
        step_times(horizon, steps).tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)
    )


def number_days(horizon: Horizon, steps: int) -> Ints:
    """Each step's day. Days begin at the start's time on the local clock."""
    clock_s = count_local_seconds(horizon, np.arange(steps))
    return np.maximum.accumulate((clock_s - clock_s[0]) // DAY_S)


class KnownInputs:
    """The known inputs of a closed loop, step by step."""

    def __init__(self, plant: Plant, steps: int, prices: pd.Series | None, published_at: time | None) -> None:
        """`prices` take the place of the case's own. Without `published_at` they are known all along."""
        case = plant.case
        network = plant.network
        horizon = plant.case.horizon
        self._plant = plant
        self.steps = steps
        self._length = length = steps + DAYS_AFTER_THE_END * plant.steps_a_day
        self._pieces = horizon.extend_in_pieces(length)
        self._boundaries_s = np.arange(length + 1) * horizon.step_s
        billing = Billing(case.tariff, horizon, self._boundaries_s, charged_steps=steps)
        self._rate_per_kwh = billing.rate_per_kwh
        self.day = number_days(horizon, length)
        period = np.arange(length) // horizon.steps if horizon.days % 1 else self.day // horizon.days
        in_service = np.ones((length, network.switches), bool)
        for index, pump in enumerate(case.pumps):
            in_service[:, index] = np.concatenate(
                [mark_steps_in_service(pump, piece) for piece in self._pieces]
            )
        self.stated = Disturbances(
            np.column_stack(
                [*map(self._tariff, network.tariffs), np.tile(network.water_per_m3, (length, 1))]
            ),
            self._columns([source.head_m for source in case.sources]),
            in_service,
            np.diff(period, prepend=0) > 0,
            self._columns([flow.flow_m3h for flow in case.flows])[:, None],
            network.loss_terms[None],
            np.arange(length),
            billing,
            build_rule_calendar(case, network, length),
        )
        """With the prices that come to pass, and the case's own flows."""
        self.news = np.diff(self.day, prepend=-1) > 0
        """The steps at which a day begins, or prices are published."""
        self._market: int | None = None
        if prices is not None and case.tariff in network.tariffs:
            self._market = network.tariffs.index(case.tariff)
            self._read_prices(prices, published_at)

    def _tariff(self, tariff: Tariff) -> Floats:
        rate_per_kwh = (
            Billing(tariff, self._plant.case.horizon, self._boundaries_s).rate_per_kwh
            if tariff.rates
            else 0.0
        )
        return tariff.extend_base_prices_per_kwh(self._plant.case.horizon, self._length) + rate_per_kwh

    def _columns(self, all_series: list[Series]) -> Floats:
        rows = [extend_series(series, self._plant.case.horizon, self._length) for series in all_series]
        return np.reshape(rows, (-1, self._length)).T

    def _read_prices(self, prices: pd.Series, published_at: time | None) -> None:
        horizon = self._plant.case.horizon
        self._before = RECENT_PRICE_DAYS * self._plant.steps_a_day
        self.stated.price_per_kwh[: self.steps, self._market] = (
            resample_prices(prices, horizon, self.steps)[0] + self._rate_per_kwh[: self.steps]
        )
        steps = np.arange(-self._before, self._length + 1)
        price_per_kwh, covered = TimeSeries(prices, horizon, "prices").means(
            (steps * horizon.step_s).astype(float)
        )
        self._prices = np.where(covered > 1 - 1e-6, price_per_kwh, np.nan)
        edges_s = count_local_seconds(horizon, steps)
        self._date, clock_s = np.divmod(edges_s[:-1], DAY_S)
        self._final_date = (edges_s[1:] - 1) // DAY_S
        """A step across midnight has part of the next day's price in it."""
        weekend = (self._date + 3) % 7 >= 5
        self._slot = clock_s // horizon.step_s
        self._kind = 2 * (clock_s // horizon.step_s) + weekend
        if published_at is None:
            self._last_known = np.full(self._length, self._final_date[np.isfinite(self._prices)][-1])
        else:
            self._last_known = (self._date + (clock_s >= count_seconds_of_day(published_at)))[self._before :]
            self.news[1:] |= np.diff(self._last_known) > 0
        self._estimated: tuple[int, Floats] | None = None

    def _estimate_prices(self, date: int) -> Floats:
        known = np.isfinite(self._prices) & (self._final_date <= date)
        known[self._before] |= not known.any()  # with nothing else to go on, the first step's is given
        date = self._date[known][-1]
        recent = known & (self._date > date - RECENT_PRICE_DAYS)
        usual = np.full(len(known), self._prices[recent].mean())
        for kind in (self._slot, self._kind):  # the finer mean wherever it has two days to go on
            total, count = (np.bincount(kind, np.where(recent, x, 0))[kind] for x in (self._prices, 1.0))
            usual = np.where(count > (kind is self._kind), total / np.maximum(count, 1), usual)
        excess = (self._prices - usual)[known & (self._date == date)].mean()
        fading = 0.5 ** (np.abs(self._date - date) / EXCESS_HALF_LIFE_DAYS)
        return np.where(known, self._prices, usual + excess * fading)[self._before :]

    @cached_property
    def known_case(self) -> Case:
        """The case, without the prices that are not yet published at its start."""
        case = self._plant.case
        if self._market is None:
            return case
        price_per_kwh = np.resize(
            self.expected(0, self._length).price_per_kwh[:, self._market] - self._rate_per_kwh,
            case.horizon.steps,
        )
        return case.changed(tariff=case.tariff.changed(price_per_kwh=price_per_kwh.tolist()))

    def expected(self, step: int, steps: int) -> Disturbances:
        """The steps from `step` on, with the prices as they are known at its start."""
        disturbances = self.stated.at(slice(step, step + steps)).with_peaks_weighed()
        if self._market is None:
            return disturbances
        if self._estimated is None or self._estimated[0] != self._last_known[step]:
            self._estimated = (
                self._last_known[step],
                self._estimate_prices(self._last_known[step]) + self._rate_per_kwh,
            )
        price_per_kwh = disturbances.price_per_kwh.copy()
        price_per_kwh[:, self._market] = self._estimated[1][step : step + steps]
        return replace(disturbances, price_per_kwh=price_per_kwh)
