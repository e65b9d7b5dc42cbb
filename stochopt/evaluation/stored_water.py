"""What the water in the tanks of an .inp file is worth: what the pumps that store it spend on it."""

from collections.abc import Callable

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.epanet.runs import EpanetRun, run_through
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.epanet.tracing import trace_to_tanks
from formulations.pumping.problem.problem import Problem


def _trace(problem: Problem, run: EpanetRun, spent: Callable[[EpanetRun], Floats]) -> Floats:
    """By (tank, column). A tank that no pump serves in that run is valued with every pump on."""
    script = Script(problem.case, problem.own and problem.own.roles)
    drains = not problem.case.demands
    values = trace_to_tanks(script.file, run, spent(run), drains)
    if (unserved := ~values.any(axis=1)).any():
        all_on = run_through(Project(script.with_all_pumps_on(), script.encoding))
        values[unserved] = trace_to_tanks(script.file, all_on, spent(all_on), drains)[unserved]
    return values


def _share_supply(problem: Problem, run: EpanetRun) -> Floats:
    """By metered source: its share of all the water that is drawn."""
    drawn_m3 = {name: max(so_far_m3[-1], 0.0) for name, so_far_m3 in run.drawn_m3.items()}
    return np.array(
        [drawn_m3[source.id] / (sum(drawn_m3.values()) or 1.0) for source in problem.network.metered]
    )


def value_stored_water(problem: Problem, run: EpanetRun) -> Floats:
    """By tank: the cost of a m3 in that run. Negative where the pumps drain inflows."""
    for_water = _share_supply(problem, run) @ problem.network.water_per_m3
    return np.asarray(_trace(problem, run, lambda one: one.pump_cost[:, None])[:, 0] + for_water)


def find_stored_kwh_per_m3(problem: Problem, run: EpanetRun) -> Floats:
    """Likewise its energy and its share of each source's water, by (meter, tank)."""
    on_tariff = np.eye(len(problem.network.tariffs))[problem.network.tariff_of]
    kwh_per_m3 = _trace(problem, run, lambda one: one.energy_kwh[:, None] * on_tariff).T
    return np.vstack([kwh_per_m3, np.outer(_share_supply(problem, run), np.ones(problem.network.tanks))])
