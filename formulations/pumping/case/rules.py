"""Operating rules that concern more than one element."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from formulations.common.schema import Count, Name, NonNegative, Number, Schema
from formulations.common.timeline import Clock
from formulations.pumping.case.operating_rules import EvenHours, LevelLimit, LevelVisit, PowerCap, StationFlow

MAX_VISITS = 6  # a search remembers each mix of those that have been made


class LevelExtreme(Schema):
    """A lexicographic second objective: that a tank be as low or as high as it can at a time of day.

    Attributes:
        tank: Its id.
        at: The time of day.
        aim: "lowest" or "highest".
    """

    tank: Name
    at: Clock
    aim: Literal["lowest", "highest"]


class Condition(Schema):
    """A logical constraint at every step: at_least ≤ Σ weight · state ≤ at_most.

    Attributes:
        weights: By the id of a pump or valve, whose state is 1 while it runs or is open.
        at_least: The lower limit, if any.
        at_most: The upper limit, if any.
    """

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
            f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g} '}{k}"
            for k, w in self.weights.items()
        )
        sides = (f"{self.at_least:g} <=" if self.at_least is not None else "", terms.removeprefix("+ "))
        return " ".join((*sides, f"<= {self.at_most:g}" if self.at_most is not None else "")).strip()


class PumpGroup(Schema):
    """Switching rules for the number of running pumps in a group, whichever of them run.

    Attributes:
        pumps: Their ids.
        max_starts: The limit on their starts together, over the horizon.
        first_step_counts: Whether pumps that run in the first step count as starts, when their initial state is not
            given.
        min_run_minutes: The minimum up time.
        min_rest_minutes: The minimum down time.
    """

    pumps: Annotated[tuple[Name, ...], Field(min_length=1)]
    max_starts: Count | None = None
    first_step_counts: bool = False
    min_run_minutes: NonNegative = 0.0
    min_rest_minutes: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.pumps)) < len(self.pumps):
            raise ValueError("a pump is listed twice; keep one")
        return self


class Rules(Schema):
    """The operating rules that concern more than one element.

    Attributes:
        count_starts: "cyclic" counts as if the last step were followed by the first.
        full_tank: "closes" lets a tank of an .inp file fill up and shut its inlet, as it does in EPANET.
        service: "baseline" makes a plan for an .inp file serve no worse than the file's own operation.
        unstable_steps: With "keep", the case is defined by its hydraulic step, as a benchmark is. That step is then
            never shortened, and nothing is judged on finer hydraulics.
        conditions: Logical constraints between pumps and valves.
        groups: Switching rules that pumps share.
        level_visits: Levels to reach at some time of each day.
        level_limits: Narrower limits on levels at some times.
        reserve: The share of each tank's range that is kept in store. Trigger levels keep a quarter by default.
        station_flows: Limits on the total flow of some pumps, and on its change.
        power_caps: Limits on the total power.
        even_hours: Pumps that must share their running hours.
        level_extremes: Second objectives.
        extremes_cost_allowance: The share of the least cost that may be spent on those.
    """

    count_starts: Literal["plain", "cyclic"] = "plain"
    full_tank: Literal["forbidden", "closes"] = "forbidden"
    service: Literal["baseline", "none"] = "baseline"
    unstable_steps: Literal["refine", "keep"] = "refine"
    conditions: tuple[Condition, ...] = ()
    groups: tuple[PumpGroup, ...] = ()
    level_visits: Annotated[tuple[LevelVisit, ...], Field(max_length=MAX_VISITS)] = ()
    level_limits: tuple[LevelLimit, ...] = ()
    reserve: Annotated[NonNegative, Field(lt=1)] | None = None
    station_flows: tuple[StationFlow, ...] = ()
    power_caps: tuple[PowerCap, ...] = ()
    even_hours: tuple[EvenHours, ...] = ()
    level_extremes: tuple[LevelExtreme, ...] = ()
    extremes_cost_allowance: Annotated[NonNegative, Field(le=1)] = 0.0

    def allow_for_extremes(self, least_cost: float) -> float:
        """The most that a schedule with better level extremes may cost."""
        return least_cost + (self.extremes_cost_allowance + 1e-9) * abs(least_cost) + 1e-9

    @property
    def narrows_levels(self) -> bool:
        """Whether some rule keeps a level further within its tank's limits."""
        return bool(self.level_limits or self.reserve)
