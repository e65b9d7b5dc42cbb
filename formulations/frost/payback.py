"""The annual benefit of a design over the way the pump ran before, and its payback: (4.17) and (4.23)."""

from dataclasses import dataclass

import numpy as np

from formulations.frost.combinations import Design
from formulations.frost.problem import Year, compute_overflow_m3h
from formulations.frost.thermal import FREEZING_C


@dataclass(frozen=True)
class Benefit:
    """A payback is None if the benefit is not positive."""

    overflow_before_m3: float
    benefit_per_year: float
    payback_years: float | None
    benefit_with_staff_per_year: float
    payback_with_staff_years: float | None


def compute_benefits(year: Year, design: Design, running_cost: float) -> dict[str, Benefit]:
    """Against full flow all year, and against level-only control, which keeps full flow only in frost.

    As in the dissertation, the critical hour counts in the design's cost and not in the earlier overflow.
    """
    periods = year.ordinary
    months = year.climate.frost_months
    frost = periods.air_c < FREEZING_C if months is None else np.isin(periods.month + 1, months)
    full_m3h = np.array(year.case.pump.max_flow_m3h)
    pumped_m3h = year.pumped_m3h(periods.demand_m3h)
    drive = year.case.drive if design.combination.extra_flow else None
    upkeep, staff = (drive.upkeep_saving_per_year, drive.staff_saving_per_year) if drive else (0.0, 0.0)

    def payback_years(gain: float) -> float | None:
        return design.investment / gain if gain > 0 else None

    found = {}
    for name, flow_m3h in (("full_flow", full_m3h), ("level_only", np.where(frost, full_m3h, pumped_m3h))):
        before_m3 = float(periods.hours @ compute_overflow_m3h(flow_m3h, periods.demand_m3h))
        gain = before_m3 * year.overflow_price_per_m3 - running_cost + upkeep - design.depreciation_per_year
        found[name] = Benefit(before_m3, gain, payback_years(gain), gain + staff, payback_years(gain + staff))
    return found
