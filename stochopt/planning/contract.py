"""What each kind of case supplies. Tasks, tightening, comparison, files and the command line are shared."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from formulations.common.aim import Aim
from formulations.common.errors import InputError
from formulations.common.margin_rules import MarginRule, name_rule
from formulations.common.risk import Limit, find_highest_alpha, require_known_limits
from formulations.common.spelling import name_option
from formulations.common.streams import Stream
from formulations.kinds import AnyCase
from stochopt.evaluation.statistics import CONFIDENCE, MAX_SAMPLES, Validation, choose_sample_count
from stochopt.planning.finding import Found
from stochopt.planning.inputs import with_risk
from stochopt.planning.margin_choice import resolve_margin_rule
from stochopt.planning.options import Inputs, Progress, SolveOptions
from stochopt.planning.plan import BasePlan, declare_files
from stochopt.planning.truth import TRUTH_NOTE, describe_truth
from stochopt.runtime.budget import Budget

if TYPE_CHECKING:
    from stochopt.planning.formulation import BaseFormulation
    from stochopt.planning.replication import ChooseTail
    from stochopt.solvers.contract import Solver

Kind = TypeVar("Kind", bound=AnyCase)
NOTHING_UNCERTAIN_NOTE = "Nothing is uncertain (no history, no stated error), so alpha has no effect."


@dataclass(frozen=True)
class Method:
    """A solver, with the options that it is to run under."""

    name: str
    options: SolveOptions
    solver: "Solver | None" = None
    """The object, for a kind whose solvers are plug-ins."""
    rule: MarginRule | None = None
    """If the user has named one."""
    label: str = ""
    """In a comparison of several margin rules, the name with the rule's."""
    is_default: bool = False
    """Whether the user has left the choice of the solver to the kind."""


class System(ABC, Generic[Kind, Found]):
    """A case made ready to solve: its data brought in, and its uncertainty modelled.

    Attributes:
        case: With the risk that was asked for, and the prices and mean flows of the inputs.
        inputs: Only what the kind takes; the rest has been refused.
        notes: What the user should know of how the inputs were taken.
    """

    solvers: tuple[str, ...]
    """Those that `compare` runs by default."""
    table_names: ClassVar[tuple[str, ...]]
    """Every table that a plan may have."""
    recorded_options: ClassVar[tuple[str, ...]] = ()
    """The fields of SolveOptions that a solved plan records, beside the time limit."""

    def __init__(self, case: Kind, inputs: Inputs) -> None:
        self.case = case
        self.inputs = inputs
        self.notes: list[str] = []

    @classmethod
    def list_file_names(cls) -> Iterable[str]:
        """All that a plan of this kind may write."""
        return declare_files(cls.table_names, {})

    @classmethod
    @abstractmethod
    def refuse_unused(cls, case: Kind, given: Mapping[str, Any]) -> None:
        """Raise InputError for the first input or option that is set, and that the case does not take."""

    @property
    @abstractmethod
    def currency(self) -> str | None: ...

    @property
    @abstractmethod
    def uncertain(self) -> bool:
        """Whether anything random can make a plan cross a limit."""

    @property
    @abstractmethod
    def unseen_paths(self) -> float:
        """How many of a forecast's given paths are kept from the margins, for validation."""

    @abstractmethod
    def adopt_truth(self, truth: object) -> None:
        """Have validations draw from it from now on."""

    @abstractmethod
    def bound_on_a_sample(
        self, method: Method, seed: int, choose_tail: "ChooseTail", budget: Budget
    ) -> float:
        """The solver's bound for a fresh sample average approximation of the chance constraints."""

    @abstractmethod
    def list_limits(self) -> Collection[Limit]:
        """Every limit that may have an alpha of its own."""

    @abstractmethod
    def get_margin_axes(self) -> tuple[int, Sequence[str]]:
        """The number of steps and the ids by which an array of margins is laid out."""

    @abstractmethod
    def count_shared_limits(self) -> int:
        """How many limits and steps share the case's alpha."""

    @abstractmethod
    def find_target(self, alpha: float, confidence: float = CONFIDENCE) -> float:
        """The probability to aim at, for a validation at that confidence to be likely to show alpha."""

    @abstractmethod
    def choose_methods(self, solvers: Sequence[object], options: SolveOptions) -> list[Method]:
        """A method for each solver that the user gave. None stands for the kind's own choice."""

    @abstractmethod
    def explain_refusal(self, method: Method) -> str | None:
        """Why that method cannot take this case, if it cannot."""

    @abstractmethod
    def search(self, method: Method, budget: Budget) -> Found:
        """The cheapest plan found. Under uncertainty its constraints are tightened until it holds."""

    @abstractmethod
    def validate(
        self,
        found: Found,
        seed: np.random.SeedSequence,
        samples: int,
        confidence: float = CONFIDENCE,
        progress: Progress | None = None,
        is_round: bool = False,
    ) -> Validation:
        """Run a plan on that many random scenarios, or on fewer where they are costly and the verdict is clear.

        A round of tightening also ends early if the plan is not going to hold.
        """

    @abstractmethod
    def make_plan(
        self, found: Found, options: Mapping[str, Any], seconds: float, notes: Sequence[str]
    ) -> BasePlan:
        """The result for the user. `options` are those to be recorded."""

    @abstractmethod
    def formulate(
        self, name: str | None, scenarios: int | None, rule: MarginRule | None
    ) -> "BaseFormulation[Any, Any]":
        """State the case as a Pyomo model."""

    def takes_margins(self, method: Method) -> bool:
        return True

    def make_margin_rule(self, given: object) -> MarginRule:
        """The rule that a user has given, or with None the case's own."""
        return resolve_margin_rule(
            self.case.risk.margins if given is None else given, *self.get_margin_axes()
        )

    def choose_first_aim(self, rule: MarginRule) -> Aim:
        """A tuned rule aims above alpha. Any other gets alpha itself or, under joint risk, Boole's share of it."""
        risk = self.case.risk
        aim = Aim.at_alpha(rule, risk)
        if aim.tuned:
            own = {limit: self.find_target(alpha) for limit, alpha in aim.own.items()}
            return replace(aim, shared=self.find_target(risk.alpha), own=own)
        if risk.kind == "joint":
            return aim.with_shared(1 - (1 - risk.alpha) / max(self.count_shared_limits(), 1))
        return aim

    def require_support(self, method: Method) -> None:
        """Raise InputError if that method cannot take this case."""
        if reason := self.explain_refusal(method):
            stage = ""
            if method.options.polish:
                stage = f" with {name_option('--polish')}"
            elif method.options.off_grid:
                stage = f" with {name_option('--off-grid')}"
            raise InputError(f"the solver {method.name}{stage} cannot take this case: {reason}")

    def adapt_to_method(self, method: Method) -> "System[Kind, Found]":
        """The system, or a simpler one where the method needs that. Its notes then say so."""
        return self

    def with_workable_step(self, methods: Sequence[Method]) -> Self:
        """The system, or one on shorter steps where the case's own are too long for those. Its notes then say so."""
        return self

    def with_alpha(self, alpha: float) -> Self:
        """The system under another alpha, with the same data and uncertainty."""
        other = copy.copy(self)
        other.case = with_risk(self.case, alpha=alpha)
        vars(other).pop("samples", None)
        other.check_risk()
        return other

    def under_truth(self) -> Self:
        """The system whose validations draw from the truth, if one is given."""
        if self.inputs.truth is None:
            return self
        if self.case.risk.kind == "none":
            raise InputError(
                "without a risk nothing is sampled; to try such a plan on a truth, check it with a risk"
            )
        other = copy.copy(self)
        vars(other).pop("samples", None)
        other.adopt_truth(self.inputs.truth)
        return other

    def count_affordable_samples(self) -> int:
        return MAX_SAMPLES

    @cached_property
    def samples(self) -> int | None:
        """The size of a Monte Carlo validation. None if there is nothing to validate."""
        if self.case.risk.kind == "none" or not self.uncertain:
            return None
        return choose_sample_count(
            self.inputs.samples, find_highest_alpha(self.case.risk), self.count_affordable_samples()
        )

    def check_risk(self) -> None:
        """Raise InputError before any search, if the risk names a wrong limit or the samples cannot show alpha."""
        require_known_limits(self.case.risk, self.list_limits())
        _ = self.samples, self.under_truth().samples

    def describe_unused_rule(self, rule: MarginRule | None) -> list[str]:
        """A note on a margin rule that was named in vain."""
        if rule is None or self.samples:
            return []
        return [f"The plan is made for the mean values, so the margin rule {name_rule(rule)} has no effect."]

    def list_notes(self) -> list[str]:
        """The notes, and what was asked of the risk in vain."""
        if self.case.risk.kind == "none":
            unused = [name for name in ("alpha", "samples") if getattr(self.inputs, name) is not None]
            return [*self.notes, *(f"The risk is none, so {name} has no effect." for name in unused)]
        if self.inputs.truth is not None:
            return [*self.notes, TRUTH_NOTE]
        if not self.uncertain:
            return [*self.notes, NOTHING_UNCERTAIN_NOTE]
        return list(self.notes)

    def record_options(self, **options: Any) -> dict[str, Any]:
        """What a plan needs to be repeated: those options, and Monte Carlo's."""
        truth = {} if self.inputs.truth is None else {"truth": describe_truth(self.inputs.truth)}
        return options | {"samples": self.samples, "seed": self.inputs.seed} | truth

    def validate_on_common_samples(self, found: Found) -> Found:
        """With a validation on samples that depend on the seed alone, and that no margin has been tuned on."""
        judge = self.under_truth()
        if not (judge.samples and found.has_plan):
            return found
        # A close call takes more.
        samples = max(found.validation.samples if found.validation and judge is self else 0, judge.samples)
        seed = Stream.COMMON_SAMPLES.spawn(self.inputs.seed)
        return replace(found, validation=judge.validate(found, seed, samples))


AnySystem = System[Any, Any]
