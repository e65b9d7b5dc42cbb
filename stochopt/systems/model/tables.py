"""The plan of a user's model as tables and a picture."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.model.equations import Equations
from formulations.model.errors import ModelUncertainty
from formulations.model.policy import ModelPolicy
from stochopt.planning.answer import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND_OUTCOMES = 1_000
SMALL_RESPONSE = 1e-9  # of the largest


def _collect_values(equations: Equations, point: Floats) -> dict[str, pd.Series]:
    """By variable. A member that is fixed, or that nothing holds, keeps the value that it has in the model."""
    planned = dict(zip(map(id, equations.variables), point.tolist(), strict=True))

    def collect(variable: Any) -> pd.Series:
        values = [planned.get(id(member), member.value) for member in variable.values()]
        return pd.Series(
            values, pd.Index(list(variable)) if variable.is_indexed() else None, float, variable.name
        )

    return {
        variable.name: collect(variable)
        for variable in equations.model.component_objects(pyo.Var, active=True)
    }


def _split_index(variable: Any) -> tuple[str, str, Any]:
    """Its component, its column and its row in a table by the last index."""
    index = variable.index()
    *first, last = index if isinstance(index, tuple) else ["" if index is None else index]
    name = variable.parent_component().name
    return name, f"{name}[{','.join(map(str, first))}]" if first else name, last


def _spread(table: pd.DataFrame) -> pd.DataFrame:
    wide = table.pivot_table("value", "row", "column", sort=False)
    return wide.rename_axis(index="index", columns=None)


def _draw(table: pd.DataFrame, alpha: float) -> "Figure":
    from stochopt.systems.model.plot import plot_variables

    return plot_variables(table, alpha)


def describe_policy(
    answer: Answer,
    equations: Equations,
    policy: ModelPolicy,
    limits: Mapping[str, Floats],
    uncertainty: ModelUncertainty | None,
    alpha: float,
) -> Answer:
    variables = equations.variables
    order = equations.model_order
    names = pd.Index([variable.name for variable in variables], name="variable")
    whole = pd.DataFrame(map(_split_index, variables), names, ["component", "column", "row"]).assign(
        value=policy.point
    )
    warnings = []
    if uncertainty:
        slots = np.flatnonzero(equations.is_responsive)
        values, unsolved = policy.run(uncertainty.draw_scenarios(BAND_OUTCOMES), slots)
        band = np.tile(policy.point, (2, 1))
        if (unsolved < 0).any():
            band[:, slots] = np.quantile(values[unsolved < 0], [1 - alpha, alpha], axis=0)
        whole = whole.assign(low=band[0], high=band[1])
        if (unsolved >= 0).any():
            label = equations.name_block(int(np.bincount(unsolved[unsolved >= 0]).argmax()))
            warnings.append(f"For some random values, {label} cannot be solved for its states.")
    decisions, states = (
        whole.iloc[order[marks[order]]] for marks in (~equations.is_state, equations.is_state)
    )
    labels = pd.Index([equations.rows[row].label for row in equations.chance], name="limit")
    tables = {
        "schedule": decisions[["value"]],
        "states": states.drop(columns=["component", "column", "row"]),
        "limits": pd.DataFrame(limits, labels),
    }
    if (size := np.abs(policy.responses)).any():
        decision, random = np.nonzero(size > SMALL_RESPONSE * size.max())
        parameters = np.array([parameter.name for parameter in equations.parameters])
        responses = {"parameter": parameters[random], "response": policy.responses[decision, random]}
        tables["responses"] = pd.DataFrame(responses, names[equations.is_adaptive][decision])
    shown = {"Decisions": decisions, "States at the mean values": states}
    return replace(
        answer,
        tables=tables,
        values=_collect_values(equations, policy.point),
        shown={title: _spread(table) for title, table in shown.items() if len(table)},
        draw=partial(_draw, whole.iloc[order], alpha),
        warnings=tuple(warnings),
    )
