"""What users give as the truth, and what it says of a case's flows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from formulations.common.errors import InputError
from formulations.common.random_flows import FlowForecast
from formulations.common.schema import Schema
from formulations.common.timeline import Horizon
from formulations.common.truth import Distortion
from stochopt.forecasts.result import Forecast
from stochopt.forecasts.scenario_set import ScenarioSet
from stochopt.planning.inputs import forecast_flows

TRUTH_NOTE = "The samples are drawn from the truth, and the decisions rest on the case's own law."


def describe_truth(truth: object) -> Any:
    """For a result's options."""
    if isinstance(truth, Mapping) and all(isinstance(value, int | float) for value in truth.values()):
        return dict(truth)
    return (
        f"the case {truth.name}"
        if isinstance(truth, Schema) and hasattr(truth, "name")
        else type(truth).__name__
    )


def read_true_flows(
    truth: object, believed: FlowForecast, flow_ids: list[str], horizon: Horizon
) -> FlowForecast:
    """For any truth but a case. Flows that it does not name keep the believed law."""
    if isinstance(truth, Mapping):
        return believed._replace(forecast=Distortion.read(truth).apply(believed.forecast))
    if not isinstance(truth, Forecast | ScenarioSet):
        raise InputError(
            "truth should be a case, a Forecast, a ScenarioSet, or a mapping such as {'bias': 0.05} "
            f"(found {type(truth).__name__})"
        )
    given, _ = forecast_flows(flow_ids, horizon, None, None, truth)
    assert given
    return believed.overlay(given)


def require_no_other_flows(
    true: FlowForecast, planned_m3h: Mapping[str, np.ndarray], random: list[str]
) -> None:
    """Raise InputError if the truth moves a flow that the plan's own simulation holds fixed."""
    for name in (name for name in true.flow_ids if name not in random):
        law = true.select([name]).forecast
        if not np.allclose(law.paths(2, np.random.default_rng(0)), planned_m3h[name]):
            raise InputError(
                f"the truth changes {name}, which the case takes as certain; state an error for it"
            )
