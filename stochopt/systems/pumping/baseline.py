"""A plan beside its .inp file's own operation: the saving, and what to say first if there is none."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.errors import join_first_few
from formulations.common.spelling import name_option
from formulations.pumping.problem.problem import Problem

if TYPE_CHECKING:
    from stochopt.evaluation.epanet_replay import EpanetReplay

MAX_BASELINE_FAULTS = 3
MIN_LOSS_SHARE = 1e-4  # of the cost; less is rounding


def list_lasting_faults(violations: Sequence[str]) -> list[str]:
    """Those that other final levels would not mend."""
    return [fault for fault in violations if " ends at " not in fault]


def split_saving(problem: Problem, planned: "EpanetReplay", own: "EpanetReplay") -> dict[str, float] | None:
    """What a plan saves on each part of the cost. None unless both keep the rules and serve alike.

    The difference in each tank's final water is valued in the run that has paid for more of it.
    """
    from stochopt.evaluation.stored_water import value_stored_water

    if list_lasting_faults(own.violations + planned.violations) or planned.serves_less_than(own):
        return None
    assert own.cost is not None and own.energy_cost is not None
    assert planned.cost is not None and planned.energy_cost is not None
    stored = 0.0
    if problem.case.tanks:
        by_plan, by_own = (
            (planned._final_m3 - own._final_m3) * value_stored_water(problem, one._run)
            for one in (planned, own)
        )
        stored = float(np.where(by_plan > 0, by_plan, by_own).sum())
    water = own._water_cost - planned._water_cost
    return {
        "energy": own.energy_cost - planned.energy_cost,
        **({"water": water} if problem.network.water_per_m3.any() else {}),
        "starts": own._start_cost - planned._start_cost,
        "peak": (own.cost - own.energy_cost) - (planned.cost - planned.energy_cost) - water,
        "stored_water": stored,
    }


def suggest_triggers() -> str:
    fix = name_option("run the same command with --solver triggers", 'give solver="triggers"')
    return f"For level rules that are never worse than the file's own, {fix}."


def advise(own: "EpanetReplay", has_plan: bool, loss: str | None, has_tanks: bool) -> str | None:
    """For a schedule that was not found, or that loses that much to the file's controls."""
    if has_plan and loss is None:
        return None
    outcome = "No schedule was found"
    if has_plan:
        valued = "With the stored water valued, this" if has_tanks else "This"
        outcome = f"{valued} plan costs {loss} more than the file's own controls"
    if faults := list_lasting_faults(own.violations):
        return f"{outcome}, and the file's own controls fail too: {join_first_few(faults, MAX_BASELINE_FAULTS, '; ')}."
    if not has_tanks:
        return f"{outcome}."
    return f"{outcome}. {suggest_triggers()}"
