"""Stating a problem with recourse, and solving it by successive linearisation."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.errors import InputError, require_whole
from formulations.common.limit_errors import LimitErrors, make_standard_error
from formulations.common.margin_rules import GivenMargins, MarginRule, is_tuned
from formulations.common.risk import SHARED, list_own_alphas
from formulations.common.spelling import name_option
from formulations.pumping.chance.limits import FINAL_LIMIT, LEVEL_LIMITS, LimitGroups
from formulations.pumping.chance.scenario_tree import grow_tree
from formulations.pumping.problem.mode_effects import price_violation, tabulate_modes
from formulations.pumping.problem.problem import Problem
from stochopt.engines.registry import make_engine
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.evaluation.statistics import BUFFER_STANDARD_ERRORS, find_target_reliability
from stochopt.runtime.budget import Budget

if TYPE_CHECKING:
    from formulations.pumping.models.affine import AffineModel
    from formulations.pumping.models.recourse import RecourseModel
    from formulations.pumping.models.tree import TreeModel

USUAL_BRANCHING = (3, 3, 3)
MIN_PATHS_A_SCENARIO = 30
MAX_VARIABLES = 150_000
FEW_RESPONSES = 20_000  # up to so many, every zone responds to the errors of every tank
MAX_LINEARISATIONS = 5
SETTLED_GAIN = 1e-3  # of a tank's range: the error of a step's gain that a linearisation may leave
ROUND_SHARE = 0.4  # of the time that is left, for a round that another may follow
NOTABLE_SHORTFALL = 1e-4  # of the smallest tank's range


def choose_aim(problem: Problem, rule: MarginRule, samples: int) -> Aim:
    """There is no tightening loop. A tuned rule aims above alpha, and joint risk is shared by Boole's inequality."""
    risk = problem.case.risk

    def find_target(alpha: float) -> float:
        return find_target_reliability(alpha, samples, BUFFER_STANDARD_ERRORS) if is_tuned(rule) else alpha

    own = {limit: find_target(alpha) for limit, alpha in list_own_alphas(risk).items()}
    limits = (
        problem.steps * int((LimitGroups.of(problem).levels == SHARED).sum()) if risk.kind == "joint" else 1
    )
    return Aim(rule, risk, 1 - (1 - find_target(risk.alpha)) / max(limits, 1), own)


def _choose_price(problem: Problem, given: float | None, reference_fill: Floats) -> float:
    if given is not None and not 0 < given < math.inf:
        raise InputError(f"{name_option('--violation-price')} should be a number above zero (found {given})")
    return given or price_violation(problem, tabulate_modes(problem, range(problem.steps), reference_fill))


def _require_size(variables: int, remedy: str) -> None:
    if variables > MAX_VARIABLES:
        raise InputError(
            f"the model would have {variables:,} variables, and the limit is {MAX_VARIABLES:,}; {remedy}"
        )


def _choose_stages(
    steps: int, branching: Sequence[int] | None, branch_steps: Sequence[int] | None
) -> tuple[list[int], list[int]]:
    if branching is None:
        branching = (
            USUAL_BRANCHING[: steps - 1] if branch_steps is None else USUAL_BRANCHING[:1] * len(branch_steps)
        )
    if not isinstance(branching, Sequence):
        raise InputError(f"branching should be a list of whole numbers, such as [3, 3] (found {branching!r})")
    for count in branching:
        require_whole("each of branching", count, 1)
    if branch_steps is None:
        branch_steps = [round(steps * (stage + 1) / (len(branching) + 1)) for stage in range(len(branching))]
    for step in branch_steps:
        require_whole("each of the branch steps", step, 0)
    if len(branch_steps) != len(branching) or (np.diff([0, *branch_steps, steps]) < 1).any():
        raise InputError(f"each branching needs a step of its own, in rising order from 1 to {steps - 1}")
    return list(branching), list(branch_steps)


def state_tree(
    problem: Problem,
    errors: LimitErrors,
    aim: Aim,
    reference_fill: Floats,
    branching: Sequence[int] | None = None,
    branch_steps: Sequence[int] | None = None,
    whole_steps: bool | None = None,
    violation_price: float | None = None,
) -> "TreeModel":
    """`reference_fill` is by (step, tank). `stochopt.formulate_tree` says what the later arguments are."""
    from formulations.pumping.models.tree import TreeModel, find_node_margins_m3

    branching, branch_steps = _choose_stages(problem.steps, branching, branch_steps)
    if (leaves := math.prod(branching)) > (most := len(errors.paths) // MIN_PATHS_A_SCENARIO):
        raise InputError(
            f"the tree would have {leaves:,} scenarios, and its sample paths allow {most:,}; branch less"
        )
    if problem.switching_rules and whole_steps is False:
        raise InputError("start limits, start costs and run times need whole steps; leave out whole_steps")
    moments = np.cumprod([1, *branching]) @ np.diff([0, *branch_steps, problem.steps])
    _require_size(int(moments) * sum(map(len, problem.modes)), "branch less, or later")
    root = grow_tree(errors.paths, problem.max_m3 - problem.min_m3, branching, branch_steps)
    price = _choose_price(problem, violation_price, reference_fill)
    whole = bool(whole_steps or problem.switching_rules)
    stated = TreeModel(problem, root, find_node_margins_m3(root, errors, aim), price, whole)
    stated.linearise(reference_fill[[moment.step for moment in stated.moments]])
    return stated


def state_affine_rules(
    problem: Problem,
    errors: LimitErrors,
    aim: Aim,
    reference_fill: Floats,
    memory_steps: int | None = None,
    violation_price: float | None = None,
) -> "AffineModel":
    """As `state_tree`, for `stochopt.formulate_affine`."""
    from formulations.pumping.models.affine import AffineModel, mark_supply_paths

    require_whole("memory_steps", memory_steps, 0)
    if isinstance(aim.rule, GivenMargins):
        raise InputError(
            "an affine rule sets its own spread, so its margins are standard deviations, not an array"
        )
    units = [make_standard_error(name, 0) for name in errors.ids]
    level_sds = np.array(
        [
            [aim.find_margins(unit, names)[:, 0, 0] for unit in units]
            for names in (LEVEL_LIMITS, [FINAL_LIMIT] * 2)
        ]
    ).swapaxes(1, 2)
    share_sds = float(aim.apply_rule(units[0], aim.shared).max())
    memory = min(problem.steps if memory_steps is None else memory_steps, problem.steps) if share_sds else 0
    by_zone = np.minimum(np.arange(problem.steps), memory).sum() * np.array(
        [len(modes) for modes in problem.modes]
    )
    answers = mark_supply_paths(problem) | (by_zone.sum() * len(units) <= FEW_RESPONSES)
    loadings = (problem.steps * len(units)) ** 2 // 2
    _require_size(
        int(by_zone @ answers.sum(axis=1)) + loadings,
        f"give a shorter {name_option('--memory-steps')}, or fewer steps",
    )
    price = _choose_price(problem, violation_price, reference_fill)
    stated = AffineModel(problem, errors.covariance, level_sds, share_sds, memory, price, answers)
    stated.linearise(reference_fill)
    return stated


def _measure_linearisation_error(stated: "RecourseModel", fill: Floats, shares: list[Floats]) -> float:
    """The most by which a step's gain changes if it is worked out at the solution's own fills."""
    own = tabulate_modes(stated.problem, [moment.step for moment in stated.moments], fill.clip(0, 1))
    errors = [
        np.einsum("imk,im->ik", np.abs(now.gain - before.gain) + ~now.usable[..., None], share)
        for before, now, share in zip(stated.effects, own, shares, strict=True)
    ]
    return float(np.sum(errors, axis=0).max())


def solve_recourse(stated: "RecourseModel", engine: str, budget: Budget) -> list[str]:
    """Leave the solution in the model's variables, and return notes. Raises InputError if none is found."""
    last = None
    for round_ in range(MAX_LINEARISATIONS):
        budget.progress(f"Solving the model with recourse, round {round_ + 1}")
        result = make_engine(engine).run(stated.model, budget.share(ROUND_SHARE), OPTIMALITY_GAP)
        if result.objective is None and last is None and not budget.spent:
            result = make_engine(engine).run(stated.model, budget, OPTIMALITY_GAP)
        if result.objective is None:
            if last is None:
                cause = (
                    "it is infeasible"
                    if result.bound == math.inf
                    else "raise the time limit, or make it smaller"
                )
                raise InputError(f"no solution of the model with recourse was found; {cause}")
            stated.linearise(*last[0])  # the variables still hold that round's solution
            break
        fill = np.mean(stated.read_fills(), axis=0)
        shares = stated.read_shares()
        last = stated.reference, result, _measure_linearisation_error(stated, fill, shares)
        if last[2] <= SETTLED_GAIN or budget.spent or round_ == MAX_LINEARISATIONS - 1:
            break
        # Later rounds go half way, since a linear programme may swing between plans of nearly equal cost.
        stated.linearise(fill if round_ < 2 else (fill + stated.reference[0]) / 2, shares)
    assert last
    _, result, _ = last
    notes = []
    assert result.objective is not None
    if 10 * OPTIMALITY_GAP < (gap := compute_relative_gap(result.objective, result.bound)) < math.inf:
        notes.append(f"Time ran out with the model's solution {gap:.1%} from its bound.")
    if (shortfall_m3 := stated.model.expected_shortfall_m3()) > NOTABLE_SHORTFALL * stated.range_m3.min():
        notes.append(
            f"The model misses its margins by {shortfall_m3:,.1f} m3 on average, summed over the steps."
        )
    return notes
