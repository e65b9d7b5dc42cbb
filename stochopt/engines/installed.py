"""Which engines this machine has."""

from importlib import metadata

import pyomo.environ as pyo

from stochopt.engines.other import OPTION_NAMES, is_known_to_pyomo

_OURS = (
    ("HiGHS", "highspy", "highs, milp, scenarios, cvar, tree"),
    ("SCIP", "pyscipopt", "minlp, milp:scip"),
    ("Clarabel", "clarabel", "affine"),
    ("Ipopt in cyipopt", "cyipopt", "cyipopt, ipopt, nlp:cyipopt"),
    ("Ipopt in CasADi", "casadi", "ipopt, nlp:casadi"),
)


def list_installed_engines() -> list[dict[str, str]]:
    packages = metadata.packages_distributions()
    engines = [
        {
            "name": name,
            "version": f"{packages[module][0]} {metadata.version(packages[module][0])}",
            "use": use,
        }
        for name, module, use in _OURS
        if module in packages
    ]
    others = [
        name
        for name in sorted(pyo.SolverFactory)
        if name.split("_")[0] in OPTION_NAMES and is_known_to_pyomo(name)
    ]
    return engines + [{"name": name, "version": "found by Pyomo", "use": f"milp:{name}"} for name in others]
