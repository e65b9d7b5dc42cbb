"""The three ways to set the flow from the sensors' readings."""

import math
from abc import ABC, abstractmethod

from formulations.frost.pipes import FlowRange
from formulations.frost.rig import PidGains, Sensor, SimulatedPlant


class Clockwork:
    """Says when a period has passed, to the nearest step. It is due at the start."""

    def __init__(self, period_s: float, step_s: float) -> None:
        self._steps = max(round(period_s / step_s), 1)
        self._step = -1
        self.period_s = self._steps * step_s

    def due(self) -> bool:
        self._step += 1
        return self._step % self._steps == 0


class Gauge:
    """Samples, quantises and holds."""

    def __init__(self, sensor: Sensor, step_s: float) -> None:
        self._clock = Clockwork(sensor.sample_s, step_s)
        self._quantum = sensor.resolution
        self._held = 0.0

    def read(self, value: float) -> float:
        if self._clock.due():
            self._held = round(value / self._quantum) * self._quantum if self._quantum else value
        return self._held


class Pid:
    """Its output is in the error's unit. The integral part stays within `reach`, unless it may wind up."""

    def __init__(self, gains: PidGains, period_s: float, reach: float) -> None:
        self._gains = gains
        self._period_s = period_s
        self._reach = math.inf if gains.winds_up else reach
        self._integral = 0.0
        self._error: float | None = None

    def output(self, error: float) -> float:
        gains = self._gains
        slope = 0.0 if self._error is None else (error - self._error) / self._period_s
        integral = self._integral + gains.integral_per_s * error * self._period_s
        self._integral = min(max(integral, -self._reach), self._reach)
        self._error = error
        return gains.proportional * error + self._integral + gains.derivative_s * slope


class FlowSetter(ABC):
    has_converter = True

    def __init__(self, rig: SimulatedPlant, flows: FlowRange) -> None:
        self.rig = rig
        self.control = rig.control
        self.flows = flows
        self.wanted_m3h = flows.max_flow_m3h  # the safe side, until the readings say otherwise

    @abstractmethod
    def update(self, level_m: float, end_c: float, air_c: float) -> None:
        """Set `wanted_m3h`. Called once a step."""


class _LevelLoop(FlowSetter):
    def __init__(self, rig: SimulatedPlant, flows: FlowRange) -> None:
        super().__init__(rig, flows)
        self.clock = Clockwork(rig.control.period_s, rig.step_s)
        self._level = Pid(rig.control.level, self.clock.period_s, rig.tank.height_m)

    def level_share(self, level_m: float) -> float:
        """G_L u_L of (3.2), as a share of the greatest flow."""
        return self._level.output(self.control.level_m - level_m) / self.rig.tank.height_m

    def change_by(self, share: float) -> None:
        wanted_m3h = self.wanted_m3h + share * self.flows.max_flow_m3h
        self.wanted_m3h = min(max(wanted_m3h, self.flows.min_flow_m3h), self.flows.max_flow_m3h)


class Proposed(_LevelLoop):
    """(3.1): the flow changes by the larger of two demands, and is full at the critical temperature."""

    def __init__(self, rig: SimulatedPlant, flows: FlowRange) -> None:
        super().__init__(rig, flows)
        self._temperature = Pid(rig.control.temperature, self.clock.period_s, rig.source_c)

    def update(self, level_m: float, end_c: float, air_c: float) -> None:
        if self.clock.due():
            scale_c = max(air_c, self.rig.source_c)
            warmth_share = self._temperature.output(self.control.end_c - end_c) / scale_c
            self.change_by(max(self.level_share(level_m), warmth_share))
        if end_c <= self.control.critical_c:
            self.wanted_m3h = self.flows.max_flow_m3h


class LevelOnly(_LevelLoop):
    """The same level loop and drive, with a fixed least flow while the air is frosty."""

    def update(self, level_m: float, end_c: float, air_c: float) -> None:
        if self.clock.due():
            self.change_by(self.level_share(level_m))
        if air_c < (rule := self.control.level_only).frost_below_c:
            self.wanted_m3h = max(self.wanted_m3h, rule.frost_flow_share * self.flows.max_flow_m3h)


class Relay(FlowSetter):
    """On below a band of levels and off above it, and on while the air is frosty."""

    has_converter = False

    def update(self, level_m: float, end_c: float, air_c: float) -> None:
        rule = self.control.relay
        set_m = self.control.level_m
        if air_c < rule.frost_below_c or level_m <= max(set_m - rule.band_m, 0.0):
            self.wanted_m3h = self.flows.max_flow_m3h
        elif level_m >= min(set_m + rule.band_m, self.rig.tank.height_m):
            self.wanted_m3h = 0.0


CONTROLLERS: dict[str, type[FlowSetter]] = {"proposed": Proposed, "level-only": LevelOnly, "relay": Relay}
