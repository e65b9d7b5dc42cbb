"""Whether a schedule can reach another tier of the tariff."""

import math

from formulations.pumping.problem.power_ranges import find_pump_power_ranges_kw
from formulations.pumping.problem.problem import Problem

# A good plan for an .inp file takes no more than so many times the energy of its controls.
OWN_ENERGY_FACTOR = 2.0


def estimate_most_kwh(problem: Problem) -> float:
    """The most energy of any schedule. Where EPANET takes the steps nothing is proved, so a guess will do."""
    if problem.own and not problem.zones:
        return OWN_ENERGY_FACTOR * float(problem.own.run.energy_kwh.sum())
    return float(find_pump_power_ranges_kw(problem)[:, 1].sum() * problem.boundaries_s[-1] / 3600)


def may_change_tier(problem: Problem) -> bool:
    next_kwh = problem.billing.next_tier_kwh
    return problem.market is not None and next_kwh < math.inf and estimate_most_kwh(problem) > next_kwh
