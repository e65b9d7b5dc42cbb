"""A user's own model from its equations to its plan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from forecasting import JoinedForecast, PredictiveDistribution
from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.errors import InputError, join_first_few
from formulations.common.margin_rules import GivenMargins
from formulations.common.risk import Limit, group_limits
from formulations.model.case import Model
from formulations.model.equations import Equations
from formulations.model.laws import halve
from formulations.model.policy import ModelPolicy, judge_at_the_mean
from stochopt.engines.other import find_interface
from stochopt.engines.registry import make_local_engine
from stochopt.evaluation.gap import describe_error_law
from stochopt.planning.answer import Answer, Statement, Trial
from stochopt.planning.chance_system import SAMPLING, ChanceSystem
from stochopt.planning.contract import Method
from stochopt.planning.finding import Diagnosis
from stochopt.planning.flow_system import BROKEN_LIMIT
from stochopt.planning.options import Inputs
from stochopt.runtime.budget import Budget
from stochopt.systems.model.decisions import read_decisions
from stochopt.systems.model.planner import ModelPlanner, Planned
from stochopt.systems.model.tables import describe_policy
from stochopt.systems.model.truth import read_true_law

NOT_CONVERGED = (
    "The local solver found no plan. There may be none at this alpha, or it may need other starting values; scip "
    "searches everywhere."
)
SIMULATED_NOTE = (
    "The linearised errors are far from the true ones, so the margins come from simulated errors."
)


class ModelSystem(ChanceSystem[Model]):
    solvers: tuple[str, ...] = ("highs", "ipopt", "scip")
    more_solvers = ("cyipopt", "clarabel", "affine", *SAMPLING)
    table_names = ("schedule", "states", "limits", "responses")
    recorded_options = ("scenarios",)

    def __init__(self, case: Model, inputs: Inputs, left_out: Any = None) -> None:
        super().__init__(case, inputs)
        self.equations = equations = Equations(case, left_out)
        seen, self.unseen = halve(equations.laws)
        self.planner = ModelPlanner(equations, seen, inputs.seed, left_out)
        self.random_limits = len(equations.chance) * bool(equations.parameters)
        self.solvers = tuple(
            dict.fromkeys([self.choose_default_solver(), self.planner.engines.choose(), *SAMPLING])
        )
        self.notes += [note for law in case.random.values() for note in getattr(law, "notes", ())]
        if equations.sense < 0:
            self.notes.append("The objective is maximised, so the cost is its negative.")
        if equations.parameters and (uncounted := equations.limits_at_the_mean):
            self.notes.append(
                f"These limits depend on the outcome, but are not named in chance, and so are kept at the mean "
                f"alone: {join_first_few(uncounted, 8)}."
            )

    def read_truth(self, truth: object) -> PredictiveDistribution:
        return read_true_law(truth, self.case, self.equations, self.unseen)

    def list_limits(self) -> list[Limit]:
        return list(self.planner.uncertainty.groups)

    def get_margin_axes(self) -> tuple[int, Sequence[str]]:
        groups = self.planner.uncertainty.groups
        return max(map(len, groups.values()), default=1), list(dict.fromkeys(limit.id for limit in groups))

    def choose_default_solver(self) -> str:
        equations = self.equations
        if equations.is_adaptive.any():
            return "affine"
        needs_cones = equations.needs_cones and self.case.risk.kind != "none"
        return "clarabel" if needs_cones and not equations.is_integer.any() else self.planner.engines.choose()

    def knows_solver(self, name: object) -> bool:
        return name in (*type(self).solvers, *self.more_solvers) or (
            isinstance(name, str) and bool(find_interface(name))
        )

    def name_engine(self, solver: str) -> str:
        return solver

    def _choose_engine(self, solver: str, aim: Aim | None) -> str:
        if solver == "affine":
            return "highs" if self.equations.is_integer.any() else "clarabel"
        if solver in SAMPLING:
            return self.planner.engines.choose(
                solver == "scenarios" and bool(aim and self.planner.states_a_sample(aim))
            )
        return solver

    def explain_refusal(self, method: Method) -> str | None:
        equations = self.equations
        if method.name == "affine" and not equations.is_adaptive.any():
            return "it has no adaptive decisions; name some in adaptive"
        if method.name == "affine" and isinstance(method.rule, GivenMargins):
            return "its margins go with the responses, and so are no array; give a rule such as sd=2"
        if method.name != "affine" and equations.needs_responses and self.samples:
            return "an equality can hold for every outcome only if decisions adapt; use affine"
        aim = self.choose_first_aim(method.rule) if method.rule and self.samples else None
        return self.planner.engines.explain_refusal(self._choose_engine(method.name, aim))

    def solve(self, solver: str, budget: Budget, aim: Aim | None) -> Answer:
        planner = self.planner
        engine = self._choose_engine(solver, aim)
        budget.progress(f"Solving the model with {engine}")
        if aim is None:
            found = planner.plan_at_the_mean(engine, budget)
        elif planner.uses_cones(engine, aim, solver == "affine"):
            found = planner.plan_within_cones(engine, aim, solver == "affine", budget)
        else:
            found = planner.plan_within_margins(engine, aim, budget)
        answer = self._make_answer(solver, found)
        if planner.engines.is_local(engine):
            answer = answer.with_notes(make_local_engine(engine).note)
            answer = (
                answer
                if found.policy or budget.spent
                else replace(answer, diagnosis=Diagnosis(NOT_CONVERGED))
            )
        if aim and solver != "affine" and self.equations.is_adaptive.any():
            answer = answer.with_notes(
                f"With {solver}, the adaptive decisions are set in advance like the others."
            )
        return answer

    def _has_exact_margins(self, solver: str) -> bool:
        """Whether some margins are kept by every plan that meets the chance constraints."""
        if solver == "affine" or not self.planner.has_constant_errors:
            return self.equations.has_cones and self.planner.uncertainty.law.gaussian
        return True

    def relax(self, solver: str, budget: Budget) -> Answer:
        planner = self.planner
        aim = Aim.for_proof(self.case.risk)
        self._relaxed = "the limits kept at the mean values alone"
        if not self._has_exact_margins(solver):
            found = planner.plan_at_the_mean(self._choose_engine(solver, None), budget)
        else:
            law = describe_error_law(sampled=not planner.uncertainty.law.gaussian)
            among = (
                ", among affine rules"
                if solver == "affine"
                else ", among plans set in advance" * bool(self.case.adaptive)
            )
            self._relaxed = f"each chance constraint kept at {self.case.risk.alpha:g} {law}{among}"
            if solver == "affine" or not planner.has_constant_errors:
                found = planner.plan_within_cones(
                    self._choose_engine("affine", None), aim, solver == "affine", budget
                )
            else:
                found = planner.plan_within_margins("highs", aim, budget)
        if found.policy is None:
            return self._make_answer(solver, found)
        return Answer(solver, self.equations.linearise(found.policy.point).cost, found.bound)

    def describe_relaxation(self) -> str:
        return self._relaxed

    def _make_answer(self, solver: str, found: Planned) -> Answer:
        if found.policy:
            answer = replace(self._evaluate(found.policy, found.margins), solver=solver, bound=found.bound)
            return (
                Answer(solver).with_notes(f"{BROKEN_LIMIT} {answer.violations[0]}.")
                if answer.violations
                else answer
            )
        if found.bound == math.inf:
            message = (
                "The constraints and margins leave no plan. Lower alpha, or test the model without risk."
            )
            return Answer(
                solver,
                bound=math.inf,
                diagnosis=Diagnosis(message if self.samples else "The model is infeasible."),
            )
        return Answer(solver)

    def _evaluate(self, policy: ModelPolicy, margins: Floats | None = None) -> Answer:
        equations, uncertainty = self.equations, self.planner.uncertainty
        cost, slacks, tolerances, broken = judge_at_the_mean(equations, policy.point)
        rows = equations.chance
        limits = {"slack": slacks[rows]}
        trial = None
        if self.samples:
            limits |= {"sd": self.planner.find_errors(policy).sd} | (
                {} if margins is None else {"margin": margins}
            )
            groups = group_limits(self.case.risk, (equations.rows[row].limit for row in rows))
            labels = [equations.rows[row].label for row in rows]
            trial = Trial(partial(policy.try_out, rows, tolerances[rows]), labels.__getitem__, groups)
        answer = Answer(
            "", cost, details={"objective": equations.sense * cost}, trial=trial, violations=tuple(broken)
        )
        answer = describe_policy(
            answer, equations, policy, limits, uncertainty if self.samples else None, self.case.risk.alpha
        )
        return answer.with_notes(*[SIMULATED_NOTE] * (uncertainty.is_misled and margins is not None))

    def evaluate(self, given: object, encoding: str | None) -> Answer:
        equations = self.equations
        point, responses, notes = read_decisions(given, equations, encoding)
        if responses is None and equations.needs_responses and self.samples:
            raise InputError(
                "an equality can hold for every outcome only if decisions adapt; give the whole plan"
            )
        policy, unsolved = self.planner.make_policy(point, responses).settle()
        if unsolved >= 0:
            label = equations.name_block(unsolved)
            raise InputError(
                f"under those decisions, {label} cannot be solved for its states at the mean values"
            )
        # No margin has seen any of the given scenarios, so all of them judge the plan.
        self.unseen = max(self.unseen, JoinedForecast(equations.laws), key=lambda law: law.given_paths)
        return self._evaluate(policy).with_notes(*notes)

    def list_notes(self) -> list[str]:
        if self.case.risk.kind != "none" and not self.uncertain:
            return [
                *self.notes,
                "The model has no random parameter or no chance constraint, so alpha has no effect.",
            ]
        return super().list_notes()

    def build_model(self, aim: Aim | None) -> Statement:
        from stochopt.systems.model.formulation import state_model

        return state_model(self, aim)
