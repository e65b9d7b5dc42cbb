"""The solvers by name: those built in, those registered from Python, and those of installed packages."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any

from formulations.common.errors import InputError
from formulations.pumping.problem.features import FEATURES
from stochopt.runtime.plugins import find_module_name, make_plugin
from stochopt.solvers.contract import Solver

ENTRY_POINTS = "stochopt.solvers"
COMPARED = ("bnb", "published", "milp", "minlp", "nlp", "scenarios")

# Named as text so that Pyomo is imported only when it is needed.
_BUILT_IN = {
    "bnb": "bnb.solver:BranchAndBound",
    "triggers": "triggers.solver:Triggers",
    "published": "published.solver:Published",
    "milp": "algebraic.milp:Milp",
    "minlp": "algebraic.minlp:Minlp",
    "nlp": "algebraic.nlp:Nlp",
    "scenarios": "algebraic.scenarios:SampleAverage",
    "cvar": "algebraic.scenarios:Cvar",
}
_registered: dict[str, type[Solver]] = {}


def _check_class(name: str, kind: Any) -> type[Solver]:
    if not (isinstance(kind, type) and issubclass(kind, Solver)) or inspect.isabstract(kind):
        raise InputError(f"the solver {name} should be a subclass of stochopt.Solver that has a solve method")
    return kind


def register_solver(name: str, solver: type[Solver]) -> None:
    """Give a solver a name by which `solve`, `compare` and suites can make it.

    Args:
        name: One that is not built in, and has no colon.
        solver: A subclass of `Solver` that takes no arguments.

    Raises:
        InputError: If the name or the class will not do.
    """
    if name in (*_BUILT_IN, "highs", "ipopt", "cyipopt") or ":" in name or not name.strip():
        raise InputError(
            f"a solver cannot be named {name!r}; choose a name without a colon that is not built in"
        )
    _registered[name] = _check_class(name, solver)


def _list_loaders() -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Each solver's name, its origin, and what loads its class. The first of a name counts."""
    for name, place in _BUILT_IN.items():
        yield name, "built in", metadata.EntryPoint(name, f"stochopt.solvers.{place}", ENTRY_POINTS).load
    for name in _registered:
        yield name, "registered", partial(_registered.get, name)
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        yield entry.name, entry.dist.name if entry.dist else entry.module, entry.load


def _load_class(name: str, load: Callable[[], Any]) -> type[Solver]:
    try:
        kind = load()
    except Exception as error:  # another package's import can fail in any way
        raise InputError(f"the solver {name} cannot be loaded: {error}") from error
    return _check_class(name, kind)


def find_registered(name: str) -> type[Solver] | None:
    """The class that was registered in this process under that name, if any."""
    return _registered.get(name)


def make_solver(text: str) -> Solver:
    """Make the solver of that name. `milp:gurobi` hands a model to another engine, and `gurobi` means the same.

    Any other `module:Class` is loaded from the working folder, or from an installed package.
    """
    name, _, engine = text.partition(":")
    if text in ("ipopt", "cyipopt"):
        from stochopt.solvers.algebraic.nlp import Nlp

        return Nlp(text, in_full=True)
    load = next((load for known, _, load in _list_loaders() if known == name), None)
    if load is None and find_module_name(text):
        return make_plugin(text, Solver)  # type: ignore[type-abstract]
    if load is None:
        from stochopt.engines.other import find_interface

        if not engine and find_interface(name):
            return make_solver(f"milp:{name}")
        names = ", ".join(dict.fromkeys(known for known, _, _ in _list_loaders()))
        raise InputError(
            f"there is no solver {name!r} here; choose from {names}, highs, ipopt, cyipopt, "
            "name module:Class, or see `stochopt solvers`"
        )
    kind: Callable[..., Solver] = _load_class(name, load)
    if engine and "engine" not in inspect.signature(kind).parameters:
        raise InputError(f"the solver {name} uses no engine; leave out :{engine}")
    return kind(engine=engine) if engine else kind()


def list_installed_solvers() -> list[dict[str, Any]]:
    """Each solver's name, origin, description and features, or why it cannot be loaded."""
    found: list[dict[str, Any]] = []
    for name, origin, load in _list_loaders():
        try:
            if any(name == other["name"] for other in found):
                raise InputError(f"another solver has the name {name}")
            kind = _load_class(name, load)
            about = (kind.__doc__ or "").strip().partition("\n")[0]
            features = sorted(FEATURES & (kind._capability.keeps if kind._capability else set(kind.features)))
            found.append(
                {"name": name, "origin": origin, "available": True, "about": about, "features": features}
            )
        except InputError as error:
            found.append(
                {"name": name, "origin": origin, "available": False, "about": str(error), "features": []}
            )
    return found


def resolve_solver(solver: object) -> tuple[str, Solver]:
    """The name and the object of a solver that is given as either."""
    if isinstance(solver, str):
        return solver, make_solver(solver)
    if not isinstance(solver, Solver):
        raise InputError(
            f"give a solver's name, or an instance of a stochopt.Solver class (found {solver!r})"
        )
    return type(solver).__name__, solver
