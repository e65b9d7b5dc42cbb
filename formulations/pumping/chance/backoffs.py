"""The margins that one schedule needs beyond those for the random error of its levels.

    step error        the fine model's volumes less the case's own, at the mean flows
    limit margins     for each stated pressure or flow limit and step, a quantile of how much nearer to it the
                      fine model comes, under random flows and parameters, than the case's own at the mean

Both depend on the schedule, so they are worked out again about each one that fails its validation.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.compiled import map_in_parallel
from formulations.common.limit_errors import LimitErrors
from formulations.common.margin_rules import limit_to_sample
from formulations.common.risk import UNCOUNTED
from formulations.pumping.chance.limits import FINAL_LIMIT, LEVEL_LIMITS, LimitGroups, mark_shared_levels
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import Scenarios, Trajectories, simulate
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.joint import JointConstraint
from formulations.pumping.problem.problem import Problem

FEW_SAMPLES = 200
MANY_SAMPLES = 4_000  # where they are cheap, and the few show a limit to be within
NEAR_MARGINS = 1.5  # so many margins of the plan
JOINT_SHARES = 4  # a first guess at how many separate chances to fail share a joint risk
NOTABLE_SHARE = 0.01  # of a tank's range: by so much the fine hydraulics may miss a final level


class Backoffs(NamedTuple):
    """By the steps of the case."""

    step_error_m3: Floats
    """By (lower or upper, step, tank): how much nearer to that limit the fine model comes. It may be negative."""
    limit_margins: Floats
    """By (step, stated limit), in m or m3/s."""

    def cover(self, other: "Backoffs") -> "Backoffs":
        return Backoffs(*map(np.maximum, self, other))

    def with_limit_margins_times(self, factor: Floats | float) -> "Backoffs":
        return self._replace(limit_margins=factor * self.limit_margins)

    def tighten_limits(self, problem: Problem) -> Problem:
        """The problem within the margins of its pressures and flows."""
        return problem.with_hydraulic_margins(*problem.stated_limits.by_element(self.limit_margins))

    def without_step_error(self) -> "Backoffs":
        return self._replace(step_error_m3=np.zeros_like(self.step_error_m3))

    def state_joint_constraint(
        self, problem: Problem, errors: LimitErrors, probability: float
    ) -> JointConstraint:
        """On the errors' paths, for the level limits that share the case's alpha."""
        shown, stretch = limit_to_sample(probability, errors.distinct_paths)
        may_lose = math.floor((1 - shown) * len(errors.paths) + 1e-9)
        counted, insets_m3 = mark_shared_levels(problem), problem.timed_insets_m3
        limits_m3 = np.array([problem.min_m3, problem.max_m3])
        return JointConstraint(
            stretch * errors.paths, self.step_error_m3, limits_m3, counted, may_lose, insets_m3
        )

    def tighten(self, problem: Problem, errors: LimitErrors, aim: Aim) -> Problem:
        """The problem within these margins, and those of the aim for the random error of the levels."""
        for_final_m3 = aim.find_margins(errors, [FINAL_LIMIT] * 2)[:, -1]
        return self.tighten_limits(problem).with_margins(
            self.find_margins_m3(problem, aim.find_margins(errors, LEVEL_LIMITS), for_final_m3)
        )

    def find_margins_m3(
        self, problem: Problem, random_m3: Floats | float = 0.0, for_final_m3: Floats | float = 0.0
    ) -> Floats:
        """The level margins: the step error, on top of those for the random errors of the levels and the last one."""
        margins_m3 = np.maximum(random_m3 + self.step_error_m3, 0)
        final_error_m3 = self.step_error_m3[:, -1]
        final_rule_m3 = (
            np.array([problem.final_min_m3 - problem.min_m3, problem.max_m3 - problem.final_max_m3])
            - problem.timed_insets_m3[:, -1]
        )
        notable = (final_rule_m3 > 0) & (final_error_m3 > NOTABLE_SHARE * (problem.max_m3 - problem.min_m3))
        has_alpha = LimitGroups.of(problem).final != UNCOUNTED
        final_margin_m3 = np.maximum(for_final_m3 + final_error_m3, 0)
        margins_m3[:, -1] = np.maximum(
            margins_m3[:, -1], np.where(notable | has_alpha, final_rule_m3 + final_margin_m3, 0)
        )
        return np.asarray(margins_m3)


def _maximise_by_case_step(problem: Problem, values: Floats) -> Floats:
    """Along the first axis, the largest of each step of the case. A schedule may switch between those."""
    return np.asarray(np.maximum.reduceat(values, np.flatnonzero(np.diff(problem.case_step, prepend=-1))))


def _sample_limit_margins(
    fine: Problem, settings: Floats, planned: Floats, drawn: list[Scenarios], aim: Aim
) -> Floats:
    """By (step, stated limit), where `planned` is how far beyond each limit the case's own model goes."""
    runs = map_in_parallel(partial(simulate, fine, settings, watch_limits=True), drawn)
    in_force = np.isfinite(planned)
    error = np.where(in_force, np.vstack([run.limit_excess for run in runs]), 0) - np.where(
        in_force, planned, 0
    )
    error = np.nan_to_num(error, posinf=0, neginf=0)
    margins = np.zeros(planned.shape)
    for index, limit in enumerate(fine.stated_limits.keys):
        if probability := aim.probability(limit):
            own = error[..., index]
            # A small sample says little of its own tail, and a normal law too little of a skewed one.
            normal = own.mean(axis=0) + ndtri(probability) * own.std(axis=0)
            margins[:, index] = np.maximum(np.quantile(own, probability, axis=0), normal).clip(0)
    return margins


def _find_limit_margins(
    problem: Problem,
    fine: Problem,
    uncertainty: Uncertainty,
    settings: Floats,
    aim: Aim,
    rng: np.random.Generator,
) -> Floats:
    def sample_margins(count: int) -> Floats:
        batches = max(-(-count // uncertainty.batch_size), 2)
        drawn = [uncertainty.draw(count // batches, rng) for _ in range(batches)]
        return _sample_limit_margins(fine, settings, planned, drawn, aim)

    planned = simulate(problem, settings, watch_limits=True).limit_excess[0]
    in_force = np.isfinite(planned)
    margins = sample_margins(FEW_SAMPLES)
    is_near = problem.stated_limits.broken(planned + NEAR_MARGINS * margins).any()
    if is_near and not problem.case.extended_period:
        margins = sample_margins(MANY_SAMPLES)
    # A limit that this schedule stays clear of gets no margin until some schedule comes near it.
    margins[:, ~problem.stated_limits.broken(planned + margins).any(axis=0)] = 0
    steps = np.arange(problem.steps)
    for column, known in zip(margins.T, in_force.T, strict=True):
        if known.any():  # another schedule may run the pump at other steps
            column[:] = np.interp(steps, steps[known], column[known])
    return np.asarray(margins)


def measure_step_errors(problem: Problem, own: Trajectories, fine: Trajectories) -> Backoffs:
    """How much nearer to each limit a schedule's fine run comes than its run on the case's own steps."""
    lowest_m3, highest_m3 = fine.turning_m3[:, 0]
    step_error_m3 = np.stack([own.volume_m3[0] - lowest_m3, highest_m3 - own.volume_m3[0]], axis=1)
    in_force = np.isfinite(own.limit_excess) & np.isfinite(fine.limit_excess)
    nearer = np.where(in_force, fine.limit_excess, 0) - np.where(in_force, own.limit_excess, 0)
    return Backoffs(
        _maximise_by_case_step(problem, step_error_m3).swapaxes(0, 1),
        _maximise_by_case_step(problem, nearer[0].clip(0)),
    )


def find_backoffs(
    problem: Problem, uncertainty: Uncertainty, settings: Floats, aim: Aim, rng: np.random.Generator
) -> Backoffs:
    """What a schedule needs, to keep its limits on the fine hydraulics with the aim's probabilities."""
    fine = refine(problem, settings).problem
    backoffs = measure_step_errors(problem, simulate(problem, settings), simulate(fine, settings))
    if not len(problem.stated_limits):
        return backoffs
    if problem.case.risk.kind == "joint":
        aim = aim.with_shared(1 - (1 - aim.shared) / JOINT_SHARES)
    margins = _find_limit_margins(problem, fine, uncertainty, settings, aim, rng)
    return backoffs._replace(limit_margins=_maximise_by_case_step(problem, margins))
