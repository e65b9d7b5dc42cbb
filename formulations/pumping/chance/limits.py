"""The limits of a pumping case by name, and how each counts in its reliability."""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Ints
from formulations.common.risk import SHARED, UNCOUNTED, Limit, group_limits
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem

LEVEL_LIMITS = ("min_level", "max_level")
FINAL_LIMIT = "final_level"


def mark_final_rules(case: Case) -> Bools:
    """By (lower or upper, tank): whether the tank has a final-level rule on that side."""
    return np.array(
        [
            [
                tank.final_level == "at_least_initial" or tank.final_min_level_m is not None
                for tank in case.tanks
            ],
            [
                tank.final_level == "at_most_initial" or tank.final_max_level_m is not None
                for tank in case.tanks
            ],
        ]
    )


def list_limits(problem: Problem) -> list[Limit]:
    """Every limit that may have an alpha."""
    tanks = problem.case.tanks
    has_final_rule = np.logical_or(*mark_final_rules(problem.case))
    return [
        *(Limit(tank.id, name) for tank in tanks for name in LEVEL_LIMITS),
        *(Limit(tank.id, FINAL_LIMIT) for tank, has in zip(tanks, has_final_rule, strict=True) if has),
        *problem.stated_limits.keys,
    ]


class LimitGroups(NamedTuple):
    """The result of `group_limits` for each kind of limit."""

    levels: Ints
    """By (lower or upper, tank)."""
    final: Ints
    """Likewise."""
    stated: Ints
    """By stated limit on a pressure or flow."""

    @classmethod
    def of(cls, problem: Problem) -> "LimitGroups":
        case = problem.case
        levels = group_limits(
            case.risk, (Limit(tank.id, name) for name in LEVEL_LIMITS for tank in case.tanks)
        )
        final = group_limits(case.risk, (Limit(tank.id, FINAL_LIMIT) for tank in case.tanks))
        return cls(
            levels.reshape(2, -1),
            np.where(mark_final_rules(case), final, UNCOUNTED),
            group_limits(case.risk, problem.stated_limits.keys),
        )


def mark_shared_levels(problem: Problem) -> Bools:
    """By (lower or upper, tank): the limits that share the case's alpha, and that it does harm to reach."""
    is_harmful = ~problem.safe_at_limit | problem.timed_insets_m3.any(axis=1)
    return np.asarray((LimitGroups.of(problem).levels == SHARED) & is_harmful)
