"""The frequency converter with its flow loop and ramp, the motor and the pump.

The pump follows the affinity laws against a static head, at a speed ratio r:

    Q = Qn sqrt((Hf r² - Hc) / (Hf - Hc)),   H = Hf r² - (Hf - Hn) (Q / Qn)²
    shaft power = k ρ g Q H / η(r),          η(r) = 1 - (1 - η) r^-0.1

The simple drive turns at r = f / fn. The induction motor is the two-axis model in the frame of the supply,
fed with a voltage in proportion to the frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.compiled import inlined, kernel
from formulations.common.constants import GRAVITY_M_S2
from formulations.frost.pipes import FlowRange
from formulations.frost.rig import MotorCircuit, SimulatedPlant
from formulations.frost.thermal import WATER_KG_M3

MIN_EFFICIENCY = 0.01
SETTLING_S = 30.0
SETTLING_STEP_S = 0.02
HZ, FLOW, READING, READING_AGE, ERROR, SPEED = range(6)
STATOR, ROTOR = range(2)


class _Pump(NamedTuple):
    max_flow_m3h: float
    shutoff_head_m: float
    working_head_m: float
    static_head_m: float
    speed_rad_s: float
    efficiency: float
    power_factor: float


class _Loop(NamedTuple):
    step_s: float
    nominal_hz: float
    min_hz: float
    ramp_s: float
    proportional: float
    integral_per_s: float
    sample_s: float
    resolution_m3h: float


@inlined
def _find_duty_point(pump: _Pump, ratio: float) -> tuple[float, float, float]:
    """The flow, the head and the shaft power in W. A check valve stops any backflow."""
    shutoff_m = pump.shutoff_head_m * ratio**2
    if shutoff_m <= pump.static_head_m:
        return 0.0, shutoff_m, 0.0
    share_squared = (shutoff_m - pump.static_head_m) / (pump.shutoff_head_m - pump.static_head_m)
    flow_m3h = pump.max_flow_m3h * math.sqrt(share_squared)
    head_m = shutoff_m - (pump.shutoff_head_m - pump.working_head_m) * share_squared
    efficiency = max(1 - (1 - pump.efficiency) * ratio**-0.1, MIN_EFFICIENCY)
    lift_w = WATER_KG_M3 * GRAVITY_M_S2 * flow_m3h / 3600 * head_m
    return flow_m3h, head_m, pump.power_factor * lift_w / efficiency


@inlined
def _step_flow_loop_hz(loop: _Loop, state: Floats, wanted_m3h: float) -> float:
    """A PI law in increments, which cannot wind up against the ramp or the limits."""
    state[READING_AGE] += loop.step_s
    if state[READING_AGE] > loop.sample_s - loop.step_s / 2:
        quantum = loop.resolution_m3h
        state[READING] = np.rint(state[FLOW] / quantum) * quantum if quantum else state[FLOW]
        state[READING_AGE] = 0.0
    error = wanted_m3h - state[READING]
    change_hz = loop.proportional * (error - state[ERROR]) + loop.integral_per_s * error * loop.step_s
    state[ERROR] = error
    return float(min(max(state[HZ] + change_hz, loop.min_hz), loop.nominal_hz))


@inlined
def _turn_motor(circuit: Floats, loop: _Loop, state: Floats, flux: Floats, shaft_w: float) -> float:
    """One implicit step of the fluxes and the shaft. Returns the power drawn, in W.

    dψs/dt = v - Rs is - j ω ψs,   dψr/dt = -Rr ir - j (ω - p ωm) ψr,   J dωm/dt = 1.5 p Im(ψs* is) - load
    """
    line_v, stator_ohm, stator_leakage_h, rotor_ohm, rotor_leakage_h, mutual_h = circuit[:6]
    pairs, inertia, friction = circuit[6:]
    stator_h = stator_leakage_h + mutual_h
    rotor_h = rotor_leakage_h + mutual_h
    coupling = stator_h * rotor_h - mutual_h**2
    step_s = loop.step_s
    speed = state[SPEED]
    supply_rad_s = 2 * math.pi * state[HZ]
    peak_v = line_v * math.sqrt(2 / 3) * state[HZ] / loop.nominal_hz
    stator_own = 1 + step_s * (stator_ohm * rotor_h / coupling + 1j * supply_rad_s)
    rotor_own = 1 + step_s * (rotor_ohm * stator_h / coupling + 1j * (supply_rad_s - pairs * speed))
    from_rotor = step_s * stator_ohm * mutual_h / coupling
    from_stator = step_s * rotor_ohm * mutual_h / coupling
    driven = flux[STATOR] + step_s * peak_v
    determinant = stator_own * rotor_own - from_rotor * from_stator
    stator = (driven * rotor_own + from_rotor * flux[ROTOR]) / determinant
    rotor = (stator_own * flux[ROTOR] + from_stator * driven) / determinant
    flux[STATOR] = stator
    flux[ROTOR] = rotor
    current_a = (rotor_h * stator - mutual_h * rotor) / coupling
    load_n_m = friction * speed + (shaft_w / speed if speed else 0.0)
    torque_n_m = 1.5 * pairs * (stator.conjugate() * current_a).imag
    # The torque's slope against speed keeps steps stable that are longer than the shaft's time constant.
    slope = 1.5 * pairs**2 * abs(stator) ** 2 / rotor_ohm + friction
    state[SPEED] = max(speed + step_s * (torque_n_m - load_n_m) / (inertia + step_s * slope), 0.0)
    return float(max(1.5 * peak_v * current_a.real, 0.0))  # a diode rectifier returns nothing to the grid


@kernel
def _advance(
    pump: _Pump,
    loop: _Loop,
    circuit: Floats,
    state: Floats,
    flux: Floats,
    steps: int,
    wanted: float,
    hz: float,
) -> tuple[float, float, float]:
    """The mean flow, the last head, and the mean power: the motor's if it has a circuit, else the shaft's.

    A negative `hz` leaves the frequency to the flow loop.
    """
    flow_sum = power_sum = 0.0
    reach_hz = loop.nominal_hz * loop.step_s / loop.ramp_s
    _, head_m, shaft_w = _find_duty_point(pump, state[SPEED] / pump.speed_rad_s)
    for _ in range(steps):
        loop_hz = _step_flow_loop_hz(loop, state, wanted)
        state[HZ] += min(max((loop_hz if hz < 0 else hz) - state[HZ], -reach_hz), reach_hz)
        if len(circuit):
            power_sum += _turn_motor(circuit, loop, state, flux, shaft_w)
        else:
            state[SPEED] = pump.speed_rad_s * state[HZ] / loop.nominal_hz
        state[FLOW], head_m, shaft_w = _find_duty_point(pump, state[SPEED] / pump.speed_rad_s)
        flow_sum += state[FLOW]
        power_sum += 0.0 if len(circuit) else shaft_w
    return flow_sum / steps, head_m, power_sum / steps


class Output(NamedTuple):
    """Flow and power are means over a step; the others are at its end."""

    frequency_hz: float
    speed_rpm: float
    flow_m3h: float
    head_m: float
    power_kw: float


class PumpSet:
    """Converter, motor and pump, from standstill."""

    def __init__(self, rig: SimulatedPlant, flows: FlowRange, converter_losses: bool = True) -> None:
        curve = rig.pump
        converter = rig.converter
        gains = rig.control.flow
        meter = rig.sensors.flow_m3h
        self._pump = _Pump(
            max_flow_m3h=flows.max_flow_m3h,
            speed_rad_s=curve.speed_rpm * math.pi / 30,
            **curve.model_dump(exclude={"speed_rpm"}),
        )
        self._loop = _Loop(
            step_s=rig.step_s / rig.drive_steps,
            sample_s=meter.sample_s,
            resolution_m3h=meter.resolution,
            **converter.model_dump(exclude={"efficiency"}),
            **gains.model_dump(),
        )
        induction = rig.motor.model == "induction"
        self._circuit = np.array(
            [getattr(rig.motor.circuit, key) for key in MotorCircuit.model_fields if induction]
        )
        motor_efficiency = 1.0 if induction else rig.motor.efficiency
        self._efficiency = motor_efficiency * (converter.efficiency if converter_losses else 1.0)
        self._steps = rig.drive_steps
        self._state = np.zeros(6)
        self._flux = np.zeros(2, dtype=complex)

    def _step(self, wanted_m3h: float, frequency_hz: float) -> Output:
        # One type, one compilation.
        state = self._state
        orders = (float(wanted_m3h), float(frequency_hz))
        flow_m3h, head_m, power_w = _advance(
            self._pump, self._loop, self._circuit, state, self._flux, self._steps, *orders
        )
        return Output(
            state[HZ], state[SPEED] * 30 / math.pi, flow_m3h, head_m, power_w / self._efficiency / 1000
        )

    def at_frequency(self, frequency_hz: float) -> Output:
        """One step along the ramp towards a frequency, with the flow loop open."""
        return self._step(0.0, frequency_hz)

    def at_flow(self, wanted_m3h: float) -> Output:
        """One step under the flow loop. No flow stops the pump, and the greatest sets the nominal frequency."""
        if 0 < wanted_m3h < self._pump.max_flow_m3h:
            return self._step(wanted_m3h, -1.0)
        return self._step(wanted_m3h, self._loop.nominal_hz if wanted_m3h > 0 else 0.0)


def find_steady_state(rig: SimulatedPlant, flows: FlowRange, frequency_hz: float) -> Output:
    """The steady state at one frequency."""
    steps = {"step_s": rig.converter.ramp_s + SETTLING_S, "drive_step_s": SETTLING_STEP_S}
    pump_set = PumpSet(rig.model_copy(update=steps), flows)
    pump_set.at_frequency(frequency_hz)
    return pump_set.at_frequency(frequency_hz)
