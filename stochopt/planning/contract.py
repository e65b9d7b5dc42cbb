"""What each kind of case supplies. Tasks, tightening, comparison, files and the command line are shared."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.kinds import AnyCase
from stochopt.evaluation.statistics import CONFIDENCE, MAX_SAMPLES, Validation, choose_sample_count
from stochopt.planning.finding import Found
from stochopt.planning.options import Inputs, SolveOptions
from stochopt.planning.plan import BasePlan
from stochopt.runtime.budget import Budget

if TYPE_CHECKING:
    from stochopt.planning.formulation import BaseFormulation
    from stochopt.solvers.contract import Solver

Kind = TypeVar("Kind", bound=AnyCase)


@dataclass(frozen=True)
class Method:
    """A solver, with the options that it is to run under."""

    name: str
    options: SolveOptions
    solver: "Solver | None" = None
    """The object, for a kind whose solvers are plug-ins."""


class System(ABC, Generic[Kind, Found]):
    """A case made ready to solve: its data brought in, and its uncertainty modelled.

    Attributes:
        case: With the risk that was asked for, and the prices and mean flows of the inputs.
        inputs: Only what the kind takes; the rest has been refused.
        notes: What the user should know of how the inputs were taken.
    """

    solvers: ClassVar[tuple[str, ...]]
    """Those that `compare` runs by default."""
    table_names: ClassVar[tuple[str, ...]]
    """Every table that a plan may have."""
    other_file_names: ClassVar[tuple[str, ...]] = ()
    """What a plan may write beside its tables and the files that all plans have."""
    recorded_options: ClassVar[tuple[str, ...]] = ()
    """The fields of SolveOptions that a solved plan records, beside the time limit."""

    def __init__(self, case: Kind, inputs: Inputs) -> None:
        self.case = case
        self.inputs = inputs
        self.notes: list[str] = []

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
        self, found: Found, seed: np.random.SeedSequence, confidence: float = CONFIDENCE
    ) -> Validation:
        """Run a plan on `samples` random scenarios."""

    @abstractmethod
    def make_plan(
        self, found: Found, options: Mapping[str, Any], seconds: float, notes: Sequence[str]
    ) -> BasePlan:
        """The result for the user. `options` are those to be recorded."""

    @abstractmethod
    def formulate(self, name: str | None, scenarios: int | None) -> "BaseFormulation[Any, Any]":
        """State the case as a Pyomo model."""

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

    def with_workable_step(self, budget: Budget) -> Self:
        """The system, or one on shorter steps where the case's own leave no plan. Its notes then say so."""
        return self

    def count_affordable_samples(self) -> int:
        return MAX_SAMPLES

    @cached_property
    def samples(self) -> int | None:
        """The size of a Monte Carlo validation. None if there is nothing to validate."""
        if self.case.risk.kind == "none" or not self.uncertain:
            return None
        return choose_sample_count(self.inputs.samples, self.case.risk.alpha, self.count_affordable_samples())

    def check_samples(self) -> None:
        """Raise InputError before any search, if the number of samples cannot show alpha."""
        _ = self.samples

    def list_notes(self) -> list[str]:
        """The notes, and what was asked of the risk in vain."""
        if self.case.risk.kind == "none":
            unused = [name for name in ("alpha", "samples") if getattr(self.inputs, name) is not None]
            return [*self.notes, *(f"The risk is none, so {name} has no effect." for name in unused)]
        if not self.uncertain:
            return [
                *self.notes,
                "Nothing is uncertain (no history, no stated error), so alpha has no effect.",
            ]
        return list(self.notes)

    def record_options(self, **options: Any) -> dict[str, Any]:
        """What a plan needs to be repeated: those options, and Monte Carlo's."""
        return options | {"samples": self.samples, "seed": self.inputs.seed}

    def validate_on_common_samples(self, found: Found) -> Found:
        """With a validation on samples that depend on the seed alone, and that no margin has been tuned on."""
        if not (self.samples and found.has_plan):
            return found
        return replace(found, validation=self.validate(found, np.random.SeedSequence([self.inputs.seed, 1])))


AnySystem = System[Any, Any]
