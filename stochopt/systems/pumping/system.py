"""Pumping as a kind of case: its data brought in, its uncertainty modelled, and its solvers chosen and run."""

import copy
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from formulations.common.arrays import find_first
from formulations.common.errors import InputError, join_first_few
from formulations.common.flows import with_biases_in_the_means
from formulations.common.margin_rules import MarginRule, is_tuned
from formulations.common.prices import PriceRisk
from formulations.common.risk import SHARED, Limit, Risk
from formulations.common.spelling import name_option
from formulations.common.streams import Stream
from formulations.common.timeline import describe_duration
from formulations.pumping.case.case import Case
from formulations.pumping.chance.limits import LimitGroups, list_limits
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.epanet_steps import operate_with_guards
from formulations.pumping.problem.own_operation import Unbalanced, with_damping
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.stability import find_stable_step
from formulations.pumping.problem.storage_time import describe_lack_of_storage
from stochopt.evaluation.guards import list_guards
from stochopt.evaluation.monte_carlo import count_affordable_samples, validate
from stochopt.evaluation.statistics import (
    BUFFER_STANDARD_ERRORS,
    CONFIDENCE,
    Validation,
    find_target_reliability,
)
from stochopt.planning.contract import NOTHING_UNCERTAIN_NOTE, Method, System
from stochopt.planning.inputs import follow_prices
from stochopt.planning.options import Inputs, Progress, SolveOptions
from stochopt.planning.replication import ChooseTail
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.contract import SamplingSolver, Solver, explain_refusal
from stochopt.solvers.off_grid.solver import OffGrid
from stochopt.solvers.registry import COMPARED, resolve_solver
from stochopt.solvers.triggers.solver import Triggers
from stochopt.systems.pumping.inputs import (
    apply_prices,
    require_pumping,
    with_forecast,
    with_uncertain_prices,
)
from stochopt.systems.pumping.joint import JointTightening
from stochopt.systems.pumping.margins import MarginTightening
from stochopt.systems.pumping.outcome import Outcome
from stochopt.systems.pumping.own_controls import prefer_own_controls
from stochopt.systems.pumping.plan import Plan
from stochopt.systems.pumping.recovery import (
    TRIAL_S,
    describe_way_back,
    find_least_grace,
    list_waiting_limits,
    with_grace,
)
from stochopt.systems.pumping.scenarios import ScenarioTightening, bound_on_a_sample
from stochopt.systems.pumping.solving import solve_at_the_mean
from stochopt.systems.pumping.switching_step import find_billed_step_s, find_shorter_step
from stochopt.systems.pumping.triggers import plan_triggers
from stochopt.systems.pumping.truth import model_truth

if TYPE_CHECKING:
    from stochopt.systems.pumping.formulation import Formulation

DEFAULT_SOLVER = "bnb"
DAMPED_NOTE = (
    "EPANET could not balance the network in some run, so the plan and the file's controls both got more trials and "
    "damping. plan.inp has those options."
)


def _describe_lack_of_margins() -> str:
    return f"The plan has no margins; {name_option('--history')} or {name_option('--demand-error')} gives it some."


def _add_stages(name: str, solver: Solver, options: SolveOptions) -> Solver:
    if isinstance(solver, SamplingSolver | Triggers) and (options.polish or options.off_grid):
        raise InputError(
            f"{name_option('--polish')} and {name_option('--off-grid')} work within level margins, "
            f"which {name} does not use; leave them out"
        )
    if options.polish:
        from stochopt.solvers.algebraic.polish import Polished

        solver = Polished(solver)
    return OffGrid(solver) if options.off_grid else solver


class PumpingSystem(System[Case, Outcome]):
    """A network of pumps and tanks, ready to be scheduled.

    Attributes:
        problem: The deterministic problem, on a hydraulic step that is stable.
        uncertainty: None if nothing is random, or the risk is none.
    """

    solvers: tuple[str, ...] = COMPARED
    recorded_options = ("node_limit", "off_grid", "polish", "scenarios")

    def __init__(self, case: Case, inputs: Inputs) -> None:
        case, step_notes = follow_prices(case, inputs.prices)
        self._given_case = case
        case, price_notes = apply_prices(case, inputs.prices, inputs.site)
        case, self.flows, forecast_notes = with_forecast(
            case, inputs.history, inputs.forecast_settings, inputs.forecast
        )
        case, self._prices, history_notes = with_uncertain_prices(
            with_biases_in_the_means(case), inputs.price_history, inputs.prices is not None
        )
        case.require_prices()
        super().__init__(case, inputs)
        self._unrefined: PumpingSystem | None = None
        self._set_problem(Problem(case))
        self.notes += [*price_notes, *step_notes, *forecast_notes, *history_notes]
        self.notes += self.problem.own.notes if self.problem.own else ()
        if lack := describe_lack_of_storage(self.problem):
            self.notes.append(f"{lack}.")
            warnings.warn(self.notes[-1], stacklevel=2)  # before the search, which cannot gain much
        if waiting := list_waiting_limits(self.case):
            self._settle_grace(waiting)
        if stable := find_stable_step(self.problem):
            self._refine(*stable)

    @classmethod
    def list_file_names(cls) -> Iterable[str]:
        return Plan._files

    def _set_problem(self, problem: Problem) -> None:
        self.case = problem.case
        self.problem = problem.with_price_risk(self._draw_price_risk(problem))
        self.uncertainty = None
        if self.case.risk.kind != "none":
            self.uncertainty = self.model_uncertainty().for_planning() or None

    @property
    def unseen_paths(self) -> float:
        return self.uncertainty.unseen.given_paths if self.uncertainty else math.inf

    def adopt_truth(self, truth: object) -> None:
        believed = self.uncertainty.unseen if self.uncertainty else self.model_uncertainty()
        self.uncertainty = model_truth(truth, self.problem, believed) or None
        if self.uncertainty is None:
            raise InputError(
                "nothing is uncertain in the truth, so there is nothing to draw; state an error in it"
            )
        if listed := self.uncertainty.listed:
            self.samples = min(self.inputs.samples or listed, listed)

    def bound_on_a_sample(self, method: Method, seed: int, choose_tail: ChooseTail, budget: Budget) -> float:
        return bound_on_a_sample(self, method.options.scenarios, seed, choose_tail, budget)

    def with_alpha(self, alpha: float) -> Self:
        other = super().with_alpha(alpha)
        other._set_problem(self.problem.replace(case=other.case))
        return other

    def model_uncertainty(self) -> Uncertainty:
        """What is random, whatever the risk."""
        return Uncertainty(self.problem, self.flows, self._prices)

    def _draw_price_risk(self, problem: Problem) -> PriceRisk | None:
        risk = self.case.risk
        if self._prices and problem.market is None:
            raise InputError(
                "the case's prices are uncertain, but every pump has a tariff of its own; remove one"
            )
        if risk.objective == "expected":
            return None
        if self._prices is None:
            fix = f"{name_option('--price-error')} or {name_option('--price-history')}"
            raise InputError(f"the objective cvar needs uncertain prices; give {fix}")
        return PriceRisk.draw(self._prices, risk.cvar_level, Stream.PRICE_RISK.start(self.inputs.seed))

    def _settle_grace(self, waiting: list[int]) -> None:
        """Have those limits hold from the first step at which a plan can keep them, with its margins."""
        case = self.case
        self._set_problem(relaxed := Problem(with_grace(case, dict.fromkeys(waiting, case.horizon.steps))))
        budget = Budget().at_most(TRIAL_S)
        if self.samples and (reference := find_first_solution(relaxed, budget).settings) is not None:
            tightening = self.start_tightening(resolve_solver(DEFAULT_SOLVER)[1], None, budget)
            relaxed = tightening.state_first_problem(reference).without_hydraulic_margins()
        steps = find_least_grace(relaxed, waiting)
        self._set_problem(Problem(with_grace(case, steps)))
        self.notes += describe_way_back(self.case, steps)

    def _refine(self, stable_s: int, tanks: list[str]) -> None:
        """Go over to a stable hydraulic step, and keep the case's own for the methods that cannot."""
        case = self.case
        fault = f"A hydraulic step of {describe_duration(case.hydraulic_step_s)} is unstable at {join_first_few(tanks)}"
        if case.defined_by_its_step:
            self.notes.append(f"{fault}. The case keeps it, and every claim is for that model.")
            return
        self.problem = self.problem.replace(simulator=self.problem.simulator.replace(is_unstable=True))
        unrefined = copy.copy(self)
        unrefined.notes = [*self.notes, f"{fault}, and this method cannot refine it; `solve` with bnb does."]
        self._unrefined = unrefined
        self.notes.append(f"{fault}, so it is refined to {describe_duration(stable_s)}.")
        # The final levels are taken anew, since those of the baseline depend on the step.
        self._set_problem(
            Problem(case.changed(hydraulic_step_minutes=stable_s / 60, tanks=self._given_case.tanks))
        )

    def on_own_steps(self) -> "PumpingSystem":
        """The system on the case's own hydraulic step, for a method that takes one steady state a step."""
        return self._unrefined or self

    def adapt_to_method(self, method: Method) -> "PumpingSystem":
        return self.on_own_steps() if self.explain_refusal(method) else self

    def with_workable_step(self, methods: Sequence[Method]) -> Self:
        if (
            any(method.options.off_grid for method in methods)
            and (priced := self.on_price_steps()) is not self
        ):
            return priced
        only_triggers = all(isinstance(method.solver, Triggers) for method in methods)
        if only_triggers or not (shorter := find_shorter_step(self.problem)):
            return self
        return self._on_step(*shorter)

    def on_price_steps(self) -> Self:
        """On steps within which the price never changes, so that a switch between steps is billed rightly."""
        step_s = find_billed_step_s(self._given_case, self.inputs.prices)
        note = (
            f"The prices change within a step, so free switch times use steps of {describe_duration(step_s)}."
        )
        return self if step_s == self.case.horizon.step_s else self._on_step(step_s, note)

    def _on_step(self, step_s: int, note: str) -> Self:
        try:
            finer = type(self)(self._given_case.with_step(step_s / 60), self.inputs)
        except InputError:  # it would have too many steps
            return self
        finer.notes.append(note)
        return finer

    @classmethod
    def refuse_unused(cls, case: Case, given: Mapping[str, Any]) -> None:
        require_pumping(case)
        if given.get("records") is not None:
            raise InputError("records belong to a frost case; a pumping case takes a history")
        if given.get("outages"):
            raise InputError("outages does not apply to a pumping case; put a pump out of service instead")

    @property
    def currency(self) -> str | None:
        return self.case.tariff.currency

    @property
    def uncertain(self) -> bool:
        return self.uncertainty is not None

    def list_limits(self) -> list[Limit]:
        return list_limits(self.problem)

    def get_margin_axes(self) -> tuple[int, list[str]]:
        return self.problem.steps, [tank.id for tank in self.case.tanks]

    def count_shared_limits(self) -> int:
        groups = LimitGroups.of(self.problem)
        return self.problem.steps * int((groups.levels == SHARED).sum() + (groups.stated == SHARED).sum())

    def find_target(self, alpha: float, confidence: float = CONFIDENCE) -> float:
        assert self.samples
        return find_target_reliability(alpha, min(self.samples, self.unseen_paths), BUFFER_STANDARD_ERRORS)

    def takes_margins(self, method: Method) -> bool:
        return not isinstance(method.solver, SamplingSolver | Triggers)

    def start_tightening(self, solver: Solver, rule: MarginRule | None, budget: Budget) -> MarginTightening:
        """For a solver that takes margins."""
        rule = rule or self.make_margin_rule(None)
        kind = JointTightening if self.case.risk.kind == "joint" and is_tuned(rule) else MarginTightening
        return kind(self, solver, rule, budget)

    def count_affordable_samples(self) -> int:
        return count_affordable_samples(self.case)

    def list_notes(self) -> list[str]:
        notes = super().list_notes()
        if self.case.epanet and self.case.risk.kind != "none" and not self.uncertain:
            notes.append(_describe_lack_of_margins())
        shares = {peak.share for peak in self.problem.billing.peaks}
        if min(shares, default=1) < 1:
            notes.append(
                f"The cost and the bill have the plan's share of the demand charges, {min(shares):.1%}."
            )
        tariff, horizon = self.case.tariff, self.case.horizon
        if (
            not tariff.has_base_prices
            and (free := find_first(tariff.prices_per_kwh(horizon) == 0)) is not None
        ):
            notes.append(f"The tariff has no price of energy for {horizon.label(free)}, so it is free then.")
        if self.case.risk.cvar_level != Risk().cvar_level and self._prices is None:
            notes.append(f"The prices are certain, so {name_option('--cvar-level')} has no effect.")
        return notes

    def choose_methods(self, solvers: Sequence[object], options: SolveOptions) -> list[Method]:
        chosen = [resolve_solver(DEFAULT_SOLVER if given is None else given) for given in solvers]
        if options.sampling_flag and not any(isinstance(solver, SamplingSolver) for _, solver in chosen):
            others = " and ".join(name for name, _ in chosen)
            raise InputError(
                f"{options.sampling_flag} belongs to the solvers scenarios and cvar; "
                f"{others} {'uses' if len(chosen) == 1 else 'use'} level margins"
            )
        return [
            Method(name, options, _add_stages(name, solver, options), is_default=given is None)
            for given, (name, solver) in zip(solvers, chosen, strict=True)
        ]

    def explain_refusal(self, method: Method) -> str | None:
        assert method.solver
        return explain_refusal(method.solver, self.problem)

    def search(self, method: Method, budget: Budget) -> Outcome:
        solver = method.solver
        assert solver
        if isinstance(solver, Triggers):
            return plan_triggers(self, budget)
        system = self
        try:
            found = self._watching_balance()._schedule(method, budget)
        except Unbalanced:
            system = self.with_damping()
            found = system._schedule(method, budget)
        return prefer_own_controls(system, found, budget) if method.is_default and self.case.epanet else found

    def _watching_balance(self) -> Self:
        """The system whose search gives up at an unbalanced run, if damping is still to be tried."""
        if not self.case.epanet or self.case.epanet.damped:
            return self
        other = copy.copy(self)
        other.problem = self.problem.replace(simulator=self.problem.simulator.replace(may_be_damped=True))
        return other

    def with_damping(self) -> Self:
        other = copy.copy(self)
        other._set_problem(Problem(with_damping(self.case.changed(tanks=self._given_case.tanks))))
        return other

    def _schedule(self, method: Method, budget: Budget) -> Outcome:
        solver = method.solver
        assert solver
        if not self.samples:
            return solve_at_the_mean(self.problem, solver, budget)
        if isinstance(solver, SamplingSolver):
            return ScenarioTightening(self, solver, method.options.scenarios, budget).plan()
        return self.start_tightening(solver, method.rule, budget).plan()

    def validate(
        self,
        found: Outcome,
        seed: np.random.SeedSequence,
        samples: int,
        confidence: float = CONFIDENCE,
        progress: Progress | None = None,
        is_round: bool = False,
    ) -> Validation:
        assert self.uncertainty and found.solution.settings is not None
        settings = np.asarray(found.solution.settings, float)
        may_stop = self.inputs.samples is None and not self.uncertainty.listed
        problem = found.problem
        if found.relies_on_stops and found.run and found.run.epanet:
            problem = operate_with_guards(
                problem, [one for one in list_guards(problem, found.run.epanet._run) if not one.speed]
            )
        return validate(
            problem,
            self.uncertainty.unseen,
            settings,
            samples,
            seed,
            confidence,
            progress,
            may_stop,
            is_round,
        )

    def plan_on_nothing(self) -> None:
        """For a schedule that is given: no margin sees any of a forecast's paths, so all of them judge it."""
        if self.uncertainty:
            self.uncertainty = max(
                self.uncertainty.unseen, self.model_uncertainty(), key=lambda one: one.given_paths
            )

    def validate_once(self, found: Outcome, budget: Budget) -> Outcome:
        """With the validation of a schedule that is not to be tightened, if anything is uncertain."""
        if not (self.samples and found.has_plan):
            return found
        budget.progress(f"Simulating {self.samples:,} scenarios")
        (seed,) = np.random.SeedSequence(self.inputs.seed).spawn(1)
        return replace(found, validation=self.validate(found, seed, self.samples, progress=budget.progress))

    def make_plan(
        self, found: Outcome, options: Mapping[str, Any], seconds: float, notes: Sequence[str]
    ) -> Plan:
        if found.long_run:  # its demand is random in any case, and it needs no margins
            notes = [
                note for note in notes if note not in (NOTHING_UNCERTAIN_NOTE, _describe_lack_of_margins())
            ]
        if (model := found.problem.case.epanet) and model.damped:
            notes = [*notes, DAMPED_NOTE]
        return Plan(found, options, seconds, notes, self.uncertainty)

    def formulate(self, name: str | None, scenarios: int | None, rule: MarginRule | None) -> "Formulation":
        from stochopt.systems.pumping.formulation import formulate_pumping

        return formulate_pumping(self.on_own_steps(), name, scenarios, rule)
