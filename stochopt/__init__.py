"""Least-cost pump schedules under uncertainty. The names listed here are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stochopt._version import __version__

if TYPE_CHECKING:
    from forecasting import Forecaster, ForecastError
    from formulations.cascade.case import CascadeCase
    from formulations.errors import InputError
    from formulations.frost.case import FrostCase
    from formulations.pumping.case import Case, Risk
    from formulations.pumping.features import FEATURES
    from formulations.pumping.links import Pipe, Valve
    from formulations.pumping.nodes import Flow, FlowError, Junction, SharedFlow, Source, Tank
    from formulations.pumping.problem import Problem
    from formulations.pumping.pump import Pump
    from formulations.pumping.rules import Condition, LevelExtreme, PumpGroup, Rules
    from formulations.pumping.tariff import Band, Tariff
    from formulations.routing.case import RoutingCase
    from formulations.timeline import Daily, Horizon, Period, Repeating
    from stochopt.api import check, solve
    from stochopt.bench.api import run_suite
    from stochopt.bench.generator import generate
    from stochopt.bench.result import SuiteResult
    from stochopt.budget import Budget
    from stochopt.comparison import Comparison, compare
    from stochopt.diagnosis import Diagnosis
    from stochopt.fits import fit
    from stochopt.fitted import Fit
    from stochopt.forecasts.api import backtest_forecast, forecast
    from stochopt.forecasts.backtest import ForecastBacktest
    from stochopt.forecasts.result import Forecast
    from stochopt.forecasts.settings import ForecastSettings
    from stochopt.formulation import Formulation, formulate
    from stochopt.io.case_files import bundled_cases, load, save
    from stochopt.io.forecast_files import read_forecast
    from stochopt.io.records import read_record
    from stochopt.io.series import read_columns, read_flows, read_prices
    from stochopt.parallel import workers
    from stochopt.plan import Plan
    from stochopt.simulation.control.api import backtest, validate_controllers
    from stochopt.simulation.control.contract import Controller, Decision, Observation
    from stochopt.simulation.control.result import Backtest
    from stochopt.simulation.first_lift.api import simulate
    from stochopt.simulation.first_lift.result import Simulation
    from stochopt.simulation.monte_carlo import Interval, Validation
    from stochopt.simulation.replay import replay
    from stochopt.solvers.conformance import check_solver
    from stochopt.solvers.contract import Solution, Solver
    from stochopt.solvers.registry import register_solver
    from stochopt.systems.formulation import SystemFormulation
    from stochopt.systems.plan import SystemPlan

__all__ = [
    "FEATURES",
    "Backtest",
    "Band",
    "Budget",
    "CascadeCase",
    "Case",
    "Comparison",
    "Condition",
    "Controller",
    "Daily",
    "Decision",
    "Diagnosis",
    "Fit",
    "Flow",
    "FlowError",
    "Forecast",
    "ForecastBacktest",
    "ForecastError",
    "ForecastSettings",
    "Forecaster",
    "Formulation",
    "FrostCase",
    "Horizon",
    "InputError",
    "Interval",
    "Junction",
    "LevelExtreme",
    "Observation",
    "Period",
    "Pipe",
    "Plan",
    "Problem",
    "Pump",
    "PumpGroup",
    "Repeating",
    "Risk",
    "RoutingCase",
    "Rules",
    "SharedFlow",
    "Simulation",
    "Solution",
    "Solver",
    "Source",
    "SuiteResult",
    "SystemFormulation",
    "SystemPlan",
    "Tank",
    "Tariff",
    "Validation",
    "Valve",
    "__version__",
    "backtest",
    "backtest_forecast",
    "bundled_cases",
    "check",
    "check_solver",
    "compare",
    "fit",
    "forecast",
    "formulate",
    "generate",
    "load",
    "read_columns",
    "read_flows",
    "read_forecast",
    "read_prices",
    "read_record",
    "register_solver",
    "replay",
    "run_suite",
    "save",
    "simulate",
    "solve",
    "validate_controllers",
    "workers",
]

# Searched in this order, lightest first: Numba and pandas are imported only by the names that need them.
_HOMES = (
    "formulations.pumping.case",
    "formulations.pumping.nodes",
    "formulations.pumping.rules",
    "formulations.pumping.tariff",
    "formulations.timeline",
    "stochopt.parallel",
    "stochopt.io.case_files",
    "formulations.cascade.case",
    "formulations.routing.case",
    "formulations.frost.case",
    "stochopt.io.series",
    "stochopt.io.records",
    "stochopt.fits",
    "stochopt.forecasts.api",  # before forecasting, which has another Forecast and a module forecast
    "stochopt.io.forecast_files",
    "forecasting",
    "stochopt.simulation.first_lift.api",  # before monte_carlo, which has another simulate
    "formulations.pumping.features",
    "stochopt.api",
    "stochopt.simulation.monte_carlo",
    "stochopt.diagnosis",
    "stochopt.solvers.registry",
    "stochopt.solvers.conformance",
    "stochopt.comparison",
    "stochopt.formulation",
    "stochopt.simulation.control.contract",
    "stochopt.simulation.control.api",
    "stochopt.bench.generator",
    "stochopt.bench.api",
)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'stochopt' has no attribute {name!r}")
    return next(getattr(module, name) for module in map(import_module, _HOMES) if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
