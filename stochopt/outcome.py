"""What comes of running a solver: its schedule as the evaluator sees it, or why there is none."""

import math
from dataclasses import dataclass, replace

from formulations.compiled import clock_s
from formulations.pumping.problem import Problem
from stochopt.budget import Budget
from stochopt.diagnosis import Diagnosis, diagnose
from stochopt.near_miss import near_miss
from stochopt.simulation.monte_carlo import Validation
from stochopt.simulation.replay import Replay, replay
from stochopt.solvers.contract import Solution, Solver, schedule_fault

DIAGNOSIS_S = 10.0


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    """With the margins that were used."""
    solution: Solution
    run: Replay | None = None
    validation: Validation | None = None
    diagnosis: Diagnosis | None = None
    notes: tuple[str, ...] = ()

    @property
    def infeasible(self) -> bool:
        return self.run is None and self.solution.bound == math.inf

    @property
    def ruled_out(self) -> bool:
        """Whether the problem, or at least the solver's approximation of it, has no schedule."""
        return self.infeasible or (self.run is None and self.solution.approximate_bound == math.inf)

    def noting(self, note: str) -> "Outcome":
        return replace(self, notes=(*self.notes, note))


def outcome_of(problem: Problem, solution: Solution) -> Outcome:
    """A schedule that the evaluator does not accept is dropped, whichever solver it came from."""
    if solution.settings is None:
        return Outcome(problem, solution)
    if fault := schedule_fault(problem, solution):
        return Outcome(problem, Solution(None, notes=solution.notes)).noting(
            f"The solver's answer was dropped: {fault}."
        )
    if solution.boundaries_s is not None:
        problem = problem.retimed(solution.boundaries_s)
    return Outcome(problem, solution, replay(problem, solution.settings))


def solved(problem: Problem, solver: Solver, budget: Budget) -> Outcome:
    if (problem.low_m3 > problem.high_m3).any():
        return Outcome(problem, Solution(None, math.inf))
    return outcome_of(problem, solver.solve(problem, budget))


def overtime(budget: Budget) -> Budget:
    """Explaining a failure is worth a few seconds past the limit."""
    return replace(budget, deadline_s=clock_s() + DIAGNOSIS_S, node_limit=math.inf)


def explained(outcome: Outcome, budget: Budget) -> Outcome:
    if outcome.run is None and outcome.solution.nearest is not None:
        return replace(outcome, diagnosis=near_miss(outcome.problem, outcome.solution.nearest))
    if not outcome.ruled_out:
        return outcome
    budget.progress("Looking for the cause")
    diagnosis = diagnose(outcome.problem, overtime(budget))
    if outcome.infeasible:
        unknown = Diagnosis("No schedule keeps the limits; the place where they fail was not found in time.")
        return replace(outcome, diagnosis=diagnosis or unknown)
    return replace(outcome, diagnosis=diagnosis).noting(
        "The solver's own model has no schedule. That is no proof for the case."
    )


def plan_without_risk(problem: Problem, solver: Solver, budget: Budget) -> Outcome:
    return explained(solved(problem, solver, budget), budget)
