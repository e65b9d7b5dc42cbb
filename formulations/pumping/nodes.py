"""The nodes of a network, and the flows that enter and leave it there."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from formulations.schema import Model, Name, NonNegative, Number, Positive
from formulations.timeline import Series


class Source(Model):
    """A node of given head that supplies or takes any flow: a river, a well, an outfall."""

    id: Name
    head_m: Series


class Junction(Model):
    id: Name
    elevation_m: Number = 0.0
    min_pressure_m: Number | None = None
    max_pressure_m: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        low_m, high_m = self.min_pressure_m, self.max_pressure_m
        if low_m is not None and high_m is not None and low_m > high_m:
            raise ValueError("min_pressure_m should not exceed max_pressure_m")
        return self


class Tank(Model):
    """Storage with a free surface. Levels are measured from `bottom_m`."""

    id: Name
    bottom_m: Number = 0.0
    area_m2: Positive | None = None
    level_m_volume_m3: Annotated[tuple[tuple[NonNegative, NonNegative], ...], Field(min_length=2)] | None = (
        None
    )
    min_level_m: NonNegative = 0.0
    max_level_m: Positive
    initial_level_m: NonNegative
    final_level: Literal["free", "at_least_initial", "at_most_initial"] | None = None
    final_min_level_m: NonNegative | None = None
    final_max_level_m: NonNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.exactly_one_of("area_m2", "level_m_volume_m3")
        if self.min_level_m >= self.max_level_m:
            raise ValueError("min_level_m should be below max_level_m")
        if not self.min_level_m <= self.initial_level_m <= self.max_level_m:
            raise ValueError("initial_level_m should lie between min_level_m and max_level_m")
        if table := self.level_m_volume_m3:
            if any(low[0] >= high[0] or low[1] >= high[1] for low, high in pairwise(table)):
                raise ValueError("in level_m_volume_m3, level and volume should both rise from row to row")
            if table[0][0] > self.min_level_m or table[-1][0] < self.max_level_m:
                raise ValueError("level_m_volume_m3 should reach from min_level_m to max_level_m")
        # There is no default: supply tanks should end full and sewage tanks empty, and a wrong guess
        # would show up as a saving.
        if (self.final_level is None) == (self.final_min_level_m is None and self.final_max_level_m is None):
            raise ValueError(
                'give either final_level ("at_least_initial" for a supply tank, "at_most_initial" for a '
                'sewage tank, or "free"), or final_min_level_m and/or final_max_level_m'
            )
        low_m, high_m = self.final_range_m
        if max(low_m, self.min_level_m) > min(high_m, self.max_level_m):
            raise ValueError(
                "final_min_level_m and final_max_level_m leave no level within the tank's limits"
            )
        return self

    @property
    def final_range_m(self) -> tuple[float, float]:
        low = self.initial_level_m if self.final_level == "at_least_initial" else self.final_min_level_m
        high = self.initial_level_m if self.final_level == "at_most_initial" else self.final_max_level_m
        return self.min_level_m if low is None else low, self.max_level_m if high is None else high


class FlowError(Model):
    """The stated error of an inflow or demand: each step's sd is relative_sd · |flow| + sd_m3h."""

    relative_sd: Annotated[NonNegative, Field(le=10)] = 0.0
    sd_m3h: NonNegative = 0.0
    correlation_hours: NonNegative
    distribution: Literal["normal", "lognormal"] = "normal"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.relative_sd == 0 and self.sd_m3h == 0:
            raise ValueError("give relative_sd or sd_m3h above zero, or remove the error")
        return self


class Flow(Model):
    """An inflow or a demand at a tank or junction."""

    id: Name
    node: Name
    flow_m3h: Series
    error: FlowError | None = None

    @property
    def shares(self) -> dict[str, float]:
        return {self.node: 1.0}


class SharedFlow(Model):
    """One that several nodes share, such as a district's demand."""

    id: Name
    shares: dict[Name, NonNegative]
    flow_m3h: Series
    error: FlowError | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(sum(self.shares.values()) - 1) > 1e-6:
            raise ValueError("shares should add up to 1")
        return self


def _spread(value: object) -> str:
    shared = isinstance(value, SharedFlow) or (isinstance(value, dict) and "shares" in value)
    return "<shared>" if shared else "<single>"


AnyFlow = Annotated[
    Annotated[Flow, Tag("<single>")] | Annotated[SharedFlow, Tag("<shared>")], Discriminator(_spread)
]
