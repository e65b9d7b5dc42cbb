"""Saying why a search found no schedule, from the one that came nearest. It proves nothing."""

import numpy as np

from formulations.arrays import Floats
from formulations.errors import listed
from formulations.pumping.case import Case
from formulations.pumping.epanet.lines import Lines
from formulations.pumping.problem import Problem
from stochopt.diagnosis import Diagnosis
from stochopt.simulation.replay import replay

MOST_FAULTS = 4


def _controls_from(case: Case, tank: str) -> list[str]:
    """The file's controls that work other links than pumps from that tank's level."""
    pumps, controls = (
        {pump.id for pump in case.pumps},
        Lines(case.epanet.text if case.epanet else "").entries("CONTROLS"),
    )
    return [
        " ".join(tokens)
        for _, tokens in controls
        if tokens[1] not in pumps and tokens[3].upper() == "IF" and tokens[5] == tank
    ]


def near_miss(problem: Problem, settings: Floats) -> Diagnosis:
    run, case = replay(problem, settings), problem.case
    miss_m3 = np.maximum(problem.low_m3 - run.volume_m3, run.volume_m3 - problem.high_m3)
    worst = (miss_m3 / (problem.max_m3 - problem.min_m3)).argmax()
    step, index = (int(k) for k in np.unravel_index(worst, miss_m3.shape))
    tank, time, shortfall_m3 = case.tanks[index].id, problem.label(step + 1), float(miss_m3[step, index])
    faults = run.violations or (f"tank {tank} misses its margin by {shortfall_m3:,.1f} m3 at {time}",)
    others = ". It keeps every other limit" * (len(faults) <= MOST_FAULTS)
    message = f"In the nearest schedule found, {listed(faults, MOST_FAULTS, '; ')}{others}."
    if shortfall_m3 <= 0:
        return Diagnosis(message)
    if controls := _controls_from(case, tank):
        message += (
            f" The file's own controls, which no schedule sets, follow tank {tank}: {'; '.join(controls)}."
        )
    if run.volume_m3[-1, index] < problem.final_min_m3[index] and step == problem.steps - 1:
        level_m = np.floor(100 * problem.network.level_m(run.volume_m3[-1])[index]) / 100
        message += f" To plan with a lower end, give --final-level {tank}={max(level_m, 0):g}."
    return Diagnosis(message, tank, time, shortfall_m3)
