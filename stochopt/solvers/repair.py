"""Repairing and improving a schedule with small linear models.

Each round fits the planes about the present schedule, where they are then exact, frees a few steps, and
solves that model with soft level limits. The result takes over if, on the nonlinear hydraulics, it breaks
the limits less, or costs less. More steps are freed whenever that stops helping.
"""

import math

import numpy as np

from formulations.arrays import Bools, Floats
from formulations.compiled import clock_s
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.planes import fit_planes
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.solvers.engines.base import Engine
from stochopt.solvers.incumbent import Incumbent, Verdict

FIRST_FREE_BITS = 24  # the steps first freed can be run in about 2 to this power of ways
ROUND_S = 2.0
GAP = 1e-4
FAILURES_A_SIZE = 3


def _free_steps(verdict: Verdict, count: int, rng: np.random.Generator) -> Bools:
    """Two runs of steps, since pumping moves from one time to another. One leads up to the first breach."""
    steps, first_bad_step = verdict.problem.steps, verdict.run.first_bad_step
    end = int(rng.integers(steps)) if first_bad_step is None or rng.random() < 0.3 else first_bad_step
    free = verdict.run.faulty.copy()
    free[(end - np.arange(count // 2 + 1)) % steps] = True
    rest = np.flatnonzero(~free)
    free[np.roll(rest, int(rng.integers(steps)))[: max(count - int(free.sum()), 0)]] = True
    return free


def _model_about(verdict: Verdict, free: Bools, refused: list[Floats]) -> MilpModel:
    problem, run = verdict.problem, verdict.run
    chosen = problem.modes_of(run.settings)
    wanted = [
        free[:, None] | np.equal.outer(chosen[:, z], np.arange(len(modes)))
        for z, modes in enumerate(problem.modes)
    ]
    stated = MilpModel(problem, fit_planes(problem, run.volume_m3, wanted))
    stated.soften_limits()
    for settings in refused:
        stated.exclude(settings, problem.steps)
    stated.assign(run.settings)
    return stated


def _first_count(problem: Problem) -> int:
    return min(max(round(FIRST_FREE_BITS / math.log2(problem.choices + 1)), 4), problem.steps)


def repair(incumbent: Incumbent, engine: Engine, budget: Budget, enough: float = -np.inf) -> None:
    """Go on until the cost is `enough`, the time is up, or freeing all the steps helps no more."""
    rng, count, failures = np.random.default_rng(0), _first_count(incumbent.problem), 0
    refused: list[Floats] = []
    while (present := incumbent.nearest) and incumbent.cost > enough and not budget.spent:
        budget.progress(
            f"{engine.name}: " + (f"improving on {present.cost:,.2f}" if incumbent.best else "repairing")
        )
        stated = _model_about(present, _free_steps(present, count, rng), refused)

        def hear(stated: MilpModel = stated, present: Verdict = present) -> bool:
            settings = stated.schedule()
            if (
                not np.array_equal(settings, present.run.settings)
                and incumbent.offer(settings) is not incumbent.nearest
            ):
                refused.append(settings)
            return False

        turn, known = budget.at_most(ROUND_S * (1 + failures // FAILURES_A_SIZE)), len(refused)
        if engine.run(stated.model, turn, GAP, warm=True, listener=hear).objective is not None:
            hear()
        if incumbent.nearest is not present:
            failures = 0
            continue
        failures += 1
        whole, finished = count >= present.problem.steps, clock_s() < turn.deadline_s
        if whole and finished and len(refused) == known:
            return
        if not finished:
            count = max(count * 3 // 4, 2)
        elif failures % FAILURES_A_SIZE == 0:
            count = min(count * 3 // 2, present.problem.steps)
        del refused[:-50]
