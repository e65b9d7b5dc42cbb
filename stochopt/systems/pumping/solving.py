"""Running a solver until its schedule suits the real system: the tariff's tiers, and the fine hydraulics.

A solver knows one price a step, and holds the levels fixed for a hydraulic step. So it is run at the rates of each
tier that is within reach, and again within margins if its schedule crosses a limit on the fine hydraulics.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from formulations.common.spelling import name_option
from formulations.pumping.chance.backoffs import Backoffs
from formulations.pumping.chance.unavoidable import bound_step_error_m3
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.tiers import estimate_most_kwh, may_change_tier
from stochopt.evaluation.fine_replay import needs_fine_replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.contract import Solution, Solver
from stochopt.systems.pumping.outcome import Outcome, add_diagnosis, evaluate_solution
from stochopt.systems.pumping.own_errors import OwnErrorSearch

Solve = Callable[[Problem, Budget], Solution]

FIRST_SHARE = 0.8  # of the time, where the fine hydraulics may call for another solve
MENDING_SHARE = 0.2  # of the first solve's time limit: the least that each further one gets
MAX_MENDINGS = 4
MENDING_GROWTH = 0.25  # of the margins in each round, since a new schedule has a step error of its own
NARROWER_SHARES = (0.7, 0.4)  # of the margins, if the whole leaves no schedule
MENDED_NOTE = (
    "A cheaper schedule crossed a limit on fine hydraulics, so this one keeps a margin for the time step."
)


def run_solver_once(problem: Problem, solve: Solve, budget: Budget) -> Outcome:
    """On the case's own hydraulic steps. Among tiers, it is the schedule of least true cost, with a bound on that."""
    if (problem.low_m3 > problem.high_m3).any():
        return Outcome(problem, Solution(None, math.inf, _covers_cut_outs=True))
    if not may_change_tier(problem):
        return evaluate_solution(problem, solve(problem, budget))
    most_kwh = estimate_most_kwh(problem)
    tiers = problem.billing.list_tiers(most_kwh)
    outcomes = []
    bounds = []
    for left, tier in zip(range(len(tiers), 0, -1), tiers, strict=True):
        solution = solve(problem.in_tier(tier), budget.share(1 / left).silence())
        if solution.settings is None and solution.bound == math.inf:  # no price changes that
            return evaluate_solution(problem, solution)
        bounds.append(solution.bound)
        outcomes.append(
            evaluate_solution(problem, replace(solution, bound=-math.inf, approximate_bound=-math.inf))
        )
    best = min(outcomes, key=lambda one: (not one.run or bool(one.run.violations), one.cost or 0.0))
    bound = problem.billing.bound_over_tiers(np.array(bounds), most_kwh)
    return replace(best, solution=replace(best.solution, bound=bound))


def _solve_within(problem: Problem, needed: Backoffs, solve: Solve, budget: Budget) -> Outcome | None:
    for share in (1.0, *NARROWER_SHARES):
        backoffs = Backoffs(*(share * part for part in needed))
        margins_m3 = np.maximum(problem.margins_m3, backoffs.find_margins_m3(problem))
        outcome = run_solver_once(
            backoffs.tighten_limits(problem).with_margins(margins_m3), solve, budget.renew()
        )
        if outcome.run or budget.spent:
            break
    return outcome.with_fine_replay() if outcome.run else None


def _mend(problem: Problem, first: Outcome, solve: Solve, budget: Budget, least_s: float) -> Outcome | None:
    """Solve again within the step errors of the schedules so far, until one keeps its limits."""
    outcome: Outcome | None = first
    needed = None
    for round_ in range(MAX_MENDINGS):
        if not (outcome and outcome.run and outcome.fine and outcome.crosses_finely):
            break
        budget.progress("Planning for the fine hydraulics")
        needed = outcome.fine.step_errors.cover(needed or outcome.fine.step_errors)
        grown = Backoffs(*((1 + MENDING_GROWTH * round_) * part for part in needed))
        own_budget = replace(budget.at_least(least_s), _near=outcome.run.settings)
        outcome = _solve_within(problem, grown, solve, own_budget)
    return None if outcome and outcome.crosses_finely else outcome


def solve_for_fine_hydraulics(
    problem: Problem, solve: Solve, budget: Budget, share: float = 1.0, searches_locally: bool = False
) -> Outcome:
    """The first solve gets that share of the time. Its bound stands, since the later ones have fewer schedules.

    Margins that suit one schedule are too wide for some others, which a local search may then find.
    """
    least_s = MENDING_SHARE * share * budget.left_s
    first = run_solver_once(problem, solve, budget.share(share)).with_fine_replay()
    if not (first.run and first.crosses_finely):
        return first
    best = _mend(problem, first, solve, budget, least_s)
    if searches_locally and not (budget.spent or (best and problem.extreme_weights.any())):
        starts = [one.run.settings for one in (best, first) if one and one.run]
        nearby = OwnErrorSearch(problem, starts[0]).run(starts, budget)
        best = min(filter(None, (best, nearby)), key=lambda one: one.cost or 0.0, default=None)
    if best is None:
        return first
    proved = first.solution
    solution = replace(best.solution, bound=proved.bound, approximate_bound=proved.approximate_bound)
    return replace(best, solution=solution).with_notes(MENDED_NOTE)


def solve_at_the_mean(problem: Problem, solver: Solver, budget: Budget) -> Outcome:
    """A plan without risk, or the reason why there is none."""
    share = FIRST_SHARE if needs_fine_replay(problem) else 1.0
    locally = solver._is_the_search and not problem.case.extended_period
    return explain_lack_at_the_mean(
        solve_for_fine_hydraulics(problem, solver.solve, budget, share, locally), budget
    )


def explain_lack_at_the_mean(outcome: Outcome, budget: Budget) -> Outcome:
    """With any diagnosis. A miss that is within the step error proves nothing of the real system."""
    outcome = add_diagnosis(outcome, budget)
    cause = outcome.diagnosis
    if not (outcome.infeasible and cause and cause.tank and cause.shortfall_m3):
        return outcome
    error_m3 = bound_step_error_m3(outcome.problem)
    if error_m3 is None or cause.shortfall_m3 > error_m3[outcome.problem.network.node_index[cause.tank]]:
        return outcome
    fix = name_option("--set hydraulic_step_minutes=N", "hydraulic_step_minutes")
    return replace(outcome, solution=outcome.solution.without_proof()).with_notes(
        f"The case's hydraulic steps have no schedule, but they can misplace as much water as is missing; {fix} "
        "plans on shorter ones."
    )
