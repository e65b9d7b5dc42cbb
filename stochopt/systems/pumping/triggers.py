"""Trigger levels under uncertainty: chosen on sampled days, and validated on fresh ones beside the file's controls."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.pumping.epanet.triggers import TriggerTable
from stochopt.evaluation.monte_carlo import validate
from stochopt.runtime.budget import Budget
from stochopt.solvers.contract import Solution
from stochopt.solvers.triggers.solver import Triggers
from stochopt.systems.pumping.outcome import Outcome, evaluate_solution

if TYPE_CHECKING:
    from stochopt.systems.pumping.system import PumpingSystem

LESS_RELIABLE_NOTE = (
    "On fresh days the trigger levels that were found were less reliable than the file's own controls, so those are "
    "the plan."
)


def plan_triggers(system: "PumpingSystem", solver: Triggers, budget: Budget) -> Outcome:
    problem = system.problem
    uncertainty = system.uncertainty
    assert uncertainty
    solution = solver.solve_for(problem, uncertainty, budget)
    found = system.validate_once(evaluate_solution(problem, solution), budget)
    assert found.validation and solution._triggers and solution.settings is not None
    if not solution._triggers.switches:
        return replace(found, baseline_validation=found.validation)
    own = evaluate_solution(problem, Solution(solution.settings, _triggers=TriggerTable()))
    (seed,) = np.random.SeedSequence(system.inputs.seed).spawn(1)  # the days that `validate_once` drew
    budget.progress("Simulating the same scenarios under the file's controls")
    usual = validate(
        own.problem,
        uncertainty.unseen,
        solution.settings,
        found.validation._draws,
        seed,
        found.validation.confidence,
        budget.progress,
    )
    if found.validation.holds or found.validation.reliability.estimate >= usual.reliability.estimate:
        return replace(found, baseline_validation=usual)
    return replace(own, validation=usual, baseline_validation=usual).with_notes(LESS_RELIABLE_NOTE)
