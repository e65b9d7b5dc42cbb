"""The disturbance trajectories that drive a plant, and the state that it carries from one step to the next."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.billing import Billing
from formulations.common.site import Site
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.rule_calendar import RuleCalendar


@dataclass(frozen=True)
class Disturbances:
    """The exogenous inputs over some steps. Several runs differ in their flows, parameters and price errors."""

    price_per_kwh: Floats
    """By (step, meter). A source's is per m3."""
    source_head_m: Floats
    in_service: Bools
    fresh_starts: Bools
    """The steps at which start limits begin anew."""
    flow_m3h: Floats
    """By (step, run, inflow or demand)."""
    loss_terms: Floats
    """By (run, link, term); one row serves all runs."""
    index: Ints
    """Each step's number in the next two, which cover the whole closed loop."""
    billing: Billing
    whole_calendar: RuleCalendar
    price_error_per_kwh: Floats | None = None
    """By (step, run): what is added to the prices of the case's tariff."""

    @property
    def steps(self) -> int:
        return len(self.flow_m3h)

    @property
    def runs(self) -> int:
        return int(self.flow_m3h.shape[1])

    @property
    def calendar(self) -> RuleCalendar:
        return self.whole_calendar.at(self.index)

    @property
    def peak_weights(self) -> Floats:
        """By (step, peak)."""
        return self.billing.weights[self.index]

    @property
    def site(self) -> Site:
        return self.billing.site.at(self.index)

    def at(self, steps: slice | Ints) -> "Disturbances":
        price_error = self.price_error_per_kwh
        return Disturbances(
            self.price_per_kwh[steps],
            self.source_head_m[steps],
            self.in_service[steps],
            self.fresh_starts[steps],
            self.flow_m3h[steps],
            self.loss_terms,
            self.index[steps],
            self.billing,
            self.whole_calendar,
            None if price_error is None else price_error[steps],
        )

    def with_peaks_weighed(self) -> Self:
        """For a plan of these steps, which bears only its share of the charges on peaks that outlast it."""
        return replace(self, billing=self.billing.weigh_for(self.index))

    def of(self, runs: slice | Ints) -> Self:
        loss_terms = self.loss_terms[runs] if len(self.loss_terms) > 1 else self.loss_terms
        price_error = None if self.price_error_per_kwh is None else self.price_error_per_kwh[:, runs]
        return replace(
            self, flow_m3h=self.flow_m3h[:, runs], loss_terms=loss_terms, price_error_per_kwh=price_error
        )

    def weigh_power_kw(self, step: int, total_kw: Floats) -> Floats:
        """With a last axis of peaks: what a total power counts for each."""
        at = self.index[step]
        return np.asarray((total_kw[..., None] - self.billing.site.surplus_kw[at]) * self.billing.weights[at])

    def cost_per_hour(self, step: int, power_kw: Floats, market: int | None) -> Floats:
        """Of a step's mean power by (..., run, meter). `market` is the number of the case's tariff."""
        cost = power_kw @ self.price_per_kwh[step]
        if market is not None:
            error_per_kwh = 0.0 if self.price_error_per_kwh is None else self.price_error_per_kwh[step]
            market_kw, price_per_kwh = power_kw[..., market], self.price_per_kwh[step, market] + error_per_kwh
            cost += market_kw * error_per_kwh - self.billing.site.at(self.index[step]).save_per_hour(
                market_kw, price_per_kwh
            )
        return np.asarray(cost)


class State(NamedTuple):
    """The plant's state, a row a run. The timers are those of the pumps, and then each group's timer slots."""

    volume_m3: Floats
    settings: Floats
    on: Bools
    in_state_s: Floats
    starts: Ints
    """Since the start limits last began anew."""
    peak_kw: Floats
    memory: Floats
    """That of the operators' rules."""
    peaks_kw: Floats
    """By peak of the billing: what is paid for so far."""
    links: Floats
    """What EPANET carries from step to step: which pumps ran last, and the links that its controls work."""

    def take(self, rows: Ints | list[int]) -> "State":
        columns: Iterable[Any] = self
        return State(*(column[rows] for column in columns))

    def with_power(self, power_kw: Floats, ahead: Disturbances, step: int) -> "State":
        """After a step of that total power, which counts for each peak with its weight, less any surplus."""
        peaks_kw = np.maximum(self.peaks_kw, ahead.weigh_power_kw(step, power_kw))
        return self._replace(peak_kw=np.maximum(self.peak_kw, power_kw), peaks_kw=peaks_kw)

    def with_fresh_starts(self) -> "State":
        return self._replace(starts=np.zeros_like(self.starts))


class Command(NamedTuple):
    """A decision that has been checked, with a row a run."""

    settings: Floats
    low_m: Floats | None
    high_m: Floats | None
    wait_s: Floats
    cornered: Bools
    is_guarded: bool
    """Whether switches keep it within the flow and pressure limits."""
    operated: Problem | None
    """The problem whose own controls work the pumps, if not the plant's."""
