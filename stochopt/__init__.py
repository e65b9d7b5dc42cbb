"""Least-cost pump schedules under uncertainty. The names listed here are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stochopt._version import __version__

if TYPE_CHECKING:
    from forecasting import Forecaster, ForecastError, Past
    from formulations.cascade.case import CascadeCase
    from formulations.common.charges import DemandCharge, Rate
    from formulations.common.errors import InputError
    from formulations.common.flows import Flow, FlowError
    from formulations.common.limit_errors import LimitErrors
    from formulations.common.margin_rules import (
        CantelliMargins,
        MarginRule,
        NormalMargins,
        SampledMargins,
        SdMargins,
    )
    from formulations.common.risk import Risk
    from formulations.common.tariff import Band, PriceError, Tariff
    from formulations.common.timeline import Daily, Horizon, Period, Repeating
    from formulations.frost.case import FrostCase
    from formulations.pumping.case.case import Case
    from formulations.pumping.case.links import Pipe, Valve
    from formulations.pumping.case.nodes import Junction, SharedFlow, Source, Tank
    from formulations.pumping.case.operating_rules import (
        EvenHours,
        LevelLimit,
        LevelVisit,
        PowerCap,
        StationFlow,
    )
    from formulations.pumping.case.pump import Pump
    from formulations.pumping.case.rules import Condition, LevelExtreme, PumpGroup, Rules
    from formulations.pumping.problem.features import FEATURES
    from formulations.pumping.problem.problem import Problem
    from formulations.routing.case import RoutingCase
    from stochopt.api.bill import bill
    from stochopt.api.check import check
    from stochopt.api.compare import compare
    from stochopt.api.comparison import Comparison
    from stochopt.api.formulate import formulate
    from stochopt.api.inspection import Inspection, inspect_table
    from stochopt.api.log_check import LogCheck, check_log
    from stochopt.api.scenario_set import ScenarioCosts, ScenarioSet
    from stochopt.api.scenarios import cost_schedules, draw_scenarios
    from stochopt.api.solve import solve
    from stochopt.bench.api import run_suite
    from stochopt.bench.generator import generate
    from stochopt.bench.result import SuiteResult
    from stochopt.control.api import backtest, validate_controllers
    from stochopt.control.loop.contract import Controller, Decision, Observation
    from stochopt.control.recourse.api import formulate_affine, formulate_tree
    from stochopt.control.recourse.formulation import RecourseFormulation
    from stochopt.control.recourse.policies import RecoursePolicy
    from stochopt.control.result import Backtest
    from stochopt.control.value.api import value
    from stochopt.control.value.result import Valuation
    from stochopt.evaluation.batch_replay import Replays, replay_many
    from stochopt.evaluation.replay import Replay, replay
    from stochopt.evaluation.statistics import Interval, LimitCheck, Validation
    from stochopt.fitting.api import fit
    from stochopt.fitting.log_fit import LogFit, fit_log
    from stochopt.fitting.result import Fit
    from stochopt.forecasts.api import backtest_forecast, forecast
    from stochopt.forecasts.backtest import ForecastBacktest
    from stochopt.forecasts.files import read_forecast
    from stochopt.forecasts.result import Forecast
    from stochopt.forecasts.settings import ForecastSettings
    from stochopt.io.case_files import bundled_cases, load, save
    from stochopt.io.log_reader import read_log
    from stochopt.io.records import read_record
    from stochopt.io.series import read_columns, read_flows, read_prices
    from stochopt.io.station_log import StationLog
    from stochopt.io.tariffs import read_tariff
    from stochopt.planning.formulation import SystemFormulation
    from stochopt.planning.system_plan import SystemPlan
    from stochopt.runtime.budget import Budget
    from stochopt.runtime.parallel import workers
    from stochopt.solvers.conformance import check_solver
    from stochopt.solvers.contract import Solution, Solver
    from stochopt.solvers.registry import register_solver
    from stochopt.systems.frost.simulation.api import simulate
    from stochopt.systems.frost.simulation.result import Simulation
    from stochopt.systems.pumping.diagnosis import Diagnosis
    from stochopt.systems.pumping.formulation import Formulation
    from stochopt.systems.pumping.plan import Plan

__all__ = [
    "FEATURES",
    "Backtest",
    "Band",
    "Budget",
    "CantelliMargins",
    "CascadeCase",
    "Case",
    "Comparison",
    "Condition",
    "Controller",
    "Daily",
    "Decision",
    "DemandCharge",
    "Diagnosis",
    "EvenHours",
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
    "Inspection",
    "Interval",
    "Junction",
    "LevelExtreme",
    "LevelLimit",
    "LevelVisit",
    "LimitCheck",
    "LimitErrors",
    "LogCheck",
    "LogFit",
    "MarginRule",
    "NormalMargins",
    "Observation",
    "Past",
    "Period",
    "Pipe",
    "Plan",
    "PowerCap",
    "PriceError",
    "Problem",
    "Pump",
    "PumpGroup",
    "Rate",
    "RecourseFormulation",
    "RecoursePolicy",
    "Repeating",
    "Replay",
    "Replays",
    "Risk",
    "RoutingCase",
    "Rules",
    "SampledMargins",
    "ScenarioCosts",
    "ScenarioSet",
    "SdMargins",
    "SharedFlow",
    "Simulation",
    "Solution",
    "Solver",
    "Source",
    "StationFlow",
    "StationLog",
    "SuiteResult",
    "SystemFormulation",
    "SystemPlan",
    "Tank",
    "Tariff",
    "Validation",
    "Valuation",
    "Valve",
    "__version__",
    "backtest",
    "backtest_forecast",
    "bill",
    "bundled_cases",
    "check",
    "check_log",
    "check_solver",
    "compare",
    "cost_schedules",
    "draw_scenarios",
    "fit",
    "fit_log",
    "forecast",
    "formulate",
    "formulate_affine",
    "formulate_tree",
    "generate",
    "inspect_table",
    "load",
    "read_columns",
    "read_flows",
    "read_forecast",
    "read_log",
    "read_prices",
    "read_record",
    "read_tariff",
    "register_solver",
    "replay",
    "replay_many",
    "run_suite",
    "save",
    "simulate",
    "solve",
    "validate_controllers",
    "value",
    "workers",
]

# A name's module is imported at its first use, so that Numba, pandas and Pyomo load only when they are needed.
_HOMES = {
    "Backtest": "stochopt.control.result",
    "Band": "formulations.common.tariff",
    "Budget": "stochopt.runtime.budget",
    "CantelliMargins": "formulations.common.margin_rules",
    "CascadeCase": "formulations.cascade.case",
    "Case": "formulations.pumping.case.case",
    "Comparison": "stochopt.api.comparison",
    "Condition": "formulations.pumping.case.rules",
    "Controller": "stochopt.control.loop.contract",
    "Daily": "formulations.common.timeline",
    "Decision": "stochopt.control.loop.contract",
    "DemandCharge": "formulations.common.charges",
    "Diagnosis": "stochopt.systems.pumping.diagnosis",
    "EvenHours": "formulations.pumping.case.operating_rules",
    "FEATURES": "formulations.pumping.problem.features",
    "Fit": "stochopt.fitting.result",
    "Flow": "formulations.common.flows",
    "FlowError": "formulations.common.flows",
    "Forecast": "stochopt.forecasts.result",
    "ForecastBacktest": "stochopt.forecasts.backtest",
    "ForecastError": "forecasting",
    "ForecastSettings": "stochopt.forecasts.settings",
    "Forecaster": "forecasting",
    "Formulation": "stochopt.systems.pumping.formulation",
    "FrostCase": "formulations.frost.case",
    "Horizon": "formulations.common.timeline",
    "Inspection": "stochopt.api.inspection",
    "InputError": "formulations.common.errors",
    "Interval": "stochopt.evaluation.statistics",
    "Junction": "formulations.pumping.case.nodes",
    "LevelExtreme": "formulations.pumping.case.rules",
    "LevelLimit": "formulations.pumping.case.operating_rules",
    "LevelVisit": "formulations.pumping.case.operating_rules",
    "LimitCheck": "stochopt.evaluation.statistics",
    "LimitErrors": "formulations.common.limit_errors",
    "LogCheck": "stochopt.api.log_check",
    "LogFit": "stochopt.fitting.log_fit",
    "MarginRule": "formulations.common.margin_rules",
    "NormalMargins": "formulations.common.margin_rules",
    "Observation": "stochopt.control.loop.contract",
    "Past": "forecasting",
    "Period": "formulations.common.timeline",
    "Pipe": "formulations.pumping.case.links",
    "Plan": "stochopt.systems.pumping.plan",
    "PowerCap": "formulations.pumping.case.operating_rules",
    "PriceError": "formulations.common.tariff",
    "Problem": "formulations.pumping.problem.problem",
    "Pump": "formulations.pumping.case.pump",
    "PumpGroup": "formulations.pumping.case.rules",
    "Rate": "formulations.common.charges",
    "RecourseFormulation": "stochopt.control.recourse.formulation",
    "RecoursePolicy": "stochopt.control.recourse.policies",
    "Repeating": "formulations.common.timeline",
    "Replay": "stochopt.evaluation.replay",
    "Replays": "stochopt.evaluation.batch_replay",
    "Risk": "formulations.common.risk",
    "RoutingCase": "formulations.routing.case",
    "Rules": "formulations.pumping.case.rules",
    "SampledMargins": "formulations.common.margin_rules",
    "ScenarioCosts": "stochopt.api.scenario_set",
    "ScenarioSet": "stochopt.api.scenario_set",
    "SdMargins": "formulations.common.margin_rules",
    "SharedFlow": "formulations.pumping.case.nodes",
    "Simulation": "stochopt.systems.frost.simulation.result",
    "Solution": "stochopt.solvers.contract",
    "Solver": "stochopt.solvers.contract",
    "Source": "formulations.pumping.case.nodes",
    "StationFlow": "formulations.pumping.case.operating_rules",
    "StationLog": "stochopt.io.station_log",
    "SuiteResult": "stochopt.bench.result",
    "SystemFormulation": "stochopt.planning.formulation",
    "SystemPlan": "stochopt.planning.system_plan",
    "Tank": "formulations.pumping.case.nodes",
    "Tariff": "formulations.common.tariff",
    "Validation": "stochopt.evaluation.statistics",
    "Valuation": "stochopt.control.value.result",
    "Valve": "formulations.pumping.case.links",
    "backtest": "stochopt.control.api",
    "backtest_forecast": "stochopt.forecasts.api",
    "bill": "stochopt.api.bill",
    "bundled_cases": "stochopt.io.case_files",
    "check": "stochopt.api.check",
    "check_log": "stochopt.api.log_check",
    "check_solver": "stochopt.solvers.conformance",
    "compare": "stochopt.api.compare",
    "cost_schedules": "stochopt.api.scenarios",
    "draw_scenarios": "stochopt.api.scenarios",
    "fit": "stochopt.fitting.api",
    "fit_log": "stochopt.fitting.log_fit",
    "forecast": "stochopt.forecasts.api",
    "formulate": "stochopt.api.formulate",
    "formulate_affine": "stochopt.control.recourse.api",
    "formulate_tree": "stochopt.control.recourse.api",
    "generate": "stochopt.bench.generator",
    "inspect_table": "stochopt.api.inspection",
    "load": "stochopt.io.case_files",
    "read_columns": "stochopt.io.series",
    "read_flows": "stochopt.io.series",
    "read_forecast": "stochopt.forecasts.files",
    "read_log": "stochopt.io.log_reader",
    "read_prices": "stochopt.io.series",
    "read_record": "stochopt.io.records",
    "read_tariff": "stochopt.io.tariffs",
    "register_solver": "stochopt.solvers.registry",
    "replay": "stochopt.evaluation.replay",
    "replay_many": "stochopt.evaluation.batch_replay",
    "run_suite": "stochopt.bench.api",
    "save": "stochopt.io.case_files",
    "simulate": "stochopt.systems.frost.simulation.api",
    "solve": "stochopt.api.solve",
    "validate_controllers": "stochopt.control.api",
    "value": "stochopt.control.value.api",
    "workers": "stochopt.runtime.parallel",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stochopt' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
