"""The parts of a case that not every method can take."""

from collections.abc import Callable

from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.tiers import may_change_tier

_IS_PRESENT: dict[str, Callable[[Problem], object]] = {
    "EPANET models": lambda p: p.case.epanet,
    "empirical laws": lambda p: not p.case.epanet and any(link.empirical for link in p.case.links),
    "hydraulic steps": lambda p: not p.case.epanet and p.case.extended_period,
    "cut-outs": lambda p: p.cut_outs,
    "tiers": may_change_tier,
    "speeds": lambda p: any(pump.discrete_settings != (1.0,) for pump in p.case.pumps),
    "openings": lambda p: not p.network.closable.all(),
    "gates": lambda p: p.case.gates,
    "conditions": lambda p: p.case.rules.conditions,
    "outages": lambda p: not p.in_service.all(),
    "start limits": lambda p: any(rule.max_starts is not None for rule in p.switching_rules),
    "run and rest times": lambda p: any(rule.has_timers(p.step_s.min()) for rule in p.switching_rules),
    "start costs": lambda p: any(pump.cost_per_start for pump in p.case.pumps),
    "demand charges": lambda p: p.billing.peaks,
    "pump tariffs": lambda p: any(pump.tariff for pump in p.case.pumps),
    "site meter": lambda p: p.has_site,
    "water prices": lambda p: p.network.water_per_m3.any(),
    "licences": lambda p: len(p.network.licence_meters),
    "price risk": lambda p: p.price_risk,
    "level visits": lambda p: p.case.rules.level_visits,
    "timed level limits": lambda p: p.case.rules.narrows_levels,
    "station flows": lambda p: p.case.rules.station_flows,
    "power caps": lambda p: p.case.rules.power_caps,
    "even hours": lambda p: p.case.rules.even_hours,
}

ALL_FEATURES = tuple(_IS_PRESENT)
EVALUATED_FEATURES = frozenset({"EPANET models", "empirical laws", "hydraulic steps", "cut-outs", "tiers"})
"""Those that the evaluator hides from a solver which leaves the hydraulics and the bill to it."""
FEATURES = frozenset(ALL_FEATURES) - EVALUATED_FEATURES
"""Those that a `Solver` must claim, to be given a case that has them."""


def list_features(problem: Problem) -> list[str]:
    return [feature for feature, is_present in _IS_PRESENT.items() if is_present(problem)]
