"""An .inp file's own controls as the result, where no schedule is better and the user has named no solver."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.long_run.demand import LongRunDemand
from formulations.pumping.long_run.setting import LongRunSetting
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.epanet_replay import replay_baseline
from stochopt.runtime.budget import Budget
from stochopt.solvers.contract import Solution
from stochopt.systems.pumping.baseline import (
    MIN_LOSS_SHARE,
    list_lasting_faults,
    split_saving,
    suggest_triggers,
)
from stochopt.systems.pumping.outcome import Outcome, evaluate_solution

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem


# Of the cost. Within this of a tie, the bills decide, and not the stored water's value.
VALUATION_ERROR = 0.01


def _lasts_a_month(problem: Problem) -> bool:
    """Whether the file's controls keep the limits at the mean flows, although they end the horizon low."""
    setting = LongRunSetting(problem, LongRunDemand(problem.case), rough=True)
    trial = setting.run(TriggerTable(), 0 * setting.demand.stress_m3h, 0)
    return bool((setting.limits.measure_slack(trial.days, setting.limits.bare) >= 0).all())


def prefer_own_controls(system: "PumpingSystem", found: Outcome, budget: Budget) -> Outcome:
    """Controls that last need not end at their initial levels. A final level that is stated does bind them."""
    problem = system.problem
    own = replay_baseline(problem)
    ends_are_stated = any(tank.final_level is None for tank in system.case.tanks)
    if (own.violations if ends_are_stated else list_lasting_faults(own.violations)) or problem.path_rules:
        return found
    found = found.with_fine_replay()
    if found.run is None or found.run.epanet is None:
        lack = "No schedule was found"
    elif found.crosses_finely or (found.validation and not found.validation.holds):
        lack = "No schedule was found that keeps the limits"
    else:
        parts = split_saving(problem, found.run.epanet, own) or {}
        saving = sum(parts.values())
        is_paid_less = saving >= parts.get("stored_water", 0.0) - MIN_LOSS_SHARE * abs(own.cost or 0)
        if not parts or saving >= (-VALUATION_ERROR if is_paid_less else VALUATION_ERROR) * abs(
            own.cost or 0
        ):
            return found
        lack = "The best schedule found costs more"
    if own.violations and not _lasts_a_month(problem):
        return found
    usual = evaluate_solution(problem, Solution(np.zeros(problem.in_service.shape), _triggers=TriggerTable()))
    assert usual.run
    usual = replace(usual, run=replace(usual.run, violations=())).with_fine_replay()
    if not usual.crosses_finely:
        usual = system.validate_once(usual, budget)
    if usual.crosses_finely or (usual.validation and not usual.validation.holds):
        return found
    advice = f" {suggest_triggers()}" if system.case.tanks else ""
    ends = (
        [f"Those controls run on, so they keep no final level: {own.violations[0]}."]
        if own.violations
        else []
    )
    cause = [found.diagnosis.message] if found.diagnosis else []
    headline = f"{lack}, so the file's own controls are the plan.{advice}"
    return replace(usual, headline=headline).with_notes(*ends, *cause)
