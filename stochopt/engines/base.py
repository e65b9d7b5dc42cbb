"""What all engines have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.solver.common.results import TerminationCondition

from formulations.common.errors import InputError
from stochopt.runtime.budget import Budget

UNBOUNDED = "the model is unbounded: its cost can fall without end; add the missing bounds"

Listener = Callable[[], bool]
"""Called while the variables hold a candidate. Returns True if it has put a full solution in its place."""


@dataclass(frozen=True)
class Ending:
    objective: float | None = None
    """If there is one, the model's variables hold the solution."""
    bound: float = -math.inf
    """Infinite if the model is infeasible. An engine may say that of an unbounded one too, which ours never are."""


def convert_results(results: Any) -> Ending:
    """From the results of one of Pyomo's newer interfaces. Any solution is loaded into the model."""
    if results.termination_condition == TerminationCondition.unbounded:
        raise InputError(UNBOUNDED)
    endings = TerminationCondition.provenInfeasible, TerminationCondition.infeasibleOrUnbounded
    if results.termination_condition in endings:
        return Ending(None, math.inf)
    if results.incumbent_objective is not None:
        results.solution_loader.load_vars()
    bound = results.objective_bound
    return Ending(results.incumbent_objective, -math.inf if bound is None else bound)


class Engine(ABC):
    name: str
    is_global = False
    """Whether its bounds are known to hold for nonlinear models too."""
    completes = False
    """Whether the listener sees unfinished candidates, and may complete them. If not, it sees solutions."""

    cuts_off_heard = False
    """Whether it rules out each choice of binaries that the listener has heard."""

    def with_small_model_options(self) -> "Engine":
        """Tuned for many short runs."""
        return self

    def with_linear_emphasis(self, deciding: Sequence[Any]) -> "Engine":
        """Tuned for a model whose linear constraints already imply most of what its nonlinear ones say.

        Once the listener has heard one choice of the `deciding` binaries, no other solution with it is wanted.
        """
        return self

    @abstractmethod
    def run(
        self, model: Any, budget: Budget, gap: float, warm: bool = False, listener: Listener | None = None
    ) -> Ending:
        """With `warm`, the variables' values are a start. Not every engine can use that, or call the listener."""
