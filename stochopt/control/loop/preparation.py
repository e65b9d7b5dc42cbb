"""Making a problem ready for closed loop, and saying what controllers leave aside."""

import numpy as np

from formulations.common.errors import InputError
from formulations.common.timeline import DAY_S
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from stochopt.control.loop.epanet_plant import EpanetPlant
from stochopt.control.loop.plant import Plant
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.restricted_modes import RestrictedModes

MAX_CHOICES = 400
RESTRICTED_CHOICES = 100
SAMPLES = 2_000
MAX_RESTRICTED_CHOICES = 10 * MAX_CHOICES  # many zones cannot be cut down to fewer


def require_whole_steps_a_day(case: Case) -> None:
    if DAY_S % case.horizon.step_s:
        raise InputError(
            "in closed loop a day should be a whole number of the case's steps; change step_minutes"
        )


def make_plant(problem: Problem, notes: list[str], fine: bool = False) -> Plant:
    """The simulated plant. A network of very many configurations is cut down to a restricted set of modes."""
    require_whole_steps_a_day(problem.case)
    fine = fine and not problem.case.defined_by_its_step
    if problem.case.epanet:
        return EpanetPlant(problem, notes, fine)
    case = problem.case
    if case.extended_period:
        problem = Problem(case.changed(hydraulic_step_minutes=None)).with_price_risk(problem.price_risk)
    if (choices := problem.choices) > MAX_CHOICES:
        # The case's prices may not be known yet, so the modes are ranked over a cheap, a middling and a dear spell.
        price = 3.0 ** (3 * np.arange(problem.steps) // problem.steps - 1.0)
        ranked = RestrictedModes(
            problem.replace(cost_per_kw=np.outer(price, np.ones(len(problem.network.tariffs)))), Budget()
        )
        problem = ranked.restrict_to(RESTRICTED_CHOICES).replace(cost_per_kw=problem.cost_per_kw)
        if problem.choices > MAX_RESTRICTED_CHOICES:
            raise InputError(
                f"the network has too many separate zones for closed loop: {choices:,} configurations"
            )
    if problem.choices < choices:
        notes.append(
            f"Of the network's {choices:,} configurations, controllers use the {problem.choices} most promising."
        )
    return Plant(problem, case, fine)


def describe_unused_rules(case: Case) -> list[str]:
    notes = []
    if case.rules.level_extremes:
        notes.append("Controllers do not pursue the case's level extremes.")
    if case.rules.count_starts == "cyclic":
        notes.append("Starts are counted as they happen, not as if the horizon repeated.")
    return notes
