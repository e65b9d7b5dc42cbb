"""A set of scenarios, and what schedules come to on it."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.prices import compute_cvar
from formulations.pumping.case.case import Case
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import Scenarios
from formulations.pumping.problem.problem import Problem
from stochopt.reports.result import Files, Result, SavedResult


@dataclass(frozen=True, eq=False)
class ScenarioSet(SavedResult):
    """Equally likely scenarios of a pumping case. `dataclasses.replace` puts values of your own in their place.

    Attributes:
        case: With the mean flows and prices that they were drawn about.
        flow_m3h: By (scenario, flow of `case.flows`, step).
        price_per_kwh: By (scenario, step), on the case's tariff.
        parameters: A row a scenario and a column an uncertain parameter, such as "P1 head". Each is in standard
            deviations from its estimate.
        notes: How the inputs were taken.
    """

    case: Case = field(repr=False)
    flow_m3h: Floats = field(repr=False)
    price_per_kwh: Floats = field(repr=False)
    parameters: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...] = ()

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
        return pd.DataFrame({"price_per_kwh": self.price_per_kwh.ravel(), **flows}, index)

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

    def _take(self, rows: slice, uncertainty: Uncertainty, problem: Problem) -> Scenarios:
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
    """

    case: Case = field(repr=False)
    cost: pd.DataFrame
    within_limits: pd.DataFrame = field(repr=False)
    level_m: dict[str, Floats] = field(repr=False)
    violations: dict[str, tuple[str, ...]] = field(repr=False)
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """Summarise each schedule's figures, as the command line prints them."""
        return {"case": self.case.name, "schedules": self.table.to_dict("index"), "notes": list(self.notes)}

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: schedules on common scenarios", "table": self.table}

    @property
    def table(self) -> pd.DataFrame:
        """A row a schedule: its mean cost, its CVaR at the case's `risk.cvar_level`, and its joint reliability."""
        figures = {
            "expected_cost": self.cost.mean(),
            "cost_cvar": compute_cvar(self.cost.to_numpy().T, self.case.risk.cvar_level),
            "joint": self.within_limits.mean(),
        }
        return pd.DataFrame(figures).rename_axis("schedule")
