"""Monte Carlo validation of a schedule on the nonlinear hydraulics, finely stepped."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.risk import SHARED, find_highest_alpha
from formulations.pumping.case.case import Case
from formulations.pumping.chance.limits import LimitGroups
from formulations.pumping.chance.service_days import ServiceDays, has_rule_of_service
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import Scenarios, Trajectories, simulate
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.stated_limits import SIDES
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3
from stochopt.evaluation.screening import PILOT_SAMPLES, Screen
from stochopt.evaluation.sequential import sample_in_groups
from stochopt.evaluation.statistics import (
    CONFIDENCE,
    MAX_SAMPLES,
    Validation,
    estimate_cvar,
    judge_reliability,
)
from stochopt.runtime.parallel import map_in_order

SIMULATED_LINK_SAMPLES = 5_000_000  # links times hydraulic steps times samples
STEADY_LINK_SAMPLES = 80_000_000  # likewise, with one steady state a step
USUAL_EPANET_SUBSTEP_S = 900  # of the fine hydraulics, whose true step is known only with a schedule
BAND_BATCHES = 4
MIN_BAND_SAMPLES = 1_000
EPANET_BATCHES_AT_ONCE = 4


def count_affordable_samples(case: Case) -> int:
    """The most samples by default: fewer where each is costly, but enough for a few dozen failures."""
    substep_s = min(case.hydraulic_step_s, USUAL_EPANET_SUBSTEP_S) if case.epanet else case.hydraulic_step_s
    link_steps = len(case.links) * case.horizon.steps * case.horizon.step_s // substep_s
    link_samples = SIMULATED_LINK_SAMPLES if case.extended_period else STEADY_LINK_SAMPLES
    affordable = max(round(link_samples // link_steps, -2), round(30 / (1 - find_highest_alpha(case.risk))))
    return min(affordable, MAX_SAMPLES)


@dataclass(frozen=True)
class Tally:
    """Of one batch of samples."""

    crossings: Ints
    """By limit and step, in the order of `_lay_out`."""
    failed: Bools
    faulty: int
    out_of_service: int
    cost: Floats
    volume_m3: Floats


def _lay_out(levels: np.ndarray, stated: np.ndarray, final: np.ndarray) -> np.ndarray:
    """A row a sample, from arrays by (sample, side, step, tank), (sample, step, limit) and (sample, side, tank)."""
    return np.hstack([part.reshape(len(part), part[0].size) for part in (levels, stated, final)])


def _lay_out_groups(problem: Problem) -> Ints:
    groups = LimitGroups.of(problem)
    levels = groups.levels[None, :, None].repeat(problem.steps, axis=2)
    return np.asarray(_lay_out(levels, np.tile(groups.stated, (1, problem.steps, 1)), groups.final[None])[0])


def _name_limit(problem: Problem, place: int) -> str:
    """Of a level, a pressure or a flow, by its place in `_lay_out`. The rule of service comes after those."""
    tanks = problem.case.tanks
    if place < 2 * problem.steps * len(tanks):
        side, step, tank = map(int, np.unravel_index(place, (2, problem.steps, len(tanks))))
        return f"{SIDES[side]} limit of {tanks[tank].id} at {problem.label(step + 1)}"
    if place == len(_lay_out_groups(problem)):
        return "rule of service"
    step, limit = divmod(place - 2 * problem.steps * len(tanks), len(problem.stated_limits))
    return f"{problem.stated_limits.names[limit]} in the step from {problem.label(step)}"


def mark_crossings(problem: Problem, turning_m3: Floats) -> Bools:
    """By (sample, lower or upper, step, tank), from the lowest and highest volumes of each step."""
    lowest_m3, highest_m3 = turning_m3
    calendar = problem.calendar
    return (
        np.stack([calendar.floor_m3 - lowest_m3, highest_m3 - calendar.ceiling_m3], axis=1)
        > REPLAY_TOLERANCE_M3
    )


def mark_failures(problem: Problem, levels: Bools, stated: Bools) -> Bools:
    """By sample: whether it crosses any limit that the case's alpha covers."""
    groups = LimitGroups.of(problem)
    of_levels = (levels.any(axis=2) & (groups.levels == SHARED)).any(axis=(1, 2))
    return np.asarray(of_levels | stated[..., groups.stated == SHARED].any(axis=(1, 2)))


def tally_samples(
    problem: Problem,
    levels: Bools,
    stated: Bools,
    faulty: Bools,
    cost: Floats,
    volume_m3: Floats,
    out_of_service: Bools | bool = False,
) -> Tally:
    """Count the crossings of `levels` and of `stated` limits, and the missed final levels. A row is a sample."""
    end_m3 = volume_m3[:, -1]
    missed_m3 = np.stack([problem.final_min_m3 - end_m3, end_m3 - problem.final_max_m3], axis=1)
    crossings = _lay_out(levels, stated, missed_m3 > REPLAY_TOLERANCE_M3).sum(axis=0)
    failed = mark_failures(problem, levels, stated) | out_of_service
    return Tally(crossings, failed, int(faulty.sum()), int(np.sum(out_of_service)), cost, volume_m3)


def validate(
    problem: Problem,
    uncertainty: Uncertainty,
    settings: Floats,
    samples: int,
    seed: np.random.SeedSequence,
    confidence: float = CONFIDENCE,
    progress: Callable[[str], None] | None = None,
    may_stop: bool = False,
    is_round: bool = False,
) -> Validation:
    """With `may_stop`, a round of tightening ends on a plan that is not going to hold, and EPANET's costly samples
    end on any clear verdict.
    """
    firsts = range(0, samples, uncertainty.batch_size)
    counts = np.diff([*firsts, samples]).tolist()
    *seeds, pilot_seed = seed.spawn(len(firsts) + 1)
    fine = refine(problem, settings)
    service = ServiceDays(fine, settings) if has_rule_of_service(problem) else None
    run_samples: Callable[[Scenarios], Trajectories] = partial(
        simulate, fine.problem, settings, watch_limits=True
    )
    if Screen.may_serve(fine, samples) and not uncertainty.listed:
        screen = Screen(fine, settings, uncertainty.draw(PILOT_SAMPLES, np.random.default_rng(pilot_seed)))
        run_samples = screen.simulate if screen.is_of_use else run_samples

    def run(batch: int) -> Tally:
        scenarios = uncertainty.draw(counts[batch], np.random.default_rng(seeds[batch]), firsts[batch])
        paths = run_samples(scenarios)
        levels = mark_crossings(problem, paths.turning_m3)
        stated = problem.stated_limits.broken(paths.limit_excess)
        out_of_service = service.judge(scenarios, paths).broken if service else False
        tally = tally_samples(
            problem, levels, stated, paths.faulty, paths.cost, paths.volume_m3, out_of_service
        )
        return (
            tally
            if batch < BAND_BATCHES or firsts[batch] < MIN_BAND_SAMPLES
            else replace(tally, volume_m3=tally.volume_m3[:0].copy())
        )

    def sum_up(at_confidence: float) -> Validation:
        return sum_up_tallies(
            problem,
            tallies,
            fine.substep_s,
            at_confidence,
            uncertainty.prices is not None,
            uncertainty.given_paths,
        )

    tallies: list[Tally] = []
    is_costly = bool(problem.case.epanet)
    return sample_in_groups(
        counts,
        lambda batches: tallies.extend(map_in_order(run, batches, threads=True)),
        sum_up,
        confidence,
        progress,
        may_give_up=may_stop and is_round,
        may_decide=may_stop and is_costly,
        group=EPANET_BATCHES_AT_ONCE if is_costly else None,
    )


def sum_up_tallies(
    problem: Problem,
    tallies: list[Tally],
    substep_s: float,
    confidence: float = CONFIDENCE,
    with_cvar: bool = False,
    given_paths: float = math.inf,
) -> Validation:
    risk = problem.case.risk
    groups = _lay_out_groups(problem)
    crossings = np.sum([tally.crossings for tally in tallies], axis=0)
    out_of_service = sum(tally.out_of_service for tally in tallies)
    shared = np.where(groups == SHARED, crossings, 0)
    of_levels, of_others = (part.max(initial=0) for part in np.split(shared, [2 * problem.low_m3.size]))
    failed = np.concatenate([tally.failed for tally in tallies])
    cost = np.concatenate([tally.cost for tally in tallies])
    band_m3 = np.quantile(
        np.vstack([tally.volume_m3 for tally in tallies]), [1 - risk.alpha, risk.alpha], axis=0
    )
    if has_rule_of_service(problem):  # one limit more, for the whole horizon
        crossings, groups = np.r_[crossings, out_of_service], np.r_[groups, SHARED]
    return replace(
        judge_reliability(
            risk, crossings, groups, failed, cost, confidence, partial(_name_limit, problem), given_paths
        ),
        hydraulic_fault_share=sum(tally.faulty for tally in tallies) / len(cost),
        band_m=problem.network.level_m(band_m3),
        substep_s=substep_s,
        cost_cvar=estimate_cvar(cost, risk.cvar_level, confidence) if with_cvar else None,
        _level_is_weakest=bool(max(of_levels, out_of_service) >= of_others),
        _out_of_service_share=out_of_service / len(cost),
    )
