"""The engines by name. Each is imported only when it is asked for."""

from typing import TYPE_CHECKING

from formulations.common.errors import InputError
from stochopt.engines.base import Engine

if TYPE_CHECKING:
    from stochopt.engines.translation import LocalEngine

IPOPT_NAMES = ("ipopt", "cyipopt")


def make_local_engine(name: str) -> "LocalEngine":
    """For a smooth model."""
    if name == "highs":
        from stochopt.engines.linearisations import Linearisations

        return Linearisations()
    from stochopt.engines.ipopt import Ipopt

    return Ipopt(name)


def make_engine(name: str) -> Engine:
    if name in IPOPT_NAMES:
        raise InputError(
            f"Ipopt takes no integer variables, and this model has some; use the solver {name} on its own"
        )
    if name == "highs":
        from stochopt.engines.highs import Highs

        return Highs()
    if name == "scip":
        from stochopt.engines.scip import Scip

        return Scip()
    if name == "clarabel":
        from stochopt.engines.conic import Clarabel

        return Clarabel()
    from stochopt.engines.other import FoundByPyomo

    return FoundByPyomo(name)
