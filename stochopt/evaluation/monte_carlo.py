"""Monte Carlo validation of a schedule on the nonlinear hydraulics, finely stepped."""

from dataclasses import dataclass, replace

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.case.case import Case
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.stated_limits import SIDES
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3
from stochopt.evaluation.statistics import (
    CONFIDENCE,
    MAX_SAMPLES,
    Validation,
    judge_reliability,
)
from stochopt.runtime.parallel import map_in_order

SIMULATED_LINK_SAMPLES = 5_000_000  # links times hydraulic steps times samples
USUAL_EPANET_SUBSTEP_S = 900  # of the fine hydraulics, whose true step is known only with a schedule
BAND_BATCHES = 4


def count_affordable_samples(case: Case) -> int:
    """The most samples by default: fewer under extended-period simulation, but enough for a few dozen failures."""
    substep_s = min(case.hydraulic_step_s, USUAL_EPANET_SUBSTEP_S) if case.epanet else case.hydraulic_step_s
    link_steps = len(case.links) * case.horizon.steps * case.horizon.step_s // substep_s
    affordable = max(round(SIMULATED_LINK_SAMPLES // link_steps, -2), round(30 / (1 - case.risk.alpha)))
    return min(affordable, MAX_SAMPLES) if case.extended_period else MAX_SAMPLES


@dataclass(frozen=True)
class Tally:
    """Of one batch of samples."""

    crossings: Ints
    """By (lower or upper, step, tank)."""
    limit_crossings: Ints
    """By (step, stated limit on a pressure or flow)."""
    failed: int
    faulty: int
    cost: Floats
    volume_m3: Floats


def validate(
    problem: Problem,
    uncertainty: Uncertainty,
    settings: Floats,
    samples: int,
    seed: np.random.SeedSequence,
    confidence: float = CONFIDENCE,
) -> Validation:
    firsts = range(0, samples, uncertainty.batch_size)
    seeds = seed.spawn(len(firsts))
    fine = refine(problem, settings)

    def run(batch: int) -> Tally:
        count = min(uncertainty.batch_size, samples - firsts[batch])
        scenarios = uncertainty.draw(count, np.random.default_rng(seeds[batch]))
        paths = simulate(fine.problem, settings, scenarios, watch_limits=True)
        lowest_m3, highest_m3 = paths.turning_m3
        crossed = np.stack([problem.min_m3 - lowest_m3, highest_m3 - problem.max_m3]) > REPLAY_TOLERANCE_M3
        broken = problem.stated_limits.broken(paths.limit_excess)
        return Tally(
            crossings=crossed.sum(axis=1),
            limit_crossings=broken.sum(axis=0),
            failed=int((crossed.any(axis=(0, 2, 3)) | broken.any(axis=(1, 2))).sum()),
            faulty=int(paths.faulty.sum()),
            cost=paths.cost,
            volume_m3=paths.volume_m3 if batch < BAND_BATCHES else paths.volume_m3[:0].copy(),
        )

    return sum_up_tallies(
        problem, map_in_order(run, range(len(firsts)), threads=True), fine.substep_s, confidence
    )


def _name_weakest_level(problem: Problem, crossings: Ints) -> str:
    side, step, tank = (int(index) for index in np.unravel_index(crossings.argmax(), crossings.shape))
    return f"{SIDES[side]} limit of {problem.case.tanks[tank].id} at {problem.label(step + 1)}"


def _name_weakest_stated_limit(problem: Problem, crossings: Ints) -> str:
    step, limit = (int(index) for index in np.unravel_index(crossings.argmax(), crossings.shape))
    return f"{problem.stated_limits.names[limit]} in the step from {problem.label(step)}"


def sum_up_tallies(
    problem: Problem, tallies: list[Tally], substep_s: float, confidence: float = CONFIDENCE
) -> Validation:
    risk = problem.case.risk
    of_levels = np.sum([tally.crossings for tally in tallies], axis=0)
    of_limits = np.sum([tally.limit_crossings for tally in tallies], axis=0)
    level_is_weakest = bool(of_levels.max() >= of_limits.max(initial=0))
    weakest = (
        _name_weakest_level(problem, of_levels)
        if level_is_weakest
        else _name_weakest_stated_limit(problem, of_limits)
    )
    crossings = np.r_[of_levels.ravel(), of_limits.ravel()]
    cost = np.concatenate([tally.cost for tally in tallies])
    band_m3 = np.quantile(
        np.vstack([tally.volume_m3 for tally in tallies]), [1 - risk.alpha, risk.alpha], axis=0
    )
    return replace(
        judge_reliability(risk, crossings, sum(tally.failed for tally in tallies), cost, confidence, weakest),
        hydraulic_fault_share=sum(tally.faulty for tally in tallies) / len(cost),
        band_m=problem.network.level_m(band_m3),
        substep_s=substep_s,
        _level_is_weakest=level_is_weakest,
    )
