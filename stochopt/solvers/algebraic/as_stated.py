"""Solving a Pyomo model of a pumping case as it stands, with whatever a user has added to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from formulations.common.arrays import Floats
from formulations.pumping.models.added import AddedConstraints
from formulations.pumping.models.base import ScheduleModel, TankModel
from formulations.pumping.models.minlp import MinlpModel
from formulations.pumping.models.nlp import NlpModel
from formulations.pumping.models.scenarios import ScenarioModel
from formulations.pumping.problem.problem import Problem
from stochopt.engines.ipopt import Ipopt
from stochopt.engines.registry import IPOPT_NAMES, make_engine
from stochopt.evaluation.replay import Replay, replay
from stochopt.runtime.budget import Budget
from stochopt.solvers.algebraic.incumbent import Incumbent
from stochopt.solvers.algebraic.milp import APPROXIMATE_GAP
from stochopt.solvers.algebraic.minlp import make_nonlinear_engine, solve_nonlinear
from stochopt.solvers.algebraic.nlp import Nlp
from stochopt.solvers.algebraic.no_good_cuts import solve_with_cuts
from stochopt.solvers.algebraic.polish import describe_full_solve, polish
from stochopt.solvers.algebraic.scenarios import SampledIncumbent
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.contract import Solution, Solver

MAX_NAMED_CONSTRAINTS = 4


class ModelSolver(Solver):
    """`terms` are those added to the objective. `restate` gives the model a problem's margins, and returns that."""

    def __init__(
        self,
        stated: TankModel,
        engine: str | None,
        added: AddedConstraints,
        terms: Any,
        restate: Callable[[Problem], Problem],
    ) -> None:
        self._stated = stated
        self._engine = engine
        self._added = added
        self._terms = terms
        self._restate = restate
        self._added_costs: dict[bytes, float] = {}
        self._refused: list[Replay] = []
        self._given: Floats | None = None
        if (
            isinstance(stated, MinlpModel)
            and engine in IPOPT_NAMES
            and all(on.value is not None for on in stated.scheduled_binaries())
        ):
            self._given = stated.schedule()

    @property
    def has_given_states(self) -> bool:
        """Whether Ipopt is to keep the states of the pumps that the variables hold."""
        return self._given is not None

    def add_cost(self, run: Replay) -> Replay:
        amount = self._added_costs.get(run.settings.tobytes(), 0.0)
        return replace(run, cost=run.cost + amount, added_cost=amount)

    def find_nearest(self) -> Replay | None:
        """For want of a plan: the cheapest schedule that broke only added constraints, or the given one."""
        given = None if self._given is None else replay(self._stated.problem, self._given)
        return min(self._refused, key=lambda run: run.cost, default=given)

    def _amend(self, run: Replay) -> Replay:
        # The nonlinear model is exact, so what its engine accepts keeps every constraint.
        is_exact = isinstance(self._stated, MinlpModel) and self._engine not in IPOPT_NAMES
        if is_exact and isinstance(self._terms, float) and not self._terms:
            return run
        power_kw = run.pump_power_kw.sum(axis=1)
        broken, amount = self._added.judge(
            run.settings, power_kw, run.energy_cost, run.link_flow_m3h, self._terms
        )
        self._added_costs[run.settings.tobytes()] = amount
        if len(broken) > MAX_NAMED_CONSTRAINTS:
            broken[MAX_NAMED_CONSTRAINTS:] = [
                f"{len(broken) - MAX_NAMED_CONSTRAINTS} more added constraints are broken"
            ]
        run = replace(self.add_cost(run), violations=() if is_exact else tuple(broken))
        self._refused += [run] * bool(run.violations)
        return run

    def _run_ipopt(self, stated: MinlpModel, incumbent: Incumbent, budget: Budget) -> Solution:
        ipopt = Ipopt(self._engine)
        settings = (
            find_first_solution(stated.problem, budget.renew()).settings
            if self._given is None
            else self._given
        )
        if settings is None:
            return Solution(None)
        source = "those that the variables held" if self.has_given_states else "those of a quick search"
        converged = polish(stated, ipopt, settings, incumbent, budget)
        notes = f"The states of the pumps are {source}.", describe_full_solve(converged), ipopt.note
        return Solution(incumbent.settings, notes=notes)

    def solve(self, problem: Problem, budget: Budget) -> Solution:
        stated, engine = self._stated, self._engine
        problem = self._restate(problem)
        incumbent = Incumbent(problem, budget)
        if isinstance(stated, ScenarioModel):
            incumbent = SampledIncumbent(problem, stated.sample, budget)
        incumbent.amend = self._amend
        if isinstance(stated, NlpModel):
            return Nlp(engine).round_off(stated, incumbent, budget, self._added)
        assert isinstance(stated, ScheduleModel)
        stated.changed_by_user = True
        earlier_cuts = set(stated.model.cuts)
        try:
            if isinstance(stated, MinlpModel) and engine in IPOPT_NAMES:
                return self._run_ipopt(stated, incumbent, budget)
            if isinstance(stated, MinlpModel):
                bound = solve_nonlinear(stated, make_nonlinear_engine(engine or "scip"), incumbent, budget)
            else:
                bound = solve_with_cuts(
                    stated, make_engine(engine or "highs"), incumbent, budget, APPROXIMATE_GAP
                )
        finally:
            for cut in set(stated.model.cuts) - earlier_cuts:  # other margins may allow those schedules
                stated.model.cuts[cut].deactivate()
        return Solution(incumbent.settings, approximate_bound=bound)
