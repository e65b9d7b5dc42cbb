"""What a kind of case supplies. Margins, validation, comparison, files and the command line are shared."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from formulations.arrays import Bools, Floats
from formulations.errors import InputError
from formulations.system import SystemCase
from stochopt.budget import Budget
from stochopt.simulation.monte_carlo import Validation
from stochopt.task import Inputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = TypeVar("Kind", bound=SystemCase)


@dataclass(frozen=True)
class Cause:
    """Why there is no plan."""

    message: str
    place: str | None = None
    time: str | None = None
    shortfall: float | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Trial:
    """A plan, ready for Monte Carlo."""

    run: Callable[[int, np.random.Generator], tuple[Bools, Floats]]
    """Draws that many scenarios. Returns which limits each crosses, by (scenario, ...), and what each costs."""
    limit_name: Callable[..., str]
    """From the indices that follow the scenario's."""


@dataclass(frozen=True)
class Answer:
    solver: str
    cost: float | None = None
    """None if no plan was found."""
    bound: float = -math.inf
    """A proved lower bound. Infinity proves the case infeasible."""
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """By the system's `table_names`. An index that is not of times needs a name."""
    shown: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The tables for the terminal and the page, by their titles."""
    figures: tuple[tuple[str, str], ...] = ()
    """The lines that follow the cost there."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """The kind's own keys in the JSON object."""
    draw: "Callable[[], Figure] | None" = None
    """The shared layer adds the title."""
    trial: Trial | None = None
    validation: Validation | None = None
    diagnosis: Cause | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def infeasible(self) -> bool:
        return self.cost is None and self.bound == math.inf

    def noting(self, *notes: str) -> "Answer":
        return replace(self, notes=(*self.notes, *notes))


class System(ABC, Generic[Kind]):
    """A case made ready to solve. Its risk already has the alpha that was asked for."""

    solvers: ClassVar[tuple[str, ...]]
    """All that `compare` runs."""
    table_names: ClassVar[tuple[str, ...]]
    """Every table that an answer may have."""

    def __init__(self, case: Kind, inputs: Inputs) -> None:
        """`inputs` has only what the case takes. A kind brings them in here, and sets what follows."""
        self.case = case
        self.notes: list[str] = []
        self.random_limits = 0
        """How many limits a scenario may cross. Zero if nothing is uncertain."""

    def default_solver(self) -> str:
        return self.solvers[0]

    def unsupported(self, solver: str) -> str | None:
        """Why that solver cannot take this case, if it cannot."""
        return None

    @abstractmethod
    def solve(self, solver: str, budget: Budget, probability: float | None) -> Answer:
        """The cheapest plan that keeps each limit with that probability, and its `trial`.

        None asks for the plan at the mean values. Under joint risk the probability is raised until the plan holds.
        """

    def with_outages(self, answer: Answer, budget: Budget) -> Answer:
        """The answer with a table of single outages, for a case that takes them."""
        raise self.case.refusal("outages")

    def stated(self, probability: float | None) -> tuple[Any, Callable[[str, Budget], Answer]]:
        """The Pyomo model, and what solves it as it then stands."""
        raise InputError(f"formulate does not apply to a {self.case.kind} case; use solve")
