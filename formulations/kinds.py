"""From the name of a kind of case to its class. Classes are named as text, so that only the one in use is imported."""

from pkgutil import resolve_name

from formulations.common.case import SystemCase
from formulations.common.errors import InputError
from formulations.pumping.case.case import Case

AnyCase = Case | SystemCase

_CASE_CLASSES = {
    "pumping": "formulations.pumping.case.case:Case",
    "frost": "formulations.frost.case:FrostCase",
    "cascade": "formulations.cascade.case:CascadeCase",
    "routing": "formulations.routing.case:RoutingCase",
}


def find_case_class(kind: object) -> type[AnyCase]:
    if kind == "model":
        raise InputError(
            "a Model is not stored with its result; name the function that makes it, as module:function"
        )
    if not isinstance(kind, str) or kind not in _CASE_CLASSES:
        raise InputError(f"kind: there is no kind {kind!r}; choose from {', '.join(_CASE_CLASSES)}")
    found: type[AnyCase] = resolve_name(_CASE_CLASSES[kind])
    return found
