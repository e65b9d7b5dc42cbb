"""The bill of a tariff over some steps: its rates by the calendar, its demand charges, and its fixed charge.

Each demand charge is paid once a month, on the highest power within its own windows. Tiers begin anew each month.
Steps that cover a part of a month bear that share of its charges, since the other days have the use of the same peak.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.charges import Window
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import Horizon, count_seconds_of_day

if TYPE_CHECKING:
    from formulations.common.tariff import Tariff


class Peak(NamedTuple):
    """One charge on the highest power of some steps."""

    name: str
    month: str
    """Empty for a charge that is paid once, however long the steps last."""
    from_kw: Floats
    """Where each tier begins."""
    price_per_kw: Floats
    paid_kw: float
    share: float = 1.0
    """Of the month's charge, which these steps bear. It is in the prices."""

    def total(self, peak_kw: Floats | float) -> Floats:
        width_kw = np.diff(self.from_kw, append=np.inf)
        return np.asarray(np.subtract.outer(peak_kw, self.from_kw).clip(0, width_kw) @ self.price_per_kw)

    def charge(self, peak_kw: Floats | float) -> Floats:
        """What that peak adds to the one that is paid for already."""
        return np.asarray(self.total(np.maximum(peak_kw, self.paid_kw)) - self.total(self.paid_kw))


class BillLine(NamedTuple):
    month: str
    item: str
    quantity: float
    unit: str
    amount: float


class Billing:
    """A tariff over steps that begin at a horizon's start, and may go on beyond its end.

    Attributes:
        peaks: Every charge on the power that some step can raise.
        weights: By (step, peak): how the step's power counts. 0 outside the charge's windows, and 1 within, unless
            some of those have a lower price than others.
        rate_per_kwh: By step: what the tariff's rates add to its price, in the tier at which that month is entered.
        next_tier_kwh: The least energy that would bring another tier into force.
    """

    def __init__(
        self,
        tariff: "Tariff",
        horizon: Horizon,
        boundaries_s: Ints,
        tier: int | None = None,
        whole_charges: bool = False,
        charged_steps: int | None = None,
    ) -> None:
        """With a `tier`, all energy is bought in that one. `whole_charges` bills each demand charge in full.

        `charged_steps` are those that count for the peaks' shares, if later ones are only looked ahead to.
        """
        self._charged_steps = charged_steps or len(boundaries_s) - 1
        self._whole_charges = whole_charges
        self._tariff = tariff
        self._horizon = horizon
        self._step_s = np.diff(boundaries_s)
        self._cut_into_pieces(boundaries_s)
        self._thresholds_kwh, self._rates = self._tabulate_tiers(
            tariff.rates, [(rate.above_kwh, rate.price_per_kwh) for rate in tariff.rates]
        )
        if tier is not None:
            self._thresholds_kwh, self._rates = np.zeros(1), self._rates[:, [tier]]
        so_far_kwh = np.where(self._month == self._month[0], tariff.energy_so_far_kwh, 0.0)
        self._entered = entered = np.searchsorted(self._thresholds_kwh, so_far_kwh, "right") - 1
        self.rate_per_kwh = np.bincount(
            self._step, self._rates[np.arange(len(entered)), entered] * self._share
        )
        self.next_tier_kwh = float((np.r_[self._thresholds_kwh, np.inf][entered + 1] - so_far_kwh).min())
        found = list(self._list_peaks())
        self.peaks = self._whole_peaks = [peak for peak, _ in found]
        self.weights: Floats = np.reshape([weights for _, weights in found], (-1, len(self._step_s))).T

    def _cut_into_pieces(self, boundaries_s: Ints) -> None:
        """No piece spans the edge of a step, a window or a month."""
        tariff = self._tariff
        windows = [*tariff.rates, *tariff.demand_charges]
        if not self._horizon.dated and any(window.needs_a_date for window in windows):
            raise InputError(
                f"the tariff varies by month or weekday; give the case a date with {name_option('--start')}"
            )
        cuts_s = boundaries_s
        if windows or tariff.fixed_per_month:
            every_s = math.gcd(900, *(count_seconds_of_day(at) for w in windows for at in (w.start, w.end)))
            first_s = -count_seconds_of_day(self._horizon.time_at(0)) % every_s
            cuts_s = np.union1d(boundaries_s, np.arange(first_s, boundaries_s[-1], every_s))
            cuts_s = cuts_s[cuts_s >= boundaries_s[0]]
        self._step = np.searchsorted(boundaries_s, cuts_s[:-1], "right") - 1
        self._share = np.diff(cuts_s) / self._step_s[self._step]
        self._local = self._horizon.read_clock(cuts_s[:-1])
        self._month = self._local.astype("datetime64[M]")

    def _name_month(self, month: np.datetime64) -> str:
        return str(month) if self._horizon.dated else ""

    def _measure_share(self, month: np.datetime64, of_the_rest: bool = False) -> float:
        """The steps' share of a month, or of what is left of it. By the clock, so that summer time changes nothing."""
        own = (self._month == month) & (self._step < self._charged_steps)
        if not len(local := self._local[own]):
            return 0.0
        covered_s = (local[-1] - local[0]).astype(float) + (self._share * self._step_s[self._step])[own][-1]
        return float(
            covered_s
            / ((month + 1).astype("datetime64[s]") - (local[0] if of_the_rest else month)).astype(float)
        )

    def _tabulate_tiers(
        self, windows: Sequence[Window], tiers: Sequence[tuple[float, float]]
    ) -> tuple[Floats, Floats]:
        """The thresholds, and the price by (piece, threshold). Rows of one add up, and replace those of lower ones."""
        thresholds = np.unique([0.0, *(threshold for threshold, _ in tiers)])
        prices = np.zeros((len(self._local), len(thresholds)))
        stated = np.zeros(prices.shape, bool)
        for window, (threshold, price) in zip(windows, tiers, strict=True):
            place = window.covers(self._local), np.searchsorted(thresholds, threshold)
            prices[place] += price
            stated[place] = True
        last_stated = np.maximum.accumulate(stated * np.arange(len(thresholds)), axis=1)
        return thresholds, np.take_along_axis(prices, last_stated, axis=1)

    def _list_peaks(self) -> Iterator[tuple[Peak, Floats]]:
        tariff = self._tariff
        steps = np.arange(len(self._step_s))
        if tariff.peak_price_per_kw:
            price = np.array([tariff.peak_price_per_kw])
            yield Peak("peak", "", np.zeros(1), price, tariff.peak_so_far_kw), np.ones(len(steps))
        for name in dict.fromkeys(charge.name for charge in tariff.demand_charges):
            rows = [charge for charge in tariff.demand_charges if charge.name == name]
            from_kw, prices = self._tabulate_tiers(rows, [(row.above_kw, row.price_per_kw) for row in rows])
            stated_kw = [row.peak_so_far_kw for row in rows if row.peak_so_far_kw is not None]
            for month in np.unique(self._month):
                paid_kw = max(stated_kw, default=tariff.peak_so_far_kw) * (month == self._month[0])
                charged = (self._month == month) & prices.any(axis=1)
                if charged.any():
                    dearness = prices[charged].sum(axis=1)
                    weights = np.zeros(len(steps))
                    np.maximum.at(weights, self._step[charged], dearness / dearness.max())
                    # A peak so far stands for the month's earlier days, so a higher one serves only the later ones.
                    share = 1.0 if self._whole_charges else min(self._measure_share(month, paid_kw > 0), 1.0)
                    price = share * prices[charged][dearness.argmax()]
                    yield Peak(name, self._name_month(month), from_kw, price, float(paid_kw), share), weights

    @property
    def paid_kw(self) -> Floats:
        """By peak."""
        return np.array([peak.paid_kw for peak in self.peaks])

    @property
    def prices_per_kw(self) -> Floats:
        """By peak: the most that one more kW can cost."""
        return np.array([peak.price_per_kw.max() for peak in self.peaks])

    def weigh_for(self, steps: Ints) -> "Billing":
        """For a plan of those steps, which bears of each peak's charge its share of the time that the peak has left."""
        if not self.peaks:
            return self
        planned = (self.weights[steps] > 0).sum(axis=0)
        left = (self.weights[steps[0] : self._charged_steps] > 0).sum(axis=0)
        other = copy.copy(self)
        other.peaks = [
            peak._replace(price_per_kw=share * peak.price_per_kw)
            for peak, share in zip(
                self._whole_peaks, np.minimum(planned / np.maximum(left, 1), 1), strict=True
            )
        ]
        return other

    def measure_peaks_kw(self, power_kw: Floats) -> Floats:
        """From each step's highest power, on the last axis, to each peak."""
        peaks_kw = np.zeros((*power_kw.shape[:-1], len(self.peaks)))
        for index, weights in enumerate(self.weights.T):
            peaks_kw[..., index] = (power_kw[..., weights > 0] * weights[weights > 0]).max(axis=-1)
        return peaks_kw

    def charge(self, peaks_kw: Floats) -> Floats:
        """What peaks, on the last axis, add to the bill."""
        total = np.zeros(peaks_kw.shape[:-1])
        for index, peak in enumerate(self.peaks):
            total = total + peak.charge(peaks_kw[..., index])
        return total

    def charge_power(self, power_kw: Floats) -> Floats:
        """The same from each step's highest power."""
        return self.charge(self.measure_peaks_kw(power_kw))

    def spread_limits_kw(self, peaks_kw: Floats) -> Floats:
        """By step: the most power that raises none of those peaks."""
        limits_kw = np.where(self.weights > 0, peaks_kw / np.maximum(self.weights, 1e-12), np.inf)
        return np.asarray(limits_kw.min(axis=1, initial=np.inf))

    def _split_into_tiers_kwh(self, energy_kwh: Floats) -> Floats:
        """From (..., step) to (..., piece, threshold)."""
        piece_kwh = energy_kwh[..., self._step] * self._share
        before_kwh = piece_kwh.cumsum(axis=-1) - piece_kwh
        before_kwh = before_kwh - before_kwh[..., np.searchsorted(self._month, self._month)]
        before_kwh += self._tariff.energy_so_far_kwh * (self._month == self._month[0])
        ends_kwh = np.r_[self._thresholds_kwh[1:], np.inf]
        ranges = np.r_[-np.inf, self._thresholds_kwh[1:]], ends_kwh
        return np.asarray(
            (before_kwh + piece_kwh)[..., None].clip(*ranges) - before_kwh[..., None].clip(*ranges)
        )

    def correct_for_tiers(self, energy_kwh: Floats) -> Floats:
        """By (..., step): what that energy costs beyond `rate_per_kwh`, since it reaches other tiers."""
        if self.next_tier_kwh == np.inf:
            return np.zeros(energy_kwh.shape)
        by_piece = (self._split_into_tiers_kwh(energy_kwh) * self._rates).sum(axis=-1)
        firsts = np.flatnonzero(np.diff(self._step, prepend=-1))
        return np.asarray(np.add.reduceat(by_piece, firsts, axis=-1) - energy_kwh * self.rate_per_kwh)

    def list_tiers(self, most_kwh: float) -> range:
        """Those that so much energy can be bought in."""
        last = np.searchsorted(self._thresholds_kwh, self._tariff.energy_so_far_kwh + most_kwh, "right")
        return range(int(self._entered.min()), int(last))

    def bound_over_tiers(self, bounds: Floats, most_kwh: float) -> float:
        """A bound on the true cost, given one for each of `list_tiers` with all the energy at that tier's rates.

        At tier k's rates, a kWh of tier j is undercharged by at least the least of rate[j] - rate[k] over time. So a
        schedule whose energy ends in tier b costs at least bounds[k] + the sum of those up to either end of b.
        """
        if self._month[0] != self._month[-1]:  # the tiers begin anew, so no one total decides them
            return -math.inf
        tiers = self.list_tiers(most_kwh)
        rates = self._rates[:, tiers]
        so_far_kwh = self._tariff.energy_so_far_kwh
        width_kwh = np.diff([so_far_kwh, *self._thresholds_kwh[tiers[1:]], so_far_kwh + most_kwh])
        undercharged = width_kwh[:, None] * (rates[:, :, None] - rates[:, None, :]).min(axis=0)
        by_end = np.vstack([np.zeros(len(tiers)), undercharged.cumsum(axis=0)])
        return float((bounds + np.minimum(by_end[:-1], by_end[1:])).max(axis=1).min())

    def itemise(
        self, energy_kwh: Floats, energy_cost: Floats, market_kwh: Floats, power_kw: Floats
    ) -> list[BillLine]:
        """The bill, from each step's energy, its cost at `rate_per_kwh`, the part on this tariff, and highest power."""
        lines = []
        base_cost = energy_cost - market_kwh * self.rate_per_kwh
        by_tier_kwh = self._split_into_tiers_kwh(market_kwh)
        for month in np.unique(self._month):
            name = self._name_month(month)
            own = self._month == month
            share = np.bincount(self._step, self._share * own)
            if self._tariff.has_base_prices or (energy_kwh - market_kwh).any():
                lines.append(
                    BillLine(name, "energy", float(energy_kwh @ share), "kWh", float(base_cost @ share))
                )
            for rate in np.unique(self._rates[own]):
                if rate and (kwh := by_tier_kwh[own][self._rates[own] == rate].sum()):
                    lines.append(BillLine(name, f"energy at {rate:g}", kwh, "kWh", rate * kwh))
            if self._tariff.fixed_per_month:
                months = self._measure_share(month)
                lines.append(BillLine(name, "fixed", months, "month", months * self._tariff.fixed_per_month))
        for peak, peak_kw in zip(self.peaks, self.measure_peaks_kw(power_kw).tolist(), strict=True):
            lines.append(
                BillLine(peak.month, f"demand: {peak.name}", peak_kw, "kW", float(peak.charge(peak_kw)))
            )
        return sorted(lines, key=lambda line: line.month or "~")
