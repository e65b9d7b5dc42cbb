"""The nodes of a network, and the flows that enter and leave it there."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from formulations.common.flows import Flow, FlowError
from formulations.common.schema import Name, NonNegative, Number, Positive, Schema
from formulations.common.timeline import Series


class Source(Schema):
    """A node of given head that supplies or takes any flow: a river, a well, an outfall.

    Attributes:
        id: Its name, unique among the nodes.
        head_m: A constant, one value a step, or a `Daily` or `Repeating` pattern.
        price_per_m3: What its water costs, in the tariff's currency. Water that flows back is credited.
        min_m3_a_day: The least that must be drawn from it each day, counted from the start.
        max_m3_a_day: The most that may be. A part of a day gets its share of both.
    """

    id: Name
    head_m: Series
    price_per_m3: NonNegative = 0.0
    min_m3_a_day: NonNegative | None = None
    max_m3_a_day: NonNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_m3_a_day is not None and (self.min_m3_a_day or 0) > self.max_m3_a_day:
            raise ValueError("min_m3_a_day should not exceed max_m3_a_day")
        return self

    @property
    def has_licence(self) -> bool:
        """Whether it has a least or a most volume a day."""
        return (self.min_m3_a_day, self.max_m3_a_day) != (None, None)


class Junction(Schema):
    """A node without storage, where links meet.

    Attributes:
        id: Its name, unique among the nodes.
        elevation_m: Its pressure is the head less this.
        min_pressure_m: The least pressure allowed, if any.
        max_pressure_m: The highest.
    """

    id: Name
    elevation_m: Number = 0.0
    min_pressure_m: Number | None = None
    max_pressure_m: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        low_m = self.min_pressure_m
        high_m = self.max_pressure_m
        if low_m is not None and high_m is not None and low_m > high_m:
            raise ValueError("min_pressure_m should not exceed max_pressure_m")
        return self


class Tank(Schema):
    """Storage with a free surface.

    Attributes:
        id: Its name, unique among the nodes.
        bottom_m: The elevation from which levels are measured.
        area_m2: For upright walls. Give this or `level_m_volume_m3`.
        level_m_volume_m3: Rows of level and volume, both rising. The first rows may share the volume of a sump.
        min_level_m: The lower limit.
        max_level_m: The upper limit.
        low_cut_out: Whether the pumps that draw from it stop at the lower limit, which then needs no margin.
        initial_level_m: The level at the start.
        final_level: "at_least_initial", "at_most_initial" or "free"; or for an .inp file "baseline", which is at most
            1 cm below where its own controls leave the tank. Give this, or one or both of the next two.
        final_min_level_m: The least level at the end.
        final_max_level_m: The highest.
    """

    id: Name
    bottom_m: Number = 0.0
    area_m2: Positive | None = None
    level_m_volume_m3: Annotated[tuple[tuple[NonNegative, NonNegative], ...], Field(min_length=2)] | None = (
        None
    )
    min_level_m: NonNegative = 0.0
    max_level_m: Positive
    low_cut_out: bool = False
    initial_level_m: NonNegative
    final_level: Literal["free", "at_least_initial", "at_most_initial", "baseline"] | None = None
    final_min_level_m: NonNegative | None = None
    final_max_level_m: NonNegative | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("area_m2", "level_m_volume_m3")
        if self.min_level_m >= self.max_level_m:
            raise ValueError("min_level_m should be below max_level_m")
        if not self.min_level_m <= self.initial_level_m <= self.max_level_m:
            raise ValueError("initial_level_m should lie between min_level_m and max_level_m")
        if table := self.level_m_volume_m3:
            for row, (low, high) in enumerate(pairwise(table), 2):
                in_sump = low[1] == high[1] == table[0][1] and high[0] < self.max_level_m
                if low[0] >= high[0] or (low[1] >= high[1] and not in_sump):
                    raise ValueError(
                        "in level_m_volume_m3, level and volume should both rise from row to row; "
                        f"row {row} has {high[0]:g} m and {high[1]:g} m3, after {low[0]:g} m and {low[1]:g} m3"
                    )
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
        """The lowest and highest levels at which it may end."""
        low = self.initial_level_m if self.final_level == "at_least_initial" else self.final_min_level_m
        high = self.initial_level_m if self.final_level == "at_most_initial" else self.final_max_level_m
        return self.min_level_m if low is None else low, self.max_level_m if high is None else high


class SharedFlow(Schema):
    """An inflow or a demand that several nodes share, such as a district's.

    Attributes:
        id: Its name, unique among the flows.
        shares: By node, adding up to 1.
        flow_m3h: The total: a constant, one value a step, or a `Daily` or `Repeating` pattern.
        error: Its uncertainty, unless a history or a forecast gives that.
    """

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
