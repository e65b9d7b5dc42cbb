"""What a simulation needs beside the main: the pump's curve, its motor, the tank, sensors and control."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from formulations.common.arrays import Floats
from formulations.common.schema import NonNegative, Positive, Schema, Share, Whole
from formulations.common.timeline import DAY_S, Clock, Series, Timed, average_per_step, count_seconds_of_day
from formulations.frost.pipes import AirTemperature, WaterTemperature, Wind

MAX_STEPS = 2_000_000
MAX_DRIVE_STEPS = 200_000_000

DriveModel = Literal["simple", "induction"]


class PumpCurve(Schema):
    """At full speed: the head without flow, at the working point, and what lifting alone takes."""

    shutoff_head_m: Positive
    working_head_m: Positive
    static_head_m: NonNegative
    speed_rpm: Positive
    efficiency: Share
    power_factor: Positive = 1.0
    """Scales the shaft power, for a pump that works far from its best point."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.static_head_m < self.working_head_m <= self.shutoff_head_m:
            raise ValueError("working_head_m should lie above static_head_m, and at most at shutoff_head_m")
        return self


class Converter(Schema):
    nominal_hz: Positive = 50.0
    min_hz: NonNegative = 0.0
    ramp_s: Annotated[Positive, Field(le=3600)]
    """From standstill to the nominal frequency."""
    efficiency: Share = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_hz >= self.nominal_hz:
            raise ValueError("min_hz should be below nominal_hz")
        return self


class MotorCircuit(Schema):
    """The equivalent circuit of an induction motor, for each phase of a star, and its shaft."""

    line_voltage_v: Positive
    stator_resistance_ohm: Positive
    stator_leakage_h: Positive
    rotor_resistance_ohm: Positive
    rotor_leakage_h: Positive
    mutual_inductance_h: Positive
    pole_pairs: Annotated[Whole, Field(ge=1, le=50)]
    inertia_kg_m2: Positive
    friction_n_m_s: NonNegative = 0.0


class Motor(Schema):
    model: DriveModel = "simple"
    efficiency: Share
    """Of the simple drive. The induction motor's losses follow from its circuit."""
    circuit: MotorCircuit | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model == "induction" and self.circuit is None:
            raise ValueError("the induction motor needs its [simulation.motor.circuit]; add it")
        return self


class StorageTank(Schema):
    area_m2: Positive
    height_m: Positive
    initial_level_m: NonNegative

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.initial_level_m > self.height_m:
            raise ValueError("initial_level_m should not exceed height_m")
        return self


class Sensor(Schema):
    """Zeros make it continuous and exact."""

    sample_s: NonNegative = 0.0
    resolution: NonNegative = 0.0


class Sensors(Schema):
    flow_m3h: Sensor = Field(default_factory=Sensor)
    level_m: Sensor = Field(default_factory=Sensor)
    water_c: Sensor = Field(default_factory=Sensor)
    air_c: Sensor = Field(default_factory=Sensor)


class Gains(Schema):
    proportional: NonNegative = 0.0
    integral_per_s: NonNegative = 0.0


class PidGains(Gains):
    derivative_s: NonNegative = 0.0
    winds_up: bool = False
    """Whether the integral has no limit, as in the dissertation. After a long frost the tank may then run empty."""


class Rival(Schema):
    """A controller that cannot see the water's temperature guards against frost by the air's."""

    frost_below_c: AirTemperature = 0.0


class LevelOnlyRule(Rival):
    frost_flow_share: Annotated[NonNegative, Field(le=1)] = 1.0
    """The least flow in frost, as a share of the pump's greatest."""


class RelayRule(Rival):
    band_m: Positive


class Control(Schema):
    level_m: Positive
    end_c: WaterTemperature
    allowed_dip_c: Positive
    """Further below `end_c` than this, the override sets full flow."""
    period_s: Positive
    """Of the level and temperature loops."""
    level: PidGains
    temperature: PidGains
    flow: Gains
    """In Hz for each m3/h."""
    level_only: LevelOnlyRule = Field(default_factory=LevelOnlyRule)
    relay: RelayRule

    @property
    def critical_c(self) -> float:
        return self.end_c - self.allowed_dip_c


class Wave(Schema):
    """A daily sine."""

    mean_c: AirTemperature
    amplitude_c: Annotated[NonNegative, Field(le=30)]
    coldest_at: Clock


class SimulatedPlant(Timed):
    step_s: Annotated[Positive, Field(ge=1e-3, le=3600)] = 2.0
    drive_step_s: Annotated[Positive, Field(ge=1e-6)] = 0.05
    cells: Annotated[Whole, Field(ge=1, le=200)] = 10
    """In each section of the main."""
    air_c: Series | None = None
    air_wave: Wave | None = None
    demand_m3h: Series
    wind_m_s: Wind
    source_c: WaterTemperature
    initial_water_c: WaterTemperature | None = None
    pump: PumpCurve
    converter: Converter
    motor: Motor
    tank: StorageTank
    sensors: Sensors = Field(default_factory=Sensors)
    control: Control

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("air_c", "air_wave")
        self.require_one_a_step({"air_c": self.air_c, "demand_m3h": self.demand_m3h})
        for name, least, most in (("air_c", -90, 60), ("demand_m3h", 0, 1e6)):
            series = getattr(self, name)
            values = np.array(() if series is None else getattr(series, "daily", series))
            if ((values < least) | (values > most)).any():
                raise ValueError(f"{name} should lie between {least:g} and {most:g}")
        if not 1 <= self.steps <= MAX_STEPS or self.steps * self.drive_steps > MAX_DRIVE_STEPS:
            raise ValueError(
                f"the horizon should take 1 to {MAX_STEPS:,} of step_s and at most {MAX_DRIVE_STEPS:,} of "
                f"drive_step_s (found {self.steps:,} and {self.steps * self.drive_steps:,}); change one of them"
            )
        if self.control.level_m >= self.tank.height_m:
            raise ValueError("control.level_m should be below tank.height_m")
        if self.control.period_s < self.step_s:
            raise ValueError("control.period_s should not be shorter than step_s")
        return self

    @property
    def steps(self) -> int:
        return round(self.horizon.steps * self.horizon.step_s / self.step_s)

    @property
    def drive_steps(self) -> int:
        """Within each step."""
        return max(round(self.step_s / self.drive_step_s), 1)

    def disturbances(self) -> tuple[Floats, Floats]:
        """The air temperature and the demand in each step."""
        middle_s = (np.arange(self.steps) + 0.5) * self.step_s
        within = np.minimum(middle_s // self.horizon.step_s, self.horizon.steps - 1).astype(int)
        demand_m3h = average_per_step(self.demand_m3h, self.horizon)[within]
        if wave := self.air_wave:
            since_s = (
                count_seconds_of_day(self.horizon.time_at(0))
                + middle_s
                - count_seconds_of_day(wave.coldest_at)
            )
            return wave.mean_c - wave.amplitude_c * np.cos(2 * np.pi * since_s / DAY_S), demand_m3h
        return average_per_step(self.air_c or 0.0, self.horizon)[within], demand_m3h
