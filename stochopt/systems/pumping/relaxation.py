"""A relaxation of the chance constraints, whose bound is a bound on every schedule that meets them.

A plan's margins aim above alpha and suit one schedule's errors, so a bound within them proves nothing. The relaxation
has the margins for alpha itself, which a joint constraint implies too, and for the errors that no schedule can avoid.
It has none on pressures and flows. Whatever rests on a sample is given the benefit of the doubt.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.margin_rules import find_least_share
from formulations.common.risk import UNCOUNTED
from formulations.pumping.chance.limits import LEVEL_LIMITS, LimitGroups
from formulations.pumping.chance.unavoidable import UnavoidableErrors
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.own_margins import OwnMargins
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.tiers import may_change_tier
from stochopt.evaluation.gap import describe_error_law
from stochopt.runtime.budget import Budget, OutOfBudget
from stochopt.solvers.bnb.search import FEW_CHOICES
from stochopt.solvers.bnb.strategy import has_whole_tree, make_search
from stochopt.solvers.contract import Solution, Solver
from stochopt.systems.pumping.outcome import Outcome
from stochopt.systems.pumping.solving import run_solver_once

INDIVIDUAL_SHARE = 0.6  # of the time, if the joint constraint is to follow
OWN_LINK_STATES = 10_000_000  # enough to go through a small case, in about a second
JOINT_ROUNDS = 1  # enough to go through a small case; on a large one, more rounds raise the bound but little


def _has_a_tree(problem: Problem) -> bool:
    """Only the tree's proof pass counts lost paths, and only among discrete settings and at one price a step.

    A cut-out absorbs errors, so that a path's are not the same for every schedule.
    """
    is_plain = not (problem.network.adjustable.any() or may_change_tier(problem) or problem.cut_outs)
    return is_plain and has_whole_tree(problem)


def _relax_jointly(problem: Problem, errors: UnavoidableErrors, budget: Budget) -> Outcome:
    """A schedule that meets alpha loses no more paths than this, but for a chance of one in a thousand."""
    share = find_least_share(problem.case.risk.alpha, errors.distinct_paths)
    problem = problem.with_joint_constraint(errors.backoffs.state_joint_constraint(problem, errors, share))
    if (problem.low_m3 > problem.high_m3).any():
        return Outcome(problem, Solution(None, math.inf))
    search = make_search(problem, budget, quiet=True)
    with suppress(OutOfBudget):
        search.run(JOINT_ROUNDS)
    return Outcome(problem, Solution(search.best.settings, search.lower))


def relax_within_own_margins(
    problem: Problem, errors: UnavoidableErrors, uncertainty: Uncertainty, reference: Floats, budget: Budget
) -> Outcome | None:
    """A search whose nodes each have their own parameters' errors too. None where its proof would not hold."""
    moves = uncertainty.list_pooled_moves()
    if not (len(moves) and errors.normal and _has_a_tree(problem) and problem.choices <= FEW_CHOICES):
        return None
    risk = problem.case.risk
    aim = Aim.for_proof(risk)
    relaxed = errors.backoffs.tighten(problem, errors, aim).without_extremes()
    if (relaxed.low_m3 > relaxed.high_m3).any():
        return None
    moves *= ndtri(min([aim.shared, *aim.own.values()]))
    laws = uncertainty.place_parameters(np.vstack([0 * moves[0], moves, -moves]))
    fine = refine(problem, reference)
    counted = (LimitGroups.of(problem).levels != UNCOUNTED) & ~problem.safe_at_limit
    margins = OwnMargins(fine.problem.simulator, laws, aim.find_margins(errors, LEVEL_LIMITS), counted)
    states_a_node = problem.choices * len(laws) * problem.network.links * problem.step_s[0] / fine.substep_s
    budget = replace(
        budget.renew().silence(), node_limit=min(budget.node_limit, OWN_LINK_STATES / states_a_node)
    )
    search = make_search(relaxed.replace(own_margins=margins), budget, quiet=True)
    with suppress(OutOfBudget, ArithmeticError):  # a moved curve may leave some mode without a steady state
        search.run()
    rests_on = f"each level limit kept at {risk.alpha:g}, for each schedule's own errors, {describe_error_law(False)}"
    return Outcome(relaxed, Solution(search.best.settings, search.lower), bound_rests_on=rests_on)


def relax_chance_constraint(
    problem: Problem, errors: UnavoidableErrors, solver: Solver, budget: Budget
) -> Outcome:
    """What a solver makes of the relaxation. It has the words for what its bound rests on."""
    risk = problem.case.risk
    relaxed = errors.backoffs.tighten(problem, errors, Aim.for_proof(risk)).without_extremes()
    jointly = risk.kind == "joint" and solver._is_the_search and _has_a_tree(problem)
    budget = replace(budget.silence(), _wants="bound")
    outcome = run_solver_once(relaxed, solver.solve, budget.share(INDIVIDUAL_SHARE if jointly else 1))
    kept = f"each level limit kept at {risk.alpha:g}"
    sampled = not errors.normal
    if jointly and math.isfinite(outcome.solution.bound):
        joint = _relax_jointly(relaxed, errors, budget.renew())
        if joint.solution.bound > outcome.solution.bound:
            outcome = joint
            kept = f"all level limits kept together at {risk.alpha:g}"
            sampled = True
    law = describe_error_law(sampled)
    return replace(outcome, bound_rests_on=f"{kept}, for the errors that no schedule can avoid, {law}")
