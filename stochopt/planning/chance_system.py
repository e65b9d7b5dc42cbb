"""What the cascade, routing and frost protection share: each is solved for a probability of keeping each limit.

Their chance constraints become deterministic ones at that probability's quantiles. Tightening raises it.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy.special import ndtri

from formulations.common.arrays import Floats, Ints
from formulations.common.case import SystemCase
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from stochopt.evaluation.statistics import CONFIDENCE, Validation, judge_reliability
from stochopt.planning.answer import Answer
from stochopt.planning.contract import Method, System
from stochopt.planning.options import Inputs, SolveOptions
from stochopt.planning.system_plan import SystemPlan
from stochopt.planning.tightening import CannotTighten, Tightening, find_target_reliability
from stochopt.runtime.budget import Budget
from stochopt.runtime.parallel import map_in_order

if TYPE_CHECKING:
    from stochopt.planning.formulation import SystemFormulation

Kind = TypeVar("Kind", bound=SystemCase)

BATCH_VALUES = 1_000_000  # scenarios times limits, held at once
MIN_BATCH = 10
MAX_BATCH = 5_000
LANES = 8  # each keeps one running tally, so memory does not grow with the samples
SOLVE_SHARE = 0.7  # of the time that is left; the rest is kept for a further round
ACCEPTED_BAD_LUCK = 0.05  # the chance that a plan which meets its target fails its validation all the same
MAX_RISK_FACTOR = 0.9  # a round cuts each limit's risk by a tenth at least, so that the rounds get somewhere
_FOR_EVERY_KIND = ("alpha", "risk", "samples", "seed", "time_limit_s", "progress")
PLAN_SHARE = 0.5  # of the time, if a table of outages is to follow


class ChanceSystem(System[Kind, Answer]):
    """A system that supplies its cheapest plan for a given probability of keeping each limit.

    Attributes:
        random_limits: How many limits a scenario may cross. Zero if nothing is uncertain.
    """

    def __init__(self, case: Kind, inputs: Inputs) -> None:
        super().__init__(case, inputs)
        self.random_limits = 0

    @abstractmethod
    def solve(self, solver: str, budget: Budget, probability: float | None) -> Answer:
        """The cheapest plan that keeps each limit with that probability, and its `trial`.

        None asks for the plan at the mean values. Under joint risk the probability is raised until the plan holds.
        """

    @abstractmethod
    def build_model(self, probability: float | None) -> tuple[Any, Callable[[str, Budget], Answer]]:
        """The Pyomo model, and what solves it as it then stands."""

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
            if solver is not None and solver not in self.solvers:
                raise InputError(
                    f"there is no solver {solver!r} for a {self.case.kind} case; "
                    f"choose from {', '.join(self.solvers)}"
                )
        return [Method(str(solver or self.choose_default_solver()), options) for solver in solvers]

    def explain_refusal(self, method: Method) -> str | None:
        return None

    def search(self, method: Method, budget: Budget) -> Answer:
        own_budget = budget.share(PLAN_SHARE) if method.options.outages else budget
        if self.samples:
            answer = ProbabilityTightening(self, method.name, own_budget).plan()
        else:
            answer = self.solve(method.name, own_budget, None)
        return self.with_outages(answer, budget) if method.options.outages else answer

    def find_target(self, confidence: float = CONFIDENCE) -> float:
        """The probability for each limit at which a validation is likely to pass, even at the unluckiest limit."""
        assert self.samples
        risk = self.case.risk
        tested = 1 if risk.kind == "joint" else self.random_limits
        standard_errors = ndtri((1 + confidence) / 2) + ndtri(1 - ACCEPTED_BAD_LUCK / tested)
        return find_target_reliability(risk.alpha, self.samples, standard_errors)

    def validate(
        self, found: Answer, seed: np.random.SeedSequence, confidence: float = CONFIDENCE
    ) -> Validation:
        trial = found.trial
        assert trial and self.samples
        size = int(np.clip(BATCH_VALUES // self.random_limits, MIN_BATCH, MAX_BATCH))
        counts = np.diff([*range(0, self.samples, size), self.samples]).tolist()
        batches = list(zip(counts, seed.spawn(len(counts)), strict=True))

        def run(lane: int) -> tuple[Ints, int, list[Floats]]:
            tally = np.zeros((), int)
            failed = 0
            costs = []
            for count, own_seed in batches[lane::LANES]:
                crossed, cost = trial.run(count, np.random.default_rng(own_seed))
                tally = tally + crossed.sum(axis=0)
                failed += int(crossed.reshape(count, -1).any(axis=1).sum())
                costs.append(cost)
            return tally, failed, costs

        tallies, failed, costs = zip(*map_in_order(run, range(LANES), threads=True), strict=True)
        crossings = np.asarray(sum(tallies))
        weakest = trial.limit_name(*map(int, np.unravel_index(crossings.argmax(), crossings.shape)))
        return judge_reliability(
            self.case.risk, crossings, sum(failed), np.concatenate([*chain(*costs)]), confidence, weakest
        )

    def make_plan(
        self, found: Answer, options: Mapping[str, Any], seconds: float, notes: Sequence[str]
    ) -> SystemPlan:
        return SystemPlan(self.case, self.table_names, found, options, seconds, notes)

    def formulate(self, name: str | None, scenarios: int | None) -> "SystemFormulation":
        from stochopt.planning.formulation import SystemFormulation

        chosen = name_option("a formulation's name (--solver)", "a formulation's name")
        self.refuse_unused(self.case, {chosen: name, "scenarios": scenarios})
        return SystemFormulation(self, *self.build_model(self.find_target() if self.samples else None))


class ProbabilityTightening(Tightening[Answer]):
    """Tightens by raising the probability with which each limit is to be kept."""

    max_rounds = 8

    def __init__(self, system: ChanceSystem[Any], solver: str, budget: Budget) -> None:
        super().__init__(system, budget)
        self._solve = partial(system.solve, solver)
        self._find_target = system.find_target
        self._probability = system.find_target()

    def plan(self) -> Answer:
        budget = self._budget
        answer = self._solve(budget.share(SOLVE_SHARE), self._probability)
        # Only the margins for alpha itself can prove anything, however little time is left.
        if answer.infeasible or (not answer.has_plan and not budget.spent):
            self._probability = self._alpha
            answer = self._solve(budget, self._probability)
        return self._tighten_until_it_holds(answer) if answer.has_plan else answer

    def _tighten(self, found: Answer, validation: Validation) -> Answer:
        # The logarithm of a reliability is about proportional to the risk that each limit is given.
        wanted = math.log(self._find_target((1 + validation.confidence) / 2))
        reached = math.log(np.clip(validation.reliability.estimate, 1 / self._samples, 1 - 1e-12))
        factor = min(wanted / reached, MAX_RISK_FACTOR)
        risk = 1 - self._probability
        for tried in (factor, factor**0.75, factor**0.5):  # a smaller cut, if the whole one leaves no plan
            self._probability = 1 - risk * tried
            tighter = self._solve(self._budget.share(SOLVE_SHARE), self._probability)
            if tighter.has_plan:
                return tighter
            if self._budget.spent:
                break
        cause = f" {tighter.diagnosis.message}" if tighter.diagnosis else ""
        raise CannotTighten(f"No plan was found within wider margins.{cause}")

    def _describe_rounds(self, rounds: int) -> list[str]:
        return [f"The margins were widened {rounds} time(s), to {self._probability:.6g} for each limit."]
