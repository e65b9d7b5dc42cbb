"""A first search on longer hydraulic steps, where the file's own are so short that few schedules could be tried."""

from contextlib import suppress

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.simulated.search import SimulatedSearch

MINUTE_S = 60
MIN_SUBSTEPS = 6
MIN_LINK_SOLVES = 5_000  # of one step
COARSE_SUBSTEPS = 2
SHARE = 0.5  # of the time
ROUNDS = 4
CLEARANCE_SHARE = 0.004  # of a tank's range, for what the longer steps misplace


def find_coarse_schedules(problem: Problem, budget: Budget) -> list[Floats]:
    """None or one, as a seed. It has yet to be tried on the problem's own hydraulics."""
    step_s = float(problem.step_s[0])
    substeps = step_s / problem.case.hydraulic_step_s
    is_costly = substeps >= MIN_SUBSTEPS and substeps * max(problem.network.links, 20) >= MIN_LINK_SOLVES
    if not (problem.case.hydraulic_step_s < MINUTE_S / 2 if problem.zones else is_costly):
        return []
    longer = problem.simulator.with_hydraulic_step(MINUTE_S if problem.zones else step_s / COARSE_SUBSTEPS)
    clearance_m3 = CLEARANCE_SHARE * (problem.max_m3 - problem.min_m3)
    coarse = problem.replace(
        simulator=problem.with_simulator(longer).simulator,
        final_min_m3=np.minimum(problem.final_min_m3 + clearance_m3, problem.max_m3),
    )
    margins_m3 = problem.margins_m3.copy()
    margins_m3[0] += clearance_m3
    budget.progress("Searching on longer hydraulic steps")
    search = SimulatedSearch(coarse.with_margins(margins_m3), budget.share(SHARE), quiet=True, confirms=False)
    with suppress(OutOfBudget):
        search.run(rounds=ROUNDS)
    return [] if search.incumbent.found.settings is None else [search.incumbent.found.settings]
