"""The one place that picks a system by kind. Systems are named as text, so that only the one in use is imported."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from formulations.common.errors import InputError
from formulations.kinds import AnyCase

if TYPE_CHECKING:
    from stochopt.planning.contract import AnySystem

_SYSTEM_CLASSES = {
    "pumping": "stochopt.systems.pumping.system:PumpingSystem",
    "model": "stochopt.systems.model.system:ModelSystem",
    "frost": "stochopt.systems.frost.system:FrostSystem",
    "cascade": "stochopt.systems.cascade.system:CascadeSystem",
    "routing": "stochopt.systems.routing.system:RoutingSystem",
}


def find_system_class(case: AnyCase) -> "type[AnySystem]":
    if not isinstance(case, AnyCase):
        raise InputError("give a Case; stochopt.load turns a name or a file into one")
    found: type[AnySystem] = resolve_name(_SYSTEM_CLASSES[case.kind])
    return found


def list_solvers_by_kind() -> dict[str, list[str]]:
    """The solvers of each kind but pumping, whose own are in the registry."""
    return {
        kind: [*resolve_name(place).solvers, *resolve_name(place).more_solvers]
        for kind, place in _SYSTEM_CLASSES.items()
        if kind != "pumping"
    }
