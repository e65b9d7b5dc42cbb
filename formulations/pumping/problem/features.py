"""The parts of a case that not every solver can take."""

from collections.abc import Callable, Set

from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.tiers import may_change_tier

_PRESENT: dict[str, Callable[[Problem], object]] = {
    "speeds": lambda p: any(pump.discrete_settings != (1.0,) for pump in p.case.pumps),
    "openings": lambda p: not p.network.closable.all(),
    "gates": lambda p: p.case.gates,
    "conditions": lambda p: p.case.rules.conditions,
    "start limits": lambda p: any(rule.max_starts is not None for rule in p.switching_rules),
    "run and rest times": lambda p: any(rule.has_timers(p.step_s.min()) for rule in p.switching_rules),
    "start costs": lambda p: any(pump.cost_per_start for pump in p.case.pumps),
    "peak charge": lambda p: p.case.tariff.peak_price_per_kw,
    "demand charges": lambda p: p.case.tariff.demand_charges,
    "pump tariffs": lambda p: any(pump.tariff for pump in p.case.pumps),
    "outages": lambda p: not p.in_service.all(),
    "price risk": lambda p: p.price_risk,
}
_OPERATING: dict[str, Callable[[Problem], object]] = {
    "level visits": lambda p: p.case.rules.level_visits,
    "timed level limits": lambda p: p.case.rules.level_limits,
    "station flows": lambda p: p.case.rules.station_flows,
    "power caps": lambda p: p.case.rules.power_caps,
    "even hours": lambda p: p.case.rules.even_hours,
}
_BEYOND_MODELS: dict[str, Callable[[Problem], object]] = {
    "EPANET models": lambda p: p.case.epanet,
    "empirical laws": lambda p: not p.case.epanet and any(link.empirical for link in p.case.links),
    "hydraulic steps": lambda p: not p.case.epanet and p.case.hydraulic_step_s < p.case.horizon.step_s,
}

FEATURES = frozenset(_PRESENT | _OPERATING)
"""Those that the algebraic models can state."""
OPERATING_FEATURES = frozenset(_OPERATING)
"""Those of them that are operators' rules."""
HYDRAULIC_FEATURES = frozenset(_BEYOND_MODELS)
"""Those that the evaluator hides. They concern only a solver that states the hydraulics itself."""


def list_features(problem: Problem) -> list[str]:
    """The features that a problem has."""
    return [
        feature for feature, present in (_BEYOND_MODELS | _PRESENT | _OPERATING).items() if present(problem)
    ]


def explain_need_of_evaluator(problem: Problem, taken: Set[str] = frozenset()) -> str | None:
    """Why a method that states the hydraulics itself cannot take the problem, if it has only those features."""
    if foreign := [feature for feature in list_features(problem) if feature in HYDRAULIC_FEATURES - taken]:
        return f"it takes no {' and no '.join(foreign)}"
    return None


def explain_need_of_tiers(problem: Problem) -> str | None:
    """Why a model with one price a step cannot state the problem, if it cannot."""
    if not may_change_tier(problem):
        return None
    return (
        "it has one price a step, and a schedule may reach another tier of the tariff; solve takes the tiers"
    )


def explain_lack_of_station_terms(problem: Problem) -> str | None:
    """Why a method on the zones' modes, without operators' rules and monthly terms, cannot take the problem."""
    if problem.case.epanet:
        return "it takes no EPANET models; `stochopt convert` makes a case of one"
    if found := [name for name in list_features(problem) if name in OPERATING_FEATURES | {"demand charges"}]:
        return f"it takes no {' and no '.join(found)}"
    return explain_need_of_tiers(problem)
