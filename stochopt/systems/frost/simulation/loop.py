"""One controller in closed loop over the horizon, and what it achieves."""

from array import array
from dataclasses import dataclass, field

import numpy as np

from formulations.common.arrays import Floats
from formulations.frost.drive import Output, PumpSet, find_steady_state
from formulations.frost.pipes import FlowRange, Main
from formulations.frost.rig import SimulatedPlant
from formulations.frost.storage import SectionWater, TankWater
from stochopt.systems.frost.simulation.controllers import FlowSetter, Gauge

RECORDED = ("wanted_m3h", *Output._fields, "end_c", "coldest_c", "level_m", "overflow_m3h", "unmet_m3h")


@dataclass(frozen=True)
class PlantRun:
    """Temperatures and levels are the true ones, not the sensors' readings."""

    holds_temperature: bool
    """Whether the water always arrives above the critical temperature."""
    lowest_end_c: float
    hours_too_cold: float
    coldest_water_c: float
    """Anywhere in the main."""
    pumped_m3: float
    overflow_m3: float
    unmet_m3: float
    energy_kwh: float
    saving_share: float
    """Of the energy of pumping at full flow throughout, through the converter."""
    starts: int
    final_level_m: float
    trace: dict[str, Floats] = field(repr=False, compare=False)


def _collect_trace(rig: SimulatedPlant, main: Main, controller: FlowSetter) -> dict[str, Floats]:
    air_c, demand_m3h = rig.disturbances()
    pump_set = PumpSet(rig, controller.flows, converter_losses=controller.has_converter)
    sections = [SectionWater(pipe, rig, air_c) for pipe in main]
    tank = TankWater(rig.tank, rig.step_s)
    level, water, air = (
        Gauge(sensor, rig.step_s) for sensor in (rig.sensors.level_m, rig.sensors.water_c, rig.sensors.air_c)
    )
    rows = array("d")
    water_c = sections[-1].cells_c[-1]
    for step, (now_c, drawn_m3h) in enumerate(zip(air_c.tolist(), demand_m3h.tolist(), strict=True)):
        controller.update(level.read(tank.level_m), water.read(water_c), air.read(now_c))
        output = pump_set.at_flow(controller.wanted_m3h)
        water_c = coldest_c = rig.source_c
        for section in sections:
            water_c = section.advance(step, output.flow_m3h, water_c)
            coldest_c = min(coldest_c, *section.cells_c)
        losses_m3h = tank.advance(output.flow_m3h, drawn_m3h)
        rows.extend((controller.wanted_m3h, *output, water_c, coldest_c, tank.level_m, *losses_m3h))
    columns = np.array(rows).reshape(rig.steps, -1).T
    return {"air_c": air_c, "demand_m3h": demand_m3h} | dict(zip(RECORDED, columns, strict=True))


def run(rig: SimulatedPlant, main: Main, flows: FlowRange, controller: type[FlowSetter]) -> PlantRun:
    trace = _collect_trace(rig, main, controller(rig, flows))
    step_hours = rig.step_s / 3600
    too_cold = trace["end_c"] < rig.control.critical_c
    return PlantRun(
        holds_temperature=not too_cold.any(),
        lowest_end_c=float(trace["end_c"].min()),
        hours_too_cold=float(too_cold.sum() * step_hours),
        coldest_water_c=float(trace["coldest_c"].min()),
        pumped_m3=float(trace["flow_m3h"].sum() * step_hours),
        overflow_m3=float(trace["overflow_m3h"].sum() * step_hours),
        unmet_m3=float(trace["unmet_m3h"].sum() * step_hours),
        energy_kwh=float(trace["power_kw"].sum() * step_hours),
        saving_share=float(
            1 - trace["power_kw"].mean() / find_steady_state(rig, flows, rig.converter.nominal_hz).power_kw
        ),
        starts=int((np.diff(np.r_[0, trace["frequency_hz"] > 0]) > 0).sum()),
        final_level_m=float(trace["level_m"][-1]),
        trace=trace,
    )
