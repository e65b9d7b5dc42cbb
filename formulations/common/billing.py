"""The bill of a tariff over some steps: its rates by the calendar, its demand charges, and its fixed charge.

Each demand charge is paid once a month or a day, on the highest power within its own windows. Under a ratchet, the
power of earlier months counts too, at that share. Tiers begin anew each month. Steps that cover a part of a charge's
windows bear that share of it, since the other steps have the use of the same peak.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.charges import UNNAMED_RATE, DemandCharge, Window
from formulations.common.errors import InputError
from formulations.common.site import Site
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S, Horizon, count_seconds_of_day

if TYPE_CHECKING:
    from formulations.common.tariff import Tariff

MAX_PEAK_WEIGHTS = 100_000_000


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
    """Of the month's or day's charge, which these steps bear. It is in the prices."""
    floor_kw: float = 0.0
    """What a ratchet bills for the time before the start, whatever the steps do."""
    site_kw: float = 0.0
    """The peak that the site reaches without the pumps."""

    def total(self, peak_kw: Floats | float) -> Floats:
        width_kw = np.diff(self.from_kw, append=np.inf)
        return np.asarray(np.subtract.outer(peak_kw, self.from_kw).clip(0, width_kw) @ self.price_per_kw)

    def charge(self, peak_kw: Floats | float) -> Floats:
        """What that peak adds to the one that is paid for or due already."""
        return np.asarray(self.total(np.maximum(peak_kw, self.sunk_kw)) - self.total(self.sunk_kw))

    def list_supports(self, most_kw: float) -> list[tuple[float, float]]:
        """The lines of the charge's convex envelope, as (constant, slope). It is exact unless tiers get cheaper."""
        most_kw = max(most_kw, self.sunk_kw) + 1.0
        hull: list[tuple[float, float]] = []
        for kw in np.unique(np.r_[self.sunk_kw, self.from_kw.clip(self.sunk_kw, most_kw), most_kw]).tolist():
            charge = float(self.charge(kw))
            while len(hull) > 1 and (hull[-1][1] - hull[-2][1]) * (kw - hull[-2][0]) >= (
                charge - hull[-2][1]
            ) * (hull[-1][0] - hull[-2][0]):
                hull.pop()
            hull.append((kw, charge))
        slopes = [(end[1] - start[1]) / (end[0] - start[0]) for start, end in pairwise(hull)]
        return [(charge - slope * kw, slope) for (kw, charge), slope in zip(hull, slopes, strict=False)]

    @property
    def sunk_kw(self) -> float:
        return max(self.paid_kw, self.floor_kw, self.site_kw)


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
        site: What else is behind the meter. Peaks and tiers count the net import, and the pumps bear what they add.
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
        self.site = Site.of(tariff, horizon, boundaries_s)
        load_kw = np.maximum(-self.site.surplus_kw, 0)
        self._load_kwh = load_kw * self._step_s / 3600
        self._tier = tier
        self._all_thresholds_kwh = np.unique([0.0, *(rate.above_kwh for rate in tariff.rates)])
        self._thresholds_kwh = self._all_thresholds_kwh if tier is None else np.zeros(1)
        self._rates = np.zeros((len(self._local), len(self._thresholds_kwh)))
        for _, rates in self._list_rates():
            self._rates += rates
        so_far_kwh = np.where(self._month == self._month[0], tariff.energy_so_far_kwh, 0.0)
        self._entered = entered = np.searchsorted(self._thresholds_kwh, so_far_kwh, "right") - 1
        self.rate_per_kwh = np.bincount(
            self._step, self._rates[np.arange(len(entered)), entered] * self._share
        )
        self.next_tier_kwh = float((np.r_[self._thresholds_kwh, np.inf][entered + 1] - so_far_kwh).min())
        self.next_tier_kwh = max(self.next_tier_kwh - float(self._load_kwh.sum()), 0.0)
        found = list(self._list_peaks())
        self.peaks = self._whole_peaks = [
            peak._replace(site_kw=float((weights * load_kw)[: self._charged_steps].max()))
            for peak, weights in found
        ]
        self.weights: Floats = np.reshape([weights for _, weights in found], (-1, len(self._step_s))).T

    def _cut_into_pieces(self, boundaries_s: Ints) -> None:
        """No piece spans the edge of a step, a window or a day."""
        tariff = self._tariff
        windows = [*tariff.rates, *tariff.demand_charges]
        if not self._horizon.dated and any(window.needs_a_date for window in windows):
            raise InputError(
                f"the tariff varies by month or weekday; give the case a date with {name_option('--start')}"
            )
        cuts_s = boundaries_s
        every_s = math.gcd(900, *(count_seconds_of_day(at) for w in windows for at in (w.start, w.end)))
        self._every_s = every_s
        if windows or tariff.has_monthly_terms:
            first_s = -count_seconds_of_day(self._horizon.time_at(0)) % every_s
            cuts_s = np.union1d(boundaries_s, np.arange(first_s, boundaries_s[-1], every_s))
            cuts_s = cuts_s[cuts_s >= boundaries_s[0]]
        self._step = np.searchsorted(boundaries_s, cuts_s[:-1], "right") - 1
        self._share = np.diff(cuts_s) / self._step_s[self._step]
        self._local = self._horizon.read_clock(cuts_s[:-1])
        self._month = self._local.astype("datetime64[M]")
        self._charged_until = self._horizon.read_clock(boundaries_s[[self._charged_steps]])[0]

    def _name_month(self, month: np.datetime64) -> str:
        return str(month) if self._horizon.dated else ""

    def _measure_share(
        self, period: np.datetime64, windows: Sequence[Window] = (Window(),), of_the_rest: bool = False
    ) -> float:
        """The steps' share of those windows in a month or a day, or in what is left of it.

        It goes by the clock, so that summer time changes nothing.
        """
        first, end = np.array([period, period + 1]).astype("datetime64[s]")
        clock = np.arange(first, end + 1, self._every_s)
        within = np.r_[0, np.any([window.covers(clock[:-1]) for window in windows], axis=0).cumsum()]
        span_s = np.array([self._local[0], self._charged_until]).astype(float)
        before, until = np.interp(span_s, clock.astype(float), within)
        return float(max(until - before, 0) / (within[-1] - before * of_the_rest))

    def _tabulate_tiers(
        self, windows: Sequence[Window], tiers: Sequence[tuple[float, float]], thresholds: Floats
    ) -> Floats:
        """One charge's price by (piece, threshold). Rows of one threshold add up, and replace those of lower ones."""
        prices = np.zeros((len(self._local), len(thresholds)))
        stated = np.zeros(prices.shape, bool)
        for window, (threshold, price) in zip(windows, tiers, strict=True):
            place = window.covers(self._local), np.searchsorted(thresholds, threshold)
            prices[place] += price
            stated[place] = True
        last_stated = np.maximum.accumulate(stated * np.arange(len(thresholds)), axis=1)
        return np.take_along_axis(prices, last_stated, axis=1)

    def _list_rates(self) -> Iterator[tuple[str, Floats]]:
        """Each charge on energy, with its prices by (piece, threshold)."""
        for name in dict.fromkeys(rate.name for rate in self._tariff.rates):
            rows = [rate for rate in self._tariff.rates if rate.name == name]
            tiers = [(row.above_kwh, row.price_per_kwh) for row in rows]
            prices = self._tabulate_tiers(rows, tiers, self._all_thresholds_kwh)
            yield name, prices if self._tier is None else prices[:, [self._tier]]

    def _list_peaks(self) -> Iterator[tuple[Peak, Floats]]:
        tariff = self._tariff
        if tariff.peak_price_per_kw:
            price = np.array([tariff.peak_price_per_kw])
            yield Peak("peak", "", np.zeros(1), price, tariff.peak_so_far_kw), np.ones(len(self._step_s))
        for key in dict.fromkeys((row.name, row.assessed) for row in tariff.demand_charges):
            yield from self._assess([row for row in tariff.demand_charges if (row.name, row.assessed) == key])

    def _assess(self, rows: Sequence[DemandCharge]) -> Iterator[tuple[Peak, Floats]]:
        """One charge's peak in each month or day, with the weights of the steps."""
        daily = rows[0].assessed == "daily"
        periods = self._local.astype("datetime64[D]") if daily else self._month
        if len(np.unique(periods)) * len(self._step_s) > MAX_PEAK_WEIGHTS:
            raise InputError(
                f"the charge {rows[0].name!r} has too many steps and days; take fewer days at a time"
            )
        from_kw = np.unique([0.0, *(row.above_kw for row in rows)])
        prices = self._tabulate_tiers(rows, [(row.above_kw, row.price_per_kw) for row in rows], from_kw)
        stated_kw = [row.peak_so_far_kw for row in rows if row.peak_so_far_kw is not None]
        so_far_kw = max(stated_kw, default=0.0 if daily else self._tariff.peak_so_far_kw)
        ratchet = max(rows, key=lambda row: row.ratchet)
        own_weights = {}
        for period in np.unique(periods[prices.any(axis=1)]):
            charged = (periods == period) & prices.any(axis=1)
            dearness = prices[charged].sum(axis=1)
            weights = own_weights[period] = np.zeros(len(self._step_s))
            np.maximum.at(weights, self._step[charged], dearness / dearness.max())
            since = period - ratchet.ratchet_months
            for earlier in (earlier for earlier in own_weights if ratchet.ratchet and earlier >= since):
                weights = np.maximum(weights, ratchet.ratchet * own_weights[earlier])
            earlier_kw = max(row.earlier_peak_kw for row in rows) * (since < periods[0])
            floor_kw = ratchet.ratchet * max(earlier_kw, so_far_kw * (since <= periods[0]))
            paid_kw = float(so_far_kw * (period == periods[0]))
            # A peak so far stands for the earlier days, so a higher one serves only the later ones.
            priced = [row for row in rows if row.price_per_kw]
            share = 1.0 if self._whole_charges else self._measure_share(period, priced, paid_kw > 0)
            price = share * prices[charged][dearness.argmax()]
            name = rows[0].name + (f" on {period}" if daily and self._horizon.dated else "")
            month = self._name_month(period.astype("datetime64[M]"))
            yield Peak(name, month, from_kw, price, paid_kw, share, float(floor_kw)), weights

    @property
    def paid_kw(self) -> Floats:
        """By peak: the power up to which it costs nothing more."""
        return np.array([peak.sunk_kw for peak in self.peaks])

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

    def during(self, steps: Ints, paid_kw: Floats) -> "Billing":
        """The peaks that some of the steps can raise, once so much of each is paid for."""
        raised = np.flatnonzero(self.weights[steps].any(axis=0))
        other = copy.copy(self)
        other.site = self.site.at(steps)
        other.weights = self.weights[steps][:, raised]
        other.peaks = [self.peaks[k]._replace(paid_kw=float(paid_kw[k])) for k in raised]
        return other

    def with_peaks_of(self, other: "Billing") -> "Billing":
        """For the same steps."""
        both = copy.copy(self)
        both.peaks, both.weights = other.peaks, other.weights
        return both

    def measure_peaks_kw(self, power_kw: Floats) -> Floats:
        """From each step's highest power, on the last axis, to each peak."""
        peaks_kw = np.zeros((*power_kw.shape[:-1], len(self.peaks)))
        power_kw = power_kw - self.site.surplus_kw if self.peaks else power_kw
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
        return np.asarray(np.maximum(limits_kw.min(axis=1, initial=np.inf) + self.site.surplus_kw, 0))

    def find_bought_kwh(self, energy_kwh: Floats) -> Floats:
        """Of the pumps' energy by (..., step): the part that the site's own surplus does not give."""
        hours = self._step_s / 3600
        return np.asarray(energy_kwh - self.site.find_own_kw(energy_kwh / hours) * hours)

    def _split_into_tiers_kwh(self, bought_kwh: Floats) -> Floats:
        """From (..., step) to (..., piece, threshold): what that adds to the site's own import in each tier."""
        with_load_kwh = self._fill_tiers_kwh(bought_kwh + self._load_kwh)
        return with_load_kwh - self._fill_tiers_kwh(self._load_kwh)

    def _fill_tiers_kwh(self, energy_kwh: Floats) -> Floats:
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
        energy_kwh = self.find_bought_kwh(energy_kwh)
        by_piece = (self._split_into_tiers_kwh(energy_kwh) * self._rates).sum(axis=-1)
        firsts = np.flatnonzero(np.diff(self._step, prepend=-1))
        return np.asarray(np.add.reduceat(by_piece, firsts, axis=-1) - energy_kwh * self.rate_per_kwh)

    def list_tiers(self, most_kwh: float) -> range:
        """Those that so much energy can be bought in."""
        most_kwh += self._tariff.energy_so_far_kwh + float(self._load_kwh.sum())
        last = np.searchsorted(self._thresholds_kwh, most_kwh, "right")
        return range(int(self._entered.min()), int(last))

    def bound_over_tiers(self, bounds: Floats, most_kwh: float) -> float:
        """A bound on the true cost, given one for each of `list_tiers` with all the energy at that tier's rates.

        At tier k's rates, a kWh of tier j is undercharged by at least the least of rate[j] - rate[k] over time. So a
        schedule whose energy ends in tier b costs at least bounds[k] + the sum of those up to either end of b.
        """
        # No one total decides the tiers if they begin anew, or if other load moves through them too.
        if self._month[0] != self._month[-1] or self._load_kwh.any():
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
        own_kwh = market_kwh - self.find_bought_kwh(market_kwh)
        forgone = own_kwh * self.site.export_per_kwh
        energy_kwh, market_kwh = energy_kwh - own_kwh, market_kwh - own_kwh
        base_cost = energy_cost - forgone - market_kwh * self.rate_per_kwh
        by_tier_kwh = self._split_into_tiers_kwh(market_kwh)
        for month in np.unique(self._month):
            name = self._name_month(month)
            own = self._month == month
            share = np.bincount(self._step, self._share * own)
            if self._tariff.has_base_prices or (energy_kwh - market_kwh).any():
                lines.append(
                    BillLine(name, "energy", float(energy_kwh @ share), "kWh", float(base_cost @ share))
                )
            if own_kwh @ share:
                lines.append(
                    BillLine(name, "export forgone", float(own_kwh @ share), "kWh", float(forgone @ share))
                )
            for charge, rates in self._list_rates():
                item = "energy" if charge == UNNAMED_RATE else f"energy: {charge}"
                for rate in np.unique(rates[own]):
                    if rate and abs(kwh := by_tier_kwh[own][rates[own] == rate].sum()) > 1e-9:
                        lines.append(BillLine(name, f"{item} at {rate:g}", kwh, "kWh", rate * kwh))
            months = self._measure_share(month)
            days = months * ((month + 1).astype("datetime64[s]") - month).astype(float) / DAY_S
            fixed = (months, "month", self._tariff.fixed_per_month), (days, "day", self._tariff.fixed_per_day)
            lines += [
                BillLine(name, "fixed", count, unit, count * price) for count, unit, price in fixed if price
            ]
        for peak, peak_kw in zip(self.peaks, self.measure_peaks_kw(power_kw).tolist(), strict=True):
            if peak.floor_kw > (paid_kw := max(peak.paid_kw, peak.site_kw)):
                due = float(peak.total(peak.floor_kw) - peak.total(paid_kw))
                lines.append(BillLine(peak.month, f"ratchet: {peak.name}", peak.floor_kw, "kW", due))
            lines.append(
                BillLine(
                    peak.month, f"demand: {peak.name}", max(peak_kw, 0.0), "kW", float(peak.charge(peak_kw))
                )
            )
        return sorted(lines, key=lambda line: line.month or "~")
