"""What comes of running a solver: its schedule as the evaluator sees it, or why there is none."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from formulations.common.compiled import read_clock_s
from formulations.common.errors import join_first_few
from formulations.pumping.problem.epanet_steps import operate_on_triggers
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.fine_replay import FineReplay, replay_finely
from stochopt.evaluation.gap import contradicts
from stochopt.evaluation.replay import Replay, replay
from stochopt.evaluation.statistics import Validation
from stochopt.evaluation.trigger_replay import replay_triggers
from stochopt.planning.finding import Diagnosis, Finding
from stochopt.runtime.budget import Budget
from stochopt.solvers.contract import Solution, find_schedule_fault, withdraw_bound
from stochopt.systems.pumping.diagnosis import diagnose, diagnose_near_miss

if TYPE_CHECKING:
    from stochopt.evaluation.long_run_figures import LongRun

DIAGNOSIS_S = 10.0


@dataclass(frozen=True)
class Outcome(Finding):
    """A solver's schedule as the evaluator has replayed it, or the reason why there is none."""

    problem: Problem
    """With the margins that were used."""
    solution: Solution
    run: Replay | None = None
    diagnosis: Diagnosis | None = None
    baseline_validation: Validation | None = None
    """That of the file's own controls, on the same samples."""
    long_run: "LongRun | None" = None
    fine: FineReplay | None = None
    headline: str | None = None
    relies_on_stops: bool = False
    """Whether it is validated together with the guards of plan.inp that stop a pump."""

    def __post_init__(self) -> None:
        if self.problem.simulator.is_unstable or (
            self.problem.cut_outs and not self.solution._covers_cut_outs
        ):
            object.__setattr__(self, "solution", self.solution.without_proof())

    def with_fine_replay(self) -> "Outcome":
        """With that of a schedule which the case's own steps accept, unless it has one."""
        if self.fine or self.long_run or self.run is None or self.run.violations:
            return self
        return replace(self, fine=replay_finely(self.problem, self.run.settings))

    @property
    def crosses_finely(self) -> bool:
        return bool(self.fine and self.fine.crossings)

    @property
    def infeasible(self) -> bool:
        return self.run is None and self.solution.bound == math.inf

    @property
    def ruled_out(self) -> bool:
        """Whether the problem, or at least the solver's approximation of it, has no schedule."""
        return self.infeasible or (self.run is None and self.solution.approximate_bound == math.inf)

    @property
    def cost(self) -> float | None:
        return self.run.cost if self.run else None


def _describe_extremes(problem: Problem, run: Replay) -> str:
    level_m = problem.network.level_m(run.volume_m3)
    levels = (
        f"{problem.case.tanks[tank].id} is at {level_m[step, tank]:.2f} m at {problem.label(step + 1)}"
        for step, tank in np.argwhere(problem.extreme_weights).tolist()
    )
    return (
        f"The level extremes may not be reached: {join_first_few(levels, 4)}. Time ran out, or this solver or its last "
        "stage does not pursue them."
    )


def evaluate_solution(problem: Problem, solution: Solution) -> Outcome:
    """A schedule that the evaluator does not accept is dropped, whichever solver it came from."""
    if solution.settings is None:
        return Outcome(problem, solution)
    if solution._triggers:  # the file's own controls may break limits, and are a plan all the same
        problem = operate_on_triggers(problem, solution._triggers)
        return Outcome(problem, solution, replay_triggers(problem))
    if fault := find_schedule_fault(problem, solution):
        return Outcome(problem, Solution(None, notes=solution.notes)).with_notes(
            f"The solver's answer was dropped: {fault}."
        )
    if solution.boundaries_s is not None:
        problem = problem.retime(solution.boundaries_s)
    run = replay(problem, solution.settings)
    if contradicts(solution.bound, run.cost):
        solution = withdraw_bound(solution, run.cost, "The solver")
    if problem.extreme_weights.any() and not solution.extremes_pursued:
        solution = solution.with_notes(_describe_extremes(problem, run))
    return Outcome(problem, solution, run)


def extend_for_diagnosis(budget: Budget) -> Budget:
    """Explaining a failure is worth a few seconds past the limit."""
    return replace(budget, deadline_s=read_clock_s() + DIAGNOSIS_S, node_limit=math.inf)


def add_diagnosis(outcome: Outcome, budget: Budget) -> Outcome:
    if outcome.run is None and outcome.solution.nearest is not None:
        return replace(outcome, diagnosis=diagnose_near_miss(outcome.problem, outcome.solution.nearest))
    if not outcome.ruled_out:
        return outcome
    budget.progress("Looking for the cause")
    diagnosis = diagnose(outcome.problem, extend_for_diagnosis(budget))
    if diagnosis is None and outcome.problem.joint_constraint:
        diagnosis = Diagnosis(
            "Each limit alone can be kept, but no schedule was found that keeps them all together."
        )
        return replace(outcome, diagnosis=diagnosis)
    if outcome.infeasible:
        unknown = Diagnosis("No schedule keeps the limits; the place where they fail was not found in time.")
        return replace(outcome, diagnosis=diagnosis or unknown)
    return replace(outcome, diagnosis=diagnosis).with_notes(
        "The solver's own model has no schedule. That is no proof for the case."
    )
