"""The public names that the packages below define. `__init__.pyi` says which they are."""

# ruff: noqa: F401
# mypy: implicit-reexport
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
    WassersteinMargins,
)
from formulations.common.risk import Risk
from formulations.common.tariff import Band, PriceError, Tariff
from formulations.common.timeline import Daily, Horizon, Period, Repeating
from formulations.frost.case import FrostCase
from formulations.model.case import Model
from formulations.pumping.case.case import Case
from formulations.pumping.case.links import Pipe, Valve
from formulations.pumping.case.nodes import Junction, SharedFlow, Source, Tank
from formulations.pumping.case.operating_rules import EvenHours, LevelLimit, LevelVisit, PowerCap, StationFlow
from formulations.pumping.case.pump import Pump
from formulations.pumping.case.rules import Condition, LevelExtreme, PumpGroup, Rules
from formulations.pumping.problem.features import FEATURES
from formulations.pumping.problem.problem import Problem
from formulations.routing.case import RoutingCase
