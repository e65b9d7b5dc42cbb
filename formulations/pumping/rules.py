"""Operating rules that concern more than one element."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from formulations.schema import Count, Model, Name, NonNegative, Number
from formulations.timeline import Clock


class LevelExtreme(Model):
    """A wish that a tank be as low or as high as it can at a time of day, second to the cost."""

    tank: Name
    at: Clock
    aim: Literal["lowest", "highest"]


class Condition(Model):
    """At every step, at_least ≤ Σ weight · state ≤ at_most. A running pump or an open valve has state 1."""

    weights: Annotated[dict[Name, Number], Field(min_length=1)]
    at_least: Number | None = None
    at_most: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at_least is None and self.at_most is None:
            raise ValueError("give at_least, at_most or both")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("at_least should not exceed at_most")
        return self

    def __str__(self) -> str:
        terms = " ".join(
            f"{'-' if w < 0 else '+'} {f'{abs(w):g} ' * (abs(w) != 1)}{k}" for k, w in self.weights.items()
        )
        sides = (f"{self.at_least:g} <=" if self.at_least is not None else "", terms.removeprefix("+ "))
        return " ".join((*sides, f"<= {self.at_most:g}" if self.at_most is not None else "")).strip()


class PumpGroup(Model):
    """Switching rules for the number of running pumps in a group, whichever of them run."""

    pumps: Annotated[tuple[Name, ...], Field(min_length=1)]
    max_starts: Count | None = None
    first_step_counts: bool = False
    """Whether pumps that run in the first step count as starts, when their initial state is not given."""
    min_run_minutes: NonNegative = 0.0
    min_rest_minutes: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.pumps)) < len(self.pumps):
            raise ValueError("a pump is listed twice; keep one")
        return self


class Rules(Model):
    count_starts: Literal["plain", "cyclic"] = "plain"
    full_tank: Literal["forbidden", "closes"] = "forbidden"
    """Whether a tank may fill up and shut its inlet, as it does in EPANET."""
    service: Literal["baseline", "none"] = "baseline"
    """Whether a plan for an .inp file must serve no worse than the file's own operation."""
    unstable_steps: Literal["refine", "keep"] = "refine"
    """What becomes of a hydraulic step that is too long to be stable. A benchmark that is defined by it keeps it."""
    conditions: tuple[Condition, ...] = ()
    groups: tuple[PumpGroup, ...] = ()
    level_extremes: tuple[LevelExtreme, ...] = ()
    extremes_cost_allowance: Annotated[NonNegative, Field(le=1)] = 0.0
    """The share of the least cost that may be spent on the level extremes."""
