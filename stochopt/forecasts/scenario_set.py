"""A set of scenarios, and what schedules come to on it."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from forecasting.reduction import MAX_SCENARIOS, select_scenarios
from formulations.common.arrays import Floats, Ints
from formulations.common.errors import InputError, require_whole
from formulations.common.timeline import Horizon
from formulations.pumping.case.case import Case
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import Scenarios
from formulations.pumping.problem.problem import Problem
from stochopt.forecasts.result import read_weights
from stochopt.reports.result import Files, Result, SavedResult


@dataclass(frozen=True, eq=False)
class ScenarioSet(SavedResult):
    """Scenarios of a pumping case. `dataclasses.replace` puts values of your own in their place.

    Attributes:
        case: With the mean flows and prices that they were drawn about.
        flow_m3h: By (scenario, flow of `case.flows`, step).
        price_per_kwh: By (scenario, step), on the case's tariff.
        parameters: A row a scenario and a column an uncertain parameter, such as "P1 head". Each is in standard
            deviations from its estimate.
        notes: How the inputs were taken.
        weights: Each one's probability, or numbers in proportion to those. None if they are equally likely.
    """

    case: Case = field(repr=False)
    flow_m3h: Floats = field(repr=False)
    price_per_kwh: Floats = field(repr=False)
    parameters: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...] = ()
    weights: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        count = len(self.parameters)
        steps = self.case.horizon.steps
        for name, shape in (
            ("flow_m3h", (count, len(self.case.flows), steps)),
            ("price_per_kwh", (count, steps)),
        ):
            values = np.asarray(getattr(self, name), float)
            if values.shape != shape or not np.isfinite(values).all():
                raise InputError(f"{name} should be finite numbers of the shape {shape}, not {values.shape}")
            object.__setattr__(self, name, values)
        object.__setattr__(self, "weights", read_weights(self.weights, count))

    def reduced(self, count: int) -> "ScenarioSet":
        """Keep the few scenarios that best stand for all, each with the weight of those nearest to it.

        Args:
            count: How many. The flows, the prices and the parameters count alike in the distance.
        """
        require_whole("count", count, 1)
        if len(self) > MAX_SCENARIOS:
            raise InputError(f"up to {MAX_SCENARIOS:,} scenarios can be reduced, not {len(self):,}")
        parts = [self.flow_m3h.reshape(len(self), -1), self.price_per_kwh, self.parameters.to_numpy(float)]
        points = np.hstack([part / np.sqrt(part.var(axis=0).sum() + 1e-18) for part in parts])
        weights = np.full(len(self), 1 / len(self)) if self.weights is None else self.weights
        kept, weights = select_scenarios(points, weights, count)
        parameters = self.parameters.iloc[kept].set_axis(pd.RangeIndex(len(kept), name="scenario"))
        return ScenarioSet(
            self.case, self.flow_m3h[kept], self.price_per_kwh[kept], parameters, self.notes, weights
        )

    def _require_fit(self, flow_ids: list[str], horizon: Horizon) -> None:
        own = self.case.horizon
        if (self.case.flow_ids, own.steps, own.step_s) != (flow_ids, horizon.steps, horizon.step_s):
            raise InputError("the scenarios should have the case's own flows and steps; draw them from it")

    def __len__(self) -> int:
        return len(self.parameters)

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: {len(self):,} scenarios", "table": self.table}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each scenario and time, with the price and each flow."""
        times = pd.DatetimeIndex(self.case.horizon.boundaries()[:-1])
        index = pd.MultiIndex.from_product([range(len(self)), times], names=["scenario", "time"])
        flows = {f"{flow.id} flow_m3h": self.flow_m3h[:, k].ravel() for k, flow in enumerate(self.case.flows)}
        weights = {} if self.weights is None else {"weight": self.weights.repeat(len(times))}
        return pd.DataFrame({"price_per_kwh": self.price_per_kwh.ravel(), **flows, **weights}, index)

    def summary(self) -> dict[str, Any]:
        """Summarise the set as the JSON object that the command line prints."""
        return {
            "case": self.case.name,
            "scenarios": len(self),
            "steps": self.case.horizon.steps,
            "flows": self.case.flow_ids,
            "parameters": list(self.parameters.columns),
            "notes": list(self.notes),
        }

    def save(self, folder: str | PathLike[str], costs: "ScenarioCosts | None" = None) -> None:
        """Write scenarios.csv and parameters.csv.

        Args:
            folder: Where to write. It is made if need be.
            costs: If given, costs.csv and within_limits.csv are written too.
        """
        files = dict(self._files)
        if costs:
            files |= {
                "costs.csv": lambda _: costs.cost,
                "within_limits.csv": lambda _: costs.within_limits.astype(int),
            }
        self._write(folder, files)

    _files: ClassVar[Files] = {
        "scenarios.csv": lambda drawn: drawn.table.reset_index("scenario"),
        "parameters.csv": lambda drawn: drawn.parameters,
        "costs.csv": lambda _: None,
        "within_limits.csv": lambda _: None,
    }

    def _take(self, rows: slice | Ints, uncertainty: Uncertainty, problem: Problem) -> Scenarios:
        if list(self.parameters.columns) != uncertainty.parameter_names:
            raise InputError(f"parameters should have the columns {uncertainty.parameter_names}")
        return Scenarios(
            self.flow_m3h[rows],
            uncertainty.place_parameters(self.parameters.to_numpy(float)[rows]),
            self.price_per_kwh[rows] - problem.case.tariff.prices_per_kwh(problem.case.horizon),
        )


@dataclass(frozen=True, eq=False)
class ScenarioCosts(Result):
    """What some schedules come to on a set of scenarios, as `cost_schedules` returns it.

    Attributes:
        case: The scenarios' case.
        cost: A row a scenario and a column a schedule.
        within_limits: Likewise: whether it keeps every limit that the case's alpha covers.
        level_m: By schedule: an array by (scenario, step, tank), at the ends of the steps.
        violations: By schedule: the limits and rules that it breaks even at the mean flows, in words.
        notes: Those of the scenarios.
        weights: Likewise.
    """

    case: Case = field(repr=False)
    cost: pd.DataFrame
    within_limits: pd.DataFrame = field(repr=False)
    level_m: dict[str, Floats] = field(repr=False)
    violations: dict[str, tuple[str, ...]] = field(repr=False)
    notes: tuple[str, ...] = ()
    weights: Floats | None = field(default=None, repr=False)

    def summary(self) -> dict[str, Any]:
        """Summarise each schedule's figures, as the command line prints them."""
        return {"case": self.case.name, "schedules": self.table.to_dict("index"), "notes": list(self.notes)}

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: schedules on common scenarios", "table": self.table}

    @property
    def table(self) -> pd.DataFrame:
        """A row a schedule: its mean cost, its CVaR at the case's `risk.cvar_level`, and its joint reliability."""
        weights = np.full(len(self.cost), 1 / len(self.cost)) if self.weights is None else self.weights
        level = self.case.risk.cvar_level
        cost = self.cost.to_numpy()
        at_risk = np.quantile(cost, level, axis=0, weights=weights, method="inverted_cdf")
        figures = {
            "expected_cost": weights @ self.cost,
            "cost_cvar": at_risk + weights @ (cost - at_risk).clip(0) / (1 - level),
            "joint": np.average(self.within_limits, axis=0, weights=self.weights),
        }
        return pd.DataFrame(figures).rename_axis("schedule")
