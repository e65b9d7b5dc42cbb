"""What the cascade and routing share: prices and forecasts brought in, tables by time, and the engines."""

from typing import Any, TypeVar

import pandas as pd

from forecasting import PredictiveDistribution
from formulations.common.arrays import Floats
from formulations.common.flow_case import FlowCase
from formulations.common.flows import with_biases_in_the_means
from formulations.common.random_flows import FlowForecast, RandomFlows, state_flows
from formulations.common.tariff import Tariff
from stochopt.engines.base import Ending
from stochopt.engines.registry import IPOPT_NAMES, make_engine, make_local_engine
from stochopt.evaluation.gap import describe_error_law
from stochopt.planning.chance_system import SAMPLING, ChanceSystem
from stochopt.planning.inputs import follow_prices, forecast_flows, require_one_currency, resample_prices
from stochopt.planning.options import Inputs
from stochopt.planning.truth import read_true_flows, require_no_other_flows
from stochopt.runtime.budget import Budget

Kind = TypeVar("Kind", bound=FlowCase)

BROKEN_LIMIT = "The solver's answer breaks a limit by more than the tolerance, so it was not accepted."


def _with_prices(case: Kind, prices: pd.Series) -> tuple[Kind, list[str]]:
    currency = prices.attrs.get("currency")
    case, step_notes = follow_prices(case, prices)
    if case.has_other_prices:
        require_one_currency(case.currency, currency)
    price_per_kwh, notes = resample_prices(prices, case.horizon)
    tariff = Tariff(price_per_kwh=price_per_kwh)
    return case.changed(tariff=tariff, currency=currency or case.currency), [*notes, *step_notes]


class FlowSystem(ChanceSystem[Kind]):
    """A system whose uncertain inputs are flows over a horizon."""

    more_solvers = ("cyipopt", *SAMPLING)
    recorded_options = ("scenarios",)

    def __init__(self, case: Kind, inputs: Inputs) -> None:
        prices = inputs.prices
        case, price_notes = (case, []) if prices is None else _with_prices(case, prices)
        measured, forecast_notes = forecast_flows(
            case.flow_ids, case.horizon, inputs.history, inputs.forecast_settings, inputs.forecast
        )
        if measured:
            case = case.with_forecast_means(measured.mean_m3h)
        super().__init__(case := with_biases_in_the_means(case), inputs)
        self.notes += [*price_notes, *forecast_notes]
        flows = None if case.risk.kind == "none" else RandomFlows(case, measured)
        self.random_flows = flows if flows and flows.ids else None
        self.unseen = flows.unseen if flows else self.unseen

    def read_truth(self, truth: object) -> PredictiveDistribution:
        case = self.case
        assert self.random_flows
        ids = self.random_flows.ids
        true = FlowForecast(ids, self.unseen)
        if isinstance(truth, FlowCase):
            stated = with_biases_in_the_means(truth).with_step(case.horizon.step_minutes).list_stated_flows()
            true = true.overlay(state_flows(stated, case.horizon, truth.risk.flow_correlation))
        else:
            true = read_true_flows(truth, true, case.flow_ids, case.horizon)
        require_no_other_flows(true, {flow.id: flow.mean_m3h for flow in case.list_stated_flows()}, ids)
        return true.select(ids).forecast

    def _describe_law(self) -> str:
        return describe_error_law(sampled=not (self.random_flows and self.random_flows.gaussian))

    def tabulate_by_time(self, values: Floats, names: list[str]) -> pd.DataFrame:
        """A table with a row a step, from values by (name, step)."""
        times = pd.DatetimeIndex(self.case.horizon.boundaries()[: values.shape[1]], name="time")
        return pd.DataFrame(values.T, index=times, columns=names)


def run_engine(name: str, model: Any, budget: Budget, gap: float) -> Ending:
    if name not in IPOPT_NAMES:
        return make_engine(name).run(model, budget, gap)
    # Even in a convex model its objective is no bound: it stops above the optimum, by more where prices differ widely.
    return Ending(make_local_engine(name).run(model, budget))
