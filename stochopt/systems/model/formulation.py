"""A user's model with its chance constraints restated, for the user to read and to change."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.aim import Aim
from formulations.common.errors import InputError
from formulations.common.margin_rules import SampleAverageMargins
from formulations.common.stated_risk import StatedMargins, add_alpha, make_parameter
from formulations.model.equations import list_members
from formulations.model.restated import RestatedModel
from stochopt.planning.answer import Answer, Statement
from stochopt.planning.contract import Method
from stochopt.planning.options import SolveOptions
from stochopt.runtime.budget import Budget

if TYPE_CHECKING:
    from stochopt.systems.model.system import ModelSystem

REFERENCE_S = 60.0


def _read_anew(system: "ModelSystem", restated: RestatedModel, aim: Aim | None) -> "ModelSystem":
    """The copy as a model in its own right, so that whatever has been added to it counts."""
    keys = {
        "pyomo_model": restated.model,
        "chance": tuple(dict.fromkeys(limit.id for limit in system.list_limits())),
        "adaptive": (),
        "risk": aim.risk if aim else system.case.risk,
    }
    changed = type(system)(system.case.model_copy(update=keys), system.inputs, restated.block)
    rows = [changed.equations.rows[row] for row in changed.equations.chance]
    if [(row.source.name, row.side) for row in rows] != list(restated.block.limits):
        raise InputError(
            "the chance constraints are not those that were stated; change your own model instead"
        )
    return changed


def _load(answer: Answer, model: Any, margins: StatedMargins) -> None:
    for name, values in answer.values.items():
        for variable, value in zip(model.find_component(name).values(), values.tolist(), strict=True):
            variable.set_value(None if np.isnan(value) else value, skip_validation=True)
    if answer.has_plan and "margin" in answer.tables["limits"]:
        margins.write(answer.tables["limits"]["margin"].to_numpy())


def state_model(system: "ModelSystem", first_aim: Aim | None) -> Statement:
    planner = system.planner
    restated = RestatedModel(system.equations)
    model, block = restated.model, restated.block
    add_alpha(block, system.case.risk.alpha)
    block.sd = make_parameter(block.limits, doc="of the slack")
    first = sd = np.zeros(len(block.limits))
    if first_aim:
        reference = planner.find_reference(planner.engines.choose(), Budget().at_most(REFERENCE_S)).policy
        if reference is None:
            raise InputError(
                "no plan was found for the mean values, so the risk cannot be stated; use risk='none'"
            )
        first, sample = planner.state_risk(reference, first_aim)
        sd = planner.find_errors(reference).sd
        if sample:
            restated.add_sample(sample)
    margins = StatedMargins(block.margin, first, block.sd, sd)
    random = [
        one
        for names in system.case.random
        for name in names
        for one in list_members(model.find_component(name))
    ]
    means = [member.value for member in random]

    def list_restated() -> list[int]:
        return [id(one.expr) for one in block.component_data_objects(pyo.Constraint, active=True)]

    as_stated = list_restated()
    default = planner.engines.choose() if system.case.adaptive else system.choose_default_solver()
    if system.case.adaptive:
        system.notes.append("The formulation sets the adaptive decisions in advance, like the others.")

    def solve(solver: str, budget: Budget, aim: Aim | None) -> Answer:
        if [member.value for member in random] != means:
            raise InputError(
                "a random parameter stands at the mean of its law; change the law, and formulate again"
            )
        if list_restated() != as_stated:
            raise InputError(
                f"the constraints in {block.name} follow the model's own; change those, or the margins"
            )
        changed = _read_anew(system, restated, aim)
        if aim and isinstance(aim.rule, SampleAverageMargins):
            solver = aim.rule.name
        elif solver == default:  # what has been added may call for another
            solver = changed.choose_default_solver()
        changed.require_support(Method(solver, SolveOptions(), rule=aim.rule if aim else None))
        if margins.is_pinned or margins.is_rescaled:
            changed.planner.amend_margins = margins.update
        _load(answer := changed.solve(solver, budget, aim), model, margins)
        return answer

    return Statement(model, solve, [margins], block.alpha, is_own_cost=True, solver=default)
