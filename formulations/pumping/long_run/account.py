"""What the counted days of a run cost, and how they wear the pumps and renew the water, as means of a day."""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.timeline import DAY_S
from formulations.pumping.long_run.month import COUNTED_DAYS, WARM_UP_DAYS, Month
from formulations.pumping.long_run.runner import Trace
from formulations.pumping.problem.problem import Problem

AT_LIMIT_M = 1e-6


class Account(NamedTuple):
    energy_cost: Floats
    """By pump, like the next three."""
    start_cost: Floats
    peak_charge: Floats
    """The pumps share it by their power at each peak."""
    starts: Floats
    stored_m3: Floats
    """By tank, like the next."""
    turnover: Floats
    """The water that leaves it, as a share of what it holds on average."""
    lost_m3: Floats
    """Undelivered, and spilled."""

    @property
    def pump_cost(self) -> Floats:
        return self.energy_cost + self.start_cost + self.peak_charge


def mark_starts(trace: Trace) -> np.ndarray:
    """By (state, pump). A pump that a full tank has held still starts again, too."""
    draws = trace.power_kw > 0
    return np.asarray(draws & ~np.vstack([draws[:1], draws[:-1]]))


def _fill_month(month: Month, by_slice: np.ndarray, first_day: int) -> np.ndarray:
    """The counted days, where those of a shorter run repeat. Seven of them keep their weekdays."""
    by_day = by_slice.reshape(-1, month.slices_a_day)[first_day:]
    return by_day[(np.arange(COUNTED_DAYS) + WARM_UP_DAYS - first_day) % len(by_day)].ravel()


def _charge_peaks(month: Month, trace: Trace, first_day: int) -> Floats:
    total_kw = trace.power_kw.sum(axis=1)
    edges_s = month.edges_s[: len(trace.pressure_m) * month.slices_a_day]
    highest = np.searchsorted(trace.time_s, edges_s, "right") - 1  # by slice: its state of most power
    rising = np.argsort(total_kw[:-1])
    slices = trace.time_s[rising] // month.slice_s
    higher = total_kw[rising] > total_kw[highest[slices]]
    highest[slices[higher]] = rising[higher]
    highest = _fill_month(month, highest, first_day)
    charged = np.zeros(trace.power_kw.shape[1])
    for peak, weights in zip(month.billing.peaks, month.billing.weights.T, strict=True):
        weighed_kw = weights * (total_kw[highest] - month.billing.site.surplus_kw)
        state = highest[weighed_kw.argmax()]
        charged += peak.charge(weighed_kw.max()) * trace.power_kw[state] / max(total_kw[state], 1e-12)
    return charged / COUNTED_DAYS


def _correct_energy_cost(problem: Problem, month: Month, trace: Trace, first_day: int) -> Floats:
    """For the tiers and the site's surplus. The pumps on the case's tariff share it by their energy."""
    market_kwh = (
        trace.power_kw * (problem.network.tariff_of == problem.market) * trace.length_s[:, None] / 3600
    )
    edges_s = month.edges_s[: len(trace.pressure_m) * month.slices_a_day + 1]
    by_slice_kwh = np.diff(np.interp(edges_s, trace.time_s, np.r_[0, market_kwh.sum(axis=1)[:-1].cumsum()]))
    month_kwh, hours = _fill_month(month, by_slice_kwh, first_day), month.slice_s / 3600
    price_per_kwh = month.price_per_kwh[-len(month_kwh) :, problem.market or 0]
    saving = hours * month.billing.site.save_per_hour(month_kwh / hours, price_per_kwh)
    correction = (month.billing.correct_for_tiers(month_kwh) - saving).sum()
    return np.asarray(correction / COUNTED_DAYS * market_kwh.sum(axis=0) / max(market_kwh.sum(), 1e-12))


def settle_account(problem: Problem, month: Month, trace: Trace, first_day: int) -> Account:
    """For the days from that one on."""
    network = problem.network
    days = len(trace.pressure_m) - first_day
    time_s = np.maximum(np.r_[trace.time_s, trace.time_s[-1]], first_day * DAY_S)
    hours = np.diff(time_s) / 3600
    paid_per_kw = (
        np.vstack([0 * month.price_per_kwh[0], month.price_per_kwh.cumsum(axis=0)]) * month.slice_s / 3600
    )
    cost_per_kw = np.diff([np.interp(time_s, month.edges_s, column) for column in paid_per_kw.T]).T
    energy_cost = (trace.power_kw * cost_per_kw[:, network.tariff_of]).sum(axis=0) / days
    if month.billing.next_tier_kwh < np.inf or problem.has_site:
        energy_cost += _correct_energy_cost(problem, month, trace, first_day)
    starts = mark_starts(trace)[hours > 0].sum(axis=0) / days
    volume_m3 = network.volume_m3(trace.level_m)
    first_m3 = [np.interp(time_s[0], trace.time_s, own) for own in volume_m3.T]
    is_full = trace.level_m > [tank.max_level_m - AT_LIMIT_M for tank in problem.case.tanks]
    spill_m3h = (is_full * trace.inflow_m3h.clip(0)).sum(axis=1)
    return Account(
        energy_cost=energy_cost,
        start_cost=starts * [pump.cost_per_start for pump in problem.case.pumps],
        peak_charge=_charge_peaks(month, trace, first_day) if month.billing.peaks else 0 * starts,
        starts=starts,
        stored_m3=(volume_m3[-1] - first_m3) / days,
        turnover=24 * (hours @ (-trace.inflow_m3h).clip(0)) / np.maximum(hours @ volume_m3, 1e-12),
        lost_m3=np.array([trace.undelivered_m3h, spill_m3h]) @ hours / days,
    )
