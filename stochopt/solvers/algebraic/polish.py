"""Tuning a schedule's speeds and openings with Ipopt, while it keeps its choice of pumps and valves."""

from formulations.common.arrays import Floats
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from stochopt.engines.ipopt import Ipopt
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.incumbent import Incumbent
from stochopt.solvers.capabilities import POLISH
from stochopt.solvers.contract import Solution, Solver, describe_discrete_settings

# Shares of each range that are kept clear, since the optimum lies on the limits and settings are then rounded.
SAFETIES = (1e-5, 3e-4)
FIRST_SOLVER_SHARE = 0.7  # of the time; the polish has the rest


def polish(stated: MinlpModel, ipopt: Ipopt, settings: Floats, incumbent: Incumbent, budget: Budget) -> bool:
    """Offers the result to the incumbent, and leaves the model as it was. Returns whether Ipopt converged."""
    model = stated.model
    stated.assign(settings)
    held = [
        v
        for part in (model.on, model.starts, model.stops, model.closing_starts)
        for v in part.values()
        if not v.fixed
    ]
    for variable in held:
        variable.fix()
    enveloped = model.envelopes.active
    model.envelopes.deactivate()
    try:
        for safety in SAFETIES:
            model.safety = safety
            converged = ipopt.run(model, budget) is not None
            if not converged and stated.changed_by_user:
                break
            if incumbent.offer(stated.schedule()).run.acceptable or not converged or budget.spent:
                break
    finally:
        model.safety = 0.0
        if enveloped:
            model.envelopes.activate()
        for variable in held:
            variable.unfix()
    return converged


def describe_full_solve(converged: bool) -> str:
    return f"Ipopt {'solved' if converged else 'did not converge on'} the full model for those states of the pumps."


class Polished(Solver):
    """Another solver, and then the polish."""

    _capability = POLISH
    _first: Solver

    def __init__(self, first: Solver) -> None:
        self._first = first
        self._is_the_search = first._is_the_search
        self._ipopt = Ipopt()

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        if not problem.network.adjustable.any():
            return self._first.solve(problem, budget).with_notes(
                "No speed or opening can be adjusted, so there was nothing to polish."
            )
        solution = self._first.solve(problem, budget.share(FIRST_SOLVER_SHARE))
        if solution.settings is None:
            return solution
        problem = problem.with_risk_allocated(simulate(problem, solution.settings).volume_m3[0])
        incumbent = Incumbent(problem, budget)
        before = incumbent.offer(solution.settings).cost
        budget.progress("Ipopt: tuning speeds and openings")
        polish(MinlpModel(problem, envelopes=False), self._ipopt, solution.settings, incumbent, budget)
        note = f"The polish took the cost from {before:,.2f} to {incumbent.cost:,.2f}. {self._ipopt.note}"
        earlier = (text for text in solution.notes if text != describe_discrete_settings())
        return Solution(incumbent.settings, solution.bound, notes=(*earlier, note))
