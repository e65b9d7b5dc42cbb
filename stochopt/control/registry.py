"""The controllers by name."""

import copy
from collections.abc import Iterable

from formulations.common.errors import InputError
from formulations.pumping.problem.problem import Problem
from stochopt.control.controllers.builtin import BuiltIn
from stochopt.control.controllers.epanet_controllers import DailyTriggers, EpanetMpc, OwnControls
from stochopt.control.controllers.fixed_plan import FixedPlan
from stochopt.control.controllers.planners import Foresight, Mpc, OpenLoop
from stochopt.control.controllers.policy import Policy
from stochopt.control.controllers.share_mpc import ShareMpc
from stochopt.control.controllers.threshold import Threshold
from stochopt.control.loop.contract import Controller
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.preparation import describe_fewer_choices, explain_lack_of_choices
from stochopt.control.loop.trajectories import Disturbances
from stochopt.control.recourse.daily import DailyAffine, DailyTree
from stochopt.runtime.plugins import find_module_name, make_plugin
from stochopt.solvers.capabilities import CONTROLLERS, EPANET_CONTROLLERS, describe_scored
from stochopt.systems.pumping.plan import Plan

Controllers = str | Controller | Plan | Iterable[str | Controller | Plan] | None
PLAN = "plan"
"""The schedule that `solve` finds."""

BUILT_IN: dict[str, type[BuiltIn]] = {
    "threshold": Threshold,
    "open-loop": OpenLoop,
    "mpc": Mpc,
    "policy": Policy,
    "foresight": Foresight,
    "tree": DailyTree,
    "affine": DailyAffine,
}
BACKTESTED = ("threshold", "open-loop", "mpc", "policy", "foresight")
"""By default."""
FOR_EPANET: dict[str, type[BuiltIn]] = {"baseline": OwnControls, "triggers": DailyTriggers, "mpc": EpanetMpc}


def list_built_in(plant: Plant) -> dict[str, type[BuiltIn]]:
    if plant.case.epanet:
        return FOR_EPANET
    return BUILT_IN | {"mpc": ShareMpc} if ShareMpc.suits(plant) else BUILT_IN


def _resolve(entry: object, built_in: Iterable[str]) -> tuple[str, str | Controller]:
    """The name of an entry, and the controller itself unless it is built in."""
    entry = FixedPlan(entry) if isinstance(entry, Plan) else entry
    if isinstance(entry, Controller):
        return str(getattr(entry, "name", type(entry).__name__)), entry
    if not isinstance(entry, str):
        raise InputError(
            f"give a controller's name, a plan, or an instance of a stochopt.Controller class (found {entry!r})"
        )
    if find_module_name(entry):
        return entry, make_plugin(entry, Controller)  # type: ignore[type-abstract]
    if entry not in built_in:
        raise InputError(
            f"there is no controller {entry!r}; choose from {', '.join(built_in)}, or name module:Class"
        )
    return entry, entry


def select_controllers(
    asked: Controllers, plant: Plant, problem: Problem, default: Iterable[str]
) -> tuple[dict[str, str | Controller], list[str]]:
    """Each controller under its name, and notes on what they leave out of the `problem` that the plant was made of."""
    built_in = list_built_in(plant)
    capabilities = EPANET_CONTROLLERS if plant.case.epanet else CONTROLLERS
    entries = default if asked is None else [asked] if isinstance(asked, str | Controller | Plan) else asked
    found: dict[str, str | Controller] = {}
    notes = []
    for name, entry in (_resolve(given, [*built_in, PLAN]) for given in entries):
        if found.get(name, entry) != entry or (name in BACKTESTED and entry != name):
            raise InputError(f"two controllers have the name {name}; give one another `name` attribute")
        reason = entry == name != PLAN and (
            capabilities[name].explain_refusal(problem)
            or (built_in[name].tabulates and explain_lack_of_choices(plant))
            or built_in[name].unsupported(plant)
        )
        if not reason:
            found[name] = entry
        elif asked is None:
            notes.append(f"{name} is left out: {reason}.")
        else:
            raise InputError(f"the controller {name} cannot take this case: {reason}")
    if not found:
        raise InputError("give at least one controller")
    named = {
        name: capabilities[name] for name, entry in found.items() if entry == name not in ("baseline", PLAN)
    }
    return found, [
        *notes,
        *describe_fewer_choices(plant, [name for name in named if built_in[name].tabulates]),
        *describe_scored(problem, named),
    ]


def make_controller(entry: str | Controller, plant: Plant, truth: Disturbances) -> Controller:
    """This is the one place where a controller is handed the future."""
    if isinstance(entry, Controller):
        return copy.deepcopy(entry)
    return Foresight(plant, truth) if entry == "foresight" else list_built_in(plant)[entry](plant)
