"""The risk that a plan may run."""

import math
from collections.abc import Collection, Iterable
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from formulations.common.arrays import Ints
from formulations.common.errors import InputError, join_first_few
from formulations.common.schema import Name, NonNegative, Number, Schema

RiskKind = Literal["individual", "joint", "none"]
Objective = Literal["expected", "cvar"]
Alpha = Annotated[Number, Field(ge=0.5, lt=1)]
# How a limit counts, where it has no alpha of its own. One that has is numbered from 0.
SHARED = -1
UNCOUNTED = -2


def _check_own_alpha(value: object) -> object:
    if value != "none" and not (isinstance(value, float) and 0.5 <= value < 1):
        raise ValueError(f'should be a probability from 0.5 to below 1, or "none" (found {value!r})')
    return value


OwnAlpha = Annotated[float | Literal["none"], BeforeValidator(_check_own_alpha)]


class Limit(NamedTuple):
    """One limit of one element, at all steps, such as ("T1", "min_level")."""

    id: str
    name: str

    def __str__(self) -> str:
        return f"{self.id}.{self.name}"


class Risk(Schema):
    """The chance constraint: how surely a plan must stay within its limits.

    Attributes:
        kind: Whether alpha applies to each limit alone ("individual"), to all at once ("joint"), or not ("none").
        alpha: The probability.
        limits: By id and then by limit, such as `{"T1": {"min_level": 0.99}}`: an alpha of its own, which applies to
            each step alone, or "none" to keep it at the mean values only. A final-level rule has none by default.
        margins: The margin rule, unless one is given with the run: "auto", "normal", "paths" or "cantelli".
        flow_correlation: Between the stated errors of different flows, from 0 to 1.
        objective: What is minimised under uncertain prices: the "expected" cost, or its "cvar".
        cvar_level: The CVaR is the mean cost beyond this quantile.
    """

    kind: RiskKind = "individual"
    alpha: Alpha = 0.97
    limits: dict[Name, dict[Name, OwnAlpha]] = Field(default_factory=dict)
    margins: Literal["auto", "normal", "paths", "cantelli"] = "auto"
    flow_correlation: Annotated[NonNegative, Field(le=1)] = 0.0
    objective: Objective = "expected"
    cvar_level: Annotated[Number, Field(ge=0.5, le=0.99)] = 0.95


def list_own_alphas(risk: Risk) -> dict[Limit, float]:
    """The limits that have an alpha of their own."""
    return {
        Limit(element, name): alpha
        for element, alphas in risk.limits.items()
        for name, alpha in alphas.items()
        if alpha != "none"
    }


def find_highest_alpha(risk: Risk) -> float:
    """The highest of the case's alpha and the limits' own."""
    return max([risk.alpha, *list_own_alphas(risk).values()])


def find_alpha(risk: Risk, limit: Limit) -> float | None:
    """The alpha that a limit is held to, if any."""
    own = risk.limits.get(limit.id, {}).get(limit.name)
    if own is None:
        return None if limit.name.startswith("final") else risk.alpha
    return None if own == "none" else own


def group_limits(risk: Risk, limits: Iterable[Limit]) -> Ints:
    """For each limit: SHARED, UNCOUNTED, or its place in `list_own_alphas`."""
    places = {limit: place for place, limit in enumerate(list_own_alphas(risk))}
    return np.array(
        [places.get(limit, SHARED if find_alpha(risk, limit) else UNCOUNTED) for limit in limits], np.int64
    )


def require_known_limits(risk: Risk, known: Collection[Limit]) -> None:
    """Raise InputError if the risk names a limit that the case does not have."""
    for element, alphas in risk.limits.items():
        names = list(dict.fromkeys(limit.name for limit in known if limit.id == element))
        if not names:
            ids = join_first_few(dict.fromkeys(limit.id for limit in known), 12)
            raise InputError(
                f"risk.limits: {element!r} has no limit that can have an alpha; {ids or 'none'} do"
            )
        if unknown := [name for name in alphas if name not in names]:
            raise InputError(f"risk.limits: {element} has no limit {unknown[0]!r}; it has {', '.join(names)}")


def compute_standard_error(probability: float, samples: float) -> float:
    """The standard error of the share of samples in which an event of that probability happens."""
    return math.sqrt(probability * (1 - probability) / samples)
