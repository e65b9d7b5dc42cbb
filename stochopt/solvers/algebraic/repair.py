"""Large-neighbourhood search: repairing and improving a schedule with small linear models.

Each round fits the planes about the present schedule, where they are then exact, frees some pumps for some
steps, and solves that model, with soft level limits until they are met. The result takes over if, on the
nonlinear hydraulics, it breaks the limits less, or costs less. More is freed while the models are solved
quickly, and less if not.
"""

import math

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.planes import fit_planes
from stochopt.engines.base import Engine
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.incumbent import Incumbent, Verdict

FIRST_BITS = 20.0  # what is first freed can be run in about 2 to this power of ways
ROUND_S = 1.0
GAP = 2e-4
MAX_REFUSED = 50
ELSEWHERE_CHANCE = 0.3  # that a round works away from the first broken limit, whose cause may lie elsewhere
FAILURES_A_LONGER_ROUND = 10  # each so many in a row give the next models more time
# Factors on the size of the neighbourhood, which keep a round near ROUND_S.
GROWTH_AFTER_QUICK_GAIN = 1.3
GROWTH_AFTER_FAILURE = 1.15
SHRINKAGE_AFTER_TIMEOUT = 0.85
MIN_BITS = 4


def _free_steps(verdict: Verdict, count: int, rng: np.random.Generator) -> Bools:
    """Two runs of steps, since pumping moves from one time to another. One mostly leads up to the first violation."""
    steps = verdict.problem.steps
    first_bad_step = verdict.run.first_bad_step
    end = (
        int(rng.integers(steps))
        if first_bad_step is None or rng.random() < ELSEWHERE_CHANCE
        else first_bad_step
    )
    free = np.zeros(steps, bool)
    free[(end - np.arange(min(count // 2 + 1, steps))) % steps] = True
    free[np.roll(np.flatnonzero(~free), int(rng.integers(steps)))[: max(count - int(free.sum()), 0)]] = True
    return free


def _draw_neighbourhood(verdict: Verdict, bits: float, rng: np.random.Generator) -> list[Bools]:
    """For each zone, by (step, mode): the modes that may be chosen."""
    problem = verdict.problem
    pools = len(verdict.problem.pools)
    whole = bits >= problem.steps * math.log2(problem.choices)
    held = rng.permutation(pools)[: 0 if whole else rng.integers(pools)]
    within_reach = []
    for modes, chosen in zip(problem.modes, problem.find_modes(verdict.run.settings).T, strict=True):
        ways = np.hstack([modes.counts[:, held], modes.shared[:, held]])
        within_reach.append(
            ((ways[chosen, None] == ways).all(axis=2), np.equal.outer(chosen, np.arange(len(modes))))
        )
    bits_a_step = sum(np.log2(reach.sum(axis=1)).mean() for reach, _ in within_reach)
    free = _free_steps(verdict, math.ceil(bits / max(bits_a_step, 0.1)), rng)
    return [
        np.where(free[:, None], reach, same) | verdict.run.faulty[:, None] for reach, same in within_reach
    ]


def _build_model_about(verdict: Verdict, wanted: list[Bools], refused: list[Floats]) -> MilpModel:
    stated = MilpModel(
        verdict.problem, fit_planes(verdict.problem, verdict.run.volume_m3, wanted), verdict.run.volume_m3
    )
    if not verdict.run.acceptable:
        stated.soften_limits()
    for settings in refused:
        stated.exclude(settings, verdict.problem.steps)
    stated.assign(verdict.run.settings)
    return stated


def repair(incumbent: Incumbent, engine: Engine, budget: Budget, enough: float) -> None:
    """Go on until the cost is `enough`, the time is up, or freeing everything helps no more."""
    rng = np.random.default_rng(0)
    bits = FIRST_BITS
    failures = 0
    engine = engine.with_small_model_options()
    refused: list[Floats] = []
    while (present := incumbent.nearest) and incumbent.cost > enough and not budget.spent:
        budget.progress(
            f"{engine.name}: " + (f"improving on {present.cost:,.2f}" if incumbent.best else "repairing")
        )
        wanted = _draw_neighbourhood(present, bits, rng)
        stated = _build_model_about(present, wanted, refused)
        known = len(refused)

        def hear(stated: MilpModel = stated, present: Verdict = present) -> bool:
            settings = stated.schedule()
            tried = (
                present.run.settings,
                *refused,
                *([incumbent.nearest.run.settings] if incumbent.nearest else []),
            )
            if (
                not any(np.array_equal(settings, other) for other in tried)
                and incumbent.offer(settings) is not incumbent.nearest
            ):
                refused.append(settings)
            return False

        turn = budget.at_most(ROUND_S * (1 + failures // FAILURES_A_LONGER_ROUND))
        if engine.run(stated.model, turn, GAP, warm=True, listener=hear).objective is not None:
            hear()
        if incumbent.nearest is not present:
            failures = 0
            bits = bits * (GROWTH_AFTER_QUICK_GAIN if turn.left_s > ROUND_S / 2 else 1)
        elif not turn.spent and len(refused) == known and all(modes.all() for modes in wanted):
            if incumbent.best or any(settings is present.run.settings for settings in refused):
                return
            refused.append(present.run.settings)  # the model cannot see what it breaks
        else:
            failures += 1
            bits = max(bits * (SHRINKAGE_AFTER_TIMEOUT if turn.spent else GROWTH_AFTER_FAILURE), MIN_BITS)
        del refused[:-MAX_REFUSED]
