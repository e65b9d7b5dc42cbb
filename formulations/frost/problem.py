"""The year's periods and prices, and the problem that is left once the equipment is chosen: (4.12).

In each period, choose the flow Q and the preheating Δt to

    minimise   a (Q - demand) + b Q Δt
    such that  t_end(Q, source + Δt) ≥ target,   Q and Δt within the limits of the pump and the heater.

The product Q Δt and the exponential in t_end make this non-convex. Periods do not affect each other.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.common.errors import InputError
from formulations.frost import thermal
from formulations.frost.case import FrostCase
from formulations.frost.climate import Periods, build_ordinary_periods, name_period, with_critical_hour
from formulations.frost.pipes import Main

MIN_FLOW_M3H = 1e-6  # the formula divides by the flow
SLACK_C = 1e-5  # a solver may end this far on the wrong side of the target


class Year:
    def __init__(self, case: FrostCase) -> None:
        if case.climate is None or case.costs is None:
            raise InputError(
                f"{case.name} has no [climate] and [costs], so there is no protection to choose; "
                "add them, or run `stochopt simulate` on it"
            )
        self.case = case
        self.climate = case.climate
        self.costs = case.costs
        self.ordinary = build_ordinary_periods(case.climate, case.target_c)
        self.periods = with_critical_hour(self.ordinary, case.climate)
        self.min_flow_m3h = max(case.pump.min_flow_m3h, MIN_FLOW_M3H)
        costs = case.costs
        heater = case.heater
        pumping_kwh_m3 = costs.pump_power_kw * costs.drive_loss_factor / case.pump.max_flow_m3h
        self.overflow_price_per_m3 = pumping_kwh_m3 * costs.price_per_kwh + costs.water_price_per_m3
        self.heater_kwh_m3k = heater.water_kwh_m3k / heater.efficiency if heater else 0.0

    def pumped_m3h(self, demand_m3h: Floats) -> Floats:
        """The flow when nothing but the demand and the pump's limits set it."""
        return np.clip(demand_m3h, self.min_flow_m3h, self.case.pump.max_flow_m3h)

    def cost_per_hour(self, overflow_m3h: Any, flow_m3h: Any, preheat_c: Any) -> Any:
        heat_price_per_m3k = self.heater_kwh_m3k * self.costs.price_per_kwh
        return self.overflow_price_per_m3 * overflow_m3h + heat_price_per_m3k * preheat_c * flow_m3h

    def name_of(self, period: int) -> str:
        return name_period(self.climate, self.periods, period)


def compute_overflow_m3h(flow_m3h: Floats, demand_m3h: Floats) -> Floats:
    return np.where(flow_m3h > MIN_FLOW_M3H, np.maximum(flow_m3h - demand_m3h, 0.0), 0.0)


@dataclass(frozen=True)
class FrostOperation:
    """A choice for each period. NaN where none is known."""

    flow_m3h: Floats
    preheat_c: Floats


@dataclass(frozen=True)
class OperatingProblem:
    """The problem of one design. Under uncertainty its air and `shift_m3h` hold the margins."""

    year: Year
    main: Main
    periods: Periods
    low_m3h: Floats
    held: Bools
    """Where the flow may be held above that."""
    shift_m3h: Floats
    """The water is to arrive warm enough at the flow plus this."""
    most_preheat_c: Floats

    def __getitem__(self, chosen: Any) -> "OperatingProblem":
        names = ("periods", "low_m3h", "held", "shift_m3h", "most_preheat_c")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @property
    def high_m3h(self) -> Floats:
        return np.where(self.held, self.year.case.pump.max_flow_m3h, self.low_m3h)

    def shortfall_c(self) -> Floats:
        """How much too cold the water is with all the preheating, at the better end of the flows."""
        periods = self.periods
        conditions = periods.source_c + self.most_preheat_c, periods.target_c, periods.air_c, periods.wind_m_s
        ends_m3h = np.array([self.low_m3h, self.high_m3h]) + self.shift_m3h
        return np.asarray(-thermal.compute_spare_c(self.main, ends_m3h, *conditions).max(axis=0))

    def needed_preheat_c(self, flow_m3h: Floats, down_to_m3h: Floats | None = None) -> Floats:
        """Negative where there is heat to spare. With `down_to_m3h`, a lower bound over that range of flows."""
        periods = self.periods
        shift_m3h = self.shift_m3h
        lowest_m3h = None if down_to_m3h is None else down_to_m3h + shift_m3h
        inlet_c = thermal.compute_needed_inlet_c(
            self.main, flow_m3h + shift_m3h, periods.target_c, periods.air_c, periods.wind_m_s, lowest_m3h
        )
        return inlet_c - periods.source_c

    def cost_per_hour(self, flow_m3h: Floats, preheat_c: Floats) -> Floats:
        """Infinite where the heater cannot give that much."""
        spilt_m3h = compute_overflow_m3h(flow_m3h, self.periods.demand_m3h)
        cost = self.year.cost_per_hour(spilt_m3h, flow_m3h, np.maximum(preheat_c, 0.0))
        return np.where(preheat_c <= self.most_preheat_c, cost, np.inf)

    def running_cost(self, operation: FrostOperation) -> float:
        """Of the whole year. Infinite unless every period has a choice."""
        cost = self.cost_per_hour(operation.flow_m3h, operation.preheat_c)
        return float(self.periods.hours @ cost) if np.isfinite(cost).all() else np.inf
