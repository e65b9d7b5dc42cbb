"""The solvers by name: those built in, those registered from Python, and those of installed packages."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any

from formulations.errors import InputError
from stochopt.solvers.contract import Solver

ENTRY_POINTS = "stochopt.solvers"
COMPARED = ("bnb", "published", "milp", "minlp", "nlp", "scenarios")

# Named as text so that Pyomo is imported only when it is needed.
_BUILT_IN = {
    "bnb": "bnb.solver:BranchAndBound",
    "published": "published.solver:Published",
    "milp": "milp:Milp",
    "minlp": "minlp:Minlp",
    "nlp": "nlp:Nlp",
    "scenarios": "scenarios:Scenarios",
    "cvar": "scenarios:Cvar",
}
_registered: dict[str, type[Solver]] = {}


def _checked(name: str, kind: Any) -> type[Solver]:
    if not (isinstance(kind, type) and issubclass(kind, Solver)) or inspect.isabstract(kind):
        raise InputError(f"the solver {name} should be a subclass of stochopt.Solver that has a solve method")
    return kind


def register_solver(name: str, solver: type[Solver]) -> None:
    """Let `solve` and `compare` make this class, with no arguments, by that name."""
    if name in _BUILT_IN or ":" in name or not name.strip():
        raise InputError(
            f"a solver cannot be named {name!r}; choose a name without a colon that is not built in"
        )
    _registered[name] = _checked(name, solver)


def _loaders() -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Each solver's name, its origin, and what loads its class. The first of a name counts."""
    for name, place in _BUILT_IN.items():
        yield name, "built in", metadata.EntryPoint(name, f"stochopt.solvers.{place}", ENTRY_POINTS).load
    for name in _registered:
        yield name, "registered", partial(_registered.get, name)
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        yield entry.name, entry.dist.name if entry.dist else entry.module, entry.load


def _loaded(name: str, load: Callable[[], Any]) -> type[Solver]:
    try:
        kind = load()
    except Exception as error:  # another package's import can fail in any way
        raise InputError(f"the solver {name} cannot be loaded: {error}") from error
    return _checked(name, kind)


def solver_named(text: str) -> Solver:
    """`milp:gurobi` hands a model to another engine, and `gurobi` alone means the same."""
    name, _, engine = text.partition(":")
    load = next((load for known, _, load in _loaders() if known == name), None)
    if load is None:
        from stochopt.solvers.engines.other import interface_for

        if not engine and interface_for(name):
            return solver_named(f"milp:{name}")
        names = ", ".join(dict.fromkeys(known for known, _, _ in _loaders()))
        raise InputError(f"there is no solver {name!r} here; choose from {names}, or see `stochopt solvers`")
    kind: Callable[..., Solver] = _loaded(name, load)
    if engine and "engine" not in inspect.signature(kind).parameters:
        raise InputError(f"the solver {name} uses no engine; leave out :{engine}")
    return kind(engine=engine) if engine else kind()


def installed_solvers() -> list[dict[str, Any]]:
    found: list[dict[str, Any]] = []
    for name, origin, load in _loaders():
        try:
            if any(name == other["name"] for other in found):
                raise InputError(f"another solver has the name {name}")
            kind = _loaded(name, load)
            about, features = (kind.__doc__ or "").strip().partition("\n")[0], sorted(kind.features)
            found.append(
                {"name": name, "origin": origin, "available": True, "about": about, "features": features}
            )
        except InputError as error:
            found.append(
                {"name": name, "origin": origin, "available": False, "about": str(error), "features": []}
            )
    return found
