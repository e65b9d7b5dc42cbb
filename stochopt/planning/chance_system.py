"""What every kind but pumping shares: each is solved for a probability of keeping each limit.

Their chance constraints become deterministic ones within a margin rule's margins for that probability.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from scipy.special import ndtri

from forecasting import JoinedForecast, PredictiveDistribution
from formulations.common.aim import Aim
from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.case import SystemCase
from formulations.common.errors import InputError
from formulations.common.margin_rules import MarginRule, SampleAverageMargins
from formulations.common.risk import SHARED
from formulations.common.spelling import name_option
from stochopt.evaluation.sequential import sample_in_groups
from stochopt.evaluation.statistics import CONFIDENCE, Validation, find_target_reliability, judge_reliability
from stochopt.planning.answer import Answer, Statement, Trial
from stochopt.planning.contract import Method, System
from stochopt.planning.options import Inputs, Progress, SolveOptions
from stochopt.planning.probability_tightening import ProbabilityTightening
from stochopt.planning.system_plan import SystemPlan
from stochopt.runtime.budget import Budget
from stochopt.runtime.parallel import map_in_order

if TYPE_CHECKING:
    from stochopt.planning.formulation import SystemFormulation
    from stochopt.planning.replication import ChooseTail

Kind = TypeVar("Kind", bound=SystemCase)

BATCH_VALUES = 1_000_000  # scenarios times limits, held at once
MIN_BATCH = 10
MAX_BATCH = 5_000
LANES = 8  # each keeps one running tally, so memory does not grow with the samples
ACCEPTED_BAD_LUCK = 0.05  # the chance that a plan which meets its target fails its validation all the same
_FOR_EVERY_KIND = ("alpha", "risk", "samples", "seed", "truth", "time_limit_s", "progress")
SAMPLING = ("scenarios", "cvar")
PLAN_SHARE = 0.5  # of the time, if a table of outages is to follow


def _run_lane(
    trial: Trial, law: Any, batches: Mapping[int, tuple[int, np.random.SeedSequence]]
) -> tuple[Ints, dict[int, tuple[Bools, Floats]]]:
    """The crossings of each limit, and by batch which samples fail and what they cost."""
    tally = np.zeros((), int)
    by_batch = {}
    for batch, (count, seed) in batches.items():
        crossed, cost = trial.run(law, count, np.random.default_rng(seed))
        tally = tally + crossed.sum(axis=0)
        by_batch[batch] = (crossed & (trial.groups == SHARED)).reshape(count, -1).any(axis=1), cost
    return tally, by_batch


class ChanceSystem(System[Kind, Answer]):
    """A system that supplies its cheapest plan for a given probability of keeping each limit.

    Attributes:
        random_limits: How many limits a scenario may cross. Zero if nothing is uncertain.
        unseen: What a validation draws from.
    """

    more_solvers: ClassVar[tuple[str, ...]] = ()
    """Those that it takes beside `solvers`."""

    def __init__(self, case: Kind, inputs: Inputs) -> None:
        super().__init__(case, inputs)
        self.random_limits = 0
        self.unseen: PredictiveDistribution = JoinedForecast([])

    @property
    def unseen_paths(self) -> float:
        return self.unseen.given_paths

    @abstractmethod
    def read_truth(self, truth: object) -> PredictiveDistribution:
        """What is to take the place of `unseen`."""

    def adopt_truth(self, truth: object) -> None:
        if not self.uncertain:
            raise InputError(
                "the case takes everything as certain, so the truth has nothing to change; state an error"
            )
        self.unseen = self.read_truth(truth)

    def bound_on_a_sample(
        self, method: Method, seed: int, choose_tail: "ChooseTail", budget: Budget
    ) -> float:
        """Each limit has its own share of the scenarios, which a joint constraint implies too."""
        rule = SampleAverageMargins("scenarios", method.options.scenarios)
        aim = Aim.at_alpha(rule, self.case.risk)
        shared, *own = (
            1 - choose_tail(alpha, rule.size, self.random_limits) for alpha in (aim.shared, *aim.own.values())
        )
        other = type(self)(self.case, replace(self.inputs, seed=seed))
        aim = replace(aim, shared=shared, own=dict(zip(aim.own, own, strict=True)))
        return other.solve_by_name("scenarios", budget, aim).bound

    @abstractmethod
    def solve(self, solver: str, budget: Budget, aim: Aim | None) -> Answer:
        """The cheapest plan within the margins of that aim, and its `trial`. None asks for that at the mean values."""

    def relax(self, solver: str, budget: Budget) -> Answer:
        """An answer whose bound holds for every plan that meets the chance constraints."""
        return self.solve(solver, budget, Aim.for_proof(self.case.risk))

    @abstractmethod
    def describe_relaxation(self) -> str:
        """What that bound rests on."""

    @abstractmethod
    def build_model(self, aim: Aim | None) -> Statement:
        """The Pyomo model, with the margins of that aim."""

    def evaluate(self, given: object, encoding: str | None) -> Answer:
        """The answer for a plan that a user gives, with whatever it breaks at the mean values."""
        raise self.case.make_refusal("check")

    def knows_solver(self, name: object) -> bool:
        return name in (*self.solvers, *self.more_solvers)

    def name_engine(self, solver: str) -> str:
        """What `solve` is to be given. A sample comes to margins, which the usual solver then keeps."""
        return self.choose_default_solver() if solver in SAMPLING else solver

    def solve_by_name(self, solver: str, budget: Budget, aim: Aim | None) -> Answer:
        return replace(self.solve(self.name_engine(solver), budget, aim), solver=solver)

    def takes_margins(self, method: Method) -> bool:
        return method.name not in SAMPLING

    def count_shared_limits(self) -> int:
        return self.random_limits

    def choose_default_solver(self) -> str:
        return self.solvers[0]

    def with_outages(self, answer: Answer, budget: Budget) -> Answer:
        """The answer with a table of single outages, for a case that takes them."""
        raise self.case.make_refusal("outages")

    @classmethod
    def refuse_unused(cls, case: Kind, given: Mapping[str, Any]) -> None:
        taken = {*_FOR_EVERY_KIND, *case.takes}
        if "history" in taken:
            taken.add("forecast_settings")
        for name, value in given.items():
            if value is not None and value is not False and name not in taken:
                raise case.make_refusal(name)

    @property
    def currency(self) -> str | None:
        return self.case.currency

    @property
    def uncertain(self) -> bool:
        return self.random_limits > 0

    def choose_methods(self, solvers: Sequence[object], options: SolveOptions) -> list[Method]:
        for solver in solvers:
            if solver is not None and not self.knows_solver(solver):
                raise InputError(
                    f"there is no solver {solver!r} for a {self.case.kind} case; "
                    f"choose from {', '.join([*type(self).solvers, *self.more_solvers])}"
                )
        names = [str(solver or self.choose_default_solver()) for solver in solvers]
        if options.sampling_flag and not set(names) & set(SAMPLING):
            raise InputError(f"{options.sampling_flag} belongs to the solvers scenarios and cvar")
        return [
            Method(
                name,
                options,
                rule=SampleAverageMargins(name, options.scenarios) if name in SAMPLING else None,
            )
            for name in names
        ]

    def explain_refusal(self, method: Method) -> str | None:
        return None

    def search(self, method: Method, budget: Budget) -> Answer:
        own_budget = budget.share(PLAN_SHARE) if method.options.outages else budget
        if self.samples:
            answer = ProbabilityTightening(
                self, method.name, method.rule or self.make_margin_rule(None), own_budget
            ).plan()
        else:
            answer = self.solve_by_name(method.name, own_budget, None)
        return self.with_outages(answer, budget) if method.options.outages else answer

    def find_target(self, alpha: float, confidence: float = CONFIDENCE) -> float:
        """So that even the unluckiest limit is likely to pass."""
        assert self.samples
        tested = 1 if self.case.risk.kind == "joint" else self.random_limits
        standard_errors = ndtri((1 + confidence) / 2) + ndtri(1 - ACCEPTED_BAD_LUCK / tested)
        return find_target_reliability(alpha, min(self.samples, self.unseen_paths), standard_errors)

    def validate(
        self,
        found: Answer,
        seed: np.random.SeedSequence,
        samples: int,
        confidence: float = CONFIDENCE,
        progress: Progress | None = None,
        is_round: bool = False,
    ) -> Validation:
        trial = found.trial
        assert trial
        size = int(np.clip(BATCH_VALUES // self.random_limits, MIN_BATCH, MAX_BATCH))
        counts = np.diff([*range(0, samples, size), samples]).tolist()
        seeds = seed.spawn(len(counts))
        by_batch: dict[int, tuple[Bools, Floats]] = {}
        tallies: list[Ints] = []

        run_lane = partial(_run_lane, trial, self.unseen)

        def run(batches: range) -> None:
            lanes = [{k: (counts[k], seeds[k]) for k in batches[lane::LANES]} for lane in range(LANES)]
            for tally, by_sample in map_in_order(run_lane, list(filter(None, lanes)), threads=True):
                tallies.append(tally)
                by_batch.update(by_sample)

        def sum_up(at_confidence: float) -> Validation:
            crossings = np.asarray(sum(tallies))
            failed, cost = map(np.concatenate, zip(*map(by_batch.get, sorted(by_batch)), strict=True))
            solved = cost[~np.isnan(cost)]
            validation = judge_reliability(
                self.case.risk,
                crossings.ravel(),
                np.broadcast_to(trial.groups, crossings.shape).ravel(),
                failed,
                np.nan_to_num(cost, nan=solved.mean() if len(solved) else found.cost or 0.0),
                at_confidence,
                lambda place: trial.limit_name(*map(int, np.unravel_index(place, crossings.shape))),
                self.unseen_paths,
            )
            return replace(validation, unsolved_share=1 - len(solved) / len(cost))

        may_give_up = is_round and self.inputs.samples is None
        return sample_in_groups(counts, run, sum_up, confidence, progress, may_give_up)

    def make_plan(
        self, found: Answer, options: Mapping[str, Any], seconds: float, notes: Sequence[str]
    ) -> SystemPlan:
        return SystemPlan(self.case, self.table_names, found, options, seconds, notes)

    def formulate(
        self, name: str | None, scenarios: int | None, rule: MarginRule | None
    ) -> "SystemFormulation":
        from stochopt.planning.formulation import SystemFormulation

        chosen = name_option("a formulation's name (--solver)", "a formulation's name")
        if name in SAMPLING and name in self.more_solvers and rule is None:
            rule = SampleAverageMargins(name, scenarios)
        elif name or scenarios:
            raise self.case.make_refusal(chosen if name else "scenarios")
        rule = rule or self.make_margin_rule(None)
        return SystemFormulation(
            self, self.build_model(self.choose_first_aim(rule) if self.samples else None), rule
        )
