"""The kinds of case beside pumping. They are named as text, so that only the one in use is imported."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from formulations.errors import InputError
from formulations.pumping.case import Case
from formulations.system import SystemCase

if TYPE_CHECKING:
    from stochopt.systems.contract import System

# A line a kind: its case, and the system that solves it.
_KINDS: dict[str, tuple[str, str]] = {
    "frost": ("formulations.frost.case:FrostCase", "stochopt.systems.frost.system:FrostSystem"),
    "cascade": ("formulations.cascade.case:CascadeCase", "stochopt.systems.cascade.system:CascadeSystem"),
    "routing": ("formulations.routing.case:RoutingCase", "stochopt.systems.routing.system:RoutingSystem"),
}


def case_class(kind: object) -> type[Case] | type[SystemCase]:
    if kind == "pumping":
        return Case
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"kind: there is no kind {kind!r}; choose from {', '.join(['pumping', *_KINDS])}")
    found: type[SystemCase] = resolve_name(_KINDS[kind][0])
    return found


def system_class(case: SystemCase) -> "type[System[Any]]":
    found: type[System[Any]] = resolve_name(_KINDS[case.kind][1])
    return found


def solvers_by_kind() -> dict[str, list[str]]:
    return {kind: list(resolve_name(system).solvers) for kind, (_, system) in _KINDS.items()}
