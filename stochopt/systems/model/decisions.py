"""The decisions of a user's model as they are given to `check`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.common.errors import InputError, join_first_few
from formulations.model.equations import Equations, list_members
from stochopt.io.plan_tables import read_named_values, read_plan_tables


def _spell_out(given: Mapping[Any, Any], model: Any) -> Iterator[tuple[str, float]]:
    """From each variable's values: one for all, a sequence in the order of its index, or a series or mapping by it."""
    for name, values in given.items():
        variable = model.find_component(name) if isinstance(name, str) else None
        if variable is None or variable.ctype is not pyo.Var:
            raise InputError(f"the model has no variable {name!r}")
        members = list_members(variable)
        try:
            if isinstance(values, Mapping | pd.Series) and variable.is_indexed():
                yield from ((variable[index].name, float(value)) for index, value in values.items())
            else:
                numbers = np.broadcast_to(np.asarray(values, float).ravel(), len(members)).tolist()
                yield from zip((member.name for member in members), numbers, strict=True)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{name} should have a number for each of its {len(members)} indices") from None


def read_decisions(
    given: Any, equations: Equations, encoding: str | None
) -> tuple[Floats, Floats | None, list[str]]:
    """The variables' values, any responses of the adaptive ones, and notes. States are worked out anew."""
    names = [variable.name for variable in equations.variables]
    responses = None
    notes: list[str] = []
    if isinstance(given, Mapping):
        values = dict(_spell_out(given, equations.model))
    else:
        tables, notes = read_plan_tables(given, ["responses"] * bool(equations.is_adaptive.any()), encoding)
        values = {
            name: value
            for (name,), value in read_named_values(tables["schedule"], ["variable"], "value").items()
        }
        known = set(names)
        if unknown := [name for name in values if name not in known][:4]:
            notes.append(
                f"These are no free variables of the model, and were not used: {', '.join(unknown)}."
            )
        if "responses" in tables:
            found = read_named_values(tables["responses"], ["variable", "parameter"], "response")
            adaptive = np.array(names)[equations.is_adaptive].tolist()
            parameters = [parameter.name for parameter in equations.parameters]
            responses = np.array([[found.pop((name, p), 0.0) for p in parameters] for name in adaptive])
            if found:
                raise InputError(f"the model has no response of {' to '.join(next(iter(found)))}")
    point = np.array([values.get(name, np.nan) for name in names])
    if (lacking := ~np.isfinite(point) & ~equations.is_state).any():
        raise InputError(f"the decisions have no value for {join_first_few(np.array(names)[lacking], 4)}")
    if responses is None and equations.is_adaptive.any():
        notes.append("No responses were given, so the adaptive decisions are checked as set in advance.")
    return np.where(np.isfinite(point), point, equations.guess_point()), responses, notes
