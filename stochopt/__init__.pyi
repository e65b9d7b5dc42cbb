from ._version import __version__ as __version__
from .api.bill import bill as bill
from .api.check import check as check
from .api.compare import compare as compare
from .api.comparison import Comparison as Comparison
from .api.daily import daily as daily
from .api.formulate import formulate as formulate
from .api.inspection import Inspection as Inspection, inspect_table as inspect_table
from .api.log_check import LogCheck as LogCheck, check_log as check_log
from .api.names import (
    FEATURES as FEATURES,
    Band as Band,
    CantelliMargins as CantelliMargins,
    CascadeCase as CascadeCase,
    Case as Case,
    Condition as Condition,
    Daily as Daily,
    DemandCharge as DemandCharge,
    EvenHours as EvenHours,
    Flow as Flow,
    FlowError as FlowError,
    Forecaster as Forecaster,
    ForecastError as ForecastError,
    FrostCase as FrostCase,
    Horizon as Horizon,
    InputError as InputError,
    Junction as Junction,
    LevelExtreme as LevelExtreme,
    LevelLimit as LevelLimit,
    LevelVisit as LevelVisit,
    LimitErrors as LimitErrors,
    MarginRule as MarginRule,
    Model as Model,
    NormalMargins as NormalMargins,
    Past as Past,
    Period as Period,
    Pipe as Pipe,
    PowerCap as PowerCap,
    PriceError as PriceError,
    Problem as Problem,
    Pump as Pump,
    PumpGroup as PumpGroup,
    Rate as Rate,
    Repeating as Repeating,
    Risk as Risk,
    RoutingCase as RoutingCase,
    Rules as Rules,
    SampledMargins as SampledMargins,
    SdMargins as SdMargins,
    SharedFlow as SharedFlow,
    Source as Source,
    StationFlow as StationFlow,
    Tank as Tank,
    Tariff as Tariff,
    Valve as Valve,
    WassersteinMargins as WassersteinMargins,
)
from .api.scenarios import cost_schedules as cost_schedules, draw_scenarios as draw_scenarios
from .api.solve import solve as solve
from .bench.api import run_suite as run_suite
from .bench.generator import generate as generate
from .bench.result import SuiteResult as SuiteResult
from .control.api import backtest as backtest, validate_controllers as validate_controllers
from .control.loop.contract import Controller as Controller, Decision as Decision, Observation as Observation
from .control.recourse.api import formulate_affine as formulate_affine, formulate_tree as formulate_tree
from .control.recourse.formulation import RecourseFormulation as RecourseFormulation
from .control.recourse.policies import RecoursePolicy as RecoursePolicy
from .control.result import Backtest as Backtest
from .control.value.api import value as value
from .control.value.result import Valuation as Valuation
from .evaluation.batch_replay import Replays as Replays, replay_many as replay_many
from .evaluation.long_run_figures import LongRun as LongRun
from .evaluation.replay import Replay as Replay, replay as replay
from .evaluation.statistics import Interval as Interval, LimitCheck as LimitCheck, Validation as Validation
from .fitting.api import fit as fit
from .fitting.log_fit import LogFit as LogFit, fit_log as fit_log
from .fitting.result import Fit as Fit
from .forecasts.api import backtest_forecast as backtest_forecast, forecast as forecast
from .forecasts.backtest import ForecastBacktest as ForecastBacktest
from .forecasts.files import read_forecast as read_forecast
from .forecasts.result import Forecast as Forecast
from .forecasts.scenario_set import ScenarioCosts as ScenarioCosts, ScenarioSet as ScenarioSet
from .forecasts.settings import ForecastSettings as ForecastSettings
from .io.case_files import bundled_cases as bundled_cases, load as load, save as save
from .io.log_reader import read_log as read_log
from .io.records import read_record as read_record
from .io.series import (
    read_columns as read_columns,
    read_flows as read_flows,
    read_power as read_power,
    read_prices as read_prices,
)
from .io.station_log import StationLog as StationLog
from .io.tariffs import read_tariff as read_tariff
from .planning.finding import Diagnosis as Diagnosis
from .planning.formulation import SystemFormulation as SystemFormulation
from .planning.system_plan import SystemPlan as SystemPlan
from .runtime.budget import Budget as Budget
from .runtime.parallel import workers as workers
from .solvers.conformance import check_solver as check_solver
from .solvers.contract import Solution as Solution, Solver as Solver
from .solvers.registry import register_solver as register_solver
from .systems.frost.simulation.api import simulate as simulate
from .systems.frost.simulation.result import Simulation as Simulation
from .systems.pumping.formulation import Formulation as Formulation
from .systems.pumping.plan import Plan as Plan
