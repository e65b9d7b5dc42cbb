"""The truth of a pumping case, as an uncertainty to draw from."""

import math

import numpy as np

from forecasting import EnsembleForecast
from formulations.common.flow_case import StatedFlow
from formulations.common.flows import with_biases_in_the_means
from formulations.common.prices import build_stated_prices
from formulations.common.random_flows import FlowForecast, state_flows
from formulations.common.timeline import average_per_step
from formulations.pumping.case.case import Case
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import Scenarios
from formulations.pumping.problem.problem import Problem
from stochopt.forecasts.scenario_set import ScenarioSet
from stochopt.planning.truth import read_true_flows


class GivenScenarios(Uncertainty):
    """Whole scenarios. Those that are equally likely are run once each, in their order."""

    def __init__(self, problem: Problem, given: ScenarioSet) -> None:
        given._require_fit(problem.case.flow_ids, problem.case.horizon)
        prices = EnsembleForecast(given.price_per_kwh) if np.ptp(given.price_per_kwh, axis=0).any() else None
        super().__init__(problem, None, prices)
        self._given = given
        self.listed = len(given) if given.weights is None else None

    def __bool__(self) -> bool:
        return True

    @property
    def given_paths(self) -> float:
        return math.inf

    def draw(self, count: int, rng: np.random.Generator, first: int = 0) -> Scenarios:
        given = self._given
        rows = first + np.arange(count) if self.listed else rng.choice(len(given), count, p=given.weights)
        return given._take(rows, self, self._problem)


def _model_true_case(truth: Case, problem: Problem, believed: Uncertainty) -> Uncertainty:
    case = problem.case
    if truth.horizon.step_s != case.horizon.step_s:
        truth = truth.with_step(case.horizon.step_minutes)
    truth = with_biases_in_the_means(truth)
    stated = (
        StatedFlow(flow.id, average_per_step(flow.flow_m3h, case.horizon), flow.error) for flow in truth.flows
    )
    other = [
        one
        for one, own in zip(stated, problem.flow_m3h, strict=True)
        if one.error or (one.mean_m3h != own).any()
    ]
    prices = build_stated_prices(case.tariff.changed(error=truth.tariff.error), case.horizon)
    return Uncertainty(
        problem.replace(case=truth),
        state_flows(other, case.horizon, truth.risk.flow_correlation),
        prices if prices or case.tariff.error else believed.prices,  # a price history holds for both
    )


def model_truth(truth: object, problem: Problem, believed: Uncertainty) -> Uncertainty:
    if isinstance(truth, ScenarioSet):
        return GivenScenarios(problem, truth)
    if isinstance(truth, Case):
        return _model_true_case(truth, problem, believed)
    case = problem.case
    flows = FlowForecast([case.flow_ids[row] for row in believed.random_rows], believed.flows)
    return Uncertainty(problem, read_true_flows(truth, flows, case.flow_ids, case.horizon), believed.prices)
