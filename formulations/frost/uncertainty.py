"""The chance constraint P(t_end ≥ target) ≥ α, and its deterministic equivalent.

Each month has two independent normal errors: one shifts its air temperatures and one scales its demands.
The least flow and the preheating are set before they are known, and the pump delivers the larger of that
flow and the demand. With z the normal quantile of the reliability:

- where the flow is held, the demand cannot matter, and the constraint is exact at air z deviations colder;
- elsewhere it is taken at the worst point on the circle of radius z in the two errors. That is exact if the
  edge of the safe region is straight, and it nearly is: the flow needed grows in proportion to the cold.
  The pump's limits bend it, so where that point cannot be protected, `rules_out` integrates the probability.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from forecasting import PredictiveDistribution
from formulations.common.arrays import Bools, Floats
from formulations.frost import thermal
from formulations.frost.climate import Climate, Periods
from formulations.frost.combinations import Design
from formulations.frost.pipes import Main
from formulations.frost.problem import SLACK_C, OperatingProblem, Year, compute_overflow_m3h

ANGLES = np.linspace(0, np.pi, 33)  # the cold half of the circle, from high demand to low
FARTHEST_SD = 6.0
DEMAND_ERRORS = np.linspace(-FARTHEST_SD, FARTHEST_SD, 1201)
HALVINGS = 16


def disturb(year: Year, periods: Periods, air_error: Floats, demand_error: Floats) -> tuple[Floats, Floats]:
    """The air temperatures and demands under standard errors, whose last axis runs over the periods."""
    climate = year.climate
    uncertain = ~periods.critical
    air_c = periods.air_c + air_error * (climate.air_sd_c * uncertain)
    demand_m3h = periods.demand_m3h * (1 + demand_error * (climate.demand_sd_share * uncertain))
    return air_c, np.maximum(demand_m3h, 0.0)


class MonthlyErrors(PredictiveDistribution):
    """What each month adds to the planned air temperatures, and then each month's factor on the planned demands."""

    gaussian = True

    def __init__(self, planned: Climate, true: Climate) -> None:
        planned_m3h, true_m3h = np.array([planned.demand_m3h, true.demand_m3h])
        factor = np.divide(true_m3h, planned_m3h, out=np.ones(12), where=planned_m3h > 0)
        self.mean = np.r_[np.subtract(true.air_c, planned.air_c), factor]
        self._sd = np.r_[np.full(12, true.air_sd_c), true.demand_sd_share * factor]
        self.covariance = np.diag(self._sd**2)

    def paths(self, count: int, rng: np.random.Generator) -> Floats:
        return np.asarray(self.mean + self._sd * np.hstack(list(rng.standard_normal((2, count, 12)))))


class Margins:
    """Makes each design's problem for one quantile. Zero gives the problem at the stated means."""

    def __init__(self, year: Year, quantile: float) -> None:
        self.year = year
        self._quantile = quantile
        self._worst: dict[Main, tuple[Floats, Floats]] = {}

    def _find_worst_point(self, main: Main) -> tuple[Floats, Floats]:
        """The air and the flow on the circle that need the warmest inlet."""
        year = self.year
        periods = self.year.periods
        if main not in self._worst:
            angles = (ANGLES if self._quantile else ANGLES[:1])[:, None]
            errors = -self._quantile * np.sin(angles), self._quantile * np.cos(angles)
            air_c, demand_m3h = disturb(year, periods, *errors)
            flow_m3h = year.pumped_m3h(demand_m3h)
            needed_c = thermal.compute_needed_inlet_c(
                main, flow_m3h, periods.target_c, air_c, periods.wind_m_s
            )
            # A tie, as when every point is hopeless, goes to the lowest demand: more flow is then worth trying.
            worst = len(angles) - 1 - needed_c[::-1].argmax(axis=0), np.arange(len(periods))
            self._worst[main] = air_c[worst], flow_m3h[worst]
        return self._worst[main]

    def state_subproblem(self, design: Design) -> OperatingProblem:
        year = self.year
        periods = self.year.periods
        heater = self.year.case.heater
        mean_m3h = year.pumped_m3h(periods.demand_m3h)
        worst_air_c, worst_m3h = self._find_worst_point(design.main)
        # Where warm air has to heat a cold source, the danger is a high demand, and holding a flow is no help.
        held = design.combination.extra_flow & (worst_m3h <= mean_m3h)
        cold_air_c, _ = disturb(year, periods, np.array(-self._quantile), np.zeros(()))
        most_inlet_c = heater.max_inlet_c if heater and design.combination.preheating else 0.0
        return OperatingProblem(
            year,
            design.main,
            replace(periods, air_c=np.where(held, cold_air_c, worst_air_c)),
            low_m3h=mean_m3h,
            held=held,
            shift_m3h=np.where(held, 0.0, worst_m3h - mean_m3h),
            most_preheat_c=np.maximum(most_inlet_c - periods.source_c, 0.0),
        )

    def rules_out(self, design: Design, subproblem: OperatingProblem, period: int) -> bool:
        """Whether a period that has no safe choice within the margins is too cold too often whatever is set.

        For each demand, bisection finds air that is too cold even with all the preheating, and so is any colder.
        """
        year = self.year
        periods = self.year.periods[[period]]
        if (
            subproblem.held[period]
            or periods.critical[0]
            or not (self._quantile and year.climate.demand_sd_share)
        ):
            return True  # the margin is exact
        inlet_c = periods.source_c + subproblem.most_preheat_c[period]

        def too_cold(air_error: Floats) -> Bools:
            air_c, demand_m3h = disturb(year, periods, air_error, DEMAND_ERRORS)
            flows_m3h = [year.pumped_m3h(demand_m3h)]
            if design.combination.extra_flow:
                flows_m3h.append(np.full_like(demand_m3h, year.case.pump.max_flow_m3h))
            conditions = inlet_c, periods.target_c, air_c, periods.wind_m_s
            return np.asarray(
                thermal.compute_spare_c(design.main, np.array(flows_m3h), *conditions).max(axis=0) < 0
            )

        cold, warm = np.full((2, len(DEMAND_ERRORS)), [[-FARTHEST_SD], [FARTHEST_SD]])
        for _ in range(HALVINGS):
            failing = too_cold(middle := (cold + warm) / 2)
            cold = np.where(failing, middle, cold)
            warm = np.where(failing, warm, middle)
        risk = np.diff(ndtr(DEMAND_ERRORS)) @ ndtr(np.minimum(cold[:-1], cold[1:]))
        return bool(risk > ndtr(-self._quantile))


@dataclass(frozen=True)
class FrostPolicy:
    """What is set ahead for each period, and what then happens."""

    year: Year
    design: Design
    least_flow_m3h: Floats
    preheat_c: Floats

    def flow_m3h(self, demand_m3h: Floats) -> Floats:
        return np.maximum(self.year.pumped_m3h(demand_m3h), self.least_flow_m3h)

    def scenarios(
        self, law: PredictiveDistribution, count: int, generator: np.random.Generator
    ) -> tuple[Bools, Floats]:
        """Random years on the full formula: where the water is too cold, by (year, period), and their costs."""
        year = self.year
        periods = self.year.periods
        main = self.design.main
        shift_c, factor = law.paths(count, generator).reshape(count, 2, 12).swapaxes(0, 1)[..., periods.month]
        air_c = periods.air_c + shift_c * ~periods.critical
        demand_m3h = periods.demand_m3h * np.where(periods.critical, 1.0, factor.clip(0))
        flow_m3h = self.flow_m3h(demand_m3h)
        inlet_c = periods.source_c + self.preheat_c
        # Water gets no colder than the coldest thing that it meets, which spares half the year the formula.
        sheltered_c = min(
            (pipe.surroundings_c for pipe in main if pipe.surroundings_c is not None), default=np.inf
        )
        cold = np.minimum(air_c.min(axis=0), inlet_c).clip(max=sheltered_c) < periods.target_c
        crossed = np.zeros(air_c.shape, dtype=bool)
        part = periods[cold]
        spare_c = thermal.compute_spare_c(
            main, flow_m3h[:, cold], inlet_c[cold], part.target_c, air_c[:, cold], part.wind_m_s
        )
        crossed[:, cold] = spare_c < -SLACK_C
        cost_per_hour = year.cost_per_hour(
            compute_overflow_m3h(flow_m3h, demand_m3h), flow_m3h, self.preheat_c
        )
        return crossed, self.design.capital_per_year + cost_per_hour @ periods.hours
