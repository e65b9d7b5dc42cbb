"""The true law of a model's random parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from forecasting import JoinedForecast, PredictiveDistribution, SelectedForecast
from formulations.common.errors import InputError
from formulations.common.schema import Schema
from formulations.common.truth import Distortion
from formulations.model.case import Model, list_names
from formulations.model.equations import Equations


def _spell_out(case: Model) -> list[Any]:
    """All of a model but its laws."""
    list_all = case.pyomo_model.component_data_objects
    random = {name for names in case.random for name in names}
    return [
        *(str(one.expr) for one in list_all([pyo.Constraint, pyo.Objective], active=True)),
        *((one.name, one.bounds, one.fixed and one.value) for one in list_all(pyo.Var)),
        *(
            one.extract_values()
            for one in case.pyomo_model.component_objects(pyo.Param)
            if one.name not in random
        ),
        random,
    ]


def read_true_law(
    truth: Any, case: Model, equations: Equations, believed: PredictiveDistribution
) -> PredictiveDistribution:
    """From a model, from laws by parameter, from the law of the only one, or from a distortion."""
    if isinstance(truth, Schema):
        if not isinstance(truth, Model) or _spell_out(truth) != _spell_out(case):
            raise InputError("the truth should be the same model, with other laws for the same parameters")
        laws = truth.random
    elif isinstance(truth, Mapping):
        if all(isinstance(value, int | float | None) for value in truth.values()):
            return Distortion.read(truth).apply(believed)
        given = {list_names(names): law for names, law in truth.items()}
        if unknown := [names for names in given if names not in case.random]:
            raise InputError(f"truth: the model has no law for {' and '.join(unknown[0])} to replace")
        laws = case.random | given
    elif len(case.random) == 1:
        laws = dict.fromkeys(case.random, truth)
    else:
        raise InputError("the model has several laws; give the truth as a mapping from parameters to laws")
    true = Equations(case.model_copy(update={"random": laws}))
    place = {id(entry): row for row, entry in enumerate(true.parameters)}
    return SelectedForecast(
        JoinedForecast(true.laws), np.array([place[id(one)] for one in equations.parameters])
    )
