"""Making a problem ready for closed loop, and saying what controllers leave aside."""

import itertools

import numpy as np

from formulations.common.arrays import Ints
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.storage_time import describe_lack_of_storage, measure_storage_s
from stochopt.control.loop.epanet_plant import EpanetPlant
from stochopt.control.loop.plant import Plant
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.restricted_modes import RestrictedModes

MAX_CHOICES = 400
RESTRICTED_CHOICES = 100
SAMPLES = 2_000
MAX_TURNOVERS = 10  # of the tanks, in one step
MAX_RESTRICTED_CHOICES = 10 * MAX_CHOICES  # many zones cannot be cut down to fewer


def require_whole_steps_a_day(case: Case) -> None:
    if DAY_S % case.horizon.step_s:
        raise InputError(
            "in closed loop a day should be a whole number of the case's steps; change step_minutes"
        )


def _has_too_many_zones(problem: Problem) -> bool:
    """Each keeps two of its modes at the least."""
    return bool(2 ** sum(len(modes) > 1 for modes in problem.modes) > MAX_RESTRICTED_CHOICES)


def _pick_configurations(problem: Problem) -> Ints:
    """By (choice, zone): the most promising ones, or else some at random, which serve to probe the plant."""
    if _has_too_many_zones(problem):
        sizes = [len(modes) for modes in problem.modes]
        return np.random.default_rng(0).integers(sizes, size=(RESTRICTED_CHOICES, len(sizes))) * (
            np.arange(RESTRICTED_CHOICES)[:, None] > 0
        )
    # The case's prices may not be known yet, so the modes are ranked over a cheap, a middling and a dear spell.
    price = 3.0 ** (3 * np.arange(problem.steps) // problem.steps - 1.0)
    priced = problem.replace(
        cost_per_kw=np.outer(price, np.arange(problem.network.meters) < len(problem.network.tariffs)),
        has_site=False,
    )
    return np.array(list(itertools.product(*RestrictedModes(priced, Budget()).list_kept(RESTRICTED_CHOICES))))


def make_plant(problem: Problem, notes: list[str], fine: bool = False) -> Plant:
    require_whole_steps_a_day(problem.case)
    if (lack := describe_lack_of_storage(problem)) and (
        MAX_TURNOVERS * measure_storage_s(problem) < problem.case.horizon.step_s
    ):
        raise InputError(
            f"{lack}. A controller would only switch all through each step; keep the present level control, "
            f"or try {name_option('--step-minutes', '`case.with_step`')} to compare speeds"
        )
    fine = fine and not problem.case.defined_by_its_step
    if problem.case.epanet:
        return EpanetPlant(problem, notes, fine)
    case = problem.case
    if case.extended_period:
        problem = Problem(case.changed(hydraulic_step_minutes=None)).with_price_risk(problem.price_risk)
    return Plant(
        problem, case, fine, _pick_configurations(problem) if problem.choices > MAX_CHOICES else None
    )


def explain_lack_of_choices(plant: Plant) -> str | None:
    """Why no table over the whole network's configurations can be made, if none can."""
    if plant.lacks_choices and _has_too_many_zones(plant.problem):
        return (
            f"the network has too many separate zones to tabulate: {plant.problem.choices:,} configurations"
        )
    return None


def describe_fewer_choices(plant: Plant, names: list[str]) -> list[str]:
    if not (plant.lacks_choices and names):
        return []
    return [
        f"Of the network's {plant.problem.choices:,} configurations, the {len(plant.choices.settings)} most promising "
        f"are used by {', '.join(names)}."
    ]


def describe_unused_rules(case: Case) -> list[str]:
    notes = []
    if case.rules.level_extremes:
        notes.append("Controllers do not pursue the case's level extremes.")
    if case.rules.count_starts == "cyclic":
        notes.append("Starts are counted as they happen, not as if the horizon repeated.")
    return notes
