"""What solving a cascade, a routing case or frost protection comes to."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecasting import PredictiveDistribution
from formulations.common.aim import Aim
from formulations.common.arrays import Bools, Floats, Ints
from stochopt.planning.finding import Diagnosis, Finding
from stochopt.runtime.budget import Budget

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from formulations.common.stated_risk import StatedMargins


@dataclass(frozen=True)
class Trial:
    """A plan, ready for Monte Carlo."""

    run: Callable[[PredictiveDistribution, int, np.random.Generator], tuple[Bools, Floats]]
    """Draws that many scenarios from a law. Returns which limits each crosses, by (scenario, ...), and what each costs.

    The cost is NaN for one whose equations cannot be solved.
    """
    limit_name: Callable[..., str]
    """From the indices that follow the scenario's."""
    groups: Ints
    """How each limit counts, as from `group_limits`. It broadcasts to one scenario's limits."""


@dataclass(frozen=True)
class Answer(Finding):
    """A solver's plan with its tables and figures, or the reason why there is none."""

    solver: str
    cost: float | None = None
    """None if no plan was found."""
    bound: float = -math.inf
    """A proved lower bound. Infinity proves the case infeasible."""
    approximate_bound: float = -math.inf
    """One that holds only within the margins."""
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
    diagnosis: Diagnosis | None = None
    warnings: tuple[str, ...] = ()
    violations: tuple[str, ...] = ()
    """The limits that a given plan breaks at the mean values."""
    values: Mapping[str, pd.Series] = field(default_factory=dict)
    """Those of a user's model, by variable."""

    @property
    def infeasible(self) -> bool:
        return self.cost is None and self.bound == math.inf


Solve = Callable[[str, Budget, Aim | None], Answer]
"""By a solver's name, the cheapest plan within the margins of an aim. None asks for that at the mean values."""


@dataclass(frozen=True)
class Statement:
    """A Pyomo model, and what solves it as it then stands."""

    model: Any
    solve: Solve
    margins: Sequence["StatedMargins"]
    alpha: Any
    """The model's parameter."""
    is_own_cost: bool = False
    """Whether the answers' cost is the model's objective already."""
    solver: str | None = None
    """If the system's own choice is not for this model."""
